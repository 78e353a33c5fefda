"""The calibrations that a wrapper has made, finished or still queued."""

import contextlib
from collections.abc import Collection

from qiskit_rem.calibration.record import Calibration
from qiskit_rem.circuits.collect import gather
from qiskit_rem.execution.submission import Submission, state_of
from qiskit_rem.labels import Label
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.provenance import now
from qiskit_rem.work import Lock

Masks = tuple[tuple[Label, str], ...]


class CachedCalibration:
    """A calibration inside a submission. `averaged` says that the sampler twirls it."""

    def __init__(self, qubits: Collection[Label], masks: Masks, averaged: bool) -> None:
        self.qubits, self.masks, self.averaged = frozenset(qubits), masks, averaged
        self.submission: Submission | None = None
        self.finished: Calibration | None = None
        self._models: dict[tuple[str, bool], ReadoutModel] = {}
        self._lock = Lock()

    def calibration(self) -> Calibration:
        """Waits for the job."""
        with self._lock:
            if self.finished is None:
                assert self.submission is not None
                self.finished = gather(self.submission.returned("calibration"))
                # The experiment's shots need not live as long as the cache.
                self.submission = None
            return self.finished

    def model(self, kind: str, twirled: bool) -> ReadoutModel:
        with self._lock:
            if (kind, twirled) not in self._models:
                self._models[kind, twirled] = self.calibration().fit(kind, twirled)
            return self._models[kind, twirled]

    def job_id(self) -> str | None:
        submission = self.submission
        return submission.job_id("calibration") if submission else self.calibration().job_id

    def usable(self, max_age: float) -> bool:
        """Never waits. A calibration that is still queued has no age yet."""
        if (submission := self.submission) is not None:
            states = {state_of(submission.jobs[k]) for k in submission.holding("calibration")}
            if states & {"ERROR", "CANCELLED"}:
                return False
            if states != {"DONE"}:
                return max_age > 0
            # The job that owns it reports the failure.
            with contextlib.suppress(Exception):
                self.calibration()
        time = self.finished and self.finished.timestamp
        return bool(time and (now() - time).total_seconds() < max_age)
