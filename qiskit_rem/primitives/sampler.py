"""A SamplerV2 that mitigates another."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from datetime import timedelta
from numbers import Integral
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2

from qiskit_rem._types import Json, Seed
from qiskit_rem.arguments import check_integer
from qiskit_rem.circuits.builder import DEFAULT_SHOTS
from qiskit_rem.circuits.measurements import read_measurements, read_registers
from qiskit_rem.execution.experiment import Experiment
from qiskit_rem.execution.planner import JobPlanner
from qiskit_rem.labels import check_width
from qiskit_rem.mitigation.distributions.batch import check_executor
from qiskit_rem.mitigation.distributions.methods import check_feasible, check_method
from qiskit_rem.mitigation.observables import read_terms, real_number
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.channel import Channel, perfect_part
from qiskit_rem.outcomes.counts import read_weights
from qiskit_rem.primitives.job import MitigatedJob
from qiskit_rem.primitives.wrapper import Wrapper, coerce_pubs


class MitigatedSampler(Wrapper, BaseSamplerV2):
    """Runs circuits on another sampler, and returns shots with the readout error taken out.

    Args:
        inner: Any SamplerV2, or a backend.
        model: The noise. Without one, the measured qubits are calibrated in the same job.
        method: As for :func:`mitigate`, like ``**options``.
        twirl: Whether to flip qubits before measuring them, under balanced masks. ``"auto"``
            follows the model, or without one twirls wherever the circuit allows. If the inner
            sampler twirls measurements, that is used instead.
        calibration_shots: About how many shots a calibration takes. A result's
            ``metadata["calibration_shots"]`` says how many its job took.
        max_age: Seconds, or a ``timedelta``. Its own calibrations are reused for this long
            (default: an hour). A given model that is older draws a warning (default: a day).
        seed: For the masks and for rounding to whole shots.
        executor: Where to mitigate the points of a sweep.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit.primitives import StatevectorSampler
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> circuit.measure_all()
    >>> sampler = MitigatedSampler(StatevectorSampler(), seed=1)
    >>> sampler.run([circuit], shots=100).result()[0].data.meas.get_counts()
    {'01': 100}
    """

    def __init__(
        self,
        inner: BaseSamplerV2 | BackendV2,
        model: ReadoutModel | None = None,
        *,
        method: str = "auto",
        twirl: bool | str = "auto",
        calibration_shots: int = DEFAULT_SHOTS,
        max_age: float | timedelta | None = None,
        seed: Seed = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> None:
        self._method, self._options = method, portable_options(method, options)
        self._executor = check_executor(executor)
        self._mitigator = JobPlanner(inner, model, twirl, calibration_shots, max_age, seed)

    @property
    def default_shots(self) -> int:
        """The inner sampler's."""
        return self._mitigator.inner.default_shots

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> MitigatedJob:
        """Check and submit the PUBs. The job's result holds a :class:`MitigatedPubResult` each."""
        count = self.default_shots if shots is None else check_integer("shots", shots)
        tasks = []
        for pub in coerce_pubs(pubs, lambda pub: SamplerPub.coerce(pub, count)):
            circuit = pub.circuit
            measurements = read_measurements(circuit)
            registers = read_registers(circuit, measurements)
            self._mitigator.inner.gates.check(circuit)
            values = pub.parameter_values.as_array(circuit.parameters).reshape(
                pub.size, circuit.num_parameters
            )
            tasks.append(
                Experiment(
                    circuit,
                    values,
                    int(pub.shots),
                    measurements,
                    registers,
                    {"shape": list(pub.shape)},
                )
            )
        order = {"kind": "sampler", "method": self._method, "options": self._options}
        return self._mitigator.submit(tasks, order, "auto", self._check, self._executor)

    def _check(self, task: Experiment, model: ReadoutModel | None) -> None:
        width = len(task.measured)
        check_width(len(task.labels))
        if model is None:
            channel = Channel(tuple(map(perfect_part, range(width))), width)
        else:
            channel = model._channel(model._without_dead(task.measured))
        check_feasible(self._method, channel, self._options)
        for label in self._options.get("observables", ()):
            read_terms(label, len(task.labels))
        for name, value in self._options.items():
            if isinstance(value, Mapping):
                read_weights(value, len(task.labels), name)


def portable_options(method: str, options: Mapping[str, Any]) -> Json:
    """The checked options, with dicts of bitstring weights in a form that JSON keeps."""
    checked = check_method(method, options)
    for name, value in checked.items():
        if isinstance(value, Mapping):
            keys = [hex(int(key)) if isinstance(key, Integral) else key for key in value]
            checked[name] = dict(
                zip(keys, (real_number(w, f"A weight of {name}") for w in value.values()))
            )
    return checked
