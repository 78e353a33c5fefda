"""An estimator PUB's result, from the shots of its measurement bases."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from qiskit.primitives import DataBin, PubResult

from qiskit_rem._types import Json, Words
from qiskit_rem.labels import as_bit_labels
from qiskit_rem.mitigation.expectation.estimate import range_warning, term_moments
from qiskit_rem.mitigation.expectation.moments import Moments
from qiskit_rem.mitigation.misfit import Misfit
from qiskit_rem.mitigation.observables import Term
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.outcomes.estimate import Estimate
from qiskit_rem.work import Progress


def estimate_pub(
    pub: Json,
    bases: Sequence[tuple[Json, Words, ReadoutModel]],
    metadata: Json,
    rng: np.random.Generator,
) -> tuple[PubResult, list[str]]:
    """Each basis is a task's record, its shots and its model.

    Entry (value, point, observable) of a record adds that observable, on that point's shots, to
    one of the PUB's values. Bases have independent shots, but share their model's error.
    """
    sums: defaultdict[int, dict[int, Moments]] = defaultdict(lambda: defaultdict(Moments))
    models = {record["model"]: model for record, _, model in bases}
    with Progress("Estimating", sum(len(record["entries"]) for record, _, _ in bases)) as progress:
        for record, shots, model in bases:
            channel = model._channel(model._without_dead(as_bit_labels(record["qubits"])))
            points = [Outcomes(*bits.tally(point), channel.width) for point in shots]
            observables = [
                [Term(weight, dict(zip(at, letters))) for weight, at, letters in terms]
                for terms in record["observables"]
            ]
            for value, point, observable in record["entries"]:
                moments = term_moments(points[point], observables[observable], channel, None, rng)
                sums[value][record["model"]].add(moments)
                progress.advance()

    columns = np.zeros((4, len(pub["constants"])))
    doubts: list[str] = []
    for value, constant in enumerate(pub["constants"]):
        parts = [moments.estimate(models[k]) for k, moments in sums[value].items()]
        estimate = Estimate(
            constant + sum(part.value for part in parts),
            float(np.linalg.norm([part.shot_error for part in parts])),
            float(np.linalg.norm([part.calibration_error for part in parts])),
            constant + sum(part.raw_value for part in parts),
            float(np.linalg.norm([part.overhead_bound for part in parts])),
        )
        raw_error = np.sqrt(sum(moments.raw_variance for moments in sums[value].values()))
        columns[:, value] = estimate.value, estimate.std_error, estimate.raw_value, raw_error
        doubts += Misfit().warnings(range_warning(estimate, *pub["ranges"][value], pub["shots"]))
    arrays = dict(
        zip(("evs", "stds", "raw_evs", "raw_stds"), (c.reshape(pub["shape"]) for c in columns))
    )
    metadata = {**metadata, "target_precision": pub["precision"]}
    return PubResult(DataBin(**arrays, shape=tuple(pub["shape"])), metadata), doubts[:1]
