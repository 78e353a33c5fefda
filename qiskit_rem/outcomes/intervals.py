"""Bootstrap intervals for the probabilities of a distribution."""

from dataclasses import dataclass

from qiskit_rem.outcomes.distribution import Distribution


@dataclass(frozen=True, repr=False)
class Intervals:
    """What :func:`bootstrap` returns. Each dict is keyed by bitstring, the likeliest first.

    Attributes:
        distribution: The mitigated distribution of the counts themselves.
        low: The lower end of each probability's interval.
        high: The upper end.
        std_errors: The standard deviation of each probability over the resamples.
        confidence: The share of the resamples that lie within an interval.
        resamples: How many were drawn.
    """

    distribution: Distribution
    low: dict[str, float]
    high: dict[str, float]
    std_errors: dict[str, float]
    confidence: float
    resamples: int

    def __repr__(self) -> str:
        return f"<{self.confidence:.0%} intervals for {self.distribution!r}>"
