"""Unbiased estimates from one set of shots: of observables, in a sector or not, and of weights."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import TypeAlias, cast

import numpy as np

from qiskit_rem._types import Floats, Words
from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.labels import Label
from qiskit_rem.mitigation.expectation.checks import (
    range_warning,
    rare_reading_warning,
    support_misfit,
)
from qiskit_rem.mitigation.expectation.estimate import TermSums, function_values
from qiskit_rem.mitigation.expectation.moments import (
    BATCH_NUMBERS,
    ShotValues,
    covariance_matrix,
    stack,
)
from qiskit_rem.mitigation.expectation.monte_carlo import Sampling
from qiskit_rem.mitigation.expectation.scatter import Shots
from qiskit_rem.mitigation.expectation.weights import Weight, weight_values
from qiskit_rem.mitigation.misfit import Misfit
from qiskit_rem.mitigation.observables import (
    ObservableLike,
    Term,
    is_observable_list,
    multiply,
    on_strings,
    read_terms,
    value_range,
)
from qiskit_rem.mitigation.sectors import Sector, SectorLike, read_sector
from qiskit_rem.mitigation.truncated import truncated_factor, truncated_probability
from qiskit_rem.models.base import ReadoutModel, live_channel, refuse_dead
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import read_strings
from qiskit_rem.outcomes.estimate import Estimate
from qiskit_rem.work.progress import Progress

_Observable: TypeAlias = list[Term] | Callable[[Words], Floats]
_Range: TypeAlias = tuple[float, float]

# A ratio's error bar means little once its denominator is within this many errors of zero.
_SHARE_SIGMAS = 3
# Up to here, a sector may have escaped refusal by luck, which pulls its value toward the rest.
_SAFE_SHARE_SIGMAS = 5


class Figures:
    """Estimates from `shots`, whose bit i was read from `labels[i]`."""

    def __init__(
        self,
        shots: Shots,
        model: ReadoutModel,
        labels: tuple[Label | None, ...],
        sampling: Sampling,
    ) -> None:
        self.shots, self.model, self.labels, self._sampling = shots, model, labels, sampling
        self.channel = live_channel(model, labels)
        self._outcomes, self._width = shots.outcomes, len(labels)

    def expectation_value(
        self, observable: ObservableLike | Sequence[ObservableLike], postselect: SectorLike
    ) -> Estimate | list[Estimate]:
        sector = read_sector(postselect, self._outcomes)
        if is_observable_list(observable):
            return self._estimates(observable, sector)
        return self._estimates([cast(ObservableLike, observable)], sector)[0]

    def probability(self, bitstring: str | int) -> Estimate:
        target = read_strings([bitstring], self._width)
        refuse_dead(self.model, self.labels)
        if (factor := truncated_factor(self.channel)) is None:
            return self._estimates(bits.to_strings(target, self._width), None)[0]
        estimate = truncated_probability(self._outcomes, target, self.channel, factor)
        shots = float(self._outcomes.counts.sum())
        warn(*Misfit().warnings([range_warning(estimate, 0.0, 1.0, shots)]))
        return estimate

    def _estimates(
        self, observables: Sequence[ObservableLike], sector: Sector | None
    ) -> list[Estimate]:
        read, support = self._read(observables, sector.bits if sector else set())
        batches = self._batches(read) if sector is None else self._in_sector(read, sector)
        found: list[tuple[Estimate, _Range]] = []
        with Progress("Estimating", len(read)) as progress:
            for estimates, ranges in batches:
                found += zip(estimates, ranges)
                progress.advance(len(ranges))
        self._check(found, support)
        return [estimate for estimate, _ in found]

    def covariance(self, observables: Sequence[ObservableLike]) -> Floats:
        if self._outcomes.counts.sum() < 2:
            raise MitigationError("A covariance needs at least two shots.")
        read, support = self._read(observables, set())
        batches, ranges = zip(*self._values(read))
        values = stack(batches)
        estimates = self.shots.moments(values).estimates()
        self._check(list(zip(estimates, (r for own in ranges for r in own))), support)
        matrix = covariance_matrix(values, self._outcomes.counts)
        # The scatter between masks is known for each estimate alone, so the correlations stay.
        variances = np.array([estimate.std_error**2 for estimate in estimates])
        widening = np.sqrt(variances / np.maximum(matrix.diagonal(), 1e-300))
        return np.asarray(matrix * np.outer(widening, widening))

    def weight_distribution(self, weight: Weight) -> list[Estimate]:
        refuse_dead(self.model, [self.labels[bit] for bit in weight.bits])
        targets = np.arange(len(weight.bits) + 1)[:, None]
        values = weight_values(self._outcomes, self.channel, [weight], targets, [Term(1.0, {})])
        estimates = self.shots.moments(values).estimates()
        self._check([(estimate, (0.0, 1.0)) for estimate in estimates], set(weight.bits))
        return estimates

    def _read(
        self, observables: Sequence[ObservableLike], support: set[int]
    ) -> tuple[list[_Observable], set[int]]:
        """The observables as terms or functions, and `support` with the bits that they act on."""
        read: list[_Observable] = []
        for observable in observables:
            if callable(observable) and not hasattr(observable, "num_qubits"):
                read.append(on_strings(observable, self._width))
                support.update(range(self._width))
            else:
                read.append(terms := read_terms(observable, self._width))
                support.update(*(term.letters for term in terms))
        refuse_dead(self.model, [self.labels[bit] for bit in support])
        return read, support

    def _check(self, found: Sequence[tuple[Estimate, _Range]], support: set[int]) -> None:
        shots = float(self._outcomes.counts.sum())
        symptoms = (range_warning(estimate, *limits, shots) for estimate, limits in found)
        misfit = support_misfit(self._outcomes, self.model, self.labels, support)
        warn(*misfit.warnings(symptoms))

    def _values(self, read: Sequence[_Observable]) -> Iterator[tuple[ShotValues, list[_Range]]]:
        """The observables in order, in batches that bound the memory, with their ranges."""
        outcomes, channel = self._outcomes, self.channel
        size = max(BATCH_NUMBERS // (len(outcomes.words) + channel.uncertainty.size), 1)
        for _, alike in groupby(read, callable):
            sums = []
            for observable in alike:
                if callable(observable):
                    values, limits = function_values(outcomes, observable, channel, self._sampling)
                    yield values, [limits]
                else:
                    sums.append(observable)
            for batch in (sums[start : start + size] for start in range(0, len(sums), size)):
                (values,) = TermSums(batch, channel, self._sampling).values([outcomes])
                yield values, [value_range(terms, self._width) for terms in batch]

    def _batches(
        self, read: Sequence[_Observable]
    ) -> Iterator[tuple[list[Estimate], list[_Range]]]:
        for values, ranges in self._values(read):
            estimates, shots = self.shots.moments(values).estimates(), self._outcomes.counts.sum()
            doubts = (rare_reading_warning(e, *r, shots) for e, r in zip(estimates, ranges))
            warn(*islice(filter(None, doubts), 1))
            yield estimates, ranges

    def _in_sector(
        self, read: Sequence[_Observable], sector: Sector
    ) -> Iterator[tuple[list[Estimate], list[_Range]]]:
        """<O P> / <P> for each observable O, where P projects on the sector."""
        inside = self._projected([Term(1.0, {})], sector)
        (share,) = self.shots.moments(inside).estimates()
        raw_counts = inside.raw[0] * self._outcomes.counts
        if not (raw_counts.sum() and share.value > _SHARE_SIGMAS * share.std_error):
            raise MitigationError(
                f"The sector holds {raw_counts.sum():.0f} shots, and its share of "
                f"{share.value:.2g} +/- {share.std_error:.2g} cannot be told from zero. Check the "
                "sector and its bit order, or take more shots."
            )
        if share.value < _SAFE_SHARE_SIGMAS * share.std_error:
            warn(
                f"The sector's share is only {share.value:.2g} +/- {share.std_error:.2g}. Misread "
                "shots from outside it may then bias the value by more than its error bar. Take "
                "more shots."
            )
        for observable in read:
            # Centring leaves the ratio as it is, and spares a sampled numerator much of its noise.
            if callable(observable):
                seen = raw_counts > 0
                raw = observable(self._outcomes.words[seen])
                centre = float(np.average(raw, weights=raw_counts[seen]))
                numerator = self._projected_function(observable, centre, sector)
                limits = -np.inf, np.inf
            else:
                centre = sum(term.coefficient for term in observable if not term.letters)
                numerator = self._projected([term for term in observable if term.letters], sector)
                limits = value_range(observable, self._width)
            yield [self._ratio(numerator, inside, share, centre)], [limits]

    def _projected(self, terms: Sequence[Term], sector: Sector) -> ShotValues:
        outcomes, product = self._outcomes, multiply(terms, sector.projector)
        if sector.weights:
            return weight_values(outcomes, self.channel, sector.weights, sector.targets, product)
        return TermSums([product], self.channel, self._sampling).values([outcomes])[0]

    def _projected_function(
        self, function: Callable[[Words], Floats], centre: float, sector: Sector
    ) -> ShotValues:
        def call(words: Words) -> Floats:
            # The function need not be defined outside the sector.
            values = sector.contains(words, self._width)
            inside = values > 0.5
            values[inside] = function(words[inside]) - centre
            return values

        return function_values(self._outcomes, call, self.channel, self._sampling)[0]

    def _ratio(
        self, numerator: ShotValues, inside: ShotValues, share: Estimate, centre: float
    ) -> Estimate:
        """By the delta method, N / D = R has the error of the mean of (N - R D) / D."""
        (top,) = self.shots.moments(numerator).estimates()
        ratio = top.value / share.value
        residual = ShotValues(
            (numerator.mitigated - ratio * inside.mitigated) / share.value,
            numerator.raw,
            (numerator.noise - ratio * inside.noise) / share.value,
            (numerator.largest + abs(ratio) * inside.largest) / share.value,
            (numerator.sampling + ratio**2 * inside.sampling) / share.value**2,
        )
        return replace(
            self.shots.moments(residual).estimates()[0],
            value=centre + ratio,
            raw_value=centre + top.raw_value / share.raw_value,
            acceptance=share.value,
        )
