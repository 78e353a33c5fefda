"""Entries of a Kronecker product M between two sets of packed strings.

M[x, y] is M[x, x] times one ratio per block in which y differs from x. Each bit has a small
integer cost, and `slack - unit * cost` summed over the differing bits bounds the logarithm of
those ratios from above. Costs are stored as four bit planes, so bounding a pair takes four
popcounts per word, and only pairs whose bound is large enough are evaluated.

Indices in inner loops are unsigned, which spares numba's check for negative ones and lets the
loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from qiskit_rem._kernels.jit import inline, kernel, lowest_bit, popcount
from qiskit_rem._types import Array, Floats, Ints, Words

# Columns are bounded this many at a time: enough to vectorise, and few enough to share bits.
CHUNK = 256
PLANES = 4
_U = np.uint64
# A row evaluates this many pairs bit by bit before it pays for lookup tables.
_TABLES_AFTER = 24


class Product(NamedTuple):
    """M, as the kernel reads it. Bits of multi-bit blocks have 1 in `diagonal` and `ratio`."""

    diagonal: Floats  # (64 words, 2): a lone bit's diagonal entry, by its value in x
    ratio: Floats  # (64 words, 2): its off-diagonal entry over that
    block_mask: Words  # (words,): the bits of multi-bit blocks
    block_of: Ints  # (64 words,)
    place_of: Ints  # (64 words,): 1 << the bit's place in its block
    block_start: Ints  # (blocks,): where a block's matrix starts in `block_entries`
    block_side: Ints  # (blocks,)
    block_entries: Floats  # diagonal entries as they are, the others over their row's diagonal
    planes: Words  # (2, PLANES, words): the cost of each bit, by its value in x
    unit: float
    slack: float
    probe_word: int  # a cheap first bound: bits `probe_mask` of this word each cost `probe_cost`
    probe_mask: np.uint64
    probe_cost: int


class Columns(NamedTuple):
    """The strings y, padded to whole chunks with strings of zero weight."""

    words: Words  # (words, columns)
    codes: Array  # (columns, blocks): each multi-bit block's value
    number: Array  # (columns,): the caller's number for each
    weight: Floats
    cost: Ints  # -log(weight) / unit, rounded down
    chunk_cost: Ints  # the lowest in each chunk
    chunk_any: Words  # (chunks, words): OR over the chunk
    chunk_all: Words  # AND over the chunk


@inline
def _row_diagonal(product: Product, rows: Words, codes: Array, i: int) -> float:
    diagonal = 1.0
    for w in range(rows.shape[1]):
        for bit in range(64):
            diagonal *= product.diagonal[_U(64 * w + bit), (rows[i, w] >> _U(bit)) & _U(1)]
    for block in range(codes.shape[1]):
        entry = product.block_start[block] + codes[i, block] * (product.block_side[block] + 1)
        diagonal *= product.block_entries[entry]
    return diagonal


@inline
def _cost(difference: np.uint64, a: np.uint64, b: np.uint64, c: np.uint64, d: np.uint64) -> int:
    low = popcount(difference & a) + 2 * popcount(difference & b)
    return low + 4 * (popcount(difference & c) + 2 * popcount(difference & d))


@inline
def _fill_tables(ratio: Floats, rows: Words, i: int, tables: Floats, held: Ints) -> None:
    """Make tables[k, v] the product of the ratios of the bits v of byte k, for row i."""
    for k in range(len(held)):
        value = np.int64((rows[i, k >> 3] >> _U(8 * (k & 7))) & _U(255))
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
def _fewest_differences(words: Words, x: np.uint64, mask: np.uint64, chunk: int) -> int:
    start, nearest = _U(chunk * CHUNK), 64
    for k in range(CHUNK):
        nearest = min(nearest, popcount((words[start + _U(k)] ^ x) & mask))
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
    """Multiply each value by the ratios of the lone bits that differ, a byte at a time."""
    for w in range(len(row)):
        x = row[w]
        for k in range(count):
            difference, value = words[w, near[k]] ^ x, values[k]
            for byte in range(8):
                value *= tables[_U(8 * w + byte), (difference >> _U(8 * byte)) & _U(255)]
            values[k] = value


@inline
def _scale_by_bits(
    words: Words, row: Words, ratio: Floats, near: Array, count: int, values: Floats
) -> None:
    """The same, a bit at a time."""
    for w in range(len(row)):
        x = row[w]
        for k in range(count):
            difference = words[w, near[k]] ^ x
            while difference:
                bit = lowest_bit(difference)
                values[k] *= ratio[_U(64 * w) + bit, (x >> bit) & _U(1)]
                difference &= difference - _U(1)


@inline
def _scale_by_blocks(
    product: Product,
    columns: Columns,
    row: Words,
    codes: Array,
    near: Array,
    count: int,
    values: Floats,
) -> None:
    """Multiply each value by the ratios of the multi-bit blocks that differ."""
    for w in range(len(row)):
        for k in range(count):
            difference = (columns.words[w, near[k]] ^ row[w]) & product.block_mask[w]
            while difference:
                bit = _U(64 * w) + lowest_bit(difference)
                difference &= difference - _U(1)
                block = _U(product.block_of[bit])
                mine, theirs = np.int64(codes[block]), np.int64(columns.codes[near[k], block])
                # A block counts once, at its lowest differing bit.
                if (mine ^ theirs) & -(mine ^ theirs) == product.place_of[bit]:
                    entry = mine * product.block_side[block] + theirs
                    values[k] *= product.block_entries[product.block_start[block] + entry]


@kernel
def _keep_largest(
    columns: Array, values: Floats, weight: Floats, found: int, threshold: float, most: int
) -> int:
    """Move to the front the terms that reach the threshold, raised until `most` are left."""
    while True:
        kept, smallest, largest = 0, np.inf, 0.0
        for k in range(found):
            term = values[k] * weight[columns[k]]
            columns[_U(kept)], values[_U(kept)] = columns[k], values[k]
            kept += term > 0 and term >= threshold
        found = kept
        if found <= most:
            return found
        for k in range(found):
            term = values[k] * weight[columns[k]]
            smallest, largest = min(smallest, term), max(largest, term)
        if smallest == largest:
            return most
        threshold = min(2 * smallest, largest)


@kernel
def _grown(array: Array, used: int, size: int) -> Array:
    larger = np.empty(size, array.dtype)
    for k in range(used):
        larger[k] = array[k]
    return larger


@kernel
def scan_rows(
    product: Product,
    columns: Columns,
    rows: Words,
    codes: Array,
    floors: Floats,
    cutoff: float,
    radius: int,
    skip: Ints,
    most: int,
    sums: Floats,
    diagonals: Floats,
) -> tuple[Ints, Array, Floats]:
    """For each row x, find the columns y where |M[x, y]| weight[y] may reach a threshold.

    The threshold is `floors[x]` or, if larger, `cutoff` times the row's largest such term. A
    `radius` of zero or more replaces it by a plain limit on the cost. Column `skip[x]` is left
    out. `diagonals` receives M[x, x], and `sums` the sum of M[x, y] weight[y].

    Returns the `most` largest terms of each row: their number, their columns and their M[x, y].
    """
    (num_words, num_columns), weight, plane = columns.words.shape, columns.weight, product.planes
    # Helpers get single arrays, since passing a tuple counts references to all of its arrays.
    words, cost, ors, ands = columns.words, columns.cost, columns.chunk_any, columns.chunk_all
    probed, ratio = words[product.probe_word], product.ratio
    planes = np.empty((num_words, PLANES), np.uint64)
    costs, near, values = np.empty(CHUNK, np.int64), np.empty(CHUNK, np.uint64), np.empty(CHUNK)
    tables, held = np.ones((8 * num_words, 256)), np.full(8 * num_words, -1, np.int64)
    row_columns = np.empty(num_columns if most else 0, np.uint64)
    out_columns = np.empty(16 * len(rows) if most else 0, np.uint32)
    row_values, out_values = np.empty(len(row_columns)), np.empty(len(out_columns))
    lengths, stored = np.zeros(len(rows), np.int64), 0

    for i in range(len(rows)):
        row, own_codes, x = rows[i], codes[i], rows[i, product.probe_word]
        diagonal = diagonals[i] = _row_diagonal(product, rows, codes, i)
        for w in range(num_words):
            for p in range(PLANES):
                planes[w, p] = (plane[1, p, w] & row[w]) | (plane[0, p, w] & ~row[w])
        headroom = math.log(abs(diagonal) + 1e-300) + product.slack
        threshold, limit, limit_for = floors[i], radius, -1.0
        total, found, evaluated = 0.0, 0, 0
        for chunk in range(num_columns // CHUNK):
            if radius < 0 and threshold != limit_for:
                limit = math.floor((headroom - math.log(threshold + 1e-300)) / product.unit)
                limit_for = threshold
            # Two cheap bounds rule out most chunks.
            room = limit - columns.chunk_cost[chunk]
            if _shared_cost(ors, ands, row, planes, chunk) > room:
                continue
            if (
                _fewest_differences(probed, x, product.probe_mask, chunk) * product.probe_cost
                > room
            ):
                continue
            count = _find_near(words, cost, row, planes, chunk, limit, costs, near)
            for k in range(count):
                values[k] = diagonal
            if evaluated <= _TABLES_AFTER < evaluated + count:
                _fill_tables(ratio, rows, i, tables, held)
            evaluated += count
            if evaluated > _TABLES_AFTER:
                _scale_by_tables(words, row, tables, near, count, values)
            else:
                _scale_by_bits(words, row, ratio, near, count, values)
            if len(own_codes):
                _scale_by_blocks(product, columns, row, own_codes, near, count, values)
            for k in range(count):
                term = values[k] * weight[near[k]]
                if most == 0:
                    total += term
                elif columns.number[near[k]] != skip[i]:
                    total, threshold = total + term, max(threshold, cutoff * term)
                    row_columns[_U(found)], row_values[_U(found)] = near[k], values[k]
                    found += 1
        sums[i] = total
        found = lengths[i] = _keep_largest(row_columns, row_values, weight, found, threshold, most)
        if stored + found > len(out_values):
            out_columns = _grown(out_columns, stored, 2 * (stored + found))
            out_values = _grown(out_values, stored, len(out_columns))
        for k in range(found):
            out_columns[_U(stored + k)] = columns.number[row_columns[k]]
            out_values[_U(stored + k)] = row_values[k]
        stored += found
    return lengths, out_columns[:stored].copy(), out_values[:stored].copy()
