"""Repairing the shots, one flip at a time, so that their averages are unbiased."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qiskit_rem._types import Array, Floats, Ints, Words
from qiskit_rem.mitigation.averages import evenly_spaced, signs
from qiskit_rem.mitigation.distributions.flip_steps import FlipSteps, flip_steps
from qiskit_rem.mitigation.distributions.problem import Problem, Solution
from qiskit_rem.mitigation.distributions.reduced import reduced
from qiskit_rem.mitigation.distributions.targets import Targets
from qiskit_rem.mitigation.distributions.terms import term_masks
from qiskit_rem.mitigation.observables import Term
from qiskit_rem.outcomes import bits
from qiskit_rem.work import map_threads

if TYPE_CHECKING:
    from qiskit_rem._kernels.repair import Predictors, Rows

# Each step matches its pairs with this many other bits exactly, and the rest through one
# regression. Time grows as the square of this, and more gave no better averages.
_PARTNERS = 10
# The fit may miss a partner's ZZ by about twice its shot noise, and a named term by far less.
_PARTNER_SLACK, _NAMED_SLACK = 2.0, 0.05
# More distinct strings are dealt into batches, so that time is linear and threads can share it.
_BATCH_STRINGS = 2**15
# Bounds the search for groups, so that its time is linear in the shots.
_MOST_GROUPS = 2048
# An excess of flips counts as chance while it is within this many standard deviations of none.
_CHANCE_SIGMAS = 2.5
# The cuts that `_chance_shares` tries, in units of that.
_LEVELS = np.linspace(0, 1.5, 64)[:, None]
# The most variance that the weights may get from correcting the means of the bits.
_MEAN_SHIFT_VARIANCE = 0.4
# The search for hidden triples takes this many bits and shots, which costs little.
_SEARCHED_BITS, _SEARCHED_SHOTS = 16, 1024


def denoise(problem: Problem, *, observables: Sequence[str] = (), seed: int = 0) -> Solution:
    """Undo the noise one flip at a time, changing each average as the inverse would.

    For a bit with rates e0 = P(1|0) and e1 = P(0|1), let p be the chance that it is truly 1 given
    the other bits of a shot. It reads 1 with probability q = e0 + (1 - e0 - e1) p, so shots that
    read 1 should weigh p / q, and the others (1 - p) / (1 - q). Where a reading is more often
    wrong than right, that many shots are flipped instead. p is logistic in a few columns, fitted
    so that the step moves the total of each by just what the inverse of that bit's matrix would.

    The columns are the bit's best partners, a regression on all bits, the `observables`, and the
    votes of similar shots, which carry the peaks. A correlated block is several flips in a row.
    """
    terms = problem.read_terms(observables)
    if not len(flip_steps(problem.channel).steps.flips):
        words, counts = reduced(problem.channel).upright(problem.words, problem.counts)
        details = {"flips_per_shot": 0.0, "effective_shots": float(counts.sum())}
        solution = Solution(words, counts / counts.sum(), details)
    else:
        solution = _repair(problem, terms, np.random.default_rng(seed))
    return Targets(problem, observables).approach(solution)


def _repair(problem: Problem, terms: Sequence[Term], rng: np.random.Generator) -> Solution:
    from qiskit_rem._kernels.repair import flip_suspects, repair_rows

    view, noise = reduced(problem.channel), flip_steps(problem.channel)
    words, counts = view.upright(problem.words, problem.counts)
    shots = np.round(counts * (problem.shots / problem.averages.shots))
    if not shots.all():
        words, shots = words[shots > 0], shots[shots > 0]
    batches = list(_deal(words, shots, rng))
    offsets = rng.random((len(batches), 2, len(noise.steps.flips), 2))
    tallies = np.zeros((len(batches), 5, len(noise.steps.flips)))

    groups, folds = _groups([strings for strings, _ in batches], noise), len(noise.visible)
    # This wakes the threads of BLAS, which would slow the grouping if it came first.
    predictors = _predictors(problem, noise, terms)

    def repair(k: int) -> "Rows":
        own = np.array(groups[k * folds : (k + 1) * folds])
        return repair_rows(*batches[k], own, noise.steps, predictors, offsets[k, 0], tallies[k])

    repaired = map_threads(repair, range(len(batches)), "Repairing shots")
    flipped, weight_variance, *suspects = tallies.sum(axis=0)
    shares = _chance_shares(*suspects)

    def finish(k: int) -> "Rows":
        return flip_suspects(repaired[k], noise.steps, shares, offsets[k, 1], tallies[k, 0])

    if shares.any():
        repaired = map_threads(finish, range(len(batches)), "Repairing shots")
        flipped = tallies[:, 0].sum(axis=0)
    words, mass = bits.tally(
        np.concatenate([rows.words.T for rows in repaired]),
        np.concatenate([rows.mass for rows in repaired]),
    )
    spread = 1 + float(weight_variance.sum()) / len(batches)
    details = {
        "flips_per_shot": float(flipped @ noise.sizes / shots.sum()),
        "effective_shots": problem.averages.shots / spread,
    }
    return Solution(words, mass / mass.sum(), details)


def _groups(batches: Sequence[Words], noise: FlipSteps) -> list[Array]:
    """For each batch and then each fold: the group of similar strings that each string is in."""
    from qiskit_rem._kernels.repair_columns import find_groups

    def group(task: tuple[Words, Array]) -> Array:
        strings, visible = task
        seen = bits.pack(bits.unpack(strings.T, len(visible)).compress(visible, axis=1))
        return find_groups(seen, noise.radius, min(_MOST_GROUPS, len(seen)))

    tasks = [(strings, visible) for strings in batches for visible in noise.visible]
    if batches[0].shape[1] < _MOST_GROUPS:
        return list(map(group, tasks))
    return map_threads(group, tasks, "Grouping shots")


def _predictors(problem: Problem, noise: FlipSteps, terms: Sequence[Term]) -> "Predictors":
    from qiskit_rem._kernels.repair import Predictors

    averages, width, steps = problem.averages, problem.channel.width, noise.steps
    # One inverse gives the regression of every bit on all others. Constant and copied bits would
    # make the matrix singular.
    raw = averages.raw * noise.upright
    precision = np.linalg.inv(raw + 1e-3 * np.eye(width + 1))
    slopes = precision / -precision.diagonal()[:, None]
    # Taking bit j out of the regression of bit i costs in proportion to this.
    usefulness = -(precision * slopes.T)[:width, :width]
    masks, starts = _matched_products(noise, usefulness)
    # A bit that nothing predicts needs weights of this variance to move its mean.
    read = raw[width, noise.pivots]
    shift = (averages.unbiased[width, noise.pivots] - read) * (noise.sizes == 1)
    reserved = 1.2 * shift**2 / (1 + 1e-6 - read**2)
    # Those weights also move the ZZ of any two bits whose product predicts the bit.
    harmful = (reserved > width / (4 * problem.shots)) & (precision.diagonal()[noise.pivots] < 2)
    if harmful.any():
        worst = np.argsort(-reserved * harmful)[: min(harmful.sum(), _SEARCHED_BITS)]
        terms = [*terms, *_hidden_triples(problem, noise.pivots[worst].tolist())]
    slack = np.full(len(masks), _PARTNER_SLACK)
    if terms:
        masks, starts, slack = _with_terms(masks, starts, steps.flips, terms, width)
    reserved *= _MEAN_SHIFT_VARIANCE / max(reserved.sum(), _MEAN_SHIFT_VARIANCE)
    return Predictors(slopes.astype(np.float32), masks, starts, slack, reserved)


def _hidden_triples(problem: Problem, searched: Sequence[int]) -> Iterator[Term]:
    """For each searched bit, its strongest ZZZ, if that is large and the model allows it."""
    sample = evenly_spaced(problem.counts, _SEARCHED_SHOTS)
    z = signs(problem.words[sample], problem.channel.width)[:, :-1]
    z -= z.mean(axis=0)
    contrast = np.abs(1 - problem.channel.rates.sum(axis=1))
    for bit in searched:
        strength = np.abs((z.T * z[:, bit]) @ z) / len(z)
        strength[bit] = strength[:, bit] = strength.flat[:: len(strength) + 1] = 0
        triple = [bit, *divmod(int(strength.argmax()), len(strength))]
        if 0.5 < strength.max() / contrast[triple].prod() < 1.1:
            yield Term(1.0, dict.fromkeys(triple, "Z"))


def _matched_products(noise: FlipSteps, usefulness: Floats) -> tuple[Words, Ints]:
    """For each step: Z on each of its bits, and then ZZ with their most useful partners."""
    from qiskit_rem._kernels.repair_columns import choose_products

    usefulness.flat[:: len(usefulness) + 1] = -1
    ranking = np.argsort(-usefulness, axis=1)
    steps = noise.steps
    return choose_products(steps.flips, steps.bits, steps.bit_starts, ranking, _PARTNERS)


def _with_terms(
    masks: Words, starts: Ints, flips: Words, terms: Sequence[Term], width: int
) -> tuple[Words, Ints, Floats]:
    """Add to each step the named terms that it changes.

    Unequal rates mix a term with those that lack one of its bits, so these are added too.
    """
    smaller = [
        Term(1.0, {bit: letter for bit, letter in term.letters.items() if bit != dropped})
        for term in terms
        if len(term.letters) <= _PARTNERS
        for dropped in term.letters
    ]
    named = np.unique(term_masks([*terms, *smaller], width), axis=0)
    lists, slack = [], []
    for flip, own in zip(flips, np.split(masks, starts[1:-1])):
        changed = (bits.weight(named[:, 0] & flip) & 1 | bits.weight(named[:, 1] & flip)) > 0
        extra = named[changed]
        lists.append(np.concatenate([own, extra[~(extra[:, None] == own).all((2, 3)).any(1)]]))
        slack += [_PARTNER_SLACK] * len(own) + [_NAMED_SLACK] * (len(lists[-1]) - len(own))
    return np.concatenate(lists), np.cumsum([0, *map(len, lists)]), np.array(slack)


def _deal(words: Words, shots: Floats, rng: np.random.Generator) -> Iterator[tuple[Words, Floats]]:
    """Batches of strings, shape (words, strings), with their shots; the commonest come first."""
    count = -(-len(words) // _BATCH_STRINGS)
    if count > 1:
        left = shots.astype(np.int64)
        order = rng.permutation(len(words))
        # Strings seen once are the great majority, and need no draws.
        lone, repeated = order[left[order] == 1], np.flatnonzero(left > 1)
        split = rng.multinomial(left[repeated], np.full(count, 1 / count)).T
    for k in range(count):
        index, own = np.arange(len(words)), shots
        if count > 1:
            index = np.concatenate([repeated[split[k] > 0], np.sort(lone[k::count])])
            own = np.concatenate([split[k][split[k] > 0], np.ones(len(lone[k::count]))])
        ranks = np.argsort(-own, kind="stable")
        yield np.ascontiguousarray(words[index[ranks]].T), own[ranks]


def _chance_shares(left: Floats, unbiased: Floats, variance: Floats) -> Floats:
    """The share of each step's remaining suspects that is there by chance.

    Where chance gives a bit more misreadings than expected, the excess stays, but where it gives
    fewer, nothing can be taken back. Over many bits that would wear a peak down. So the total
    is cut to its unbiased estimate, or to less if that is hardly above zero, by taking the same
    number of standard deviations from each step.
    """
    noise = _CHANCE_SIGMAS * np.sqrt(variance + 1)
    total = max(float(np.maximum(unbiased, -noise).sum()), 1e-9)
    keep = total - _CHANCE_SIGMAS**2 * float(variance.sum()) / total
    cuts = np.minimum(_LEVELS * noise, left)
    enough = cuts.sum(axis=1).searchsorted(left.sum() - keep)
    return np.asarray(cuts[min(enough, len(cuts) - 1)] / (left + 1e-300))
