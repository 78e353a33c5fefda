"""From a job's manifest and the results of its inner jobs to the mitigated result.

The manifest travels with the job, so the same code finishes it here and in another process.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from qiskit_rem._types import Json
from qiskit_rem.circuits.returned import TaggedResult, run_times
from qiskit_rem.errors import warn
from qiskit_rem.execution.experiment import ExperimentData, mask_design, read_experiments
from qiskit_rem.execution.manifest import JobManifest
from qiskit_rem.execution.settings import DEFAULT_REUSE_SECONDS
from qiskit_rem.labels import show
from qiskit_rem.mitigation.distributions.batch import run_batch
from qiskit_rem.mitigation.expectation.scatter import random_masks
from qiskit_rem.models.base import ReadoutModel, from_dry_run, without_dead
from qiskit_rem.models.suitability import DEFAULT_MODEL_AGE, provenance_warnings
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.outcomes.distribution import shuffled_shots
from qiskit_rem.outcomes.facts import FACTS_KEY, Facts
from qiskit_rem.outcomes.marked import MarkedPubResult
from qiskit_rem.outcomes.registers import to_data
from qiskit_rem.primitives.estimates import estimate_pub
from qiskit_rem.primitives.results import MitigatedPubResult

# IBM's entries under these keys describe the rows that were sent, not the user's PUBs.
_KEYS_OF_ROWS = ("shots", "execution", "executor")
_DRY_RUN = "This was a dry run. Its numbers are mock data, and its calibration is not kept."


def _missing_pub() -> PubResult:
    """It holds the place of a PUB that did not run, so that the others keep their numbers."""
    return PubResult(DataBin(), {"missing": True})


def _warn_of_missing(pubs: Sequence[PubResult]) -> None:
    if missing := [number for number, pub in enumerate(pubs) if pub.metadata.get("missing")]:
        warn(
            f"PUBs {show(missing)} have no data in this result, because a job that held them has "
            "failed or was not passed. The other PUBs are whole."
        )


def raw_result(manifest: JobManifest, results: Sequence[TaggedResult]) -> PrimitiveResult:
    pubs = []
    for experiment in read_experiments(manifest, results):
        if experiment is None:
            pubs.append(_missing_pub())
            continue
        record, shots, metadata, _ = experiment
        if record.branches:
            # The other rows took wrong branches on purpose.
            shots = shots[:, np.resize(record.branches.strata, shots.shape[1]) == 0]
            metadata["shots"] = shots.shape[1]
        facts = Facts(False, record.twirled, record.qubits)
        data = to_data(record.registers, record.shape, shots, facts)
        pubs.append(MarkedPubResult(data, {**metadata, FACTS_KEY: facts.to_json()}))
    _warn_of_missing(pubs)
    return PrimitiveResult(pubs, {"version": 2})


def build_result(
    manifest: JobManifest,
    results: Sequence[TaggedResult],
    find_model: Callable[[int], ReadoutModel],
    executor: Executor | None,
    replacement_shots: int = 0,
) -> PrimitiveResult:
    """`find_model(k)` is that of `manifest.models[k]`. `replacement_shots` are not in `results`."""
    experiments, spent = read_experiments(manifest, results), replacement_shots
    for result in results:
        if result.tag and result.tag.calibration:
            spent += result.shots * result.tag.count
    whole = [data for data in experiments if data is not None]
    models = {k: find_model(k) for k in dict.fromkeys(data.record.model for data in whole)}
    for k in models if manifest.dry_run else ():
        if manifest.models[k].in_this_job:
            models[k] = from_dry_run(models[k])
    warnings = [
        text for data in whole for text in _warnings(manifest, data, models[data.record.model])
    ]
    rng, finished = np.random.default_rng(manifest.seed), list[tuple[PubResult, list[str]] | None]()
    if manifest.estimates is None:
        for data in experiments:
            finished.append(
                data and _mitigate_pub(manifest, data, models[data.record.model], rng, executor)
            )
    else:
        bases: list[list[ExperimentData | None]] = [[] for _ in manifest.estimates]
        for record, data in zip(manifest.experiments, experiments):
            assert record.basis is not None
            bases[record.basis.pub].append(data)
        for number, own in enumerate(bases):
            ran = [data for data in own if data is not None]
            finished.append(estimate_pub(manifest, number, ran, models, rng) if all(own) else None)
    pubs = [_missing_pub() if entry is None else entry[0] for entry in finished]
    warnings += [text for entry in finished if entry is not None for text in entry[1]]
    _warn_of_missing(pubs)
    for pub in pubs:
        pub.metadata["calibration_shots"] = spent
    warn(*([_DRY_RUN] if manifest.dry_run else dict.fromkeys(warnings)))
    return PrimitiveResult(pubs, {**_job_metadata(results), "calibration_shots": spent})


def _mitigate_pub(
    manifest: JobManifest,
    data: ExperimentData,
    model: ReadoutModel,
    rng: np.random.Generator,
    executor: Executor | None,
) -> tuple[MitigatedPubResult, list[str]]:
    record, labels = data.record, data.record.qubits
    design = mask_design(data, manifest.models[record.model].masks)
    batch = [
        Outcomes(*bits.tally(point), len(labels), random_masks(design)) for point in data.shots
    ]
    distributions, warnings = run_batch(
        batch, model, without_dead(model, labels), manifest.method, manifest.options, executor
    )
    shots = np.array([shuffled_shots(distribution, rng) for distribution in distributions])
    facts = Facts(True, record.twirled, labels)
    mitigated = to_data(record.registers, record.shape, shots, facts)
    raw = to_data(record.registers, record.shape, data.shots, Facts(False, record.twirled, labels))
    metadata = {**data.metadata, FACTS_KEY: facts.to_json()}
    pub = MitigatedPubResult(mitigated, metadata, raw, distributions, model, labels, design)
    return pub, warnings


def _job_metadata(results: Sequence[TaggedResult]) -> Json:
    inner = results[0].metadata if results else {}
    metadata = {key: value for key, value in inner.items() if key not in _KEYS_OF_ROWS}
    jobs = [
        {"job_id": result.job_id, "start": min(times).isoformat(), "stop": max(times).isoformat()}
        for result in {id(result.metadata): result for result in results}.values()
        if (times := run_times(result.metadata))
    ]
    return {**metadata, "version": 2, **({"jobs": jobs} if jobs else {})}


def _warnings(manifest: JobManifest, data: ExperimentData, model: ReadoutModel) -> list[str]:
    record = data.record
    found = [record.warning] if record.warning else []
    labels = {*record.qubits, *(record.branches.qubits if record.branches else ())}
    if dead := [label for label in model.dead_qubits if label in labels]:
        found.append(
            f"Qubits {show(dead)} are dead: they read alike whether prepared in 0 or 1. Their bits "
            "are left raw and carry no information. Measure other qubits."
        )
    if data.shots.shape[1] < record.shots:
        found.append(
            f"The sampler returned {data.shots.shape[1]} of the {record.shots} shots asked for. "
            "The result holds those that came."
        )
    max_age = DEFAULT_MODEL_AGE if manifest.max_age is None else manifest.max_age
    if manifest.models[record.model].in_this_job:
        # `max_age=0` asks for a calibration in every job, which cannot be simultaneous with it.
        max_age = max(max_age, DEFAULT_REUSE_SECONDS)
    return found + provenance_warnings(model, None, data.time, max_age)
