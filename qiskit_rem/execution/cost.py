"""How long work takes on IBM's hardware, and what else it asks of the service."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_rem._types import Floats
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


def execution_seconds(
    circuit: QuantumCircuit,
    parameters: Sequence[Parameter],
    values: Floats,
    adapter: SamplerAdapter,
) -> float:
    """The delay between shots plus the circuit's length, as a mean over the rows of `values`."""
    swept = set(_delay_parameters(circuit))
    columns = [k for k, parameter in enumerate(parameters) if parameter in swept]
    variants, repeats = [circuit], None
    if columns:
        rows, repeats = np.unique(values[:, columns], axis=0, return_counts=True)
        chosen = [parameters[k] for k in columns]
        variants = [circuit.assign_parameters(dict(zip(chosen, row))) for row in rows.tolist()]
    lengths = [max(adapter.gates.durations.after_start(own), default=0.0) for own in variants]
    return adapter.rep_delay + float(np.average(lengths, weights=repeats))


def _delay_parameters(circuit: QuantumCircuit) -> Iterator[Parameter]:
    for instruction in circuit.data if circuit.num_parameters else ():
        if instruction.name == "delay":
            yield from getattr(instruction.params[0], "parameters", ())
        elif instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from _delay_parameters(block)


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
