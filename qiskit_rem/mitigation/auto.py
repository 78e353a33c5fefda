"""Choosing a method from the width, the shots and the data."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qiskit_rem._types import Floats, Ints, Json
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
    channel = problem.channel
    if not channel.complete:
        return "inverse", inverse(problem)
    gains, shots = _channel_gains(channel), float(problem.counts.sum())
    if channel.width <= _INVERSE_BITS or not channel.compact:
        space = full_space(channel)
        vector = space.apply(space.vector(problem.words, problem.counts / shots), inverse=True)
        index = space.index(problem.words)
        share = _linear_share(problem, gains, vector[index])
        if share == 1 or not _peaked(problem):
            details, doubts = _scale(vector, index, problem, share)
            return "inverse", Solution(*space.sparse(vector), details, doubts)

    # The methods on observed strings return them in this order.
    order = bits.sort_order(problem.words)
    problem = problem._replace(words=problem.words[order], counts=problem.counts[order])
    method = "ibu_loo"
    if channel.width > _INVERSE_BITS and len(order) <= _MOST_LINEAR_STRINGS:
        linear = channel.width <= _LINEAR_BITS
        if linear or _own_gains(problem, gains) @ problem.counts < _LINEAR_GAIN * shots:
            solution = least_norm(problem)
            share = _linear_share(problem, gains, solution.values)
            if share == 1 or not _peaked(problem):
                method = "least_norm"
    if method == "ibu_loo":
        solution = ibu_loo(problem)
        # Between two lone shots, there is no telling which is the misreading.
        heavy = float(solution.values[solution.values * shots >= _LIGHT_SHOTS].sum())
        share = min(heavy / _FEWEST_HEAVY, 1.0)
    details, doubts = _scale(solution.values, slice(None), problem, share)
    return method, Solution(
        solution.words, solution.values, {**solution.details, **details}, solution.doubts + doubts
    )


def _scale(
    values: Floats, observed: Ints | slice, problem: Problem, share: float
) -> tuple[Json, tuple[str, ...]]:
    """Keep `share` of the correction in `values`, in place. Returns details and doubts."""
    if share == 1:
        return {}, ()
    counts, doubts = problem.counts, []
    shots = float(counts.sum())
    unique = np.count_nonzero(counts == 1) / shots
    if unique > _NEARLY_UNIQUE and share < 0.5 and shots >= _FEWEST_SHOTS_TO_JUDGE:
        doubts.append(
            f"{unique:.0%} of the shots are unique, so no method can tell misreadings from true "
            "outcomes, and this distribution is close to the raw one. Mitigate marginals of "
            "fewer bits, or use `expectation_value`, which is unbiased at any width."
        )
    # Raw readings of an inverted qubit are no fallback, and fractions are not shots.
    if not _channel_gains(problem.channel).upright or (counts % 1).any():
        return {}, tuple(doubts)
    values *= share
    values[observed] += (1 - share) * _tilted(problem)
    return {"correction": share}, tuple(doubts)


def _peaked(problem: Problem) -> bool:
    """Whether many shots repeat a few of the strings, which 'ibu_loo' makes use of."""
    counts, shots = problem.counts, float(problem.counts.sum())
    sparse = problem.channel.compact and 4 * len(counts) < 2**problem.channel.width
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


def _linear_share(problem: Problem, gains: _Gains, mitigated: Floats) -> float:
    """The t that minimises the expected squared error of y + t (x - y), with x = A^-1 y.

    That is 1 - sum Cov(x - y, x) / sum (x - y)^2, and Cov is about g (g - 1) y / shots for a
    string whose own count is scaled by g.
    """
    shots = float(problem.counts.sum())
    # The mean absolute value of a normal deviate is 0.8, and overlap counts half of it.
    harm = 0.4 * (gains.largest - 1) * (len(problem.counts) / shots) ** 0.5
    if harm < _HARMLESS_NOISE or not gains.upright or (problem.counts % 1).any():
        return 1.0
    observed, own = problem.counts / shots, _own_gains(problem, gains)
    change = mitigated - observed
    noise = float((own * (own - 1)) @ observed) / shots / float(change @ change + 1e-300)
    return 1.0 if noise < 1 - _NEARLY_WHOLE else max(1 - noise, 0.0)


def _tilted(problem: Problem) -> Floats:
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
    covariance = centred.T @ (centred * observed[:, None])
    covariance.flat[:: len(rates) + 1] += 1e-3  # Constant and copied bits make it singular.
    slopes = np.linalg.solve(covariance, wanted - means)
    weights = observed * np.maximum(1 + centred @ slopes, 0)
    return np.asarray(weights / float(weights.sum()))
