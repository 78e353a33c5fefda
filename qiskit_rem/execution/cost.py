"""How long work takes on IBM's hardware, and what else it asks of the service."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_rem.circuits.measurements import clbits_in, tested
from qiskit_rem.execution.adapters.base import SamplerAdapter
from qiskit_rem.labels import is_measurement

# IBM estimates a job's usage as this, plus `execution_seconds` for each execution.
SECONDS_PER_JOB = 2.0
# Control instructions per qubit, as IBM's documentation counts them.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "barrier": 0, "reset": 17}
_ONE_QUBIT_GATE, _TWO_QUBIT_GATE, _MEASUREMENT, _INITIALISATION = 2, 5, 10, 50
# A job holds about 2,400 broadcasts of one bit or 300 of 60, so each further bit adds this share.
_BROADCAST_PER_BIT = (2400 / 300 - 1) / 59


def execution_seconds(circuit: QuantumCircuit, adapter: SamplerAdapter) -> float:
    """The delay between shots, plus the circuit's length."""
    return adapter.rep_delay + max(adapter.gates.durations.after_start(circuit), default=0.0)


class Load(NamedTuple):
    """What a circuit asks of the service.

    Attributes:
        instructions: The control instructions on its busiest qubit, for each row.
        broadcasts: The measured bits that it sends to conditions, in units of one bit sent alone.
        size: The number of its instructions.
    """

    instructions: int
    broadcasts: float
    size: int


def load_of(circuit: QuantumCircuit) -> Load:
    per_qubit: Counter[object] = Counter()
    size = len(circuit.data)
    for instruction in circuit.data:
        if instruction.is_control_flow():
            blocks = [load_of(block) for block in instruction.operation.blocks]
            cost = sum(block.instructions - _INITIALISATION for block in blocks)
            size += sum(block.size for block in blocks)
        elif is_measurement(instruction.name):
            cost = _MEASUREMENT
        else:
            usual = _ONE_QUBIT_GATE if len(instruction.qubits) == 1 else _TWO_QUBIT_GATE
            cost = _INSTRUCTIONS.get(instruction.name, usual)
        for qubit in instruction.qubits:
            per_qubit[qubit] += cost
    dynamic = circuit.has_control_flow_op()
    broadcasts = _broadcasts(circuit, range(circuit.num_clbits), set()) if dynamic else 0.0
    return Load(_INITIALISATION + max(per_qubit.values(), default=0), broadcasts, size)


def _broadcasts(circuit: QuantumCircuit, clbits: Sequence[int], sent: set[frozenset[int]]) -> float:
    """Conditions on the same unchanged bits share a broadcast. `sent` holds those that stand."""
    number, total = dict(zip(circuit.clbits, clbits)), 0.0
    for instruction in circuit.data:
        own = [number[bit] for bit in instruction.clbits]
        if instruction.is_control_flow():
            read = frozenset(number[bit] for bit in clbits_in(tested(instruction.operation)))
            if read and read not in sent:
                sent.add(read)
                total += 1 + (len(read) - 1) * _BROADCAST_PER_BIT
            total += sum(_broadcasts(block, own, sent) for block in instruction.operation.blocks)
        elif instruction.name == "store":
            sent.clear()
        elif own:
            sent.difference_update([read for read in sent if not read.isdisjoint(own)])
    return total
