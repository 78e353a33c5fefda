"""Turning the results of tagged calibration circuits into a `Calibration`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_rem._types import Ints, Words
from qiskit_rem.calibration.readings import Readings
from qiskit_rem.calibration.record import Calibration
from qiskit_rem.circuits.tags import TaggedResult, read_results
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import as_labels, split_label
from qiskit_rem.models.provenance import Provenance, read_time
from qiskit_rem.outcomes import bits

REGISTER = "calibration"


def collect_calibration(result: Any) -> Calibration:
    """The calibration inside a finished job, in any process and with nothing else at hand.

    Args:
        result: A job, such as ``service.job(job_id)``, or its result; a list of them if the work
            was split. It may come from :class:`CalibrationBuilder`, from :func:`calibrate`, or
            from a wrapper that calibrated in the same job.
    """
    return gather(read_results(result))


def gather(results: Sequence[TaggedResult]) -> Calibration:
    found = [(r.tag, r) for r in results if r.tag and "calibration" in r.tag]
    if not found:
        raise MitigationError(
            "The result holds no calibration circuits. If the work was split, pass all its jobs "
            "in a list. If metadata was lost, use the builder's own `collect`."
        )
    about = found[0][0]["calibration"]
    if any(tag["calibration"]["qubits"] != about["qubits"] for tag, _ in found):
        raise MitigationError(
            "The result holds calibrations of different qubits. Collect each alone."
        )
    qubits = as_labels(about["qubits"])
    width = len(qubits)

    # Each kind of measurement has its own circuits. Their shots are joined row by row.
    kinds = []
    for name in dict.fromkeys(split_label(label)[1] for label in qubits):
        positions = [k for k, label in enumerate(qubits) if split_label(label)[1] == name]
        rows: dict[int, tuple[Words, Words]] = {}
        for tag, returned in found:
            if tag["instruction"] == name:
                states = bits.from_hex(tag["states"], width)
                for k, shots in enumerate(
                    returned.words([(REGISTER, len(positions))], tag["count"])
                ):
                    row = tag["first"] + k
                    if len(positions) < width:
                        shots = bits.place(shots, positions, width)
                    if row in rows:
                        shots = np.vstack([rows[row][1], shots])
                    rows[row] = states[row % len(states)], shots
        if len(rows) != about["rows"]:
            raise MitigationError(
                f"Expected {about['rows']} rows of calibration, got {len(rows)}. If the work was "
                "split, pass all its jobs in a list."
            )
        kinds.append([rows[row] for row in range(about["rows"])])
    lengths = [min(len(shots) for _, shots in row) for row in zip(*kinds)]
    observed = np.bitwise_or.reduce(
        [np.vstack([shots[:length] for (_, shots), length in zip(kind, lengths)]) for kind in kinds]
    )
    state: Ints = np.repeat(np.arange(len(lengths)), lengths)
    readings = Readings.merge(np.array([s for s, _ in kinds[0]]), state, observed, None, width)

    job_ids = ",".join(dict.fromkeys(r.job_id for _, r in found if r.job_id)) or None
    provenance = Provenance(about["backend"], found[0][1].time or read_time(about["time"]), job_ids)
    twirled = about["twirled"] or any(r.twirled for _, r in found)
    return Calibration(readings, qubits, about["scheme"], twirled, provenance)
