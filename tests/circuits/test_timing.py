"""Which measurements happen together, which are final, and where flips go in a schedule."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_rem as rem
from tests.cloud import Cloud
from tests.support import ghz


@pytest.mark.parametrize("clbits", [(2, 0, 1), (0, 1, 2), (1, 2, 0)])
def test_correlated_errors_pair_the_readings_that_happen_together(clbits):
    model = rem.ClusterModel.from_matrices({(0, 1): 0.9 * np.eye(4) + 0.1 * np.eye(4)[::-1]})
    (early, *late), circuit = clbits, QuantumCircuit(2, 3)
    circuit.measure(0, early)
    circuit.cx(0, 1)
    circuit.measure([0, 1], late)
    both = 1 << late[0] | 1 << late[1]
    counts = {0: 81_000, 1 << early: 9_000, both: 9_000, 7: 1_000}
    label = "".join("I" if bit == early else "Z" for bit in (2, 1, 0))
    assert rem.expectation_value(counts, label, model, circuit).value == pytest.approx(1)


@pytest.mark.parametrize("scheduling", ["asap", "alap"])
def test_the_estimator_drops_a_final_measurement_that_a_delay_follows(scheduling):
    backend, circuit = FakeManilaV2(), ghz(3, False)
    circuit.add_register(ClassicalRegister(3))
    circuit.measure(range(3), range(3))
    isa = transpile(circuit, backend, scheduling_method=scheduling, initial_layout=[0, 1, 2])
    pub = isa, SparsePauliOp("XXX").apply_layout(isa.layout)
    data = (
        rem.MitigatedEstimator(rem.readout_simulator(backend), seed=1).run([pub]).result()[0].data
    )
    assert data.evs == pytest.approx(1, abs=3 * data.stds)


def echo(barriers):
    circuit = QuantumCircuit(2, 3)
    circuit.sx(1)
    if barriers:
        circuit.barrier()
    circuit.measure(0, 0)
    for _ in range(2):
        circuit.delay(160, 1)
        circuit.x(1)
    if barriers:
        circuit.barrier()
    circuit.cx(1, 0)
    circuit.measure([0, 1], [1, 2])
    return circuit


def test_flips_stay_outside_a_scheduled_window_or_draw_a_warning():
    def window(circuit):
        names = [step.name for step in circuit.data]
        middle = names.index("delay")
        start = middle - names[middle::-1].index("barrier")
        return sorted(names[start : names.index("barrier", middle)])

    cloud = Cloud()
    rem.MitigatedSampler(cloud, seed=1).run([echo(True)], shots=64)
    assert window(cloud.submitted[0][0].circuit) == window(echo(True))
    with pytest.warns(rem.MitigationWarning, match="schedule"):
        rem.MitigatedSampler(cloud, seed=1).run([echo(False)], shots=64)
