"""Independent errors on each qubit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.providers import BackendV2

from qiskit_rem._types import Floats
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, as_labels, is_measurement, make_label, show
from qiskit_rem.models.base import ReadoutModel, default_qubits
from qiskit_rem.models.factors.dense import DenseFactor, read_matrix
from qiskit_rem.models.provenance import Provenance, device_name, is_simulator, now, read_time


class TensorProductModel(ReadoutModel):
    """A = A_{n-1} x ... x A_0, one 2x2 matrix per qubit (Bravyi, Eq. 5).

    >>> model = TensorProductModel.from_error_rates([(0.1, 0.2), (0.05, 0.25)], qubits=[4, 7])
    >>> model.marginal([7]).matrix().tolist()
    [[0.95, 0.25], [0.05, 0.75]]
    """

    __slots__ = ()
    _KIND = "tpn"

    @classmethod
    def from_matrices(
        cls, matrices: Iterable[ArrayLike], qubits: Iterable[Label] | None = None
    ) -> "TensorProductModel":
        """From one exact ``[observed][prepared]`` matrix per qubit, bit 0 first."""
        if not isinstance(matrices, Iterable):
            raise MitigationError(f"matrices must be a list of 2x2 arrays, got {matrices!r}.")
        checked = [read_matrix(m, f"Matrix {k}", 1) for k, m in enumerate(matrices)]
        return cls._build(default_qubits(qubits, len(checked)), checked, Provenance())

    @classmethod
    def from_error_rates(
        cls, rates: ArrayLike, qubits: Iterable[Label] | None = None
    ) -> "TensorProductModel":
        """From exact (P(read 1 given 0), P(read 0 given 1)) per qubit, bit 0 first."""
        try:
            pairs = np.array(rates, dtype=float)
        except (TypeError, ValueError):
            pairs = np.empty(0)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not ((pairs >= 0) & (pairs <= 1)).all():
            raise MitigationError(
                f"rates must be one pair (P(1|0), P(0|1)) per qubit, from 0 to 1; got {rates!r}."
            )
        return cls.from_matrices([rate_matrix(*pair) for pair in pairs], qubits)

    @classmethod
    def from_backend(
        cls, backend: BackendV2, qubits: Iterable[Label] | None = None
    ) -> "TensorProductModel":
        """From the error rates that a backend reports, for no shots.

        Where only one ``readout_error`` is reported, it serves for both directions. Reported
        rates can be hours old, and their uncertainty is unknown, so error bars leave it out.

        Args:
            backend: An IBM or fake backend, or any whose target has measurement errors.
            qubits: The default is every qubit, and kind of measurement, with a reported rate.
        """
        if not isinstance(backend, BackendV2):
            raise MitigationError(f"Expected a BackendV2, got {type(backend).__name__}.")
        properties = backend.properties() if hasattr(backend, "properties") else None
        reported = _reported_rates(backend, properties)
        if not reported:
            raise MitigationError(
                f"Backend {backend.name!r} reports no readout errors. Use `calibrate` instead."
            )
        labels = as_labels(list(reported) if qubits is None else qubits)
        if missing := [label for label in labels if label not in reported]:
            raise MitigationError(
                f"Backend {backend.name!r} reports no readout error for qubits {show(missing)}. "
                "Leave them out, or use `calibrate`."
            )
        # A simulator's snapshot does not age.
        time = now() if is_simulator(backend) else getattr(properties, "last_update_date", None)
        matrices = [read_matrix(rate_matrix(*reported[q]), f"Qubit {q}") for q in labels]
        return cls._build(labels, matrices, Provenance(device_name(backend), read_time(time)))

    @classmethod
    def _build(
        cls,
        qubits: tuple[Label, ...],
        matrices: Iterable[Floats],
        provenance: Provenance,
        shots_per_state: float | None = None,
    ) -> "TensorProductModel":
        shots = None if shots_per_state is None else np.full(2, float(shots_per_state))
        blocks = [((k,), DenseFactor(matrix, shots)) for k, matrix in enumerate(matrices)]
        return cls(qubits, blocks, False, provenance)

    @property
    def matrices(self) -> Floats:
        """Shape (n, 2, 2): each qubit's ``[observed][prepared]`` matrix."""
        return np.array([factor.matrix for _, factor in self._blocks])


def rate_matrix(one_given_zero: float, zero_given_one: float) -> Floats:
    return np.array([[1 - one_given_zero, zero_given_one], [one_given_zero, 1 - zero_given_one]])


def _reported_rates(backend: BackendV2, properties: Any) -> dict[Label, tuple[float, float]]:
    rates: dict[Label, tuple[float, float]] = {}
    for name in sorted(filter(is_measurement, backend.target.operation_names)):
        entries = backend.target[name]
        for qargs in sorted(qargs for qargs in entries if qargs is not None):
            if entries[qargs] is not None and entries[qargs].error is not None:
                rates[make_label(qargs[0], name)] = (entries[qargs].error,) * 2
    for qubit, entries in enumerate(getattr(properties, "qubits", ())):
        values = {entry.name: entry.value for entry in entries}
        if "prob_meas1_prep0" in values and "prob_meas0_prep1" in values:
            rates[qubit] = (values["prob_meas1_prep0"], values["prob_meas0_prep1"])
    return rates
