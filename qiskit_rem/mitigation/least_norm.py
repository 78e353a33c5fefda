"""Yang's methods: the exact inverse between observed strings, then a correction of its sum."""

import numpy as np

from qiskit_rem._types import Floats, Json, Words
from qiskit_rem.mitigation.problem import Problem, Solution
from qiskit_rem.mitigation.reduced import PairOperator, reduced
from qiskit_rem.outcomes import bits


def least_norm(problem: Problem, *, tolerance: float = 5e-5, overhead: bool = False) -> Solution:
    """x = (A^-1)_S y on the observed strings S, then x + (1 - sum x) / |S| (Yang, Eq. 12)."""
    words, values, details = _reduced_inverse(problem, tolerance, overhead)
    return Solution(words, values + (1 - values.sum()) / len(values), details)


def delta(problem: Problem, *, tolerance: float = 5e-5, overhead: bool = False) -> Solution:
    """x = (A^-1)_S y, then x + (1 - sum x) v_S / sum v (Yang, Eq. 9).

    v is the top right singular vector of A. Most of it lies outside S, so the result does not
    sum to one.
    """
    words, values, details = _reduced_inverse(problem, tolerance, overhead)
    direction = np.ones(len(words))
    for positions, matrix in reduced(problem.channel).blocks(False):
        direction *= _top_singular_vector(matrix)[bits.codes(words, positions)]
    values = values + (1 - values.sum()) * direction
    return Solution(words, values, {**details, "sum": float(values.sum())})


def _top_singular_vector(matrix: Floats) -> Floats:
    """Scaled to sum to one. Where the top value is degenerate, the one nearest to uniform."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    top = vectors[:, values > values[-1] * (1 - 1e-12)]
    vector: Floats = top @ top.sum(axis=0)
    return vector / float(vector.sum())


def _reduced_inverse(
    problem: Problem, tolerance: float, overhead: bool
) -> tuple[Words, Floats, Json]:
    view = reduced(problem.channel)
    words, counts = view.upright(problem.words, problem.counts)
    values = view.inverse.multiply(words, counts / counts.sum(), tolerance)
    if not overhead:
        return words, values, {}
    # Column sums of |A^-1| are row sums of its transpose.
    magnitudes = [(positions, np.abs(matrix).T) for positions, matrix in view.blocks(True)]
    operator = PairOperator(magnitudes, problem.channel.width)
    norm = float(operator.multiply(words, np.ones(len(words)), 1e-7 * len(words)).max())
    return words, values, {"inverse_norm": norm, "overhead": norm**2}
