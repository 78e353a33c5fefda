"""Two steps of every call. On few strings, NumPy's overhead would be most of their time."""

import numpy as np

from qiskit_rem._kernels.jit import kernel
from qiskit_rem._types import Array, Floats, Words


@kernel
def pack_digits(text: Array, width: int, out: Words) -> bool:
    """Pack ASCII bitstrings, each followed by one more character. Says if all were 0 or 1."""
    seen = np.uint64(0)
    for i in range(len(out)):
        last = i * (width + 1) + width - 1
        for w in range(out.shape[1]):
            word = np.uint64(0)
            for bit in range(min(64, width - 64 * w)):
                digit = np.uint64(text[last - 64 * w - bit]) ^ np.uint64(48)
                word, seen = word | digit << np.uint64(bit), seen | digit
            out[i, w] = word
    return bool(seen <= 1)


@kernel
def simplex_shift(values: Floats) -> float:
    """The t for which max(values - t, 0) sums to one."""
    shift, before = -np.inf, -1
    while True:
        total, count = 0.0, 0
        for value in values:
            total += value if value > shift else 0.0
            count += value > shift
        if count == 0 or 0 <= before <= count:
            return shift
        shift, before = (total - 1) / count, count
