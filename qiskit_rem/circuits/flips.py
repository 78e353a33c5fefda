"""The flip layer: an X gate before chosen measurements, to be undone in the results."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector, Qubit
from qiskit.providers import BackendV2

from qiskit_rem.circuits.conditions import rebuild
from qiskit_rem.circuits.gates import Gates, append_gates
from qiskit_rem.circuits.measurements import counts_labels
from qiskit_rem.circuits.timing import IDLE, last_round, measurement_moments, without_ending
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import is_measurement
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import read_strings

Flip: TypeAlias = Parameter | int


@dataclass(frozen=True)
class FlipLayer:
    """Where to flip. A flip is 0, 1, or a parameter that `Gates.angles` gives values for.

    Attributes:
        by_clbit: Flips every measurement into that clbit. Conditions undo the flip, so the bits
            that they read need a plain 0 or 1.
        spectators: Flips that qubit for the last round of measurements, which does not read it.
        by_place: Flips the measurement at that place in `circuit.data`. Conditions then read its
            result XOR the second entry, whatever the flip is.
    """

    by_clbit: Mapping[int, Flip]
    spectators: Mapping[int, Flip] = field(default_factory=dict)
    by_place: Mapping[int, tuple[Flip, int]] = field(default_factory=dict)


def flip_parameters(circuit: QuantumCircuit, count: int) -> list[Parameter]:
    name = "rem_flip"
    while any(parameter.name.startswith(name) for parameter in circuit.parameters):
        name += "_"
    return list(ParameterVector(name, count))


def unused_register(circuit: QuantumCircuit, name: str, size: int) -> ClassicalRegister:
    while any(register.name == name for register in (*circuit.cregs, *circuit.qregs)):
        name += "_"
    return ClassicalRegister(size, name)


def add_flips(circuit: QuantumCircuit, layer: FlipLayer, gates: Gates) -> QuantumCircuit:
    """A copy with the layer's flips. A qubit that is used again is flipped back."""
    wires = range(circuit.num_qubits), range(circuit.num_clbits)
    undone = {bit: int(flip == 1) for bit, flip in layer.by_clbit.items()}
    if not layer.spectators:
        return _flip_block(circuit, layer, gates, *wires, undone, nested=False)
    # The last measurements are set apart, so that every qubit is flipped just before them.
    ending = last_round(circuit)
    body = _flip_block(circuit, layer, gates, *wires, undone, nested=False, skip=ending.values())
    places = [place for qubit, place in last_round(body).items() if qubit in ending]
    result = _widened(without_ending(body, places, layer.spectators), layer.spectators)
    measurements = {qubit: circuit.data[place] for qubit, place in ending.items()}
    flips = {
        qubit: layer.by_clbit.get(circuit.find_bit(instruction.clbits[0]).index, 0)
        for qubit, instruction in measurements.items()
    } | dict(layer.spectators)
    result.barrier(sorted(flips))
    for qubit, flip in flips.items():
        append_gates(result, gates.flip(qubit, flip), qubit)
    result.barrier(sorted(flips))
    for instruction in measurements.values():
        result._append(instruction)
    return result


