"""An estimator PUB's result, from the shots of its measurement bases."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit.primitives import DataBin

from qiskit_rem._types import Floats, Json
from qiskit_rem.execution.experiment import ExperimentData
from qiskit_rem.execution.manifest import BranchRecord, ExperimentRecord, JobManifest, Twirl
from qiskit_rem.labels import moments_of, timed
from qiskit_rem.mitigation.expectation.estimate import range_warning, support_misfit, term_moments
from qiskit_rem.mitigation.expectation.moments import Moments
from qiskit_rem.mitigation.expectation.scatter import MaskDesign, balanced_design, random_design
from qiskit_rem.mitigation.misfit import Misfit
from qiskit_rem.mitigation.observables import Term
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.outcomes.estimate import Estimate
from qiskit_rem.primitives.results import MitigatedEstimatorPubResult
from qiskit_rem.work import Progress


def estimate_pub(
    manifest: JobManifest,
    number: int,
    bases: Sequence[ExperimentData],
    models: Sequence[ReadoutModel],
    rng: np.random.Generator,
) -> tuple[MitigatedEstimatorPubResult, list[str]]:
    """The result of PUB `number`, and warnings. Bases share their model's error, but no shots."""
    assert manifest.estimates is not None
    pub, misfit = manifest.estimates[number], Misfit()
    sums: defaultdict[int, dict[int, Moments]] = defaultdict(lambda: defaultdict(Moments))
    work = [(data, data.record.basis) for data in bases if data.record.basis]
    with Progress("Estimating", sum(len(basis.entries) for _, basis in work)) as progress:
        for data, basis in work:
            k = data.record.model
            kind = _CorrectedBranches if data.record.branches else _Basis
            shots = kind(data, models[k], manifest.models[k].masks)
            for value, point, observable in basis.entries:
                sums[value][k].add(shots.moments(point, basis.observables[observable], rng))
                progress.advance()
            misfit = misfit if misfit.findings else shots.misfit()

    columns, symptom = np.zeros((4, len(pub.constants))), ""
    for value, constant in enumerate(pub.constants):
        parts = [moments.estimate(models[k]) for k, moments in sums[value].items()]
        estimate = Estimate(
            constant + sum(part.value for part in parts),
            math.hypot(*(part.shot_error for part in parts)),
            math.hypot(*(part.calibration_error for part in parts)),
            constant + sum(part.raw_value for part in parts),
            math.hypot(*(part.overhead_bound for part in parts)),
        )
        raw_error = math.sqrt(sum(moments.raw_variance for moments in sums[value].values()))
        columns[:, value] = estimate.value, estimate.std_error, estimate.raw_value, raw_error
        symptom = symptom or range_warning(estimate, *pub.ranges[value], pub.shots)
    names = ("evs", "stds", "raw_evs", "raw_stds")
    arrays = {name: column.reshape(pub.shape) for name, column in zip(names, columns)}
    records = [data.record for data in bases]
    read = (q for r in records for q in (*r.qubits, *(r.branches.qubits if r.branches else ())))
    result = MitigatedEstimatorPubResult(
        DataBin(**arrays, shape=pub.shape),
        {**_metadata(bases, models, pub.shots), "target_precision": pub.precision},
        models[records[0].model] if records else None,
        tuple(qubit for qubit in dict.fromkeys(read) if qubit is not None),
    )
    return result, list(misfit.warnings(symptom))


def _metadata(bases: Sequence[ExperimentData], models: Sequence[ReadoutModel], shots: int) -> Json:
    metadata = {
        "shots": min((data.shots.shape[1] for data in bases), default=shots),
        "circuit_metadata": bases[0].metadata["circuit_metadata"] if bases else {},
        "twirled": any(data.record.twirled for data in bases),
        "num_bases": len(bases),
    }
    for record in (data.record for data in bases):
        if record.branches:
            model = models[record.model]
            parts = model._channel(model._without_dead(record.branches.qubits)).parts
            metadata["branch_overhead"] = math.prod(part.factor.norm() for part in parts) ** 2
    return metadata


