"""How well a model explains a calibration."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Floats
from qiskit_rem.calibration.readings import Readings
from qiskit_rem.calibration.statistics import FALSE_ALARM, rates_differ, ratio
from qiskit_rem.models.base import ReadoutModel, channel_of
from qiskit_rem.models.provenance import provenance_of
from qiskit_rem.models.truncated import TruncatedModel
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import read_strings

# The model is simulated on four times the data's shots, within these limits of memory and time.
_SIMULATED_BITS = 2**24
_SIMULATED_SHOTS = 400_000


class Goodness(NamedTuple):
    """The fields of `CalibrationReport` that judge its model."""

    p_value: float
    misfit: float
    deviation: float
    limit: float


def goodness_of_fit(readings: Readings, model: ReadoutModel) -> Goodness:
    """Test the rates that the model predicts against the data.

    The model is simulated on the same states, with a fixed seed and with any preparation
    error that was taken out of it. The rates of single and joint
    errors of every pair are compared, with Bonferroni's correction: by prepared state, or over
    all states for a twirled model.
    """
    shots = readings.shots
    if isinstance(model, TruncatedModel):
        known = bits.find(read_strings(model.states, model.num_qubits), readings.states) >= 0
        readings = readings.select(known[readings.state])
        shots = readings.shots
    total = min(4 * shots.sum(), _SIMULATED_SHOTS, _SIMULATED_BITS / readings.width)
    state = np.repeat(np.arange(len(shots)), np.ceil(shots * total / shots.sum()).astype(np.int64))
    prepared = bits.unpack(readings.states, readings.width)[state]
    rng = np.random.default_rng(0)
    if starts := dict(provenance_of(model).wrong_starts):
        from_zero, from_one = np.transpose([starts.get(q, (0, 0))[:2] for q in model.qubits])
        prepared ^= rng.random(prepared.shape) < np.where(prepared, from_one, from_zero)
    observed = bits.pack(channel_of(model, model.qubits).corrupt(prepared, rng))
    simulated = Readings.merge(readings.states, state, observed, None, readings.width)

    seen, predicted = _features(readings, model.twirled), _features(simulated, model.twirled)
    each, tests = rates_differ(*seen, *predicted), len(seen[0])
    p_values = np.minimum(each * tests, 1)
    misfit = np.abs(ratio(*seen) - ratio(*predicted))[p_values < 0.05]
    deviation, limit = (
        abs(NormalDist().inv_cdf(max(p, 1e-300) / 2)) for p in (each.min(), FALSE_ALARM / tests)
    )
    return Goodness(float(p_values.min()), float(misfit.max(initial=0)), deviation, limit)


def _features(readings: Readings, pooled: bool) -> tuple[Floats, Floats]:
    totals, errors, doubles = readings.pair_counts
    a, b = np.triu_indices(readings.width)
    if pooled:
        return doubles[a, :, b].sum(axis=(1, 2)), totals[a, :, b].sum(axis=(1, 2))
    hits = np.concatenate([errors.ravel(), doubles[a, :, b].ravel()])
    return hits, np.concatenate([totals.ravel(), totals[a, :, b].ravel()])
