"""CTMP rates from the logarithms of two-qubit response matrices (Bravyi, Sec. V)."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.transpiler import CouplingMap

from qiskit_rem._types import Floats, Ints
from qiskit_rem.calibration.correlations import find_links
from qiskit_rem.calibration.fits.source import Source
from qiskit_rem.calibration.readings import Readings
from qiskit_rem.calibration.statistics import ratio
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, show
from qiskit_rem.models.base import DEAD_CONTRAST, Block, ReadoutModel
from qiskit_rem.models.ctmp import CTMPModel, linked_groups, pair_positions
from qiskit_rem.models.factors.base import COMPACT_BITS
from qiskit_rem.models.factors.markov import MarkovFactor
from qiskit_rem.outcomes import bits

_SCHEMES = "scheme 'bfa', 'weight1', 'weight2' or 'hadamard'"
_REFINEMENTS = 4


def fit_ctmp(
    source: Source, *, pairs: Iterable[Iterable[Label]] | CouplingMap | None = None
) -> ReadoutModel:
    """Only pairs with a significant excess of joint errors get rates.

    Clipping the sampling noise of all n^2 pairs at zero would push every correction up.
    """
    if source.averaged:
        raise MitigationError(
            "CTMP rates need untwirled readings, but the sampler twirled this calibration. Fit "
            "'clusters' or 'full', or calibrate with the sampler's own twirling off."
        )
    width = len(source.qubits)
    errors, shots = source.readings.single_counts
    if not shots.all():
        raise source.undetermined(
            "CTMP rates", np.flatnonzero(~shots.all(axis=1)).tolist(), _SCHEMES
        )
    contrast = 1 - (errors / shots).sum(axis=1)
    inverted = (contrast < 0).astype(np.uint8)
    upright = source.readings
    if inverted.any():
        upright = replace(upright, observed=upright.observed ^ bits.pack(inverted[None]))

    allowed = _allowed(pairs, source.qubits)
    unseen = np.argwhere(allowed & ~upright.pair_counts.totals.all(axis=(1, 3)))
    if len(unseen):
        raise source.undetermined("CTMP pair rates", unseen[0].tolist(), _SCHEMES)
    alive = np.abs(contrast) > 5 * DEAD_CONTRAST
    linked = sorted(
        (link.a, link.b)
        for link in find_links(upright, crosstalk=False, least_excess=0.0)
        if link.excess > 0 and allowed[link.a, link.b] and alive[link.a] and alive[link.b]
    )
    blocks: list[Block] = []
    for group, members in linked_groups(width, linked):
        local = np.array([[group.index(bit) for bit in linked[k]] for k in members], np.int64)
        rates, covariance = _GroupFit(source, group, local).fit(upright.take(group))
        factor = MarkovFactor(len(group), local, rates, covariance, inverted[list(group)])
        blocks.append((group, factor))
    model = CTMPModel(source.qubits, blocks, False, source.provenance)
    return model.twirl() if source.twirled else model


def _allowed(pairs: Any, qubits: tuple[Label, ...]) -> Ints:
    """Shape (n, n): which pairs a < b may have rates."""
    allowed = np.full((len(qubits),) * 2, pairs is None)
    if isinstance(pairs, CouplingMap):
        pairs = [edge for edge in pairs.get_edges() if set(edge) <= set(qubits)]
    elif not isinstance(pairs, Iterable | None):
        raise MitigationError(f"pairs must be a list of pairs or a CouplingMap, got {pairs!r}.")
    for pair in () if pairs is None else pairs:
        allowed[tuple(sorted(pair_positions(pair, qubits)))] = True
    return np.triu(allowed, 1)


class _GroupFit:
    """The rates of one group of qubits that `pairs` link together.

    The paper keeps, for each pair, the shots with no error on any other qubit. On a large device
    almost none are left, so only the qubits linked to the pair are required to be right.
    """

    def __init__(self, source: Source, group: Sequence[int], pairs: Ints) -> None:
        self._source, self._group, self._pairs = source, group, pairs
        self._windows: list[list[int]] = pairs.tolist() or [[0]]
        self._size = len(group)
        self._neighbours = [
            bits.mask(
                sorted({b for w in self._windows if set(w) & set(own) for b in w} - set(own)),
                len(group),
            )
            for own in self._windows
        ]

    def fit(self, readings: Readings) -> tuple[Floats, Floats]:
        """The rates, laid out as `MarkovFactor.parameters`, and their covariance."""
        influence = np.zeros((2 * self._size + 4 * len(self._pairs), len(readings.counts)))
        measured = self._estimate(readings, influence)
        rates = self._clip(measured)
        if len(self._pairs) > 1 and self._size <= COMPACT_BITS:
            # Conditioning leaves a bias of second order. Remove what it is for the fitted model.
            for _ in range(_REFINEMENTS):
                rates = self._clip(
                    rates + measured - self._estimate(self._expected(readings, rates))
                )
        return rates, (influence * readings.counts) @ influence.T

    def _estimate(self, readings: Readings, influence: Floats | None = None) -> Floats:
        """Unclipped rates. `influence` receives their change per shot of each entry."""
        rates = np.zeros(2 * self._size + 4 * len(self._pairs))
        weights = np.zeros(len(rates))
        for k, (window, neighbours) in enumerate(zip(self._windows, self._neighbours)):
            side, cells = 2 ** len(window), readings.cells(window)
            clean = ~(readings.syndromes & neighbours).any(axis=1)
            table = np.bincount(cells, readings.counts * clean, side * side).reshape(side, side)
            shots = table.sum(axis=0)
            positions = [self._group[bit] for bit in window]
            if not shots.all():
                raise self._source.undetermined("CTMP pair rates", positions, "more shots")
            sampled = table / shots
            generator, slopes = self._logarithm(sampled, positions)
            for state in range(side):
                flips = [(2 * bit + (state >> p & 1), 1 << p) for p, bit in enumerate(window)]
                if len(window) == 2:
                    flips.append((2 * self._size + 4 * k + state, 3))
                for index, flip in flips:
                    rates[index] += shots[state] * generator[state ^ flip, state]
                    weights[index] += shots[state]
                    if influence is not None:
                        slope = slopes[state ^ flip, state]
                        per_shot = (slope - (slope * sampled).sum(axis=0)) / shots
                        influence[index] += shots[state] * per_shot.ravel()[cells] * clean
        if influence is not None:
            influence /= weights[:, None]
        return ratio(rates, weights)

    def _logarithm(self, sampled: Floats, positions: Sequence[int]) -> tuple[Floats, Floats]:
        """log A, and its derivative [i, j, k, l] of entry (i, j) by A[k, l]."""
        from scipy.linalg import logm

        identity = np.eye(len(sampled))
        matrix = self._source._replace(twirled=False).remove_preparation(sampled, positions)
        if np.linalg.det(matrix) < 1e-9:
            # A dead qubit's matrix is singular, and this keeps its rates finite.
            matrix = 0.999 * matrix + 0.001 * identity
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            generator = logm(matrix)
        if not np.isfinite(generator).all() or np.abs(np.imag(generator)).max() > 1e-6:
            qubits = show(self._source.qubits[position] for position in positions)
            raise MitigationError(
                f"The errors of qubits {qubits} are too large for any CTMP rates. Fit 'clusters'."
            )
        # d log A = integral over t in [0, 1] of R dA R, with R = (t A + 1 - t)^-1.
        nodes, weights = np.polynomial.legendre.leggauss(8)
        times = (nodes[:, None, None] + 1) / 2
        resolvents = np.linalg.inv(times * matrix + (1 - times) * identity)
        return np.real(generator), np.einsum("t,tik,tlj->ijkl", weights / 2, resolvents, resolvents)

    def _clip(self, rates: Floats) -> Floats:
        """Raise negative pair rates to zero, at the cost of single rates so that totals stay."""
        rates = rates.copy()
        singles, pair_rates = rates[: 2 * self._size].reshape(-1, 2), rates[2 * self._size :]
        for (a, b), deficit in zip(self._pairs, np.minimum(pair_rates, 0).reshape(-1, 2, 2)):
            singles[a] += deficit.mean(axis=0)
            singles[b] += deficit.mean(axis=1)
        return np.maximum(rates, 0)

    def _expected(self, readings: Readings, rates: Floats) -> Readings:
        """The mean readings that these rates would give for the same states and shots."""
        matrix = MarkovFactor(self._size, self._pairs, rates).matrix
        if self._source.preparation is not None:
            undo = self._source._replace(twirled=False).remove_preparation
            matrix = matrix @ np.linalg.inv(undo(np.eye(len(matrix)), self._group))
        counts = (matrix[:, readings.states[:, 0]] * readings.shots).T.ravel()
        state, observed = np.divmod(np.arange(len(counts)), len(matrix))
        return replace(
            readings, state=state, observed=observed.astype(np.uint64)[:, None], counts=counts
        )
