"""From a job's manifest and the results of its inner jobs to the mitigated result.

The manifest travels with the job, so the same code finishes it here and in another process.
"""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
from qiskit.primitives import PrimitiveResult

from qiskit_rem._types import Json
from qiskit_rem.circuits.returned import TaggedResult, run_times
from qiskit_rem.errors import warn
from qiskit_rem.execution.experiment import ExperimentData, mask_design, read_experiments
from qiskit_rem.execution.manifest import JobManifest
from qiskit_rem.execution.settings import DEFAULT_REUSE_SECONDS
from qiskit_rem.labels import show
from qiskit_rem.mitigation.distributions.batch import run_batch
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.suitability import DEFAULT_MODEL_AGE, provenance_warnings
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.outcomes.facts import FACTS_KEY, Facts
from qiskit_rem.outcomes.marked import MarkedPubResult
from qiskit_rem.outcomes.registers import to_data
from qiskit_rem.primitives.estimates import estimate_pub
from qiskit_rem.primitives.results import MitigatedPubResult

# IBM's entries under these keys describe the rows that were sent, not the user's PUBs.
_KEYS_OF_ROWS = ("shots", "execution", "executor")
_DRY_RUN = "This was a dry run. Its numbers are mock data, and its calibration is not kept."


def raw_result(manifest: JobManifest, results: Sequence[TaggedResult]) -> PrimitiveResult:
    pubs = []
    for record, shots, metadata, _ in read_experiments(manifest, results):
        if record.branches:
            # The other rows took wrong branches on purpose.
            shots = shots[:, np.resize(record.branches.strata, shots.shape[1]) == 0]
            metadata["shots"] = shots.shape[1]
        facts = Facts(False, record.twirled, record.qubits)
        data = to_data(record.registers, record.shape, shots, facts)
        pubs.append(MarkedPubResult(data, {**metadata, FACTS_KEY: facts.to_json()}))
    return PrimitiveResult(pubs, {"version": 2})


def build_result(
    manifest: JobManifest,
    results: Sequence[TaggedResult],
    models: Sequence[ReadoutModel],
    executor: Executor | None,
    replacement_shots: int = 0,
) -> PrimitiveResult:
    """`models` go with `manifest.models`. `replacement_shots` were spent outside `results`."""
    experiments, spent = read_experiments(manifest, results), replacement_shots
    for result in results:
        if result.tag and result.tag.calibration:
            spent += result.shots * result.tag.count
    warnings = [
        text
        for data in experiments
        for text in _warnings(manifest, data, models[data.record.model])
    ]
    rng, pubs = np.random.default_rng(manifest.seed), []
    for data in experiments if manifest.estimates is None else ():
        pub, more = _mitigate_pub(manifest, data, models[data.record.model], rng, executor)
        pubs.append(pub)
        warnings += more
    for number in range(len(manifest.estimates or ())):
        own = [
            data for data in experiments if data.record.basis and data.record.basis.pub == number
        ]
        estimated, more = estimate_pub(manifest, number, own, models, rng)
        pubs.append(estimated)
        warnings += more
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
    batch = [Outcomes(*bits.tally(point), len(labels)) for point in data.shots]
    distributions, warnings = run_batch(
        batch, model, model._without_dead(labels), manifest.method, manifest.options, executor
    )
    shots = np.array([distribution._sample(rng) for distribution in distributions])
    facts = Facts(True, record.twirled, labels)
    mitigated = to_data(record.registers, record.shape, shots, facts)
    raw = to_data(record.registers, record.shape, data.shots, Facts(False, record.twirled, labels))
    metadata = {**data.metadata, FACTS_KEY: facts.to_json()}
    design = mask_design(data, manifest.models[record.model].masks)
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
