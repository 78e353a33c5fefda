"""The columns from which a step of `denoise` predicts whether a reading is right.

A column compares a row x with its partner x ^ F, and is positive where it favours x. No column
uses the row's own reading as evidence for itself.
"""

import math

import numpy as np

from qiskit_rem._kernels.jit import inline, kernel, popcount
from qiskit_rem._types import Array, Floats, Ints, Words

_F = np.float32
_U = np.uint64


@kernel
def choose_products(
    flips: Words, bits: Ints, bit_starts: Ints, ranking: Ints, partners: int
) -> tuple[Words, Ints]:
    """Terms for `term_column`, and where those of each flip start.

    A flip gets Z on each of its bits, and then ZZ on those and about `partners` others. Row b of
    `ranking` lists the partners of bit b, best first.
    """
    terms = np.zeros((len(bits) + partners * len(flips), 3, flips.shape[1]), np.uint64)
    starts, count = np.zeros(len(flips) + 1, np.int64), 0
    for k in range(len(flips)):
        own = bits[bit_starts[k] : bit_starts[k + 1]]
        for rank in range(-1, len(ranking)):
            for bit in own:
                other = bit if rank < 0 else ranking[bit, rank]
                outside = not (flips[k, other >> 6] >> _U(other & 63)) & _U(1)
                if rank < 0 or (outside and count - starts[k] < len(own) + partners):
                    terms[count, 0, bit >> 6] |= _U(1) << _U(bit & 63)
                    terms[count, 0, other >> 6] |= _U(1) << _U(other & 63)
                    count += 1
        starts[k + 1] = count
    return terms[:count], starts


@kernel
def term_column(words: Words, term: Words, flip: Words, out: Floats) -> None:
    """(f(x) - f(x ^ flip)) / 2 for each string of `words`, shape (words, rows).

    `term` has three masks. f is the product of Z on `term[0]`, if the bits `term[1]` spell
    `term[2]`, and otherwise zero.
    """
    out[:] = 1
    projects = False
    for w in range(len(flip)):
        row, signs = words[w], term[0, w]
        projects |= term[1, w] != 0
        if signs:
            for i in range(len(out)):
                out[i] *= _F(1 - 2 * (popcount(row[i] & signs) & 1))
    if projects:
        odd = 0
        for w in range(len(flip)):
            odd ^= popcount(flip[w] & term[0, w]) & 1
        for i in range(len(out)):
            own, other = _U(0), _U(0)
            for w in range(len(flip)):
                own |= (words[w, i] ^ term[2, w]) & term[1, w]
                other |= (words[w, i] ^ flip[w] ^ term[2, w]) & term[1, w]
            out[i] *= _F(0.5 * ((own == 0) - (other == 0) * (1 - 2 * odd)))


@kernel
def regression_columns(
    words: Words, bits: Ints, slopes: Floats, linear: Floats, logit: Floats
) -> None:
    """The mean over `bits` b of Z_b times its linear prediction from the bits outside them.

    Row b of `slopes` has one coefficient per bit, and then the constant. `logit` receives about
    the log odds that this prediction implies.
    """
    width, table, own = slopes.shape[1] - 1, np.empty(256, np.float32), np.empty_like(linear)
    linear[:] = 0
    for bit in bits:
        slope = slopes[bit].copy()
        for other in bits:
            slope[other] = 0
        own[:] = slope.sum()
        for first in range(0, width, 8):
            table[0] = 0
            for k in range(min(8, width - first)):
                for value in range(1 << k):
                    table[(1 << k) + value] = table[value] - 2 * slope[first + k]
            row, shift = words[first >> 6], _U(first & 63)
            for i in range(len(own)):
                own[i] += table[(row[i] >> shift) & _U(255)]
        row, shift = words[bit >> 6], _U(bit & 63)
        for i in range(len(own)):
            sign = _F(1) - _F(2) * _F((row[i] >> shift) & _U(1))
            linear[i] += sign * own[i] / _F(len(bits))
    for i in range(len(own)):
        x = min(max(linear[i], _F(-1)), _F(1))
        logit[i] = _F(2) * x / (_F(1) - _F(0.65) * x * x)


@inline
def _surprise(found: float, predicted: float, misread: float, trust: float) -> float:
    """found / predicted, shrunk toward 1 as if the prediction were worth `trust` shots."""
    noise = trust * (predicted + misread) + 1e-12
    return (max(found, 0.0) * predicted + noise) / (predicted * predicted + noise)


@inline
def _vote(
    same: float, opposite: float, expected: float, leave: float, enter: float, trust: float
) -> float:
    """The factor by which other shots change a row's odds of being right.

    They read the `same` or the `opposite`, and the fit `expected` so many to be alike.
    """
    true = (same * (1 - enter) - opposite * enter) / (1 - leave - enter)
    rest, misread = same + opposite - expected, same * leave + opposite * enter
    ratio = _surprise(true, expected, misread, trust)
    ratio /= _surprise(same + opposite - true, rest, misread, trust)
    return ratio if same + opposite > 0.1 else 1.0


