"""The terms that a user names in `observables=`, in the forms that `denoise` needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_rem._types import Floats, Words
from qiskit_rem.errors import MitigationError
from qiskit_rem.mitigation.observables import Term, is_observable_list, read_terms, width_of
from qiskit_rem.outcomes import bits


def term_labels(name: str, observables: Any) -> list[str]:
    """The distinct terms of one diagonal observable or of several, as labels without weights."""
    labels = []
    for observable in observables if is_observable_list(observables) else [observables]:
        if (width := width_of(observable)) is None:
            raise MitigationError(
                f"{name} must be diagonal observables: labels such as 'ZIZZ', a Pauli, "
                f"SparsePauliOp or SparseObservable, or a dict of labels. Got {observable!r}."
            )
        labels += [
            "".join(term.letters.get(bit, "I") for bit in reversed(range(width)))
            for term in read_terms(observable, width)
        ]
    return list(dict.fromkeys(labels))


def term_masks(terms: Sequence[Term], width: int) -> Words:
    """Shape (terms, 3, words): the bits under Z, those under 0 or 1, and those under 1."""
    chosen = np.zeros((len(terms), 3, width), np.uint8)
    for k, term in enumerate(terms):
        for bit, letter in term.letters.items():
            chosen[k, :, bit] = letter == "Z", letter != "Z", letter == "1"
    return bits.pack(chosen.reshape(-1, width)).reshape(len(terms), 3, bits.num_words(width))


def term_values(words: Words, terms: Sequence[Term], width: int) -> Floats:
    """Shape (strings, terms): each term's value, without its coefficient."""
    values = np.empty((len(terms), len(words)), np.float32)
    for row, (signed, projected, ones) in zip(values, term_masks(terms, width)):
        row[:] = 1 - 2 * (bits.weight(words & signed) & 1)
        if projected.any():
            row *= ((words & projected) == ones).all(axis=1)
    return values.T
