"""What both wrappers do: choose models and masks, add calibration, and submit."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from qiskit_rem._types import Bits, Json, Seed
from qiskit_rem.arguments import check_integer, check_number, make_rng
from qiskit_rem.calibration.record import Calibration
from qiskit_rem.circuits.builder import CalibrationBuilder
from qiskit_rem.circuits.tags import TaggedPub
from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.execution import shot_budget as budget
from qiskit_rem.execution.adapters.base import SamplerAdapter
from qiskit_rem.execution.calibration_cache import CachedCalibration
from qiskit_rem.execution.experiment import Experiment
from qiskit_rem.execution.submission import Submission
from qiskit_rem.models.base import ReadoutModel, check_model
from qiskit_rem.models.provenance import now
from qiskit_rem.models.suitability import DEFAULT_MODEL_AGE, match_twirling, provenance_warnings
from qiskit_rem.primitives.build_result import portable_model
from qiskit_rem.primitives.job import MitigatedJob
from qiskit_rem.work import Lock

_DEFAULT_REUSE_SECONDS = 3600.0
# IBM's sampler gives this many shots to one mask.
_SHOTS_PER_IBM_MASK = 64


@dataclass
class _Plan:
    """A task with its noise. `flipped` is our twirling; `twirled` includes the sampler's."""

    task: Experiment
    flipped: bool
    twirled: bool
    source: ReadoutModel | CachedCalibration | None = None


