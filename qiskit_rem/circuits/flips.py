"""The flip layer: an X gate before chosen measurements, to be undone in the results."""

from collections.abc import Mapping, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.providers import BackendV2

from qiskit_rem.circuits.conditions import rebuild
from qiskit_rem.circuits.gates import Gates
from qiskit_rem.circuits.measurements import counts_labels
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import is_measurement
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import read_strings


def flip_parameters(circuit: QuantumCircuit, count: int) -> list[Parameter]:
    name = "rem_flip"
    while any(parameter.name.startswith(name) for parameter in circuit.parameters):
        name += "_"
    return list(ParameterVector(name, count))


def add_flips(
    circuit: QuantumCircuit,
    flips: Mapping[int, Parameter | int],
    gates: Gates,
    clbits: Sequence[int] | None = None,
) -> QuantumCircuit:
    """A copy in which every measurement into clbit c is flipped by `flips[c]`.

    A qubit that is used again is flipped back. Bits that steer conditions need a plain 0 or 1.
    `clbits` numbers the wires of a control-flow block.
    """
    index = dict(zip(circuit.clbits, range(circuit.num_clbits) if clbits is None else clbits))
    last_use = {
        qubit: position
        for position, instruction in enumerate(circuit.data)
        if instruction.name not in ("barrier", "delay")
        for qubit in instruction.qubits
    }
    result = circuit.copy_empty_like()
    for position, instruction in enumerate(circuit.data):
        if instruction.is_control_flow():
            inner = [index[clbit] for clbit in instruction.clbits]
            blocks = [
                add_flips(block, flips, gates, inner) for block in instruction.operation.blocks
            ]
            operation = rebuild(
                instruction.operation, blocks, lambda bit: int(flips.get(index[bit], 0) == 1)
            )
            result._append(instruction.replace(operation=operation))
            continue
        measured = (
            zip(instruction.qubits, instruction.clbits) if is_measurement(instruction.name) else ()
        )
        flipped = [(qubit, flips.get(index[clbit], 0)) for qubit, clbit in measured]
        for qubit, flip in flipped:
            gates.flip(result, qubit, flip)
        result._append(instruction)
        for qubit, flip in flipped:
            used_again = clbits is not None or last_use[qubit] > position
            if used_again and not instruction.name.startswith("measure_reset"):
                gates.flip(result, qubit, flip)
    return result


def rebalance(
    circuit: QuantumCircuit, bitstring: str | int, backend: BackendV2 | None = None
) -> QuantumCircuit:
    """A copy of the circuit that reads all zeros where the original reads ``bitstring``.

    X gates go before the measurements of its 1 bits. Zeros are read best, and a truncated model
    centred on them then serves any string (Peters, Sec. III). Each outcome of the copy is the
    original's XOR ``bitstring``, so ask :func:`probability` for the all-zeros string.

    >>> circuit = QuantumCircuit(2)
    >>> circuit.measure_all()
    >>> rebalance(circuit, "10").count_ops()["x"]
    1
    """
    if not isinstance(circuit, QuantumCircuit):
        raise MitigationError(f"Expected a QuantumCircuit, got {type(circuit).__name__}.")
    measurements = counts_labels(circuit)
    target = bits.unpack(read_strings([bitstring], circuit.num_clbits), circuit.num_clbits)[0]
    if any(flip and label is None for flip, label in zip(target, measurements.labels)):
        raise MitigationError(f"{bitstring!r} has a 1 on a clbit that the circuit never measures.")
    if measurements.untwirlable:
        raise MitigationError(f"The circuit cannot be rebalanced: {measurements.untwirlable}.")
    return add_flips(circuit, dict(enumerate(target.tolist())), Gates(backend))
