"""Mitigating data that is already at hand. Nothing here starts a job."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, SamplerPubResult

from qiskit_rem._types import Seed
from qiskit_rem.arguments import check_integer
from qiskit_rem.circuits.measurements import counts_labels
from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.labels import Label, as_bit_labels
from qiskit_rem.mitigation.distributions.batch import run_batch
from qiskit_rem.mitigation.distributions.methods import check_method, run_method
from qiskit_rem.mitigation.expectation.estimate import (
    function_moments,
    range_warning,
    support_misfit,
    term_moments,
)
from qiskit_rem.mitigation.misfit import Misfit
from qiskit_rem.mitigation.observables import ObservableLike, read_terms, value_range
from qiskit_rem.mitigation.truncated import truncated_factor, truncated_probability
from qiskit_rem.models.base import ReadoutModel, check_model
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import CountsLike, as_bit_array, read_counts, read_strings
from qiskit_rem.outcomes.distribution import Distribution
from qiskit_rem.outcomes.estimate import Estimate

QubitsLike: TypeAlias = Sequence[Label | None] | Mapping[int, Label | None] | QuantumCircuit | None


def _labels(model: ReadoutModel, qubits: QubitsLike) -> tuple[Label | None, ...]:
    check_model(model)
    if qubits is None:
        return model.qubits
    if not isinstance(qubits, QuantumCircuit):
        return as_bit_labels(qubits)
    measurements = counts_labels(qubits)
    if measurements.doubt:
        warn(measurements.doubt)
    return as_bit_labels(measurements.labels)


def mitigate(
    counts: CountsLike,
    model: ReadoutModel,
    qubits: QubitsLike = None,
    *,
    method: str = "auto",
    **options: Any,
) -> Distribution:
    """Estimate the distribution p behind the observed y = A p.

    Args:
        counts: A dict, ``Counts``, ``BitArray`` or sampler PUB result. Keys may be binary (with
            or without spaces), hexadecimal or integers; bit 0 is rightmost.
        model: The noise. A twirled model is for twirled data only.
        qubits: ``qubits[i]`` is the physical qubit read into bit i, or None to leave that bit as
            it is. The circuit that ran may stand in. The default is ``model.qubits``.
        method: ``"auto"``, ``"inverse"``, ``"least_squares"``, ``"ibu"``, ``"ibu_loo"``,
            ``"least_norm"``, ``"delta"``, ``"m3"``, ``"mooney"`` or ``"perturbative"``.
        **options: The method's own options, listed in the manual's page on choosing.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2), (0.05, 0.25)])
    >>> rem.mitigate({"00": 190, "01": 760, "10": 10, "11": 40}, model).counts()
    {'01': 1000}
    """
    labels, options = _labels(model, qubits), check_method(method, options)
    model._refuse_dead(labels)
    result, warnings = run_method(read_counts(counts, len(labels)), model, labels, method, options)
    warn(*warnings)
    return result


def mitigate_batch(
    counts: Iterable[CountsLike] | BitArray | SamplerPubResult,
    model: ReadoutModel,
    qubits: QubitsLike = None,
    *,
    method: str = "auto",
    executor: Executor | None = None,
    **options: Any,
) -> list[Distribution]:
    """:func:`mitigate` for each of a list of counts, or each point of a sweep in row-major order.

    With an ``executor``, such as a process pool or a Dask client's ``get_executor()``, the work
    runs there and gives the same results.
    """
    labels, options = _labels(model, qubits), check_method(method, options)
    model._refuse_dead(labels)
    if isinstance(counts, BitArray | SamplerPubResult):
        array = as_bit_array(counts)
        counts = [array[index] for index in np.ndindex(array.shape)] if array.shape else [array]
    if isinstance(counts, Mapping | str) or not isinstance(counts, Iterable):
        raise MitigationError(
            f"Expected a list of counts or a BitArray, got {type(counts).__name__}. Use `mitigate` "
            "for one set of counts."
        )
    batch = [read_counts(item, len(labels)) for item in counts]
    results, warnings = run_batch(batch, model, labels, method, options, executor)
    warn(*warnings)
    return results


def expectation_value(
    counts: CountsLike,
    observable: ObservableLike,
    model: ReadoutModel,
    qubits: QubitsLike = None,
    *,
    samples: int | None = None,
    seed: Seed = None,
) -> Estimate:
    """The mean over shots y of sum_x O(x) A^-1[x, y], which is unbiased (Bravyi, Eq. 2).

    The sum is exact, except for a function of over 16 bits and for CTMP rates that link over 12
    qubits. Those are sampled (Bravyi, Algorithms 1 and 2), and the error bar includes that noise.

    Args:
        counts: As for :func:`mitigate`.
        observable: Diagonal, on the bits of ``counts`` with bit 0 rightmost: a label of I, Z, 0
            and 1, a ``Pauli``, ``SparsePauliOp`` or ``SparseObservable``, a dict of labels or
            bitstrings with weights, or a function of the bitstring.
        model: As for :func:`mitigate`.
        qubits: As for :func:`mitigate`.
        samples: Sample in any case, about this many times.
        seed: For the sampling.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2)])
    >>> rem.expectation_value({"0": 200, "1": 800}, "Z", model)
    <Estimate -1 +/- 0.036 (raw -0.6)>
    """
    labels = _labels(model, qubits)
    outcomes = read_counts(counts, len(labels))
    samples = None if samples is None else check_integer("samples", samples)
    if callable(observable) and not hasattr(observable, "num_qubits"):
        model._refuse_dead(labels)
        channel = model._channel(labels)
        moments, limits = function_moments(outcomes, observable, channel, samples, seed)
        support = set(range(len(labels)))
    else:
        terms = read_terms(observable, len(labels))
        model._refuse_dead([labels[bit] for term in terms for bit in term.letters])
        channel = model._channel(model._without_dead(labels))
        moments = term_moments(outcomes, terms, channel, samples, seed)
        limits = value_range(terms, len(labels))
        support = {bit for term in terms for bit in term.letters}
    estimate = moments.estimate(model)
    symptom = range_warning(estimate, *limits, float(outcomes.counts.sum()))
    warn(*support_misfit(outcomes, model, labels, support).warnings(symptom))
    return estimate


def probability(
    counts: CountsLike,
    bitstring: str | int,
    model: ReadoutModel,
    qubits: QubitsLike = None,
    *,
    samples: int | None = None,
    seed: Seed = None,
) -> Estimate:
    """One entry of A^-1 y, at any width: :func:`expectation_value` of a bitstring's projector.

    It also takes a truncated model, for a bitstring near its centre (Peters, Eq. 8).
    """
    labels = _labels(model, qubits)
    target = read_strings([bitstring], len(labels))
    model._refuse_dead(labels)
    channel = model._channel(labels)
    if (factor := truncated_factor(channel)) is None:
        label = bits.to_strings(target, len(labels))[0]
        return expectation_value(counts, label, model, labels, samples=samples, seed=seed)
    outcomes = read_counts(counts, len(labels))
    moments, bound = truncated_probability(outcomes, target, channel, factor)
    estimate = moments.estimate(model, bound)
    warn(*Misfit().warnings(range_warning(estimate, 0.0, 1.0, float(outcomes.counts.sum()))))
    return estimate
