"""Loops over the one- and two-bit averages of a set of strings."""

import math

import numpy as np

from qiskit_rem._kernels.jit import kernel
from qiskit_rem._types import Bits, Floats, Words

_F = np.float32
# The signs of this many strings stay in the processor's cache.
_BLOCK = 512


@kernel
def weighted_products(columns: Floats, weights: Floats, size: int) -> Floats:
    """C diag(weights) C^T for the first `size` columns C, in single precision.

    The result is padded, and only its lower triangle is valid.
    """
    result, last = np.zeros((size + 1, size + 3)), size - 1
    # Two rows by four columns at a time keep the multipliers busy. The last ones may repeat.
    for j in range(0, size, 2):
        x, y = columns[j], columns[min(j + 1, last)]
        for k in range(0, j + 2, 4):
            a, b = columns[k], columns[min(k + 1, last)]
            c, d = columns[min(k + 2, last)], columns[min(k + 3, last)]
            xa = xb = xc = xd = ya = yb = yc = yd = _F(0)
            for i in range(len(weights)):
                u, v = x[i] * weights[i], y[i] * weights[i]
                xa, xb, xc, xd = xa + u * a[i], xb + u * b[i], xc + u * c[i], xd + u * d[i]
                ya, yb, yc, yd = ya + v * a[i], yb + v * b[i], yc + v * c[i], yd + v * d[i]
            result[j, k], result[j, k + 1], result[j, k + 2], result[j, k + 3] = xa, xb, xc, xd
            below = result[j + 1]
            below[k], below[k + 1], below[k + 2], below[k + 3] = ya, yb, yc, yd
    return result


@kernel
def many_pair_averages(words: Words, weights: Floats, width: int) -> Floats:
    """Weighted sums of Z_i Z_j, with Z_width = 1, in single precision within each block.

    It avoids BLAS, whose threads keep spinning after a product and so slow ours.
    """
    signs, result = np.ones((width + 1, _BLOCK), np.float32), np.zeros((width + 1, width + 1))
    halves = np.empty(_BLOCK, np.uint32)
    for start in range(0, len(weights), _BLOCK):
        own = weights[start : start + _BLOCK].astype(np.float32)
        for bit in range(width):
            if bit % 32 == 0:
                for k in range(len(own)):
                    halves[k] = words[start + k, bit >> 6] >> np.uint64(bit & 63)
            mask = np.uint32(1 << (bit & 31))
            for k in range(len(own)):
                signs[bit, k] = _F(-1) if halves[k] & mask else _F(1)
        block = weighted_products(signs, own, width + 1)
        for i in range(width + 1):
            for j in range(i + 1):
                result[i, j] += block[i, j]
    for i in range(width + 1):
        for j in range(i):
            result[j, i] = result[i, j]
    return result


@kernel
def few_pair_averages(words: Words, weights: Floats, width: int) -> Floats:
    """Weighted sums of Z_i Z_j, with Z_width = 1, in double precision."""
    signs, result = np.ones((width + 1, len(weights))), np.empty((width + 1, width + 1))
    for bit in range(width):
        for k in range(len(weights)):
            signs[bit, k] -= 2.0 * ((words[k, bit >> 6] >> np.uint64(bit & 63)) & np.uint64(1))
    for i in range(width + 1):
        for j in range(i + 1):
            total = 0.0
            for k in range(len(weights)):
                total += weights[k] * signs[i, k] * signs[j, k]
            result[i, j] = result[j, i] = total
    return result


@kernel
def fill_signs(values: Bits, out: Floats) -> None:
    """Z of each bit, and then a constant 1."""
    for i in range(len(values)):
        row, signs = values[i], out[i]
        for k in range(len(row)):
            signs[k] = np.int32(1) - np.int32(2) * np.int32(row[k])
        signs[-1] = 1


@kernel
def _cell(averages: Floats, i: int, a: int, j: int, b: int) -> float:
    """The probability that bit i is a and bit j is b."""
    first, second = 1 - 2 * a, 1 - 2 * b
    value = first * averages[i, -1] + second * averages[j, -1]
    return float(1 + value + first * second * averages[i, j]) / 4


@kernel
def score_deficits(
    raw: Floats, unbiased: Floats, rates: Floats, variance_per_shot: Floats, out: Floats
) -> float:
    """For each two bits, or one, how many standard deviations a cell's probability is below 0.

    A negative probability means that too few shots show that value to account even for the
    misreadings. The variance is taken as if the missing shots had come. `out`, shape (2, n, n),
    receives the largest score of each pair and its probability. Returns the largest of all.
    """
    largest = 0.0
    for i in range(len(rates)):
        for j in range(i + 1):
            contrast = (1 - rates[i, 0] - rates[i, 1]) * (1 - rates[j, 0] - rates[j, 1])
            for a in range(2):
                for b in range(2):
                    value = _cell(unbiased, i, a, j, b)
                    # Averages may have been summed in single precision.
                    if not value < -1e-5:
                        continue
                    variance, gain = 0.0, 0.0
                    for x in range(2):
                        for y in range(2):
                            entry = (1.0 if x == a else 0.0) - rates[i, 1 - a]
                            entry *= (1.0 if y == b else 0.0) - rates[j, 1 - b]
                            variance += (entry / contrast) ** 2 * max(_cell(raw, i, x, j, y), 0.0)
                            gain = max(gain, abs(entry / contrast))
                    scale = max(variance_per_shot[i], variance_per_shot[j])
                    score = -value / math.sqrt((variance - value * gain) * scale)
                    if score > out[0, i, j]:
                        out[0, i, j] = out[0, j, i] = score
                        out[1, i, j] = out[1, j, i] = value
                        largest = max(largest, score)
    return largest
