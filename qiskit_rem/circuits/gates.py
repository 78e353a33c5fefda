"""Flips and basis changes in a backend's own gates, and the check of a circuit against it."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import TranspilerError

from qiskit_rem._types import Bits, Floats
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, show, split_label
from qiskit_rem.models.provenance import is_simulator

_IBM_GATES = frozenset(["id", "rz", "sx", "x"])


class Gates:
    """The one-qubit gates of `backend`. With no backend, those of IBM's devices."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend
        self._target: Any = getattr(backend, "target", None)
        self._names = _IBM_GATES
        if self._target is not None:
            standard = get_standard_gate_name_mapping()
            names = {n for n in self._target.operation_names if n in standard}
            self._names = frozenset(n for n in names if standard[n].num_qubits == 1)
        self._has_sx = {"sx", "rz"} <= self._names

    @cached_property
    def constrained(self) -> bool:
        """Whether the target describes a device. A bare simulator's allows any qubits."""
        return (
            self._target is not None and bool(self._target.qargs) and None not in self._target.qargs
        )

    @cached_property
    def parametrised(self) -> bool:
        """Whether one circuit with a parameter can both flip a qubit and leave it."""
        return self._has_sx or _translate("flip", self._names) is not None

    def width(self, labels: Sequence[Label]) -> int:
        """The number of qubits for a circuit that measures `labels`, once they are checked."""
        if not self.constrained:
            return max(split_label(label)[0] for label in labels) + 1
        pairs = map(split_label, labels)
        if missing := [
            label
            for label, (q, name) in zip(labels, pairs)
            if not self._target.instruction_supported(name, (q,))
        ]:
            raise MitigationError(
                f"Backend {self._backend.name!r}, of {self._target.num_qubits} qubits, cannot "
                f"measure {show(missing)}: they are absent or flagged faulty. Leave them out."
            )
        return int(self._target.num_qubits)

    def angles(self, flips: Bits) -> Floats:
        """The values of `flip`'s parameter."""
        return math.pi * (1.0 - flips if self._has_sx else 1.0 * flips)

    def flip(self, circuit: QuantumCircuit, qubit: Any, flip: Parameter | int) -> None:
        """Append X or not, up to a phase on each basis state.

        Unlike rx, the sequence sx rz sx keeps a Clifford circuit simulable as one.
        """
        if isinstance(flip, Parameter) and self._has_sx:
            circuit.sx(qubit)
            circuit.rz(flip, qubit)
            circuit.sx(qubit)
        elif isinstance(flip, Parameter):
            circuit.compose(self._template("flip").assign_parameters([flip]), [qubit], inplace=True)
        elif flip:
            circuit.compose(self._template("x"), [qubit], inplace=True)

    def pad(self, circuit: QuantumCircuit, qubit: int) -> None:
        """Append gates that do nothing, since some backends refuse a circuit with none."""
        if "rz" in self._names:
            circuit.rz(0.0, qubit)
        elif "id" in self._names:
            circuit.id(qubit)
        else:
            self.flip(circuit, qubit, 1)
            self.flip(circuit, qubit, 1)

    def rotate(self, circuit: QuantumCircuit, qubit: int, basis: str) -> None:
        """Append the gates that turn the +1 state of X, Y or Z into 0."""
        if basis != "Z" and not self._has_sx:
            circuit.compose(self._template(basis), [qubit], inplace=True)
        elif basis != "Z":
            if basis == "X":
                circuit.rz(math.pi / 2, qubit)
            circuit.sx(qubit)

    def check(self, circuit: QuantumCircuit) -> None:
        """Refuse a circuit that is not in the backend's instruction set (ISA)."""
        if not self.constrained:
            return
        problem = self._problem(circuit, range(circuit.num_qubits))
        if circuit.num_qubits > self._target.num_qubits:
            problem = (
                f"it has {circuit.num_qubits} qubits, and the backend {self._target.num_qubits}"
            )
        if problem:
            raise MitigationError(
                f"Circuit {circuit.name!r} is not an ISA circuit for {self._backend.name!r}: "
                f"{problem}. Transpile it for that backend first."
            )

    def _problem(self, circuit: QuantumCircuit, qubits: Sequence[int]) -> str | None:
        index = dict(zip(circuit.qubits, qubits))
        for instruction in circuit.data:
            name, on = instruction.name, tuple(index[qubit] for qubit in instruction.qubits)
            if instruction.is_control_flow():
                # Simulators run control flow that their device's target does not list.
                if name != "box" and name not in self._target and not is_simulator(self._backend):
                    return f"{name!r} is not supported"
                for block in instruction.operation.blocks:
                    if problem := self._problem(block, on):
                        return problem
            elif name not in ("barrier", "store", "break_loop", "continue_loop") and not (
                self._target.instruction_supported(name, on)
            ):
                return f"{name!r} on qubits {on} is not supported"
        return None

    def _template(self, purpose: str) -> QuantumCircuit:
        if (template := _translate(purpose, self._names)) is None:
            raise MitigationError(
                f"The backend's one-qubit gates, {sorted(self._names)}, cannot make the gate that "
                f"{'a flip' if purpose == 'x' else f'a measurement of {purpose}'} needs."
            )
        return template


@cache
def _translate(purpose: str, names: frozenset[str]) -> QuantumCircuit | None:
    from qiskit import transpile

    circuit = QuantumCircuit(1)
    if purpose == "flip":
        circuit.rx(Parameter("angle"), 0)
    elif purpose == "x":
        circuit.x(0)
    else:
        if purpose == "Y":
            circuit.sdg(0)
        circuit.h(0)
    if set(circuit.count_ops()) <= names:
        return circuit
    try:
        return transpile(circuit, basis_gates=sorted(names), optimization_level=0)
    except TranspilerError:
        return None
