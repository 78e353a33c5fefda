"""Rows of one circuit, tagged so that their results can be read with nothing else at hand."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray, PrimitiveResult
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_rem._types import Floats, Json, Words
from qiskit_rem.errors import MitigationError
from qiskit_rem.outcomes import bits

# The tag is one JSON string under this key of a circuit's metadata, which no encoder alters.
TAG_KEY = "qiskit_rem"
TAG_FORMAT = 1
# Aer's consecutive rows repeat each other's random numbers beyond 2113 shots.
MOST_SHOTS_PER_ROW = 2048


@dataclass(frozen=True)
class TaggedPub:
    """`circuit` with each row of `values`; they are rows `first` onward of what `tag` describes."""

    circuit: QuantumCircuit
    parameters: Sequence[Parameter]
    values: Floats
    shots: int
    tag: Json
    first: int = 0

    def cut(self, start: int, stop: int) -> "TaggedPub":
        return replace(self, values=self.values[start:stop], first=self.first + start)

    def full_tag(self) -> Json:
        return {"format": TAG_FORMAT, "first": self.first, "count": len(self.values), **self.tag}

    def tagged_circuit(self) -> QuantumCircuit:
        circuit = self.circuit.copy()
        circuit.metadata = {**circuit.metadata, TAG_KEY: json.dumps(self.full_tag())}
        return circuit

    def pub(self) -> SamplerPub:
        """A circuit without parameters can have one row only."""
        values = BindingsArray({tuple(self.parameters): self.values}) if self.parameters else None
        return SamplerPub(self.tagged_circuit(), values, self.shots)


class TaggedResult(NamedTuple):
    """A PUB's result, with its tag (None if it has none) and what its job reported."""

    tag: Json | None
    pub: Any
    job_id: str | None
    metadata: Mapping[str, Any]

    @property
    def twirled(self) -> bool:
        """Whether IBM's sampler says that it twirled the measurements."""
        options = self.metadata.get("options")
        twirling = options.get("twirling") if isinstance(options, Mapping) else None
        return isinstance(twirling, Mapping) and twirling.get("enable_measure") is True

    @property
    def time(self) -> datetime | None:
        """When IBM's hardware ran the job."""
        execution = self.metadata.get("execution")
        spans = execution.get("execution_spans") if isinstance(execution, Mapping) else None
        spans = spans or getattr(self.metadata.get("executor"), "chunk_timing", None) or ()
        stops = [span.stop for span in spans if isinstance(getattr(span, "stop", None), datetime)]
        return max(
            (stop if stop.tzinfo else stop.replace(tzinfo=UTC) for stop in stops),
            default=None,
        )

    def words(self, registers: Sequence[tuple[str, int]], rows: int) -> Words:
        """Shape (rows, shots, words): the named registers joined, the first lowest."""
        fields = dict(self.pub.data.items())
        arrays = [fields.get(name) for name, _ in registers]
        for (name, size), array in zip(registers, arrays):
            if not isinstance(array, BitArray):
                raise MitigationError(
                    f"Expected a BitArray for register {name!r}, got {type(array).__name__}. Pass "
                    "the circuits that ran, and keep meas_type 'classified'."
                )
            if (array.num_bits, array.size) != (size, rows) or not array.num_shots:
                raise MitigationError(
                    f"Expected {rows} rows of {size} bits in register {name!r}, but the sampler "
                    f"returned {array.size} rows, {array.num_bits} bits, {array.num_shots} shots."
                )
        joined: Any = arrays[0] if len(arrays) == 1 else BitArray.concatenate_bits(arrays)
        return bits.from_bit_array(joined).reshape(rows, joined.num_shots, -1)


def read_tag(metadata: Any) -> Json | None:
    """From a circuit's metadata."""
    if not isinstance(metadata, Mapping) or TAG_KEY not in metadata:
        return None
    try:
        tag: Json = json.loads(metadata[TAG_KEY])
        newer = tag["format"] > TAG_FORMAT
    except (TypeError, ValueError, KeyError):
        raise MitigationError(f"The circuit metadata under {TAG_KEY!r} is damaged.") from None
    if newer:
        raise MitigationError("This job was made by a newer qiskit_rem. Upgrade to finish it.")
    return tag


def job_id_of(job: Any) -> str | None:
    return str(job.job_id()) if callable(getattr(job, "job_id", None)) else None


def read_results(source: Any) -> list[TaggedResult]:
    """From a sampler's result or job, or a list of them."""
    if isinstance(source, list | tuple):
        return [returned for item in source for returned in read_results(item)]
    if hasattr(source, "inner_results"):
        return list(source._submission.returned())
    job_id = job_id_of(source)
    result = source.result() if callable(getattr(source, "result", None)) else source
    pubs: Iterable[Any] = [result] if hasattr(result, "join_data") else result
    if not isinstance(result, PrimitiveResult) and not hasattr(result, "join_data"):
        raise MitigationError(
            f"Expected a SamplerV2 result or job, or a list of them, got {type(result).__name__}."
        )
    if any(hasattr(pub, "raw") or not hasattr(pub, "join_data") for pub in pubs):
        raise MitigationError(
            "This result is an estimator's or is already mitigated. Pass the job instead."
        )
    tags = [read_tag(pub.metadata.get("circuit_metadata")) for pub in pubs]
    return [TaggedResult(tag, pub, job_id, result.metadata) for tag, pub in zip(tags, pubs)]
