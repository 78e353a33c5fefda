"""Choosing a method from the width, the shots and the data."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qiskit_rem._types import Floats
from qiskit_rem.mitigation.full_space import full_space
from qiskit_rem.mitigation.ibu_loo import ibu_loo
from qiskit_rem.mitigation.inverse import inverse
from qiskit_rem.mitigation.least_norm import least_norm
from qiskit_rem.mitigation.problem import Problem, Solution
from qiskit_rem.models.channel import Channel
from qiskit_rem.outcomes import bits

_INVERSE_BITS = 14
_LINEAR_BITS = 20
# Wider than that, the inverse is used while it scales a string's own count by less than this.
_LINEAR_GAIN = 1.7
_MOST_LINEAR_STRINGS = 50_000
# A correction is kept whole unless its noise costs this much overlap and this share of it.
_HARMLESS_NOISE, _NEARLY_WHOLE = 0.004, 0.9
_LIGHT_SHOTS, _FEWEST_HEAVY = 4, 0.1
_NEARLY_UNIQUE, _FEWEST_SHOTS_TO_JUDGE = 0.9, 100
_MOST_TILTED_BITS = 2**25


class _Gains(NamedTuple):
    """log A^-1[x, x] is about `base` plus the `slopes` of the bits that are 1 in x."""

    base: float
    slopes: Floats
    largest: float
    upright: bool


_gains: WeakKeyDictionary[Channel, _Gains] = WeakKeyDictionary()


def auto(problem: Problem) -> tuple[str, Solution]:
    """An inverse while most shots are read right, and 'ibu_loo' beyond.

    Where a correction is mostly shot noise, as for a flat distribution, it would move the result
    away from the truth. Only a share of it is then applied, reported as `correction`.
    """
    channel, counts = problem.channel, problem.counts
    if not channel.complete:
        return "inverse", inverse(problem)
    gains, shots = _channel_gains(channel), float(counts.sum())
    if channel.width <= _INVERSE_BITS or not channel.compact:
        space = full_space(channel)
        vector = space.apply(space.vector(problem.words, counts / shots), inverse=True)
        method, solution = "inverse", Solution(*space.sparse(vector))
        share = _linear_share(problem, gains, lambda: vector[space.index(problem.words)])
    elif len(counts) <= _MOST_LINEAR_STRINGS and (
        channel.width <= _LINEAR_BITS or _own_gains(problem, gains) @ counts < _LINEAR_GAIN * shots
    ):
        method, solution = "least_norm", least_norm(problem)
        share = _linear_share(problem, gains, lambda: _on_observed(problem, solution))
    else:
        method, share = "ibu_loo", 0.0
    if method == "ibu_loo" or (share < _NEARLY_WHOLE and channel.compact and _peaked(problem)):
        method, solution = "ibu_loo", ibu_loo(problem)
        # Between two lone shots, there is no telling which is the misreading.
        heavy = solution.values[solution.values * shots >= _LIGHT_SHOTS].sum()
        share = min(float(heavy) / _FEWEST_HEAVY, 1.0)
    if share >= _NEARLY_WHOLE:
        return method, solution

    unique = float(np.count_nonzero(counts == 1)) / shots
    if unique > _NEARLY_UNIQUE and share < 0.5 and shots >= _FEWEST_SHOTS_TO_JUDGE:
        doubt = (
            f"{unique:.0%} of the shots are unique, so no method can tell misreadings from true "
            f"outcomes, and this {channel.width}-bit distribution is close to the raw one. Mitigate "
            "marginals of fewer bits, or use `expectation_value`, which is unbiased at any width."
        )
        solution = solution._replace(doubts=(doubt,))
    if not gains.upright or (counts % 1).any():
        return method, solution
    words, values = bits.tally(
        np.vstack([solution.words, problem.words]),
        np.concatenate([share * solution.values, (1 - share) * _tilted(problem)]),
    )
    return method, Solution(
        words, values, {**solution.details, "correction": share}, solution.doubts
    )


def _peaked(problem: Problem) -> bool:
    """Whether many shots repeat a few of the strings, which 'ibu_loo' makes use of."""
    counts, shots = problem.counts, float(problem.counts.sum())
    sparse = 4 * len(counts) < 2**problem.channel.width
    return sparse and shots >= 1000 and float(counts[counts >= 3].sum()) > 0.4 * shots


def _channel_gains(channel: Channel) -> _Gains:
    if (gains := _gains.get(channel)) is None:
        contrast = 1 - channel.rates.sum(axis=1, keepdims=True)
        rates = np.where(contrast < 0, 1 - channel.rates, channel.rates)
        logs = np.log((1 - rates[:, ::-1]) / np.abs(contrast))
        largest = float(np.exp(min(logs.max(axis=1).sum(), 300)))
        gains = _gains[channel] = _Gains(
            logs[:, 0].sum(), logs[:, 1] - logs[:, 0], largest, bool(contrast.min() > 0)
        )
    return gains


def _own_gains(problem: Problem, gains: _Gains) -> Floats:
    ones = bits.unpack(problem.words, problem.channel.width)
    result: Floats = np.exp(np.minimum(gains.base + np.einsum("ij,j->i", ones, gains.slopes), 300))
    return result


def _on_observed(problem: Problem, solution: Solution) -> Floats:
    return solution.values[bits.find(solution.words, problem.words)]


def _linear_share(problem: Problem, gains: _Gains, mitigated: Callable[[], Floats]) -> float:
    """The t that minimises the expected squared error of y + t (x - y), with x = A^-1 y.

    That is 1 - sum Cov(x - y, x) / sum (x - y)^2, and Cov is about g (g - 1) y / shots for a
    string whose own count is scaled by g.
    """
    shots = float(problem.counts.sum())
    # The mean absolute value of a normal deviate is 0.8, and overlap counts half of it.
    if (
        not gains.upright
        or 0.4 * (gains.largest - 1) * (len(problem.counts) / shots) ** 0.5 < _HARMLESS_NOISE
    ):
        return 1.0
    observed, own = problem.counts / shots, _own_gains(problem, gains)
    if 0.4 * (own - 1) @ np.sqrt(observed / shots) < _HARMLESS_NOISE:
        return 1.0
    change = mitigated() - observed
    return max(
        1 - float((own * (own - 1)) @ observed) / shots / float(change @ change + 1e-300), 0.0
    )


def _tilted(problem: Problem) -> Floats:
    """The raw frequencies, reweighted as little as gives each bit its mitigated mean.

    Those means are well measured even where single strings are not.
    """
    observed, rates = problem.counts / problem.counts.sum(), problem.channel.rates
    if len(observed) * len(rates) > _MOST_TILTED_BITS:
        return observed
    centred = bits.unpack(problem.words, len(rates)).astype(float)
    means = observed @ centred
    centred -= means
    wanted = np.clip((means - rates[:, 0]) / (1 - rates.sum(axis=1)), 0, 1)
    covariance = centred.T @ (centred * observed[:, None])
    slopes = np.linalg.lstsq(covariance, wanted - means, rcond=1e-9)[0]
    weights = observed * np.maximum(1 + centred @ slopes, 0)
    return weights / float(weights.sum())
