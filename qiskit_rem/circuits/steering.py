"""The measurements whose results choose a circuit's branches."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_rem.circuits.measurements import Measurements, clbits_in, tested
from qiskit_rem.circuits.timing import measurement_moments
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, is_measurement, make_label, show


class SteeringMeasurement(NamedTuple):
    place: int  # in `circuit.data`
    label: Label
    moment: int


def conditions(circuit: QuantumCircuit, clbits: Sequence[int]) -> Iterator[tuple[int, set[int]]]:
    """For each condition, nested ones too: its outermost place in `data`, and the clbits it reads.

    `clbits` numbers the circuit's own.
    """
    if not circuit.has_control_flow_op():
        return
    number = dict(zip(circuit.clbits, clbits))
    for place, instruction in enumerate(circuit.data):
        if instruction.is_control_flow():
            yield place, {number[bit] for bit in clbits_in(tested(instruction.operation))}
            for block in instruction.operation.blocks:
                inner = conditions(block, [number[bit] for bit in instruction.clbits])
                yield from ((place, read) for _, read in inner)


def steering_measurements(
    circuit: QuantumCircuit, measurements: Measurements
) -> tuple[SteeringMeasurement, ...]:
    """Each measurement that a condition reads. One clbit may hold several of them in turn."""
    if not measurements.steering:
        return ()
    reason = measurements.untwirlable
    if nested := sorted(measurements.steering & measurements.nested):
        reason = f"clbits {show(nested)} steer it and are measured inside a branch or a loop"
    if reason:
        raise MitigationError(
            f"The branches of circuit {circuit.name!r} cannot be corrected: {reason}. Measure "
            "steering bits outside control flow, or pass correct_branches=False."
        )
    writes = [
        (place, circuit.find_bit(instruction.clbits[0]).index)
        for place, instruction in enumerate(circuit.data)
        if is_measurement(instruction.name)
    ]
    places = {
        max(place for place, clbit in writes if clbit == bit and place < at)
        for at, read in conditions(circuit, range(circuit.num_clbits))
        for bit in read & measurements.steering
    }
    moments, found = measurement_moments(circuit)[1], []
    for place in sorted(places):
        instruction = circuit.data[place]
        label = make_label(circuit.find_bit(instruction.qubits[0]).index, instruction.name)
        found.append(SteeringMeasurement(place, label, moments[place]))
    return tuple(found)
