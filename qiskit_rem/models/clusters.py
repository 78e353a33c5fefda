"""Errors that are correlated within small groups of qubits."""

from collections.abc import Iterable, Mapping

from numpy.typing import ArrayLike

from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import Label, as_labels, show
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.factors.dense import DenseFactor, read_matrix
from qiskit_rem.models.provenance import Provenance


class ClusterModel(ReadoutModel):
    """A tensor product of response matrices, one per group in ``clusters``.

    >>> both_flip = [[0.9, 0, 0, 0.2], [0, 1, 0, 0], [0, 0, 1, 0], [0.1, 0, 0, 0.8]]
    >>> model = ClusterModel.from_matrices({(0, 2): both_flip, (1,): [[1, 0], [0, 1]]}, [0, 1, 2])
    >>> float(model.matrix()[0b101, 0b000])
    0.1
    """

    __slots__ = ()
    _KIND = "clusters"

    @classmethod
    def from_matrices(
        cls,
        matrices: Mapping[tuple[Label, ...], ArrayLike],
        qubits: Iterable[Label] | None = None,
    ) -> "ClusterModel":
        """Make a model from one exact matrix per cluster.

        Args:
            matrices: Each key lists a cluster's qubits, and the first of them is bit 0 of its
                matrix. Each matrix is indexed ``[observed][prepared]``.
            qubits: The model's bit order. The default is their order in ``matrices``.

        Returns:
            The model.

        Raises:
            MitigationError: A qubit is in two clusters, or a matrix is not valid.
        """
        if not isinstance(matrices, Mapping):
            raise MitigationError(
                f"matrices must map tuples of qubits to matrices, got {type(matrices).__name__}."
            )
        clusters = [as_labels(cluster) for cluster in matrices]
        listed = as_labels([label for cluster in clusters for label in cluster])
        labels = listed if qubits is None else as_labels(qubits)
        if set(labels) != set(listed):
            raise MitigationError(
                f"qubits must be those of the clusters, {show(listed)}, but got {show(labels)}."
            )
        blocks = [
            (
                tuple(map(labels.index, cluster)),
                DenseFactor(read_matrix(matrix, f"The matrix of {cluster}", len(cluster))),
            )
            for cluster, matrix in zip(clusters, matrices.values())
        ]
        return cls(labels, blocks, False, Provenance())
