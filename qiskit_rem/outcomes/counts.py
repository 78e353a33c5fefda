"""Reading counts and bitstrings in every form that Qiskit produces."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
from qiskit.primitives import BitArray, PubResult
from qiskit.result import Counts, ProbDistribution, QuasiDistribution

from qiskit_rem._types import Array, Floats, Weighted, Words
from qiskit_rem.arguments import check_integer
from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.outcomes import bits

CountsLike: TypeAlias = Weighted | BitArray | PubResult | Array | Sequence[str]

_WIDTH_ADVICE = "Pass `qubits`, one entry per bit with bit 0 first, or the circuit that was run."


# Rounded percentages can sum to a little more than 100.
_ROUNDING = 1.05


class Outcomes(NamedTuple):
    """Distinct strings of `width` bits, in any order, and how often each was seen.

    `randomizations` is the number of random twirls behind them, where that is known and limited.
    """

    words: Words
    counts: Floats
    width: int
    randomizations: float = math.inf


def read_counts(data: CountsLike, width: int, shots: int | None = None) -> Outcomes:
    """Read counts that should be `width` bits wide, leaving out strings seen zero times.

    The strings come in numerical order, so the order of a dict's keys changes no rounding error
    and no seeded draw. With `shots`, the values may be probabilities or percentages.
    """
    if isinstance(data, Mapping):
        found = _read_mapping(data, width)
    elif _is_strings(data):
        found = _read_mapping(Counter(data), width)
    else:
        found = _read_shots(data, width)
    if shots is None:
        return found
    total = float(found.counts.sum())
    if abs(check_integer("shots", shots) - total) > 0.5 and _are_whole_counts(data, total):
        raise MitigationError(f"shots is {shots}, but the counts hold {total:.0f} shots.")
    return found._replace(counts=(found.counts * (shots / total)).round(6))


def read_counted(
    data: CountsLike, width: int, shots: int | None, *, largest_share: float = 100
) -> Outcomes:
    """As `read_counts`, for an error bar, which depends on the true number of shots.

    Fractions that sum to at most about `largest_share` draw a warning.
    """
    found = read_counts(data, width, shots)
    total = float(found.counts.sum())
    if shots is None and isinstance(data, Mapping) and not getattr(data, "shots", None):
        whole = all(isinstance(value, Integral) for value in data.values())
        fractional = bool((found.counts % 1).any())
        if not whole and total <= _ROUNDING * largest_share and (fractional or total in (1, 100)):
            warn(
                f"These values sum to {total:.4g} and seem to be probabilities or percentages. "
                f"The error bar treats them as {total:.4g} shots. Pass the true number as `shots`."
            )
    return found


def _is_strings(data: object) -> TypeGuard[Sequence[str]]:
    """Whether `data` lists one bitstring per shot."""
    listed = isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim == 1)
    return listed and set(map(type, data)) in ({str}, {np.str_})  # type: ignore[call-overload]


def is_shot_array(data: object) -> TypeGuard[Array]:
    """Whether `data` is an array of shape (..., shots, bits), of booleans or integers."""
    return isinstance(data, np.ndarray) and data.dtype.kind in "biu" and data.ndim > 1


def stated_width(data: CountsLike) -> int | None:
    """The number of bits in `data`, unless it is given as numbers, which do not show that."""
    if isinstance(data, BitArray):
        return int(data.num_bits)
    if is_shot_array(data):
        return int(data.shape[-1])
    first = next(iter(data), None) if isinstance(data, Mapping) or _is_strings(data) else None
    padded = not (isinstance(data, Counts) and data.memory_slots is None and data.int_raw)
    if padded and isinstance(first, str) and re.fullmatch("[01 ]+", first):
        return len(first.replace(" ", ""))
    return None


def _are_whole_counts(data: CountsLike, total: float) -> bool:
    """Integers that sum to 1 or to 100 may also be a probability or percentages."""
    if not isinstance(data, Mapping):
        return True
    return total not in (1, 100) and all(isinstance(value, Integral) for value in data.values())


def _read_mapping(data: Weighted, width: int) -> Outcomes:
    if isinstance(data, Counts) and data.memory_slots is None and data.int_raw is not None:
        # Built from hex or integers with no width, so its string keys are not padded.
        data = data.int_outcomes()
    words, counts = read_weights(data, width, "Counts")
    if isinstance(data, QuasiDistribution | ProbDistribution) and data.shots:
        counts = (counts * data.shots).round(6)
    lowest = counts.min()
    if lowest < 0:
        raise MitigationError(
            f"Counts must not be negative, got {lowest:g}. Pass the raw counts, not "
            "quasi-probabilities."
        )
    if lowest == 0:
        words, counts = words[counts > 0], counts[counts > 0]
        if not len(counts):
            raise MitigationError("Counts must hold at least one shot, but all are zero.")
    return Outcomes(words, counts, width)


def read_weights(data: Weighted, width: int, name: str) -> tuple[Words, Floats]:
    """Read {bitstring: number} in numerical order, adding up keys that spell the same string."""
    if not isinstance(data, dict | Mapping) or not data:
        raise MitigationError(f"{name} must be a dict of bitstrings, and not empty; got {data!r}.")
    try:
        values = np.array(list(data.values()))
        if values.dtype.kind not in "iuf" or values.ndim != 1:
            raise TypeError
    except (TypeError, ValueError):
        bad = next((v for v in data.values() if not isinstance(v, int | float)), "other values")
        raise MitigationError(f"{name} must hold real numbers, got {bad!r}.") from None
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise MitigationError(f"{name} must hold finite numbers, got NaN or infinity.")
    keys = list(data)
    words = _plain_strings(keys, width)
    if words is None:
        return bits.tally(read_strings(keys, width), values.astype(float))
    order = bits.sort_order(words)
    return words.take(order, axis=0), values[order].astype(float)


def read_strings(keys: Sequence[object], width: int) -> Words:
    """Read binary (spaces allowed), ``0x``, ``0b`` or integer bitstrings, in order."""
    return bits.from_integers([_read_key(key, width) for key in keys], width)


def _plain_strings(keys: list[Any], width: int) -> Words | None:
    """The common case, vectorised: strings of exactly `width` zeros and ones."""
    try:
        text = (" ".join(keys) + " ").encode("ascii")
    except (TypeError, UnicodeError):
        return None
    if len(text) != len(keys) * (width + 1):
        return None
    digits = np.frombuffer(text, np.uint8).reshape(len(keys), width + 1)[:, -2::-1] - ord("0")
    return bits.pack(digits) if digits.max() <= 1 else None


def _read_key(key: object, width: int) -> int:
    text = key.replace(" ", "") if isinstance(key, str) else ""
    if re.fullmatch("[01]+", text):
        if len(text) != width:
            raise MitigationError(
                f"Expected {width} bits, one per qubit, but {key!r} has {len(text)}. "
                + _WIDTH_ADVICE
            )
        return int(text, 2)
    if re.fullmatch("0[xX][0-9a-fA-F]+|0[bB][01]+", text):
        value = int(text, 0)
    elif isinstance(key, Integral) and not isinstance(key, bool) and int(key) >= 0:
        value = int(key)
    else:
        raise MitigationError(
            f"Expected a bitstring such as '0110', '01 10', '0x6' or 6, got {key!r}."
        )
    if value.bit_length() > width:
        raise MitigationError(
            f"Expected {width} bits, one per qubit, but {key!r} needs {value.bit_length()}. "
            + _WIDTH_ADVICE
        )
    return value


def as_bit_array(data: CountsLike) -> BitArray:
    """A `BitArray` itself, or all registers of a PUB result with the first one lowest.

    An array of zeros and ones has the shape (..., shots, bits), and its column 0 is bit 0.
    """
    if isinstance(data, PubResult):
        arrays = list(data.data.values())
        if not arrays or not all(isinstance(array, BitArray) for array in arrays):
            raise MitigationError(
                f"Expected a sampler's PUB result, but its fields {list(data.data)} are not shots."
            )
        data = BitArray.concatenate_bits([array for array in arrays if array.num_bits] or arrays)
    if is_shot_array(data):
        if data.size and not 0 <= data.min() <= data.max() <= 1:
            raise MitigationError(
                "An array of shots must hold zeros and ones, with one column per bit, but this one "
                f"holds {data.min()} to {data.max()}."
            )
        data = BitArray.from_bool_array(data.astype(bool, copy=False), order="little")
    if not isinstance(data, BitArray):
        raise MitigationError(
            "Expected a dict of counts, a BitArray, a sampler's PUB result, a list of bitstrings, "
            "or an integer or boolean array of shape (shots, bits); got "
            f"{type(data).__name__}. Join several registers with `pub.join_data()`; for a list of "
            "counts use `mitigate_batch`."
        )
    return data


def randomizations_of(data: CountsLike) -> float:
    """The number of IBM's randomisations, which follow one another in a PUB, or else infinity."""
    metadata = data.metadata if isinstance(data, PubResult) else {}
    # A wrapper, which writes the key "twirled", interleaves them with its own rows.
    rounds = None if "twirled" in metadata else metadata.get("num_randomizations")
    return rounds or math.inf


def _read_shots(data: CountsLike, width: int) -> Outcomes:
    array = as_bit_array(data)
    if array.size != 1:
        raise MitigationError(
            f"Expected the shots of one circuit, got a sweep of shape {array.shape}. "
            "Index one point, or use `mitigate_batch`."
        )
    if array.num_bits != width:
        raise MitigationError(
            f"Expected {width} bits, one per qubit, but the BitArray has {array.num_bits}. "
            + _WIDTH_ADVICE
        )
    if array.num_shots == 0:
        raise MitigationError("Counts must hold at least one shot, but the BitArray is empty.")
    return Outcomes(*bits.tally(bits.from_bit_array(array)), width, randomizations_of(data))
