"""The circuit that runs must be the user's, plus flips."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

import qiskit_rem as rem
from tests.scheduled import T1, ScheduledDevice

WIDTH, SHOTS = 3, 4096
MEASURE_RESET = Instruction("measure_reset", 1, 1, [])
pytestmark = pytest.mark.filterwarnings("ignore:Circuit .* has delays")


def random_circuit(rng):
    circuit = QuantumCircuit(WIDTH, 3)
    for qubit in range(WIDTH):
        circuit.ry(rng.uniform(1.5, 3.2), qubit)
    kinds = ["ry", "cx", "delay", "delay", "barrier", "barrier", "measure", "measure", "reset"]
    for kind in [*rng.choice(kinds, rng.integers(3, 10)), "measure", *rng.choice(kinds, 2)]:
        a, b, c = rng.permutation(WIDTH).tolist()
        if kind == "ry":
            circuit.ry(rng.uniform(0, 3), a)
        elif kind == "cx":
            circuit.cx(a, b)
        elif kind == "delay":
            circuit.delay(rng.uniform(0.3, 1.5) * T1, a, "us")
        elif kind == "barrier":
            circuit.barrier([a, b, c][: rng.integers(2, 4)])
        elif kind == "reset":
            circuit.reset(a)
        else:
            circuit.measure(a, rng.integers(3))
    return circuit


def shares(bit_array):
    return np.bincount(bit_array.array.ravel(), minlength=8) / bit_array.num_shots


@pytest.mark.parametrize("seed", range(25))
def test_under_perfect_readout_the_wrapper_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    circuits = [random_circuit(rng) for _ in range(4)]
    plain = ScheduledDevice(WIDTH, seed).run(circuits, shots=SHOTS).result()
    sampler = rem.MitigatedSampler(ScheduledDevice(WIDTH, seed + 100), seed=seed)
    for circuit, ours, theirs in zip(circuits, sampler.run(circuits, shots=SHOTS).result(), plain):
        assert ours.metadata["twirled"]
        found, expected = shares(ours.data.c), shares(theirs.data.c)
        noise = np.sqrt((found + expected) * (1 - (found + expected) / 2) / SHOTS)
        assert (abs(found - expected) <= 4.5 * noise + 1e-9).all(), circuit.draw()


@pytest.mark.parametrize("wait", [0.1, T1])
def test_a_qubit_never_waits_in_its_flipped_state(wait):
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.barrier()
    circuit.measure(0, 0)
    circuit.delay(wait, 1, "us")
    circuit.barrier()
    circuit.delay(T1, 1, "us")
    circuit.cx(0, 1)
    circuit.measure(0, 1)
    plain = ScheduledDevice(2, 1).run([circuit], shots=SHOTS).result()[0]
    pub = (
        rem.MitigatedSampler(ScheduledDevice(2, 2), seed=1).run([circuit], shots=SHOTS).result()[0]
    )
    assert shares(pub.data.c) == pytest.approx(shares(plain.data.c), abs=0.04)


def test_the_estimator_keeps_resets_and_delays():
    reset, waiting = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    reset.x(0)
    reset.append(MEASURE_RESET, [0], [0])
    waiting.x(0)
    waiting.measure(0, 0)
    waiting.delay(T1, 0, "us")
    waiting.measure(0, 0)
    estimator = rem.MitigatedEstimator(ScheduledDevice(1, 1), seed=1)
    found = [pub.data.evs for pub in estimator.run([(reset, "Z"), (waiting, "Z")]).result()]
    assert found == pytest.approx([1, 1 - 2 / np.e], abs=0.05)


@pytest.mark.parametrize("calls", [[[0]], [[0, 1]], [[1], [0]]])
def test_a_neighbour_that_cannot_be_flipped_is_calibrated_at_rest(calls):
    def read(qubit, states, rng):
        chance = 0.02 + 0.2 * states[:, 1 - qubit]
        return states[:, qubit] ^ (rng.random(len(states)) < chance)

    resting, both = QuantumCircuit(2, 1), QuantumCircuit(2, 2)
    resting.delay(1, 1, "us")
    resting.measure(0, 0)
    both.measure([0, 1], [0, 1])
    sampler = rem.MitigatedSampler(ScheduledDevice(2, 1, read), seed=1)
    for call in calls:
        for pub in sampler.run([(resting, both)[k] for k in call], shots=8192).result():
            found = rem.probability(pub.raw.c, 0, pub.model)
            assert found.value == pytest.approx(1, abs=4 * found.std_error)


def test_no_added_barrier_holds_back_an_early_measurement():
    circuit = QuantumCircuit(3, 3)
    circuit.x([0, 2])
    circuit.measure([2, 0], [2, 0])
    circuit.barrier(0, 1)
    circuit.delay(T1, 1, "us")
    circuit.measure(1, 1)
    device = ScheduledDevice(3, 1)
    rem.MitigatedSampler(device, seed=1).run([circuit], shots=64).result()
    (sent,) = [sent for sent in device.circuits if "delay" in sent.count_ops()]
    barriers = [set(step.qubits) for step in sent.data if step.name == "barrier"]
    assert barriers == [set(sent.qubits[:2])] * 3
