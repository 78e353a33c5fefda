"""Bayesian unfolding in which no shot may explain itself."""

import math

import numpy as np

from qiskit_rem._types import Floats, Ints
from qiskit_rem.mitigation.problem import Problem, Solution, iterated
from qiskit_rem.mitigation.reduced import FEW_PAIRS, reduced
from qiskit_rem.work import Progress

# The steps before which the pairs are chosen anew, and the share of a reading's likeliest
# explanation under which a pair is left out. Early steps only have to find the sources.
_RESCANS = {0: 0.1, 3: 0.01, 12: 1e-3}
# A string with fewer soft counts than this never recovers.
_EXTINCT = 1e-3
_MOST_PAIRS_SCANNED = 2**32
_FEWEST_SOURCES = 2**13


def ibu_loo(
    problem: Problem, *, sparsity: float = 0.5, tolerance: float = 1e-4, max_iterations: int = 1000
) -> Solution:
    """IBU on the observed strings, with each shot's own contribution left out.

    With counts c, soft counts N (at first c), the share o_i of a shot at i that stays there
    (at first 1) and f(N) = N^2 / (N + sparsity), one step is

        own_i = A_ii f(max(N_i - o_i, 0)) + b
        den_i = sum_{j != i} A_ij f(N_j) + own_i
        o_i  <- own_i / den_i
        N_j  <- f(N_j) sum_{i != j} A_ij c_i / den_i + c_j o_j

    b = max(u, 1) / 2^n stands for all unseen sources, u being the shots it last explained.
    """
    from qiskit_rem._kernels.unfolding import back_project

    view = reduced(problem.channel)
    words, counts = view.upright(problem.words, problem.counts)
    shots, diagonal = float(counts.sum()), view.forward.diagonal(words)
    soft, stays, unexplained = counts, np.ones(len(words)), shots / 2
    change, iterations = math.inf, 0

    def discount(values: Floats) -> Floats:
        return values * values / (values + (sparsity + 1e-300))

    with Progress("Unfolding", None) as progress:
        while change >= tolerance and iterations < max_iterations:
            background = max(math.ldexp(max(unexplained, 1), -problem.channel.width), 1e-290)
            own = diagonal * discount(np.maximum(soft - stays, 0)) + background
            weights = discount(soft)
            if iterations == 0 or (iterations in _RESCANS and len(words) ** 2 > FEW_PAIRS):
                sources = _sources(soft, diagonal)
                position = np.full(len(words), -1)
                position[sources] = np.arange(len(sources))
                matrix, _ = view.forward.leading(
                    words, words[sources], weights[sources], own, _RESCANS[iterations], position
                )
            totals, gain = own.copy(), np.empty(len(sources))
            back_project(*matrix[:3], weights[sources], counts, totals, gain)
            stays = own / totals
            unexplained = float((background / totals) @ counts)
            new = counts * stays
            new[sources] += weights[sources] * gain
            new[new < 1e-100] = 0
            change = float(np.abs(new - soft).sum()) / shots
            soft, iterations = new, iterations + 1
            progress.advance()
    solution = iterated("ibu_loo", words, soft / soft.sum(), iterations, change, tolerance)
    return solution._replace(details={**solution.details, "unexplained": unexplained / shots})


def _sources(soft: Floats, diagonal: Floats) -> Ints:
    """The strings that may explain others. Where there are too many to scan, the heaviest."""
    alive = np.flatnonzero(soft > _EXTINCT)
    most = max(_MOST_PAIRS_SCANNED // len(soft), _FEWEST_SOURCES)
    if len(alive) <= most:
        return alive
    # Ties are broken evenly over the sorted strings, so that no region is favoured.
    spread = (alive * 0.6180339887498949) % 1
    return np.sort(alive[np.lexsort((spread, -soft[alive]))[:most]])
