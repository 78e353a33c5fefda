"""The kernels for unfolding and sampling, each against a plain NumPy twin."""

import numpy as np
from scipy.sparse import csr_array

from qiskit_rem._kernels import sampling, unfolding
from tests.support import random_matrix


def test_back_project():
    rng = np.random.default_rng(0)
    dense = rng.random((30, 20)) * (rng.random((30, 20)) < 0.3)
    matrix, weights, (counts, own) = csr_array(dense), rng.random(20), rng.random((2, 30))
    parts = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data
    totals, result = own.copy(), np.zeros(20)
    unfolding.back_project(*parts, weights, counts, totals, result)
    np.testing.assert_allclose(totals, own + dense @ weights)
    np.testing.assert_allclose(result, dense.T @ (counts / totals))


def test_discount():
    soft, less, result = np.random.default_rng(1).random((3, 50))
    unfolding.discount(soft, less, 0.3, result)
    left = np.maximum(soft - less, 0)
    np.testing.assert_allclose(result, left**2 / (left + 0.3))


def test_reassign():
    counts, own, totals, soft, stays, move = np.random.default_rng(2).uniform(0.1, 1, (6, 50))
    sources, gained = np.array([3, 17, 40]), np.array([0.5, 1.5, 2.5])
    target = counts * own / totals + np.bincount(sources, gained, 50)
    expected = 0.4 * soft + 0.6 * target, 0.4 * stays + 0.6 * own / totals, abs(target - soft).sum()
    distance = unfolding.reassign(counts, own, totals, sources, gained, 0.6, soft, stays, move)
    for found, wanted in zip((soft, stays, distance), expected):
        np.testing.assert_allclose(found, wanted)


def test_signed_step():
    rng = np.random.default_rng(3)
    inverse, uniform = np.linalg.inv(random_matrix(2, rng)), rng.random(500)
    columns, norms, weights = (
        rng.integers(0, 2, (3, 500), np.uint8),
        abs(inverse).sum(0),
        np.ones(500),
    )
    y = columns[2] + 2 * columns[0]
    edges = abs(inverse)[y[:, None] ^ np.arange(4), y[:, None]].cumsum(axis=1)
    x = y ^ (edges <= (uniform * norms[y])[:, None]).sum(axis=1)
    sampling.signed_step(columns, np.array([2, 0]), inverse, norms, uniform, weights)
    np.testing.assert_array_equal(columns[2] + 2 * columns[0], x)
    np.testing.assert_allclose(weights, np.sign(inverse[x, y]) * norms[y])


def test_markov_walk():
    rng = np.random.default_rng(4)
    singles, pair, uniform = rng.random((3, 2)), rng.random((1, 4)), rng.uniform(0, 4, (500, 2))
    found = rng.integers(0, 2, (500, 3), np.uint8)
    expected, flips = found.copy(), np.uint8([*np.eye(3), [1, 0, 1], [0, 0, 0]])
    for step in uniform.T:
        joint = pair[0, expected[:, 2] + 2 * expected[:, 0]]
        edges = np.column_stack([singles[np.arange(3), expected], joint]).cumsum(axis=1)
        expected ^= flips[(edges <= step[:, None]).sum(axis=1)]
    sampling.markov_walk(found, np.full(500, 2), uniform.ravel(), singles, np.array([[2, 0]]), pair)
    np.testing.assert_array_equal(found, expected)
