"""What the two wrappers do alike: plan a request, send it, and keep its calibration."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_rem._types import Seed
from qiskit_rem.arguments import make_rng
from qiskit_rem.calibration.record import Calibration
from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.execution.adapters.choose import adapter_for
from qiskit_rem.execution.calibration_cache import CachedCalibration
from qiskit_rem.execution.plan import JobPlan
from qiskit_rem.execution.planner import JobPlanner, Planned, Request
from qiskit_rem.execution.settings import Settings
from qiskit_rem.execution.submission import Submission
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.suitability import match_twirling
from qiskit_rem.primitives.job import MitigatedJob
from qiskit_rem.work import Lock

_Pub = TypeVar("_Pub")
# Each kept calibration holds its shots in memory, and a queued one costs a request per run.
_KEPT_CALIBRATIONS = 32


class Wrapper:
    def _wrap(self, inner: Any, settings: Settings, seed: Seed) -> None:
        rng = make_rng(seed)
        self._adapter = adapter_for(inner, None if seed is None else int(rng.integers(2**30)))
        self._settings, self._seed, self._runs = settings, int(rng.integers(2**63)), 0
        self._calibrations: list[CachedCalibration] = []
        self._lock = Lock()
        if settings.model is not None and settings.twirl is False and not self._adapter.twirls:
            match_twirling(settings.model, False, "twirl is False")

    @property
    def inner(self) -> BaseSamplerV2:
        """The sampler that runs the circuits."""
        return self._adapter.sampler

    @property
    def options(self) -> Any:
        """The inner sampler's options. Changes to them apply to later runs."""
        return self.inner.options

    @options.setter
    def options(self, value: Any) -> None:
        self.inner.options = value

    @property
    def model(self) -> ReadoutModel | None:
        """The model that was given, if any."""
        return self._settings.model

    @property
    def calibration(self) -> Calibration | None:
        """The wrapper's own latest calibration, once a result has used it."""
        return next((c.finished for c in reversed(self._calibrations) if c.finished), None)

    @property
    def _backend(self) -> BackendV2 | None:
        # qiskit-experiments reads this private name from any sampler.
        return self._adapter.backend

    def _planned(self, request: Request) -> Planned:
        usable = [c for c in self._calibrations if c.usable(self._settings.max_age)]
        # Each run has random numbers of its own, so planning it beforehand uses up none.
        rng = np.random.default_rng([self._seed, self._runs])
        return JobPlanner(request, self._settings, self._adapter, usable, rng).plan()

    def _plan(self, request: Request) -> JobPlan:
        with self._lock:
            planned = self._planned(request)
        warn(*planned.warnings)
        print(planned.plan)
        return planned.plan

    def _run(self, request: Request, executor: Executor | None = None) -> MitigatedJob:
        with self._lock:
            self._adapter.prepare()
            planned, most = self._planned(request), self._settings.max_executions
            if most is not None and planned.plan.executions > most:
                raise MitigationError(
                    f"Nothing was sent, because max_executions is {most:,}. This run would take "
                    f"{planned.plan}"
                )
            warn(*planned.warnings)
            submission = Submission(self._adapter, planned.jobs, planned.options)
            self._runs += 1
            own = []
            if planned.new is not None:
                own.append(
                    CachedCalibration(
                        planned.new, submission, self._adapter, planned.jobs, planned.options
                    )
                )
            if not request.dry_run:
                self._calibrations = [*self._calibrations, *own][-_KEPT_CALIBRATIONS:]
        sources = [own[0] if source is None else source for source in planned.sources]
        return MitigatedJob(submission, planned.manifest, sources, executor)

    def __repr__(self) -> str:
        noise = self.model or "calibrating itself"
        return f"<{type(self).__name__} on {type(self.inner).__name__}, {noise}>"


def coerce_pubs(pubs: Iterable[Any], coerce: Callable[[Any], _Pub]) -> list[_Pub]:
    if isinstance(pubs, QuantumCircuit) or not isinstance(pubs, Iterable):
        raise MitigationError(
            f"Expected a list of PUBs, got {type(pubs).__name__}. Write `run([pub])`."
        )
    coerced: list[_Pub] = []
    for pub in pubs:
        try:
            coerced.append(coerce(pub))
        except (TypeError, ValueError) as error:
            raise MitigationError(f"PUB {len(coerced)} is not valid: {error}") from error
    return coerced
