"""Checking an estimate against its physical range, and its model against the data."""

import math
from collections.abc import Collection, Sequence

from qiskit_rem.labels import Label, select
from qiskit_rem.mitigation.averages import read_averages
from qiskit_rem.mitigation.misfit import Misfit, find_misfit
from qiskit_rem.models.base import ReadoutModel, channel_of, live_channel, without_dead
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.outcomes.estimate import Estimate

# Chance alone takes a value this far out of its range once in 30,000 times.
_DOUBTFUL_SIGMAS = 4


def range_warning(estimate: Estimate, low: float, high: float, shots: float) -> str:
    """A warning's text, if the value is further outside [low, high] than noise explains.

    Where a rare reading was never seen, the error bar is too small. So the excess may be split
    between the error bar and k such missing shots, which have the probability exp(-k).
    """
    excess = max(low - estimate.value, estimate.value - high) - estimate.truncation_bound
    if not excess > 1e-9 * (1 + abs(estimate.value)):
        return ""
    one_shot = estimate.overhead_bound / math.sqrt(max(shots, 1)) + 1e-300
    variance = estimate.std_error**2 + 1e-300
    by_noise = min(excess, variance / one_shot)
    surprise = by_noise**2 / (2 * variance) + (excess - by_noise) / one_shot
    if surprise <= _DOUBTFUL_SIGMAS**2 / 2:
        return ""
    return (
        f"The mitigated value {estimate.value:.4g} +/- {estimate.std_error:.2g} is well outside "
        f"its physical range, {low:.4g} to {high:.4g}."
    )


def rare_reading_warning(estimate: Estimate, low: float, high: float, shots: float) -> str:
    """A warning's text, if the inverse gives great weight to readings that may not have come.

    The error bar is the scatter of the shots that did come, so it cannot show those.
    """
    largest = estimate.overhead_bound * math.sqrt(shots)
    amplified = largest > 2 * (high - low) > 0
    if not amplified or largest / shots < max(estimate.std_error, (high - low) / 100):
        return ""
    return (
        f"The error bar of {estimate.value:.3g} +/- {estimate.std_error:.2g} may be far too small, "
        f"since one more shot could move the value by {largest / shots:.2g}. Take more shots, or "
        "use an observable on fewer bits."
    )


def support_misfit(
    outcomes: Outcomes,
    model: ReadoutModel,
    labels: Sequence[Label | None],
    support: Collection[int],
) -> Misfit:
    """Test the calibration against the data, on the bits `support` and those linked to them."""
    parts = live_channel(model, labels).parts
    support = set(support)
    kept = sorted(bit for part in parts if not support.isdisjoint(part.bits) for bit in part.bits)
    if not kept:
        return Misfit()
    own = without_dead(model, select(labels, kept))
    channel = channel_of(model, own)
    words = outcomes.words if len(kept) == outcomes.width else bits.take(outcomes.words, kept)
    return find_misfit(
        read_averages(words, outcomes.counts, channel), channel, own, outcomes.randomizations
    )
