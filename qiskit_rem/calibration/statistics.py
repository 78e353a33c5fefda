"""Tests and intervals for counts of rare errors, where a normal approximation would mislead."""

import numpy as np

from qiskit_rem._types import Floats

# The chance that any one of a family of tests reports something that is not there.
FALSE_ALARM = 1e-3


def rates_differ(hits: Floats, shots: Floats, other_hits: Floats, other_shots: Floats) -> Floats:
    """Two-sided p-values for equal rates. Given their sum, the hits split binomially."""
    from scipy.special import betainc

    share = ratio(shots, shots + other_shots)
    as_many = np.where(hits > 0, betainc(hits + 1e-12, other_hits + 1, share), 1.0)
    as_few = np.where(other_hits > 0, betainc(other_hits + 1e-12, hits + 1, 1 - share), 1.0)
    result: Floats = np.minimum(2 * np.minimum(as_many, as_few), 1.0)
    return result


def count_differs(count: Floats, expected: Floats) -> Floats:
    """Two-sided Poisson p-values."""
    from scipy.special import gammainc, gammaincc

    as_many = np.where(count > 0, gammainc(count + 1e-12, expected), 1.0)
    result: Floats = np.minimum(2 * np.minimum(as_many, gammaincc(count + 1, expected)), 1.0)
    return result


def wilson_interval(hits: Floats, shots: Floats) -> Floats:
    """95% intervals of hits / shots, with a last axis for the two ends."""
    z = 1.959964
    centre = (hits + z * z / 2) / (shots + z * z)
    half = z * np.sqrt(ratio(hits * (shots - hits), shots) + z * z / 4) / (shots + z * z)
    return np.clip(np.stack([centre - half, centre + half], axis=-1), 0, 1)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and zero where there were no shots."""
    result: Floats = top / np.where(bottom > 0, bottom, np.inf)
    return result