class JobPlanner:
    """The arguments are those of `MitigatedSampler`."""

    def __init__(
        self,
        sampler: Any,
        model: ReadoutModel | None,
        twirl: bool | str,
        calibration_shots: int,
        max_age: float | timedelta | None,
        seed: Seed,
    ) -> None:
        if isinstance(twirl, bool | np.bool_):
            twirl = bool(twirl)
        elif twirl != "auto":
            raise MitigationError(f"twirl must be True, False or 'auto', got {twirl!r}.")
        if isinstance(max_age, timedelta):
            max_age = max_age.total_seconds()
        if max_age not in (None, math.inf):
            check_number("max_age", max_age, allow_zero=True)
        self.model = None if model is None else check_model(model)
        self._twirl, self._max_age, self._rng = twirl, max_age, make_rng(seed)
        self._budget = check_integer("calibration_shots", calibration_shots, 2)
        self.inner = SamplerAdapter(
            sampler, None if seed is None else int(self._rng.integers(2**30))
        )
        self._entries: list[CachedCalibration] = []
        self._forms: dict[bool, ReadoutModel] = {}
        self._lock = Lock()
        if self.model is not None and twirl is False:
            self._given_model(self.inner.twirls, "twirl is False")

    @property
    def calibration(self) -> Calibration | None:
        return next((entry.finished for entry in reversed(self._entries) if entry.finished), None)

    def submit(
        self,
        tasks: Sequence[Experiment],
        order: Json,
        fit: str,
        check: Callable[[Experiment, ReadoutModel | None], None],
        executor: Executor | None = None,
    ) -> MitigatedJob:
        """Send the tasks. `fit` is the kind of model for twirled data; `check` may refuse one."""
        plans = [self._plan(task) for task in tasks]
        for plan in plans:
            check(plan.task, plan.source if isinstance(plan.source, ReadoutModel) else None)
        if self.model is not None:
            max_age = DEFAULT_MODEL_AGE if self._max_age is None else self._max_age
            for doubt in provenance_warnings(self.model, self.inner.name, now(), max_age):
                warn(doubt)
        # Concurrent calls take turns, so that they share one calibration.
        with self._lock:
            rng = np.random.default_rng(self._rng.integers(2**63))
            builder, new = self._assign_calibrations(plans, rng)
            sources = list({(id(p.source), p.twirled): p for p in plans}.values())
            numbers = [
                [(id(s.source), s.twirled) for s in sources].index((id(p.source), p.twirled))
                for p in plans
            ]
            sheets, masks = self._sheets(plans, builder, new, rng)
            order = {
                **order,
                "seed": int(rng.integers(2**53)),
                "backend": self.inner.name,
                "time": now().isoformat(),
                "tasks": [p.task.record(m, p.twirled, k) for p, m, k in zip(plans, masks, numbers)],
                "models": [self._portable(plan, plans, fit, new) for plan in sources],
            }
            submission = Submission(self.inner, sheets, {"order": order})
            if new is not None:
                new.submission = submission
                self._entries.append(new)
        models = [
            partial(self._model, plan.source, plan.twirled, fit, plan.source is new)
            for plan in sources
        ]
        return MitigatedJob(submission, order, models, executor)

    def _plan(self, task: Experiment) -> _Plan:
        if not len(task.values):
            raise MitigationError("A PUB's sweep is empty. Give it at least one set of values.")
        dynamic = task.measurements.steering or task.measurements.nested
        if self.inner.twirls:
            if dynamic:
                raise MitigationError(
                    "IBM's measurement twirling refuses control flow. Turn the sampler's "
                    "`options.twirling.enable_measure` off, and this wrapper will twirl instead."
                )
            if task.shots <= _SHOTS_PER_IBM_MASK:
                warn(
                    f"IBM's twirling gives {task.shots} shots a single mask, which averages "
                    "nothing. Use more shots, or turn `options.twirling.enable_measure` off."
                )
            return _Plan(task, False, True, self._given_model(True, ""))
        obstacle = task.measurements.untwirlable
        if self.inner.measures_once and task.measurements.repeated:
            obstacle = "StatevectorSampler allows no gate after a measurement"
        wanted = self._twirl is True or (
            self._twirl == "auto" and (self.model is None or self.model.twirled)
        )
        if obstacle and self._twirl is True:
            raise MitigationError(
                f"Circuit {task.circuit.name!r} cannot be twirled: {obstacle}. Pass twirl=False."
            )
        flipped = wanted and not obstacle
        reason = f"the circuit cannot be twirled ({obstacle})" if wanted else "twirl is False"
        return _Plan(task, flipped, flipped, self._given_model(flipped, reason))

    def _given_model(self, twirled: bool, reason: str) -> ReadoutModel | None:
        if self.model is not None and twirled not in self._forms:
            self._forms[twirled] = match_twirling(self.model, twirled, reason)
        return self._forms.get(twirled)

    def _assign_calibrations(
        self, plans: Sequence[_Plan], rng: np.random.Generator
    ) -> tuple[CalibrationBuilder | None, CachedCalibration | None]:
        """Give each plan the newest calibration that covers it, or else a new one."""
        max_age = _DEFAULT_REUSE_SECONDS if self._max_age is None else self._max_age
        self._entries = [entry for entry in self._entries if entry.usable(max_age)]
        averaged = self.inner.twirls
        for plan in plans:
            for entry in reversed(self._entries):
                if (
                    plan.source is None
                    and entry.averaged == averaged
                    and entry.qubits.issuperset(plan.task.measured)
                ):
                    plan.source = entry
        lacking = [plan for plan in plans if plan.source is None]
        if not lacking:
            return None, None
        qubits = list(dict.fromkeys(label for plan in lacking for label in plan.task.measured))
        host = self._host(lacking)
        count = budget.calibration_masks(len(qubits), host.task.shots, self._budget, host.flipped)
        builder = CalibrationBuilder(qubits, backend=self.inner.backend, seed=rng, num_masks=count)
        columns = zip(*(state[::-1] for state in builder.states))
        new = CachedCalibration(qubits, tuple(zip(qubits, map("".join, columns))), averaged)
        for plan in lacking:
            plan.source = new
        return builder, new

    @staticmethod
    def _host(plans: Sequence[_Plan]) -> _Plan:
        """The plan whose job a calibration joins. Twirled ones have short rows, which suit it."""
        return max(plans, key=lambda plan: plan.flipped)

    def _sheets(
        self,
        plans: Sequence[_Plan],
        builder: CalibrationBuilder | None,
        new: CachedCalibration | None,
        rng: np.random.Generator,
    ) -> tuple[list[TaggedPub], list[Bits]]:
        masks = []
        for plan in plans:
            assert plan.source is not None
            about = (
                plan.source
                if isinstance(plan.source, CachedCalibration)
                else plan.source._provenance
            )
            labels = plan.task.labels
            blank = np.zeros((1, len(labels)), np.uint8)
            masks.append(
                budget.choose_masks(labels, plan.task.shots, about.masks, rng)
                if plan.flipped
                else blank
            )
        host = self._host([plan for plan in plans if plan.source is new]) if builder else None
        sheets: list[TaggedPub] = []
        # PUBs that asked for equal shots get equal rows, and so stay in one job.
        for shots, flipped in dict.fromkeys((plan.task.shots, plan.flipped) for plan in plans):
            members = [
                k for k, p in enumerate(plans) if (p.task.shots, p.flipped) == (shots, flipped)
            ]
            joined = builder if any(plans[k] is host for k in members) else None
            states = len(joined._states) if joined else 0
            longest = self._budget // (4 * states) if joined else None
            rows = budget.rows_per_point(
                max(len(masks[k]) for k in members), shots, flipped, longest
            )
            points = sum(len(plans[k].task.values) for k in members)
            each = budget.shots_per_row(
                shots, rows, rows * points, self._budget if joined else None
            )
            for k in members:
                tiled = np.tile(masks[k], (rows // len(masks[k]), 1))
                made, masks[k] = plans[k].task.sheets(k, tiled, flipped, each, self.inner.gates)
                sheets += made
            if joined:
                sheets += joined._sheets(
                    math.ceil(self._budget / (states * each)), each, twirled=self.inner.twirls
                )
        return sheets, masks

    @staticmethod
    def _portable(
        plan: _Plan, plans: Sequence[_Plan], fit: str, new: CachedCalibration | None
    ) -> Json:
        """How another process finds the plan's model."""
        source, about = (
            plan.source,
            {"fit": fit if plan.twirled else "auto", "twirled": plan.twirled},
        )
        if source is new:
            return about
        if isinstance(source, CachedCalibration):
            about["job_id"] = source.job_id()
            if source.finished is None:
                return about
            source = source.model(str(about["fit"]), plan.twirled)
        assert source is not None
        used = {
            label for other in plans if other.source is plan.source for label in other.task.measured
        }
        return {**about, "model": portable_model(source, used)}

    def _model(self, source: Any, twirled: bool, fit: str, own: bool) -> ReadoutModel:
        if isinstance(source, ReadoutModel):
            return source
        try:
            source.calibration()
        except Exception as error:
            if own:
                raise
            warn(
                f"The calibration that this job shared has failed ({error!r}), so a new one is run."
            )
            source = self._recalibrate(source)
        model: ReadoutModel = source.model(fit if twirled else "auto", twirled)
        return model

    def _recalibrate(self, failed: CachedCalibration) -> CachedCalibration:
        """One replacement, with the same masks, serves every job that waited for `failed`."""
        with self._lock:
            for entry in self._entries:
                if entry is not failed and entry.masks == failed.masks and entry.usable(math.inf):
                    return entry
            qubits, columns = zip(*failed.masks)
            states = ["".join(state)[::-1] for state in zip(*columns)]
            builder = CalibrationBuilder(qubits, scheme=states, backend=self.inner.backend)
            builder._scheme = "bfa"
            entry = CachedCalibration(qubits, failed.masks, failed.averaged)
            entry.submission = Submission(
                self.inner, builder._spread(self._budget, self.inner.twirls), {}
            )
            self._entries.append(entry)
            return entry
