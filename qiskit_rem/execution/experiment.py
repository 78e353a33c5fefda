"""One circuit's sweep as rows of flipped circuits, and the way back to its shots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from qiskit import QuantumCircuit

from qiskit_rem._types import Bits, Floats, Json, Words
from qiskit_rem.circuits.flips import add_flips, flip_parameters
from qiskit_rem.circuits.gates import Gates
from qiskit_rem.circuits.measurements import Measurements
from qiskit_rem.circuits.tags import TaggedPub, TaggedResult
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, labels_to_json
from qiskit_rem.outcomes import bits


@dataclass
class Experiment:
    """A circuit to sample at each row of `values`, shape (points, parameters).

    Its outcome is `registers` joined, the first lowest. `about` is the wrapper's own JSON.
    """

    circuit: QuantumCircuit
    values: Floats
    shots: int
    measurements: Measurements
    registers: list[tuple[str, range]]
    about: Json = field(default_factory=dict)

    @property
    def clbits(self) -> list[int]:
        return [clbit for _, clbits in self.registers for clbit in clbits]

    @property
    def labels(self) -> tuple[Label | None, ...]:
        return tuple(self.measurements.labels[clbit] for clbit in self.clbits)

    @property
    def measured(self) -> list[Label]:
        return [label for label in self.labels if label is not None]

    def record(self, masks: Bits, twirled: bool, model: int) -> Json:
        """All that is needed to finish the task, as plain JSON."""
        return {
            "registers": [[name, len(clbits)] for name, clbits in self.registers],
            "qubits": labels_to_json(self.labels),
            "points": len(self.values),
            "shots": self.shots,
            "masks": bits.to_hex(bits.pack(masks)),
            "twirled": twirled,
            "model": model,
            "doubt": self.measurements.doubt,
            **self.about,
        }

    def sheets(
        self, index: int, masks: Bits, flipped: bool, shots: int, gates: Gates
    ) -> tuple[list[TaggedPub], Bits]:
        """Row m * points + p is point p under mask m. Returns the masks in that order.

        Bits that control flow reads or writes cannot be flipped by a parameter, so each of their
        patterns has a circuit of its own.
        """
        clbits, dynamic = self.clbits, self.measurements.steering | self.measurements.nested
        active = [k for k, label in enumerate(self.labels) if flipped and label is not None]
        fixed = [k for k in active if clbits[k] in dynamic or not gates.parametrised]
        free = [k for k in active if k not in fixed]
        patterns, group = np.unique(masks[:, fixed], axis=0, return_inverse=True)
        angles = flip_parameters(self.circuit, len(free))
        parameters = [*self.circuit.parameters, *angles]
        sheets: list[TaggedPub] = []
        first = 0
        for number, pattern in enumerate(patterns.tolist()):
            flips = dict(zip((clbits[k] for k in free + fixed), angles + pattern))
            circuit = add_flips(self.circuit, flips, gates) if flips else self.circuit
            rows = gates.angles(masks[group.ravel() == number][:, free])
            values = np.hstack(
                [np.tile(self.values, (len(rows), 1)), rows.repeat(len(self.values), axis=0)]
            )
            sheet = TaggedPub(circuit, parameters, values, shots, {"task": index}, first)
            sheets += [sheet] if parameters else [sheet.cut(k, k + 1) for k in range(len(values))]
            first += len(values)
        return sheets, masks[np.argsort(group.ravel(), kind="stable")]


def task_shots(record: Json, results: Sequence[TaggedResult]) -> Words:
    """Shape (points, shots, words), with flips undone, from the task's own PUB results.

    Shots take the masks in turn, so surplus ones are dropped evenly.
    """
    masks, points = bits.from_hex(record["masks"], len(record["qubits"])), record["points"]
    spans = sorted(
        ((r.tag["first"], r.tag["count"], r) for r in results if r.tag), key=lambda span: span[0]
    )
    ends = np.cumsum([0, *(count for _, count, _ in spans)]).tolist()
    if [first for first, _, _ in spans] != ends[:-1] or ends[-1] != len(masks) * points:
        raise MitigationError(
            f"Expected {len(masks) * points} rows for a PUB, got {ends[-1]}. If the work was "
            "split, pass each of its jobs once, in a list."
        )
    pieces = [returned.words(record["registers"], count) for _, count, returned in spans]
    each = min(math.ceil(record["shots"] / len(masks)), *(piece.shape[1] for piece in pieces))
    rows = np.concatenate([piece[:, :each] for piece in pieces]).reshape(
        len(masks), points, each, -1
    )
    shots: Words = (
        (rows ^ masks[:, None, None]).transpose(1, 2, 0, 3).reshape(points, each * len(masks), -1)
    )
    return shots[:, : record["shots"]]
