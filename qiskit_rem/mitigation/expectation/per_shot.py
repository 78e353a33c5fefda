"""The exact per-shot estimator: the inverse applied to the observable (Bravyi, Eq. 6)."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Bits, Floats, Ints, Words
from qiskit_rem.errors import MitigationError
from qiskit_rem.mitigation.expectation.moments import Moments
from qiskit_rem.mitigation.observables import LETTERS, Term
from qiskit_rem.models.channel import Part
from qiskit_rem.models.factors.syndrome import SyndromeFactor
from qiskit_rem.outcomes import bits

# The index into a table of this many bits fits one byte, which makes a pass over the shots quick.
_TABLE_BITS = 8
# A table of this many bits takes 32 MB.
_MOST_PROJECTORS = 22


class Axis(NamedTuple):
    """A part of the channel. If `parity` lists bits, their parity is its highest bit."""

    part: Part
    parity: tuple[int, ...] = ()


class Table:
    """A function O of the bits of a few parts, and O A^-1. The first axis is the lowest bits."""

    def __init__(self, axes: Sequence[Axis], raw: Floats) -> None:
        self._axes, self.raw = axes, raw
        self._shape = [2**axis.part.factor.size for axis in reversed(axes)]
        mitigated = raw
        for k, axis in enumerate(axes):
            rows = axis.part.factor.apply(self._rows(mitigated, k), inverse=True, transpose=True)
            moved = rows.reshape(np.moveaxis(raw.reshape(self._shape), -1 - k, -1).shape)
            mitigated = np.moveaxis(moved, -1, -1 - k).ravel()
        self.mitigated = mitigated

    def _rows(self, vector: Floats, k: int) -> Floats:
        return np.moveaxis(vector.reshape(self._shape), -1 - k, -1).reshape(-1, self._shape[-1 - k])

    def codes(self, columns: Bits) -> Ints:
        """Each string's index into the table, from `columns` of shape (bits, strings)."""
        rows = []
        for part, parity in self._axes:
            rows += [columns[bit] for bit in part.bits]
            if parity:
                rows.append(np.bitwise_xor.reduce(columns[list(parity)]))
        codes = np.zeros(columns.shape[1], np.min_scalar_type(len(self.raw) - 1))
        for row in reversed(rows):
            codes += codes
            codes += row
        return codes.astype(np.intp)

    def add_gradients(self, histogram: Floats, moments: Moments) -> None:
        """Differentiate (O A^-1) . histogram, by d(A^-1) = -A^-1 dA A^-1."""
        for k, (part, _) in enumerate(self._axes):
            if part.factor.uncertain:
                right = part.factor.apply(self._rows(histogram, k), inverse=True)
                moments.add_gradient(
                    part, -part.factor.gradient(self._rows(self.mitigated, k), right)
                )


class Plan:
    """An observable as a constant plus a sum of products of tables."""

    def __init__(self, constant: float, products: list[list[Table]], width: int) -> None:
        self._constant, self._products, self._width = constant, products, width
        self.largest = sum(
            math.prod(float(np.abs(table.mitigated).max()) for table in product)
            for product in products
        )

    def evaluate(
        self, words: Words, weights: Floats | None = None, moments: Moments | None = None
    ) -> tuple[Floats, Floats]:
        """Each string's mitigated and raw value.

        `moments` receives the gradient of `weights` times the mitigated values.
        """
        columns = np.ascontiguousarray(bits.unpack(words, self._width).T)
        mitigated, raw = np.full((2, len(words)), self._constant)
        for product in self._products:
            codes = [table.codes(columns) for table in product]
            values = [table.mitigated[code] for table, code in zip(product, codes)]
            mitigated += reduce(np.multiply, values)
            raw += reduce(np.multiply, [table.raw[code] for table, code in zip(product, codes)])
            if moments is None or weights is None:
                continue
            before = [weights]
            for value in values[:-1]:
                before.append(before[-1] * value)
            after = None
            for table, code, value in zip(product[::-1], codes[::-1], values[::-1]):
                others = before.pop() if after is None else before.pop() * after
                table.add_gradients(np.bincount(code, others, len(table.raw)), moments)
                after = value if after is None else after * value
        return mitigated, raw


