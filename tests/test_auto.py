"""What `method="auto"` recovers."""

import numpy as np
import pytest

import qiskit_rem as rem
from tests.support import QUIET, misread, strings


def run(bits, rng, mean=0.02):
    rates = rng.uniform(0.5, 1.5, (bits.shape[1], 2)) * [0.7 * mean, 1.3 * mean]
    counts = misread(bits, rates, rng)
    return counts, rem.mitigate(counts, rem.TensorProductModel.from_error_rates(rates))


def product_overlap(found, one):
    """With the truth that each bit is 1 with probability `one`."""
    total = sum(found.values())
    return sum(
        min(v / total, one ** k.count("1") * (1 - one) ** k.count("0")) for k, v in found.items()
    )


@pytest.mark.parametrize(("sources", "least"), [(2, 0.9), (200, 0.85)])
def test_sparse_outcomes_at_100_qubits(sources, least):
    rng = np.random.default_rng(sources)
    support = rng.integers(0, 2, (sources, 100))
    _, result = run(support[rng.integers(sources, size=8192)], rng)
    found = result.probabilities()
    assert sum(min(found.get(key, 0), 1 / sources) for key in strings(support)) >= least
    assert result.method == "ibu_loo"


@pytest.mark.parametrize(
    ("width", "one"), [(4, 0.5), (8, 0.5), (10, 0.5), (12, 0.5), (20, 0.05), (40, 0.05), (60, 0.05)]
)
def test_spread_outcomes_never_end_below_the_raw_counts(width, one):
    rng = np.random.default_rng(width)
    counts, result = run((rng.random((8192, width)) < one).astype(int), rng)
    assert product_overlap(result.probabilities(), one) > product_overlap(counts, one) - 0.01


def test_spread_outcomes_under_heavy_noise_end_well_above_m3():
    rng = np.random.default_rng(5)
    rates = rng.uniform(0.025, 0.075, (50, 2))
    counts = misread((rng.random((8192, 50)) < 0.05).astype(int), rates, rng)
    model = rem.TensorProductModel.from_error_rates(rates)
    auto, m3 = (
        product_overlap(rem.mitigate(counts, model, method=method).probabilities(), 0.05)
        for method in ("auto", "m3")
    )
    assert auto > m3 + 0.04


def test_a_scaled_down_correction_is_reported_and_still_fixes_each_bits_mean():
    rng = np.random.default_rng(1)
    counts = misread(rng.integers(0, 2, (8192, 12)), [(0.01, 0.08)] * 12, rng)
    result = rem.mitigate(counts, rem.TensorProductModel.from_error_rates([(0.01, 0.08)] * 12))
    assert result.details["correction"] < 0.5
    mean = sum(key.count("1") * value for key, value in result.probabilities().items()) / 12
    assert mean == pytest.approx(0.5, abs=0.006)


@pytest.mark.parametrize("width", [20, 65])
def test_unique_shots_draw_a_warning_that_points_elsewhere(width):
    rng = np.random.default_rng(2)
    with pytest.warns(rem.MitigationWarning, match=r"unique.*marginals.*expectation_value"):
        run(rng.integers(0, 2, (2000, width)), rng)


@QUIET
def test_probabilities_in_place_of_counts_give_the_same_answer():
    rng = np.random.default_rng(3)
    counts = misread(np.zeros((3000, 60), int), [(0.02, 0.03)] * 60, rng)
    model = rem.TensorProductModel.from_error_rates([(0.02, 0.03)] * 60)
    scaled = rem.mitigate({key: value / 3000 for key, value in counts.items()}, model)
    assert scaled.probabilities()["0" * 60] == pytest.approx(
        rem.mitigate(counts, model).probabilities()["0" * 60]
    )


def test_a_cap_on_the_sources_keeps_the_heavy_strings(monkeypatch):
    monkeypatch.setattr("qiskit_rem.mitigation.distributions.ibu_loo._MOST_PAIRS_SCANNED", 1)
    monkeypatch.setattr("qiskit_rem.mitigation.distributions.ibu_loo._FEWEST_SOURCES", 300)
    _, result = run(np.ones((4000, 100), int), np.random.default_rng(4))
    assert result.probabilities()["1" * 100] > 0.95
