"""Tables and claims of the papers."""

import numpy as np
import pytest

import qiskit_rem as rem
from tests.support import (
    QUIET,
    as_counts,
    as_vector,
    draw_calibration,
    ideal_sampler,
    kron,
    prepared,
    random_model,
    random_rates,
    scheme_states,
    single,
)

PAIR = [[0.96, 0, 0, 0.16], [0, 0.94, 0.1, 0], [0, 0.06, 0.9, 0], [0.04, 0, 0, 0.84]]
SMITH = rem.FullModel.from_matrix(
    kron([single((0.03, 0.11)), np.array(PAIR), single((0.02, 0.08))])
)
OUTCOMES = ["0000", "0001", "0110", "0111", "1000", "1001", "1110", "1111"]
# Table SI prints 8091 for the first, which would make 10,036 shots. Table SII implies 8055.
OBSERVED = dict(zip(OUTCOMES, [8055, 595, 784, 61, 433, 22, 46, 4]))


def test_smith_table_si():
    true = dict(zip(OUTCOMES, [0.8040, 0.0605, 0.0795, 0.0060, 0.0423, 0.0032, 0.0042, 0.0003]))
    assert SMITH.twirl().syndromes() == pytest.approx(true, abs=5e-5)
    fitted = rem.Calibration.from_counts({"0000": OBSERVED}, twirled=True).fit("full")
    assert fitted.syndromes() == pytest.approx({key: n / 10_000 for key, n in OBSERVED.items()})
    assert 5e-5 < 1 - rem.matrix_fidelity(fitted, SMITH.twirl()) < 2e-4


def test_smith_table_sii():
    calibration = rem.Calibration.from_counts({"0000": OBSERVED}, twirled=True)
    model = calibration.fit()
    assert model.clusters == ((0,), (1, 2), (3,))
    assert model.error_rates[[0, 3], 0] == pytest.approx([0.0682, 0.0505])
    # The table prints 0.0859, but the rows of Table SI add up to 895.
    assert model.marginal([1, 2]).matrix()[:, 0] == pytest.approx([0.9105, 0, 0, 0.0895])
    assert SMITH.twirl().error_rates[:, 0] == pytest.approx([0.07, 0.09, 0.09, 0.05])


def test_smith_table_siii():
    expected = [0.40215, 0.03235, 0.04135, 0.02415, 0.02415, 0.04135, 0.03235, 0.40215]
    noisy = SMITH.twirl().matrix() @ as_vector({"0000": 0.5, "1111": 0.5}, 4)
    assert as_counts(noisy) == pytest.approx(dict(zip(OUTCOMES, expected)), abs=5e-5)
    observed = dict(zip(OUTCOMES, [4048, 330, 407, 243, 235, 414, 316, 4007]))
    found = rem.mitigate(observed, SMITH.twirl(), method="least_squares").probabilities()
    assert [found["0000"], found["1111"]] == pytest.approx([0.5, 0.5], abs=0.005)


def test_bit_flip_averaging_needs_twenty_times_fewer_shots():
    rng = np.random.default_rng(1)
    syndromes = np.arange(32)[:, None] ^ np.arange(32)
    boosted = kron([single(r) for r in random_rates(5, rng)]) * 20.0 ** np.bitwise_count(
        syndromes & syndromes >> 1
    )
    truth = rem.FullModel.from_matrix(boosted / boosted.sum(axis=0))

    def infidelity(shots, twirled):
        states = scheme_states("bfa" if twirled else "full", 5)
        fits = [
            draw_calibration(boosted, states, shots // 32, rng).fit("full", twirled)
            for _ in range(20)
        ]
        return 1 - np.mean(
            [rem.matrix_fidelity(fit, truth.twirl() if twirled else truth) for fit in fits]
        )

    assert infidelity(3200, True) < infidelity(20 * 3200, False) < 0.01


@pytest.mark.parametrize("scheme", ["weight1", "weight2", "hadamard", "bfa"])
def test_ctmp_recovers_known_rates(scheme):
    truth, matrix = random_model("ctmp", 5, np.random.default_rng(2))
    states = scheme_states(scheme, 5)
    for rng, tolerance in ((None, 1e-6), (np.random.default_rng(3), 1e-3)):
        model = draw_calibration(matrix, states, 10**6, rng).fit("ctmp")
        assert model.single_rates == pytest.approx(truth.single_rates, abs=tolerance)
        assert set(map(frozenset, model.pair_rates)) == set(map(frozenset, truth.pair_rates))
        for (a, b), rates in truth.pair_rates.items():
            expected = rates if a < b else rates[[0, 2, 1, 3]]
            assert model.pair_rates[min(a, b), max(a, b)] == pytest.approx(expected, abs=tolerance)


@QUIET
@pytest.mark.parametrize("weight", [0, 1, 2, 3, 4])
def test_peters_theorem_1(weight):
    q, rng = 0.08, np.random.default_rng(4)
    matrix = kron([single((0, q))] * 6)
    calibration = draw_calibration(matrix, scheme_states("full", 6, weight=weight), 1e9, None)
    model = calibration.fit("truncated", weight=weight)
    worst = np.eye(64)[2 ** (weight + 1) - 1]
    for truth in [worst, *rng.dirichlet(np.full(64, 0.1), 10)]:
        estimate = rem.probability(as_counts(matrix @ truth * 1e9), "0" * 6, model)
        assert abs(estimate.value - truth[0]) <= (2 * q) ** (weight + 1)
        assert abs(estimate.value - truth[0]) <= estimate.truncation_bound


@QUIET
def test_the_order_for_an_accuracy_reaches_it():
    matrix = kron([single((0.004, 0.012))] * 5)
    truth = np.random.default_rng(5).dirichlet(np.ones(32))
    order = rem.perturbative_order(5 * 0.012, 1e-4)
    result = rem.mitigate(
        as_counts(matrix @ truth),
        rem.FullModel.from_matrix(matrix),
        method="perturbative",
        order=order,
    )
    assert order < 5
    assert np.linalg.norm(as_vector(result.quasi_probabilities(), 5) - truth) < 1e-4


def test_rebalancing_moves_the_target_to_all_zeros():
    circuit = prepared("0110")
    counts = (
        ideal_sampler()
        .run([rem.rebalance(circuit, "0111")], shots=5)
        .result()[0]
        .data.meas.get_counts()
    )
    assert counts == {"0001": 5}
    assert circuit == prepared("0110")
