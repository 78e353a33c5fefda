"""The fit behind one step of `denoise`: how likely each reading is to be the true value.

A step concerns one flip F. Every row x has a partner x ^ F. Noise takes x to its partner with
probability `leave` and back with probability `enter`. With s = sigmoid(w . g) the chance that x
is the true one of the two, the reading x has probability q = s (1 - leave) + (1 - s) enter, and
its weight must change by the ratio s / q.
"""

import math

import numpy as np

from qiskit_rem._kernels.averages import weighted_products
from qiskit_rem._kernels.jit import inline, kernel
from qiskit_rem._types import Floats

_F = np.float32
_U = np.uint64
# The least weight of a row in the fit, which keeps a wrong certainty from going unnoticed.
_LEAST_NEWS = 0.5
# Newton's decrement is about the squared miss in units of shot noise, so this is a third of it.
_CLOSE_ENOUGH = 0.2
# The ratio saturates within a few units of log odds, so a longer step would overshoot.
_LONGEST_STEP = 2.0


@inline
def odds_against(log_odds: np.float32) -> np.float32:
    """exp(-x) for |x| up to 20, by repeated squaring, since a call to exp does not vectorise."""
    x = min(max(log_odds, _F(-20)), _F(20)) * _F(-1 / 64)
    y = _F(1) + x * (_F(1) + x * (_F(0.5) + x * (_F(1 / 6) + x * _F(1 / 24))))
    for _ in range(6):
        y *= y
    return y


@inline
def ratios(odds: np.float32, leave: np.float32, enter: np.float32) -> tuple[np.float32, np.float32]:
    """s / q for a row and for its partner, given the odds against the row."""
    return _F(1) / (_F(1) - leave + odds * enter), odds / (odds * (_F(1) - enter) + leave)


@inline
def flip_share(own: np.float32, other: np.float32, limit: np.float32) -> np.float32:
    """The part of the correction that is made by flipping; the rest is made by reweighting.

    It rises from 0 to 1 as the share that the less likely reading must lose goes from
    `limit` / 2 to `limit`.
    """
    return min(max((_F(1) - min(own, other)) * (_F(2) / limit) - _F(1), _F(0)), _F(1))


@kernel
def predict(columns: Floats, weights: Floats, out: Floats) -> None:
    """out = weights . columns."""
    out[:] = 0
    last = len(weights) - 1
    # Four columns at a time, so that `out` is written less often.
    for k in range(0, len(weights), 4):
        a, b = columns[k], columns[min(k + 1, last)]
        c, d = columns[min(k + 2, last)], columns[min(k + 3, last)]
        padded = np.zeros(4, np.float32)
        for j in range(min(4, len(weights) - k)):
            padded[j] = weights[k + j]
        p, q, r, s = padded[0], padded[1], padded[2], padded[3]
        for i in range(len(out)):
            out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]


@kernel
def _dot(first: Floats, second: Floats) -> np.float32:
    total = _F(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def _residuals(
    log_odds: Floats, noise: Floats, mass: Floats, limit: float, miss: Floats, slope: Floats
) -> None:
    """Per row: the change that the inverse asks for less the change made, and its derivative."""
    leaves, enters = noise[0], noise[1]
    for i in range(len(mass)):
        leave, enter, odds = leaves[i], enters[i], odds_against(log_odds[i])
        own, other = ratios(odds, leave, enter)
        share = flip_share(own, other, _F(limit))
        # A flip moves an average twice as far as the same loss of weight does.
        lever = _F(1) + (share if own < 1 else -share)
        # Where nearly every dissenting reading is a misreading, a row holds noise and no news.
        weight = mass[i] * min(_F(_LEAST_NEWS) + min(own, other), _F(1))
        miss[i] = weight * (_F(2) * leave / (_F(1) - leave - enter) - lever * (own - _F(1)))
        expected = (odds * enter * own + leave * other) / (_F(1) + odds)
        # The expected derivative steadies the actual one, which a few rows carry.
        slope[i] = weight * _F(0.5) * (lever * odds * enter * own * own + expected)


@kernel
def _curvature(columns: Floats, slope: Floats, ridge: Floats, size: int) -> Floats:
    """columns diag(slope) columns^T, plus the ridge. Only the lower triangle is valid."""
    result = weighted_products(columns, slope, size)
    for j in range(size):
        # The relative part covers the rounding of single precision.
        result[j, j] = result[j, j] * (1 + 1e-5) + ridge[j]
    return result


@kernel
def _solve(lower: Floats, vector: Floats) -> Floats:
    """By Cholesky's method, in place. LAPACK would start threads of its own inside ours."""
    result = vector.copy()
    for j in range(len(result)):
        for k in range(j + 1):
            total = lower[j, k]
            for i in range(k):
                total -= lower[j, i] * lower[k, i]
            lower[j, k] = total / lower[k, k] if k < j else math.sqrt(max(total, 1e-3))
        for i in range(j):
            result[j] -= lower[j, i] * result[i]
        result[j] /= lower[j, j]
    for j in range(len(result) - 1, -1, -1):
        result[j] /= lower[j, j]
        for i in range(j):
            result[i] -= lower[j, i] * result[j]
    return result


@kernel
def fit(
    columns: Floats,
    weights: Floats,
    ridge: Floats,
    noise: Floats,
    mass: Floats,
    limit: float,
    most_steps: int,
    log_odds: Floats,
) -> None:
    """Move `weights` until the step changes every column's total as the inverse would.

    The equations are the gradient of a convex function, and are solved by damped Newton steps.
    `columns` has shape (at least as many as weights, rows), and `noise` holds `leave` and
    `enter`, shape (2, rows). `ridge` pulls the weights toward their first values.
    `log_odds` receives weights . columns.
    """
    size, total, start = len(weights), mass.sum(), weights.copy()
    miss, slope, move = np.empty_like(mass), np.empty_like(mass), np.zeros_like(mass)
    gradient, step, descent = np.empty(size), np.zeros(size), 0.0
    predict(columns, weights, log_odds)
    for _ in range(most_steps):
        _residuals(log_odds, noise, mass, limit, miss, slope)
        along = 0.0
        for k in range(size):
            gradient[k] = _dot(columns[k], miss) - ridge[k] * (weights[k] - start[k])
            along += gradient[k] * step[k]
        if along < -0.5 * descent:
            # The last step overshot, so go back to where the secant crosses zero.
            length, descent = along / (descent - along), 0.0
        else:
            step = _solve(_curvature(columns, slope, ridge, size), gradient)
            descent = 0.0
            for k in range(size):
                descent += gradient[k] * step[k]
            predict(columns, step, move)
            for i in range(len(mass)):
                miss[i] = mass[i] * move[i]
            length = min(_LONGEST_STEP * math.sqrt(total / (_dot(miss, move) + 1e-30)), 1.0)
        for i in range(len(mass)):
            move[i] *= _F(length)
            log_odds[i] += move[i]
        for k in range(size):
            weights[k] += length * step[k]
            step[k] *= length if descent else 0.0
        if 0 < descent < _CLOSE_ENOUGH:
            return
        descent *= length
