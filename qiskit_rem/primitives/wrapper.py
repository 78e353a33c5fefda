"""What the two wrappers show alike."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from qiskit_rem.calibration.record import Calibration
from qiskit_rem.errors import MitigationError
from qiskit_rem.execution.planner import JobPlanner
from qiskit_rem.models.base import ReadoutModel

_Pub = TypeVar("_Pub")


class Wrapper:
    _mitigator: JobPlanner

    @property
    def inner(self) -> BaseSamplerV2:
        """The sampler that runs the circuits."""
        return self._mitigator.inner.sampler

    @property
    def model(self) -> ReadoutModel | None:
        """The model that was given, if any."""
        return self._mitigator.model

    @property
    def calibration(self) -> Calibration | None:
        """The wrapper's own latest calibration, once a result has used it."""
        return self._mitigator.calibration

    def __repr__(self) -> str:
        noise = self.model or "calibrating itself"
        return f"<{type(self).__name__} on {type(self.inner).__name__}, {noise}>"


def coerce_pubs(pubs: Iterable[Any], coerce: Callable[[Any], _Pub]) -> list[_Pub]:
    if isinstance(pubs, QuantumCircuit) or not isinstance(pubs, Iterable):
        raise MitigationError(
            f"Expected a list of PUBs, got {type(pubs).__name__}. Write `run([pub])`."
        )
    coerced: list[_Pub] = []
    for pub in pubs:
        try:
            coerced.append(coerce(pub))
        except (TypeError, ValueError) as error:
            raise MitigationError(f"PUB {len(coerced)} is not valid: {error}") from error
    return coerced
