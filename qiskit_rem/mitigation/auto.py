"""Choosing a method from the width, the shots and the data."""

from qiskit_rem.mitigation.ibu_loo import ibu_loo
from qiskit_rem.mitigation.inverse import inverse
from qiskit_rem.mitigation.problem import Problem, Solution


def auto(problem: Problem) -> tuple[str, Solution]:
    if problem.channel.width <= 10 or not problem.channel.compact:
        return "inverse", inverse(problem)
    return "ibu_loo", ibu_loo(problem)
