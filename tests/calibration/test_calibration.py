"""Schemes, circuits, and running them on every kind of sampler."""

import itertools
from collections import Counter
from datetime import UTC, datetime

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendSamplerV2, PrimitiveResult, SamplerPubResult
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2, FakeSherbrooke

import qiskit_rem as rem
from qiskit_rem.calibration.states import SCHEMES
from tests.support import RATES, aer_sampler, fake_kingston, ghz, ideal_sampler, scheme_states


@pytest.mark.parametrize(
    ("scheme", "options", "states"),
    [
        ("tpn", {}, "000 111"),
        ("per_qubit", {}, "000 001 010 100"),
        ("weight1", {}, "000 001 010 100 111"),
        ("weight2", {}, "000 001 010 100 011 101 110"),
        ("hadamard", {}, "000 101 110 011"),
        ("full", {}, "000 001 010 100 011 101 110 111"),
        ("full", {"weight": 1, "center": "110"}, "110 111 100 010"),
        (["011", 4], {}, "011 100"),
    ],
)
def test_states_of_each_scheme(scheme, options, states):
    assert scheme_states(scheme, 3, **options) == states.split()


@pytest.mark.parametrize("width", [3, 7, 12, 32, 33, 156])
def test_balanced_masks_show_every_three_qubits_all_patterns_equally(width):
    masks = scheme_states("bfa", width)
    assert len(set(masks)) == len(masks)
    signs = 1 - 2 * np.array([list(map(int, mask)) for mask in masks], float)
    assert not signs.sum(axis=0).any()
    assert (signs.T @ signs == len(masks) * np.eye(width)).all()
    assert not any(((signs.T * column) @ signs).any() for column in signs.T)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_circuits_are_isa_and_prepare_their_states(scheme):
    backend = FakeManilaV2()
    builder = rem.CalibrationBuilder([4, 0, 2], scheme=scheme, backend=backend, seed=1)
    (pub,) = builder.pubs(1024)
    for circuit in [pub.circuit, *builder.circuits()]:
        for instruction in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
            assert instruction.name == "barrier" or backend.target.instruction_supported(
                instruction.name, qubits
            )
            assert set(qubits) <= {4, 0, 2}
    each = Counter(builder.states)
    for pubs, shots in (([pub], pub.shots), (builder.circuits(), 3)):
        calibration = builder.collect(AerSampler(seed=1).run(pubs, shots=3))
        assert calibration.counts == {state: {state: shots * n} for state, n in each.items()}


@pytest.mark.parametrize(
    "gates", [["u", "cx"], ["rx", "ry", "cz"], ["r", "cz"], ["x", "cx"], ["h", "s", "cx"]]
)
def test_other_gate_sets(gates):
    backend = GenericBackendV2(3, basis_gates=gates, seed=1, noise_info=False)
    builder = rem.CalibrationBuilder([2, 1], backend=backend, seed=1)
    assert all(
        set(pub.circuit.count_ops()) <= {*gates, "measure", "barrier"} for pub in builder.pubs(8)
    )
    assert builder.collect(ideal_sampler().run(builder.pubs(8))).counts == {
        s: {s: 2} for s in builder.states
    }


@pytest.mark.parametrize(
    "make",
    [
        lambda fake: fake,
        lambda fake: BackendSamplerV2(backend=fake, options={"seed_simulator": 1}),
        lambda fake: rem.readout_simulator(fake),
        lambda fake: AerSampler.from_backend(rem.readout_simulator(fake), seed=1),
        lambda fake: RuntimeSampler(
            mode=rem.readout_simulator(fake), options={"simulator": {"seed_simulator": 1}}
        ),
    ],
)
def test_calibrate_measures_a_devices_asymmetric_rates(make):
    fake, start = FakeManilaV2(), datetime.now(UTC)
    calibration = rem.calibrate(make(fake), [2, 0], shots=40_000, seed=1)
    reported = rem.TensorProductModel.from_backend(fake, [2, 0])
    assert calibration.fit("tpn").error_rates == pytest.approx(reported.error_rates, abs=0.008)
    assert (calibration.qubits, calibration.shots, calibration.backend_name) == (
        (2, 0),
        40_000,
        "fake_manila",
    )
    assert calibration.job_id
    assert calibration.timestamp >= start