def measure_spectators(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    """A copy that also measures `qubits` at its end, so that a sampler's own twirl flips them."""
    ending = last_round(circuit)
    result = _widened(without_ending(circuit, ending.values(), qubits), qubits)
    result.add_register(register := unused_register(circuit, "spectators", len(qubits)))
    result.barrier(sorted({*ending, *qubits}))
    for place in ending.values():
        result._append(circuit.data[place])
    result.measure(list(qubits), register)
    return result


def _widened(circuit: QuantumCircuit, qubits: Collection[int]) -> QuantumCircuit:
    circuit.add_bits([Qubit() for _ in range(circuit.num_qubits, max(qubits) + 1)])
    return circuit


def _flip_block(
    circuit: QuantumCircuit,
    layer: FlipLayer,
    gates: Gates,
    qubits: Sequence[int],
    clbits: Sequence[int],
    undone: dict[int, int],
    *,
    nested: bool,
    skip: Collection[int] = (),
) -> QuantumCircuit:
    """`qubits` and `clbits` number the block's wires. Conditions undo the flips in `undone`."""
    number = dict(zip((*circuit.qubits, *circuit.clbits), (*qubits, *clbits)))
    wires = _Wires(circuit)
    instructions, after = list(circuit.data), defaultdict(list)
    for place, instruction in enumerate(instructions):
        if instruction.is_control_flow():
            on = [
                [number[bit] for bit in kind] for kind in (instruction.qubits, instruction.clbits)
            ]
            blocks = [
                _flip_block(block, layer, gates, on[0], on[1], undone, nested=True)
                for block in instruction.operation.blocks
            ]
            operation = rebuild(instruction.operation, blocks, lambda b: undone.get(number[b], 0))
            instructions[place] = instruction.replace(operation=operation)
        if not is_measurement(instruction.name) or place in skip:
            continue
        for qubit, clbit in zip(instruction.qubits, instruction.clbits):
            flip = layer.by_clbit.get(number[clbit], 0)
            if not nested and place in layer.by_place:
                flip, undone[number[clbit]] = layer.by_place[place]
            sequence = gates.flip(number[qubit], flip)
            before, behind = wires.around(qubit, place)
            after[before].append((sequence, qubit))
            used_again = nested or wires.used_after(qubit, place)
            if used_again and not instruction.name.startswith("measure_reset"):
                after[behind].append((sequence, qubit))
    result = circuit.copy_empty_like()
    for place in range(-1, len(instructions)):
        if place >= 0:
            result._append(instructions[place])
        for sequence, qubit in after.get(place, ()):
            append_gates(result, sequence, qubit)
    return result


class _Wires:
    """The places in `circuit.data` that act on each qubit."""

    def __init__(self, circuit: QuantumCircuit) -> None:
        self._names = [instruction.name for instruction in circuit.data]
        self._places: dict[Any, list[int]] = defaultdict(list)
        for place, instruction in enumerate(circuit.data):
            for qubit in instruction.qubits:
                self._places[qubit].append(place)
        self._moments = measurement_moments(circuit)[1] if "delay" in self._names else {}

    def used_after(self, qubit: Any, place: int) -> bool:
        return any(self._names[p] not in IDLE for p in self._places[qubit] if p > place)

    def is_scheduled(self, place: int) -> bool:
        """Whether the circuit has delays, and goes on after this measurement."""
        return bool(self._moments.get(place))

    def barriers(self, qubit: Any, place: int) -> tuple[bool, bool]:
        """Whether a barrier comes directly before it, and directly after it."""
        own = self._places[qubit]
        k = own.index(place)
        before, behind = ([self._names[p] for p in own[a : a + 1]] for a in (k - 1, k + 1))
        return before == ["barrier"], behind == ["barrier"]

    def around(self, qubit: Any, place: int) -> tuple[int, int]:
        """The places after which to flip, and to flip back. The start is -1.

        Flips go outside the barriers of a scheduled window, so that it keeps its length.
        """
        own = [-1, *self._places[qubit]]
        k = own.index(place)
        before, behind = self.barriers(qubit, place) if self.is_scheduled(place) else (0, 0)
        return own[k - 1 - before], own[k + behind]


def stretches_schedule(circuit: QuantumCircuit, clbits: Collection[int]) -> bool:
    """Whether flipping the measurements into `clbits` would lengthen a scheduled window."""
    if "delay" not in circuit.count_ops():
        return False
    wires = _Wires(circuit)
    for place, instruction in enumerate(circuit.data):
        if wires.is_scheduled(place) and circuit.find_bit(instruction.clbits[0]).index in clbits:
            before, behind = wires.barriers(instruction.qubits[0], place)
            if not before or (not behind and wires.used_after(instruction.qubits[0], place)):
                return True
    return False


def rebalance(
    circuit: QuantumCircuit, bitstring: str | int, backend: BackendV2 | None = None
) -> QuantumCircuit:
    """Flip qubits before they are measured, so that ``bitstring`` is read as all zeros.

    Zeros are read best, and one truncated model centred on them then serves any string (Peters,
    Sec. III).

    Args:
        circuit: A circuit with measurements. It is not changed.
        bitstring: The outcome of interest, with bit 0 rightmost, or as an integer.
        backend: The flips use its gates. The default is IBM's gates.

    Returns:
        A copy whose outcomes are the original's XOR ``bitstring``. So ask :func:`probability` for
        the string of all zeros.

    Raises:
        MitigationError: The string has a 1 on a clbit that is never measured, or the circuit's
            conditions cannot be rewritten.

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
    return add_flips(circuit, FlipLayer(dict(enumerate(target.tolist()))), Gates(backend))
