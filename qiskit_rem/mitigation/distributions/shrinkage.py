"""How much of a correction is signal rather than amplified shot noise."""

import numpy as np

from qiskit_rem._types import Floats, Words
from qiskit_rem.mitigation.distributions.problem import Problem
from qiskit_rem.models.channel import Channel, per_channel
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.distribution import project_to_simplex

# Noise that costs less overlap with the truth than this is not looked into.
_HARMLESS_NOISE = 0.004
_TABULATED_BITS = 10
_MOST_TILTED_BITS = 2**25


class Gains:
    """g(x), the factor by which the inverse scales the count of x itself, from per-bit rates."""

    def __init__(self, channel: Channel) -> None:
        rates = channel.rates
        contrast = 1 - rates.sum(axis=1, keepdims=True)
        self.upright = bool(contrast.min() > 0)
        logs = np.log((1 - np.where(contrast < 0, 1 - rates, rates)[:, ::-1]) / np.abs(contrast))
        self.largest = float(np.exp(min(logs.max(axis=1).sum(), 300)))
        self._base, self._slopes = logs[:, 0].sum(), logs[:, 1] - logs[:, 0]
        self._table: Floats | None = None
        if len(rates) <= _TABULATED_BITS:
            self._table = self.of(np.arange(2 ** len(rates), dtype=np.uint64)[:, None])

    def of(self, words: Words) -> Floats:
        if self._table is not None:
            return self._table[words[:, 0]]
        logs = np.einsum("ij,j->i", bits.unpack(words, len(self._slopes)), self._slopes)
        return np.asarray(np.exp(np.minimum(self._base + logs, 300)))


channel_gains = per_channel(Gains)


def signal_share(problem: Problem, mitigated: Floats) -> float:
    """The t that minimises the expected squared error of y + t d, by Stein's estimate.

    d leads from the observed y to the projection of x = A^-1 y, which `mitigated` gives on the
    observed strings. Then t = (d . (x - y) - sum Cov(d, x)) / d . d, and Cov is about
    (dd/dy) g y / shots. Fractional counts are taken to be exact.
    """
    gains, shots = channel_gains(problem.channel), float(problem.counts.sum())
    # The mean absolute value of a normal deviate is 0.8, and overlap counts half of it.
    harm = 0.4 * (gains.largest - 1) * (len(problem.counts) / shots) ** 0.5
    if harm < _HARMLESS_NOISE or not gains.upright or np.count_nonzero(problem.counts % 1):
        return 1.0
    observed, own = problem.counts / shots, gains.of(problem.words)
    projected = project_to_simplex(mitigated)
    change = projected - observed
    noise = float((own * (own * (projected > 0) - 1)) @ observed) / shots
    signal = float(change @ (mitigated - observed))
    return max((signal - noise) / float(change @ change + 1e-300), 0.0)


def tilted(problem: Problem) -> Floats:
    """The raw frequencies, reweighted as little as gives each bit its mitigated mean.

    Those means are well measured even where single strings are not.
    """
    observed: Floats = problem.counts / problem.counts.sum()
    rates = problem.channel.rates
    if len(observed) * len(rates) > _MOST_TILTED_BITS:
        return observed
    centred = bits.unpack(problem.words, len(rates)).astype(float)
    means = observed @ centred
    centred -= means
    wanted = np.minimum(np.maximum(means - rates[:, 0], 0) / (1 - rates[:, 0] - rates[:, 1]), 1)
    covariance = (centred.T * observed) @ centred
    covariance.flat[:: len(rates) + 1] += 1e-3  # Constant and copied bits make it singular.
    weights = observed * np.maximum(1 + centred @ np.linalg.solve(covariance, wanted - means), 0)
    return np.asarray(weights / weights.sum())
