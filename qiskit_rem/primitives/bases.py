"""Sorting an estimator's terms into measurement bases."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

from qiskit.quantum_info import PauliList

from qiskit_rem.execution.manifest import BasisRecord
from qiskit_rem.mitigation.observables import Term, value_range

_BASIS = str.maketrans("+-rl01", "XXYYZZ")
_AFTER_ROTATION = str.maketrans("XY+-rl", "ZZ0101")


def measurement_bases(
    pub: int,
    observables: Sequence[Mapping[str, float]],
    point_of: Sequence[int],
    observable_of: Sequence[int],
) -> Iterator[tuple[dict[int, str], list[int], BasisRecord]]:
    """Each basis by qubit, the points of the sweep that need it, and what it gives to the PUB.

    Value v of the PUB is observable `observable_of[v]` at point `point_of[v]`.
    """
    wanted: dict[int, list[tuple[int, int]]] = {}
    for value, (point, observable) in enumerate(zip(point_of, observable_of)):
        wanted.setdefault(point, []).append((value, observable))
    alike: dict[tuple[int, ...], list[int]] = {}
    for point, pairs in wanted.items():
        alike.setdefault(tuple(sorted({k for _, k in pairs})), []).append(point)
    for chosen, points in alike.items():
        labels = dict.fromkeys(x for k in chosen for x in observables[k] if x.strip("I"))
        for basis, members in _group_labels(tuple(labels)) if labels else ():
            terms = {k: _diagonal_terms(observables[k], members, list(basis)) for k in chosen}
            place = {k: place for place, k in enumerate(k for k in chosen if terms[k])}
            entries = tuple(
                (value, row, place[k])
                for row, point in enumerate(points)
                for value, k in wanted[point]
                if k in place
            )
            yield basis, points, BasisRecord(pub, tuple(terms[k] for k in place), entries)


@lru_cache(maxsize=64)
def _group_labels(labels: tuple[str, ...]) -> list[tuple[dict[int, str], frozenset[str]]]:
    """Qubit-wise commuting groups: each one's basis by qubit, and its labels."""
    by_pauli: dict[str, list[str]] = {}
    for label in labels:
        by_pauli.setdefault(label.translate(_BASIS), []).append(label)
    groups = []
    for group in PauliList(list(by_pauli)).group_qubit_wise_commuting():
        paulis = group.to_labels()
        basis = {
            q: letter for pauli in paulis for q, letter in enumerate(pauli[::-1]) if letter != "I"
        }
        groups.append(
            (dict(sorted(basis.items())), frozenset(x for p in paulis for x in by_pauli[p]))
        )
    return groups


def _diagonal_terms(
    observable: Mapping[str, float], labels: frozenset[str], qubits: list[int]
) -> tuple[Term, ...]:
    """The terms in `labels`, once `qubits` are rotated and measured."""
    terms = []
    for label, weight in observable.items():
        if label in labels:
            letters = label[::-1].translate(_AFTER_ROTATION)
            at = {bit: letters[qubit] for bit, qubit in enumerate(qubits) if letters[qubit] != "I"}
            terms.append(Term(float(weight), at))
    return tuple(terms)


def summary(observable: Mapping[str, float]) -> tuple[float, tuple[float, float]]:
    """The constant term, and bounds on the eigenvalues."""
    words = {label: label.replace("I", "").translate(_AFTER_ROTATION) for label in observable}
    terms = [Term(float(observable[label]), dict(enumerate(word))) for label, word in words.items()]
    constant = sum(term.coefficient for term in terms if not term.letters)
    # Projectors in different bases do not exclude each other, so no width is given.
    return float(constant), value_range(terms, -1)
