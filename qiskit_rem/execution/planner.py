"""From experiments to a plan. Nothing here sends, waits or changes anything."""

import json
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qiskit_rem._types import Json
from qiskit_rem.circuits.builder import CalibrationBuilder, cannot_measure_twice
from qiskit_rem.circuits.flips import stretches_schedule
from qiskit_rem.circuits.timing import has_mid_circuit_measurement
from qiskit_rem.errors import MitigationError
from qiskit_rem.execution import branches, shot_budget, twirling
from qiskit_rem.execution.adapters.base import RunOptions, SamplerAdapter
from qiskit_rem.execution.calibration_cache import CachedCalibration, CalibrationSpec
from qiskit_rem.execution.experiment import Experiment
from qiskit_rem.execution.layout import ExperimentSetup, lay_out, own_rows, shared_rows
from qiskit_rem.execution.manifest import ExperimentRecord, JobManifest, ModelRecord, Twirl
from qiskit_rem.execution.packing import (
    SECONDS_PER_EXECUTION,
    SECONDS_PER_JOB,
    JobContent,
    check_time,
    pack,
)
from qiskit_rem.execution.plan import JobPlan, plan_of
from qiskit_rem.execution.settings import Settings
from qiskit_rem.execution.shot_budget import TOLERANCE, CalibrationSize, RowSize
from qiskit_rem.labels import Label, split_label
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.provenance import now
from qiskit_rem.models.suitability import match_twirling, provenance_warnings

# The most JSON, in bytes, of a model or an earlier calibration that travels with a job.
_LARGEST_PORTABLE = 500_000
# A sampler gives no error bars, and past this many shots drift outweighs a calibration's noise.
_MOST_SAMPLER_CALIBRATION = 100_000
# A calibration is topped up once new work calls for this many times its shots.
_TOP_UP_AT = 1.5
# To meet a time limit, a default calibration shrinks as far as this.
_SMALLEST_CALIBRATION = 512
_JOB_IN_EXECUTIONS = SECONDS_PER_JOB / SECONDS_PER_EXECUTION


@dataclass(frozen=True)
class Request:
    """What a wrapper wants run.

    `manifest` holds its own part: the method, or the estimates. `fit` is the kind of model for
    twirled data. `check` may refuse an experiment, given its model if that is known.
    """

    experiments: Sequence[Experiment]
    manifest: JobManifest
    fit: str
    check: Callable[[Experiment, ReadoutModel | None], None]
    dry_run: bool = False


@dataclass(frozen=True)
class PreparedRun:
    """A plan, and what it takes to finish it. A source of None is the `new` calibration."""

    plan: JobPlan
    jobs: tuple[JobContent, ...]
    manifest: JobManifest
    sources: tuple[ReadoutModel | CachedCalibration | None, ...]
    new: CalibrationSpec | None
    options: RunOptions
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Need:
    """The model that an experiment needs. Experiments with equal needs share one."""

    source: ReadoutModel | CachedCalibration | None = field(compare=False)
    identity: int  # of the source, since comparing two models takes long
    twirled: bool
    resting: tuple[int, ...]


