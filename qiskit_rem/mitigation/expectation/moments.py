"""The pieces of an estimate, in a form that adds up over independent sets of shots."""

import math
from dataclasses import dataclass, field

from qiskit_rem._types import Floats
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.channel import Part
from qiskit_rem.outcomes.estimate import Estimate


@dataclass
class Moments:
    """A mean and its shot variance, raw and mitigated.

    Sets of shots that share a calibration share its error too, so that error is carried as
    `gradients`, by the parameters of each of the model's factors, and squared only at the end.
    """

    value: float = 0.0
    variance: float = 0.0
    raw_value: float = 0.0
    raw_variance: float = 0.0
    variance_bound: float = 0.0
    gradients: dict[int, Floats] = field(default_factory=dict)
    # Each distinct string's mitigated and raw value, where those are exact. Sums leave it out.
    by_string: tuple[Floats, Floats] | None = None

    def add_gradient(self, part: Part, gradient: Floats) -> None:
        if part.source is not None:
            self._accumulate(part.source, part.pull_back(gradient))

    def add(self, other: "Moments") -> None:
        self.value += other.value
        self.variance += other.variance
        self.raw_value += other.raw_value
        self.raw_variance += other.raw_variance
        self.variance_bound += other.variance_bound
        for source, gradient in other.gradients.items():
            self._accumulate(source, gradient)

    def _accumulate(self, source: int, gradient: Floats) -> None:
        self.gradients[source] = self.gradients.get(source, 0.0) + gradient

    def estimate(self, model: ReadoutModel, truncation_bound: float = 0.0) -> Estimate:
        return Estimate(
            value=self.value,
            shot_error=math.sqrt(self.variance),
            calibration_error=math.sqrt(max(model._variance(self.gradients), 0.0)),
            raw_value=self.raw_value,
            overhead_bound=math.sqrt(self.variance_bound),
            truncation_bound=truncation_bound,
        )


def mean_and_variance(values: Floats, counts: Floats, largest: float) -> tuple[float, float]:
    """The mean over shots and the variance of that mean. One shot has only its bound."""
    shots = float(counts.sum())
    mean = float(counts @ values) / shots
    if shots < 2:
        return mean, largest**2
    return mean, float(counts @ (values - mean) ** 2) / shots / (shots - 1)


def shot_moments(mitigated: Floats, raw: Floats, counts: Floats, largest: float) -> Moments:
    """From each distinct string's mitigated and raw value; none can exceed `largest`."""
    return Moments(
        *mean_and_variance(mitigated, counts, largest),
        *mean_and_variance(raw, counts, largest),
        largest**2 / max(float(counts.sum()), 1.0),
        by_string=(mitigated, raw),
    )
