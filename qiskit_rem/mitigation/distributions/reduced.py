"""A channel, or its inverse, restricted to chosen strings: the front of the pair kernel."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qiskit_rem._types import Array, Floats, Ints, Words
from qiskit_rem.errors import MitigationError
from qiskit_rem.limits import MAX_PAIRS
from qiskit_rem.models.channel import Channel, per_channel
from qiskit_rem.outcomes import bits
from qiskit_rem.work import map_threads

if TYPE_CHECKING:
    from qiskit_rem._kernels.pairs import Columns, Product

Blocks = Sequence[tuple[tuple[int, ...], Floats]]

# Up to this many pairs, evaluating them all costs about as much as choosing among them.
_FEW_PAIRS, _FEW_STORED_PAIRS = 2**17, 2**12
_MAX_COST = 15
_LARGEST_LOG_RATIO = 7.5
_FAR = 2**40


class Sparse(NamedTuple):
    """Rows of a reduced matrix in compressed form, and M[x, x] for each row x."""

    starts: Ints
    columns: Array
    values: Floats
    diagonal: Floats

    def to_scipy(self, num_columns: int) -> Any:
        from scipy.sparse import csr_array

        shape = (len(self.diagonal), num_columns)
        parts = (self.values, self.columns.view(np.int32), self.starts.astype(np.int32))
        return csr_array(parts, shape)


class Reduced:
    """The operators of a compact channel, after relabelling the readings of inverted qubits.

    Methods on observed strings assume that a string is its own likeliest source. `upright`
    makes that true for a qubit that is misread more often than not.
    """

    def __init__(self, channel: Channel) -> None:
        self._width, self._parts = channel.width, channel.parts
        self._inverted = channel.rates.sum(axis=1) > 1
        self.rates = np.where(self._inverted[:, None], 1 - channel.rates, channel.rates)
        self._flips = bits.mask(np.flatnonzero(self._inverted).tolist(), channel.width)

    def upright(self, words: Words, counts: Floats) -> tuple[Words, Floats]:
        """The relabelled readings in numerical order, which keeps like strings together."""
        words = words ^ self._flips
        order = bits.sort_order(words)
        return words[order], counts[order]

    def blocks(self, inverse: bool) -> Blocks:
        result = []
        for positions, factor, _, _ in self._parts:
            matrix = factor.inverse if inverse else factor.matrix
            if flips := sum(1 << k for k, bit in enumerate(positions) if self._inverted[bit]):
                relabel = np.arange(len(matrix)) ^ flips
                matrix = matrix[:, relabel] if inverse else matrix[relabel]
            result.append((positions, matrix))
        return result

    @cached_property
    def forward(self) -> "PairOperator":
        return PairOperator(self.blocks(False), self._width)

    @cached_property
    def inverse(self) -> "PairOperator":
        return PairOperator(self.blocks(True), self._width)


reduced = per_channel(Reduced)


class PairOperator:
    """The Kronecker product M of `blocks`, each a matrix and the bits it acts on."""

    def __init__(self, blocks: Blocks, width: int) -> None:
        self._width = width
        self._groups = [positions for positions, _ in blocks if len(positions) > 1]
        self._product = _prepare(blocks, width)

    def multiply(self, words: Words, weights: Floats, tolerance: float) -> Floats:
        """M[words, words] times positive `weights`, to within `tolerance` in 1-norm."""
        pairs = len(words) ** 2
        floors = np.full(len(words), tolerance / pairs if pairs > _FEW_PAIRS else 0.0)
        return self._scan(self._product, words, words, weights, floors, most=0)[1]

    def within(self, words: Words, distance: int) -> Sparse:
        """The entries of M[words, words] between strings at most `distance` bits apart."""
        planes = np.zeros_like(self._product.planes)
        planes[:, 0] = probe = bits.mask(range(self._width), self._width)[0]
        hamming = self._product._replace(
            planes=planes, probe_word=0, probe_mask=probe[0], probe_cost=1
        )
        ones = np.ones(len(words))
        return self._scan(hamming, words, words, ones, 0 * ones, len(words), radius=distance)[0]

    def leading(
        self,
        rows: Words,
        columns: Words,
        weights: Floats,
        floors: Floats,
        cutoff: float,
        skip: Ints | None = None,
    ) -> tuple[Sparse, Floats]:
        """The entries that matter in M[rows, columns] times `weights`, and that product.

        A term is dropped if it is under `cutoff` times both the row's largest term and its
        entry in `floors`, or if memory holds only larger ones. Row i never takes column
        `skip[i]`.
        """
        if len(rows) * len(columns) <= _FEW_STORED_PAIRS:
            cutoff = 0.0
        most = max(MAX_PAIRS // len(rows), 1)
        return self._scan(
            self._product, rows, columns, weights, cutoff * floors, most, cutoff, skip=skip
        )

    def diagonal(self, words: Words) -> Floats:
        """M[x, x] for each string."""
        nothing = np.zeros(len(words))
        return self._scan(self._product, words, words[:0], nothing[:0], nothing, 0)[0].diagonal

    def _scan(
        self,
        product: "Product",
        rows: Words,
        columns: Words,
        weights: Floats,
        floors: Floats,
        most: int,
        cutoff: float = 0.0,
        radius: int = -1,
        skip: Ints | None = None,
    ) -> tuple[Sparse, Floats]:
        from qiskit_rem._kernels.pairs import scan_rows

        packed, codes = self._columns(columns, weights), self._codes(rows)
        skipped = np.full(len(rows), -1) if skip is None else skip
        sums, diagonal = np.empty(len(rows)), np.empty(len(rows))
        lengths: list[int] = []

        def scan(span: slice) -> tuple[Ints, Array, Floats]:
            found = scan_rows(
                *(product, packed, rows[span], codes[span], floors[span], cutoff, radius),
                *(skipped[span], most, sums[span], diagonal[span]),
            )
            lengths.append(len(found[2]))
            if sum(lengths) > MAX_PAIRS:
                raise MitigationError(
                    f"Over {MAX_PAIRS:,} pairs of strings lie within distance {radius}, too many "
                    "to store. Lower the distance or order, or use 'least_norm' or 'ibu_loo'."
                )
            return found

        # Tasks are short enough to interrupt, and long enough to be worth a thread.
        step = int(
            np.clip(len(rows) // 8, 2**19 // (len(columns) + 256), 2**26 // (len(columns) + 256))
        )
        spans = [slice(start, start + step) for start in range(0, len(rows), max(step, 1))]
        counts, indices, values = zip(*map_threads(scan, spans, "Scanning pairs"))
        starts = np.concatenate([[0], *counts]).cumsum()
        return Sparse(starts, np.concatenate(indices), np.concatenate(values), diagonal), sums

    def _codes(self, words: Words) -> Array:
        codes = np.empty((len(words), len(self._groups)), np.uint16)
        for block, positions in enumerate(self._groups):
            codes[:, block] = bits.codes(words, positions)
        return codes

    def _columns(self, words: Words, weights: Floats) -> "Columns":
        from qiskit_rem._kernels.pairs import CHUNK, Columns

        index = np.arange(len(words))
        if len(words) > CHUNK:
            # The heaviest strings go first: they raise a row's threshold, and would spoil the
            # bounds of the chunks they came from.
            heavy = weights > np.partition(weights, -CHUNK - 1)[-CHUNK - 1]
            groups = [index[heavy], index[~heavy]]
        else:
            groups = [index]
        padded = [part for g in groups for part in (g, g[-1:].repeat(-len(g) % CHUNK))]
        index = np.concatenate(padded)
        real = np.ones(len(index), bool)
        real[1:] = index[1:] != index[:-1]
        words, weights = words[index], weights[index] * real
        cost = np.floor(-np.log(weights + 1e-300) / self._product.unit).astype(np.int64)
        cost[weights == 0] = _FAR
        by_word = np.ascontiguousarray(words.T)
        chunks = by_word.reshape(words.shape[1], -1, CHUNK)
        return Columns(
            by_word,
            self._codes(words),
            index,
            weights,
            cost,
            cost.reshape(-1, CHUNK).min(axis=1),
            np.ascontiguousarray(np.bitwise_or.reduce(chunks, axis=2).T),
            np.ascontiguousarray(np.bitwise_and.reduce(chunks, axis=2).T),
        )


def _relative(matrix: Floats) -> Floats:
    """Off-diagonal entries over their row's diagonal, which stays as it is."""
    # A vanishing diagonal cancels between a row's diagonal and its ratios.
    diagonal = np.where(matrix.diagonal() == 0, 1e-30, matrix.diagonal())
    result: Floats = matrix / diagonal[:, None]
    np.fill_diagonal(result, diagonal)
    return result


