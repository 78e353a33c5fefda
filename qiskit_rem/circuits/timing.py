"""When a circuit's measurements happen, and which of them are final."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_rem.circuits.durations import Durations
from qiskit_rem.labels import is_measurement, resets

IDLE = ("barrier", "delay")
# A neighbour's flip may delay the readout by this share of its duration. A longer wait would add
# noticeably to the decay that happens during the readout anyway.
_SHARE_OF_READOUT = 1 / 4


def measurement_moments(circuit: QuantumCircuit) -> tuple[dict[int, int], dict[int, int]]:
    """How many rounds of measurement must follow each one, by clbit and by place in `data`.

    Devices schedule as late as possible, so measurements with equal numbers happen together. A
    clbit gets the number of the last measurement into it.
    """
    by_clbit: dict[int, int] = {}
    by_place: dict[int, int] = {}
    # Clbits get negative numbers and qubits their own, so that one dict can hold both kinds of
    # wire.
    later: dict[int, int] = {}

    def walk(block: QuantumCircuit, wires: Sequence[int], outermost: bool) -> None:
        number = dict(zip((*block.qubits, *block.clbits), wires))
        for place in reversed(range(len(block.data))):
            instruction = block.data[place]
            if len(instruction.qubits) == 1 and not instruction.clbits:
                continue
            on = [number[bit] for bit in (*instruction.qubits, *instruction.clbits)]
            moment = max((later.get(wire, 0) for wire in on), default=0)
            if instruction.is_control_flow():
                later.update(dict.fromkeys(on, moment))
                for inner in instruction.operation.blocks:
                    walk(inner, on, False)
                moment = max((later[wire] for wire in on), default=0)
            elif is_measurement(instruction.name):
                for wire in on[len(instruction.qubits) :]:
                    by_clbit.setdefault(-1 - wire, moment)
                if outermost:
                    by_place[place] = moment
                moment += 1
            later.update(dict.fromkeys(on, moment))

    walk(circuit, [*range(circuit.num_qubits), *range(-1, -1 - circuit.num_clbits, -1)], True)
    return by_clbit, by_place


def final_measurements(circuit: QuantumCircuit) -> set[int]:
    """The places in `data` of measurements after which nothing uses their qubit or their clbit."""
    used, found = set[object](), set[int]()
    for place in reversed(range(len(circuit.data))):
        instruction = circuit.data[place]
        wires = {*instruction.qubits, *instruction.clbits}
        if instruction.name == "store":
            wires = set(circuit.clbits)
        if is_measurement(instruction.name) and used.isdisjoint(wires):
            found.add(place)
        if instruction.name not in IDLE:
            used |= wires
    return found


def has_mid_circuit_measurement(circuit: QuantumCircuit) -> bool:
    """Control flow counts, since a measurement steers it or may be inside it."""
    measurements = sum(is_measurement(instruction.name) for instruction in circuit.data)
    return circuit.has_control_flow_op() or len(final_measurements(circuit)) < measurements


def without_final_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy that keeps all else, and also a measurement that resets its qubit."""
    while places := {
        place for place in final_measurements(circuit) if not resets(circuit.data[place].name)
    }:
        shorter = circuit.copy_empty_like()
        for place, instruction in enumerate(circuit.data):
            if place not in places:
                shorter._append(instruction)
        circuit = shorter
    return circuit


def active_qubits(circuit: QuantumCircuit) -> list[int]:
    """The qubits that something other than a barrier or a delay acts on."""
    used = {
        q
        for instruction in circuit.data
        if instruction.name not in IDLE
        for q in instruction.qubits
    }
    return [index for index, qubit in enumerate(circuit.qubits) if qubit in used]


class Ending(NamedTuple):
    """The measurements that end a circuit.

    Attributes:
        places: Each one's place in `data`, by qubit. Only barriers follow it.
        barriers: The places of the barriers after which nothing happens.
        beside: The places of the instructions that may run during these measurements. A barrier
            on their qubits would make the measurements wait for them.
    """

    places: dict[int, int]
    barriers: list[int]
    beside: list[int]


def find_ending(circuit: QuantumCircuit) -> Ending:
    places, barriers, beside = dict[int, int](), list[int](), list[int]()
    # The loop runs from the end of the circuit. It tracks the wires that a later instruction uses,
    # and those that the last measurements must wait for.
    used, awaited = set[object](), set[object]()
    for place in reversed(range(len(circuit.data))):
        instruction = circuit.data[place]
        wires = {*instruction.qubits, *instruction.clbits}
        if instruction.name == "store":
            wires = set(circuit.clbits)
        last = used.isdisjoint(wires)
        if last and instruction.name == "barrier":
            barriers.append(place)
            continue
        if last and is_measurement(instruction.name):
            places[circuit.find_bit(instruction.qubits[0]).index] = place
            awaited |= wires
        elif awaited.isdisjoint(wires):
            beside.append(place)
        else:
            awaited |= wires
        used |= wires
    return Ending(dict(reversed(places.items())), barriers[::-1], beside[::-1])


def busy_qubits(circuit: QuantumCircuit, ending: Ending, durations: Durations) -> set[int]:
    """The qubits that cannot be flipped before the ending without holding it up.

    A few last gates are allowed, since the flip itself takes about as long. A delay never is.
    """
    lateness: dict[int, float] = {}
    for instruction in (circuit.data[place] for place in ending.beside):
        qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
        is_gate = instruction.name != "delay" and not instruction.clbits
        seconds = durations.of(instruction, qubits) if is_gate else math.inf
        start = max((lateness.get(qubit, 0.0) for qubit in qubits), default=0.0)
        lateness.update(dict.fromkeys(qubits, start + seconds))
    readout = min((durations.of_gate("measure", (qubit,)) for qubit in ending.places), default=0.0)
    return {qubit for qubit, late in lateness.items() if late > _SHARE_OF_READOUT * readout}


def read_last(circuit: QuantumCircuit, ending: Ending, durations: Durations) -> set[int]:
    """The qubits of the ending that are read last even if everything starts as soon as possible.

    A barrier on the others would delay their measurements on a device that schedules that way.
    """
    ends = durations.after_start(circuit)
    readouts = {qubit: durations.of_gate("measure", (qubit,)) for qubit in ending.places}
    starts = {qubit: ends[place] - readouts[qubit] for qubit, place in ending.places.items()}
    earliest = max(starts.values()) - _SHARE_OF_READOUT * min(readouts.values())
    return {qubit for qubit, start in starts.items() if start >= earliest}
