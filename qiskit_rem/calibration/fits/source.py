"""What every fit starts from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_rem._types import Floats
from qiskit_rem.calibration.readings import Readings
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, as_label, show
from qiskit_rem.models.provenance import Provenance
from qiskit_rem.models.tensor_product import rate_matrix


class Source(NamedTuple):
    """A calibration's data, and the form of model that is wanted from it."""

    readings: Readings
    qubits: tuple[Label, ...]
    scheme: str
    provenance: Provenance
    averaged: bool  # the readings were twirled as they were taken
    twirled: bool  # the model is to be
    preparation: Floats | None  # (n, 2): the chance that preparing 0, or 1, gave the other

    def undetermined(self, what: str, positions: Sequence[int], schemes: str) -> MitigationError:
        qubits = show(self.qubits[position] for position in positions)
        return MitigationError(
            f"This calibration (scheme {self.scheme!r}) cannot determine {what}: it does not "
            f"prepare qubits {qubits} in enough patterns. Calibrate with {schemes}."
        )

    def remove_preparation(self, rows: Floats, positions: Sequence[int]) -> Floats:
        """The measured matrix is A P, with P the preparation's own noise. Returns rows P^-1."""
        if self.preparation is None:
            return rows
        for position in positions:
            rates = self.preparation[position]
            matrix = rate_matrix(*(np.full(2, rates.mean()) if self.twirled else rates))
            product = rows.reshape(len(rows), -1, 2) @ np.linalg.inv(matrix)
            rows = product.swapaxes(1, 2).reshape(len(rows), -1)
        return rows


def read_preparation(value: Any, qubits: tuple[Label, ...]) -> Floats | None:
    """Read one rate, or a rate or a pair of them per qubit, as a list or keyed by qubit."""
    if value is None:
        return None
    try:
        if isinstance(value, Mapping):
            given = {as_label(label): rate for label, rate in value.items()}
            if not set(given) <= set(qubits):
                raise ValueError
            entries = [given.get(label, 0.0) for label in qubits]
        else:
            entries = [value] * len(qubits) if np.isscalar(value) else list(value)
        rates = np.array([np.broadcast_to(np.asarray(entry, float), 2) for entry in entries])
        if len(rates) == len(qubits) and ((rates >= 0) & (rates < 0.5)).all():
            return rates
    except (TypeError, ValueError):
        pass
    raise MitigationError(
        f"preparation_error must be a probability under 0.5, or one for each of the qubits "
        f"{show(qubits)} as a list or a dict; got {value!r}."
    )
