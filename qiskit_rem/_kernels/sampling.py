"""The random steps of Bravyi's Algorithms 1 and 2. Callers supply the random numbers."""

from qiskit_rem._kernels.jit import kernel
from qiskit_rem._types import Bits, Floats, Ints


@kernel
def markov_walk(
    bits: Bits, steps: Ints, uniform: Floats, single_rates: Floats, pairs: Ints, pair_rates: Floats
) -> None:
    """Move row t of `bits` by `steps[t]` steps of 1 + G / gamma, in place.

    `uniform` holds one number in [0, gamma) per step. One beyond the sum of the rates that act
    on the current state leaves it as it is.
    """
    used = 0
    for t in range(len(bits)):
        for _ in range(steps[t]):
            left = uniform[used]
            used += 1
            for bit in range(len(single_rates)):
                left -= single_rates[bit, bits[t, bit]]
                if left < 0:
                    bits[t, bit] ^= 1
                    break
            if left < 0:
                continue
            for k in range(len(pairs)):
                a, b = pairs[k, 0], pairs[k, 1]
                left -= pair_rates[k, bits[t, a] + 2 * bits[t, b]]
                if left < 0:
                    bits[t, a] ^= 1
                    bits[t, b] ^= 1
                    break


@kernel
def signed_step(
    columns: Bits, positions: Ints, inverse: Floats, norms: Floats, uniform: Floats, weights: Floats
) -> None:
    """Apply one block's inverse by sampling, in place.

    Sample t is `columns[:, t]`. Its bits at `positions` move from y to x with probability
    |inverse[x, y]| / norms[y], and its weight is multiplied by sign(inverse[x, y]) norms[y].
    """
    for t in range(len(weights)):
        y = 0
        for place in range(len(positions)):
            y |= columns[positions[place], t] << place
        left = uniform[t] * norms[y]
        x = y
        # Staying is by far the likeliest move, so it is tried first.
        for change in range(len(norms)):
            x = y ^ change
            left -= abs(inverse[x, y])
            if left < 0:
                break
        weights[t] *= norms[y] if inverse[x, y] > 0 else -norms[y]
        for place in range(len(positions)):
            columns[positions[place], t] = (x >> place) & 1