class JobPlanner:
    """Plans one request. `cached` are the calibrations that are young enough, oldest first."""

    def __init__(
        self,
        request: Request,
        settings: Settings,
        adapter: SamplerAdapter,
        cached: Sequence[CachedCalibration],
        rng: np.random.Generator,
    ) -> None:
        self._request, self._settings, self._adapter, self._rng = request, settings, adapter, rng
        self._experiments = [
            replace(e, shots=adapter.shots_returned(e.shots)) for e in request.experiments
        ]
        self._own_twirl = adapter.twirls and self._defeats_samplers_twirl()
        self._samplers_twirl = adapter.twirls and not self._own_twirl
        wanted = self._samplers_twirl, adapter.noise_settings()
        self._cached = [c for c in cached if (c.spec.twirled, c.spec.settings) == wanted]

    def plan(self) -> PreparedRun:
        self._check()
        twirls, given = self._choose_twirls()
        reused = [
            model or self._reusable(e, t) for e, t, model in zip(self._experiments, twirls, given)
        ]
        lacking = [k for k, source in enumerate(reused) if source is None]
        qubits, shots, earlier = self._new_calibration(lacking, twirls)

        needs = [
            self._need(experiment, twirl, source, qubits)
            for experiment, twirl, source in zip(self._experiments, twirls, reused)
        ]
        distinct = list(dict.fromkeys(needs))
        items = [
            self._arrange(experiment, twirl, need.source, distinct.index(need), qubits)
            for experiment, twirl, need in zip(self._experiments, twirls, needs)
        ]
        work, records, new = self._lay_out(items, lacking, qubits, shots, earlier)
        manifest = replace(
            self._request.manifest,
            experiments=tuple(records),
            models=tuple(
                self._model_record(k, need, items, new) for k, need in enumerate(distinct)
            ),
            seed=int(self._rng.integers(2**53)),
            backend=self._adapter.name,
            time=now().isoformat(),
            max_age=min(self._settings.max_age, 1e18),
            dry_run=self._request.dry_run,
        )
        jobs = tuple(_with_manifest(job, manifest.to_json()) for job in pack(work, self._adapter))
        check_time(jobs, self._adapter)
        overheads = [
            branches.checked_overhead(item.experiment, item.steering_errors)
            for item in items
            if item.steering_errors is not None
        ]
        return PreparedRun(
            plan_of(jobs, max(overheads, default=1.0)),
            jobs,
            manifest,
            tuple(need.source for need in distinct),
            new,
            RunOptions(own_twirl=self._own_twirl, dry_run=self._request.dry_run),
            tuple(self._warnings(items)),
        )

    def _defeats_samplers_twirl(self) -> bool:
        """Whether the sampler's measurement twirl cannot serve, so that ours takes its place."""
        if self._settings.readings > 1 or any(e.steering for e in self._experiments):
            return True
        return not self._adapter.twirls_mid_circuit and any(
            has_mid_circuit_measurement(e.circuit) for e in self._experiments
        )

    def _check(self) -> None:
        if not all(len(experiment.values) for experiment in self._experiments):
            raise MitigationError("A PUB's sweep is empty. Give it at least one set of values.")
        self._adapter.check([e.circuit for e in self._experiments], self._request.dry_run)
        highest = max((split_label(q)[0] for e in self._experiments for q in e.measured), default=0)
        if (listed := self._settings.listed_qubits) is not None and listed <= highest:
            raise MitigationError(
                f"preparation_error lists physical qubits 0 to {listed - 1}, but qubit {highest} "
                "is measured. Pass a dict that maps each physical qubit to its rate."
            )
        if self._settings.readings > 1 and self._adapter.measures_once:
            raise cannot_measure_twice(self._adapter.name or type(self._adapter.sampler).__name__)

    def _choose_twirls(self) -> tuple[list[Twirl], list[ReadoutModel | None]]:
        """Each experiment's twirl, and the given model in the form that fits it."""
        model, forms = self._settings.model, dict[bool, ReadoutModel]()
        twirls, given = [], []
        for experiment in self._experiments:
            twirl, reason = twirling.choose_twirl(
                experiment, self._settings.twirl, model, self._adapter, self._own_twirl
            )
            twirled = twirl is not Twirl.NONE
            if model is not None and twirled not in forms:
                model._require(experiment.measured)
                forms[twirled] = match_twirling(model, twirled, reason)
            self._request.check(experiment, forms.get(twirled))
            twirls.append(twirl)
            given.append(forms.get(twirled))
        return twirls, given

    def _shots_wanted(self, experiment: Experiment, twirl: Twirl) -> int:
        """The calibration's shots that this experiment calls for, and that the work can afford."""
        if self._settings.calibration_shots is not None:
            return self._settings.calibration_shots
        doublings = (twirl is Twirl.NONE) + (self._settings.readings > 1)
        work = sum(e.shots * len(e.values) for e in self._experiments)
        shots = shot_budget.default_calibration_shots(
            experiment.shots * experiment.pooling, work, doublings
        )
        if self._request.manifest.estimates is None:
            shots = min(shots, _MOST_SAMPLER_CALIBRATION)
        return int(max(min(shots, self._affordable(0) / TOLERANCE**0.5), _SMALLEST_CALIBRATION))

    def _affordable(self, extra_jobs: int) -> float:
        """The most executions for a default calibration.

        A sampler's job may cost twice the unwrapped one, and no job may pass its time limit.
        """
        if self._settings.calibration_shots is not None:
            return math.inf
        adapter, experiments = self._adapter, self._experiments
        work = sum(e.shots * len(e.values) for e in experiments)
        most = math.inf
        if self._request.manifest.estimates is None:
            most = work + _JOB_IN_EXECUTIONS * (1 - extra_jobs * (not adapter.local))
        if adapter.max_seconds is not None:
            left = adapter.max_seconds / SECONDS_PER_EXECUTION - _JOB_IN_EXECUTIONS
            most = min(most, left if extra_jobs else left - work)
        return most

    def _covering(self, experiment: Experiment, twirl: Twirl) -> CachedCalibration | None:
        needed = set(twirling.qubits_to_calibrate(experiment, twirl, self._adapter))
        return next((c for c in reversed(self._cached) if needed <= set(c.spec.qubits)), None)

    def _reusable(self, experiment: Experiment, twirl: Twirl) -> CachedCalibration | None:
        cached = self._covering(experiment, twirl)
        enough = cached and _TOP_UP_AT * cached.spec.shots >= self._shots_wanted(experiment, twirl)
        return cached if enough else None

    def _new_calibration(
        self, lacking: Sequence[int], twirls: Sequence[Twirl]
    ) -> tuple[tuple[Label, ...], int, CachedCalibration | None]:
        """Its qubits and shots, and the finished calibration that it tops up, if there is one."""
        pairs = [(self._experiments[k], twirls[k]) for k in lacking]
        if not pairs:
            return (), 0, None
        shots = max(self._shots_wanted(*pair) for pair in pairs)
        earlier, *others = {self._covering(*pair) for pair in pairs}
        if earlier and not others and earlier.finished and _portable(earlier.finished._to_json()):
            return earlier.spec.qubits, shots - earlier.spec.shots, earlier
        labels = (q for pair in pairs for q in twirling.qubits_to_calibrate(*pair, self._adapter))
        return tuple(dict.fromkeys(labels)), shots, None

    def _need(
        self,
        experiment: Experiment,
        twirl: Twirl,
        source: ReadoutModel | CachedCalibration | None,
        new_qubits: Sequence[Label],
    ) -> _Need:
        resting: tuple[int, ...] = ()
        if self._adapter.crosstalk and not isinstance(source, ReadoutModel):
            calibrated = new_qubits if source is None else source.spec.qubits
            resting = twirling.resting_qubits(experiment, calibrated, self._adapter)
        return _Need(source, id(source), twirl is not Twirl.NONE, resting)

    def _arrange(
        self,
        experiment: Experiment,
        twirl: Twirl,
        source: ReadoutModel | CachedCalibration | None,
        model: int,
        new_qubits: Sequence[Label],
    ) -> ExperimentSetup:
        if twirl is Twirl.NONE:
            return ExperimentSetup(experiment, twirl, model)
        known = self._settings.model
        if known is not None:
            calibrated: Sequence[Label] = twirling.averaged_qubits(known, experiment)
        elif isinstance(source, CachedCalibration):
            calibrated = source.spec.qubits
            if experiment.steering and source.finished:
                known = source.finished.fit("tpn")
        else:
            calibrated = new_qubits
        spectators = twirling.spectators(experiment, calibrated, self._adapter)
        if twirl is Twirl.SAMPLERS:
            return ExperimentSetup(experiment, twirl, model, spectators)
        errors = None
        if experiment.steering:
            errors = branches.guess_errors(experiment, known, self._adapter)
            branches.checked_overhead(experiment, errors)
        masks = twirling.mask_number(experiment, len(spectators), self._adapter)
        return ExperimentSetup(experiment, twirl, model, spectators, masks, errors)

    def _calibration_size(self, width: int, shots: int, extra_jobs: int) -> CalibrationSize:
        affordable = max(self._affordable(extra_jobs), TOLERANCE * _SMALLEST_CALIBRATION)
        shots = max(int(min(shots, affordable / TOLERANCE**0.5)), 2)
        most = shot_budget.masks_wanted(width, shots)
        fewest = min(
            shot_budget.fewest_masks(width), shot_budget.power_of_two_below(max(shots / 4, 2))
        )
        if self._adapter.independent:
            most = min(most, fewest)
        # Two complementary states are enough for independent errors, or for random masks.
        if self._samplers_twirl or (
            self._adapter.independent and not twirling.is_cheap(width, self._adapter)
        ):
            fewest = most = 2
        return CalibrationSize(shots, int(TOLERANCE * shots), affordable, fewest, most)

    def _lay_out(
        self,
        items: Sequence[ExperimentSetup],
        lacking: Sequence[int],
        qubits: tuple[Label, ...],
        shots: int,
        earlier: CachedCalibration | None,
    ) -> tuple[list[JobContent], list[ExperimentRecord], CalibrationSpec | None]:
        """One piece of work per shot count. The calibration joins the first that needs it."""
        work, records, new = [], {}, None
        for count in dict.fromkeys(item.experiment.shots for item in items):
            members = [k for k, item in enumerate(items) if item.experiment.shots == count]
            group = [items[k] for k in members]
            randomizations = self._adapter.wanted_randomizations(count, self._own_twirl)
            joined = None
            if lacking and lacking[0] in members:
                wanted = self._calibration_size(len(qubits), shots, 0)
                joined = shared_rows(group, wanted, randomizations, self._adapter)
            size = joined.size if joined else own_rows(group, randomizations)
            pubs = []
            for k in members:
                own, records[k] = lay_out(items[k], k, size, self._adapter, self._rng)
                pubs += own
            if joined:
                part, new = self._calibration(qubits, joined.states, joined.repeats, size, earlier)
                pubs += part.pubs
            work.append(JobContent(tuple(pubs), size.randomizations))
        if lacking and new is None:
            states, repeats, each = self._calibration_size(len(qubits), shots, 1).alone()
            twirls = self._adapter.wanted_randomizations(states * repeats * each, self._own_twirl)
            size = shot_budget.row_size(
                states * repeats * each, states * repeats, twirls and min(twirls, shots // 16 + 1)
            )
            part, new = self._calibration(qubits, states, repeats, size, earlier)
            work.append(part)
        return work, [records[k] for k in range(len(items))], new

    def _calibration(
        self,
        qubits: tuple[Label, ...],
        states: int,
        repeats: int,
        size: RowSize,
        earlier: CachedCalibration | None,
    ) -> tuple[JobContent, CalibrationSpec]:
        builder = CalibrationBuilder(
            qubits,
            backend=self._adapter.backend,
            seed=self._rng,
            num_masks=states,
            readings=self._settings.readings,
        )
        pubs = builder._tagged_pubs(repeats, size.shots, twirled=self._samplers_twirl)
        shots = states * repeats * size.shots
        masks = states * repeats * (size.randomizations or 1) if self._samplers_twirl else states
        if earlier is not None:
            pubs[0] = replace(
                pubs[0], tag=replace(pubs[0].tag, earlier=earlier.calibration()._to_json())
            )
            shots, masks = shots + earlier.spec.shots, max(masks, earlier.spec.masks)
        settings = self._adapter.noise_settings()
        spec = CalibrationSpec(qubits, shots, masks, self._samplers_twirl, settings)
        return JobContent(tuple(pubs), size.randomizations), spec

    def _model_record(
        self,
        number: int,
        need: _Need,
        items: Sequence[ExperimentSetup],
        new: CalibrationSpec | None,
    ) -> ModelRecord:
        """How another process finds the model."""
        source, twirled, preparation = need.source, need.twirled, self._settings.preparation_error
        fit = self._request.fit if twirled and preparation is None else "auto"
        fit = "tpn" if self._adapter.independent else fit
        record = ModelRecord(twirled, fit, preparation, resting=need.resting)
        if source is None:
            return replace(record, masks=new.masks if new else 0)
        if isinstance(source, CachedCalibration):
            record = replace(record, masks=source.spec.masks, job_id=source.job_id())
            if source.finished is None:
                return record
            source = source.model(record)
        else:
            record = replace(record, masks=source._provenance.num_masks)
        used = {
            label for item in items if item.model == number for label in item.experiment.measured
        }
        model = _portable(_marginal_json(source, used))
        return replace(record, model=model, too_large=model is None)

    def _warnings(self, items: Sequence[ExperimentSetup]) -> list[str]:
        settings, found = self._settings, self._adapter.warnings()
        if settings.model is not None:
            found += provenance_warnings(
                settings.model, self._adapter.name, now(), settings.max_age
            )
        for item in items:
            experiment = item.experiment
            twirls = self._adapter.wanted_randomizations(experiment.shots, self._own_twirl)
            if item.twirl is Twirl.SAMPLERS and twirls == 1:
                found.append(
                    f"IBM's twirling gives {experiment.shots} shots a single mask, which averages "
                    "nothing. Use more shots, or turn `options.twirling.enable_measure` off."
                )
            flipped = {
                *experiment.clbits,
                *(experiment.measurements.steering if experiment.steering else ()),
            }
            if item.twirl is Twirl.OURS and stretches_schedule(experiment.circuit, flipped):
                found.append(
                    f"Circuit {experiment.circuit.name!r} has delays, and the flips around a "
                    "mid-circuit measurement lengthen that qubit's schedule alone. Put barriers "
                    "directly before and after the measurement, or pass twirl=False."
                )
        return list(dict.fromkeys(found))


def _portable(data: Json) -> Json | None:
    return data if len(json.dumps(data)) <= _LARGEST_PORTABLE else None


def _marginal_json(model: ReadoutModel, qubits: Collection[Label]) -> Json:
    model._require(qubits)
    marginal = model.marginal([label for label in model.qubits if label in qubits])
    return {**marginal._to_json(), "provenance": replace(model._provenance, masks=()).to_json()}


def _with_manifest(job: JobContent, manifest: Json) -> JobContent:
    first, *rest = job.pubs
    return replace(job, pubs=(replace(first, tag=replace(first.tag, manifest=manifest)), *rest))
