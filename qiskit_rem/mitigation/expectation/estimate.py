"""Choosing how to estimate an observable, and checking the answer against its range."""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from qiskit_rem._types import Floats, Seed, Words
from qiskit_rem.arguments import make_rng
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, select
from qiskit_rem.mitigation.averages import read_averages
from qiskit_rem.mitigation.expectation.moments import Moments, shot_moments
from qiskit_rem.mitigation.expectation.monte_carlo import sample_moments
from qiskit_rem.mitigation.expectation.per_shot import Axis, Plan, Table, plan_terms
from qiskit_rem.mitigation.misfit import Misfit, find_misfit
from qiskit_rem.mitigation.observables import Term, real_number
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.channel import Channel, perfect_part
from qiskit_rem.models.factors.markov import MarkovFactor
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.outcomes.estimate import Estimate

# Past these widths, an exact table takes longer than sampling: it needs a matrix exponential, or
# a call of the user's function for every string.
_EXACT_LINKED_BITS = 12
_EXACT_FUNCTION_BITS = 16
# A million samples add less noise than the usual shots have. A Python function is slower to call.
_DEFAULT_SAMPLES = 1_000_000
_DEFAULT_FUNCTION_SAMPLES = 200_000
# Chance alone takes a value this far out of its range once in 30,000 times.
_DOUBTFUL_SIGMAS = 4


def check_complete(channel: Channel) -> None:
    if not channel.complete:
        raise MitigationError(
            "A truncated model knows too few columns for an expectation value. Use `probability` "
            "for a string near its centre, or fit 'tpn', 'clusters' or 'ctmp'."
        )


def term_moments(
    outcomes: Outcomes, terms: Sequence[Term], channel: Channel, samples: int | None, seed: Seed
) -> Moments:
    """Exact per shot, but for large groups of CTMP rates, or everywhere if `samples` is given."""
    check_complete(channel)
    support = {bit for term in terms for bit in term.letters}
    exact, sampled = [], []
    for part in channel.parts:
        large = isinstance(part.factor, MarkovFactor) and part.factor.size > _EXACT_LINKED_BITS
        if (large or samples) and not support.isdisjoint(part.bits):
            sampled.append(part)
            exact += [perfect_part(bit) for bit in part.bits]
        else:
            exact.append(part)
    if not sampled:
        return _exact_moments(outcomes, plan_terms(terms, exact, channel.width))
    # A constant needs no mitigation, and the sampled signs would only add noise to it.
    constant = sum(term.coefficient for term in terms if not term.letters)
    plan = plan_terms([term for term in terms if term.letters], exact, channel.width)
    count = samples or _DEFAULT_SAMPLES
    moments = sample_moments(outcomes, sampled, plan.evaluate, plan.largest, count, make_rng(seed))
    moments.add(Moments(value=constant, raw_value=constant))
    return moments


def function_moments(
    outcomes: Outcomes,
    function: Callable[[str], float],
    channel: Channel,
    samples: int | None,
    seed: Seed,
) -> tuple[Moments, tuple[float, float]]:
    """From the function's whole table where that is small, else by sampling. Also its range."""
    check_complete(channel)

    def call(words: Words) -> Floats:
        strings = bits.to_strings(words, channel.width)
        return np.array([real_number(function(s), "The function's value") for s in strings])

    if channel.width <= _EXACT_FUNCTION_BITS and not samples:
        order = [bit for part in channel.parts for bit in part.bits]
        table = call(bits.spread(np.arange(2**channel.width), order, channel.width))
        plan = Plan(0.0, [[Table([Axis(part) for part in channel.parts], table)]], channel.width)
        return _exact_moments(outcomes, plan), (float(table.min()), float(table.max()))

    # Centring spares the mean value the noise of the sampled signs.
    centre = float(np.average(call(outcomes.words), weights=outcomes.counts))

    def evaluate(words: Words, *unused: object) -> tuple[Floats, Floats]:
        values = call(words) - centre
        return values, values

    count = samples or _DEFAULT_FUNCTION_SAMPLES
    moments = sample_moments(outcomes, channel.parts, evaluate, 0.0, count, make_rng(seed))
    moments.add(Moments(value=centre, raw_value=centre))
    return moments, (-math.inf, math.inf)


def _exact_moments(outcomes: Outcomes, plan: Plan) -> Moments:
    gradients = Moments()
    weights = outcomes.counts / outcomes.counts.sum()
    values = plan.evaluate(outcomes.words, weights, gradients)
    moments = shot_moments(*values, outcomes.counts, plan.largest)
    moments.add(gradients)
    return moments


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


def support_misfit(
    outcomes: Outcomes,
    model: ReadoutModel,
    labels: Sequence[Label | None],
    support: Collection[int],
) -> Misfit:
    """Test the calibration against the data, on the bits `support` and those linked to them."""
    parts = model._channel(model._without_dead(labels)).parts
    kept = sorted(bit for part in parts if set(part.bits) & set(support) for bit in part.bits)
    if not kept:
        return Misfit()
    own = model._without_dead(select(labels, kept))
    channel = model._channel(own)
    words = outcomes.words if len(kept) == outcomes.width else bits.take(outcomes.words, kept)
    return find_misfit(read_averages(words, outcomes.counts, channel), channel, own)
