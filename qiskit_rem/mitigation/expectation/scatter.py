"""The variance of a mean over shots that were taken under a limited number of flip masks.

A shot's expected value depends on its mask. Write that dependence as a sum over parities of the
mask's bits. Balanced masks cancel all parities of an odd number of bits, and of two bits. A few
of the others are constant over the masks, and they shift the mean. Their size is estimated from
the like parities that do vary.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Bits, Floats, Ints
from qiskit_rem.models.factors.syndrome import walsh_hadamard

# With fewer terms than this, a mean square is too noisy to use as a variance.
_FEWEST_TERMS = 8


class Variance(NamedTuple):
    """`scatter` is the variance that one mask would add. M masks add `scatter * share(M)`."""

    shots: float
    scatter: float = 0.0


@dataclass(frozen=True)
class MaskDesign:
    """Shot j was taken under mask `groups[j]`, of `count` masks on `width` bits.

    For balanced masks, `like` lists the Walsh coefficients of the masks' means that resemble the
    uncancelled ones. It is None for independent random masks.
    """

    groups: Ints
    count: int
    width: int
    like: Ints | None = None

    def share(self, masks: int) -> float:
        """The part of one mask's scatter that remains in a mean over this many."""
        unseen = 1.0 if self.like is None else max(1 - masks * 0.5**self.width, 0.0)
        return unseen / masks

    def variance(self, values: Floats) -> Variance:
        """Of the mean of `values`, which has one entry per shot."""
        sizes = np.bincount(self.groups, minlength=self.count)
        means = np.bincount(self.groups, values, self.count) / sizes
        residuals = values - means[self.groups]
        within = float(residuals @ residuals) / (len(values) - self.count) / len(values)
        if self.like is None:
            return Variance(within, self.count * max(means.var(ddof=1) / self.count - within, 0.0))
        if not len(self.like):
            return Variance(within)
        power = float(np.mean(walsh_hadamard(means)[self.like] ** 2)) / self.count**2
        # Shot noise gives every coefficient the power `within`, give or take this margin.
        margin = within * np.sqrt(2 / len(self.like))
        return Variance(within, self.count * max(power - within - margin, 0.0))


def random_design(groups: Ints) -> MaskDesign | None:
    """For a sampler's own twirl. None if the shots cannot show the scatter."""
    count = int(groups.max()) + 1
    return MaskDesign(groups, count, 0) if 2 <= count <= len(groups) / 2 else None


def balanced_design(masks: Bits, shots: int) -> MaskDesign | None:
    """For shots that take the rows of `masks` in turn.

    It is None unless the masks are a shifted linear code and each has two shots.
    """
    flips = masks[:, masks.any(axis=0)] ^ masks[0, masks.any(axis=0)]
    # Number the masks by independent bits. Every other bit is then a parity of that number.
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
    # The mask of all ones has the number count - 1, so even parities have even numbers of bits.
    even = everything[np.bitwise_count(everything) % 2 == 0]
    like = np.setdiff1d(even, columns[:, None] ^ columns)
    if len(like) < _FEWEST_TERMS:
        like = even if len(even) >= _FEWEST_TERMS else even[:0]
    return MaskDesign(np.resize(numbers, shots), count, flips.shape[1], like)
