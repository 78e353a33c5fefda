"""A sampler that adds any model's readout noise to another's shots."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.primitives.primitive_job import PrimitiveJob
from qiskit.providers import BackendV2

from qiskit_rem._types import Seed
from qiskit_rem.arguments import make_rng
from qiskit_rem.circuits.measurements import read_measurements, read_registers
from qiskit_rem.circuits.returned import TaggedResult
from qiskit_rem.errors import MitigationError
from qiskit_rem.execution.adapters.base import RunOptions
from qiskit_rem.execution.adapters.choose import adapter_for
from qiskit_rem.labels import select, show
from qiskit_rem.models.base import ReadoutModel, channel_of, check_model
from qiskit_rem.models.channel import Channel
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.registers import to_data
from qiskit_rem.primitives.wrapper import coerce_pubs
from qiskit_rem.work.waiting import Lock


class _Layout(NamedTuple):
    registers: list[tuple[str, int]]
    shape: tuple[int, ...]
    channel: Channel


class ReadoutNoiseSampler(BaseSamplerV2):
    """Passes each shot of ``inner`` through a model, correlations included, which Aer cannot.

    The noise is added after the circuit has run, so a circuit whose results steer its gates is
    refused. Use :func:`aer_noise_model` for those.

    Args:
        inner: A sampler without readout noise, such as ``StatevectorSampler()`` or Aer's.
        model: The noise, on every qubit that is measured.
        seed: For the noise.

    Raises:
        MitigationError: ``inner`` is not a sampler or a backend, or ``model`` is not a model.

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
        self._adapter = adapter_for(inner, None if seed is None else int(self._rng.integers(2**30)))

    @property
    def backend(self) -> BackendV2 | None:
        """The inner sampler's backend, if it has one."""
        return self._adapter.backend

    @property
    def default_shots(self) -> int:
        """The inner sampler's default number of shots."""
        return self._adapter.default_shots

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PrimitiveJob:
        """Run the PUBs on the inner sampler, and misread their shots.

        Args:
            pubs: Circuits, or tuples of a circuit, parameter values and shots.
            shots: For PUBs that give none. The default is :attr:`default_shots`.

        Returns:
            A job whose result is that of any SamplerV2.

        Raises:
            MitigationError: The model lacks a measured qubit, or a measurement steers a gate.
        """
        count = self.default_shots if shots is None else shots
        coerced = coerce_pubs(pubs, lambda pub: SamplerPub.coerce(pub, count))
        layouts = [self._layout(pub) for pub in coerced]
        with self._lock:
            rng, inner_job = self._rng.spawn(1)[0], self._adapter.run(coerced, RunOptions())
        job = PrimitiveJob(self._corrupt, inner_job, layouts, rng)
        job._submit()
        return job

    def _layout(self, pub: SamplerPub) -> _Layout:
        measurements = read_measurements(pub.circuit)
        if measurements.steering:
            raise MitigationError(
                f"Clbits {show(sorted(measurements.steering))} steer later gates, and noise added "
                "afterwards cannot change a branch. Use `aer_noise_model` for this circuit."
            )
        registers = read_registers(pub.circuit, measurements)
        labels = select(measurements.labels, [clbit for _, own in registers for clbit in own])
        sizes = [(name, len(clbits)) for name, clbits in registers]
        return _Layout(sizes, pub.shape, channel_of(self._model, labels))

    def _corrupt(
        self, inner_job: BasePrimitiveJob, layouts: list[_Layout], rng: np.random.Generator
    ) -> PrimitiveResult:
        result, pubs = inner_job.result(), []
        for (registers, shape, channel), pub in zip(layouts, result):
            words = TaggedResult(None, pub).words(registers, math.prod(shape))
            ideal = bits.unpack(words.reshape(-1, words.shape[2]), channel.width)
            noisy = bits.pack(channel.corrupt(ideal, rng)).reshape(words.shape)
            pubs.append(SamplerPubResult(to_data(registers, shape, noisy), pub.metadata))
        return PrimitiveResult(pubs, result.metadata)
