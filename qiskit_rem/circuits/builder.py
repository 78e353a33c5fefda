"""Calibration circuits for any scheme and backend."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, Measure, Parameter
from qiskit.primitives import BitArray, DataBin, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit.result import Result

from qiskit_rem._types import Json, Seed
from qiskit_rem.arguments import check_integer, make_rng
from qiskit_rem.calibration.record import Calibration
from qiskit_rem.calibration.states import Scheme, scheme_states
from qiskit_rem.circuits.collect import REGISTER, gather
from qiskit_rem.circuits.flips import flip_parameters
from qiskit_rem.circuits.gates import Gates
from qiskit_rem.circuits.measurements import read_measurements
from qiskit_rem.circuits.tags import (
    MOST_SHOTS_PER_ROW,
    TaggedPub,
    TaggedResult,
    job_id_of,
    read_results,
    read_tag,
)
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, as_labels, labels_to_json, show, split_label
from qiskit_rem.limits import MAX_EXECUTIONS
from qiskit_rem.models.provenance import device_name, now
from qiskit_rem.outcomes import bits

DEFAULT_SHOTS = 32_768
_DEFAULT_SHOTS_PER_STATE = 64


def measured_qubits(qubits: Any) -> tuple[Label, ...]:
    """The qubits given, or those that one or more circuits measure, in clbit order."""
    items = [qubits] if isinstance(qubits, QuantumCircuit) else qubits
    if (
        isinstance(items, list | tuple)
        and items
        and all(isinstance(c, QuantumCircuit) for c in items)
    ):
        labels = (label for circuit in items for label in read_measurements(circuit).labels)
        return as_labels([label for label in dict.fromkeys(labels) if label is not None])
    return as_labels(qubits)


class CalibrationBuilder:
    """Makes calibration circuits for you to run, and reads their results.

    Args:
        qubits: The physical qubits, bit 0 first, or the transpiled circuits that measure them.
            ``(3, "measure_2")`` is qubit 3 as read by that instruction.
        scheme: ``"bfa"``, ``"bfa_random"``, ``"weight1"``, ``"weight2"``, ``"hadamard"``,
            ``"tpn"``, ``"per_qubit"``, ``"full"``, or a list of bitstrings to prepare.
        backend: The circuits use its gates and its width. The default is IBM's gates.
        seed: For the masks of the two ``"bfa"`` schemes.
        weight: For ``"full"``: only the states within this many flips of ``center``.
        center: For ``"full"``. The default is all zeros.
        num_masks: For the two ``"bfa"`` schemes; a power of two for ``"bfa"``.

    >>> from qiskit.primitives import StatevectorSampler
    >>> builder = CalibrationBuilder([2, 0], scheme="tpn")
    >>> builder.collect(StatevectorSampler().run(builder.pubs(100))).counts
    {'00': {'00': 50}, '11': {'11': 50}}
    """

    def __init__(
        self,
        qubits: Iterable[Label] | QuantumCircuit | Sequence[QuantumCircuit],
        *,
        scheme: Scheme = "bfa",
        backend: BackendV2 | None = None,
        seed: Seed = None,
        weight: int | None = None,
        center: str | int | None = None,
        num_masks: int | None = None,
    ) -> None:
        if not isinstance(backend, BackendV2 | None):
            raise MitigationError(f"backend must be a BackendV2, got {type(backend).__name__}.")
        self._qubits, self._backend, self._gates = measured_qubits(qubits), backend, Gates(backend)
        self._width = self._gates.width(self._qubits)
        self._scheme, self._states = scheme_states(
            scheme, len(self._qubits), make_rng(seed), weight, center, num_masks
        )
        self._kinds: dict[str, list[int]] = {}
        for position, label in enumerate(self._qubits):
            self._kinds.setdefault(split_label(label)[1], []).append(position)

    @property
    def qubits(self) -> tuple[Label, ...]:
        """The physical qubits, bit 0 first."""
        return self._qubits

    @property
    def states(self) -> list[str]:
        """The bitstrings that are prepared, in order."""
        return bits.to_strings(self._states, len(self._qubits))

    def circuits(self) -> list[QuantumCircuit]:
        """One ISA circuit per state, for each kind of measurement. Do not transpile them."""
        return [sheet.tagged_circuit() for sheet in self._sheets(1, 1, parametrised=False)]

    def pubs(self, shots: int | None = None) -> list[SamplerPub]:
        """The same as one parametrised PUB, which is smaller and faster, for ``sampler.run``.

        Args:
            shots: The total over all states, rounded up to give each the same. The default is
                32,768, or 64 per state if that is more.
        """
        sheets = self._spread(shots)
        if (total := sum(len(sheet.values) * sheet.shots for sheet in sheets)) > MAX_EXECUTIONS:
            raise MitigationError(
                f"One job is limited to {MAX_EXECUTIONS:,} executions, got {total:,}. Use fewer "
                "shots, or `calibrate`, which splits the work."
            )
        return [sheet.pub() for sheet in sheets]

    def collect(self, result: Any) -> Calibration:
        """The calibration, from running :meth:`pubs` or :meth:`circuits`.

        Args:
            result: A sampler's or backend's job or result, or a list of them in order.
        """
        items = result if isinstance(result, list | tuple) else [result]
        results = [returned for item in items for returned in self._read(item)]
        if not any(returned.tag for returned in results):
            results = self._tag_by_position(results)
        calibration = gather(results)
        if calibration.qubits != self._qubits:
            raise MitigationError(
                f"The result calibrates qubits {show(calibration.qubits)}, not this builder's "
                f"{show(self._qubits)}. Use `collect_calibration`."
            )
        return calibration

    def __repr__(self) -> str:
        return (
            f"<CalibrationBuilder: qubits {show(self._qubits)}, scheme {self._scheme!r}, "
            f"{len(self._states)} states>"
        )

    def _spread(self, shots: int | None, twirled: bool = False) -> list[TaggedPub]:
        """Sheets with a total of at least `shots`."""
        count = len(self._states)
        if shots is None:
            shots = max(DEFAULT_SHOTS, _DEFAULT_SHOTS_PER_STATE * count)
        per_state = -(-check_integer("shots", shots) // count)
        if shots < count and not self._scheme.startswith("bfa"):
            raise MitigationError(
                f"shots is the total over all {count} states of scheme {self._scheme!r}, so it "
                f"must be at least that; got {shots}."
            )
        repeats = -(-per_state // MOST_SHOTS_PER_ROW)
        return self._sheets(repeats, -(-per_state // repeats), twirled=twirled)

    def _sheets(
        self, repeats: int, shots: int, *, parametrised: bool = True, twirled: bool = False
    ) -> list[TaggedPub]:
        """Every state `repeats` times, with `shots` each time. `twirled` is the sampler's doing."""
        about: Json = {
            "qubits": labels_to_json(self._qubits),
            "scheme": self._scheme,
            "rows": repeats * len(self._states),
            "backend": device_name(self._backend),
            "time": now().isoformat(),
            "twirled": twirled,
        }
        flips, states = bits.unpack(self._states, len(self._qubits)), bits.to_hex(self._states)
        sheets = []
        for name, positions in self._kinds.items():
            tag = {"calibration": about, "instruction": name}
            if parametrised and self._gates.parametrised:
                parameters = flip_parameters(QuantumCircuit(), len(positions))
                values = np.tile(self._gates.angles(flips[:, positions]), (repeats, 1))
                circuit = self._circuit(name, parameters, "calibration")
                sheets.append(
                    TaggedPub(circuit, parameters, values, shots, {**tag, "states": states})
                )
                continue
            for row in range(about["rows"]):
                k = row % len(states)
                circuit = self._circuit(
                    name, flips[k, positions].tolist(), f"calibration_{name}_{row}"
                )
                sheets.append(
                    TaggedPub(
                        circuit, (), np.empty((1, 0)), shots, {**tag, "states": [states[k]]}, row
                    )
                )
        return sheets

    def _circuit(
        self, instruction: str, flips: Sequence[Parameter | int], name: str
    ) -> QuantumCircuit:
        qubits = [split_label(self._qubits[position])[0] for position in self._kinds[instruction]]
        registers = QuantumRegister(self._width, "q"), ClassicalRegister(len(qubits), REGISTER)
        circuit = QuantumCircuit(*registers, name=name)
        for qubit, flip in zip(qubits, flips):
            self._gates.flip(circuit, qubit, flip)
        if not circuit.data:
            self._gates.pad(circuit, qubits[0])
        circuit.barrier(qubits)
        if instruction == "measure":
            measure = Measure()
        elif self._backend is not None and instruction in self._backend.target:
            measure = self._backend.target.operation_from_name(instruction)
        else:
            measure = Instruction(instruction, 1, 1, [])
        for clbit, qubit in enumerate(qubits):
            circuit.append(measure, [qubit], [clbit])
        return circuit

    @staticmethod
    def _read(item: Any) -> list[TaggedResult]:
        job_id = job_id_of(item)
        if callable(getattr(item, "result", None)) and not hasattr(item, "inner_results"):
            item = item.result()
        if not isinstance(item, Result):
            return [r._replace(job_id=r.job_id or job_id) for r in read_results(item)]
        results = []
        for k, experiment in enumerate(item.results):
            array = BitArray.from_counts(item.get_counts(k), experiment.header["memory_slots"])
            pub = SamplerPubResult(DataBin(**{REGISTER: array}))
            results.append(
                TaggedResult(read_tag(experiment.header.get("metadata")), pub, item.job_id, {})
            )
        return results

    def _tag_by_position(self, results: list[TaggedResult]) -> list[TaggedResult]:
        """For samplers that drop circuit metadata."""
        rows = sum(returned.pub.join_data().size for returned in results)
        repeats, extra = divmod(rows, len(self._states) * len(self._kinds))
        sheets = self._sheets(max(repeats, 1), 1, parametrised=len(results) < rows)
        if extra or len(sheets) != len(results):
            raise MitigationError(
                f"Expected the results of this builder's {len(self._states) * len(self._kinds)} "
                f"circuits or of its PUBs, got {len(results)} results with {rows} rows in all."
            )
        return [returned._replace(tag=sheet.full_tag()) for returned, sheet in zip(results, sheets)]
