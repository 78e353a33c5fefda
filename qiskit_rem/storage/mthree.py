"""mthree's calibration files."""

from typing import Any

from qiskit_rem._types import Json
from qiskit_rem.errors import UnsuitableFile
from qiskit_rem.labels import as_labels
from qiskit_rem.models.factors.dense import read_matrix
from qiskit_rem.models.provenance import Provenance, read_time
from qiskit_rem.models.tensor_product import TensorProductModel, model_from_qubit_matrices


def is_mthree(document: Any) -> bool:
    if isinstance(document, list):
        return all(isinstance(entry, list | None) for entry in document)
    return "cals" in document


def read_mthree(document: Json | list[object]) -> TensorProductModel:
    """`cals` has, per physical qubit, null or a matrix [observed][prepared].

    The older format is that list alone. `shots` counts as the shots per prepared value.
    """
    fields: Any = {"cals": document} if isinstance(document, list) else document
    entries = fields["cals"] if isinstance(fields["cals"], list) else []
    found = {qubit: entry for qubit, entry in enumerate(entries) if entry is not None}
    if not found:
        raise UnsuitableFile("It looks like an mthree calibration, but has no qubit's matrix.")
    qubits = as_labels(list(found))
    matrices = [read_matrix(entry, f"The matrix of qubit {q}", 1) for q, entry in found.items()]
    shots = fields.get("shots")
    if shots is not None and (
        isinstance(shots, bool) or not isinstance(shots, int | float) or not 1 <= shots < 2**62
    ):
        raise UnsuitableFile(f"Its shots must be a positive number, got {shots!r}.")
    total = None if shots is None else int(shots)
    provenance = Provenance(fields.get("backend"), read_time(fields.get("timestamp")), None, total)
    return model_from_qubit_matrices(qubits, matrices, provenance, total)
