"""Packing sheets into jobs within the service's limits, and fetching each result once."""

import inspect
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit_rem._types import Json
from qiskit_rem.circuits.tags import TaggedPub, TaggedResult, job_id_of, read_tag
from qiskit_rem.errors import MitigationError
from qiskit_rem.execution.adapters.base import SamplerAdapter
from qiskit_rem.limits import MAX_EXECUTIONS
from qiskit_rem.work import Lock

_POLL_SECONDS = 0.02


def pack(sheets: Sequence[TaggedPub], inner: SamplerAdapter) -> list[list[TaggedPub]]:
    """Jobs of equal shots and at most `MAX_EXECUTIONS`, none of them empty."""
    jobs: list[list[TaggedPub]] = []
    for shots in dict.fromkeys(sheet.shots for sheet in sheets):
        capacity, room = MAX_EXECUTIONS // inner.executions(shots), 0
        if not capacity:
            raise MitigationError(
                f"One circuit would take {inner.executions(shots):,} executions, over the limit "
                f"of {MAX_EXECUTIONS:,} per job. Lower the shots or the sampler's twirling counts."
            )
        for sheet in (sheet for sheet in sheets if sheet.shots == shots):
            start = 0
            while start < len(sheet.values):
                if not room or inner.repeats_stream:
                    jobs.append([])
                    room = capacity
                rows = min(room, len(sheet.values) - start)
                jobs[-1].append(sheet.cut(start, start + rows))
                start, room = start + rows, room - rows
    return jobs


def state_of(job: Any) -> str:
    """A job's status as IBM's runtime spells it."""
    status = job.status() if hasattr(job, "status") else "DONE"
    return str(getattr(status, "name", status))


class Submission:
    """The inner jobs of one call. `header` is added to the first tag of each."""

    def __init__(
        self, inner: SamplerAdapter, sheets: Sequence[TaggedPub], header: Json, purpose: int = 0
    ) -> None:
        inner.check_options()
        packed = [
            [replace(first, tag={**first.tag, **header}), *rest]
            for first, *rest in pack(sheets, inner)
        ]
        self._tags = [[sheet.full_tag() for sheet in job] for job in packed]
        pubs = [[sheet.pub() for sheet in job] for job in packed]
        self.jobs: list[Any] = []
        self._results: dict[int, Any] = {}
        self._locks = [Lock() for _ in packed]
        for job in pubs:
            try:
                self.jobs.append(inner.fresh(purpose).run(job, shots=job[0].shots))
            except Exception as cause:
                if not self.jobs:
                    raise
                error = MitigationError(
                    f"Job {len(self.jobs) + 1} of {len(pubs)} was not accepted: {cause}. Jobs "
                    f"{self.job_id()} were, and still run; this error's `jobs` holds them."
                )
                error.jobs = tuple(self.jobs)  # type: ignore[attr-defined]
                raise error from cause

    def job_id(self, key: str | None = None) -> str:
        return ",".join(job_id_of(self.jobs[k]) or "unknown" for k in self.holding(key))

    def holding(self, key: str | None) -> list[int]:
        """The jobs in which some tag has `key`; with None, all."""
        tags = self._tags[: len(self.jobs)]
        return [k for k, job in enumerate(tags) if key is None or any(key in tag for tag in job)]

    def result(self, index: int, timeout: float | None = None) -> Any:
        """Failures are not kept, since a lost connection can be retried."""
        job = self.jobs[index]
        if timeout is not None and index not in self._results:
            if "timeout" in inspect.signature(job.result).parameters:
                return self._fetch(index, timeout=timeout)
            deadline = time.monotonic() + timeout
            while state_of(job) not in ("DONE", "ERROR", "CANCELLED"):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"Job {job_id_of(job)} still runs after {timeout:g} s.")
                time.sleep(_POLL_SECONDS)
        return self._fetch(index)

    def _fetch(self, index: int, **arguments: float) -> Any:
        with self._locks[index]:
            if index not in self._results:
                self._results[index] = self.jobs[index].result(**arguments)
            return self._results[index]

    def wait(self, timeout: float | None) -> None:
        start = time.monotonic()
        for index in range(len(self.jobs)):
            self.result(
                index, None if timeout is None else max(timeout - time.monotonic() + start, 1e-3)
            )

    def returned(self, key: str | None = None) -> list[TaggedResult]:
        """The PUB results of the jobs `holding(key)`, with the tags they were sent with."""
        found = []
        for index in self.holding(key):
            result = self.result(index)
            tags: Sequence[Json | None] = self._tags[index]
            if len(result) != len(tags):
                # Only their own metadata can say which PUBs did come back.
                tags = [read_tag(pub.metadata.get("circuit_metadata")) for pub in result]
                if not all(tags):
                    raise MitigationError(
                        f"Only {len(result)} results came for {len(self._tags[index])} PUBs."
                    )
            job_id = job_id_of(self.jobs[index])
            found += [
                TaggedResult(tag, pub, job_id, result.metadata) for tag, pub in zip(tags, result)
            ]
        return found
