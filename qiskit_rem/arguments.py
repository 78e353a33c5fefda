"""Checks of the arguments that users pass. Each returns the value in its plain form."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real

import numpy as np

from qiskit_rem._types import Seed
from qiskit_rem.errors import MitigationError


def check_integer(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise MitigationError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_number(
    name: str, value: object, *, below: float = math.inf, allow_zero: bool = False
) -> float:
    """Return `value` as a float, if it is positive (or zero, where allowed) and under `below`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < below or (allow_zero and number == 0):
            return number
    wanted = "a number of at least 0" if allow_zero else "a positive number"
    limit = "" if below == math.inf else f" below {below:g}"
    raise MitigationError(f"{name} must be {wanted}{limit}, got {value!r}.")


def check_flag(name: str, value: object) -> bool:
    """Return `value`, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise MitigationError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise MitigationError(f"Unknown {name} {value!r}. Use one of: {', '.join(choices)}.")
    return value


def check_options(owner: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse keyword options that `owner` would otherwise ignore."""
    for name in given:
        if name not in known:
            raise MitigationError(f"{owner} has no option {name!r}. {offer_names(name, known)}")


def offer_names(name: str, known: Collection[str]) -> str:
    """What to say after refusing the option `name`."""
    guess = "".join(
        f"Did you mean {close!r}? " for close in get_close_matches(name, known, 1, 0.75)
    )
    return f"{guess}Its options are: {', '.join(known)}." if known else "It takes no options."


def make_rng(seed: Seed) -> np.random.Generator:
    """Return the generator for a `seed` argument."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise MitigationError(
            f"seed must be a non-negative integer, a NumPy Generator or None, got {seed!r}."
        ) from error
