"""Expectation values by sampling the inverse (Bravyi, Algorithms 1 and 2)."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Bits, Floats, Ints, Seed, Words
from qiskit_rem.arguments import check_integer, make_rng
from qiskit_rem.errors import MitigationError
from qiskit_rem.limits import MAX_TABLE_BITS
from qiskit_rem.mitigation.expectation.moments import ShotValues
from qiskit_rem.models.channel import Channel, Gradients, Part
from qiskit_rem.models.factors.base import from_codes, to_codes
from qiskit_rem.models.factors.markov import MarkovFactor
from qiskit_rem.models.factors.syndrome import SyndromeFactor
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.work.tasks import map_tasks

# Gives each string's mitigated and raw value. It adds the gradient of the weights times the
# mitigated values to the gradients, if both are given.
Evaluate = Callable[[Words, Floats | None, Gradients | None], tuple[Floats, Floats]]

# Samples are drawn this many at a time, which bounds the memory.
_BATCH = 2**17
# The gradient only sizes an error bar, so a few per cent of noise in it is harmless.
_GRADIENT_SAMPLES = 4096


class Sampling(NamedTuple):
    """About how many samples to draw, or None to sample only where a sum cannot be exact."""

    samples: int | None
    rng: np.random.Generator

    @classmethod
    def read(cls, samples: int | None, seed: Seed) -> "Sampling":
        """From a user's arguments."""
        return cls(None if samples is None else check_integer("samples", samples), make_rng(seed))


def sample_means(
    counts: Floats, samples: int, draw: Callable[[Ints, Floats], Floats]
) -> tuple[Floats, Floats]:
    """Each distinct string's mean over its samples, and `ShotValues.sampling`.

    `draw` gets the string behind each sample and that sample's share of the overall mean, and
    returns the samples' values. Every string gets at least two samples, so that the noise of
    sampling can be told from that of the shots.
    """
    shots = float(counts.sum())
    repeats = np.maximum(np.ceil(counts * (samples / shots)), 2).astype(np.int64)
    ends, sums = np.cumsum(repeats), np.zeros((2, len(counts)))

    def run(start: int) -> None:
        origin = np.searchsorted(ends, np.arange(start, min(start + _BATCH, ends[-1])), "right")
        values = draw(origin, (counts / repeats / shots)[origin])
        sums[0] += np.bincount(origin, values, len(counts))
        sums[1] += np.bincount(origin, values**2, len(counts))

    map_tasks(run, range(0, int(ends[-1]), _BATCH), "Sampling")
    means = sums[0] / repeats
    variances = np.maximum(sums[1] - repeats * means**2, 0) / (repeats - 1) / repeats
    # Equal shots share their samples, so their noise does not show as scatter between them.
    return means, np.array([np.maximum(counts**2 - counts, 0) @ variances / shots**2])


def sampled_values(
    outcomes: Outcomes,
    channel: Channel,
    parts: Sequence[Part],
    evaluate: Evaluate,
    largest: float,
    samples: int,
    rng: np.random.Generator,
) -> ShotValues:
    """The mean of w O(x), where (x, w) is drawn from a column of the inverse of `parts`.

    `largest` bounds O.
    """
    (words, counts, width), gradients = outcomes, Gradients()

    def draw(origin: Ints, shares: Floats) -> Floats:
        drawn, signs = _draw(words[origin], parts, width, rng)
        distinct, index = bits.distinct(drawn)
        values = evaluate(distinct, np.bincount(index, signs * shares), gradients)[0]
        return np.asarray(signs * values[index])

    means, sampling = sample_means(counts, samples, draw)
    raw = evaluate(words, None, None)[1]
    largest = max(largest, float(np.abs(raw).max())) * math.prod(_norm(part) for part in parts)

    chosen = rng.choice(len(words), _GRADIENT_SAMPLES, p=counts / counts.sum())
    drawn, signs = _draw(words[chosen], parts, width, rng)
    drawn, weights = bits.tally(drawn, signs / _GRADIENT_SAMPLES)
    for part in parts:
        if part.factor.uncertain:
            gradient = _gradient(part, drawn, weights, width, lambda w: evaluate(w, None, None)[0])
            gradients.add(part, gradient)
    noise = channel.uncertainty.vectors(gradients)
    return ShotValues.exact(means, raw, noise, largest)._replace(sampling=sampling)


