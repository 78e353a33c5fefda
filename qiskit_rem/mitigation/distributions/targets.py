"""How near a distribution's averages are to their unbiased estimates, and moving them nearer."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from qiskit_rem._types import Floats, Ints, Words
from qiskit_rem.mitigation.averages import evenly_spaced, pair_averages, runs, signs
from qiskit_rem.mitigation.distributions.problem import Problem, Solution
from qiskit_rem.mitigation.distributions.terms import term_values
from qiskit_rem.mitigation.expectation.per_shot import plan_terms

# A family of averages is on target if at most this share of the raw counts' error is left, or
# no more than shot noise.
_SHARE_LEFT = 1 / 5
# Reweighting starts at this share of the allowed miss, and aims a little lower.
_START, _AIM = 0.75, 0.6
# A little under 1 / sqrt(2), which `each_on_target` explains.
_QUICK = 0.7
# Each round costs a pass over the strings, and a fourth rarely helps.
_ROUNDS = 3
# The variance that one round may give the weights. It adds that share to the shot noise.
_WEIGHT_VARIANCE = 0.1
# Reweighting leaves alone an average whose variance over the shots is below about this, since
# it could only be moved by giving a few shots a large weight.
_RIDGE = 0.05
# Enough shots to estimate the covariance of a few hundred averages.
_SAMPLED_STRINGS = 8192
_NAMES = ("single Z", "all ZZ", "the strongest ZZ", "the named terms")


@cache
def _upper(width: int) -> tuple[Ints, Ints]:
    """Indices into a matrix of averages: each single bit, and then each pair."""
    first, second = np.triu_indices(width, 1)
    return np.append(np.arange(width), first), np.append(np.full(width, width), second)


def each_on_target(misses: Floats, problem: Problem) -> bool:
    """A quick test that is enough: every single average is within its own allowance.

    The RMS miss is then within sqrt(2) times `_QUICK` of that allowed.
    """
    allowed = _SHARE_LEFT * np.abs(problem.averages.unbiased - problem.averages.raw)
    return bool((np.abs(misses) <= _QUICK * np.fmax(allowed, problem.shots**-0.5)).all())


class Targets:
    """The averages to get right, in one vector: each Z, each ZZ, and then the named terms.

    Bits that the model does not fit are left out. An unbiased estimate that lies outside its range
    counts as the end of that range, since no distribution can come nearer.
    """

    def __init__(self, problem: Problem, observables: Sequence[str]) -> None:
        terms, excused = problem.read_terms(observables), problem.misfit.bits
        averages, channel = problem.averages, problem.channel
        self._width, self._terms, self._shots = channel.width, terms, problem.shots
        self._first, self._second = index = _upper(channel.width)
        raw, unbiased = averages.raw[index], averages.unbiased[index]
        lowest = np.full(len(raw), -1.0)
        if excused:
            unbiased[np.isin(self._first, excused) | np.isin(self._second, excused)] = np.nan
        if terms:
            weights = problem.counts / averages.shots
            plans = (plan_terms([term], channel.parts, channel.width) for term in terms)
            named = np.array([[weights @ v for v in p.evaluate(problem.words)] for p in plans])
            named[[not set(excused).isdisjoint(term.letters) for term in terms], 0] = np.nan
            unbiased, raw = np.append(unbiased, named[:, 0]), np.append(raw, named[:, 1])
            lowest = np.append(lowest, [-1.0 * ("Z" in term.letters.values()) for term in terms])
        pairs, width = len(self._first), channel.width
        strongest = width + np.argsort(-np.abs(unbiased[width:pairs]))[:width]
        self._families = np.zeros((len(_NAMES), len(raw)))
        singles, doubles, strong, own = self._families
        singles[:width] = doubles[width:pairs] = strong[strongest] = own[pairs:] = 1
        known = unbiased == unbiased
        self._families *= known
        self._families /= np.maximum(self._families.sum(axis=1, keepdims=True), 1)
        unbiased = np.where(known, unbiased, raw)
        self._wanted = np.maximum(np.minimum(unbiased, 1), lowest)
        left = _SHARE_LEFT**2 * (self._families @ (raw - unbiased) ** 2)
        self._allowed = np.sqrt(np.maximum(left, 1 / problem.shots))

    def _lacking(self, words: Words, weights: Floats) -> Floats:
        found = pair_averages(words, weights, self._width)[self._first, self._second]
        if self._terms:
            named = sum(
                weights[run] @ term_values(words[run], self._terms, self._width)
                for run in runs(len(words))
            )
            found = np.append(found, named)
        return np.asarray(self._wanted - found)

    def _misses(self, lacking: Floats, weights: Floats) -> Floats:
        """Each family's RMS miss over that allowed, with the noise of rounding to whole shots."""
        remainders = weights * self._shots % 1
        rounding = remainders @ (1 - remainders) / self._shots**2
        return np.asarray(np.sqrt(self._families @ (lacking**2 + rounding)) / self._allowed)

    def met_by(self, words: Words, weights: Floats) -> bool:
        return bool(self._misses(self._lacking(words, weights), weights).max() <= _START)

    def approach(self, solution: Solution) -> Solution:
        """Reweight a distribution that is off target, and warn if it stays so."""
        words, weights, rounds = solution.words, solution.values, 0
        lacking = self._lacking(words, weights)
        misses = self._misses(lacking, weights)
        while misses.max() > _START and rounds < _ROUNDS:
            trial = self._reweight(words, weights, lacking, 1 - _AIM / misses.max())
            still = self._lacking(words, trial)
            fewer = self._misses(still, trial)
            if fewer.max() >= misses.max():
                break
            weights, lacking, misses, rounds = trial, still, fewer, rounds + 1
        worst = int(misses.argmax())
        miss, warnings = float(misses[worst]), solution.warnings
        if miss > 1:
            warnings += (
                f"The averages of this distribution are off target: {_NAMES[worst]} miss their "
                f"unbiased estimates by {miss * self._allowed[worst]:.2g} (RMS), where "
                f"{self._allowed[worst]:.2g} is the aim. Take averages from `expectation_value`.",
            )
        details = {**solution.details, "balancing_rounds": rounds, "miss": miss}
        if rounds and "effective_shots" in details:
            details["effective_shots"] /= float((weights**2 / solution.values).sum())
        return Solution(words, weights, details, warnings, weights)

    def _reweight(self, words: Words, weights: Floats, lacking: Floats, share: float) -> Floats:
        """The least change of weights that makes up about `share` of what is lacking.

        Of all the pairs, only the strongest and those that lack most take part.
        """
        families, pairs = self._families, len(self._first)
        active = families[[0, 2, 3]].sum(axis=0) > 0
        active[np.argsort(-families[1] * lacking**2)[: self._width]] = True
        chosen = np.flatnonzero(active & families.any(axis=0))
        first, second = (index[chosen[chosen < pairs]] for index in (self._first, self._second))
        terms = [self._terms[k - pairs] for k in chosen[chosen >= pairs]]
        means = (self._wanted - lacking)[chosen].astype(np.float32)

        # Evenly spaced shots estimate the covariance as well as all of them would.
        picked, repeats = np.unique(evenly_spaced(weights, _SAMPLED_STRINGS), return_counts=True)
        sample = np.empty((len(chosen), len(picked)), np.float32)
        z = np.ascontiguousarray(signs(words[picked], self._width, np.int8).T)
        sample[: len(first)] = z[first] * z[second]
        sample[len(first) :] = term_values(words[picked], terms, self._width).T
        sample -= means[:, None]
        sample *= np.sqrt(repeats / _SAMPLED_STRINGS, dtype=np.float32)
        covariance = (sample @ sample.T).astype(float)
        slopes = np.linalg.solve(covariance + _RIDGE * np.eye(len(chosen)), lacking[chosen])
        longest = np.sqrt(_WEIGHT_VARIANCE / (slopes @ covariance @ slopes + 1e-300))
        slopes = (slopes * min(2 * share, 1.0, longest)).astype(np.float32)
        # As a quadratic form, the pairs take one matrix product.
        form = np.zeros((self._width + 1,) * 2, np.float32)
        form[first, second], change = slopes[: len(first)], np.full(len(words), -slopes @ means)
        for run in runs(len(words)):
            z = signs(words[run], self._width)
            named = term_values(words[run], terms, self._width) @ slopes[len(first) :]
            change[run] += np.einsum("sb,sb->s", z @ form, z) + named
        result = weights * np.maximum(1 + change, 0)
        return np.asarray(result / result.sum())
