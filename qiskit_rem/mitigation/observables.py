"""Reading diagonal observables in every accepted form."""

import math
import re
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from qiskit_rem.errors import MitigationError
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import read_strings

ObservableLike: TypeAlias = (
    str | Pauli | SparsePauliOp | SparseObservable | Mapping[Any, float] | Callable[[str], float]
)

# Each letter's value on 0 and on 1.
LETTERS = {"I": (1.0, 1.0), "Z": (1.0, -1.0), "0": (1.0, 0.0), "1": (0.0, 1.0)}


class Term(NamedTuple):
    """A coefficient times one letter of `LETTERS` on each listed bit."""

    coefficient: float
    letters: dict[int, str]


def read_terms(observable: Any, width: int) -> list[Term]:
    """The terms of any diagonal observable but a function."""
    if isinstance(observable, Pauli):
        observable = SparsePauliOp(observable)
    if isinstance(observable, SparsePauliOp | SparseObservable):
        _check_width(observable.num_qubits, width)
        listed = [(c, dict(zip(at, word))) for word, at, c in observable.to_sparse_list()]
    elif isinstance(observable, str):
        listed = [(1.0, _read_label(observable, width))]
    elif isinstance(observable, Mapping) and observable:
        listed = [(c, _read_label(label, width)) for label, c in observable.items()]
    else:
        raise MitigationError(
            "Expected one observable: a label such as 'ZI0', a Pauli, SparsePauliOp or "
            "SparseObservable, a dict of labels or bitstrings with weights, or a function of the "
            f"bitstring. Got {observable!r}."
        )
    terms = [Term(real_number(c, "A coefficient"), letters) for c, letters in listed]
    terms = [term for term in terms if term.coefficient]
    if other := {letter for term in terms for letter in term.letters.values()} - set(LETTERS):
        raise MitigationError(
            f"The observable holds {sorted(other)}, so it is not diagonal and these counts cannot "
            "give it. Use `MitigatedEstimator`, which measures in the right bases, or write Z "
            "where the circuit has already changed the basis."
        )
    return terms


def is_observable_list(value: Any) -> bool:
    return isinstance(value, list | tuple | PauliList) or (
        isinstance(value, np.ndarray) and value.ndim == 1
    )


def width_of(observable: Any) -> int | None:
    """The number of bits that an observable is written on, if it shows that."""
    if isinstance(observable, Mapping):
        observable = next(iter(observable), None)
    if isinstance(observable, Pauli | SparsePauliOp | SparseObservable):
        return int(observable.num_qubits)
    if isinstance(observable, str) and not observable.startswith(("0x", "0b")):
        return len(observable.replace(" ", ""))
    return None


def real_number(value: Any, name: str) -> float:
    if isinstance(value, Number | np.bool_):
        number = complex(value)  # type: ignore[arg-type]
        if abs(number.imag) <= 1e-12 * max(abs(number.real), 1) and math.isfinite(number.real):
            return number.real
    raise MitigationError(f"{name} must be a finite real number, got {value!r}.")


def _read_label(label: Any, width: int) -> dict[int, str]:
    if isinstance(label, Pauli) and label.phase == 0:
        label = label.to_label()
    if not isinstance(label, str) or label.startswith(("0x", "0b")):
        label = bits.to_strings(read_strings([label], width), width)[0]
    label = label.replace(" ", "")
    if not re.fullmatch("[IXYZ01+\\-rl]+", label):
        raise MitigationError(f"A label is made of the letters I, Z, 0 and 1, got {label!r}.")
    _check_width(len(label), width)
    return {bit: letter for bit, letter in enumerate(reversed(label)) if letter != "I"}


def _check_width(given: int, width: int) -> None:
    if given != width:
        raise MitigationError(
            f"Expected an observable on the {width} bits of the counts, bit 0 rightmost, but it "
            f"has {given}. Pad it with I, and do not apply the circuit's layout to it."
        )


def value_range(terms: list[Term], width: int) -> tuple[float, float]:
    """Bounds on the observable's eigenvalues."""
    low = high = 0.0
    weights: dict[tuple[tuple[int, str], ...], float] = {(): 0.0}
    for coefficient, letters in terms:
        if "Z" in letters.values():
            low, high = low - abs(coefficient), high + abs(coefficient)
        elif len(letters) == width:
            # Whole bitstrings exclude each other.
            key = tuple(sorted(letters.items()))
            weights[key] = weights.get(key, 0.0) + coefficient
        else:
            least = 0.0 if letters else coefficient
            low, high = low + min(least, coefficient), high + max(least, coefficient)
    return low + min(weights.values()), high + max(weights.values())
