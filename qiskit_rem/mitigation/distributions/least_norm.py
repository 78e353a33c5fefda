"""Yang's methods: the exact inverse between observed strings, then a correction of its sum."""

import numpy as np

from qiskit_rem._types import Floats, Json, Words
from qiskit_rem.mitigation.distributions.problem import Problem, Solution
from qiskit_rem.mitigation.distributions.reduced import PairOperator, reduced
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.distribution import project_to_simplex


def least_norm(problem: Problem, *, tolerance: float = 5e-5, overhead: bool = False) -> Solution:
    """x = (A^-1)_S y on the observed strings S, then x + (1 - sum x) / |S| (Yang, Eq. 12)."""
    words, values, details = _reduced_inverse(problem, tolerance, overhead)
    return Solution(words, values + (1 - values.sum()) / len(values), details)


def delta(
    problem: Problem, *, tolerance: float = 5e-5, overhead: bool = False, alternating: bool = True
) -> Solution:
    """x = (A^-1)_S y, then x + (1 - sum x) v_S / sum v (Yang, Eq. 9), then no negative entries.

    v is the top right singular vector of A. Most of it lies outside S, so the result does not
    sum to one, and the last step keeps that sum. The values of the authors' libs_qrem follow
    from v_S with the sign (-1)^weight, which `alternating` applies and the paper does not.
    """
    words, values, details = _reduced_inverse(problem, tolerance, overhead)
    direction = (-1.0) ** (bits.weight(words) * alternating)
    for positions, matrix in reduced(problem.channel).blocks(False):
        direction *= _top_singular_vector(matrix)[bits.codes(words, positions)]
    values = values + (1 - values.sum()) * direction
    total = float(values.sum())
    if total > 0:
        values = total * project_to_simplex(values / total)
    return Solution(words, values, {**details, "sum": total})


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

    def largest_sum(transpose: bool) -> float:
        magnitudes = [(at, np.abs(m.T if transpose else m)) for at, m in view.blocks(True)]
        operator = PairOperator(magnitudes, problem.channel.width)
        return float(operator.multiply(words, np.ones(len(words)), 1e-7 * len(words)).max())

    # Only the column norm bounds the noise. The authors' libs_qrem reports the row norm.
    columns, rows = largest_sum(True), largest_sum(False)
    return words, values, {"column_norm": columns, "row_norm": rows, "overhead": columns**2}
