"""Fitting models to calibrations, and the report."""

import numpy as np
import pytest
from qiskit.transpiler import CouplingMap

import qiskit_rem as rem
from tests.support import (
    RATES,
    draw_calibration,
    embed,
    kron,
    misread,
    random_model,
    random_rates,
    scheme_states,
    single,
    strings,
    twirl,
)

BOTH_FLIP = 0.95 * kron([single(r) for r in RATES[:2]]) + 0.05 * np.eye(4)[::-1]
CORRELATED = embed({(0, 2): BOTH_FLIP, (1,): single(RATES[2]), (3,): single((0.01, 0.03))}, 4)


def calibration_of(matrix, scheme="bfa", shots=5000, seed=1):
    states = scheme_states(scheme, len(matrix).bit_length() - 1)
    return draw_calibration(
        matrix, states, shots, None if seed is None else np.random.default_rng(seed)
    )


def wide_calibration(rates, rng, shots=64, linked=()):
    counts = {}
    for state in scheme_states("bfa", len(rates)):
        bits = np.tile([int(c) for c in reversed(state)], (shots, 1))
        for pair in linked:
            bits[:, pair] ^= rng.random((shots, 1)) < 0.02
        counts[state] = misread(bits, rates, rng)
    return rem.Calibration.from_counts(counts)


@pytest.mark.parametrize("twirled", [False, True])
@pytest.mark.parametrize("kind", ["tpn", "clusters", "full", "ctmp"])
def test_exact_data_give_back_the_matrix(kind, twirled):
    _, matrix = random_model(kind, 4, np.random.default_rng(1))
    model = calibration_of(matrix, "full", 1e6, None).fit(kind, twirled=twirled)
    assert model.matrix() == pytest.approx(twirl(matrix) if twirled else matrix, abs=1e-6)


@pytest.mark.parametrize(
    "scheme", ["bfa", "bfa_random", "weight1", "weight2", "hadamard", "tpn", "per_qubit"]
)
def test_every_scheme_fits_a_tensor_product_and_its_average(scheme):
    calibration = calibration_of(kron([single(r) for r in RATES]), scheme, seed=None)
    assert calibration.fit("auto").error_rates == pytest.approx(np.array(RATES))
    assert calibration.fit("tpn", twirled=True).error_rates[:, 0] == pytest.approx(
        [0.15, 0.15, 0.03]
    )


def test_given_clusters_use_physical_labels():
    calibration = draw_calibration(CORRELATED, scheme_states("full", 4), 100, None, [7, 3, 9, 1])
    model = calibration.fit("clusters", clusters=[[9, 7]])
    assert model.clusters == ((7, 9), (3,), (1,))
    assert model.matrix() == pytest.approx(CORRELATED)
    assert calibration.marginal([7, 9]).fit("full").matrix() == pytest.approx(BOTH_FLIP)


@pytest.mark.parametrize("twirled", [False, True])
def test_auto_keeps_a_real_pair_and_nothing_else(twirled):
    assert calibration_of(CORRELATED).fit("auto", twirled).clusters == ((0, 2), (1,), (3,))


def test_auto_finds_an_error_rate_that_depends_on_a_neighbour_unless_twirled():
    matrix = np.kron(np.diag([1, 0]), single((0.01, 0.02))) + np.kron(
        np.diag([0, 1]), single((0.06, 0.02))
    )
    assert calibration_of(matrix).fit().clusters == ((0, 1),)
    assert calibration_of(matrix).fit(twirled=True).clusters == ((0,), (1,))


def test_independent_noise_never_gains_correlations():
    for seed in range(60):
        _, matrix = random_model("tpn", 6, np.random.default_rng(seed))
        calibration = calibration_of(matrix, ["bfa", "weight1", "hadamard"][seed % 3], 500, seed)
        assert isinstance(calibration.fit(), rem.TensorProductModel)
        assert calibration.fit("ctmp").pair_rates == {}


def test_ctmp_holds_at_120_qubits():
    rng = np.random.default_rng(2)
    rates = random_rates(120, rng)
    calibration = wide_calibration(rates, rng, 128, linked=[(3, 100), (50, 51), (51, 52)])
    model = calibration.fit("ctmp")
    assert set(model.pair_rates) == {(3, 100), (50, 51), (51, 52)}
    assert np.array(list(model.pair_rates.values())) == pytest.approx(0.0204, abs=0.006)
    assert model.single_rates == pytest.approx(rates * 1.03, abs=0.01)
    assert set(calibration.fit("ctmp", pairs=CouplingMap.from_line(130)).pair_rates) == {
        (50, 51),
        (51, 52),
    }
    assert set(calibration.fit("ctmp", pairs=[(100, 3)]).pair_rates) == {(3, 100)}


