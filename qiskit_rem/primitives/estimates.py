"""An estimator PUB's result, from the shots of its measurement bases."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit.primitives import DataBin

from qiskit_rem._types import Floats, Json
from qiskit_rem.execution.experiment import ExperimentData, mask_design
from qiskit_rem.execution.manifest import BranchRecord, JobManifest
from qiskit_rem.labels import Label, moments_of, timed
from qiskit_rem.mitigation.expectation.checks import range_warning, support_misfit
from qiskit_rem.mitigation.expectation.estimate import TermSums
from qiskit_rem.mitigation.expectation.moments import BATCH_NUMBERS, Moments, shot_moments
from qiskit_rem.mitigation.expectation.monte_carlo import Sampling
from qiskit_rem.mitigation.expectation.scatter import Shots, random_masks
from qiskit_rem.mitigation.misfit import Misfit
from qiskit_rem.mitigation.observables import Term
from qiskit_rem.models.base import ReadoutModel, live_channel
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.outcomes.estimate import Estimate
from qiskit_rem.primitives.results import MitigatedEstimatorPubResult
from qiskit_rem.work.progress import Progress


class _Entry(NamedTuple):
    """One observable of basis number `basis`, on the shots of one point."""

    basis: int
    point: int
    observable: int


def estimate_pub(
    manifest: JobManifest,
    number: int,
    data: Sequence[ExperimentData],
    models: Mapping[int, ReadoutModel],
    rng: np.random.Generator,
) -> tuple[MitigatedEstimatorPubResult, list[str]]:
    """The result of PUB `number`, and warnings. Bases share their model's error, but no shots."""
    assert manifest.estimates is not None
    pub, records = manifest.estimates[number], [own.record for own in data]
    # Each has one entry per value of the PUB.
    evs, raw_evs = np.array([pub.constants] * 2, float)
    of_shots, of_calibration, raw_variances, bounds = np.zeros((4, len(evs)))
    misfit = Misfit()
    for k in dict.fromkeys(record.model for record in records):
        bases = [
            (_CorrectedBranches if own.record.branches else _Basis)(
                own, models[k], manifest.models[k].masks, Sampling(None, rng)
            )
            for own in data
            if own.record.model == k
        ]
        for values, found in _sum_over_bases(bases):
            evs[values] += found.value
            raw_evs[values] += found.raw_value
            of_shots[values] += found.variance
            of_calibration[values] += found.calibration_variance
            raw_variances[values] += found.raw_variance
            bounds[values] += found.variance_bound
        for basis in bases:
            misfit = misfit if misfit.findings else basis.misfit()

    stds = np.sqrt(of_shots + of_calibration)
    symptoms = (
        range_warning(Estimate(value, error, 0.0, value, bound), *limits, pub.shots)
        for value, error, bound, limits in zip(evs, stds, np.sqrt(bounds), pub.ranges)
    )
    arrays = {"evs": evs, "stds": stds, "raw_evs": raw_evs, "raw_stds": np.sqrt(raw_variances)}
    arrays["ensemble_standard_error"] = np.sqrt(of_shots)
    read = (q for r in records for q in (*r.qubits, *(r.branches.qubits if r.branches else ())))
    result = MitigatedEstimatorPubResult(
        DataBin(**{name: a.reshape(pub.shape) for name, a in arrays.items()}, shape=pub.shape),
        {**_metadata(data, models, pub.shots), "target_precision": pub.precision},
        models[records[0].model] if records else None,
        tuple(qubit for qubit in dict.fromkeys(read) if qubit is not None),
    )
    return result, list(misfit.warnings(symptoms))


