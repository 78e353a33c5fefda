"""From the values of single shots to means, variances and estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Floats
from qiskit_rem.outcomes.estimate import Estimate

# Figures are found in batches whose arrays hold about this many numbers, 8 MB.
BATCH_NUMBERS = 2**20
_CACHED_NUMBERS = 2**15


class ShotValues(NamedTuple):
    """What each distinct string contributes to K figures, each of which is a mean over shots.

    Attributes:
        mitigated: Shape (K, strings): sum_x O(x) A^-1[x, y] for each reading y.
        raw: Shape (K, strings): O(y).
        noise: Shape (K, any): each mean's noise vector, as `models.uncertainty` defines it.
        largest: Shape (K,): a bound on the size of one shot's mitigated value, less any constant.
        sampling: Shape (K,): the variance that Monte Carlo sampling adds to each mean, beyond
            what the scatter of `mitigated` already shows.
    """

    mitigated: Floats
    raw: Floats
    noise: Floats
    largest: Floats
    sampling: Floats

    @classmethod
    def exact(cls, mitigated: Floats, raw: Floats, noise: Floats, largest: float) -> "ShotValues":
        """Of one figure that was not sampled."""
        return cls(mitigated[None], raw[None], noise, np.array([largest]), np.zeros(1))

    def shifted(self, constant: float) -> "ShotValues":
        return self._replace(mitigated=self.mitigated + constant, raw=self.raw + constant)


def stack(parts: Sequence[ShotValues]) -> ShotValues:
    """The figures of all `parts`, which belong to the same strings."""
    return parts[0] if len(parts) == 1 else ShotValues(*map(np.concatenate, zip(*parts)))


@dataclass(frozen=True)
class Moments:
    """Means of K figures and the variances of those means. Each adds up over independent shots.

    Sets of shots that share a calibration share its error too. So that error is carried as the
    `noise` vectors, which are squared only at the end.
    """

    value: Floats
    variance: Floats
    raw_value: Floats
    raw_variance: Floats
    variance_bound: Floats
    noise: Floats

    @classmethod
    def zeros(cls, count: int, noise_size: int) -> "Moments":
        value, variance, raw_value, raw_variance, bound = np.zeros((5, count))
        return cls(value, variance, raw_value, raw_variance, bound, np.zeros((count, noise_size)))

    def add(self, rows: Sequence[int], other: "Moments") -> None:
        """Add the figures of `other` to the distinct `rows` of these."""
        for field in fields(self):
            getattr(self, field.name)[rows] += getattr(other, field.name)

    @property
    def calibration_variance(self) -> Floats:
        return np.asarray(np.einsum("kd,kd->k", self.noise, self.noise))

    def estimates(self) -> list[Estimate]:
        errors = np.sqrt([self.variance, self.calibration_variance, self.variance_bound])
        columns = np.array([self.value, errors[0], errors[1], self.raw_value, errors[2]])
        return [Estimate(*row) for row in columns.T.tolist()]


def mean_and_variance(values: Floats, counts: Floats, largest: Floats) -> tuple[Floats, Floats]:
    """Each row's mean over shots and the variance of that mean. One shot has only its bound."""
    shots = float(counts.sum())
    mean = values @ counts / shots
    if shots < 2:
        return mean, largest**2
    variance = np.empty(len(values))
    # A few rows at a time, the squares stay in the processor's cache.
    step = max(_CACHED_NUMBERS // len(counts), 1)
    for start in range(0, len(values), step):
        squares = values[start : start + step] - mean[start : start + step, None]
        squares *= squares
        variance[start : start + step] = squares @ counts / shots / (shots - 1)
    return mean, variance


def shot_moments(values: ShotValues, counts: Floats) -> Moments:
    """For independent shots, of which `counts[j]` read string j."""
    value, variance = mean_and_variance(values.mitigated, counts, values.largest)
    raw_value, raw_variance = mean_and_variance(values.raw, counts, values.largest)
    bound = values.largest**2 / max(float(counts.sum()), 1.0) + values.sampling
    return Moments(value, variance + values.sampling, raw_value, raw_variance, bound, values.noise)


def covariance_matrix(values: ShotValues, counts: Floats) -> Floats:
    """Shape (K, K): the covariance of the mitigated means, from the shots and the calibration."""
    shots = float(counts.sum())
    centred = values.mitigated - (values.mitigated @ counts / shots)[:, None]
    of_shots = (centred * counts) @ centred.T / shots / (shots - 1)
    matrix = of_shots + values.noise @ values.noise.T + np.diag(values.sampling)
    return np.asarray((matrix + matrix.T) / 2)