@kernel
def take_logarithms(values: Floats) -> None:
    """log(x) = 64 artanh((y - 1) / (y + 1)) with y = x^(1/32), since log does not vectorise."""
    for i in range(len(values)):
        y = values[i]
        for _ in range(5):
            y = np.sqrt(y)
        t = (y - _F(1)) / (y + _F(1))
        u = t * t
        values[i] = _F(64) * t * (_F(1) + u * (_F(1 / 3) + u * (_F(1 / 5) + u * _F(1 / 7))))


@kernel
def vote_column(
    own: Ints,
    other: Ints,
    shots: Floats,
    mass: Floats,
    priors: Floats,
    noise: Floats,
    trust: float,
    out: Floats,
) -> None:
    """The log odds by which the other shots of each row's group contradict the fit so far.

    Row i is in cell `own[i]`, and the rest of its group in cell `other[i]`, where the partners
    lie. Cell 0 is for rows without a group. `priors` are the fit's chances that each row is right.
    """
    cells = np.zeros((max(own.max(), other.max()) + 1, 3))
    # These loops have no branches, since which rows have a group cannot be predicted.
    for i in range(len(out)):
        cell = _U(own[i])
        cells[cell, 0] += mass[i]
        cells[cell, 1] += mass[i] * priors[i]
        cells[cell, 2] += mass[i] * (1 - priors[i])
    cells[0] = 0
    same, opposite, expected = np.empty(len(out)), np.empty(len(out)), np.empty(len(out))
    for i in range(len(out)):
        same[i], opposite[i] = cells[_U(own[i]), 0], cells[_U(other[i]), 0]
        expected[i] = cells[_U(own[i]), 1] + cells[_U(other[i]), 2]
    leaves, enters = noise[0], noise[1]
    for i in range(len(out)):
        itself = mass[i] / shots[i]
        alike = expected[i] - itself * priors[i]
        out[i] = _vote(same[i] - itself, opposite[i], alike, leaves[i], enters[i], trust)
    take_logarithms(out)


@kernel
def partner_vote_column(
    partners: Ints,
    shots: Floats,
    mass: Floats,
    priors: Floats,
    noise: Floats,
    trust: float,
    out: Floats,
) -> None:
    """The same, for the group of a row and its partner alone."""
    out[:] = 0
    for i in range(len(out)):
        j = partners[i]
        if j >= 0 or shots[i] > 1:
            same, opposite = mass[i] - mass[i] / shots[i], mass[j] * (j >= 0)
            expected = same * priors[i] + opposite * (1 - priors[j])
            out[i] = math.log(_vote(same, opposite, expected, noise[0, i], noise[1, i], trust))


@kernel
def find_partners(hashes: Array, flip_hash: np.uint64) -> Ints:
    """The row whose hash differs from each row's by `flip_hash`, or -1."""
    size = 4
    while size < 3 * len(hashes):
        size *= 2
    slots, partners = np.full(size, -1, np.int32), np.full(len(hashes), -1, np.int32)
    for i in range(len(hashes)):
        wanted = hashes[i] ^ flip_hash
        slot = ((min(hashes[i], wanted) * _U(0x9E3779B97F4A7C15)) >> _U(32)) & _U(size - 1)
        while slots[slot] >= 0 and hashes[slots[slot]] != wanted:
            slot = (slot + _U(1)) & _U(size - 1)
        if slots[slot] < 0:
            slots[slot] = i
        else:
            partners[i], partners[slots[slot]] = slots[slot], i
    return partners


@inline
def _nearest(words: Words, i: int, leaders: Words, keys: Ints) -> int:
    """The distance to the nearest of the first `len(keys)` leaders times 2^16, plus its number.

    Keys have 32 bits, since processors take the minimum of those many at a time.
    """
    for k in range(len(keys)):
        keys[k] = k
    for w in range(len(leaders)):
        x, row = words[i, w], leaders[w]
        for k in range(len(keys)):
            keys[k] += popcount(row[k] ^ x) << 16
    best = np.int32(2**31 - 1)
    for k in range(len(keys)):
        best = min(best, keys[k])
    return int(best)


@kernel
def find_groups(words: Words, radius: int, most: int) -> Array:
    """For each string: the number of the nearest leader within `radius`, or else -1.

    The leaders are the first strings, up to `most`, that have no earlier leader so near.
    """
    leaders, keys = np.empty((words.shape[1], most), np.uint64), np.empty(most, np.int32)
    groups, leads, count = np.empty(len(words), np.int32), np.zeros(len(words), np.bool_), 0
    # A second pass assigns them, or a string's group would depend on its place in the order.
    for assigning in (False, True):
        for i in range(len(words)):
            if count == most and not assigning:
                break
            if leads[i]:
                continue
            best = _nearest(words, i, leaders, keys[:count])
            groups[i] = best & 0xFFFF if best >> 16 <= radius else -1
            if groups[i] < 0 and count < most:
                for w in range(len(leaders)):
                    leaders[w, count] = words[i, w]
                groups[i], leads[i] = count, True
                count += 1
    return groups
