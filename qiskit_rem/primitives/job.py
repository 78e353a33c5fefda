"""The job that both wrappers return."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from qiskit_rem._types import Json
from qiskit_rem.errors import MitigationError, MitigationWarning
from qiskit_rem.execution.submission import Submission, state_of
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.primitives.build_result import finish, raw_result
from qiskit_rem.work import Lock

# The status of several jobs is the first of these that any of them has.
_PRECEDENCE = ("ERROR", "CANCELLED", "RUNNING", "QUEUED", "VALIDATING", "INITIALIZING", "DONE")


class MitigatedJob(BasePrimitiveJob):
    """The inner sampler's job, or jobs if the work was split. Mitigation runs in :meth:`result`.

    Other attributes of a single inner job, such as ``usage`` and ``metrics``, pass through.
    """

    def __init__(
        self,
        submission: Submission,
        order: Json,
        models: Sequence[Callable[[], ReadoutModel]],
        executor: Executor | None,
    ) -> None:
        super().__init__(submission.job_id())
        self._submission, self._order, self._models, self._executor = (
            submission,
            order,
            models,
            executor,
        )
        self._result: PrimitiveResult | None = None
        self._lock = Lock()

    @property
    def inner_jobs(self) -> tuple[Any, ...]:
        """The jobs that were submitted. ``job_id()`` joins their ids with commas."""
        return tuple(self._submission.jobs)

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait, for at most ``timeout`` seconds, and mitigate. Later calls return the same.

        A failure of an inner job is raised as it is, and the call can be repeated.
        """
        self._submission.wait(timeout)
        with self._lock:
            if self._result is None:
                try:
                    results = self._submission.returned()
                    self._result = finish(self._order, results, self._models, self._executor)
                except MitigationWarning:
                    raise
                except Exception as error:
                    raise MitigationError(
                        f"Job {self.job_id()} ran, but mitigating it failed: {error} Nothing is "
                        "lost: `job.raw_result()` has the raw shots, `job.inner_results()` what "
                        "the sampler returned, and `mitigate_result(job, ...)` tries again."
                    ) from error
            return self._result

    def raw_result(self) -> PrimitiveResult:
        """The unmitigated shots with flips undone: per PUB, or for an estimator per basis."""
        return raw_result(self._order, self._submission.returned("task"))

    def inner_results(self) -> list[Any]:
        """Each inner job's result as it came, flips included, or the exception that it raised."""
        results: list[Any] = []
        for index in range(len(self._submission.jobs)):
            try:
                results.append(self._submission.result(index))
            except Exception as error:
                results.append(error)
        return results

    def status(self) -> Any:
        """The inner job's status. Of several, a failed one's, or else an unfinished one's."""
        statuses = [job.status() for job in self._submission.jobs]
        return min(
            statuses,
            key=lambda status: _rank(str(getattr(status, "name", status))),
            default=JobStatus.DONE,
        )

    def done(self) -> bool:
        """Whether every inner job has succeeded."""
        return all(state_of(job) == "DONE" for job in self._submission.jobs)

    def running(self) -> bool:
        """Whether an inner job is running."""
        return any(state_of(job) == "RUNNING" for job in self._submission.jobs)

    def cancelled(self) -> bool:
        """Whether an inner job was cancelled."""
        return any(state_of(job) == "CANCELLED" for job in self._submission.jobs)

    def in_final_state(self) -> bool:
        """Whether every inner job has ended."""
        return all(map(_ended, self._submission.jobs))

    def cancel(self) -> Any:
        """Cancel the inner job and return its answer. Of several, those that have not ended."""
        jobs = self._submission.jobs
        if len(jobs) == 1:
            return jobs[0].cancel()
        return False not in [job.cancel() for job in jobs if not _ended(job)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or len(self._submission.jobs) != 1:
            raise AttributeError(f"MitigatedJob has no attribute {name!r}. See its `inner_jobs`.")
        return getattr(self._submission.jobs[0], name)

    def __repr__(self) -> str:
        return f"<MitigatedJob {self.job_id()}>"


def _rank(state: str) -> int:
    return _PRECEDENCE.index(state if state in _PRECEDENCE else "QUEUED")


def _ended(job: Any) -> bool:
    return state_of(job) in ("DONE", "ERROR", "CANCELLED")
