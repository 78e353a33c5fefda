"""Peaks: strings that many shots lie close to, although few shots may equal them."""

import math
from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Floats, Ints, Words
from qiskit_rem.outcomes import bits

# A peak's centre is the majority vote of the shots near it, which takes at least this many.
_FEWEST_SHOTS = 3
# A Poisson count of this size lies three standard deviations above zero.
HEAVY_SHOTS = 9
# These bound the search, so that its time does not grow with the number of shots: the strings
# that are searched, the peaks that are kept, and the starts in a row that may lead to none.
_MOST_STRINGS, _MOST_PEAKS, _MOST_FAILURES = 16_384, 1024, 20


class Peaks(NamedTuple):
    """A reading of one of the `centres` is rarely more than `radius` flips away from it."""

    centres: Words
    radius: int


def distances(by_word: Words, string: Words) -> Ints:
    """The Hamming distances from one string to those of `by_word`, shape (words, strings)."""
    total = np.zeros(by_word.shape[1], np.uint16)
    for words, word in zip(by_word, string):
        total += np.bitwise_count(words ^ word)
    return total


def find_peaks(words: Words, counts: Floats, rates: Floats) -> Peaks:
    """Start at each common string in turn, and take the majority of the shots around it.

    That majority is a peak if it was itself read often, or if the shots thin out at the radius.
    No two peaks lie within the radius of each other.
    """
    width, misread = len(rates), float(rates.mean(axis=1).sum())
    # Misreadings are about Poissonian, so this allows three standard deviations and one true flip.
    # On few bits the radius must stay small, or it would reach unrelated strings.
    radius = int(min(misread + 3 * math.sqrt(misread) + 1, width / 8))
    commonest = np.argsort(-counts, kind="stable")[:_MOST_STRINGS]
    words, counts = words[commonest], counts[commonest]
    by_word, untried = np.ascontiguousarray(words.T), np.ones(len(words), bool)
    centres, failures = words[:0], 0
    while untried.any() and failures < _MOST_FAILURES and len(centres) < _MOST_PEAKS:
        # The search starts from a shot, which has misreadings of its own. Other shots of the same
        # peak therefore lie further from it than from the centre.
        near = np.flatnonzero(distances(by_word, words[untried.argmax()]) <= radius + misread)
        untried[near], failures = False, failures + 1
        if (total := counts[near].sum()) < _FEWEST_SHOTS:
            continue
        centre = bits.pack(counts[None, near] @ bits.unpack(words[near], width) > total / 2)
        apart = distances(by_word, centre[0])
        within = apart <= radius + 1
        shells = np.bincount(apart[within], counts[within], radius + 2)
        thins_out = shells[:-1].sum() >= _FEWEST_SHOTS + max(radius, 2) * shells[-1]
        stands_out = thins_out or shells[0] >= HEAVY_SHOTS
        if stands_out and (bits.weight(centres ^ centre) > radius).all():
            centres, failures = np.vstack([centres, centre]), 0
            untried &= apart > radius
    return Peaks(centres, radius)
