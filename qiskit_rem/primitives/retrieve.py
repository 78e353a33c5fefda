"""Mitigating a job that has already run."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import cache, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, PrimitiveResult

from qiskit_rem._types import Json, Seed
from qiskit_rem.arguments import check_flag, make_rng
from qiskit_rem.circuits.collect import gather
from qiskit_rem.circuits.measurements import read_measurements, read_registers
from qiskit_rem.circuits.tags import TaggedResult, read_results, read_tag
from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.execution.experiment import Experiment
from qiskit_rem.mitigation.distributions.batch import check_executor
from qiskit_rem.models.base import ReadoutModel, check_model
from qiskit_rem.models.decode import model_from_json
from qiskit_rem.models.provenance import device_name, read_time
from qiskit_rem.models.suitability import DEFAULT_MODEL_AGE, match_twirling, provenance_warnings
from qiskit_rem.primitives.build_result import finish
from qiskit_rem.primitives.sampler import portable_options


def mitigate_result(
    result: Any,
    circuits: Sequence[Any] | QuantumCircuit | None = None,
    model: ReadoutModel | None = None,
    *,
    method: str | None = None,
    twirled: bool | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    **options: Any,
) -> PrimitiveResult:
    """Mitigate a finished job, and return what the wrappers return.

    A job that :class:`MitigatedSampler` or :class:`MitigatedEstimator` submitted describes
    itself, so ``mitigate_result(service.job(job_id))`` finishes it in any process. Any other
    sampler job needs ``circuits`` and ``model``.

    Args:
        result: A job or its result, or a list of them if the work was split.
        circuits: The circuits or PUBs that ran, in order.
        model: The noise. For a wrapper's job, it replaces the job's own.
        method: As for :func:`mitigate`, like ``**options``. The default is the wrapper's, or
            ``"auto"``.
        twirled: Whether the measurements of a plain job were twirled. The default is what IBM's
            sampler recorded in the result, or else False.
        seed: For rounding to whole shots. The default for a wrapper's job is its own.
        executor: Where to mitigate the points of a sweep.
    """
    results, pubs = read_results(result), _circuits(circuits)
    if not any(returned.tag for returned in results) and len(pubs) == len(results):
        results = [r._replace(tag=read_tag(pub.metadata)) for r, pub in zip(results, pubs)]
    orders = [r.tag["order"] for r in results if r.tag and "order" in r.tag]
    if any(order != orders[0] for order in orders):
        raise MitigationError("The results come from different calls of `run`. Finish each alone.")
    if orders:
        order = dict(orders[0])
    elif any(returned.tag and "task" in returned.tag for returned in results):
        raise MitigationError(
            "These PUBs are part of a wrapper's job. Pass the whole job or result."
        )
    else:
        order, results = _plain_order(results, pubs, model, twirled)
        backend = getattr(result, "backend", None)
        order["backend"] = device_name(backend() if callable(backend) else None)
    if order["kind"] == "estimator" and (method or options):
        raise MitigationError("An estimator's job takes no method or options.")
    if method or options:
        order["method"] = method or order["method"]
        order["options"] = portable_options(order["method"], options)
    if seed is not None or "seed" not in order:
        order["seed"] = int(make_rng(0 if seed is None else seed).integers(2**53))

    models: list[Callable[[], ReadoutModel]]
    if model is None:
        calibration = cache(partial(gather, results))
        models = [partial(_own_model, about, calibration) for about in order["models"]]
    else:
        time = (results[0].time if results else None) or read_time(order["time"])
        for doubt in provenance_warnings(
            check_model(model), order["backend"], time, DEFAULT_MODEL_AGE
        ):
            warn(doubt)
        reason = "nothing shows that these were (pass twirled=True if they were)"
        models = [
            partial(match_twirling, model, about["twirled"], reason) for about in order["models"]
        ]
    return finish(order, results, models, check_executor(executor))


def _circuits(circuits: Any) -> list[QuantumCircuit]:
    pubs = (
        [circuits] if isinstance(circuits, QuantumCircuit) else () if circuits is None else circuits
    )
    if isinstance(pubs, Sequence):
        found = [
            pub[0] if isinstance(pub, tuple) and pub else getattr(pub, "circuit", pub)
            for pub in pubs
        ]
        if all(isinstance(circuit, QuantumCircuit) for circuit in found):
            return found
    raise MitigationError(
        f"circuits must be the list of circuits or PUBs that ran, got {circuits!r}."
    )


def _plain_order(
    results: list[TaggedResult],
    circuits: list[QuantumCircuit],
    model: ReadoutModel | None,
    twirled: bool | None,
) -> tuple[Json, list[TaggedResult]]:
    """The order that a wrapper would have written, for a job that had none."""
    if model is None or len(circuits) != len(results):
        raise MitigationError(
            f"This job was not made by a wrapper, so it needs a model and its {len(results)} "
            f"circuits; got {'no' if model is None else 'a'} model and {len(circuits)} circuits."
        )
    records, tagged = [], []
    for number, (returned, circuit) in enumerate(zip(results, circuits)):
        measurements = read_measurements(circuit)
        registers, data = read_registers(circuit, measurements), returned.pub.data
        if set(data) != {name for name, _ in registers}:
            raise MitigationError(
                f"PUB {number} has the registers {list(data)}, but its circuit has "
                f"{[name for name, _ in registers]}. Pass the circuits that ran, in order."
            )
        first = data[registers[0][0]]
        shape, shots = (first.shape, first.num_shots) if isinstance(first, BitArray) else ((), 1)
        points = int(np.prod(shape))
        task = Experiment(
            circuit, np.empty((points, 0)), shots, measurements, registers, {"shape": list(shape)}
        )
        flag = returned.twirled if twirled is None else check_flag("twirled", twirled)
        records.append(task.record(np.zeros((1, len(task.labels)), np.uint8), flag, number))
        tagged.append(returned._replace(tag={"task": number, "first": 0, "count": points}))
    models = [{"twirled": record["twirled"]} for record in records]
    order: Json = {"kind": "sampler", "method": "auto", "options": {}, "time": None}
    return {**order, "tasks": records, "models": models}, tagged


def _own_model(about: Json, calibration: Callable[[], Any]) -> ReadoutModel:
    if about.get("model"):
        return model_from_json(about["model"])
    if about.get("job_id"):
        raise MitigationError(
            f"This job shares the calibration of job {about['job_id']}. Pass `model=collect_"
            f"calibration(service.job(that_id)).fit({about['fit']!r}, twirled={about['twirled']})`."
        )
    if "model" in about:
        raise MitigationError(
            "This job's model was too large to travel with it. Pass it as `model`."
        )
    fitted: ReadoutModel = calibration().fit(about["fit"], about["twirled"])
    return fitted