def test_a_seed_repeats_a_calibration_on_a_backend():
    first, again, other = (
        rem.calibrate(GenericBackendV2(3, seed=1), [0, 1], seed=s).counts for s in (1, 1, 2)
    )
    assert first == again != other


def test_circuits_stand_for_the_qubits_they_measure():
    isa = transpile(ghz(3), FakeManilaV2(), initial_layout=[3, 2, 1], seed_transpiler=1)
    assert rem.CalibrationBuilder([isa, ghz(2)]).qubits == (3, 2, 1, 0)


def test_results_of_backend_run_and_results_without_metadata_are_collected():
    builder = rem.CalibrationBuilder([1, 0], scheme="weight1")
    expected = {state: {state: 5} for state in builder.states}
    assert builder.collect(AerSimulator().run(builder.circuits(), shots=5)).counts == expected
    for pubs in (builder.circuits(), builder.pubs(20)):
        bare = PrimitiveResult(
            [SamplerPubResult(pub.data) for pub in ideal_sampler().run(pubs, shots=5).result()]
        )
        assert builder.collect(bare).counts == expected


def test_a_result_for_other_qubits_or_with_circuits_missing_is_refused():
    builder = rem.CalibrationBuilder([1, 0], scheme="weight1")
    with pytest.raises(rem.MitigationError, match="not this builder's"):
        rem.CalibrationBuilder([0, 1]).collect(ideal_sampler().run(builder.pubs(8)))
    with pytest.raises(rem.MitigationError, match=r"Expected 4 rows.*got 3"):
        builder.collect(ideal_sampler().run(builder.circuits()[1:]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"qubits": [0, 9]}, r"cannot measure \[9\]"),
        ({"qubits": [(0, "measure_2")]}, "cannot measure"),
        ({"qubits": []}, "Between 1"),
        ({"qubits": QuantumCircuit(1)}, "measures nothing"),
        ({"scheme": "best"}, "Unknown scheme"),
        ({"scheme": "tpn", "weight": 1}, "belong to scheme 'full'"),
        ({"scheme": ["0"]}, "Expected 2 bits"),
        ({"scheme": "full", "shots": 3}, "total over all 4 states"),
        ({"num_masks": 3}, "power of two"),
        ({"shots": 0}, "at least 1"),
    ],
)
def test_bad_calibrations_name_the_cause(arguments, message):
    with pytest.raises(rem.MitigationError, match=message):
        rem.calibrate(FakeManilaV2(), **{"qubits": [0, 1], **arguments})


def test_too_many_states_are_refused_at_once():
    with pytest.raises(rem.MitigationError, match="Use 'bfa'"):
        rem.CalibrationBuilder(range(100), scheme="full")


@pytest.mark.parametrize("fake", [FakeSherbrooke, FakeFez])
def test_whole_devices(fake):
    backend = fake()
    reported = rem.TensorProductModel.from_backend(backend, range(backend.num_qubits))
    calibration = rem.calibrate(rem.readout_simulator(backend), reported.qubits, shots=8192, seed=1)
    errors = np.sqrt((reported.error_rates * (1 - reported.error_rates) + 1e-3) / 4096)
    model = calibration.fit()
    assert isinstance(model, rem.TensorProductModel)
    assert (np.abs(model.error_rates - reported.error_rates) < 5 * errors).all()
    assert calibration.fit("ctmp").pair_rates == {}
    report = calibration.report()
    assert {q for q, why in report.bad_qubits if why == "dead"} >= set(reported.dead_qubits)
    assert "nan" not in str(report)


def test_each_kind_of_measurement_has_circuits_and_rates_of_its_own():
    qubits = [0, (0, "measure_2"), 1]
    builder = rem.CalibrationBuilder(qubits, backend=fake_kingston(), seed=1)
    plain, special = builder.pubs(40_000)
    assert special.circuit.count_ops()["measure_2"] == 1
    # Aer lacks measure_2, so a noisier sampler stands in for it.
    stand_in = special.circuit.copy()
    last = stand_in.data.pop()
    stand_in.measure(last.qubits, last.clbits)
    results = [
        aer_sampler().run([plain]),
        aer_sampler([(0.3, 0.1)], seed=10**8).run(
            [(stand_in, special.parameter_values, special.shots)]
        ),
    ]
    model = builder.collect(results).fit()
    assert model.error_rates == pytest.approx(np.array([RATES[0], (0.3, 0.1), RATES[1]]), abs=0.012)
    assert list(itertools.chain(*model.clusters)) == qubits
