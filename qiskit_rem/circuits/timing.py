"""When a circuit's measurements happen, and which of them are final."""

from collections.abc import Collection, Sequence

from qiskit import QuantumCircuit

from qiskit_rem.labels import is_measurement

IDLE = ("barrier", "delay")


def measurement_moments(circuit: QuantumCircuit) -> tuple[dict[int, int], dict[int, int]]:
    """How many rounds of measurement must follow each one, by clbit and by place in `data`.

    Devices schedule as late as possible, so measurements with equal numbers happen together. A
    clbit gets the number of the last measurement into it.
    """
    by_clbit: dict[int, int] = {}
    by_place: dict[int, int] = {}
    # Clbits are numbered below zero, so that one dict serves all wires.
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


def without_ending(
    circuit: QuantumCircuit, places: Collection[int], idle_qubits: Collection[int] = ()
) -> QuantumCircuit:
    """A copy without the final measurements at `places`, and the delays that follow them.

    The last delays of `idle_qubits` go too, since they only fill the time of those measurements.
    """
    ended = {qubit for place in places for qubit in circuit.data[place].qubits}
    waiting = ended | {circuit.qubits[q] for q in idle_qubits if q < circuit.num_qubits}
    kept = []
    for place in reversed(range(len(circuit.data))):
        instruction = circuit.data[place]
        trailing = instruction.name in IDLE and waiting.issuperset(instruction.qubits)
        if instruction.name not in IDLE:
            waiting -= set(instruction.qubits)
        if place not in places and not trailing:
            kept.append(instruction)
    result = circuit.copy_empty_like()
    for instruction in reversed(kept):
        result._append(instruction)
    return result


def without_final_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    while places := final_measurements(circuit):
        circuit = without_ending(circuit, places)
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


def last_round(circuit: QuantumCircuit) -> dict[int, int]:
    """The final measurements that happen last of all: each one's place in `data`, by qubit."""
    moments = measurement_moments(circuit)[1]
    return {
        circuit.find_bit(circuit.data[place].qubits[0]).index: place
        for place in sorted(final_measurements(circuit))
        if not moments[place]
    }
