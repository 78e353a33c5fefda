"""A calibration's diagnosis, as data and as text."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_rem._types import Floats
from qiskit_rem.arguments import check_integer
from qiskit_rem.calibration.correlations import find_links
from qiskit_rem.calibration.goodness import goodness_of_fit
from qiskit_rem.calibration.statistics import FALSE_ALARM, rates_differ, ratio, wilson_interval
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, show
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.outcomes.bits import frozen

if TYPE_CHECKING:
    from qiskit_rem.calibration.record import Calibration

_POOR_ERROR = 0.1
_LISTED = 16


class Correlation(NamedTuple):
    """Two qubits whose errors are not independent."""

    qubits: tuple[Label, Label]
    correlation: float
    crosstalk: float
    p_value: float


class Drift(NamedTuple):
    """An error rate that has changed. `prepared` is None for the mean over both states."""

    qubit: Label
    prepared: int | None
    before: float
    after: float
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationReport:
    """What :meth:`Calibration.report` found. Every p-value allows for all the tests made.

    Attributes:
        title: One line on the calibration.
        qubits: The physical qubits.
        error_rates: Shape (n, 2): P(read 1 given 0) and P(read 0 given 1).
        intervals: Shape (n, 2, 2): the ends of each rate's 95% Wilson interval.
        bad_qubits: Pairs of a qubit and ``"dead"``, ``"inverted"`` or ``"poor"`` (over 10% error).
        correlations: Significant pairs, strongest first. Each has ``qubits``, the
            ``correlation`` of their errors, the ``crosstalk`` (how far one's state shifts the
            other's error rate) and a ``p_value``.
        model: The model that was judged.
        fit_p_value: Under about 0.001, the data contradict the model.
        misfit: The largest significant error in a one- or two-qubit rate that it predicts.
        overhead: The model's overhead without its dead qubits.
        drift: Significant changes since the earlier calibration, largest first, or None without
            one. Each has ``qubit``, ``prepared``, ``before``, ``after`` and ``p_value``.
    """

    title: str
    qubits: tuple[Label, ...]
    error_rates: Floats
    intervals: Floats
    bad_qubits: tuple[tuple[Label, str], ...]
    correlations: tuple[Correlation, ...]
    model: ReadoutModel
    fit_p_value: float
    misfit: float
    overhead: float
    drift: tuple[Drift, ...] | None

    def best_qubits(self, count: int) -> list[Label]:
        """The ``count`` qubits with the lowest mean readout error, best first."""
        if check_integer("count", count) > len(self.qubits):
            raise MitigationError(f"The calibration has {len(self.qubits)} qubits, not {count}.")
        order = np.argsort(self.error_rates.sum(axis=1), kind="stable")
        return [self.qubits[k] for k in order[:count]]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        yield self.title
        rows = np.arange(len(self.qubits))
        yield ""
        if len(rows) > 2 * _LISTED:
            rows = np.argsort(-self.error_rates.sum(axis=1), kind="stable")[:_LISTED]
            median = np.median(self.error_rates.mean(axis=1))
            yield f"Median error {median:.2%}. The {_LISTED} worst qubits:"
        yield f"{'qubit':>6}  {'P(1|0), 95% interval':<28}P(0|1), 95% interval"
        for k in rows:
            cells = [
                f"{rate:7.2%} [{low:.2%}, {high:.2%}]"
                for rate, (low, high) in zip(self.error_rates[k], self.intervals[k])
            ]
            yield f"{self.qubits[k]!s:>6} {cells[0]:<28}{cells[1]}"
        yield ""
        yield "Bad qubits: " + (", ".join(f"{q} ({why})" for q, why in self.bad_qubits) or "none")
        yield f"Best qubits: {self.best_qubits(min(len(self.qubits), 10))}"
        yield from _section(
            "Significant correlations",
            [
                f"{c.qubits}: correlation {c.correlation:+.3f}, crosstalk {c.crosstalk:.2%}"
                for c in self.correlations
            ],
        )
        yield f"Model: {self.model!r}"
        verdict = "consistent with the data"
        if self.fit_p_value < FALSE_ALARM:
            verdict = f"the data contradict it, by up to {self.misfit:.2%} in one rate"
        yield f"Goodness of fit: p = {self.fit_p_value:.2g}, {verdict}"
        yield f"Overhead: at most {self.overhead:.3g} times the shots, measuring all live qubits"
        if self.drift is not None:
            names = {0: "P(1|0)", 1: "P(0|1)", None: "mean error"}
            yield from _section(
                "Significant drift",
                [
                    f"{d.qubit}: {names[d.prepared]} {d.before:.2%} -> {d.after:.2%}"
                    for d in self.drift
                ],
            )


def _section(heading: str, lines: list[str]) -> Iterator[str]:
    yield f"{heading}:{'' if lines else ' none'}"
    yield from (f"  {line}" for line in lines[:_LISTED])
    if len(lines) > _LISTED:
        yield f"  and {len(lines) - _LISTED} more"


def _single_counts(calibration: "Calibration", pooled: bool) -> tuple[Floats, Floats]:
    errors, shots = calibration._readings.single_counts
    if pooled:
        return errors.sum(axis=1, keepdims=True), shots.sum(axis=1, keepdims=True)
    return errors, shots


def measured_rates(calibration: "Calibration") -> tuple[Floats, Floats]:
    """Shape (n, 2): P(1|0) and P(0|1). Shape (n, 2, 2): the ends of their 95% intervals."""
    shape = (calibration.num_qubits, 2)
    errors, shots = (
        np.broadcast_to(x, shape) for x in _single_counts(calibration, calibration.twirled)
    )
    return ratio(errors, shots), wilson_interval(errors, shots)


def build_report(
    calibration: "Calibration", model: ReadoutModel, earlier: "Calibration | None"
) -> CalibrationReport:
    qubits, readings = calibration.qubits, calibration._readings
    judged = model.marginal(qubits)
    rates, intervals = measured_rates(calibration)
    dead = calibration.fit("tpn").dead_qubits
    bad = [
        (qubit, "dead" if qubit in dead else "inverted" if error > 0.5 else "poor")
        for qubit, error in zip(qubits, rates.mean(axis=1))
        if qubit in dead or error > _POOR_ERROR
    ]
    correlations = [
        Correlation((qubits[link.a], qubits[link.b]), link.correlation, link.shift, link.p_value)
        for link in find_links(readings, crosstalk=not calibration.twirled)
    ]
    live = [qubit for qubit in qubits if qubit not in judged.dead_qubits]
    taken = f" at {calibration.timestamp:%Y-%m-%d %H:%M} UTC" if calibration.timestamp else ""
    return CalibrationReport(
        f"Calibration of {len(qubits)} qubits on {calibration.backend_name or 'an unnamed backend'}"
        f"{taken}: scheme {calibration.scheme!r}, {calibration.shots:,} shots",
        qubits,
        frozen(rates),
        frozen(intervals),
        tuple(bad),
        tuple(correlations),
        judged,
        *goodness_of_fit(readings, judged.twirl() if calibration.twirled else judged),
        judged.marginal(live).overhead() if live else math.inf,
        None if earlier is None else _drift(earlier, calibration),
    )


def _drift(earlier: "Calibration", later: "Calibration") -> tuple[Drift, ...]:
    shared = [qubit for qubit in later.qubits if qubit in earlier.qubits]
    if not shared:
        raise MitigationError(
            f"The calibrations share no qubits: {show(earlier.qubits)} and {show(later.qubits)}."
        )
    pooled = earlier.twirled or later.twirled
    old, new = (
        [
            counts[[c.qubits.index(qubit) for qubit in shared]]
            for counts in _single_counts(c, pooled)
        ]
        for c in (earlier, later)
    )
    p_values = rates_differ(*old, *new) * old[0].size
    before, after = ratio(*old), ratio(*new)
    changes = [
        Drift(
            shared[k],
            None if pooled else s,
            float(before[k, s]),
            float(after[k, s]),
            float(p_values[k, s]),
        )
        for k, s in np.argwhere(p_values < FALSE_ALARM).tolist()
    ]
    return tuple(sorted(changes, key=lambda change: -abs(change.after - change.before)))
