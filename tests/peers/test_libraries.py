"""Other libraries' workflows, with a wrapper in the place of their primitive."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp, Statevector, hellinger_fidelity
from qiskit.result import marginal_distribution
from qiskit.transpiler import generate_preset_pass_manager
from qiskit.visualization import plot_histogram
from qiskit_ibm_runtime import SamplerV2, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.optimize import minimize

import qiskit_rem as rem
from tests.support import COUNTS, MODEL, RATES, aer_sampler, ghz, misread, single


@pytest.mark.filterwarnings("ignore:Options .* have no effect")
def test_a_qaoa_that_sets_options_on_its_primitives():
    backend, edges = FakeManilaV2(), [(0, 1), (1, 2), (2, 3)]
    cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 1) for edge in edges], 4)
    ansatz = qaoa_ansatz(cost, reps=1)
    manager = generate_preset_pass_manager(1, backend, seed_transpiler=1)
    circuit, seen = manager.run(ansatz.measure_all(inplace=False)), []

    def energy(angles, estimator):
        pub = (circuit, cost.apply_layout(circuit.layout), angles)
        seen.append(estimator.run([pub]).result()[0])
        return seen[-1].data.evs

    def configured(primitive, shots):
        primitive.options.default_shots = shots
        primitive.options.simulator.seed_simulator = 1
        primitive.options.dynamical_decoupling.enable = True
        primitive.options.dynamical_decoupling.sequence_type = "XY4"
        primitive.options.twirling.enable_gates = True
        primitive.options.twirling.num_randomizations = "auto"
        return primitive

    with Session(backend=backend) as session:
        estimator = configured(rem.MitigatedEstimator(SamplerV2(mode=session), seed=1), 1000)
        options = {"maxiter": 5, "rhobeg": 0.1}
        best = minimize(energy, [-0.4, 0.4], (estimator,), "COBYLA", options=options)
    assert all(1000 <= pub.metadata["shots"] < 1100 for pub in seen)
    assert sum(pub.metadata["calibration_shots"] > 0 for pub in seen) == 1
    exact = Statevector(ansatz.assign_parameters(best.x))
    assert best.fun == pytest.approx(exact.expectation_value(cost).real, abs=0.25)

    sampler = configured(rem.MitigatedSampler(SamplerV2(mode=backend), seed=1), 4000)
    pub = sampler.run([(circuit.assign_parameters(best.x),)]).result()[0]
    raw, mitigated = (
        1 - hellinger_fidelity(data.meas.get_counts(), exact.probabilities_dict())
        for data in (pub.raw, pub.data)
    )
    # Gate errors stay.
    assert mitigated < raw / 2


def test_state_tomography():
    library = pytest.importorskip("qiskit_experiments.library")
    backend = rem.readout_simulator(FakeManilaV2())

    def fidelity(sampler):
        data = library.StateTomography(ghz(2, False)).run(backend, sampler=sampler, shots=4096)
        found = data.block_for_results().analysis_results("state_fidelity", dataframe=True)
        return found.iloc[0].value

    inner = SamplerV2(mode=backend, options={"simulator": {"seed_simulator": 1}})
    assert fidelity(inner) < 0.94
    assert fidelity(rem.MitigatedSampler(inner, seed=1)) > 0.975


def test_circuit_cutting():
    cutting = pytest.importorskip("qiskit_addon_cutting")
    circuit, observable = QuantumCircuit(2), SparsePauliOp(["ZZ", "ZI"])
    circuit.ry(0.6, 0)
    circuit.cx(0, 1)
    problem = cutting.partition_problem(circuit, "AB", observable.paulis)
    pieces, weights = cutting.generate_cutting_experiments(
        problem.subcircuits, problem.subobservables, np.inf
    )

    def values(sampler):
        results = {
            name: sampler.run(transpile(own, basis_gates=["rz", "sx", "x"]), shots=6000).result()
            for name, own in pieces.items()
        }
        return cutting.reconstruct_expectation_values(results, weights, problem.subobservables)

    truth = [1, np.cos(0.6)]
    assert values(aer_sampler())[0] < 0.7
    assert values(rem.MitigatedSampler(aer_sampler(), seed=1)) == pytest.approx(truth, abs=0.08)


def test_quantum_neural_networks():
    networks = pytest.importorskip("qiskit_machine_learning.neural_networks")
    circuit, x, w = QuantumCircuit(1), Parameter("x"), Parameter("w")
    circuit.ry(x + w, 0)
    shared = {"circuit": circuit, "input_params": [x], "weight_params": [w]}
    inputs = np.array([[0.2], [1.5]])
    angles = inputs + 0.4

    estimator = rem.MitigatedEstimator(aer_sampler(), seed=1)
    network = networks.EstimatorQNN(**shared, estimator=estimator, default_precision=0.007)
    assert network.forward(inputs, [0.4]) == pytest.approx(np.cos(angles), abs=0.04)
    assert network.backward(inputs, [0.4])[1][:, 0] == pytest.approx(-np.sin(angles), abs=0.05)

    sampler = rem.MitigatedSampler(aer_sampler(), seed=1)
    ones = networks.SamplerQNN(**shared, sampler=sampler).forward(inputs, [0.4])[:, 1:]
    assert ones == pytest.approx(np.sin(angles / 2) ** 2, abs=0.06)


def test_a_distribution_serves_as_a_dict():
    found = rem.mitigate({"00": 400, "01": 150, "10": 200, "11": 400}, MODEL, [0, 2])
    plain = found.probabilities()
    assert hellinger_fidelity(found, plain) == pytest.approx(1)
    assert marginal_distribution(found, [1]) == pytest.approx(dict(found.marginal([1])))
    assert marginal_distribution(plain, [1, 0]) == pytest.approx(dict(found.marginal([1, 0])))
    heights = [bar.get_height() for bar in plot_histogram(found).axes[0].patches]
    assert heights == pytest.approx([plain[key] for key in sorted(plain)])
    assert pytest.importorskip("pandas").Series(found).to_dict() == plain
    with pytest.raises(TypeError):
        found["00"] = 1


def test_the_forms_that_mthrees_tutorials_use():
    rng, mappings = np.random.default_rng(1), [{0: 2, 1: 0}, {0: 1, 1: 1, 2: 0}]
    calibration = rem.calibrate(aer_sampler(), mappings, seed=1)
    assert calibration.qubits == (2, 0, 1)
    counts = [
        misread(np.ones((9000, len(own)), int), [RATES[q] for q in own.values()], rng)
        for own in mappings
    ]
    found = rem.mitigate_batch(counts, calibration.fit(), mappings, method="m3")
    assert [found[0]["11"], found[1]["111"]] == pytest.approx([1, 1], abs=0.04)
    values = [e.value for e in rem.expectation_value(COUNTS, ["IZ", "ZI"], MODEL, [0, 1])]
    assert values == pytest.approx([-1, 1])
    assert rem.TensorProductModel.from_matrices([None, single(RATES[0])]).qubits == (1,)
    assert rem.calibrate(FakeManilaV2(), shots=640, seed=1).qubits == (0, 1, 2, 3, 4)


def test_an_executors_boolean_shots():
    shots = np.repeat([[0, 0], [1, 0], [0, 1], [1, 1]], list(COUNTS.values()), axis=0)
    assert rem.mitigate(shots.astype(bool), MODEL, [0, 1]).counts() == {"01": 1000}
