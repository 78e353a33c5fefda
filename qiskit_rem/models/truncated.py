"""The response matrix near one bitstring."""

from typing import cast

from qiskit_rem._types import Floats
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.factors.columns import ColumnsFactor
from qiskit_rem.outcomes import bits


class TruncatedModel(ReadoutModel):
    """The columns of A for states within ``weight`` flips of ``center`` (Peters, Sec. III).

    It serves :func:`probability` for strings near the centre, with all correlations and from
    polynomially many states. In ``matrix()`` the unknown columns are those of the identity.
    """

    __slots__ = ()
    _KIND = "truncated"

    @property
    def _factor(self) -> ColumnsFactor:
        return cast(ColumnsFactor, self._blocks[0][1])

    @property
    def center(self) -> str:
        """The bitstring that the known states surround."""
        return bits.to_strings(self._factor.center, self.num_qubits)[0]

    @property
    def weight(self) -> int:
        """The most flips by which a known state differs from the centre."""
        return self._factor.weight

    @property
    def states(self) -> list[str]:
        """The known states, nearest to the centre first."""
        return bits.to_strings(self._factor.states, self.num_qubits)

    def submatrix(self) -> Floats:
        """Return ``A[observed, prepared]`` between the known ``states``, in their order."""
        return self._factor.submatrix()
