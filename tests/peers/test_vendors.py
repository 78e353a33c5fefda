"""Other vendors' backends. `make test-iqm` and `make test-braket` install the real ones."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.library import CZGate, RGate, RXGate, RYGate, RZGate
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

import qiskit_rem as rem
from tests.device import Finished
from tests.support import MODEL, ghz, prepared, shares


class GPI(Gate):
    """IonQ's turn by pi, or by pi / 2, about an axis whose angle is given in turns."""

    def __init__(self, phi, name="gpi"):
        super().__init__(name, 1, [phi])

    def __array__(self, dtype=None, copy=None):
        angle = np.pi if self.name == "gpi" else np.pi / 2
        return RGate(angle, 2 * np.pi * float(self.params[0])).to_matrix()


BASES = {
    "r": [RGate(Parameter("a"), Parameter("b"))],
    "fixed angle": [RXGate(np.pi / 2), RZGate(Parameter("a"))],
    "rx and ry": [RXGate(Parameter("a")), RYGate(Parameter("a"))],
    "gpi": [GPI(Parameter("a")), GPI(Parameter("a"), "gpi2")],
}


class Vendor(BackendV2):
    """It runs only what its target lists. `edit` rewrites each experiment's data."""

    target, max_circuits = None, None

    def __init__(self, basis="r", edit=lambda data: None):
        super().__init__(name="vendor")
        self.target, self.edit, self.runs = Target(num_qubits=3), edit, 0
        for gate in (*BASES[basis], Measure()):
            self.target.add_instruction(gate, {(qubit,): None for qubit in range(3)})
        self.target.add_instruction(CZGate(), {(0, 1): None, (1, 2): None})

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def run(self, circuits, shots=1024, **options):
        plain, self.runs = [], self.runs + 1
        for circuit in circuits:
            plain.append(circuit.copy_empty_like())
            for step in circuit.data:
                on = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
                if step.name not in ("barrier", "measure"):
                    assert self.target.instruction_supported(step.name, on, parameters=step.params)
                    plain[-1].unitary(Operator(step.operation), on)
                else:
                    plain[-1].append(step)
        simulator = AerSimulator(noise_model=rem.aer_noise_model(MODEL))
        result = simulator.run(plain, shots=shots, memory=True, seed_simulator=10**7 * self.runs)
        document = result.result().to_dict()
        for entry in document["results"]:
            self.edit(entry["data"])
        return Finished(Result.from_dict(document))


def native(bitstring):
    circuit = QuantumCircuit(len(bitstring))
    circuit.r(np.pi, 0, [k for k, bit in enumerate(bitstring[::-1]) if bit == "1"])
    return circuit.measure_all(inplace=False)


def in_binary(data):
    data["memory"] = [format(int(shot, 16), "03b") for shot in data["memory"]]


@pytest.mark.parametrize("edit", [in_binary, lambda data: data.pop("memory")])
def test_binary_memory_and_counts_alone(edit):
    pub = rem.MitigatedSampler(Vendor(edit=edit), seed=1).run([native("011")], shots=8000)
    assert shares(pub.result()[0].data.meas)["011"] > 0.95
    assert not pub.result()[0].model.dead_qubits


def test_shots_that_disagree_with_the_counts_are_not_believed():
    def zeroed(data):
        data["memory"] = ["0x0"] * len(data["memory"])

    job = rem.MitigatedSampler(Vendor(edit=zeroed), MODEL, seed=1).run([native("011")], shots=8000)
    with pytest.warns(rem.MitigationWarning, match="contradicts its counts"):
        assert shares(job.result()[0].data.meas)["011"] > 0.95


@pytest.mark.parametrize("basis", BASES)
def test_flips_and_bases_are_made_of_the_targets_gates(basis):
    circuit = QuantumCircuit(3)
    first = BASES[basis][-1] if basis == "gpi" else BASES[basis][0]
    gate = first.copy()
    if gate.is_parameterized():
        gate.params = [0.9, 0.5][: len(gate.params)]
    circuit.append(gate, [1])
    labels = ["IXI", "IYI", "IZZ"]
    state = Operator(circuit).data[:, 0]
    truth = [(state.conj() @ SparsePauliOp(label).to_matrix() @ state).real for label in labels]
    job = rem.MitigatedEstimator(Vendor(basis), seed=1).run([(circuit, labels)], precision=0.01)
    data = job.result()[0].data
    assert (np.abs(data.evs - truth) < 3.5 * data.stds).all()


def test_an_empty_register():
    circuit = prepared("1")
    circuit.add_register(ClassicalRegister(0, "empty"))
    data = rem.MitigatedSampler(AerSimulator(), seed=1).run([circuit], shots=64).result()[0].data
    assert data.meas.get_counts() == {"1": 64}
    assert data.empty.num_bits == 0


def check_backend(inner, backend, floor):
    """A basis state comes out in the right order, and a Bell pair with the right signs."""
    circuit = transpile(prepared("011"), backend, seed_transpiler=1, optimization_level=1)
    pub = rem.MitigatedSampler(inner, seed=1).run([circuit], shots=4000).result()[0]
    assert shares(pub.data.meas)["011"] > floor
    bell = transpile(ghz(2, False), backend, seed_transpiler=1, optimization_level=1)
    labels = [SparsePauliOp(label).apply_layout(bell.layout) for label in ("XX", "YY", "ZZ")]
    data = rem.MitigatedEstimator(inner, seed=1).run([(bell, labels)]).result()[0].data
    assert data.evs == pytest.approx([1, -1, 1], abs=3 * (1 - floor))
    return pub


def test_iqms_fake_backend():
    backend = pytest.importorskip("iqm.qiskit_iqm").IQMFakeAdonis()
    pub = check_backend(backend, backend, 0.96)
    assert shares(pub.raw.meas)["011"] < 0.93


@pytest.mark.parametrize("as_sampler", [False, True])
def test_brakets_local_simulator(as_sampler):
    braket = pytest.importorskip("qiskit_braket_provider")
    backend = braket.BraketLocalBackend()
    check_backend(braket.BraketSampler(backend) if as_sampler else backend, backend, 0.999)


def test_ionqs_own_gates():
    ionq = pytest.importorskip("qiskit_ionq")
    backend = Vendor("gpi")
    backend.target = Target(num_qubits=3)
    for gate in (ionq.GPIGate(Parameter("a")), ionq.GPI2Gate(Parameter("a")), Measure()):
        backend.target.add_instruction(gate, {(qubit,): None for qubit in range(3)})
    rates = rem.calibrate(backend, range(3), seed=1).fit("tpn").error_rates
    assert rates == pytest.approx(MODEL.error_rates, abs=0.012)
