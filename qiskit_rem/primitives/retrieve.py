"""Mitigating a job that has already run."""

import contextlib
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, PrimitiveResult

from qiskit_rem._types import Json, Seed
from qiskit_rem.arguments import check_flag, make_rng
from qiskit_rem.circuits.collect import gather
from qiskit_rem.circuits.measurements import read_measurements, read_registers
from qiskit_rem.circuits.returned import (
    TaggedResult,
    backend_name_of,
    circuits_of,
    is_private,
    read_results,
    sampler_twirled,
)
from qiskit_rem.circuits.tags import Tag, read_tag
from qiskit_rem.circuits.timing import has_mid_circuit_measurement
from qiskit_rem.errors import MitigationError, naming_damage, warn
from qiskit_rem.execution.calibration_cache import fit_model
from qiskit_rem.execution.experiment import Experiment
from qiskit_rem.execution.manifest import ExperimentRecord, JobManifest, ModelRecord, Twirl
from qiskit_rem.inputs import check_same_qubits
from qiskit_rem.labels import Label
from qiskit_rem.mitigation.distributions.batch import check_executor
from qiskit_rem.models.base import ReadoutModel, check_model, require_qubits
from qiskit_rem.models.decode import matrix_bytes, model_from_json
from qiskit_rem.models.provenance import read_time
from qiskit_rem.models.suitability import (
    DEFAULT_MODEL_AGE,
    depends_on_twirl,
    match_twirling,
    provenance_warnings,
    untranspiled_warnings,
)
from qiskit_rem.outcomes.facts import facts_of
from qiskit_rem.primitives.build_result import build_result
from qiskit_rem.primitives.job import MitigatedJob, own_model
from qiskit_rem.primitives.sampler import portable_options
from qiskit_rem.wire.arrays import Unpacker


def mitigate_result(
    result: object,
    circuits: Sequence[Any] | QuantumCircuit | None = None,
    model: ReadoutModel | None = None,
    *,
    method: str | None = None,
    twirled: bool | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    **options: Any,
) -> PrimitiveResult:
    """Mitigate a finished job. This never submits anything.

    A job that :class:`MitigatedSampler` or :class:`MitigatedEstimator` submitted describes
    itself, so ``mitigate_result(service.job(job_id))`` finishes it in any process. Any other job of
    a sampler or of IBM's Executor needs a ``model``. An Executor's flips are undone, and its
    randomisations are pooled.

    Args:
        result: A job, its result or an Executor's item, or a list of them. It may be a job
            downloaded from IBM, as :func:`load` returns it.
        circuits: The circuits or PUBs that ran, in order. They can be left out where the job
            holds them, as IBM's jobs and a wrapper's ``raw_result()`` do.
        model: The readout noise. For a wrapper's job, it replaces the job's own in the PUBs whose
            qubits it has.
        method: As for :func:`mitigate`. The default is the wrapper's, or ``"auto"``.
        twirled: Whether the measurements of a plain job were twirled. The default is what the job
            or its result records. If that is unknown and matters, a warning says so.
        seed: For rounding to whole shots. The default gives the same shots every time.
        executor: Where to mitigate the points of a sweep.
        **options: The method's options.

    Returns:
        What a wrapper's job returns: a ``PrimitiveResult`` of :class:`MitigatedPubResult`, or of
        :class:`MitigatedEstimatorPubResult` for an estimator's job. If a job of split work has
        failed or is left out, its PUBs keep their places but have no data, and draw a warning.

    Raises:
        MitigationError: The result is already mitigated, holds no whole PUB of a wrapper's work, or
            does not match the circuits; or a model or the circuits are needed and missing.

    >>> import qiskit_rem as rem
    >>> from qiskit.primitives import StatevectorSampler
    >>> circuit = QuantumCircuit(1)
    >>> circuit.measure_all()
    >>> job = StatevectorSampler().run([circuit], shots=100)
    >>> model = rem.TensorProductModel.from_error_rates([(0.0, 0.1)])
    >>> rem.mitigate_result(job, [circuit], model)[0].data.meas.get_counts()
    {'0': 100}
    """
    # A private job can be read once only, so the arguments are checked first.
    given, executor = _circuits(circuits), check_executor(executor)
    model = None if model is None else check_model(model)
    results = read_results(result)
    if not any(returned.tag for returned in results) and len(given) == len(results):
        results = [replace(r, tag=read_tag(c.metadata)) for r, c in zip(results, given)]
    results, others = _one_run(results)
    if (manifest := _own_manifest(results)) is None:
        manifest, results = _plain_manifest(results, given, model, twirled)
    elif manifest.estimates is None and len(given) == len(manifest.experiments):
        for circuit, record in zip(given, manifest.experiments):
            if read_tag(circuit.metadata) is None:
                check_same_qubits(_labels(circuit), record.qubits, f"Circuit {circuit.name!r}")
    if manifest.estimates is not None and (method or options):
        raise MitigationError("An estimator's job takes no method or options.")
    if method or options:
        method = method or manifest.method
        manifest = replace(manifest, method=method, options=portable_options(method, options))
    if seed is not None:
        manifest = replace(manifest, seed=int(make_rng(seed).integers(2**53)))

    if model is not None:
        # Where the sampler says when the job ran, `build_result` checks the model's age.
        sent = None if any(r.time for r in results) else read_time(manifest.time)
        warn(*provenance_warnings(model, manifest.backend, sent, DEFAULT_MODEL_AGE))
        manifest = replace(manifest, max_age=None)

    def find_model(number: int) -> ReadoutModel:
        record = manifest.models[number]
        if model is not None and (
            _covers(model, manifest, number) or record.too_large or record.job_id
        ):
            reason = "nothing shows that these were (pass twirled=True if they were)"
            return match_twirling(model, record.twirled, reason)
        if isinstance(result, MitigatedJob):
            return own_model(result, number)
        return _travelling_model(record, results, others)

    if model is not None and not any(
        _covers(model, manifest, k) for k in range(len(manifest.models))
    ):
        require_qubits(model, [qubit for record in manifest.experiments for qubit in record.qubits])
    return build_result(manifest, results, find_model, executor)


