"""The basis states that each calibration scheme prepares."""

import itertools
import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from qiskit_rem._types import Words
from qiskit_rem.arguments import check_choice, check_integer
from qiskit_rem.calibration.masks import balanced_masks, mask_count
from qiskit_rem.errors import MitigationError
from qiskit_rem.limits import MAX_CALIBRATION_STATES
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import read_strings

Scheme: TypeAlias = str | Iterable[str | int]

SCHEMES = (
    "bfa",
    "bfa_random",
    "weight1",
    "weight2",
    "hadamard",
    "minimal",
    "tpn",
    "per_qubit",
    "full",
)
# With this many random masks, each qubit is flipped in half of them to within about 2%.
_RANDOM_MASKS = 512


def scheme_states(
    scheme: Scheme,
    width: int,
    rng: np.random.Generator,
    weight: int | None = None,
    center: str | int | None = None,
    num_masks: int | None = None,
) -> tuple[str, Words]:
    """The scheme's name and its states, in the order in which they run."""
    listed = isinstance(scheme, Iterable) and not isinstance(scheme, str)
    name = "explicit" if listed else check_choice("scheme", scheme, SCHEMES)
    if name != "full" and (weight is not None or center is not None):
        raise MitigationError(f"weight and center belong to scheme 'full', not to {name!r}.")
    if num_masks is not None and not name.startswith("bfa"):
        raise MitigationError(f"num_masks belongs to 'bfa' and 'bfa_random', not to {name!r}.")
    ones = bits.mask(range(width), width)

    if listed:
        states = read_strings(list(scheme), width)
        _check_size(len(states), name)
    elif name == "bfa":
        count = _mask_count(num_masks, mask_count(width))
        if count & (count - 1):
            raise MitigationError(f"num_masks must be a power of two for 'bfa', got {count}.")
        states = bits.pack(balanced_masks(width, min(count, 1 << width), rng))
    elif name == "bfa_random":
        states = bits.pack(rng.integers(0, 2, (_mask_count(num_masks, _RANDOM_MASKS), width)))
    elif name == "hadamard":
        # Bravyi, Sec. V: bit b - 1 of state a is the parity of a & b.
        products = np.arange(1 << width.bit_length())[:, None] & np.arange(1, width + 1)
        states = bits.pack(np.bitwise_count(products) & 1)
    elif name == "minimal":
        states = _minimal_states(width)
    else:
        radius = {"tpn": 0, "per_qubit": 1, "weight1": 1, "weight2": 2}.get(name, width)
        if weight is not None:
            radius = check_integer("weight", weight, 0)
        _check_size(bits.ball_size(width, radius), name)
        states = bits.ball(width, radius)
        if name in ("tpn", "weight1") and radius < width:
            states = np.vstack([states, ones])
        if center is not None:
            states = states ^ read_strings([center], width)
    return name, states


def _minimal_states(width: int) -> Words:
    """The fewest states that show every pair of qubits all four patterns (Bravyi, Fig. 1).

    The last state is all ones. Each qubit is 1 in its own set of fewer than half of the others.
    Kleitman and Spencer proved that no smaller set exists.
    """
    count = next(n for n in itertools.count(2) if math.comb(n - 1, n // 2 - 1) >= width)
    states = np.zeros((count, width), np.uint8)
    for bit, rows in zip(range(width), itertools.combinations(range(count - 1), count // 2 - 1)):
        states[[*rows, -1], bit] = 1
    return bits.pack(states)


def _mask_count(given: int | None, default: int) -> int:
    count = default if given is None else check_integer("num_masks", given, 2)
    _check_size(count, "bfa")
    return count


def _check_size(count: int, name: str) -> None:
    if not 1 <= count <= MAX_CALIBRATION_STATES:
        size = f"{count:,}" if count < 10**15 else "far more"
        raise MitigationError(
            f"A calibration prepares 1 to {MAX_CALIBRATION_STATES:,} states, but scheme {name!r} "
            f"has {size}. Use 'bfa', or 'full' with a small `weight`."
        )
