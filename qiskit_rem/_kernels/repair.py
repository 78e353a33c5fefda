"""The steps of `denoise` on one batch of shots: fit each flip, then flip or reweight the rows."""

import math
from typing import Any, NamedTuple

import numpy as np

from qiskit_rem._kernels.jit import inline, kernel
from qiskit_rem._kernels.repair_columns import (
    find_partners,
    partner_vote_column,
    regression_columns,
    term_column,
    vote_column,
)
from qiskit_rem._kernels.repair_fit import fit, flip_share, odds_against, ratios
from qiskit_rem._types import Array, Floats, Ints, Words

_F = np.float32
_U = np.uint64
# A reading that must lose over half its weight is more often wrong than right, so it is flipped.
# Flipping any other would break more hidden parities than it mends.
_MOSTLY_WRONG = 0.5
# The variance that all weights together may reach. It adds that share to the shot noise.
_WEIGHT_VARIANCE = 0.2
# The vote of equal strings enters twice, with the regression worth few shots and worth many.
_WEAK_TRUST, _STRONG_TRUST = 1.0, 16.0
# The fit usually converges in three to five steps.
_NEWTON_STEPS = 8
# One vote comes from the shots that agree with a row on this many of its best predictors.
_TABLE_BITS = 4
# Two more come from the row's group, and two from its partner.
_VOTES = 5
# In log odds. A group that votes so clearly, about nine to one, is held to be a peak.
_CLEAR_VOTE = 2.0


class Steps(NamedTuple):
    """The flips to undo, in order. Step k owns entries `starts[k]` to `starts[k + 1]` of a list."""

    flips: Words  # (steps, words): the bits that each flips together
    bits: Ints  # the same, listed
    bit_starts: Ints
    context: Ints  # the bits on which its rate depends
    context_starts: Ints
    codes: Ints  # (steps,): the flip, as a change of the value that its context spells
    rates: Floats  # the chance of the flip, for each value of its context
    rate_starts: Ints
    overlaps: Words  # (steps, ceil(steps / 64)): the steps that share a bit with each
    calibration_shots: Floats  # (steps,): behind each rate; infinite if it is exact
    fold: Ints  # (steps,): the grouping of the strings that is blind to its bits
    salts: Array  # (bits,): a string's hash is the XOR of these over its ones


class Predictors(NamedTuple):
    """What each step is fitted on."""

    slopes: Floats  # (bits + 1, bits + 1): row b regresses Z_b on the other bits and a constant
    terms: Words  # (any, 3, words): products to get right, the step's own bits first
    term_starts: Ints
    slack: Floats  # (any,): by how many times its shot noise each product may be missed
    reserved: Floats  # (steps,): the variance of weights that each may use outside the budget


class Rows(NamedTuple):
    """Distinct strings, along the last axis of each field."""

    words: Words  # (words, rows)
    shots: Floats  # whole numbers
    mass: Floats  # the total weight of those shots
    hashes: Array
    groups: Array  # (folds, rows)
    suspect: Words  # (ceil(steps / 64), rows): the steps that held the row to be mostly wrong


@inline
def _bit(words: Words, position: int, i: int) -> Any:
    return np.int64((words[position >> 6, i] >> _U(position & 63)) & _U(1))


@kernel
def _start_rows(words: Words, shots: Floats, groups: Array, steps: Steps) -> Rows:
    """`words` has shape (words, rows), with the commonest strings first."""
    hashes = np.zeros(len(shots), np.uint64)
    for bit in range(len(steps.salts)):
        for i in range(len(shots)):
            hashes[i] ^= steps.salts[bit] * _U(_bit(words, bit, i))
    suspect = np.zeros((steps.overlaps.shape[1], len(shots)), np.uint64)
    return Rows(words, shots.copy(), shots.copy(), hashes, groups, suspect)


