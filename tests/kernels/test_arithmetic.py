"""Arithmetic that the kernels do for themselves, against NumPy's."""

import numpy as np
import pytest

from qiskit_rem._kernels.repair_columns import take_logarithms
from qiskit_rem.mitigation.averages import pair_averages
from qiskit_rem.outcomes import bits


@pytest.mark.parametrize(
    ("strings", "width"), [(10, 5), (300, 32), (512, 33), (513, 64), (1500, 65), (700, 156)]
)
def test_pair_averages_equal_a_matrix_product(strings, width):
    rng = np.random.default_rng(width)
    values = (rng.random((strings, width)) < rng.random(width)).astype(np.uint8)
    weights = rng.dirichlet(np.ones(strings))
    z = np.column_stack([1 - 2.0 * values, np.ones(strings)])
    found = pair_averages(bits.pack(values), weights, width)
    np.testing.assert_allclose(found, (z.T * weights) @ z, rtol=0, atol=1e-6)


def test_logarithms_hold_over_the_range_of_a_vote():
    ratios = np.geomspace(1e-9, 1e9, 1001)
    found = ratios.astype(np.float32)
    take_logarithms(found)
    np.testing.assert_allclose(found, np.log(ratios), rtol=1e-4, atol=1e-5)