def _covers(model: ReadoutModel, manifest: JobManifest, number: int) -> bool:
    """Whether it has the qubits of the experiments that use the job's model `number`."""
    known = {None, *model.qubits}
    return all(known.issuperset(r.qubits) for r in manifest.experiments if r.model == number)


def _circuits(circuits: object) -> list[QuantumCircuit]:
    pubs = (
        [circuits] if isinstance(circuits, QuantumCircuit) else () if circuits is None else circuits
    )
    if isinstance(pubs, Sequence):
        found = [
            pub[0] if isinstance(pub, tuple | list) and pub else getattr(pub, "circuit", pub)
            for pub in pubs
        ]
        if all(isinstance(circuit, QuantumCircuit) for circuit in found):
            return found
    raise MitigationError(
        f"circuits must be the list of circuits or PUBs that ran, got {circuits!r}."
    )


def _one_run(results: list[TaggedResult]) -> tuple[list[TaggedResult], list[TaggedResult]]:
    """The results of the call of `run` to finish, and those that only hold its calibrations."""
    runs: list[tuple[Json | None, list[TaggedResult]]] = []
    for _, group in groupby(results, lambda result: id(result.metadata)):
        job = list(group)
        manifest = next((r.tag.manifest for r in job if r.tag and r.tag.manifest), None)
        if (same := next((own for known, own in runs if known == manifest), None)) is None:
            runs.append((manifest, job))
        else:
            same += job
    described = [(JobManifest.from_json(manifest), own) for manifest, own in runs if manifest]
    if len(described) < 2:
        return results, []
    for candidate, own in described:
        shared = {name for record in candidate.models for name in (record.job_id or "").split(",")}
        rest = [theirs for _, theirs in runs if theirs is not own]
        if all(any(result.job_id in shared for result in theirs) for theirs in rest):
            return own, [result for theirs in rest for result in theirs]
    raise MitigationError("The results come from different calls of `run`. Finish each alone.")


def _own_manifest(results: Sequence[TaggedResult]) -> JobManifest | None:
    tags = [result.tag for result in results if result.tag]
    found = [tag.manifest for tag in tags if tag.manifest]
    if not found and any(tag.experiment is not None for tag in tags):
        raise MitigationError(
            "These PUBs are part of a wrapper's job. Pass the whole job or result."
        )
    return JobManifest.from_json(found[0]) if found else None


def _plain_manifest(
    results: list[TaggedResult],
    circuits: Sequence[QuantumCircuit | None],
    model: ReadoutModel | None,
    twirled: bool | None,
) -> tuple[JobManifest, list[TaggedResult]]:
    """The manifest that a wrapper would have written, for a job that had none."""
    if not circuits and all(facts_of(result.pub).qubits for result in results):
        circuits = [None] * len(results)
    jobs = list({id(result.job): result.job for result in results}.values())
    if circuits and model is not None:
        _check_given(circuits, results, jobs, model)
    circuits = circuits or [circuit for job in jobs for circuit in circuits_of(job)]
    if model is None:
        raise MitigationError(
            "This job was not made by a wrapper, so it needs a model. Pass `model`."
        )
    if len(circuits) != len(results):
        raise MitigationError(
            f"This job was not made by a wrapper, so its {len(results)} circuits must say which "
            f"qubits were read, but there are {len(circuits)}. Pass them as `circuits`. "
            + _where_circuits_are(jobs)
        )
    for name in {backend_name_of(job) for job in jobs} - {backend_name_of(jobs[0])} if jobs else ():
        warn(*provenance_warnings(model, name, None, DEFAULT_MODEL_AGE))
    records, flags = [], []
    for number, (result, circuit) in enumerate(zip(results, circuits)):
        flags.append(sampler_twirled(result) if twirled is None else check_flag("twirled", twirled))
        records.append(_plain_record(number, result, circuit, bool(flags[-1])))
    if None in flags and depends_on_twirl(model):
        warn(
            "This result does not record whether IBM's sampler twirled the measurements, so they "
            "are taken as untwirled, which is its default. Pass the job, or twirled=True or False."
        )
    manifest = JobManifest(
        tuple(records),
        tuple(ModelRecord(record.twirled, too_large=True) for record in records),
        seed=int(make_rng(0).integers(2**53)),
        backend=backend_name_of(jobs[0]) if jobs else None,
    )
    tags = (Tag(0, record.points, number) for number, record in enumerate(records))
    return manifest, [replace(result, tag=tag) for result, tag in zip(results, tags)]