@kernel
def _spell(words: Words, bits: Ints) -> Ints:
    codes = np.zeros(words.shape[1], np.int64)
    for place in range(len(bits)):
        for i in range(len(codes)):
            codes[i] |= _bit(words, bits[place], i) << place
    return codes


@kernel
def _flip_hash(steps: Steps, k: int) -> np.uint64:
    result = _U(0)
    for bit in steps.bits[steps.bit_starts[k] : steps.bit_starts[k + 1]]:
        result ^= steps.salts[bit]
    return result


@kernel
def _add_votes(
    rows: Rows,
    steps: Steps,
    k: int,
    partners: Ints,
    log_odds: Floats,
    noise: Floats,
    columns: Floats,
) -> None:
    """Fill the last `_VOTES` columns with the votes of shots that resemble each row.

    They agree with it on its best predictors, on most bits, or on all bits.
    """
    bits = steps.bits[steps.bit_starts[k] : steps.bit_starts[k + 1]]
    own, other = np.zeros(len(partners), np.int64), np.empty(len(partners), np.int64)
    near = min(len(columns) - 2 - _VOTES, _TABLE_BITS + len(bits))
    for j in range(near):
        for i in range(len(own)):
            own[i] |= (columns[2 + j, i] < 0) << j
    for i in range(len(own)):
        own[i], other[i] = own[i] + 1, (1 << near) - own[i]
    shots, mass, priors = rows.shots, rows.mass, np.empty_like(log_odds)
    for i in range(len(own)):
        priors[i] = _F(1) / (_F(1) + odds_against(log_odds[i]))
    vote_column(own, other, shots, mass, priors, noise, _WEAK_TRUST, columns[-5])
    partner_vote_column(partners, shots, mass, priors, noise, _WEAK_TRUST, columns[-2])
    partner_vote_column(partners, shots, mass, priors, noise, _STRONG_TRUST, columns[-1])
    codes, groups, size = _spell(rows.words, bits), rows.groups[steps.fold[k]], 1 << len(bits)
    for i in range(len(own)):
        own[i] = max(groups[i] * size + codes[i] + 1, 0)
        other[i] = max(groups[i] * size + size - codes[i], 0)
    vote_column(own, other, shots, mass, priors, noise, _WEAK_TRUST, columns[-4])
    # Around isolated peaks the fit so far only distracts.
    priors[:] = 0.5
    vote_column(own, other, shots, mass, priors, noise, _WEAK_TRUST, columns[-3])


@kernel
def _weight_variance(log_odds: Floats, noise: Floats, mass: Floats, limit: float) -> float:
    total = _F(0)
    for i in range(len(mass)):
        own, other = ratios(odds_against(log_odds[i]), noise[0, i], noise[1, i])
        change = (_F(1) - flip_share(own, other, _F(limit))) * (own - _F(1))
        total += mass[i] * change * change
    return float(total / mass.sum())


@kernel
def _gather(old: Array, source: Array, new: Array, change: np.uint64, out: Array) -> None:
    for j in range(len(out)):
        out[j] = old[source[j]] ^ new[j] * change


