"""Bitstrings packed into 64-bit words. Bit 0 is the rightmost character of a string."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from qiskit.primitives import BitArray

from qiskit_rem._types import Array, Bits, Floats, Ints, Words


def num_words(width: int) -> int:
    return max(1, (width + 63) // 64)


def _from_bytes(little_endian: Array, width: int) -> Words:
    padded = np.zeros((len(little_endian), 8 * num_words(width)), np.uint8)
    padded[:, : little_endian.shape[1]] = little_endian
    return padded.view("<u8")


def pack(bits: Array) -> Words:
    """(strings, width) zeros and ones to (strings, words)."""
    return _from_bytes(np.packbits(bits, axis=1, bitorder="little"), bits.shape[1])


def unpack(words: Words, width: int) -> Bits:
    """(strings, words) to (strings, width) zeros and ones."""
    as_bytes = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(as_bytes, axis=1, count=width, bitorder="little")


def columns(words: Words, width: int) -> Bits:
    """(strings, words) to (width, strings) zeros and ones: `unpack`, transposed in memory too."""
    by_byte = np.ascontiguousarray(np.ascontiguousarray(words).view(np.uint8).T)
    spread = by_byte[: (width + 7) // 8, None] >> np.arange(8, dtype=np.uint8)[:, None]
    spread &= 1
    return spread.reshape(8 * len(spread), len(words))[:width]


def columns_at(words: Words, positions: Sequence[int] | Ints) -> Bits:
    """The rows `positions` of `columns`, without unpacking the others."""
    byte, shift = np.divmod(np.asarray(positions, np.intp), 8)
    needed, row = np.unique(byte, return_inverse=True)
    chosen = np.ascontiguousarray(np.ascontiguousarray(words).view(np.uint8).T[needed])[row]
    chosen >>= shift.astype(np.uint8)[:, None]
    chosen &= 1
    return chosen


def from_integers(values: Sequence[int], width: int) -> Words:
    size = num_words(width)
    data = b"".join(value.to_bytes(8 * size, "little") for value in values)
    return np.frombuffer(data, "<u8").reshape(len(values), size).copy()


def to_strings(words: Words, width: int) -> list[str]:
    text = np.full((len(words), width + 1), ord(" "), np.uint8)
    np.add(unpack(words, width)[:, ::-1], ord("0"), out=text[:, :width])
    return text.tobytes().decode("ascii").split()


def shorten(string: str) -> str:
    """For display."""
    return string if len(string) <= 20 else f"{string[:8]}...{string[-8:]}"


def to_hex(words: Words) -> list[str]:
    return [format(int.from_bytes(row.tobytes(), "little"), "x") for row in words]


def from_hex(strings: Sequence[str], width: int) -> Words:
    values = [int(string, 16) for string in strings]
    if any(value < 0 or value >> width for value in values):
        raise ValueError(f"a bitstring is wider than {width} bits")
    return from_integers(values, width)


def from_bit_array(array: BitArray) -> Words:
    """All shots of a `BitArray`, its leading axes flattened."""
    little = array.array.reshape(-1, array.array.shape[-1])[:, ::-1]
    # Qiskit leaves the padding bits undefined.
    return _from_bytes(little, array.num_bits) & mask(range(array.num_bits), array.num_bits)


def to_bit_array(words: Words, width: int, shape: tuple[int, ...]) -> BitArray:
    """The inverse of `from_bit_array`; `shape` ends with the number of shots."""
    size = (width + 7) // 8
    big = np.ascontiguousarray(words).view(np.uint8)[:, :size][:, ::-1]
    return BitArray(np.ascontiguousarray(big).reshape(*shape, size), width)


def mask(positions: Sequence[int], width: int) -> Words:
    """Shape (1, words), with ones at `positions`."""
    return from_integers([sum(1 << int(position) for position in positions)], width)


def column(words: Words, position: int) -> Bits:
    """One bit of every string, shape (strings,)."""
    word, shift = divmod(int(position), 64)
    return ((words[:, word] >> np.uint64(shift)) & np.uint64(1)).astype(np.uint8)


def codes(words: Words, positions: Sequence[int]) -> Ints:
    """The integer spelled by up to 62 chosen bits, `positions[0]` lowest."""
    result = np.zeros(len(words), np.int64)
    for place, position in enumerate(positions):
        result |= column(words, position).astype(np.int64) << place
    return result


def spread(values: Ints, positions: Sequence[int], width: int) -> Words:
    """The inverse of `codes`, with zeros elsewhere."""
    words = np.zeros((len(values), num_words(width)), np.uint64)
    for place, position in enumerate(positions):
        word, shift = divmod(int(position), 64)
        words[:, word] |= ((values >> place) & 1).astype(np.uint64) << np.uint64(shift)
    return words


def take(words: Words, positions: Sequence[int]) -> Words:
    """Keep the chosen bits, renumbered from 0."""
    if len(positions) <= 8:
        return codes(words, positions).astype(np.uint64)[:, None]
    return pack(unpack(words, max(positions) + 1)[:, list(positions)])


def place(words: Words, positions: Sequence[int], width: int) -> Words:
    """The inverse of `take`, with zeros elsewhere."""
    bits = np.zeros((len(words), width), np.uint8)
    bits[:, list(positions)] = unpack(words, len(positions))
    return pack(bits)


def weight(words: Words) -> Ints:
    """Hamming weights, over the last axis."""
    total: Ints = np.bitwise_count(words).sum(axis=-1, dtype=np.int64)
    return total


def totals(words: Words, weights: Floats, width: int) -> Floats:
    """Shape (width,): for each bit, the total weight of the strings in which it is 1."""
    as_bytes = np.ascontiguousarray(words).view(np.uint8)[:, : (width + 7) // 8]
    by_value = np.array([np.bincount(values, weights, 256) for values in as_bytes.T])
    result: Floats = (by_value @ unpack(np.arange(256, dtype=np.uint64)[:, None], 8)).ravel()
    return result[:width]


def sort_order(words: Words) -> Ints:
    """The permutation that puts strings in numerical order."""
    return words[:, 0].argsort() if words.shape[1] == 1 else np.lexsort(words.T)


def distinct(words: Words) -> tuple[Words, Ints]:
    """The distinct strings in numerical order, and where each input string is among them."""
    order = sort_order(words)
    ordered = words[order]
    is_new = np.ones(len(words), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    index = np.empty(len(words), np.int64)
    index[order] = np.cumsum(is_new) - 1
    return ordered[is_new], index


def tally(words: Words, weights: Floats | None = None) -> tuple[Words, Floats]:
    """The distinct strings in numerical order, and the total weight of each."""
    unique, index = distinct(words)
    return unique, np.bincount(index, weights, len(unique)).astype(float)


def find(table: Words, queries: Words) -> Ints:
    """The row of `table` that equals each query, or -1."""
    if 0 < len(table) * len(queries) <= 2**12:
        equal = (queries[:, None] == table).all(axis=2)
        return np.where(equal.any(axis=1), equal.argmax(axis=1), -1)
    # A row's low bits rule out most rows, which spares sorting them.
    asked = np.zeros(2**16, bool)
    asked[queries[:, 0].astype(np.uint16)] = True
    possible = np.flatnonzero(asked.take(table[:, 0].astype(np.uint16)))
    unique, index = distinct(np.concatenate([table[possible], queries]))
    rows = np.full(len(unique), -1)
    rows[index[: len(possible)]] = possible
    return rows[index[len(possible) :]]


def ball_size(width: int, radius: int) -> int:
    return sum(math.comb(width, k) for k in range(min(radius, width) + 1))


def ball(width: int, radius: int) -> Words:
    """Every string of weight at most `radius`, lightest first."""
    return from_integers(
        [
            sum(1 << bit for bit in chosen)
            for k in range(min(radius, width) + 1)
            for chosen in itertools.combinations(range(width), k)
        ],
        width,
    )


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
