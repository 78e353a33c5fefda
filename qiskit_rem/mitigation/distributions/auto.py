"""Choosing a method from the width, the shots and the data."""

from functools import cache

from qiskit_rem._types import Floats, Ints, Json
from qiskit_rem.mitigation.distributions.full_space import full_space
from qiskit_rem.mitigation.distributions.ibu_loo import Unfolding
from qiskit_rem.mitigation.distributions.inverse import inverse
from qiskit_rem.mitigation.distributions.least_norm import least_norm
from qiskit_rem.mitigation.distributions.problem import Problem, Solution
from qiskit_rem.mitigation.distributions.shrinkage import channel_gains, signal_share, tilted
from qiskit_rem.outcomes import bits

_INVERSE_BITS = 14
_LINEAR_BITS = 20
# How much the inverse may scale a string's own count: at first sight, and as a fallback.
_MILD_GAIN, _LARGEST_GAIN = 1.7, 30
# Past this gain, misreadings crowd the outcomes, and unfolding needs its mild sparsity.
_CROWDED_GAIN = 3
_MOST_LINEAR_STRINGS = 50_000
# With less signal than this, the whole correction ends further from the truth than none.
_BREAK_EVEN = 0.5
_GOOD_SIGNAL, _CLEAR_SIGNAL = 0.75, 0.9
_LIGHT_SHOTS, _FEWEST_HEAVY = 4, 0.2
_NEARLY_UNIQUE, _FEWEST_SHOTS_TO_JUDGE = 0.9, 100


def auto(problem: Problem) -> tuple[str, Solution]:
    """An inverse while most shots are read right, and 'ibu_loo' beyond.

    Where a correction is mostly shot noise, as for a flat distribution, only a share of it is
    applied, and reported as `correction`.
    """
    channel, shots = problem.channel, float(problem.counts.sum())
    if not channel.complete:
        return "inverse", inverse(problem)
    narrow = channel.width <= _INVERSE_BITS
    if narrow or not channel.compact:
        space = full_space(channel)
        vector = space.apply(space.vector(problem.words, problem.counts / shots), inverse=True)
        index = space.index(problem.words)
        share = signal_share(problem, vector[index])
        if not _better_unfolded(problem, share):
            details, doubts = _scale(vector, index, problem, share)
            return "inverse", Solution(*space.sparse(vector), details, doubts)

    # The methods on observed strings return them in this order.
    order = bits.sort_order(problem.words)
    problem = problem._replace(words=problem.words[order], counts=problem.counts[order])
    method, solution, share = _on_observed(problem, noisy=narrow)
    details, doubts = _scale(solution.values, slice(None), problem, share)
    details = {**solution.details, **details}
    return method, solution._replace(details=details, doubts=solution.doubts + doubts)


def _on_observed(problem: Problem, noisy: bool) -> tuple[str, Solution, float]:
    """The method, its solution, and the share of that to trust. `noisy`: an inverse proved so."""
    counts, affordable = problem.counts, len(problem.counts) <= _MOST_LINEAR_STRINGS
    gain = float(channel_gains(problem.channel).of(problem.words) @ counts / counts.sum())

    @cache
    def linear() -> tuple[str, Solution, float]:
        solution = least_norm(problem)
        return "least_norm", solution, signal_share(problem, solution.values)

    mild = problem.channel.width <= _LINEAR_BITS or gain < _MILD_GAIN
    if affordable and mild and not noisy and not _better_unfolded(problem, linear()[2]):
        return linear()
    unfolding = Unfolding.adapted(problem)
    # Between two lone shots, there is no telling which is the misreading.
    soft = unfolding.soft
    share = float(soft[soft >= _LIGHT_SHOTS].sum() / soft.sum()) / _FEWEST_HEAVY
    if affordable and share >= _BREAK_EVEN and not unfolding.sparse:
        # The outcomes are spread out, so a lean toward sparse answers would cost.
        if gain < _LARGEST_GAIN and linear()[2] >= _GOOD_SIGNAL:
            return linear()
        if gain < _CROWDED_GAIN:
            unfolding = Unfolding(problem, 0.0)
    return "ibu_loo", unfolding.solve(), share


def _better_unfolded(problem: Problem, share: float) -> bool:
    """Whether an inverse is noisy although many shots repeat a few of the strings."""
    counts, channel = problem.counts, problem.channel
    if share >= _CLEAR_SIGNAL or not channel.compact or 4 * len(counts) >= 1 << channel.width:
        return False
    repeated = counts >= 3
    peaks = channel_gains(channel).of(problem.words[repeated]) @ counts[repeated]
    return bool(counts.sum() >= 1000 and peaks > 0.5 * counts.sum())


def _scale(
    values: Floats, observed: Ints | slice, problem: Problem, share: float
) -> tuple[Json, tuple[str, ...]]:
    """Keep `share` of a harmful correction in `values`, in place. Returns details and doubts."""
    if share >= _BREAK_EVEN:
        return {}, ()
    counts, doubts = problem.counts, []
    shots = float(counts.sum())
    if len(counts) > _NEARLY_UNIQUE * shots and shots >= _FEWEST_SHOTS_TO_JUDGE:
        doubts.append(
            f"Nearly every shot is unique ({len(counts):,} strings in {shots:,.0f} shots), so no "
            "method can tell misreadings from true outcomes, and this distribution is close to "
            "the raw one. Mitigate marginals of fewer bits, or use `expectation_value`, which is "
            "unbiased at any width."
        )
    # The raw readings of an inverted qubit are nothing to fall back on.
    if not channel_gains(problem.channel).upright:
        return {}, tuple(doubts)
    values *= share
    values[observed] += (1 - share) * tilted(problem)
    return {"correction": share}, tuple(doubts)
