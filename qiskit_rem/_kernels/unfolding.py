"""Steps of Bayesian unfolding on a sparse matrix."""

import numpy as np

from qiskit_rem._kernels.jit import kernel
from qiskit_rem._types import Array, Floats, Ints


@kernel
def back_project(
    starts: Ints,
    columns: Array,
    values: Floats,
    weights: Floats,
    counts: Floats,
    totals: Floats,
    result: Floats,
) -> None:
    """totals += A weights, then result += A^T (counts / totals), in one pass over the rows of A."""
    for i in range(len(counts)):
        first, last = np.uint64(starts[i]), np.uint64(starts[i + 1])
        total = totals[i]
        for k in range(first, last):
            total += values[k] * weights[columns[k]]
        totals[i] = total
        if total > 0:
            share = counts[i] / total
            for k in range(first, last):
                result[columns[k]] += values[k] * share


@kernel
def discount(soft: Floats, less: Floats, sparsity: float, result: Floats) -> None:
    """result = f(max(soft - less, 0)), with f(N) = N^2 / (N + sparsity)."""
    for i in range(len(soft)):
        value = max(soft[i] - less[i], 0.0)
        result[i] = value * value / (value + (sparsity + 1e-300))


@kernel
def reassign(
    counts: Floats,
    own: Floats,
    totals: Floats,
    sources: Ints,
    gained: Floats,
    length: float,
    soft: Floats,
    stays: Floats,
    move: Floats,
) -> float:
    """Move `soft` and `stays`, in place, the share `length` of the way to their next values.

    A string keeps the part own / totals of its counts, and the `sources` add what they `gained`
    from others. `move` receives the whole way for `soft`, and its 1-norm is returned.
    """
    for i in range(len(soft)):
        kept = own[i] / totals[i]
        move[i] = counts[i] * kept - soft[i]
        stays[i] += length * (kept - stays[i])
    for k in range(len(sources)):
        move[sources[k]] += gained[k]
    distance = 0.0
    for i in range(len(soft)):
        distance += abs(move[i])
        value = soft[i] + length * move[i]
        soft[i] = value if value >= 1e-100 else 0.0
    return distance