@kernel
def _move(
    rows: Rows, steps: Steps, k: int, partners: Ints, shares: Floats, sure: Floats, offsets: Floats
) -> tuple[Rows, float]:
    """Flip that share of each row's shots. Returns the new rows, and the number of shots flipped.

    Rounding to whole shots is systematic in each direction, from `offsets`, so that the
    total is right to within one shot. Shots that leave a row with `sure` > 0 become suspects.
    """
    count, pivot = len(shares), steps.bits[steps.bit_starts[k]]
    carry, moved = offsets.copy(), np.zeros(count)
    for i in range(count):
        if shares[i] > 0:
            direction = _bit(rows.words, pivot, i)
            carry[direction] += shares[i] * rows.shots[i]
            moved[i] = min(math.floor(carry[direction]), rows.shots[i])
            carry[direction] -= moved[i]
    shots, mass = np.zeros(2 * count), np.zeros(2 * count)
    for i in range(count):
        target = partners[i] if partners[i] >= 0 else count + i
        weight = rows.mass[i] / rows.shots[i]
        shots[i] += rows.shots[i] - moved[i]
        mass[i] += (rows.shots[i] - moved[i]) * weight
        shots[target] += moved[i]
        mass[target] += moved[i] * weight
    kept = np.flatnonzero(shots)
    result = Rows(
        np.empty((len(rows.words), len(kept)), np.uint64),
        np.empty(len(kept)),
        np.empty(len(kept)),
        np.empty(len(kept), np.uint64),
        np.empty((len(rows.groups), len(kept)), np.int32),
        np.empty((len(rows.suspect), len(kept)), np.uint64),
    )
    flip_hash = _flip_hash(steps, k)
    source, new = np.empty(len(kept), np.uint64), np.empty(len(kept), np.uint64)
    for j in range(len(kept)):
        new[j] = kept[j] >= count
        source[j] = kept[j] - count * (kept[j] >= count)
        result.shots[j], result.mass[j] = shots[_U(kept[j])], mass[_U(kept[j])]
    _gather(rows.hashes, source, new, flip_hash, result.hashes)
    for w in range(len(rows.words)):
        _gather(rows.words[w], source, new, steps.flips[k, w], result.words[w])
    for w in range(len(rows.groups)):
        old, out = rows.groups[w], result.groups[w]
        for j in range(len(kept)):
            out[j] = old[source[j]]
    for w in range(len(rows.suspect)):
        _gather(rows.suspect[w], source, new, _U(0), result.suspect[w])
    # The new rows come last.
    for j in range(len(kept) - np.int64(new.sum()), len(kept)):
        for w in range(len(rows.suspect)):
            result.suspect[w, j] &= ~steps.overlaps[k, w]
        if sure[source[j]] > 0:
            result.suspect[k >> 6, j] |= _U(1) << _U(k & 63)
    return result, moved.sum()


@kernel
def _fit_step(
    rows: Rows,
    steps: Steps,
    k: int,
    predictors: Predictors,
    partners: Ints,
    noise: Floats,
    allowed: float,
) -> tuple[Floats, Floats, float, float]:
    """Each row's log odds of being right, by the fit and by its group's vote alone.

    Also returns the limit for `flip_share`, and the variance that the weights then get.
    The limit is lowered, so that more is flipped, until that variance is `allowed`.
    """
    terms = predictors.terms[predictors.term_starts[k] : predictors.term_starts[k + 1]]
    bits = steps.bits[steps.bit_starts[k] : steps.bit_starts[k + 1]]
    size, mass = len(terms) + 2, rows.mass.astype(np.float32)
    columns = np.empty((size + _VOTES, len(mass)), np.float32)
    regression_columns(rows.words, bits, predictors.slopes, columns[1], columns[0])
    misread = 0.0
    for i in range(len(mass)):
        misread += mass[i] * noise[0, i]
    # Chasing the shot noise of so many totals would leave plain misreadings in place. This ridge
    # lets each total be missed by about that noise.
    weights, ridge = np.zeros(len(columns)), np.full(len(columns), math.sqrt(misread) + 0.1)
    ridge[1] *= 2
    for j in range(2, size):
        term_column(rows.words, terms[j - 2], steps.flips[k], columns[j])
        ridge[j] *= predictors.slack[predictors.term_starts[k] + j - 2]
    weights[0], log_odds, limit = 1.0, np.empty_like(mass), _MOSTLY_WRONG
    fit(columns, weights[:size], ridge, noise, mass, limit, _NEWTON_STEPS, log_odds)
    while limit > 1e-3 and _weight_variance(log_odds, noise, mass, limit) > allowed:
        limit *= 0.7
    _add_votes(rows, steps, k, partners, log_odds, noise, columns)
    # The first fit becomes one column, to be weighed against the votes.
    for i in range(len(mass)):
        columns[0, i] = log_odds[i]
    weights[:] = 0
    weights[0] = 1
    fit(columns, weights, ridge, noise, mass, limit, _NEWTON_STEPS, log_odds)
    return log_odds, columns[-3], limit, _weight_variance(log_odds, noise, mass, limit)


