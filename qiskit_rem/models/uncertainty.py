"""How the sampling noise of a calibration reaches the figures that are computed with its model.

By the delta method, each figure has a *noise vector*. The dot product of two figures' vectors is
the covariance that the calibration gives them, and the vector of a sum is the sum of the vectors.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from qiskit_rem._types import Floats, Ints
from qiskit_rem.models.factors.base import Factor
from qiskit_rem.models.wrong_starts import WrongStart


class Uncertainty:
    """Joins the noise vectors of a model's factors, which are independent of each other."""

    def __init__(self, factors: Sequence[tuple[Factor, Sequence[WrongStart]]] = ()) -> None:
        self._factors = factors

    @cached_property
    def _edges(self) -> Ints:
        sizes = [
            len(factor.noise(np.zeros(factor.parameter_shape), starts)) if factor.uncertain else 0
            for factor, starts in self._factors
        ]
        return np.cumsum([0, *sizes])

    @property
    def size(self) -> int:
        """The length of a noise vector. It is 0 for a model whose rates are exact."""
        return int(self._edges[-1])

    def resample(self, rng: np.random.Generator) -> list[Factor]:
        """The factors as another calibration of the same size might have given them."""
        return [factor.resample(rng, starts) for factor, starts in self._factors]

    def piece(self, source: int, gradient: Floats) -> tuple[slice, Floats]:
        """Where factor number `source` lies in a noise vector, and the entries there."""
        factor, starts = self._factors[source]
        return slice(*self._edges[source : source + 2]), factor.noise(gradient, starts)

    def vectors(self, gradients: Mapping[int, Floats], count: int = 1) -> Floats:
        """Shape (count, size), from the gradients of `count` figures by each factor."""
        result = np.zeros((count, self.size))
        for source, gradient in gradients.items():
            span, entries = self.piece(source, gradient)
            result[:, span] = entries
        return result
