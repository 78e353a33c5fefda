"""Unbiased figures with error bars, from data that is already at hand."""

from typing import Any, overload

from qiskit_rem._types import Seed
from qiskit_rem.arguments import check_integer
from qiskit_rem.errors import warn
from qiskit_rem.inputs import Inputs, QubitsLike, read_inputs
from qiskit_rem.mitigation.distributions.perturbative import DOUBTFUL_RESIDUAL
from qiskit_rem.mitigation.expectation.estimate import (
    function_moments,
    range_warning,
    support_misfit,
    term_moments,
)
from qiskit_rem.mitigation.expectation.series import series_probability
from qiskit_rem.mitigation.misfit import Misfit
from qiskit_rem.mitigation.observables import (
    ObservableLike,
    is_observable_list,
    read_terms,
    value_range,
)
from qiskit_rem.mitigation.truncated import truncated_factor, truncated_probability
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import (
    CountsLike,
    Outcomes,
    read_counted,
    read_strings,
)
from qiskit_rem.outcomes.estimate import Estimate


@overload
def expectation_value(
    counts: CountsLike,
    observable: list[Any] | tuple[Any, ...],
    model: ReadoutModel,
    qubits: QubitsLike = None,
    *,
    shots: int | None = None,
    samples: int | None = None,
    seed: Seed = None,
) -> list[Estimate]: ...
@overload
def expectation_value(
    counts: CountsLike,
    observable: ObservableLike,
    model: ReadoutModel,
    qubits: QubitsLike = None,
    *,
    shots: int | None = None,
    samples: int | None = None,
    seed: Seed = None,
) -> Estimate: ...
def expectation_value(
    counts: CountsLike,
    observable: Any,
    model: ReadoutModel,
    qubits: QubitsLike = None,
    *,
    shots: int | None = None,
    samples: int | None = None,
    seed: Seed = None,
) -> Estimate | list[Estimate]:
    """Estimate a diagonal observable O without bias, with an error bar.

    The estimate is the mean over shots y of sum_x O(x) A^-1[x, y] (Bravyi, Eq. 2). The sum is
    exact, with two exceptions: a function of over 16 bits, and CTMP rates that link over 12
    qubits. Those are sampled (Bravyi, Algorithms 1 and 2), and the error bar includes that noise.

    Args:
        counts: As for :func:`mitigate`.
        observable: It acts on the bits of ``counts``, with bit 0 rightmost. It may be a label of
            I, Z, 0 and 1, a ``Pauli``, ``SparsePauliOp`` or ``SparseObservable``, a dict of labels
            or bitstrings with weights, or a function of the bitstring. Or pass a list of these.
        model: As for :func:`mitigate`.
        qubits: As for :func:`mitigate`.
        shots: As for :func:`mitigate`. Probabilities without it draw a warning.
        samples: Sample the sum about this many times, even where it could be exact.
        seed: For the sampling.

    Returns:
        An :class:`Estimate`, or a list of them for a list of observables.

    Raises:
        MitigationError: The observable is not diagonal, has the wrong width or acts on a dead
            qubit, or the counts are not valid.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2)])
    >>> rem.expectation_value({"0": 200, "1": 800}, "Z", model)
    <Estimate -1 +/- 0.036 (raw -0.6)>
    """
    inputs = read_inputs(counts, model, qubits)
    outcomes = read_counted(counts, len(inputs.labels), shots)
    samples = None if samples is None else check_integer("samples", samples)
    if is_observable_list(observable):
        return [_estimate(outcomes, one, inputs, samples, seed) for one in observable]
    return _estimate(outcomes, observable, inputs, samples, seed)


def _estimate(
    outcomes: Outcomes, observable: ObservableLike, inputs: Inputs, samples: int | None, seed: Seed
) -> Estimate:
    model, labels = inputs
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
    shots: int | None = None,
    samples: int | None = None,
    seed: Seed = None,
    order: int | None = None,
) -> Estimate:
    """Estimate the probability of one bitstring without bias, at any width.

    This is one entry of A^-1 y. Unlike :func:`expectation_value`, it also takes a truncated model,
    for a bitstring near that model's centre (Peters, Eq. 8).

    Args:
        counts: As for :func:`mitigate`.
        bitstring: With bit 0 rightmost, or as an integer.
        model: As for :func:`mitigate`.
        qubits: As for :func:`mitigate`.
        shots: As for :func:`expectation_value`.
        samples: As for :func:`expectation_value`.
        seed: As for :func:`expectation_value`.
        order: Use the perturbative series of this order instead, on the strings within that many
            bits of ``bitstring`` (Peters, Eq. C4). The result's ``truncation_bound`` then shows
            what the series leaves out.

    Returns:
        An :class:`Estimate`. Noise can take its value below 0 or above 1.

    Raises:
        MitigationError: The bitstring has the wrong width or is out of a truncated model's reach,
            a qubit is dead, or the counts are not valid.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2)])
    >>> rem.probability({"0": 200, "1": 800}, "1", model)
    <Estimate 1 +/- 0.018 (raw 0.8)>
    """
    model, labels = inputs = read_inputs(counts, model, qubits)
    target = read_strings([bitstring], len(labels))
    outcomes = read_counted(counts, len(labels), shots)
    samples = None if samples is None else check_integer("samples", samples)
    model._refuse_dead(labels)
    channel = model._channel(labels)
    if (factor := truncated_factor(channel)) is None:
        projector = bits.to_strings(target, len(labels))[0]
        estimate = _estimate(outcomes, projector, inputs, samples, seed)
    else:
        moments, bound = truncated_probability(outcomes, target, channel, factor)
        estimate = moments.estimate(model, bound)
        warn(*Misfit().warnings(range_warning(estimate, 0.0, 1.0, float(outcomes.counts.sum()))))
    if order is None:
        return estimate
    series = series_probability(
        outcomes, target, channel, check_integer("order", order, 0), estimate
    )
    if (gap := abs(series.value - estimate.value)) > DOUBTFUL_RESIDUAL:
        warn(
            f"The perturbative series of order {order} is {gap:.2g} from its limit. Raise `order`, "
            "or leave it out for the exact inverse."
        )
    return series