@kernel
def repair_rows(
    words: Words,
    shots: Floats,
    groups: Array,
    steps: Steps,
    predictors: Predictors,
    offsets: Floats,
    tally: Floats,
) -> Rows:
    """Undo every step. `offsets`, shape (steps, 2), are uniform numbers for the rounding.

    `tally`, shape (5, steps), receives the shots flipped and the variance given to the weights.
    Then, for the readings held to be mostly wrong: the weight left on them, the unbiased estimate
    of that weight, and its variance.
    """
    rows, budget = _start_rows(words, shots, groups, steps), _WEIGHT_VARIANCE
    for k in range(len(steps.flips)):
        context = steps.context[steps.context_starts[k] : steps.context_starts[k + 1]]
        codes, rates = _spell(rows.words, context), steps.rates[steps.rate_starts[k] :]
        noise = np.empty((2, len(codes)), np.float32)
        for i in range(len(codes)):
            noise[0, i], noise[1, i] = rates[codes[i]], rates[codes[i] ^ steps.codes[k]]
        partners = find_partners(rows.hashes, _flip_hash(steps, k))
        # Steps differ, so each may take a few times its even share of what is left.
        own_share, reserved = budget * min(4 / (len(steps.flips) - k), 0.5), predictors.reserved[k]
        log_odds, votes, limit, tally[1, k] = _fit_step(
            rows, steps, k, predictors, partners, noise, own_share + reserved
        )
        budget -= min(max(tally[1, k] - reserved, 0.0), own_share)

        shares, sure, misread, confident = np.zeros(len(codes)), np.zeros(len(codes)), 0.0, 0.0
        for i in range(len(codes)):
            leave, enter = noise[0, i], noise[1, i]
            own, other = ratios(odds_against(log_odds[i]), leave, enter)
            share = flip_share(own, other, _F(limit))
            factor = 1 + (1 - share) * (own - 1)
            shares[i] = share * (1 - own) * (own < 1) / factor
            if abs(votes[i]) > _CLEAR_VOTE:
                sure[i] = np.sign(votes[i])
            elif min(own, other) < 1 - _MOSTLY_WRONG:
                sure[i] = np.sign(own - other)
            if sure[i] < 0:
                rows.suspect[k >> 6, i] |= _U(1) << _U(k & 63)
                tally[3, k] += rows.mass[i] * (1 - enter) / (1 - leave - enter)
            elif sure[i] > 0:
                misread += rows.mass[i] * leave / (1 - leave - enter)
                confident += rows.mass[i]
            rows.mass[i] *= factor
        tally[3, k] -= misread
        tally[4, k] = misread * (1 + confident / steps.calibration_shots[k])
        rows, tally[0, k] = _move(rows, steps, k, partners, shares, sure, offsets[k])
    for k in range(len(steps.flips)):
        for i in range(len(rows.shots)):
            tally[2, k] += rows.mass[i] * _bit(rows.suspect, k, i)
    return rows


@kernel
def flip_suspects(
    rows: Rows, steps: Steps, shares: Floats, offsets: Floats, flipped: Floats
) -> Rows:
    """Flip the share `shares[k]` of the rows that step k left although it held them suspect."""
    for k in range(len(shares)):
        if shares[k] > 0:
            own = np.empty(len(rows.shots))
            for i in range(len(own)):
                own[i] = shares[k] * _bit(rows.suspect, k, i)
            partners = find_partners(rows.hashes, _flip_hash(steps, k))
            rows, more = _move(rows, steps, k, partners, own, -own, offsets[k])
            flipped[k] += more
    return rows
