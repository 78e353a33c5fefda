"""The variance of a mean over shots that were taken under a limited number of flip masks.

A shot's expected value depends on its mask. Write that dependence as a sum over parities of the
mask's bits. Balanced masks cancel all parities of an odd number of bits, and of two bits. A few
of the others are constant over the masks, and they shift the mean. Their size is estimated from
the like parities that do vary.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qiskit_rem._types import Bits, Floats, Ints, Words
from qiskit_rem.mitigation.expectation.moments import Moments, ShotValues, shot_moments
from qiskit_rem.models.factors.syndrome import walsh_hadamard
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# With fewer terms than this, a mean square is too noisy to use as a variance.
_FEWEST_TERMS = 8


@dataclass(frozen=True, eq=False)
class MaskDesign:
    """Shot j was taken under mask `groups[j]`, of `count` masks on `width` bits.

    For balanced masks, `like` lists the Walsh coefficients of the masks' means that resemble the
    uncancelled ones. It is None for independent random masks. The calibration had `model_masks`
    masks, or 0 if that is unknown.
    """

    groups: Ints
    count: int
    width: int
    like: Ints | None = None
    model_masks: int = 0

    def share(self, masks: int) -> float:
        """The part of one mask's scatter that remains in a mean over this many."""
        unseen = 1.0 if self.like is None else max(1 - masks * 0.5**self.width, 0.0)
        return unseen / masks if masks else 0.0


def random_masks(design: MaskDesign | None) -> float:
    """The number of masks if they are random. Balanced ones leave no scatter in one or two bits."""
    return design.count if design is not None and design.like is None else np.inf


@dataclass(frozen=True)
class Shots:
    """Distinct strings and their counts. With a `design`, shot j read string `index[j]`."""

    outcomes: Outcomes
    design: MaskDesign | None = None
    index: Ints | None = None

    @classmethod
    def in_order(cls, words: Words, width: int, design: MaskDesign | None) -> "Shots":
        """From one string per shot, in the order of the design."""
        strings, index = bits.distinct(words)
        return cls(
            Outcomes(strings, np.bincount(index).astype(float), width, random_masks(design)),
            design,
            index,
        )

    def moments(self, values: ShotValues) -> Moments:
        """The means of `values`, with variances that include the scatter between masks."""
        moments, design = shot_moments(values, self.outcomes.counts), self.design
        if design is None:
            return moments
        within, scatter = self._split(
            values.mitigated, moments.value, moments.variance - values.sampling
        )
        raw_within, raw_scatter = self._split(values.raw, moments.raw_value, moments.raw_variance)
        # The calibration's masks leave a scatter of the same kind in the model.
        share, in_model = design.share(design.count), design.share(design.model_masks)
        variance = within + scatter * (share + in_model) + values.sampling
        return replace(moments, variance=variance, raw_variance=raw_within + raw_scatter * share)

    @cached_property
    def _by_mask(self) -> "csr_array":
        """A sparse matrix of shape (masks, strings), with the shots of each."""
        from scipy.sparse import csr_array

        assert self.design is not None
        groups, shape = self.design.groups, (self.design.count, len(self.outcomes.words))
        return csr_array((np.ones(len(groups)), (groups, self.index)), shape)

    def _split(self, values: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A mean's variance from the noise within masks, and the variance that one mask would add.

        `variance` is that of the mean if the masks are ignored.
        """
        assert self.design is not None
        shots, count, like = len(self.design.groups), self.design.count, self.design.like
        sizes = np.bincount(self.design.groups, minlength=count)
        means = (self._by_mask @ values.T).T / sizes - mean[:, None]
        squares = np.maximum(variance * shots * (shots - 1) - means**2 @ sizes, 0)
        within = squares / (shots - count) / shots
        if like is None:
            excess = means.var(axis=1, ddof=1) / count - within
        elif len(like):
            power = np.mean(walsh_hadamard(means)[:, like] ** 2, axis=1) / count**2
            # Shot noise gives every coefficient the power `within`, give or take this margin.
            excess = power - within - within * np.sqrt(2 / len(like))
        else:
            excess = np.zeros(len(values))
        return within, count * np.maximum(excess, 0)


def random_design(groups: Ints) -> MaskDesign | None:
    """For a sampler's own twirl. None if the shots cannot show the scatter."""
    count = int(groups.max()) + 1
    return MaskDesign(groups, count, 0) if 2 <= count <= len(groups) / 2 else None


def balanced_design(masks: Bits, shots: int) -> MaskDesign | None:
    """For shots that take the rows of `masks` in turn.

    It is None unless the masks are a shifted linear code and each has two shots.
    """
    flips = masks[:, masks.any(axis=0)] ^ masks[0, masks.any(axis=0)]
    # The masks form a linear code. Each gets a number from a set of linearly independent bits, so
    # that every other bit is a parity of that number.
    numbers, count = np.zeros(len(flips), np.int64), 1
    for column in flips.T:
        if len(np.unique(wider := numbers + count * column.astype(np.int64))) > count:
            numbers, count = wider, 2 * count
            if len(np.unique(numbers)) < count:
                return None
    if count < 2 or shots < 2 * len(flips):
        return None
    code = flips[np.unique(numbers, return_index=True)[1]]
    spectra = np.abs(walsh_hadamard(1.0 - 2.0 * code.T))
    if (spectra.max(axis=1) < count).any():
        return None
    columns = np.unique(spectra.argmax(axis=1))
    everything = np.arange(1, count)
    # The code holds the mask of all ones, whose number is count - 1. So a parity of an even number
    # of qubits has a Walsh index with an even number of ones.
    even = everything[np.bitwise_count(everything) % 2 == 0]
    like = np.setdiff1d(even, columns[:, None] ^ columns)
    if len(like) < _FEWEST_TERMS:
        like = even if len(even) >= _FEWEST_TERMS else even[:0]
    return MaskDesign(np.resize(numbers, shots), count, flips.shape[1], like)
