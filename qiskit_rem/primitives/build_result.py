"""From an order and the raw results of its jobs to the mitigated result.

An order is plain JSON that travels in circuit metadata, so the same code finishes a job here
and in another process. `docs/files.md` describes it.
"""

import json
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from qiskit.primitives import PrimitiveResult, SamplerPubResult

from qiskit_rem._types import Json, Words
from qiskit_rem.circuits.tags import TAG_KEY, TaggedResult
from qiskit_rem.errors import warn
from qiskit_rem.execution.experiment import task_shots
from qiskit_rem.labels import Label, as_bit_labels, show
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.primitives.estimates import estimate_pub
from qiskit_rem.primitives.results import mitigate_shots, to_data

_LARGEST_PORTABLE_MODEL = 500_000


def portable_model(model: ReadoutModel, qubits: Collection[Label]) -> Json | None:
    """The part of a model that a job needs, or None if that is too large to send with it."""
    marginal = model.marginal([label for label in model.qubits if label in qubits])
    data = {**marginal._to_json(), "provenance": replace(model._provenance, masks=()).to_json()}
    return data if len(json.dumps(data)) <= _LARGEST_PORTABLE_MODEL else None


def _unflip(order: Json, results: Sequence[TaggedResult]) -> list[tuple[Json, Words, Json]]:
    """Each task's record, its shots and the metadata of its PUB."""
    by_task: list[list[TaggedResult]] = [[] for _ in order["tasks"]]
    for returned in results:
        if returned.tag and "task" in returned.tag:
            by_task[returned.tag["task"]].append(returned)
    tasks = []
    for record, own in zip(order["tasks"], by_task):
        shots, metadata = task_shots(record, own), dict(own[0].pub.metadata)
        circuit = metadata.get("circuit_metadata") or {}
        metadata["circuit_metadata"] = {key: circuit[key] for key in circuit if key != TAG_KEY}
        tasks.append(
            (record, shots, {**metadata, "shots": shots.shape[1], "twirled": record["twirled"]})
        )
    return tasks


def raw_result(order: Json, results: Sequence[TaggedResult]) -> PrimitiveResult:
    pubs = [
        SamplerPubResult(to_data(record, shots), metadata)
        for record, shots, metadata in _unflip(order, results)
    ]
    return PrimitiveResult(pubs, {"version": 2})


def finish(
    order: Json,
    results: Sequence[TaggedResult],
    models: Sequence[Callable[[], ReadoutModel]],
    executor: Executor | None,
) -> PrimitiveResult:
    tasks, fitted = _unflip(order, results), [model() for model in models]
    spent = sum(
        r.pub.join_data().num_shots * r.tag["count"]
        for r in results
        if r.tag and "calibration" in r.tag
    )
    doubts = [
        doubt
        for record, shots, _ in tasks
        for doubt in _task_doubts(record, shots, fitted[record["model"]])
    ]
    rng, pubs = np.random.default_rng(order["seed"]), []
    if order["kind"] == "sampler":
        for record, shots, metadata in tasks:
            labels, model = as_bit_labels(record["qubits"]), fitted[record["model"]]
            metadata["calibration_shots"] = spent
            pub, more = mitigate_shots(order, record, shots, model, labels, metadata, rng, executor)
            pubs.append(pub)
            doubts += more
    for number, about in enumerate(order.get("pubs", ())):
        own = [task for task in tasks if task[0]["pub"] == number]
        metadata = {
            "shots": min((shots.shape[1] for _, shots, _ in own), default=about["shots"]),
            "circuit_metadata": own[0][2]["circuit_metadata"] if own else {},
            "twirled": any(record["twirled"] for record, _, _ in own),
            "num_bases": len(own),
            "calibration_shots": spent,
        }
        pub, more = estimate_pub(
            about, [(r, shots, fitted[r["model"]]) for r, shots, _ in own], metadata, rng
        )
        pubs.append(pub)
        doubts += more
    for doubt in dict.fromkeys(doubts):
        warn(doubt)
    inner = dict(results[0].metadata) if results else {}
    # IBM's sampler puts the shots of one row there.
    inner.pop("shots", None)
    return PrimitiveResult(pubs, {**inner, "version": 2, "calibration_shots": spent})


def _task_doubts(record: Json, shots: Words, model: ReadoutModel) -> list[str]:
    doubts = [record["doubt"]] if record["doubt"] else []
    labels = as_bit_labels(record["qubits"])
    if dead := [label for label in model.dead_qubits if label in labels]:
        doubts.append(
            f"Qubits {show(dead)} are dead: they read alike whether prepared in 0 or 1. Their bits "
            "are left raw and carry no information. Measure other qubits."
        )
    if shots.shape[1] < record["shots"]:
        doubts.append(
            f"The sampler returned {shots.shape[1]} of the {record['shots']} shots asked for. "
            "The result holds those that came."
        )
    return doubts
