"""How long a circuit's instructions take, by a backend's target or else by typical values."""

from collections.abc import Iterable, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.transpiler import Target

from qiskit_rem.labels import is_measurement

# In seconds, as on IBM's recent devices.
_TYPICAL_READOUT, _TYPICAL_GATE, _TYPICAL_DT = 2e-6, 5e-8, 4e-9
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Durations:
    def __init__(self, target: Target | None) -> None:
        self._target = target
        self._known: dict[tuple[str, tuple[int, ...]], float] = {}

    def of_gate(self, name: str, qubits: tuple[int, ...]) -> float:
        """The seconds of a gate, a measurement or a reset."""
        if (name, qubits) not in self._known:
            listed = self._target.get(name, {}).get(qubits) if self._target else None
            if (seconds := getattr(listed, "duration", None)) is None:
                reads = is_measurement(name) or name == "reset"
                seconds = _TYPICAL_READOUT if reads else _TYPICAL_GATE * (name != "rz")
            self._known[name, qubits] = seconds
        return self._known[name, qubits]

    def of(self, instruction: CircuitInstruction, qubits: tuple[int, ...]) -> float:
        """Control flow counts as its longest block. A delay of unknown length counts as none."""
        if instruction.is_control_flow():
            operation = instruction.operation
            repeats = len(operation.params[0]) if operation.name == "for_loop" else 1
            blocks = (self.before_end(block, qubits) for block in operation.blocks)
            return repeats * max(max(times, default=0.0) for times in blocks)
        if instruction.name == "delay":
            length, dt = instruction.params[0], getattr(self._target, "dt", None) or _TYPICAL_DT
            unit = _UNITS.get(instruction.operation.unit, dt)
            return length * unit if isinstance(length, int | float) else 0.0
        return 0.0 if instruction.name == "barrier" else self.of_gate(instruction.name, qubits)

    def before_end(self, circuit: QuantumCircuit, qubits: Sequence[int] = ()) -> list[float]:
        """How long before the end each instruction starts, if all start as late as possible.

        `qubits` numbers the circuit's own, if it is a block of another.
        """
        return self._ends(circuit, reversed(circuit.data), qubits)[::-1]

    def after_start(self, circuit: QuantumCircuit) -> list[float]:
        """How long after the start each instruction ends, if all start as soon as possible."""
        return self._ends(circuit, circuit.data, ())

    def _ends(
        self, circuit: QuantumCircuit, steps: Iterable[CircuitInstruction], qubits: Sequence[int]
    ) -> list[float]:
        number = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits)))
        busy, ends = dict.fromkeys((*circuit.qubits, *circuit.clbits), 0.0), []
        for instruction in steps:
            wires = (*instruction.qubits, *instruction.clbits)
            seconds = self.of(instruction, tuple(number[q] for q in instruction.qubits))
            ends.append(max((busy[wire] for wire in wires), default=0.0) + seconds)
            busy.update(dict.fromkeys(wires, ends[-1]))
        return ends
