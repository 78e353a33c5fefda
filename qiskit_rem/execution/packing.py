"""What a job costs, and packing PUBs into jobs that IBM's service accepts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_rem.circuits.steering import conditions
from qiskit_rem.circuits.tags import TaggedPub
from qiskit_rem.errors import MitigationError
from qiskit_rem.execution.adapters.base import SamplerAdapter
from qiskit_rem.labels import is_measurement
from qiskit_rem.limits import MAX_BROADCASTS, MAX_EXECUTIONS, MAX_INSTRUCTIONS, MAX_UPLOAD_BYTES

# IBM's own estimate of a job's usage.
SECONDS_PER_JOB, SECONDS_PER_EXECUTION = 2.0, 0.00035
# Control instructions per qubit, as IBM's documentation counts them.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "barrier": 0, "reset": 17}
_ONE_QUBIT_GATE, _TWO_QUBIT_GATE, _MEASUREMENT, _INITIALISATION = 2, 5, 10, 50
# Before compression, as base 64.
_BYTES_PER_VALUE, _BYTES_PER_INSTRUCTION = 11, 80


def seconds(jobs: int, executions: int) -> float:
    return SECONDS_PER_JOB * jobs + SECONDS_PER_EXECUTION * executions


class Load(NamedTuple):
    """What a circuit asks of the service: `instructions` on its busiest qubit, for each row."""

    instructions: int
    broadcasts: int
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
    broadcasts = sum(len(read) for _, read in conditions(circuit, range(circuit.num_clbits)))
    return Load(_INITIALISATION + max(per_qubit.values(), default=0), broadcasts, size)


@dataclass(frozen=True)
class JobContent:
    """PUBs of equal shots. Where the sampler twirls, each row gets `randomizations` twirls."""

    pubs: tuple[TaggedPub, ...]
    randomizations: int | None = None

    @property
    def executions(self) -> int:
        return sum(len(pub.values) * pub.shots for pub in self.pubs)

    def calibration_part(self) -> "JobContent":
        pubs = [pub for pub in self.pubs if pub.tag.calibration]
        return replace(
            self, pubs=tuple(replace(p, tag=replace(p.tag, manifest=None)) for p in pubs)
        )


# The second release pickled a wrapper's queued calibration under this name.
PlannedJob = JobContent


def pack(work: Sequence[JobContent], adapter: SamplerAdapter) -> list[JobContent]:
    """Split each piece of work at the limits of one job. No job is empty."""
    names = ("executions", "circuits", "instructions on one qubit", "bytes", "bits of conditions")
    service = [MAX_INSTRUCTIONS, MAX_UPLOAD_BYTES, MAX_BROADCASTS]
    limits = np.array(
        [MAX_EXECUTIONS, adapter.max_rows or np.inf, *([np.inf] * 3 if adapter.local else service)]
    )
    jobs: list[JobContent] = []
    for piece in work:
        room = np.zeros(len(limits))
        for pub in _sendable(piece.pubs, adapter):
            load = Load(0, 0, 0) if adapter.local else load_of(pub.circuit)
            twirls = piece.randomizations or 1
            upload = _BYTES_PER_VALUE * len(pub.parameters)
            per_row = np.array([pub.shots, 1, twirls * load.instructions, upload, 0])
            per_pub = np.array([0, 0, 0, _BYTES_PER_INSTRUCTION * load.size, load.broadcasts])
            # Whether twirls count as instructions is not documented, so one row is never refused.
            per_row[2] = min(per_row[2], max(limits[2], load.instructions))
            if (over := per_row + per_pub > limits).any():
                k = int(over.argmax())
                raise MitigationError(
                    f"Circuit {pub.circuit.name!r} takes {per_row[k] + per_pub[k]:,} {names[k]}, "
                    f"over the limit of {limits[k]:,.0f} per job. Make it smaller."
                )
            start = 0
            while start < len(pub.values):
                if (room < per_row + per_pub).any() or adapter.repeats_stream:
                    jobs.append(JobContent((), piece.randomizations))
                    room = limits.copy()
                room -= per_pub
                fitting = (room[per_row > 0] / per_row[per_row > 0]).min()
                rows = min(int(fitting), len(pub.values) - start)
                jobs[-1] = replace(jobs[-1], pubs=(*jobs[-1].pubs, pub.cut(start, start + rows)))
                start, room = start + rows, room - rows * per_row
    return jobs


def _sendable(pubs: Sequence[TaggedPub], adapter: SamplerAdapter) -> list[TaggedPub]:
    return [
        part
        for pub in pubs
        for part in (
            pub.bound_rows() if pub.parameters and adapter.needs_binding(pub.circuit) else [pub]
        )
    ]


def check_time(jobs: Sequence[JobContent], adapter: SamplerAdapter) -> None:
    """IBM stops a job at its `max_execution_time`, and bills it without giving a result."""
    longest = max((seconds(1, job.executions) for job in jobs), default=0.0)
    if adapter.max_seconds is not None and longest > adapter.max_seconds:
        raise MitigationError(
            f"A job would take about {longest:.3g} s, over the sampler's max_execution_time of "
            f"{adapter.max_seconds:g} s. Raise that, or lower the shots or `calibration_shots`."
        )
