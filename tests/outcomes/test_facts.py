"""What is known of shots must not be lost when they are taken out, and must not be overruled."""

import pickle
from datetime import UTC, datetime

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_rem as rem
from tests.dynamic import conditioned_reset
from tests.support import COUNTS, MODEL, aer_sampler, ghz


def sweep(order):
    circuit = QuantumCircuit(
        QuantumRegister(3), ClassicalRegister(2, "a"), ClassicalRegister(1, "b")
    )
    circuit.ry(Parameter("angle"), range(3))
    circuit.measure(order, range(3))
    return circuit, [[1.0], [2.0]]


@pytest.fixture(scope="module")
def job():
    return rem.MitigatedSampler(aer_sampler(), MODEL, twirl=True, seed=1).run(
        [sweep([2, 0, 1])], shots=8192
    )


WAYS = {
    "index": lambda pub: pub.data.a[0],
    "join": lambda pub: pub.join_data()[0].slice_bits([2, 1]),
    "join some": lambda pub: pub.join_data(["b", "a"]).slice_bits([0, 2]).get_counts(0),
    "shots": lambda pub: pub.data.a.transpose()[:1].reshape(8192).slice_shots(range(4096)),
    "integers": lambda pub: pub.data.a.get_int_counts(0).copy(),
    "pickle": lambda pub: pickle.loads(pickle.dumps(pub.data.a[0].get_counts())),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("saved", [False, True])
def test_shots_remember_through_every_ordinary_way_out(job, way, saved, tmp_path):
    pubs = [job.raw_result()[0], job.result()[0]]
    for k in range(2 * saved):
        rem.save(pubs[k], tmp_path / "pub.json")
        pubs[k] = rem.load(tmp_path / "pub.json")
    for found in rem.expectation_value(WAYS[way](pubs[0]), ["IZ", "ZI"], MODEL):
        assert found.value == pytest.approx(np.cos(1), abs=3.5 * found.std_error)
    with pytest.raises(rem.MitigationError, match="already mitigated"):
        rem.mitigate(WAYS[way](pubs[1]), MODEL)


def test_each_pubs_model_suits_its_own_bare_counts():
    pubs = [sweep([0, 1, 2]), sweep([2, 0, 1])]
    for pub in rem.MitigatedSampler(aer_sampler(), seed=1).run(pubs, shots=8192).result():
        assert pub.model.qubits == pub.qubits


def test_what_contradicts_the_recorded_qubits_is_refused(job):
    shots, other = job.raw_result()[0].join_data()[0], sweep([0, 1, 2])[0]
    assert rem.mitigate(shots, MODEL, [2, None, 1]).shots == 8192
    for call in (
        lambda: rem.mitigate(shots, MODEL, [0, 1, 2]),
        lambda: rem.probability(shots, 0, MODEL, other),
        lambda: rem.mitigate_result(job, [other]),
        lambda: rem.mitigate_result(job.raw_result(), [other], MODEL),
    ):
        with pytest.raises(rem.MitigationError, match=r"record qubits \[2, 0, 1\]"):
            call()
    with pytest.raises(rem.MitigationError, match="lacks the measured qubits"):
        rem.mitigate(shots, rem.TensorProductModel.from_error_rates(MODEL.error_rates, [5, 6, 7]))


def test_a_circuit_that_was_not_transpiled_draws_a_warning():
    backend = FakeManilaV2()
    model = rem.TensorProductModel.from_backend(backend)
    for circuit in (ghz(2), ghz(5)):
        counts = {"0" * circuit.num_clbits: 5}
        with pytest.warns(
            rem.MitigationWarning, match="not seem to be transpiled for 'fake_manila'"
        ):
            rem.probability(counts, 0, model, circuit)
        assert rem.probability(counts, 0, model, transpile(circuit, backend)).raw_value == 1


@pytest.mark.parametrize("ending", ["_2025-03-31T08_00_06Z", "_2025-03-31T08:00:06Z (1)", ""])
def test_a_csv_keeps_the_device_and_time_of_its_name(tmp_path, ending):
    path = tmp_path / f"ibm_fez_calibrations{ending}.csv"
    path.write_text("Qubit,Prob meas0 prep1,Prob meas1 prep0\n0,0.03,0.01\n")
    model, time = rem.load(path), datetime(2025, 3, 31, 8, 0, 6, tzinfo=UTC)
    assert (model.backend_name, model.timestamp) == ("ibm_fez", time if ending else None)


@pytest.mark.parametrize("total", [1, 100])
def test_probabilities_and_percentages_need_their_shots(total):
    shares = {key: value / 1000 * total for key, value in COUNTS.items()}
    with pytest.warns(rem.MitigationWarning, match="probabilities or percentages"):
        rem.expectation_value(shares, "IZ", MODEL, [0, 1])
    expected = rem.expectation_value(COUNTS, "IZ", MODEL, [0, 1])
    assert rem.expectation_value(shares, "IZ", MODEL, [0, 1], shots=1000) == expected
    assert rem.mitigate(shares, MODEL, [0, 1], shots=1000).counts() == {"01": 1000}
    with pytest.raises(rem.MitigationError, match="hold 1000 shots"):
        rem.mitigate(COUNTS, MODEL, [0, 1], shots=500)


def test_the_raw_result_leaves_out_branches_that_were_made_wrong():
    estimator = rem.MitigatedEstimator(aer_sampler(), MODEL, correct_branches=True, seed=1)
    job = estimator.run([conditioned_reset(1)], precision=0.01)
    found = rem.expectation_value(job.raw_result()[0], "Z", MODEL)
    assert found.raw_value == pytest.approx(job.result()[0].data.raw_evs, abs=1e-9)
