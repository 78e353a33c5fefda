"""The method `auto`: `denoise`, unless an inverse is needed, or is quicker and proves as good."""

from collections.abc import Sequence

import numpy as np

from qiskit_rem.limits import MAX_VECTOR_BITS
from qiskit_rem.mitigation.default.closeness import unbiased_closeness
from qiskit_rem.mitigation.default.denoise import (
    denoise,
    exact_inverse,
    from_inverse,
    from_projection,
    is_dense,
)
from qiskit_rem.mitigation.default.heavy import protect_heavy
from qiskit_rem.mitigation.default.targets import NEAR_ENOUGH
from qiskit_rem.mitigation.distributions.full_space import full_space
from qiskit_rem.mitigation.distributions.inverse import inverse
from qiskit_rem.mitigation.distributions.problem import Problem, Solution
from qiskit_rem.mitigation.distributions.reduced import reduced
from qiskit_rem.mitigation.observables import Term
from qiskit_rem.models.channel import Channel
from qiskit_rem.outcomes.distribution import project_to_simplex

# On this few strings, the inverse between them takes less time than a repair. It can only be good
# enough if most shots are repeated.
_FEW_STRINGS = 400
# That inverse is used if at most this much of its weight has to be dropped. The weight is spread
# over many light strings, so figures move by a small part of it.
_MOST_DROPPED = 0.12


def needs_inverse(channel: Channel) -> bool:
    """Of a large block, a repair sees only single and double flips. The inverse sees them all."""
    return not channel.small_blocks and channel.width <= MAX_VECTOR_BITS


def auto(
    problem: Problem, *, observables: Sequence[str] = (), seed: int = 0
) -> tuple[str, Solution]:
    """The name of the method that was used, and its solution.

    Whichever is used, the averages are held to the same targets, so the choice makes no step.
    """
    channel, terms = problem.channel, problem.read_terms(observables)
    if not channel.complete:
        return "inverse", inverse(problem)
    if is_dense(problem) or needs_inverse(channel):
        quasi, space = exact_inverse(problem), full_space(channel)
        solution = from_inverse(problem, quasi, terms)
        kept = space.support(quasi)
        probabilities = space.vector(solution.words, solution.values)[kept]
        words, values = space.words(kept), quasi[kept]
        return "inverse", solution._replace(words=words, values=values, probabilities=probabilities)
    few = channel.small_blocks and len(problem.words) <= min(_FEW_STRINGS, problem.shots / 4)
    if few and (found := _least_norm(problem, terms)):
        return "least_norm", found
    return "denoise", denoise(problem, observables=observables, seed=seed)


def _least_norm(problem: Problem, terms: Sequence[Term]) -> Solution | None:
    """The inverse between the observed strings (Yang, Eq. 12), or None if it is not good enough."""
    words = problem.words ^ reduced(problem.channel).flips
    matrix = unbiased_closeness(problem.words, problem.channel, words, np.zeros(1))[0]
    values = matrix @ problem.shares
    if np.maximum(values, 0).sum() > 1 + _MOST_DROPPED:
        return None
    shifted = values + (1 - values.sum()) / len(values)
    weights = project_to_simplex(shifted)
    heavy = protect_heavy(problem, weights, np.arange(len(words)), values)
    found = from_projection(problem, words, weights, terms, heavy)
    return found._replace(values=shifted) if found.details["miss"] <= NEAR_ENOUGH else None