def check_terms(terms: Sequence[Term], parts: Sequence[Part]) -> None:
    """Refuse projectors on more bits of one correlated block than a table can hold."""
    for part in (part for part in parts if part.factor.size > _MOST_PROJECTORS):
        most = max(
            (sum(t.letters.get(bit, "I") in "01" for bit in part.bits) for t in terms), default=0
        )
        if most > _MOST_PROJECTORS and isinstance(part.factor, SyndromeFactor):
            raise MitigationError(
                f"A twirled full model can project up to {_MOST_PROJECTORS} bits in one term, got "
                f"{most}. Fit 'auto', 'tpn' or 'clusters' with twirled=True."
            )


def plan_terms(terms: Sequence[Term], parts: Sequence[Part], width: int) -> Plan:
    """Tabulate the terms. Columns of A sum to one, so a term needs only the parts it touches."""
    check_terms(terms, parts)
    part_of = {bit: k for k, part in enumerate(parts) for bit in part.bits}
    touched = [(sorted({part_of[bit] for bit in term.letters}), term) for term in terms]
    constant, products, small = 0.0, [], []
    for group, term in sorted(touched, key=lambda entry: entry[0]):
        own = [parts[k] for k in group]
        if not own:
            constant += term.coefficient
        elif not any(map(_is_wide, own)) and (len(own) == 1 or _size(own) <= _TABLE_BITS):
            small.append((group, term))
        else:
            products.append(_split_term(term, own))
    return Plan(constant, products + [[table] for table in _shared_tables(small, parts)], width)


def _size(parts: Iterable[Part]) -> int:
    return sum(part.factor.size for part in parts)


def _is_wide(part: Part) -> bool:
    return isinstance(part.factor, SyndromeFactor) and not part.factor.compact


def _tabulate(parts: Sequence[Part], terms: Sequence[Term]) -> Table:
    order = [bit for part in parts for bit in part.bits]
    return Table(
        [Axis(part) for part in parts], reduce(np.add, (_diagonal(t, order) for t in terms))
    )


def _shared_tables(small: Sequence[tuple[list[int], Term]], parts: Sequence[Part]) -> list[Table]:
    """Small terms share tables, since a pass over the shots costs the same for any table."""
    shared: list[tuple[set[int], list[Term]]] = []
    for group, term in small:
        last = shared[-1][0] if shared else set()
        room = max(_TABLE_BITS, _size(parts[k] for k in last))
        if not shared or _size(parts[k] for k in last.union(group)) > room:
            shared.append((set(), []))
        shared[-1][0].update(group)
        shared[-1][1].append(term)
    return [_tabulate([parts[k] for k in sorted(group)], members) for group, members in shared]


def _split_term(term: Term, parts: Sequence[Part]) -> list[Table]:
    """A large term as a product of tables. The first of them carries its coefficient."""
    chunks: list[list[Part]] = []
    for part in parts:
        if not chunks or _size([*chunks[-1], part]) > _TABLE_BITS:
            chunks.append([])
        chunks[-1].append(part)
    pieces = [term] + [Term(1.0, term.letters)] * (len(chunks) - 1)
    return [
        _measured_table(chunk[0], piece) if _is_wide(chunk[0]) else _tabulate(chunk, [piece])
        for chunk, piece in zip(chunks, pieces)
    ]


def _diagonal(term: Term, order: Sequence[int]) -> Floats:
    """The term's value on every state of the bits `order`, the first of them lowest."""
    result = np.array([term.coefficient])
    for bit in order:
        zero, one = LETTERS[term.letters.get(bit, "I")]
        result = np.concatenate([zero * result, one * result])
    return result


def _measured_table(part: Part, term: Term) -> Table:
    """A term under a wide bit-flip average. Its Z letters matter only through their parity.

    For a Z string this divides by the mean sign of the syndromes (Smith, Eq. 10).
    """
    factor = part.factor
    assert isinstance(factor, SyndromeFactor)
    letters = [term.letters.get(bit, "I") for bit in part.bits]
    projected = [k for k, letter in enumerate(letters) if letter in "01"]
    signed = [k for k, letter in enumerate(letters) if letter == "Z"]
    codes = bits.codes(factor.syndromes, projected) | factor.parities(signed) << len(projected)
    merged, pull_back = factor.merge(
        codes.astype(np.uint64)[:, None], len(projected) + bool(signed)
    )
    own_bits, parity = (tuple(part.bits[k] for k in chosen) for chosen in (projected, signed))
    reduced = Part(own_bits, merged, part.source, lambda g: part.pull_back(pull_back(g)))
    return Table([Axis(reduced, parity)], _diagonal(term, own_bits + parity[:1]))