def _sum_over_bases(bases: Sequence["_Basis"]) -> Iterator[tuple[list[int], Moments]]:
    """Batches of the PUB's values, each with its sums over bases that share one model."""
    entries: defaultdict[int, list[_Entry]] = defaultdict(list)
    for number, basis in enumerate(bases):
        for value, point, observable in basis.record.entries:
            entries[value].append(_Entry(number, point, observable))
    # Values of one point then lie together, so that they share each pass over its shots.
    values = sorted(entries, key=entries.__getitem__)
    noise_size = bases[0].channel.uncertainty.size
    size = max(BATCH_NUMBERS // (noise_size + max(basis.strings for basis in bases)), 1)
    with Progress("Estimating", len(values)) as progress:
        for batch in (values[start : start + size] for start in range(0, len(values), size)):
            rows: defaultdict[tuple[int, int], dict[int, int]] = defaultdict(dict)
            for row, value in enumerate(batch):
                for entry in entries[value]:
                    rows[entry.basis, entry.point][row] = entry.observable
            points: defaultdict[tuple[int, tuple[int, ...]], list[int]] = defaultdict(list)
            for (number, point), observable_of in rows.items():
                points[number, tuple(observable_of.values())].append(point)
            total = Moments.zeros(len(batch), noise_size)
            for (number, observables), alike in points.items():
                for point, moments in zip(alike, bases[number].moments(alike, observables)):
                    total.add(list(rows[number, point]), moments)
            yield batch, total
            progress.advance(len(batch))


def _metadata(
    bases: Sequence[ExperimentData], models: Mapping[int, ReadoutModel], shots: int
) -> Json:
    metadata = {
        "shots": min((data.shots.shape[1] for data in bases), default=shots),
        "circuit_metadata": bases[0].metadata["circuit_metadata"] if bases else {},
        "twirled": any(data.record.twirled for data in bases),
        "num_bases": len(bases),
    }
    for record in (data.record for data in bases):
        if record.branches:
            model = models[record.model]
            parts = live_channel(model, record.branches.qubits).parts
            metadata["branch_overhead"] = math.prod(part.factor.norm() for part in parts) ** 2
    return metadata


class _Basis:
    """The shots of one measurement basis. `masks` is the number behind the model, if known."""

    def __init__(
        self, data: ExperimentData, model: ReadoutModel, masks: int, sampling: Sampling
    ) -> None:
        assert data.record.basis is not None
        self.record, self._data, self._model = data.record.basis, data, model
        self.channel = live_channel(model, self._labels())
        self.strings = min(data.shots.shape[1], 2**self.channel.width)  # at most, in one point
        self._design, self._sampling = mask_design(data, masks), sampling
        self._latest: tuple[int, Shots] | None = None

    def _labels(self) -> tuple[Label | None, ...]:
        return self._data.record.qubits

    def _shots(self, point: int) -> Shots:
        # A point with many observables is asked for in batch after batch.
        if self._latest is None or self._latest[0] != point:
            words = self._data.shots[point]
            self._latest = point, Shots.in_order(words, self.channel.width, self._design)
        return self._latest[1]

    def moments(self, points: Sequence[int], observables: Sequence[int]) -> list[Moments]:
        """For each of these points, of all these observables."""
        terms = [self.record.observables[k] for k in observables]
        shots = [self._shots(point) for point in points]
        found = TermSums(terms, self.channel, self._sampling).values([s.outcomes for s in shots])
        return [own.moments(values) for own, values in zip(shots, found)]

    def misfit(self) -> Misfit:
        """One test on all points together, so that a long sweep draws no more false alarms."""
        labels, shots = self._data.record.qubits, self._data.shots
        pooled = bits.tally(shots.reshape(-1, shots.shape[2]))
        outcomes = Outcomes(*pooled, len(labels), len(shots) * random_masks(self._design))
        return support_misfit(outcomes, self._model, labels, range(len(labels)))


class _CorrectedBranches(_Basis):
    """The shots of a basis whose conditions were shifted, as `execution.branches` describes.

    Each shot gets its row's shift f as further bits. Projecting those on zero under the inverse
    gives the shot the weight a(f), and carries the calibration's error along.
    """

    def __init__(
        self, data: ExperimentData, model: ReadoutModel, masks: int, sampling: Sampling
    ) -> None:
        assert data.record.branches is not None
        self._branches: BranchRecord = data.record.branches
        super().__init__(data, model, masks, sampling)
        self._row = np.arange(data.shots.shape[1]) % len(data.record.masks)
        self._strata = np.array(self._branches.strata)
        per_row = 1 / np.array(self._branches.chances) / np.bincount(self._strata)[self._strata]
        self._weights = (per_row / np.bincount(self._row))[self._row]

    def _labels(self) -> tuple[Label | None, ...]:
        both = (self._data.record.qubits, self._branches.qubits)
        return timed(both[0] + both[1], (m for own in both for m in moments_of(own) or ()))

    def moments(self, points: Sequence[int], observables: Sequence[int]) -> list[Moments]:
        width, steering = len(self._data.record.qubits), len(self._branches.qubits)
        shifts = bits.unpack(bits.from_hex(self._branches.shifts, steering), steering)[self._row]
        total, no_shift = (
            float(self._weights.sum()),
            dict.fromkeys(range(width, width + steering), "0"),
        )
        scaled = [
            [Term(total * c, letters | no_shift) for c, letters in self.record.observables[k]]
            for k in observables
        ]
        sums, found = TermSums(scaled, self.channel, self._sampling), []
        for point in points:
            joined = np.hstack([bits.unpack(self._data.shots[point], width), shifts])
            words, index = bits.distinct(bits.pack(joined))
            counts = np.bincount(index, self._weights) * (len(index) / total)
            (values,) = sums.values([Outcomes(words, counts, width + steering)])
            variance, raw = (
                np.array([self._variance(row[index] / total) for row in rows])
                for rows in (values.mitigated, values.raw)
            )
            moments = shot_moments(values, counts)
            found.append(replace(moments, variance=variance + values.sampling, raw_variance=raw))
        return found

    def _variance(self, values: Floats) -> float:
        """Rows are independent draws within their stratum."""
        rows, sizes = np.bincount(self._row, values * self._weights), np.bincount(self._strata)
        residuals = rows - (np.bincount(self._strata, rows) / sizes)[self._strata]
        return float(np.bincount(self._strata, residuals**2) @ (sizes / np.maximum(sizes - 1, 1)))

    def misfit(self) -> Misfit:
        return Misfit()
