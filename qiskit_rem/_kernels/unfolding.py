"""One step of Bayesian unfolding on a sparse matrix."""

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
    """totals += A weights, then result = A^T (counts / totals), in one pass over the rows of A."""
    result[:] = 0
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
