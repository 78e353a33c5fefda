"""Least squares over probability distributions."""

import math

import numpy as np

from qiskit_rem.mitigation.distributions.full_space import full_space
from qiskit_rem.mitigation.distributions.problem import Problem, Solution, iterated
from qiskit_rem.outcomes.distribution import project_to_simplex
from qiskit_rem.work import Progress


def least_squares(
    problem: Problem, *, tolerance: float = 1e-10, max_iterations: int = 20_000
) -> Solution:
    """Minimise |A p - y|_2 over p >= 0 with sum 1, by accelerated projected gradient descent.

    SciPy's constrained solvers need A as a matrix; this needs only its products.
    """
    space = full_space(problem.channel)
    observed = space.vector(problem.words, problem.counts / problem.counts.sum())
    # |A|_2^2 <= |A|_1 |A|_inf, and |A|_1 = 1.
    step = 1 / space.apply(np.ones(space.length)).max()
    current = ahead = observed
    momentum, change, iterations = 1.0, math.inf, 0
    with Progress("Least squares", None) as progress:
        while change >= tolerance and iterations < max_iterations:
            slope = space.apply(space.apply(ahead) - observed, transpose=True)
            new = project_to_simplex(ahead - step * slope)
            change = float(np.abs(new - ahead).sum())
            if (ahead - new) @ (new - current) > 0:
                momentum = 1.0
            next_momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            ahead = new + (momentum - 1) / next_momentum * (new - current)
            current, momentum, iterations = new, next_momentum, iterations + 1
            progress.advance()
    return iterated("least_squares", *space.sparse(current), iterations, change, tolerance)
