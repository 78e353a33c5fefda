"""The default method: `denoise`, unless a plain inverse is quicker and proves as good."""

from collections.abc import Sequence

import numpy as np

from qiskit_rem._types import Floats
from qiskit_rem.limits import MAX_VECTOR_BITS
from qiskit_rem.mitigation.averages import pair_averages
from qiskit_rem.mitigation.distributions.denoise import denoise
from qiskit_rem.mitigation.distributions.inverse import inverse
from qiskit_rem.mitigation.distributions.least_norm import least_norm
from qiskit_rem.mitigation.distributions.problem import Problem, Solution
from qiskit_rem.mitigation.distributions.targets import Targets, each_on_target
from qiskit_rem.models.channel import Channel
from qiskit_rem.outcomes.distribution import project_to_simplex

# On this few strings an inverse takes less time than `denoise`.
_FEW_STRINGS = 512
# An inverse amplifies the shot noise of every count. It may cost this much overlap.
_HARMLESS_NOISE = 0.01


def needs_inverse(channel: Channel) -> bool:
    """Of a large block, `denoise` sees only single and double flips. The inverse sees them all."""
    return not channel.small_blocks and channel.width <= MAX_VECTOR_BITS


def auto(
    problem: Problem, *, observables: Sequence[str] = (), seed: int = 0
) -> tuple[str, Solution]:
    """The name of the method that was used, and its solution.

    Whichever is used, the averages are held to the same targets, so the choice makes no step.
    """
    channel, strings = problem.channel, len(problem.counts)
    if not channel.complete:
        return "inverse", inverse(problem)
    if needs_inverse(channel):
        solution = inverse(problem)
        projected = project_to_simplex(solution.values)
        if _keeps_averages(problem, solution, projected, observables):
            return "inverse", solution
        nearest = Solution(solution.words[projected > 0], projected[projected > 0])
        return "inverse", Targets(problem, observables).approach(nearest)
    exact = 2**channel.width <= max(_FEW_STRINGS, 2 * strings)
    if channel.small_blocks and (exact or strings <= _FEW_STRINGS):
        solution = inverse(problem) if exact else least_norm(problem)
        projected = project_to_simplex(solution.values)
        # Up to two bits, the averages determine the distribution. If they are impossible, the
        # projection gives the nearest possible ones.
        tiny = channel.width <= 2
        if (tiny and problem.misfit.bits) or (
            (tiny or _added_noise(problem, projected) <= _HARMLESS_NOISE)
            and _keeps_averages(problem, solution, projected, observables, exact)
        ):
            return "inverse" if exact else "least_norm", solution._replace(probabilities=projected)
    return "denoise", denoise(problem, observables=observables, seed=seed)


def _added_noise(problem: Problem, projected: Floats) -> float:
    """The overlap that an inverse loses. A normal deviate's mean size is 0.8, and half counts."""
    return 0.4 * (problem.channel.gain - 1) * float(np.sqrt(projected / problem.shots).sum())


def _keeps_averages(
    problem: Problem,
    solution: Solution,
    projected: Floats,
    observables: Sequence[str],
    exact: bool = True,
) -> bool:
    """Whether the averages are on target once the probabilities are made non-negative."""
    if exact and not observables:
        change = projected - solution.values
        # No average moves by more than the probabilities do in all.
        if np.abs(change).sum() <= problem.shots**-0.5:
            return True
        if each_on_target(pair_averages(solution.words, change, problem.channel.width), problem):
            return True
    return Targets(problem, observables).met_by(solution.words, projected)
