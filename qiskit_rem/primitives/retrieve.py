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

from qiskit_rem._types import Json, Options, Seed
from qiskit_rem.arguments import check_flag, check_options, make_rng
from qiskit_rem.circuits.measurements import read_measurements, read_registers
from qiskit_rem.circuits.returned import (
    TaggedResult,
    backend_name_of,
    circuits_of,
    keeping_private_reads,
    read_results,
    sampler_twirled,
)
from qiskit_rem.circuits.tags import Tag, read_tag
from qiskit_rem.circuits.timing import has_mid_circuit_measurement
from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.execution.experiment import Experiment
from qiskit_rem.execution.manifest import ExperimentRecord, JobManifest, ModelRecord, Twirl
from qiskit_rem.inputs import check_same_qubits
from qiskit_rem.labels import Label, show
from qiskit_rem.mitigation.distributions.batch import check_executor
from qiskit_rem.mitigation.distributions.methods import OPTION_NAMES
from qiskit_rem.models.base import ReadoutModel, check_model
from qiskit_rem.models.provenance import read_time
from qiskit_rem.models.suitability import (
    DEFAULT_MODEL_AGE,
    depends_on_twirl,
    provenance_warnings,
    untranspiled_warnings,
)
from qiskit_rem.outcomes.facts import facts_of
from qiskit_rem.primitives.build_result import build_result
from qiskit_rem.primitives.job import MitigatedJob
from qiskit_rem.primitives.job_models import model_finder
from qiskit_rem.primitives.sampler import portable_options
from qiskit_rem.wire.executor import Sweep
from qiskit_rem.wire.programs import sweep_of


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
        circuits: The circuits or PUBs that ran, in order, or an Executor's program. They can be
            left out where the job holds them, as IBM's jobs and a wrapper's ``raw_result()`` do.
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
    check_options("mitigate_result", options, OPTION_NAMES)
    if method is not None:
        portable_options(method, options)
    results = read_results(result, _sweeps(circuits))
    with keeping_private_reads(results):
        manifest, results, others = _manifest_of(results, given, model, twirled)
        manifest = _with_choices(manifest, method, options, seed)
        if model is not None:
            # Where the sampler says when the job ran, `build_result` checks the model's age.
            sent = None if any(r.time for r in results) else read_time(manifest.time)
            warn(*provenance_warnings(model, manifest.backend, sent, DEFAULT_MODEL_AGE))
            manifest = replace(manifest, max_age=None)
        own_job = result if isinstance(result, MitigatedJob) else None
        find_model = model_finder(manifest, model, own_job, results, others)
        return build_result(manifest, results, find_model, executor)


def _manifest_of(
    results: list[TaggedResult],
    given: Sequence[QuantumCircuit],
    model: ReadoutModel | None,
    twirled: bool | None,
) -> tuple[JobManifest, list[TaggedResult], list[TaggedResult]]:
    """The manifest, the results that it describes, and those that only hold its calibrations."""
    if not any(returned.tag for returned in results) and len(given) == len(results):
        results = [replace(r, tag=read_tag(c.metadata)) for r, c in zip(results, given)]
    results, others = _one_run(results)
    if (manifest := _own_manifest(results)) is None:
        manifest, results = _plain_manifest(results, given, model, twirled)
    elif manifest.estimates is None and len(given) == len(manifest.experiments):
        for circuit, record in zip(given, manifest.experiments):
            if read_tag(circuit.metadata) is None:
                check_same_qubits(_labels(circuit), record.qubits, f"Circuit {circuit.name!r}")
    return manifest, results, others


def _with_choices(
    manifest: JobManifest, method: str | None, options: Options, seed: Seed
) -> JobManifest:
    if manifest.estimates is not None and (method or options):
        raise MitigationError("An estimator's job takes no method or options.")
    if method or options:
        method = method or manifest.method
        manifest = replace(manifest, method=method, options=portable_options(method, options))
    return manifest if seed is None else replace(manifest, seed=int(make_rng(seed).integers(2**53)))


def _sweeps(circuits: object) -> Sequence[Sweep]:
    """If the Executor's program or its items were passed, the axes that they sweep."""
    items = _entries(circuits)
    is_program = all(hasattr(item, "chunk_size") for item in items)
    return [sweep_of(item) for item in items] if is_program else ()


def _entries(circuits: object) -> Sequence[object]:
    if circuits is None:
        return ()
    listed = getattr(circuits, "items", circuits)
    return listed if isinstance(listed, Sequence) else [circuits]


def _circuits(circuits: object) -> list[QuantumCircuit]:
    found = [
        pub[0] if isinstance(pub, tuple | list) and pub else getattr(pub, "circuit", pub)
        for pub in _entries(circuits)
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
            warn(
                f"Jobs {show(sorted(filter(None, shared)))} come from an earlier call of `run`, "
                "and only their calibration is used here. Pass them alone for their own PUBs."
            )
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
    first, *further = dict.fromkeys(map(backend_name_of, jobs or [None]))
    for name in further:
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
        backend=first,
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