def _where_circuits_are(jobs: Sequence[BasePrimitiveJob]) -> str:
    if any(hasattr(job, "backend_name") and job.inputs is None for job in jobs):
        return "A download has them in the file job-...-info.json, which was not beside its result."
    return "IBM's jobs hold their circuits unless they are private, but their results do not."


def _labels(circuit: QuantumCircuit) -> tuple[Label | None, ...]:
    """The qubit behind each bit of the circuit's registers, joined."""
    measurements = read_measurements(circuit)
    registers = read_registers(circuit, measurements)
    return tuple(measurements.labels[clbit] for _, clbits in registers for clbit in clbits)


def _check_given(
    circuits: Sequence[QuantumCircuit | None],
    results: Sequence[TaggedResult],
    jobs: Sequence[BasePrimitiveJob],
    model: ReadoutModel,
) -> None:
    """Compare the circuits that the user passed with what the shots or the jobs record."""
    recorded = [facts_of(result.pub).qubits for result in results]
    # Passing circuits is also the remedy for a job whose own cannot be fetched or read.
    with contextlib.suppress(Exception):
        if None in recorded and (ran := [_labels(c) for job in jobs for c in circuits_of(job)]):
            recorded = list(ran)
    for circuit, qubits in zip(circuits, recorded) if len(circuits) == len(recorded) else ():
        if circuit is not None:
            check_same_qubits(_labels(circuit), qubits, f"Circuit {circuit.name!r}")
            warn(*untranspiled_warnings(circuit, model) if qubits is None else ())


def _plain_record(
    number: int, result: TaggedResult, circuit: QuantumCircuit | None, twirled: bool
) -> ExperimentRecord:
    data, twirl = result.pub.data, Twirl.SAMPLERS if twirled else Twirl.NONE
    shape = tuple(getattr(next(iter(data.values()), None), "shape", data.shape))
    points = math.prod(shape)
    rounds = result.pub.metadata.get("num_randomizations") if twirled else None
    each = result.shots // rounds if isinstance(rounds, int) and rounds > 0 else None
    if circuit is None:
        sizes, labels = (
            tuple((name, data[name].num_bits) for name in data),
            facts_of(result.pub).qubits,
        )
        return ExperimentRecord(sizes, labels or (), shape, points, result.shots, twirl, number)
    measurements = read_measurements(circuit)
    registers = read_registers(circuit, measurements)
    if {name for name, clbits in registers if clbits} - set(data) or set(data) - set(
        dict(registers)
    ):
        raise MitigationError(
            f"PUB {number} has the registers {list(data)}, but its circuit has "
            f"{[name for name, _ in registers]}. Pass the circuits that ran, in order."
        )
    if twirled and "execution" in result.metadata and has_mid_circuit_measurement(circuit):
        warn(
            "IBM's server-side sampler twirls final measurements only. The mid-circuit bits were "
            "not twirled, so the asymmetry of their errors stays in the result. Mitigate those "
            "bits alone, with `mitigate` and an untwirled model."
        )
    values = np.empty((points, 0))
    experiment = Experiment(circuit, values, result.shots, measurements, registers, shape)
    return replace(experiment.record(twirl, number), shots_per_randomization=each)


def _travelling_model(
    record: ModelRecord, results: Sequence[TaggedResult], others: Sequence[TaggedResult]
) -> ReadoutModel:
    if record.model:
        with naming_damage("The job's model"):
            Unpacker().spend(matrix_bytes(record.model))
            return model_from_json(record.model)
    if record.job_id:
        return fit_model(gather(_shared_calibration(record.job_id, results, others)), record)
    if record.too_large:
        raise MitigationError(
            "This job's model was too large to travel with it. Pass it as `model`."
        )
    return fit_model(gather(results), record)


def _shared_calibration(
    job_ids: str, results: Sequence[TaggedResult], others: Sequence[TaggedResult]
) -> list[TaggedResult]:
    """The results of these jobs, from those that were passed or else from the job's service."""
    found = []
    for name in job_ids.split(","):
        passed = [result for result in others if result.job_id == name]
        # Fetching a private job would spend its one read without being asked.
        service = None if is_private(results[0].job) else getattr(results[0].job, "_service", None)
        if not passed and not hasattr(service, "job"):
            raise MitigationError(
                f"This job shares the calibration of job {job_ids}. Pass all the jobs in one list."
            )
        try:
            found += passed or read_results(service.job(name))  # type: ignore[union-attr]
        except Exception as error:
            raise MitigationError(
                f"This job shares the calibration of job {name}, which cannot be read: {error} "
                "Calibrate again, and pass the model as `model`."
            ) from error
    return found