def test_a_long_chain_of_links_is_cut_with_a_warning():
    rng = np.random.default_rng(3)
    calibration = wide_calibration(random_rates(8, rng), rng, 500, [(q, q + 1) for q in range(7)])
    with pytest.warns(rem.MitigationWarning, match="leaves out correlations"):
        assert max(map(len, calibration.fit().clusters)) <= 4
    assert len(calibration.fit("ctmp").pair_rates) == 7


@pytest.mark.parametrize(
    ("scheme", "kind", "options", "message"),
    [
        (["0000"], "tpn", {}, "scheme 'bfa'"),
        ("tpn", "ctmp", {}, "'weight1'"),
        ("per_qubit", "ctmp", {}, "'hadamard'"),
        ("tpn", "clusters", {}, "scheme 'bfa'"),
        ("tpn", "full", {"twirled": True}, "scheme 'bfa'"),
        ("weight2", "full", {}, "scheme 'full'"),
        ("weight1", "truncated", {"weight": 2}, "scheme 'full' and weight=2"),
        ("full", "truncated", {"twirled": True}, "cannot be fitted with twirled"),
        ("full", "clusters", {"clusters": [[0, 9]]}, r"\[9\]"),
        ("full", "clusters", {"clusters": [[0, 1], [1, 2]]}, "repeated"),
        ("full", "tpn", {"weight": 1}, "no option 'weight'"),
        ("full", "tpn", {"preparation_error": [0.1]}, "one for each"),
        ("full", "best", {}, "Unknown kind"),
    ],
)
def test_a_fit_that_cannot_work_names_what_can(scheme, kind, options, message):
    with pytest.raises(rem.MitigationError, match=message):
        calibration_of(CORRELATED, scheme).fit(kind, **options)


@pytest.mark.parametrize("twirled", [False, True])
@pytest.mark.parametrize("kind", ["tpn", "clusters", "full", "ctmp"])
def test_known_preparation_error_is_taken_out(kind, twirled):
    _, matrix = random_model(kind, 3, np.random.default_rng(4))
    preparation = kron([single((p, p)) for p in (0.01, 0, 0.03)])
    calibration = calibration_of(matrix @ preparation, "full", 1e6, None)
    model = calibration.fit(kind, twirled, preparation_error={0: 0.01, 2: 0.03})
    assert model.matrix() == pytest.approx(twirl(matrix) if twirled else matrix, abs=1e-6)


def test_preparation_error_beyond_the_whole_error_warns():
    with pytest.warns(rem.MitigationWarning, match=r"exceeds.*\[1, 3\]"):
        calibration_of(CORRELATED).fit("tpn", preparation_error=0.05)


@pytest.mark.parametrize("kind", ["auto", "clusters", "ctmp"])
def test_dead_and_inverted_qubits_are_fitted_without_harm_to_the_rest(kind):
    rates = [(1, 0), (0.9, 0.8), (0.5, 0.5), (0.02, 0.04)]
    model = calibration_of(kron([single(r) for r in rates])).fit(kind)
    assert model.dead_qubits == (0, 2)
    assert model.error_rates == pytest.approx(np.array(rates), abs=0.01)
    counts = misread(np.ones((20_000, 4), int), rates, np.random.default_rng(5))
    with pytest.warns(rem.MitigationWarning, match=r"\[1\] are misread over a quarter"):
        estimate = rem.expectation_value(counts, "ZIZI", model)
    assert estimate.value == pytest.approx(1, abs=4 * estimate.std_error)


def test_a_truncated_model_finds_its_centre():
    states = scheme_states("full", 4, weight=2, center="1011")
    model = draw_calibration(CORRELATED, states, 100, None).fit("truncated")
    assert (model.center, model.weight, model.states) == ("1011", 2, states)
    index = [int(state, 2) for state in states]
    assert model.submatrix() == pytest.approx(CORRELATED[np.ix_(index, index)])


def test_report():
    calibration = calibration_of(CORRELATED)
    report = calibration.report(
        earlier=calibration_of(kron([single(r) for r in [*RATES, (0.01, 0.03)]]), seed=2)
    )
    assert [c.qubits for c in report.correlations] == [(0, 2)]
    assert report.bad_qubits == ((0, "poor"), (2, "poor"))
    assert report.best_qubits(2) == [3, 1]
    assert {change.qubit for change in report.drift} == {0, 1, 2}
    assert report.fit_p_value > 0.01
    assert calibration.report(calibration.fit("tpn")).fit_p_value < 1e-6
    assert all(word in str(report) for word in ("(0, 2)", "Overhead", "drift", "consistent"))


def test_report_intervals_cover_the_true_rates():
    rng = np.random.default_rng(6)
    rates = random_rates(600, rng)
    counts = {strings([[b] * 600])[0]: misread(np.full((1000, 600), b), rates, rng) for b in (0, 1)}
    low, high = np.moveaxis(rem.Calibration.from_counts(counts).report().intervals, 2, 0)
    assert 0.93 < ((low <= rates) & (rates <= high)).mean() < 0.97
