"""Circuits with feed-forward, and their exact values from density matrices."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.quantum_info import DensityMatrix, Operator, Pauli


def conditioned_reset(width=2, rounds=1):
    circuit = QuantumCircuit(width, width * rounds)
    circuit.ry(2.0, range(width))
    for clbit in range(width * rounds):
        circuit.measure(clbit % width, clbit)
        with circuit.if_test((circuit.clbits[clbit], 1)):
            circuit.x(clbit % width)
    return circuit, "Z" * width


def teleportation():
    circuit = QuantumCircuit(3, 2)
    circuit.ry(1.2, 0)
    circuit.rz(1.3, 0)
    circuit.h(1)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.switch(circuit.cregs[0]) as case:
        for value, gate in ((1, circuit.z), (2, circuit.x), (3, circuit.y)):
            with case(value):
                gate(2)
    return circuit, "YII"


def constant_depth_ghz():
    """Qubits 1 and 3 read the parities of 0, 2 and 4, which the corrections then join."""
    circuit = QuantumCircuit(5, 2)
    circuit.h([0, 2, 4])
    circuit.cx([0, 2, 2, 4], [1, 1, 3, 3])
    circuit.measure([1, 3], [0, 1])
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(2)
    with circuit.if_test(expr.bit_xor(*circuit.clbits)):
        circuit.x(4)
    return circuit, "ZIIIZ"


def on_a_register():
    circuit = QuantumCircuit(3, 2)
    circuit.ry(2.6, 0)
    circuit.ry(0.5, 1)
    circuit.measure([0, 1], [1, 0])
    with circuit.if_test((circuit.cregs[0], 2)) as otherwise:
        circuit.x(2)
    with otherwise:
        circuit.ry(0.7, 2)
    return circuit, "ZII"


CASES = {
    "reset": conditioned_reset,
    "two rounds of reset": lambda: conditioned_reset(2, 2),
    "teleportation": teleportation,
    "constant-depth GHZ": constant_depth_ghz,
    "condition on a register": on_a_register,
}


def _chosen(operation, circuit, bits):
    def value(target):
        if isinstance(target, expr.Binary):
            assert target.op == expr.Binary.Op.BIT_XOR
            return value(target.left.var) ^ value(target.right.var)
        clbits = [target] if target in circuit.clbits else target
        return sum(bits[circuit.find_bit(bit).index] << k for k, bit in enumerate(clbits))

    if operation.name == "switch_case":
        return operation.cases().get(value(operation.target))
    condition = operation.condition
    holds = value(condition[0]) == condition[1] if type(condition) is tuple else value(condition)
    return (*operation.blocks, None)[not holds]


def exact_value(circuit, label):
    """The expectation value with perfect readout, summed over every history of readings."""
    branches = [((0,) * circuit.num_clbits, DensityMatrix.from_label("0" * circuit.num_qubits))]
    for instruction in circuit.data:
        gate, on = instruction.operation, [circuit.find_bit(q).index for q in instruction.qubits]
        later = []
        for bits, state in branches:
            if gate.name == "measure":
                k = circuit.find_bit(instruction.clbits[0]).index
                later += [
                    ((*bits[:k], b, *bits[k + 1 :]), state.evolve(np.diag([1 - b, b]), on))
                    for b in (0, 1)
                ]
            elif not instruction.is_control_flow():
                later.append((bits, state.evolve(gate, on)))
            elif (block := _chosen(gate, circuit, bits)) is not None:
                later.append((bits, state.evolve(Operator(block), on)))
            else:
                later.append((bits, state))
        branches = later
    return sum(state.expectation_value(Pauli(label)).real for _, state in branches)
