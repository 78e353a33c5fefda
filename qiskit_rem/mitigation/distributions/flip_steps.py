"""A channel as a sequence of flips, which `denoise` undoes one at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_rem._types import Array, Floats, Ints
from qiskit_rem.mitigation.averages import pair_averages
from qiskit_rem.mitigation.distributions.lookup_operator import Matrix, XorMatrix
from qiskit_rem.mitigation.distributions.reduced import reduced
from qiskit_rem.models.channel import Channel, Part, per_channel
from qiskit_rem.outcomes import bits

if TYPE_CHECKING:
    from qiskit_rem._kernels.repair import Steps

# A joint flip that is rarer than this share of its bits' errors counts as separate flips. That
# moves an average by about the same share of its correction.
_NEGLIGIBLE_SHARE = 0.02
# Each round of `_factorise` shrinks its error by about the size of the error rates.
_ROUNDS = 6
# Strings are grouped this many times, each time blind to another part of the bits.
_FOLDS = 4


class Flip(NamedTuple):
    """Noise that flips the bits `code` of `context` together, with chance `rates[value]`."""

    context: tuple[int, ...]
    code: int
    rates: Floats
    calibration_shots: float
    fold: int

    @property
    def bits(self) -> list[int]:
        return [bit for place, bit in enumerate(self.context) if self.code >> place & 1]


class FlipSteps(NamedTuple):
    """The steps as the kernel reads them, and what the code that feeds it needs to know."""

    steps: "Steps"
    sizes: Ints  # (steps,): how many bits each flips
    pivots: Ints  # (steps,): the first of those
    upright: Floats  # the signs that averages take when inverted qubits are relabelled
    visible: Array  # (folds, bits): the bits by which each fold groups the strings
    radius: int  # two readings of one string rarely differ in more visible bits than this


def _factorise(matrix: Floats) -> Iterator[tuple[int, Floats]]:
    """Flips whose product is `matrix`, the last one to act first, each with its rates."""
    if len(matrix) == 2:
        yield 1, np.array([matrix[1, 0], matrix[0, 1]])
        return
    states = np.arange(len(matrix))
    singles = 1 << np.arange(len(matrix).bit_length() - 1)
    holds = (states[:, None] & singles) > 0  # [flip, bit]

    def by_flip(entries: Floats) -> Floats:
        return np.asarray(entries[states[:, None] ^ states, states])

    wanted = by_flip(matrix)
    errors = holds.T @ wanted.mean(axis=1)
    least = _NEGLIGIBLE_SHARE * np.where(holds, errors, np.inf).min(axis=1)
    joint = [f for f in states[1:] if f not in singles and wanted[f].max() > least[f]]
    joint.sort(key=lambda flip: -int(flip).bit_count())
    rates = np.zeros_like(wanted)
    for _ in range(_ROUNDS):
        product = np.eye(len(matrix))
        for flip in [*joint, *singles][::-1]:
            moved = rates[flip][:, None] * product
            product += moved[states ^ flip] - moved
        lacking = wanted - by_flip(product)
        updated = np.clip(rates[joint] + lacking[joint], 0, 0.45)
        lacking[joint] -= updated - rates[joint]
        lacking[0], rates[joint] = 0, updated
        # Single flips make up whatever the joint ones leave of each bit's error rate.
        rates[singles] = np.maximum(rates[singles] + holds.T @ lacking, 0)
    for flip in [*joint, *singles]:
        if flip in singles or rates[flip].max() > least[flip]:
            total = rates[flip] + rates[flip][states ^ flip]
            yield int(flip), rates[flip] / np.maximum(total / 0.98, 1)


def _pair_flips(matrix: XorMatrix) -> Iterator[tuple[tuple[int, ...], float]]:
    """Independent flips of one and two bits that shrink each Z and ZZ as a twirled block does.

    A flip of chance (1 - exp(-2 t)) / 2 shrinks each product that it changes by exp(-2 t).
    """
    shrinking = pair_averages(matrix.syndromes, matrix.values, matrix.size)
    times = -np.log(np.maximum(shrinking, 1e-9)) / 2
    own = times[-1, :-1]
    joint = (own[:, None] + own - times[:-1, :-1]) / 2
    joint *= np.triu(joint > _NEGLIGIBLE_SHARE * np.minimum(own[:, None], own), 1)
    for a, b in np.argwhere(joint).tolist():
        yield (a, b), -math.expm1(-2 * joint[a, b]) / 2
    for bit, time in enumerate(np.maximum(own - (joint + joint.T).sum(axis=0), 0)):
        yield (bit,), -math.expm1(-2 * time) / 2


def _flips(part: Part, matrix: Matrix, number: int) -> Iterator[Flip]:
    shots = part.factor.calibration_shots
    if isinstance(matrix, XorMatrix):
        for group, chance in _pair_flips(matrix):
            context, states = tuple(part.bits[k] for k in group), 2 ** len(group)
            yield Flip(context, states - 1, np.full(states, chance), shots, group[0] % _FOLDS)
    else:
        for code, rates in _factorise(matrix):
            yield Flip(part.bits, code, rates, shots, number % _FOLDS)


def _starts(lists: Sequence[Sequence[object] | Floats]) -> Ints:
    return np.cumsum([0, *map(len, lists)])


def _joined(lists: Sequence[Sequence[int]]) -> Ints:
    return np.array([item for items in lists for item in items], np.int64)


def _build(channel: Channel) -> FlipSteps:
    from qiskit_rem._kernels.repair import Steps

    view, width = reduced(channel), channel.width
    flips = [
        flip
        for number, part in enumerate(channel.parts)
        for flip in _flips(part, view.matrix(part, False), number)
        if flip.rates.any()
    ]
    # The noisiest blocks go first, so that the others are predicted from their repaired values.
    flips.sort(key=lambda flip: (-view.rates[list(flip.context)].mean(), flip.context))
    members, hidden = np.zeros((len(flips), width), bool), np.zeros((_FOLDS, width), bool)
    for k, flip in enumerate(flips):
        members[k, flip.bits] = hidden[flip.fold, flip.bits] = True
    apart = 2 * view.rates.mean(axis=1).sum() * (1 - 1 / _FOLDS)
    steps = Steps(
        bits.pack(members),
        _joined([flip.bits for flip in flips]),
        _starts([flip.bits for flip in flips]),
        _joined([flip.context for flip in flips]),
        _starts([flip.context for flip in flips]),
        np.array([flip.code for flip in flips], np.int64),
        np.concatenate([np.empty(0), *(flip.rates for flip in flips)]),
        _starts([flip.rates for flip in flips]),
        bits.pack(members.astype(np.float32) @ members.T > 0),
        np.array([flip.calibration_shots for flip in flips], float),
        np.array([flip.fold for flip in flips], np.int64),
        np.random.default_rng(0).integers(2**64, size=width, dtype=np.uint64),
    )
    signs = np.append(np.where(channel.rates.sum(axis=1) > 1, -1.0, 1.0), 1.0)
    pivots = steps.bits[steps.bit_starts[:-1]]
    # The distance is about Poissonian, and this is three standard deviations above its mean.
    radius = int(apart + 3 * math.sqrt(apart))
    sizes = np.diff(steps.bit_starts)
    return FlipSteps(steps, sizes, pivots, np.outer(signs, signs), ~hidden, radius)


flip_steps = per_channel(_build)
