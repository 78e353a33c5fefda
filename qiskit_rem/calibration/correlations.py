"""Finding the pairs of qubits whose errors are not independent."""

from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Floats
from qiskit_rem.calibration.readings import Readings
from qiskit_rem.calibration.statistics import FALSE_ALARM, count_differs, rates_differ, ratio

# With millions of shots everything is significant. Smaller effects than these are not modelled.
_LEAST_EXCESS = 5e-4
_LEAST_SHIFT = 4e-3
_LEAST_RELATIVE_SHIFT = 0.3


class Link(NamedTuple):
    """Evidence against the independence of bits a < b. `p_value` allows for all pairs tested."""

    a: int
    b: int
    correlation: float  # of the two error indicators, given the prepared states
    excess: float  # P(both misread) less its value under independence
    shift: float  # the largest change in one's error rate with the other's state, if significant
    p_value: float

    @property
    def strength(self) -> float:
        return max(abs(self.excess), self.shift / 4)


def find_links(
    readings: Readings, *, crosstalk: bool, least_excess: float = _LEAST_EXCESS
) -> list[Link]:
    """The significant links, strongest first.

    Each pair is tested for joint errors within each of its four prepared states and over all of
    them. With `crosstalk`, it is also tested for an error rate that depends on the other
    qubit's state, which bit-flip averaging removes. Bonferroni's correction covers all tests.
    """
    width = readings.width
    if width < 2:
        return []
    a, b = np.triu_indices(width, 1)
    totals, first, doubles = (counts[a, :, b] for counts in readings.pair_counts)
    second = readings.pair_counts.errors[b, :, a].transpose(0, 2, 1)
    tests = len(a) * (9 if crosstalk else 1)

    expected = ratio(first * second, totals)
    shots, surplus = totals.sum(axis=(1, 2)), (doubles - expected).sum(axis=(1, 2))
    p_values = count_differs(doubles.sum(axis=(1, 2)), expected.sum(axis=(1, 2)))
    p_values[np.abs(surplus) < least_excess * shots] = 1
    shifts = np.zeros(len(a))
    if crosstalk:
        within = count_differs(doubles, expected)
        within[np.abs(doubles - expected) < 4 * least_excess * totals] = 1
        p_values = np.minimum(p_values, within.min(axis=(1, 2)))
        for errors, trials in ((first, totals), (second.swapaxes(1, 2), totals.swapaxes(1, 2))):
            p_shift, shift = _dependence(errors, trials)
            shifts = np.maximum(shifts, (shift * (p_shift * tests < FALSE_ALARM)).max(axis=1))
            p_values = np.minimum(p_values, p_shift.min(axis=1))

    correlation = error_correlations(readings)[a, b]
    columns = (a, b, correlation, surplus / shots, shifts, p_values * tests)
    found = np.flatnonzero(p_values * tests < FALSE_ALARM)
    links = [Link(*row) for row in zip(*(column[found].tolist() for column in columns))]
    return sorted(links, key=lambda link: -link.strength)


def error_correlations(readings: Readings) -> Floats:
    """Shape (n, n): the correlation of two qubits' errors, given their prepared states."""
    totals, errors, doubles = readings.pair_counts
    covariance = (doubles - ratio(errors * errors.transpose(2, 3, 0, 1), totals)).sum(axis=(1, 3))
    variance = (errors - ratio(errors * errors, totals)).sum(axis=(1, 3))
    return ratio(covariance, np.sqrt(np.maximum(variance * variance.T, 0)))


def _dependence(errors: Floats, shots: Floats) -> tuple[Floats, Floats]:
    """P-value and size of the change in the rates [pair, own state] along the last axis."""
    p_values = rates_differ(errors[..., 0], shots[..., 0], errors[..., 1], shots[..., 1])
    rates = ratio(errors, shots)
    shift = np.abs(rates[..., 0] - rates[..., 1])
    p_values[shift < np.maximum(_LEAST_SHIFT, _LEAST_RELATIVE_SHIFT * rates.min(axis=-1))] = 1
    return p_values, shift
