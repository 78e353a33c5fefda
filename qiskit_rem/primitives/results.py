"""The result of one PUB, as each wrapper returns it."""

from collections.abc import Sequence

import numpy as np
from qiskit.primitives import DataBin, PubResult

from qiskit_rem._types import Json
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.outcomes.distribution import Distribution
from qiskit_rem.outcomes.marked import MarkedPubResult


class MitigatedPubResult(MarkedPubResult):
    """One PUB's result from a sampler. ``data.<register>`` is a ``BitArray`` of mitigated shots.

    Those shots are the mitigated probabilities, rounded to whole counts and shuffled. Averages
    over them scatter more than those over independent shots. For an error bar, pass the ``raw``
    shots to :func:`expectation_value`.
    """

    __slots__ = ("_distributions", "_model", "_qubits", "_raw")

    def __init__(
        self,
        data: DataBin,
        metadata: Json,
        raw: DataBin,
        distributions: Sequence[Distribution],
        model: ReadoutModel,
        qubits: tuple[Label | None, ...],
    ) -> None:
        super().__init__(data, metadata)
        self._raw, self._distributions = raw, distributions
        self._model, self._qubits = model, qubits

    @property
    def raw(self) -> DataBin:
        """What the device read, with any flips undone."""
        return self._raw

    @property
    def model(self) -> ReadoutModel:
        """The model that was used. If it has just this PUB's qubits, they are in its bit order."""
        labels = [label for label in self._qubits if label is not None]
        same = len(labels) == self._model.num_qubits and set(labels) == set(self._model.qubits)
        if same and tuple(labels) != self._model.qubits:
            self._model = self._model.marginal(labels)
        return self._model

    @property
    def qubits(self) -> tuple[Label | None, ...]:
        """The qubit behind each bit of all registers joined, the first register lowest."""
        return self._qubits

    def distribution(self, loc: int | tuple[int, ...] | None = None) -> Distribution:
        """The mitigated distribution over all registers joined.

        Args:
            loc: The index of one point, if the PUB is a sweep.

        Returns:
            The :class:`Distribution` that the mitigated shots were drawn from.

        Raises:
            MitigationError: ``loc`` is not the index of exactly one point.
        """
        positions = np.arange(len(self._distributions)).reshape(self.data.shape)
        try:
            return self._distributions[(positions if loc is None else positions[loc]).item()]
        except (IndexError, ValueError):
            raise MitigationError(
                f"Expected one location in a sweep of shape {positions.shape}, got {loc!r}."
            ) from None

    def __repr__(self) -> str:
        methods = "/".join(dict.fromkeys(found.method for found in self._distributions))
        return (
            f"<MitigatedPubResult: registers {list(self.data)}, shape {self.data.shape}, "
            f"{self.metadata['shots']} shots, by {methods}>"
        )


class MitigatedEstimatorPubResult(PubResult):
    """One PUB's result from an estimator.

    ``data`` holds the arrays ``evs`` and ``stds``. It also holds ``raw_evs`` and ``raw_stds``,
    which come from the same shots without mitigation.
    """

    __slots__ = ("_model", "_qubits")

    def __init__(
        self, data: DataBin, metadata: Json, model: ReadoutModel | None, qubits: tuple[Label, ...]
    ) -> None:
        super().__init__(data, metadata)
        self._model, self._qubits = model, qubits

    @property
    def model(self) -> ReadoutModel | None:
        """The model of the first measurement basis, or None if nothing had to be measured."""
        return self._model

    @property
    def qubits(self) -> tuple[Label, ...]:
        """The qubits whose readings were corrected, over all measurement bases."""
        return self._qubits