def _design(record: ExperimentRecord, shots: int) -> MaskDesign | None:
    if record.balanced:
        width = len(record.qubits) + record.spectators
        return balanced_design(bits.unpack(bits.from_hex(record.masks, width), width), shots)
    if record.twirl is Twirl.SAMPLERS and record.shots_per_randomization:
        turn, row = np.divmod(np.arange(shots), len(record.masks))
        return random_design(turn // record.shots_per_randomization * len(record.masks) + row)
    return None


class _Basis:
    """The shots of one measurement basis. `masks` is the number behind the model, if known."""

    def __init__(self, data: ExperimentData, model: ReadoutModel, masks: int) -> None:
        self._data, self._model, self._model_masks = data, model, masks
        self._channel = model._channel(model._without_dead(data.record.qubits))
        self._design = _design(data.record, data.shots.shape[1])
        self._points = [bits.distinct(point) for point in data.shots]

    def moments(self, point: int, terms: Sequence[Term], rng: np.random.Generator) -> Moments:
        (words, index), design = self._points[point], self._design
        outcomes = Outcomes(words, np.bincount(index).astype(float), self._channel.width)
        moments = term_moments(outcomes, terms, self._channel, None, rng)
        if design is not None and moments.by_string is not None:
            found, raw = (design.variance(values[index]) for values in moments.by_string)
            # The calibration's masks leave a scatter of the same kind in the model.
            share = design.share(design.count)
            in_model = design.share(self._model_masks) if self._model_masks else 0.0
            moments.variance = found.shots + found.scatter * (share + in_model)
            moments.raw_variance = raw.shots + raw.scatter * share
        return moments

    def misfit(self) -> Misfit:
        """One test on all points together, so that a long sweep draws no more false alarms."""
        labels, shots = self._data.record.qubits, self._data.shots
        outcomes = Outcomes(*bits.tally(shots.reshape(-1, shots.shape[2])), len(labels))
        return support_misfit(outcomes, self._model, labels, range(len(labels)))


class _CorrectedBranches:
    """The shots of a basis whose conditions were shifted, as `execution.branches` describes.

    Each shot gets its row's shift f as further bits. Projecting those on zero under the inverse
    gives the shot the weight a(f), and carries the calibration's error along.
    """

    def __init__(self, data: ExperimentData, model: ReadoutModel, masks: int) -> None:
        record, shots = data.record, data.shots.shape[1]
        assert record.branches is not None
        self._branches: BranchRecord = record.branches
        self._shots, self._width = data.shots, len(record.qubits)
        both = (record.qubits, record.branches.qubits)
        labels = timed(both[0] + both[1], (m for own in both for m in moments_of(own) or ()))
        self._channel = model._channel(model._without_dead(labels))
        self._row = np.arange(shots) % len(record.masks)
        self._strata = np.array(record.branches.strata)
        self._per_row = (
            1 / np.array(record.branches.chances) / np.bincount(self._strata)[self._strata]
        )
        self._weights = (self._per_row / np.bincount(self._row))[self._row]

    def moments(self, point: int, terms: Sequence[Term], rng: np.random.Generator) -> Moments:
        steering = len(self._branches.qubits)
        shifts = bits.unpack(bits.from_hex(self._branches.shifts, steering), steering)
        joined = np.hstack([bits.unpack(self._shots[point], self._width), shifts[self._row]])
        words, index = bits.distinct(bits.pack(joined))
        total, zeros = (
            float(self._weights.sum()),
            dict.fromkeys(range(self._width, joined.shape[1]), "0"),
        )
        scaled = [Term(total * term.coefficient, {**term.letters, **zeros}) for term in terms]
        counts = np.bincount(index, self._weights) * (len(index) / total)
        moments = term_moments(
            Outcomes(words, counts, joined.shape[1]), scaled, self._channel, None, rng
        )
        if moments.by_string is None:
            return moments
        variance, raw = (self._variance(values[index] / total) for values in moments.by_string)
        return replace(moments, variance=variance, raw_variance=raw)

    def _variance(self, values: Floats) -> float:
        """Rows are independent draws within their stratum."""
        rows, sizes = np.bincount(self._row, values * self._weights), np.bincount(self._strata)
        residuals = rows - (np.bincount(self._strata, rows) / sizes)[self._strata]
        return float(np.bincount(self._strata, residuals**2) @ (sizes / np.maximum(sizes - 1, 1)))

    def misfit(self) -> Misfit:
        return Misfit()
