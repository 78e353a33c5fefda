"""A sampler that adds any model's readout noise to another's shots."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.primitives.primitive_job import PrimitiveJob
from qiskit.providers import BackendV2

from qiskit_rem._types import Json, Seed
from qiskit_rem.arguments import make_rng
from qiskit_rem.circuits.measurements import read_measurements, read_registers
from qiskit_rem.circuits.tags import TaggedResult
from qiskit_rem.errors import MitigationError
from qiskit_rem.execution.adapters.base import SamplerAdapter
from qiskit_rem.labels import show
from qiskit_rem.models.base import ReadoutModel, check_model
from qiskit_rem.outcomes import bits
from qiskit_rem.primitives.results import to_data
from qiskit_rem.primitives.wrapper import coerce_pubs
from qiskit_rem.work import Lock


class ReadoutNoiseSampler(BaseSamplerV2):
    """Passes each shot of ``inner`` through a model, correlations included, which Aer cannot.

    The noise is added after the circuit has run, so a circuit whose results steer its gates is
    refused. Use :func:`aer_noise_model` for those.

    Args:
        inner: A sampler without readout noise, such as ``StatevectorSampler()`` or Aer's.
        model: The noise, on every qubit that is measured.
        seed: For the noise.

    >>> import qiskit_rem as rem
    >>> from qiskit import QuantumCircuit
    >>> from qiskit.primitives import StatevectorSampler
    >>> circuit = QuantumCircuit(2)
    >>> circuit.measure_all()
    >>> always_flips = rem.TensorProductModel.from_error_rates([(1, 1), (0, 0)])
    >>> sampler = ReadoutNoiseSampler(StatevectorSampler(), always_flips)
    >>> sampler.run([circuit], shots=10).result()[0].data.meas.get_counts()
    {'01': 10}
    """

    def __init__(
        self, inner: BaseSamplerV2 | BackendV2, model: ReadoutModel, *, seed: Seed = None
    ) -> None:
        self._model, self._rng, self._lock = check_model(model), make_rng(seed), Lock()
        self._inner = SamplerAdapter(
            inner, None if seed is None else int(self._rng.integers(2**30))
        )
        self._measures_once = self._inner.measures_once

    @property
    def backend(self) -> BackendV2 | None:
        """The inner sampler's, if it has one."""
        return self._inner.backend

    @property
    def default_shots(self) -> int:
        """The inner sampler's."""
        return self._inner.default_shots

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PrimitiveJob:
        """Run the PUBs on the inner sampler, and misread their shots."""
        count = self.default_shots if shots is None else shots
        coerced = coerce_pubs(pubs, lambda pub: SamplerPub.coerce(pub, count))
        records = [self._record(pub) for pub in coerced]
        with self._lock:
            rng, inner_job = self._rng.spawn(1)[0], self._inner.fresh().run(coerced)
        job = PrimitiveJob(self._corrupt, inner_job, records, rng)
        job._submit()
        return job

    def _record(self, pub: SamplerPub) -> Json:
        measurements = read_measurements(pub.circuit)
        if measurements.steering:
            raise MitigationError(
                f"Clbits {show(sorted(measurements.steering))} steer later gates, and noise added "
                "afterwards cannot change a branch. Use `aer_noise_model` for this circuit."
            )
        registers = read_registers(pub.circuit, measurements)
        labels = tuple(measurements.labels[clbit] for _, clbits in registers for clbit in clbits)
        self._model._require(labels)
        sizes = [(name, len(clbits)) for name, clbits in registers]
        return {"registers": sizes, "qubits": labels, "points": pub.size, "shape": pub.shape}

    def _corrupt(
        self, inner_job: Any, records: list[Json], rng: np.random.Generator
    ) -> PrimitiveResult:
        result, pubs = inner_job.result(), []
        for record, pub in zip(records, result):
            words = TaggedResult(None, pub, None, {}).words(record["registers"], record["points"])
            channel = self._model._channel(record["qubits"])
            ideal = bits.unpack(words.reshape(-1, words.shape[2]), channel.width)
            noisy = bits.pack(channel.corrupt(ideal, rng)).reshape(words.shape)
            pubs.append(SamplerPubResult(to_data(record, noisy), pub.metadata))
        return PrimitiveResult(pubs, result.metadata)
