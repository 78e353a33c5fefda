"""Models against matrices built apart from them."""

import pickle

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke
from scipy.linalg import logm

import qiskit_rem as rem
from tests.support import (
    MODEL,
    RATES,
    ctmp_matrix,
    fake_kingston,
    kron,
    random_model,
    random_rates,
    single,
)

KINDS = [
    f"{kind}{form}" for kind in ("tpn", "clusters", "full", "ctmp") for form in ("", " twirled")
]


@pytest.mark.parametrize("kind", KINDS)
def test_matrix_and_overhead(kind):
    model, matrix = random_model(kind, 5, np.random.default_rng(1))
    assert model.matrix() == pytest.approx(matrix, abs=1e-12)
    assert model.overhead() == pytest.approx(np.abs(np.linalg.inv(matrix)).sum(axis=0).max() ** 2)
    assert model.twirled == ("twirled" in kind)
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("kind", KINDS)
def test_marginal_sums_the_other_readings_and_averages_the_other_states(kind):
    model, matrix = random_model(kind, 4, np.random.default_rng(2))
    # Axes run from qubit 3 down to qubit 0. Qubit 3 becomes bit 0, and qubit 1 bit 1.
    expected = np.einsum("abcdefgh->cage", matrix.reshape([2] * 8)).reshape(4, 4) / 4
    # A CTMP marginal is exact to first order in the pair rates only.
    tolerance = 3e-4 if kind == "ctmp" else 1e-12
    assert model.marginal([3, 1]).matrix() == pytest.approx(expected, abs=tolerance)


def test_noise_strength_is_exact_when_small_and_a_bound_when_large():
    model, matrix = random_model("ctmp", 5, np.random.default_rng(3))
    assert model.noise_strength == pytest.approx(-logm(matrix).real.diagonal().min())
    rng = np.random.default_rng(4)
    singles, pairs = random_rates(40, rng), {(q, q + 1): rng.uniform(0, 0.01, 4) for q in range(39)}
    # The exact maximum on a chain, by dynamic programming.
    best = singles[0]
    for q in range(39):
        best = (best + pairs[q, q + 1].reshape(2, 2)).max(axis=1) + singles[q + 1]
    assert best.max() <= rem.CTMPModel.from_rates(singles, pairs).noise_strength < 1.1 * best.max()


def test_large_linked_groups_are_applied_without_their_matrix():
    rng = np.random.default_rng(5)
    singles, pairs = random_rates(9, rng), {(q, q + 1): rng.uniform(0, 0.01, 4) for q in range(8)}
    counts = dict(enumerate(ctmp_matrix(singles, pairs)[:, 0b101100111] * 1000))
    result = rem.mitigate(counts, rem.CTMPModel.from_rates(singles, pairs))
    assert result.probabilities()["101100111"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rem.TensorProductModel.from_matrices([[[0.9, 0.1], [0.2, 0.8]]]), "transpose"),
        (lambda: rem.TensorProductModel.from_matrices([[[0.9, 0.1], [0.2, 0.7]]]), "sums to"),
        (lambda: rem.TensorProductModel.from_matrices([[[1.1, 0], [-0.1, 1]]]), "probabilities"),
        (lambda: rem.TensorProductModel.from_matrices([np.eye(4)]), r"shape \(2, 2\)"),
        (lambda: rem.TensorProductModel.from_matrices([np.eye(2)], [1, 2]), "Expected 1 qubits"),
        (lambda: rem.TensorProductModel.from_matrices([np.eye(2)] * 2, [1, 1]), "repeated"),
        (lambda: rem.TensorProductModel.from_matrices([]), "Between 1 and"),
        (lambda: rem.TensorProductModel.from_error_rates([(0, 0)] * 5000), "Between 1 and 4096"),
        (lambda: rem.TensorProductModel.from_error_rates([(0, 0)] * 14).matrix(), "13 qubits"),
        (lambda: rem.TensorProductModel.from_backend(AerSimulator()), "reports no readout"),
        (lambda: rem.FullModel.from_matrix(np.eye(3)), "shape"),
        (lambda: rem.CTMPModel.from_rates([(0.1, -0.1)]), "rates from 0"),
        (lambda: rem.mitigate({"0": 1}, "model"), "Expected a ReadoutModel"),
    ],
)
def test_bad_models_name_the_cause(build, message):
    with pytest.raises(rem.MitigationError, match=message):
        build()


def test_models_are_immutable():
    matrices = [single(rates) for rates in RATES]
    model = rem.TensorProductModel.from_matrices(matrices)
    matrices[0][:] = 0
    for array in (model.matrix(), model.matrices, model.error_rates):
        array[:] = 0
    with pytest.raises(AttributeError):
        model.qubits = (1, 2, 3)
    assert model.matrix() == pytest.approx(kron([single(rates) for rates in RATES]))


def test_reported_rates_keep_their_direction():
    backend = FakeManilaV2()
    reported = backend.properties().qubit_property(2)
    model = rem.TensorProductModel.from_backend(backend, [2, 0])
    assert model.error_rates[0].tolist() == [
        reported["prob_meas1_prep0"][0],
        reported["prob_meas0_prep1"][0],
    ]
    assert (model.qubits, model.backend_name) == ((2, 0), "fake_manila")
    generic = GenericBackendV2(2, seed=1)
    error = generic.target["measure"][(1,)].error
    assert rem.TensorProductModel.from_backend(generic).error_rates[1] == pytest.approx([error] * 2)


def test_reported_rates_show_dead_qubits_and_other_kinds_of_measurement():
    assert 84 in rem.TensorProductModel.from_backend(FakeSherbrooke()).dead_qubits
    model = rem.TensorProductModel.from_backend(fake_kingston(), [0, (0, "measure_2")])
    assert model.error_rates.mean(axis=1) == pytest.approx([0.0095, 0.019], abs=1e-3)


def test_distances_between_models():
    first, second = (rem.TensorProductModel.from_error_rates([r]) for r in [(0.1, 0.2), (0, 0)])
    assert rem.total_variation_distance(first, second) == pytest.approx(0.2)
    assert rem.matrix_fidelity(first, np.eye(2)) == pytest.approx((0.9**0.5 + 0.8**0.5) / 2)
    assert rem.matrix_fidelity(MODEL, MODEL.marginal([2, 0, 1])) == pytest.approx(1)


def test_shots_needed():
    # Gamma = (1 + |0.1 - 0.2|) / (1 - 0.1 - 0.2), by Bravyi's Eq. 7.
    assert rem.experiment_shots_needed(MODEL.marginal([0]), 0.01) == np.ceil(4e4 * (1.1 / 0.7) ** 2)
    shots = rem.calibration_shots_needed(4, 0.05)
    assert rem.calibration_shots_needed(4, 0.05, twirled=False) == 16 * shots
    assert (
        rem.calibration_shots_needed(20, 0.05, error_rate=0.01)
        < rem.calibration_shots_needed(20, 0.05) / 1000
    )
    draws = np.random.default_rng(6).multinomial(shots, np.full(16, 1 / 16), 500) / shots
    assert (np.abs(draws - 1 / 16).sum(axis=1) > 0.05).mean() <= 0.05