def _norm(part: Part) -> float:
    factor = part.factor
    return math.exp(2 * factor.strength) if isinstance(factor, MarkovFactor) else factor.norm()


def _draw(
    words: Words, parts: Sequence[Part], width: int, rng: np.random.Generator
) -> tuple[Words, Floats]:
    """For each reading y, a string x and a weight w with E[w [x = x']] = A^-1[x', y]."""
    from qiskit_rem._kernels.sampling import signed_step

    columns: Bits = np.ascontiguousarray(bits.unpack(words, width).T)
    weights = np.ones(len(words))
    for part in parts:
        factor, positions = part.factor, np.array(part.bits)
        if isinstance(factor, MarkovFactor):
            ends, steps = factor.walk(columns[positions].T ^ factor.inverted, rng)
            columns[positions] = ends.T
            weights *= _norm(part) * (1 - 2 * (steps & 1))
        elif isinstance(factor, SyndromeFactor) and not factor.compact:
            if factor.size > MAX_TABLE_BITS:
                raise MitigationError(
                    f"A twirled full model can be sampled on up to {MAX_TABLE_BITS} bits, got "
                    f"{factor.size}. Give the observable as Z strings, or fit 'auto' or 'clusters'."
                )
            column = factor.apply(np.eye(1, 2**factor.size), inverse=True)[0]
            norm = np.abs(column).sum()
            flips = rng.choice(len(column), len(words), p=np.abs(column) / norm)
            columns[positions] ^= from_codes(flips, factor.size).T
            weights *= norm * np.sign(column[flips])
        else:
            norms = np.abs(factor.inverse).sum(axis=0)
            signed_step(columns, positions, factor.inverse, norms, rng.random(len(words)), weights)
    return bits.pack(columns.T), weights


def _gradient(
    part: Part, drawn: Words, weights: Floats, width: int, value: Callable[[Words], Floats]
) -> Floats:
    """-O A^-1 dA p for one part, with the mitigated distribution p given as weighted strings."""
    factor = part.factor
    if isinstance(factor, MarkovFactor):
        # To first order in the rates, A^-1 dA = dG.
        here, entries = value(drawn), []
        for group, state in factor.generators:
            if state == 0:
                flipped = [part.bits[bit] for bit in group]
                change = weights * (here - value(drawn ^ bits.mask(flipped, width)))
                entries.append(np.bincount(bits.codes(drawn, flipped), change, 2 ** len(group)))
        return np.concatenate(entries)
    if isinstance(factor, SyndromeFactor) and not factor.compact:
        # Likewise A^-1 dA = dA, taken at the likeliest syndromes; the rest count as their mean.
        likeliest = np.argsort(-factor.weights)[:256]
        flips = bits.place(factor.syndromes[likeliest], part.bits, width)
        known = np.array([-weights @ value(drawn ^ flip) for flip in flips])
        gradient = np.full(len(factor.weights), known[len(known) // 2 :].mean())
        gradient[likeliest] = known
        return np.asarray(gradient / float(factor.weights.max()))
    rest, index = bits.distinct(drawn & ~bits.mask(part.bits, width))
    states = bits.spread(np.arange(2**factor.size), part.bits, width)
    table = value((rest[:, None] | states).reshape(-1, rest.shape[1])).reshape(len(rest), -1)
    right = np.zeros_like(table)
    right[index, to_codes(bits.unpack(drawn, width)[:, part.bits])] = weights
    return -factor.gradient(factor.apply(table, inverse=True, transpose=True), right)
