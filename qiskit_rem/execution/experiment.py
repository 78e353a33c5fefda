"""One circuit's sweep as rows of flipped circuits, and the way back to its shots."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_rem._types import Bits, Floats, Ints, Json, Words
from qiskit_rem.circuits.flips import Flip, FlipLayer, add_flips, flip_parameters
from qiskit_rem.circuits.gates import Gates, append_gates
from qiskit_rem.circuits.measurements import Measurements
from qiskit_rem.circuits.returned import TaggedResult
from qiskit_rem.circuits.steering import SteeringMeasurement
from qiskit_rem.circuits.tags import TAG_KEY, Tag, TaggedPub
from qiskit_rem.circuits.timing import Ending, active_qubits, find_ending
from qiskit_rem.errors import MitigationError
from qiskit_rem.execution.manifest import BasisRecord, ExperimentRecord, JobManifest, Offsets, Twirl
from qiskit_rem.labels import Label, select, split_label
from qiskit_rem.mitigation.expectation.scatter import MaskDesign, balanced_design, random_design
from qiskit_rem.outcomes import bits


@dataclass(frozen=True)
class Experiment:
    """A circuit to sample at each row of `values`, shape (points, parameters).

    Its outcome is `registers` joined, the first lowest. The branches that `steering` chooses are
    to be corrected. Its calibration is sized as if it had `pooling` times its shots.
    """

    circuit: QuantumCircuit
    values: Floats
    shots: int
    measurements: Measurements
    registers: Sequence[tuple[str, range]]
    shape: tuple[int, ...]
    basis: BasisRecord | None = None
    steering: tuple[SteeringMeasurement, ...] = ()
    pooling: float = 1.0

    @cached_property
    def clbits(self) -> list[int]:
        return [clbit for _, clbits in self.registers for clbit in clbits]

    @cached_property
    def labels(self) -> tuple[Label | None, ...]:
        return select(self.measurements.labels, self.clbits)

    @cached_property
    def measured(self) -> list[Label]:
        """Every reading that needs a model."""
        own = [label for label in self.labels if label is not None]
        return own + [measurement.label for measurement in self.steering]

    @cached_property
    def active(self) -> list[int]:
        return active_qubits(self.circuit)

    @cached_property
    def ending(self) -> Ending:
        return find_ending(self.circuit)

    def record(self, twirl: Twirl, model: int) -> ExperimentRecord:
        """Its record, for one row per point."""
        sizes = tuple((name, len(clbits)) for name, clbits in self.registers)
        warning = None if self.steering else self.measurements.warning
        points = len(self.values)
        return ExperimentRecord(
            sizes,
            self.labels,
            self.shape,
            points,
            self.shots,
            twirl,
            model,
            warning=warning,
            basis=self.basis,
        )


@dataclass(frozen=True)
class Rows:
    """What each row of a point flips. Every array has one line per row.

    Attributes:
        masks: One column per bit of the outcome, and then one per qubit of `spectators`.
        spectators: Qubits that are flipped at the end without being read.
        undone: One column per steering measurement: what its conditions XOR it with.
        shifts: Likewise: how that differs from its flip.
        seed: For the `Offsets` of a sweep's points, or None if all take the masks as they are.
    """

    masks: Bits
    spectators: Sequence[int]
    undone: Bits
    shifts: Bits
    seed: str | None = None


def tagged_pubs(
    experiment: Experiment, index: int, rows: Rows, shots: int, gates: Gates
) -> tuple[list[TaggedPub], Ints, Offsets | None]:
    """The PUBs that run the rows, the order in which they do, and the points' offsets.

    A flip is a parameter where it can be. Bits that control flow reads or writes cannot be
    flipped so, and each of their patterns has a circuit of its own.
    """
    dynamic = experiment.measurements.steering | experiment.measurements.nested
    flips = np.hstack([rows.masks, rows.undone ^ rows.shifts])
    qubits = [0 if label is None else split_label(label)[0] for label in experiment.labels]
    qubits += [*rows.spectators, *(split_label(m.label)[0] for m in experiment.steering)]
    in_control_flow = {k for k, clbit in enumerate(experiment.clbits) if clbit in dynamic}
    used = np.flatnonzero(flips.any(axis=0)).tolist()
    fixed = [k for k in used if k in in_control_flow or not gates.parametrised(qubits[k])]
    free = [k for k in used if k not in fixed]
    angles = flip_parameters(experiment.circuit, len(free))
    width, points = rows.masks.shape[1], len(experiment.values)
    offsets, by_point = None, np.zeros((points, flips.shape[1]), np.uint8)
    if rows.seed is not None:
        offsets = Offsets(
            rows.seed, bits.to_hex(bits.mask([k for k in free if k < width], width))[0]
        )
        by_point[:, :width] = bits.unpack(offsets.draw(points, width)[0], width)
    keys = np.hstack([flips[:, fixed], rows.undone])
    patterns, group = np.unique(keys, axis=0, return_inverse=True)

    pubs: list[TaggedPub] = []
    first = 0
    for number, pattern in enumerate(patterns.tolist()):
        chosen: dict[int, Flip] = dict(zip(free + fixed, angles + pattern))
        layer = _layer(experiment, rows.spectators, chosen, pattern[len(fixed) :])
        circuit = add_flips(experiment.circuit, layer, gates) if used else experiment.circuit
        own = flips[group.ravel() == number]
        each = (own[:, None] ^ by_point).reshape(-1, flips.shape[1])[:, free]
        values = np.hstack(
            [
                np.tile(experiment.values, (len(own), 1)),
                gates.angles(each, [qubits[k] for k in free]),
            ]
        )
        parameters = [*experiment.circuit.parameters, *angles]
        pub = TaggedPub(circuit, parameters, values, shots, Tag(first, len(values), index))
        pubs += (
            [pub] if parameters or len(values) == 1 else _repeated(pub, experiment.active[0], gates)
        )
        first += len(values)
    return pubs, np.argsort(group.ravel(), kind="stable"), offsets


def _layer(
    experiment: Experiment, spectators: Sequence[int], flips: dict[int, Flip], undone: Sequence[int]
) -> FlipLayer:
    columns = (flips.get(k, 0) for k in itertools.count())
    return FlipLayer(
        dict(zip(experiment.clbits, columns)),
        dict(zip(spectators, columns)),
        {m.place: (flip, bit) for m, bit, flip in zip(experiment.steering, undone, columns)},
    )


def _repeated(pub: TaggedPub, qubit: int, gates: Gates) -> list[TaggedPub]:
    """Equal rows of a circuit without parameters. An idle one lets them share a single PUB."""
    (angle,) = flip_parameters(pub.circuit, 1)
    if not (phase := gates.phase(qubit, angle)):
        return pub.bound_rows()
    circuit = pub.circuit.copy_empty_like()
    append_gates(circuit, phase, qubit)
    for instruction in pub.circuit.data:
        circuit._append(instruction)
    return [TaggedPub(circuit, [angle], np.zeros((len(pub.values), 1)), pub.shots, pub.tag)]


class ExperimentData(NamedTuple):
    """What came back for an experiment. `shots` has the shape (points, shots, words)."""

    record: ExperimentRecord
    shots: Words
    metadata: Json
    time: datetime | None  # when it ran, if the sampler says


def mask_design(data: ExperimentData, model_masks: int) -> MaskDesign | None:
    """Which shots shared a mask, if that is known and the shots can show the masks' scatter."""
    record, shots, design = data.record, data.shots.shape[1], None
    if record.balanced:
        width = len(record.qubits) + record.spectators
        design = balanced_design(bits.unpack(bits.from_hex(record.masks, width), width), shots)
    elif record.twirl is Twirl.SAMPLERS and record.shots_per_randomization:
        turn, row = np.divmod(np.arange(shots), len(record.masks))
        design = random_design(turn // record.shots_per_randomization * len(record.masks) + row)
    return design and replace(design, model_masks=model_masks)


def read_experiments(
    manifest: JobManifest, results: Sequence[TaggedResult]
) -> list[ExperimentData | None]:
    """None stands for an experiment that lacks rows, as when one job of several has failed."""
    by_experiment: defaultdict[int | None, list[TaggedResult]] = defaultdict(list)
    for result in results:
        by_experiment[result.tag.experiment if result.tag else None].append(result)
    found: list[ExperimentData | None] = []
    for number, record in enumerate(manifest.experiments):
        own = by_experiment[number]
        if (
            sum(result.tag.count for result in own if result.tag)
            < len(record.masks) * record.points
        ):
            found.append(None)
            continue
        shots, metadata = _unflipped_shots(record, own), dict(own[0].pub.metadata)
        circuit = metadata.get("circuit_metadata") or {}
        metadata["circuit_metadata"] = {key: circuit[key] for key in circuit if key != TAG_KEY}
        if record.twirl is Twirl.OURS:
            # It gives the timing of one flipped row, not of the user's circuit.
            metadata.pop("compilation", None)
        if metadata.get("num_randomizations"):
            metadata["num_randomizations"] *= len(record.masks)
        metadata |= {"shots": shots.shape[1], "twirled": record.twirled}
        time = max((result.time for result in own if result.time), default=None)
        found.append(ExperimentData(record, shots, metadata, time))
    if found and not any(found):
        raise MitigationError(
            "Every PUB lacks some of its shots. If the work was split, pass all its jobs in a list."
        )
    return found


def _unflipped_shots(record: ExperimentRecord, results: Sequence[TaggedResult]) -> Words:
    """Shape (points, shots, words), with flips undone, from the experiment's own PUB results.

    Shots take the rows in turn, so surplus ones are dropped evenly.
    """
    width, points = len(record.qubits), record.points
    masks = bits.take(bits.from_hex(record.masks, width + record.spectators), range(width))
    spans = sorted(((r.tag.first, r.tag.count, r) for r in results if r.tag), key=lambda s: s[0])
    ends = np.cumsum([0, *(count for _, count, _ in spans)]).tolist()
    if [first for first, _, _ in spans] != ends[:-1] or ends[-1] != len(masks) * points:
        raise MitigationError(
            f"Expected {len(masks) * points} rows for a PUB, got {ends[-1]}. If the work was "
            "split, pass each of its jobs once, in a list."
        )
    pieces = [result.words(record.registers, count) for _, count, result in spans]
    each = min(math.ceil(record.shots / len(masks)), *(piece.shape[1] for piece in pieces))
    rows = np.concatenate([piece[:, :each] for piece in pieces]).reshape(
        len(masks), points, each, -1
    )
    by_point = (rows ^ masks[:, None, None]).transpose(1, 2, 0, 3)  # [point, turn, row, word]
    if record.offsets:
        offsets, numbers = record.offsets.draw(points, width + record.spectators)
        by_point ^= bits.take(offsets, range(width))[:, None, None]
        if record.shots < each * len(masks):
            # The shots do not divide evenly over the rows, so some rows lose their last shot. Each
            # point of a sweep picks other rows, so that pooled points stay balanced.
            order = (numbers[:, None] % len(masks)).astype(int) + np.arange(len(masks))
            by_point[:, -1] = by_point[np.arange(points)[:, None], -1, order % len(masks)]
    shots: Words = by_point.reshape(points, each * len(masks), -1)
    return shots[:, : record.shots]
