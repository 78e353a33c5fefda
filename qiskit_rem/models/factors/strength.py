"""The largest value of a sum of terms on one and two bits, found one bit at a time."""

import numpy as np

from qiskit_rem._types import Floats, Ints

_Term = tuple[tuple[int, ...], Floats]

# A table on this many bits takes 8 MB.
_MOST_ELIMINATED_BITS = 20


def largest_sum(singles: Floats, pairs: Ints, pair_terms: Floats) -> float:
    """max_x of sum_i singles[i, x_i] + sum_k pair_terms[k, x_a + 2 x_b], with (a, b) = pairs[k].

    The terms that hold a bit are added up, and that bit is maximised away. This is exact while
    the tables stay small, as they do on chains, trees and IBM's lattices. Otherwise a bit's terms
    are maximised in several groups, which gives an upper bound (Dechter's mini-buckets).
    """
    size = len(singles)
    # A term's axes follow its bits in increasing order.
    terms: list[_Term] = [((bit,), singles[bit]) for bit in range(size)]
    for (a, b), table in zip(pairs.tolist(), pair_terms.reshape(-1, 2, 2)):
        terms.append(((a, b), table.T) if a < b else ((b, a), table))
    for _ in range(size):
        linked: dict[int, set[int]] = {}
        for scope, _table in terms:
            for member in scope:
                linked.setdefault(member, set()).update(scope)
        bit = min(linked, key=lambda member: len(linked[member]))
        own = sorted((term for term in terms if bit in term[0]), key=lambda term: -len(term[0]))
        terms = [term for term in terms if bit not in term[0]]
        while own:
            scope, table = own.pop(0)
            while (k := _next_fitting(scope, own)) is not None:
                scope, table = _add((scope, table), own.pop(k))
            rest = tuple(member for member in scope if member != bit)
            terms.append((rest, table.max(axis=scope.index(bit))))
    return float(sum(table for _, table in terms))


def _next_fitting(scope: tuple[int, ...], terms: list[_Term]) -> int | None:
    return next(
        (k for k, (own, _) in enumerate(terms) if len({*scope, *own}) <= _MOST_ELIMINATED_BITS),
        None,
    )


def _add(first: _Term, second: _Term) -> _Term:
    scope = tuple(sorted({*first[0], *second[0]}))
    a, b = (table.reshape([1 + (bit in own) for bit in scope]) for own, table in (first, second))
    return scope, np.add(a, b)
