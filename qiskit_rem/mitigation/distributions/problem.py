"""What a distribution method is given, and what it returns."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from qiskit_rem._types import Floats, Words
from qiskit_rem.models.channel import Channel


class Problem(NamedTuple):
    """Distinct observed strings, their counts, and the noise on their bits.

    `read` turns a user's {bitstring: number} into strings with the same bits as `words`.
    """

    words: Words
    counts: Floats
    channel: Channel
    read: Callable[[Mapping[Any, float], str], tuple[Words, Floats]]


class Solution(NamedTuple):
    """Quasi-probabilities of distinct strings.

    `doubts` become warnings in the caller's process, since a method may run on a cluster.
    """

    words: Words
    values: Floats
    details: Mapping[str, Any] = {}
    doubts: tuple[str, ...] = ()


def iterated(
    method: str, words: Words, values: Floats, iterations: int, change: float, tolerance: float
) -> Solution:
    """The solution of an iterative method, with its convergence report."""
    converged = bool(change < tolerance)
    doubt = (
        f"Method {method!r} stopped unconverged after {iterations} iterations: the last step "
        f"was {change:.1e}, above the tolerance {tolerance:.1e}. Raise `max_iterations`."
    )
    details = {"iterations": iterations, "converged": converged, "last_change": change}
    return Solution(words, values, details, () if converged else (doubt,))
