"""A sampler PUB's mitigated result, and how it is made from the raw shots."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, SamplerPubResult

from qiskit_rem._types import Json, Words
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label
from qiskit_rem.mitigation.distributions.batch import run_batch
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import Outcomes
from qiskit_rem.outcomes.distribution import Distribution


class MitigatedPubResult(SamplerPubResult):
    """One PUB's result. ``data.<register>`` is a plain ``BitArray`` of mitigated shots.

    Those shots are the mitigated probabilities rounded to whole counts and shuffled. They
    scatter more than independent shots would, so take error bars from :func:`expectation_value`
    on ``raw``.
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
        self._raw, self._distributions, self._model, self._qubits = (
            raw,
            distributions,
            model,
            qubits,
        )

    @property
    def raw(self) -> DataBin:
        """What the device read, with any flips undone."""
        return self._raw

    @property
    def model(self) -> ReadoutModel:
        """The model that was used."""
        return self._model

    @property
    def qubits(self) -> tuple[Label | None, ...]:
        """The qubit behind each bit of all registers joined, the first register lowest."""
        return self._qubits

    def distribution(self, loc: int | tuple[int, ...] | None = None) -> Distribution:
        """The distribution over all registers joined, at location ``loc`` of a sweep."""
        positions = np.arange(len(self._distributions)).reshape(self.data.shape)
        try:
            return self._distributions[(positions if loc is None else positions[loc]).item()]
        except (IndexError, ValueError):
            raise MitigationError(
                f"Expected one location in a sweep of shape {positions.shape}, got {loc!r}."
            ) from None

    def __repr__(self) -> str:
        methods = "/".join(
            dict.fromkeys(distribution.method for distribution in self._distributions)
        )
        return (
            f"<MitigatedPubResult: registers {list(self.data)}, shape {self.data.shape}, "
            f"{self.metadata['shots']} shots, by {methods}>"
        )


def to_data(record: Json, shots: Words) -> DataBin:
    """Shots of shape (points, shots, words), split into the task's registers."""
    shape = tuple(record.get("shape", [record["points"]]))
    flat, start, arrays = shots.reshape(-1, shots.shape[2]), 0, {}
    for name, size in record["registers"]:
        words = (
            flat if size == len(record["qubits"]) else bits.take(flat, range(start, start + size))
        )
        arrays[name] = bits.to_bit_array(words, size, (*shape, shots.shape[1]))
        start += size
    return DataBin(**arrays, shape=shape)


def mitigate_shots(
    order: Json,
    record: Json,
    shots: Words,
    model: ReadoutModel,
    labels: tuple[Label | None, ...],
    metadata: dict[str, Any],
    rng: np.random.Generator,
    executor: Executor | None,
) -> tuple[MitigatedPubResult, list[str]]:
    batch = [Outcomes(*bits.tally(point), len(labels)) for point in shots]
    usable = model._without_dead(labels)
    distributions, doubts = run_batch(
        batch, model, usable, order["method"], order["options"], executor
    )
    mitigated = np.array([distribution._sample(rng) for distribution in distributions])
    data, raw = to_data(record, mitigated), to_data(record, shots)
    return MitigatedPubResult(data, metadata, raw, distributions, model, labels), doubts
