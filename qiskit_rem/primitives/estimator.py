"""An EstimatorV2 that mitigates the shots of any sampler."""

import math
from collections.abc import Iterable
from datetime import timedelta

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.providers import BackendV2

from qiskit_rem._types import Json, Seed
from qiskit_rem.arguments import check_number, check_options
from qiskit_rem.circuits.builder import DEFAULT_SHOTS
from qiskit_rem.circuits.measurements import read_measurements, read_registers
from qiskit_rem.execution.experiment import Experiment
from qiskit_rem.execution.planner import JobPlanner
from qiskit_rem.mitigation.expectation.estimate import check_complete
from qiskit_rem.mitigation.expectation.per_shot import check_terms
from qiskit_rem.mitigation.observables import Term
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.primitives.bases import diagonal_terms, group_labels, summary
from qiskit_rem.primitives.job import MitigatedJob
from qiskit_rem.primitives.wrapper import Wrapper, coerce_pubs

_MOST_MEASURED_PROJECTORS = 12
_OPTIONS = ("twirl", "calibration_shots", "max_age", "seed", "default_precision")


class MitigatedEstimator(Wrapper, BaseEstimatorV2):
    """Estimates observables on any sampler, free of readout bias and with full error bars.

    A PUB's ``data`` holds ``evs`` and ``stds``, and ``raw_evs`` and ``raw_stds`` from the same
    shots unmitigated. ``stds`` covers shot noise, covariance between terms and calibration noise.
    With no model, each Pauli term is divided by its own factor as measured under the same masks,
    which keeps every correlation.

    Args:
        inner: Any SamplerV2, or a backend.
        model: As for :class:`MitigatedSampler`, like ``twirl``, ``calibration_shots``,
            ``max_age`` and ``seed``.
        default_precision: For PUBs and runs that give none. Each measurement basis takes
            1 / precision^2 shots.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit.primitives import StatevectorSampler
    >>> bell = QuantumCircuit(2)
    >>> _ = bell.h(0), bell.cx(0, 1)
    >>> estimator = MitigatedEstimator(StatevectorSampler(), seed=1)
    >>> estimator.run([(bell, ["XX", "YY"])]).result()[0].data.evs.round(6).tolist()
    [1.0, -1.0]
    """

    def __init__(
        self,
        inner: BaseSamplerV2 | BackendV2,
        model: ReadoutModel | None = None,
        *,
        twirl: bool | str = "auto",
        calibration_shots: int = DEFAULT_SHOTS,
        max_age: float | timedelta | None = None,
        seed: Seed = None,
        default_precision: float = 0.015625,
        **unknown: object,
    ) -> None:
        check_options("MitigatedEstimator", unknown, _OPTIONS)
        self._default_precision = check_number("default_precision", default_precision)
        self._mitigator = JobPlanner(inner, model, twirl, calibration_shots, max_age, seed)

    @property
    def default_precision(self) -> float:
        """The precision of PUBs and runs that give none."""
        return self._default_precision

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> MitigatedJob:
        """Check and submit the PUBs. A circuit's final measurements are dropped."""
        default = (
            self._default_precision if precision is None else check_number("precision", precision)
        )
        tasks: list[Experiment] = []
        records = []
        for number, pub in enumerate(
            coerce_pubs(pubs, lambda pub: EstimatorPub.coerce(pub, default))
        ):
            record, more = self._tasks(number, pub)
            records.append(record)
            tasks += more
        projectors = [
            len(letters) - letters.count("Z")
            for task in tasks
            for terms in task.about["observables"]
            for _, _, letters in terms
        ]
        fit = "full" if max(projectors, default=0) <= _MOST_MEASURED_PROJECTORS else "auto"
        return self._mitigator.submit(tasks, {"kind": "estimator", "pubs": records}, fit, _check)

    def _tasks(self, number: int, pub: EstimatorPub) -> tuple[Json, list[Experiment]]:
        """One task per basis, shared by all points of the sweep that have the same observables."""
        precision = check_number("precision", pub.precision)
        shots = math.ceil((1 - 1e-12) / precision**2)
        circuit = pub.circuit
        if circuit.num_clbits:
            circuit = circuit.remove_final_measurements(inplace=False)
        self._mitigator.inner.gates.check(circuit)
        bindings = pub.parameter_values
        values = bindings.as_array(circuit.parameters).reshape(
            bindings.size, circuit.num_parameters
        )
        observables = [pub.observables[index] for index in np.ndindex(pub.observables.shape)]
        point_of, observable_of = (
            np.broadcast_to(np.arange(array.size).reshape(array.shape), pub.shape).ravel().tolist()
            for array in (bindings, pub.observables)
        )
        wanted: dict[int, list[tuple[int, int]]] = {}
        for value, (point, observable) in enumerate(zip(point_of, observable_of)):
            wanted.setdefault(point, []).append((value, observable))
        alike: dict[tuple[int, ...], list[int]] = {}
        for point, pairs in wanted.items():
            alike.setdefault(tuple(sorted({observable for _, observable in pairs})), []).append(
                point
            )

        tasks = []
        for chosen, points in alike.items():
            labels = tuple(
                dict.fromkeys(label for k in chosen for label in observables[k] if label.strip("I"))
            )
            for basis, members in group_labels(labels) if labels else ():
                terms = {k: diagonal_terms(observables[k], members, list(basis)) for k in chosen}
                position = {k: place for place, k in enumerate(k for k in chosen if terms[k])}
                entries = [
                    [value, row, position[k]]
                    for row, point in enumerate(points)
                    for value, k in wanted[point]
                    if k in position
                ]
                about = {
                    "pub": number,
                    "observables": [terms[k] for k in position],
                    "entries": entries,
                }
                measured = self._measure(circuit, basis)
                measurements = read_measurements(measured)
                registers = read_registers(measured, measurements)[-1:]
                tasks.append(
                    Experiment(measured, values[points], shots, measurements, registers, about)
                )
        summaries = [summary(observable) for observable in observables]
        record = {
            "shape": list(pub.shape),
            "precision": precision,
            "shots": shots,
            "constants": [summaries[k]["constant"] for k in observable_of],
            "ranges": [summaries[k]["range"] for k in observable_of],
        }
        return record, tasks

    def _measure(self, circuit: QuantumCircuit, basis: dict[int, str]) -> QuantumCircuit:
        name = "basis"
        while any(register.name == name for register in (*circuit.cregs, *circuit.qregs)):
            name += "_"
        gates, register = self._mitigator.inner.gates, ClassicalRegister(len(basis), name)
        gates.width(list(basis))
        measured = circuit.copy()
        measured.add_register(register)
        for qubit, letter in basis.items():
            gates.rotate(measured, qubit, letter)
        measured.barrier(list(basis))
        measured.measure(list(basis), register)
        return measured


def _check(task: Experiment, model: ReadoutModel | None) -> None:
    if model is not None:
        channel = model._channel(model._without_dead(task.labels))
        check_complete(channel)
        for terms in task.about["observables"]:
            check_terms(
                [Term(weight, dict(zip(at, letters))) for weight, at, letters in terms],
                channel.parts,
            )
