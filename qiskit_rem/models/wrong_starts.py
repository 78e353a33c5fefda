"""The preparation error that was taken out of a model, and how it adds to the model's noise.

A calibration measures M = A P, where P flips each qubit with its chance e of a wrong start. The
model is A = M P^-1. A measured e is noisy too, and comes from the same shots as M.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Floats


class WrongStart(NamedTuple):
    """Of one qubit. The last three fields are zero for rates that were given as exact."""

    from_zero: float  # the chance that preparing 0 gave 1
    from_one: float
    variance: float = 0.0  # of a measured chance, which is the same for both values
    with_zero: float = 0.0  # its covariance with P(1|0) as first read
    with_one: float = 0.0  # and with P(0|1)


def multinomial_noise(gradient: Floats, drawn: Floats, shots: Floats) -> Floats:
    """`Factor.noise` for a matrix whose column x holds the frequencies of `shots[x]` draws."""
    centred = gradient - (drawn * gradient).sum(axis=-2, keepdims=True)
    centred *= np.sqrt(np.maximum(drawn, 0) / shots)
    return np.asarray(centred.reshape(*gradient.shape[:-2], -1))


class BlockNoise:
    """The sampling noise of one block A, to first order.

    Args:
        entries: A[observed, prepared], or for a twirled block its one column of syndromes.
        shots: Of each column.
        starts: One for each bit of the block.
    """

    def __init__(self, entries: Floats, shots: Floats, starts: Sequence[WrongStart]) -> None:
        self._entries, self._shots, self._starts = entries, shots, starts
        self._twirled, self._states = entries.shape[1] == 1, np.arange(len(entries))
        self._measured = self._times_preparation(entries, inverse=False)

    def noise(self, gradient: Floats) -> Floats:
        """`Factor.noise`, for a gradient by the entries of A."""
        by_measured = self._times_preparation(gradient, inverse=True, transpose=True)
        unexplained = []
        for bit in range(len(self._starts)):
            slope = (gradient * self._change(bit)).sum(axis=(-2, -1), keepdims=True)
            by_entry, own_variance = self._regression(bit)
            by_measured = by_measured + slope * by_entry
            unexplained.append(slope[..., 0] * own_variance**0.5)
        of_entries = multinomial_noise(by_measured, self._measured, self._shots)
        return np.concatenate([of_entries, *unexplained], axis=-1)

    def redraw(self, rng: np.random.Generator) -> Floats:
        """The entries as another calibration of the same size might have given them."""
        again = rng.gamma(self._measured * self._shots)
        noise = again / again.sum(axis=0) - self._measured
        moved = self._entries + self._times_preparation(noise, inverse=True)
        for bit in range(len(self._starts)):
            by_entry, own = self._regression(bit)
            moved += (np.vdot(by_entry, noise) + rng.normal(0, own**0.5)) * self._change(bit)
        moved = np.maximum(moved, 0)
        return np.asarray(moved / moved.sum(axis=0))

    def _other_start(self, values: Floats, bit: int) -> Floats:
        return np.asarray(values.take(self._states ^ 1 << bit, axis=-2 if self._twirled else -1))

    def _times_preparation(
        self, values: Floats, *, inverse: bool, transpose: bool = False
    ) -> Floats:
        for bit, (up, down, *_) in enumerate(self._starts):
            up, down = ((up + down) / 2,) * 2 if self._twirled else (up, down)
            matrix = np.array([[1 - up, down], [up, 1 - down]])
            matrix = np.linalg.inv(matrix) if inverse else matrix
            matrix = matrix.T if transpose else matrix
            own = self._states[: values.shape[-1]] >> bit & 1
            values = (
                values * matrix[own, own] + self._other_start(values, bit) * matrix[1 - own, own]
            )
        return values

    def _change(self, bit: int) -> Floats:
        """The derivative of A by this bit's e."""
        other = self._other_start(self._entries, bit)
        return np.asarray((self._entries - other) / (1 - 2 * self._starts[bit].from_zero))

    def _regression(self, bit: int) -> tuple[Floats, float]:
        """How the noise of this bit's e follows that of each entry of M, and the variance left."""
        start, prepared = self._starts[bit], self._states[: len(self._shots)] >> bit & 1
        covariances = [start.with_zero, start.with_one]
        wrong = (self._states[:, None] >> bit & 1) != prepared
        by_entry, left = np.zeros(wrong.shape), start.variance
        for value, covariance in enumerate(
            [np.mean(covariances)] if self._twirled else covariances
        ):
            shots = self._shots * (prepared == value)
            weights = wrong * shots / shots.sum()
            rate = np.vdot(weights, self._measured)
            slope = covariance * shots.sum() / max(rate * (1 - rate), 1 / shots.sum())
            by_entry, left = by_entry + slope * weights, left - slope * covariance
        return by_entry, max(left, 0.0)