def _block_costs(relative: Floats) -> tuple[Floats, float]:
    """(bits, 2) costs and a slack with log|ratio| <= slack - the costs of the differing bits."""
    size, states = len(relative).bit_length() - 1, np.arange(len(relative))
    costs, slack = np.full((size, 2), np.inf), 0.0
    values = (states[:, None] >> np.arange(size)) & 1
    for change in states[1:]:
        logs = np.log(np.abs(relative[states, states ^ change]) + 1e-300)
        slack = max(slack, float(logs.max()))
        differing = np.flatnonzero(values[change])
        for value in (0, 1):
            largest = np.where(values[:, differing] == value, logs[:, None], -np.inf).max(axis=0)
            share = np.maximum(-largest, 0) / len(differing)
            costs[differing, value] = np.minimum(costs[differing, value], share)
    return costs, slack


def _prepare(blocks: Blocks, width: int) -> "Product":
    from qiskit_rem._kernels.pairs import PLANES, Product

    padded = 64 * bits.num_words(width)
    diagonal, ratio, costs = np.ones((padded, 2)), np.ones((padded, 2)), np.zeros((padded, 2))
    block_of, place_of = np.zeros(padded, np.int64), np.zeros(padded, np.int64)
    matrices: list[Floats] = []
    slack = 0.0
    for positions, matrix in blocks:
        relative, index = _relative(matrix), list(positions)
        if len(positions) == 1:
            diagonal[index], ratio[index] = relative.diagonal(), (relative[0, 1], relative[1, 0])
        else:
            block_of[index], place_of[index] = len(matrices), 1 << np.arange(len(index))
            matrices.append(relative)
            costs[index], block_slack = _block_costs(relative)
            slack += block_slack
    lone = np.flatnonzero(place_of[:width] == 0)
    logs = np.log(np.abs(ratio[lone]) + 1e-300)
    costs[lone] = np.maximum(-logs, 0)
    slack += float(np.maximum(logs, 0).max(axis=1).sum())

    unit = float(np.clip(costs.max(), 1.0, _LARGEST_LOG_RATIO)) / _MAX_COST
    steps = np.minimum(costs / unit + 1e-9, _MAX_COST).astype(np.int64)
    planes = np.array([[bits.pack((s[None] >> p) & 1)[0] for p in range(PLANES)] for s in steps.T])
    # The probe is the word and cost level that give the largest total.
    levels = np.arange(1, _MAX_COST + 1)
    strong = steps.min(axis=1).reshape(-1, 1, 64) >= levels[:, None]
    word, level = np.unravel_index((strong.sum(axis=2) * levels).argmax(), strong.shape[:2])
    sides = np.array([len(matrix) for matrix in matrices], np.int64)
    return Product(
        diagonal,
        ratio,
        bits.pack(place_of[None] > 0)[0],
        block_of,
        place_of,
        np.cumsum(sides**2) - sides**2,
        sides,
        np.concatenate([np.empty(0), *(matrix.ravel() for matrix in matrices)]),
        planes,
        unit,
        slack,
        int(word),
        bits.pack(strong[word, level][None])[0, 0],
        int(levels[level]),
    )
