"""The circuits in the inputs of one of IBM's jobs."""

import io
from collections.abc import Mapping
from typing import Any

from qiskit import QuantumCircuit

from qiskit_rem.wire.arrays import Unpacker


def packed_program(inputs: Mapping[str, Any], unpacker: Unpacker) -> bytes | None:
    """The circuits as QPY, if these are the inputs of a job by IBM's client-side sampler."""
    packed = inputs.get("quantum_program", {}).get("circuits")
    return unpacker.data(packed["b64_data"]) if packed else None


def read_circuits(source: str | bytes) -> list[QuantumCircuit]:
    from qiskit import qasm2, qasm3, qpy

    if isinstance(source, bytes):
        return list(qpy.load(io.BytesIO(source)))
    if "OPENQASM 2" in source:
        # An empty search path keeps `include` from reading other files.
        legacy = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        return [qasm2.loads(source, include_path=(), custom_instructions=legacy)]
    return [qasm3.loads(source)]
