"""A mitigated distribution and its views."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from qiskit_rem._types import Floats, Ints, Seed, Words
from qiskit_rem.arguments import check_integer, make_rng
from qiskit_rem.outcomes import bits

# Below this, an entry is the rounding error of a sum of order one.
NEGLIGIBLE = 1e-14


def project_to_simplex(values: Floats) -> Floats:
    """The p >= 0 with sum 1 nearest to `values`: p = max(values - t, 0) for one shift t."""
    active = values
    while True:
        shift = (active.sum() - 1) / len(active)
        above = active[active > shift]
        if len(above) in (0, len(active)):
            result: Floats = np.maximum(values - shift, 0)
            return result
        active = above


class Distribution:
    """Mitigated outcomes, as returned by :func:`mitigate`.

    Keys are bitstrings of ``num_bits`` characters with bit 0 rightmost. Strings of zero weight
    are left out.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2)])
    >>> dist = rem.mitigate({"0": 950, "1": 50}, model)
    >>> {key: round(value, 4) for key, value in dist.quasi_probabilities().items()}
    {'0': 1.0714, '1': -0.0714}
    >>> dist.counts()
    {'0': 1000}
    """

    __slots__ = (
        "_details",
        "_evenly",
        "_method",
        "_num_bits",
        "_projected",
        "_shots",
        "_values",
        "_words",
    )

    def __init__(
        self,
        words: Words,
        values: Floats,
        num_bits: int,
        shots: int,
        method: str,
        details: Mapping[str, Any],
        rounds_evenly: bool = False,
        probabilities: Floats | None = None,
    ) -> None:
        self._evenly, self._projected = rounds_evenly, probabilities
        self._words, self._values, self._num_bits = words, values, num_bits
        self._shots, self._method, self._details = shots, method, dict(details)

    @property
    def num_bits(self) -> int:
        """The width of the bitstrings."""
        return self._num_bits

    @property
    def shots(self) -> int:
        """The number of shots that were mitigated."""
        return self._shots

    @property
    def method(self) -> str:
        """The method that ran, never ``"auto"``."""
        return self._method

    @property
    def details(self) -> Mapping[str, Any]:
        """What the method reports, such as ``iterations``, ``converged`` or ``sum``."""
        return MappingProxyType(self._details)

    def quasi_probabilities(self) -> dict[str, float]:
        """The method's own output. Entries can be negative."""
        return self._as_dict(self._values)

    def probabilities(self) -> dict[str, float]:
        """The probability distribution nearest to the quasi-probabilities in Euclidean norm.

        The projection biases averages: take those from :func:`expectation_value`.
        """
        return self._as_dict(self._probabilities())

    def counts(self, shots: int | None = None, *, seed: Seed = None) -> dict[str, int]:
        """The probabilities as whole counts that sum to ``shots`` (default: those measured).

        Each count is its exact share rounded up or down. With a seed, the choice is random and
        unbiased. Without one, ``"auto"`` and ``"denoise"`` make one fixed choice of that kind,
        which keeps the averages, and other methods round up the largest remainders.
        """
        total = self._shots if shots is None else check_integer("shots", shots)
        return self._as_dict(self._round(total, None if seed is None else make_rng(seed)))

    def _probabilities(self) -> Floats:
        if self._projected is None:
            self._projected = project_to_simplex(self._values)
        return self._projected

    def __setstate__(self, state: tuple[None, Mapping[str, Any]]) -> None:
        # Older pickles lack the fields that are listed here.
        for name, value in {"_evenly": False, "_projected": None, **state[1]}.items():
            setattr(self, name, value)

    def _round(self, shots: int, rng: np.random.Generator | None) -> Ints:
        exact = self._probabilities() * shots
        whole: Ints = np.floor(exact + 1e-9).astype(np.int64)
        remainders = np.maximum(exact - whole, 0)
        missing = shots - int(whole.sum())
        if missing and rng is None and not self._evenly:
            whole[np.argsort(-remainders, kind="stable")[:missing]] += 1
        elif missing:
            # Systematic sampling: string i rounds up with probability equal to its remainder.
            edges = np.cumsum(remainders)
            points = (np.arange(missing) + (rng.random() if rng else 0.5)) * (edges[-1] / missing)
            np.add.at(whole, np.searchsorted(edges[:-1], points, side="right"), 1)
        return whole

    def _sample(self, rng: np.random.Generator) -> Words:
        """The unbiased counts as shuffled shots."""
        index = np.repeat(np.arange(len(self._words)), self._round(self._shots, rng))
        return np.take(self._words, rng.permutation(index), axis=0)

    def _as_dict(self, values: Floats | Ints) -> dict[str, Any]:
        keep = np.abs(values) > NEGLIGIBLE
        return dict(zip(bits.to_strings(self._words[keep], self._num_bits), values[keep].tolist()))

    def __repr__(self) -> str:
        top = np.argsort(-self._values, kind="stable")[:3]
        keys = bits.to_strings(self._words[top], self._num_bits)
        shown = [f"{bits.shorten(key)}: {value:.4f}" for key, value in zip(keys, self._values[top])]
        more = ", ..." if len(self._values) > len(top) else ""
        return (
            f"<Distribution of {self._num_bits} bits, {self._shots} shots, by {self._method}: "
            f"{{{', '.join(shown)}{more}}}>"
        )
