"""Sorting an estimator's terms into measurement bases."""

from collections.abc import Mapping
from functools import lru_cache

from qiskit.quantum_info import PauliList

from qiskit_rem._types import Json
from qiskit_rem.mitigation.observables import Term, value_range

_BASIS = str.maketrans("+-rl01", "XXYYZZ")
_AFTER_ROTATION = str.maketrans("XY+-rl", "ZZ0101")


@lru_cache(maxsize=64)
def group_labels(labels: tuple[str, ...]) -> list[tuple[dict[int, str], frozenset[str]]]:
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


def diagonal_terms(
    observable: Mapping[str, float], labels: frozenset[str], qubits: list[int]
) -> list[list[object]]:
    """[weight, bits, letters] for the terms in `labels`, once `qubits` are rotated and measured."""
    terms: list[list[object]] = []
    for label, weight in observable.items():
        if label in labels:
            letters = label[::-1].translate(_AFTER_ROTATION)
            at = [bit for bit, qubit in enumerate(qubits) if letters[qubit] != "I"]
            terms.append([float(weight), at, "".join(letters[qubits[bit]] for bit in at)])
    return terms


def summary(observable: Mapping[str, float]) -> Json:
    """The constant term, and bounds on the eigenvalues."""
    words = {label: label.replace("I", "").translate(_AFTER_ROTATION) for label in observable}
    terms = [Term(float(observable[label]), dict(enumerate(word))) for label, word in words.items()]
    constant = sum(term.coefficient for term in terms if not term.letters)
    # Projectors in different bases do not exclude each other, so no width is given.
    return {"constant": float(constant), "range": list(value_range(terms, -1))}
