"""Entries of a Kronecker product M between two sets of packed strings.

M[x, y] is M[x, x] times one ratio per block in which y differs from x. Each bit has a small
integer cost, and `slack - unit * cost` summed over the differing bits bounds the logarithm of
those ratios from above. Costs are stored as four bit planes, so bounding a pair takes four
popcounts per word, and only pairs whose bound is large enough are evaluated.

Indices in inner loops are unsigned, which spares numba's check for negative ones and lets the
loops vectorise. Conditional expressions stand for `min` and `max`, which are slow to compile.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from qiskit_rem._kernels.jit import inline, kernel, lowest_bit, popcount
from qiskit_rem._types import Array, Floats, Ints, Words

# Columns are bounded this many at a time: enough to vectorise, and few enough to share bits.
CHUNK = 256
PLANES = 4
_U = np.uint64
# A plain 0 has a type of its own in numba, for which the helpers would be compiled a second time.
_ZERO = cast(int, np.int64(0))
# In a run of chunks that are evaluated whole, one in this many is tested for nearness again.
_RECOUNT = 8


class Blocks(NamedTuple):
    """The blocks of several bits. A model without any passes None, which compiles more quickly."""

    mask: Words  # (words,): their bits
    block_of: Ints  # (64 words,)
    place_of: Ints  # (64 words,): 1 << the bit's place in its block
    start: Ints  # (blocks,): where a block's matrix starts in `entries`
    side: Ints  # (blocks,)
    entries: Floats  # diagonal entries as they are, the others over their row's diagonal
    row_codes: Array  # (rows, blocks): the number that each block's bits spell
    column_codes: Array  # (columns, blocks)


class Product(NamedTuple):
    """The lone bits of M, and the costs of all bits."""

    ratio: Floats  # (64 words, 2): a lone bit's off-diagonal over its diagonal entry, or else 1
    planes: Words  # (2, PLANES, words): the cost of each bit, by its value in x
    unit: float
    slack: float
    probe_word: int  # a cheap first bound: bits `probe_mask` of this word each cost `probe_cost`
    probe_mask: np.uint64
    probe_cost: int


class Columns(NamedTuple):
    """The strings y, padded to whole chunks with strings of zero weight."""

    words: Words  # (words, columns)
    number: Array  # (columns,): the caller's number for each
    weight: Floats
    cost: Ints  # -log(weight) / unit, rounded down
    chunk_cost: Ints  # the lowest in each chunk
    chunk_any: Words  # (chunks, words): OR over the chunk
    chunk_all: Words  # AND over the chunk


class Rows(NamedTuple):
    """The strings x. The kernel fills `sums` and `lengths`."""

    words: Words  # (rows, words)
    diagonal: Floats  # M[x, x]
    floor: Floats  # terms under this may be left out
    skip: Ints  # the number of a column to leave out
    sums: Floats  # the sum of M[x, y] weight[y]
    lengths: Ints  # how many terms were stored


class Scratch(NamedTuple):
    """The kernel's working memory, and the entries that it stores, row after row."""

    planes: Words  # (words, PLANES): the costs for the present row
    costs: Ints  # (CHUNK,)
    near: Array  # (CHUNK,): the columns to evaluate
    values: Floats  # (CHUNK,): their entries
    tables: Floats  # (bytes, 256): see `_fill_tables`
    held: Ints  # (bytes,): the byte of x for which each table was filled
    stored_columns: Array
    stored_values: Floats

    @classmethod
    def allocate(cls, width: int, capacity: int) -> "Scratch":
        words, num_bytes = -(-width // 64), 4 * -(-width // 32)
        return cls(
            np.empty((words, PLANES), np.uint64),
            np.empty(CHUNK, np.int64),
            np.empty(CHUNK, np.uint64),
            np.empty(CHUNK),
            np.ones((num_bytes, 256)),
            np.full(num_bytes, -1),
            np.empty(capacity, np.uint32),
            np.empty(capacity),
        )


@inline
def _cost(difference: np.uint64, a: np.uint64, b: np.uint64, c: np.uint64, d: np.uint64) -> int:
    low = popcount(difference & a) + 2 * popcount(difference & b)
    return low + 4 * (popcount(difference & c) + 2 * popcount(difference & d))


@inline
def _fill_tables(ratio: Floats, row: Words, tables: Floats, held: Ints) -> None:
    """Make tables[k, v] the product of the ratios of the bits v of byte k, for this row."""
    for k in range(len(held)):
        value = np.int64((row[k >> 3] >> _U(8 * (k & 7))) & _U(255))
        if held[k] != value:
            held[k] = value
            for bit in range(8):
                factor = ratio[8 * k + bit, (value >> bit) & 1]
                half = _U(1 << bit)
                for v in range(half):
                    tables[k, half + v] = tables[k, v] * factor


@inline
def _shared_cost(ors: Words, ands: Words, row: Words, planes: Words, chunk: int) -> int:
    """The cost of the bits in which all of a chunk's strings differ from the row."""
    total = 0
    for w in range(len(row)):
        certain = (row[w] & ~ors[chunk, w]) | (~row[w] & ands[chunk, w])
        total += _cost(certain, planes[w, 0], planes[w, 1], planes[w, 2], planes[w, 3])
    return total


@inline
def _fewest_differences(words: Words, row: Words, w: int, mask: np.uint64, chunk: int) -> int:
    start, x, nearest = _U(chunk * CHUNK), row[w], 64
    for k in range(CHUNK):
        apart = popcount((words[_U(w), start + _U(k)] ^ x) & mask)
        nearest = apart if apart < nearest else nearest
    return nearest


@inline
def _find_near(
    words: Words,
    cost: Ints,
    row: Words,
    planes: Words,
    chunk: int,
    limit: int,
    costs: Ints,
    near: Array,
) -> int:
    """List in `near` the chunk's columns whose cost is within the limit. Returns their number."""
    start = _U(chunk * CHUNK)
    for k in range(CHUNK):
        costs[k] = cost[start + _U(k)]
    for w in range(len(row)):
        x, a, b, c, d = row[w], planes[w, 0], planes[w, 1], planes[w, 2], planes[w, 3]
        for k in range(CHUNK):
            costs[k] += _cost(words[w, start + _U(k)] ^ x, a, b, c, d)
    count = 0
    for base in range(0, CHUNK, 64):
        hits = _U(0)
        for k in range(64):
            hits |= _U(costs[_U(base + k)] <= limit) << _U(k)
        while hits:
            near[_U(count)] = start + _U(base) + lowest_bit(hits)
            count += 1
            hits &= hits - _U(1)
    return count


@inline
def _scale_by_tables(
    words: Words, row: Words, tables: Floats, near: Array, count: int, values: Floats
) -> None:
    """Multiply each value by the ratios of the lone bits that differ, four bytes at a time."""
    for half in range(len(tables) // 4):
        w, shift, first = half >> 1, _U(32 * (half & 1)), _U(4 * half)
        x = row[w]
        for k in range(count):
            difference, value = (words[_U(w), near[k]] ^ x) >> shift, values[k]
            for byte in range(4):
                value *= tables[first + _U(byte), (difference >> _U(8 * byte)) & _U(255)]
            values[k] = value


@inline
def _scale_by_blocks(
    blocks: Blocks, words: Words, row: Words, i: int, near: Array, count: int, values: Floats
) -> None:
    """Multiply each value by the ratios of the multi-bit blocks that differ from row i."""
    for w in range(len(row)):
        for k in range(count):
            difference = (words[w, near[k]] ^ row[w]) & blocks.mask[w]
            while difference:
                bit = _U(64 * w) + lowest_bit(difference)
                difference &= difference - _U(1)
                block = _U(blocks.block_of[bit])
                mine = np.int64(blocks.row_codes[i, block])
                theirs = np.int64(blocks.column_codes[near[k], block])
                # A block counts once, at its lowest differing bit.
                if (mine ^ theirs) & -(mine ^ theirs) == blocks.place_of[bit]:
                    entry = mine * blocks.side[block] + theirs
                    values[k] *= blocks.entries[blocks.start[block] + entry]


@inline
def _keep_largest(
    columns: Array, values: Floats, weight: Floats, first: int, end: int, least: float, most: int
) -> int:
    """Keep, from `first` on, the terms that reach `least`, which is raised until `most` are left.

    Returns the new end.
    """
    while True:
        kept, smallest, largest = first, np.inf, 0.0
        for k in range(first, end):
            column, value = columns[_U(k)], values[_U(k)]
            term = value * weight[column]
            columns[_U(kept)], values[_U(kept)] = column, value
            if term > 0 and term >= least:
                kept += 1
                smallest = term if term < smallest else smallest
                largest = term if term > largest else largest
        end = kept
        if end - first <= most:
            return end
        if smallest == largest:
            return first + most
        least = 2 * smallest if 2 * smallest < largest else largest


@kernel
def scan_rows(
    product: Product,
    columns: Columns,
    rows: Rows,
    blocks: Blocks | None,
    scratch: Scratch,
    first: int,
    end: int,
    cutoff: float,
    radius: int,
    most: int,
) -> int:
    """For rows x from `first` to `end`, find the y where |M[x, y]| weight[y] may reach a threshold.

    The threshold is the row's floor or, if larger, `cutoff` times its largest such term. A `radius`
    of zero or more replaces it by a plain limit on the cost. The `most` largest terms of each row
    are stored. Returns the first row that was not scanned, which is `end` unless the store is full.
    """
    words, weight, plane = columns.words, columns.weight, product.planes
    planes, near, values = scratch.planes, scratch.near, scratch.values
    stored_columns, stored_values, stored = (
        scratch.stored_columns,
        scratch.stored_values,
        _ZERO,
    )
    for i in range(first, end):
        if most and stored + len(weight) > len(stored_values):
            return i
        row, diagonal = rows.words[i], rows.diagonal[i]
        for w in range(len(row)):
            for p in range(PLANES):
                planes[w, p] = (plane[1, p, w] & row[w]) | (plane[0, p, w] & ~row[w])
        headroom = math.log(abs(diagonal) + 1e-300) + product.slack
        threshold, limit, limit_for = rows.floor[i], radius, -1.0
        _fill_tables(product.ratio, row, scratch.tables, scratch.held)
        total, row_start, count = 0.0, stored, _ZERO

        for chunk in range(len(columns.chunk_cost)):
            if radius < 0 and threshold != limit_for:
                limit = math.floor((headroom - math.log(threshold + 1e-300)) / product.unit)
                limit_for = threshold
            # Two cheap bounds rule out most chunks.
            room = limit - columns.chunk_cost[chunk]
            if _shared_cost(columns.chunk_any, columns.chunk_all, row, planes, chunk) > room:
                continue
            fewest = _fewest_differences(words, row, product.probe_word, product.probe_mask, chunk)
            if fewest * product.probe_cost > room:
                continue

            if most == 0 and count > CHUNK // 2 and chunk % _RECOUNT:
                # Where most columns are near, evaluating them all is quicker than choosing.
                count = CHUNK
                for k in range(CHUNK):
                    near[k] = chunk * CHUNK + k
            else:
                count = _find_near(
                    words, columns.cost, row, planes, chunk, limit, scratch.costs, near
                )
            for k in range(count):
                values[k] = diagonal
            _scale_by_tables(words, row, scratch.tables, near, count, values)
            if blocks is not None:
                _scale_by_blocks(blocks, words, row, i, near, count, values)

            for k in range(count):
                term = values[k] * weight[near[k]]
                if most == 0:
                    total += term
                elif columns.number[near[k]] != rows.skip[i]:
                    total += term
                    threshold = cutoff * term if cutoff * term > threshold else threshold
                    stored_columns[_U(stored)], stored_values[_U(stored)] = near[k], values[k]
                    stored += 1

        stored = _keep_largest(
            stored_columns, stored_values, weight, row_start, stored, threshold, most
        )
        for k in range(row_start, stored):
            stored_columns[_U(k)] = columns.number[stored_columns[_U(k)]]
        rows.sums[i], rows.lengths[i] = total, stored - row_start
    return end
