"""Mitigating data that is already at hand. Nothing here starts a job."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from qiskit.primitives import BitArray, PubResult

from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.inputs import Inputs, QubitsLike, as_counts, is_one_per_item, read_inputs
from qiskit_rem.mitigation.distributions.batch import run_batch
from qiskit_rem.mitigation.distributions.methods import check_method, run_method
from qiskit_rem.models.base import ReadoutModel, check_model, refuse_dead
from qiskit_rem.outcomes.counts import (
    CountsLike,
    as_bit_array,
    is_shot_array,
    read_counts,
    stated_width,
)
from qiskit_rem.outcomes.distribution import Distribution
from qiskit_rem.outcomes.facts import facts_of
from qiskit_rem.outcomes.marked import mark
from qiskit_rem.wire.executor import is_item, is_program_result


def mitigate(
    counts: CountsLike,
    model: ReadoutModel,
    qubits: QubitsLike = None,
    *,
    method: str = "auto",
    shots: int | None = None,
    **options: Any,
) -> Distribution:
    """Estimate the true distribution p from the observed one, y = A p.

    The methods, with their options:

    * ``"auto"`` (``observables``, ``seed``): ``"denoise"``, or a plain inverse where that is
      quicker and as good.
    * ``"denoise"`` (``observables``, ``seed``): repairs the shots, and reweights them until the
      peaks, all one- and two-bit averages and the diagonal terms listed in ``observables`` agree
      with their unbiased estimates.
    * ``"inverse"``: A^-1 y on all strings. It is unbiased, and entries can be negative.
    * ``"least_squares"`` (``distance``, ``max_iterations``, ``tolerance``): the distribution that
      minimises the norm of A p - y.
    * ``"ibu"`` (``distance``, ``initial``, ``prior``, ``max_iterations``, ``tolerance``):
      iterative Bayesian unfolding.
    * ``"ibu_loo"`` (``sparsity``, ``max_iterations``, ``tolerance``): unfolding that leaves each
      shot out of its own explanation. It suits a few peaks on many bits, but can overshoot them.
    * ``"least_norm"`` (``distance``, ``overhead``, ``tolerance``): the inverse on the observed
      strings, shifted to sum to one.
    * ``"delta"`` (``vectors``, ``alternating``, ``distance``, ``overhead``, ``tolerance``): the
      same, corrected along singular vectors of the matrix.
    * ``"m3"`` (``distance``, ``max_iterations``, ``tolerance``): mthree's method.
    * ``"mooney"`` (``threshold``): inverts block by block, and drops small entries.
    * ``"perturbative"`` (``order``, ``direct``): the inverse as a series in the number of flips.

    The manual's page on choosing a method explains each option.

    Args:
        counts: A dict, ``Counts``, ``QuasiDistribution``, ``BitArray`` or sampler PUB result, or
            a list of one bitstring per shot. Keys may be binary (with or without spaces),
            hexadecimal or integers. Bit 0 is rightmost. It may also be an array of zeros and ones
            of shape (shots, bits), whose column 0 is bit 0. Or it is an item of IBM's Executor, or
            a job or result with one PUB or item; flips are then undone and randomisations pooled.
        model: The readout noise. A twirled model is for twirled data only. Raw shots from a
            wrapper remember that they were twirled, and the model is then twirled to match.
        qubits: ``qubits[i]`` is the physical qubit that was read into bit i, or None to leave that
            bit as it is. The circuit that ran may stand in for the list, also for the counts of
            one of its registers. The default is the qubits that a wrapper's raw shots remember,
            or else ``model.qubits``.
        method: One of the names above.
        shots: The number of shots behind ``counts``, if it holds probabilities or percentages.
        **options: The method's options.

    Returns:
        A :class:`Distribution`, which maps bitstrings to probabilities.

    Raises:
        MitigationError: The counts are not valid or are already mitigated, the model lacks a
            qubit or has a dead one, or the method cannot work with this model.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2), (0.05, 0.25)])
    >>> rem.mitigate({"00": 190, "01": 760, "10": 10, "11": 40}, model).counts()
    {'01': 1000}
    """
    counts = as_counts(counts, qubits)
    (model, labels), options = read_inputs(counts, model, qubits), check_method(method, options)
    refuse_dead(model, labels)
    outcomes = read_counts(counts, len(labels), shots)
    result, warnings = run_method(outcomes, model, labels, method, options)
    warn(*warnings)
    return result


def mitigate_batch(
    counts: Iterable[CountsLike] | BitArray | PubResult,
    model: ReadoutModel,
    qubits: QubitsLike | Sequence[QubitsLike] = None,
    *,
    method: str = "auto",
    shots: int | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> list[Distribution]:
    """Apply :func:`mitigate` to each of a list of counts, or to each point of a sweep.

    Args:
        counts: A list of counts, or the shots of a sweep.
        model: As for :func:`mitigate`.
        qubits: As for :func:`mitigate`, or a list with one such entry per item of ``counts``.
        method: As for :func:`mitigate`.
        shots: As for :func:`mitigate`, for each item.
        executor: Where to do the work, such as a process pool or a Dask client's
            ``get_executor()``. It does not change the results.
        **options: The method's options.

    Returns:
        One :class:`Distribution` per item. A sweep's points come in row-major order.

    Raises:
        MitigationError: As for :func:`mitigate`, or the two lists differ in length.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2), (0.05, 0.25)])
    >>> batch = [{"0": 90, "1": 10}, {"0": 25, "1": 75}]
    >>> [found.counts() for found in rem.mitigate_batch(batch, model, [[0], [1]])]
    [{'0': 100}, {'1': 100}]
    """
    model, options, items = (
        check_model(model),
        check_method(method, options),
        _items(counts, qubits),
    )
    each: Any = qubits if is_one_per_item(qubits) else [qubits] * len(items)
    if len(each) != len(items):
        raise MitigationError(
            f"qubits has {len(each)} entries, one per item, but counts has {len(items)} items."
        )
    known: dict[object, Inputs] = {}
    groups: dict[object, list[int]] = {}
    for k, (item, own) in enumerate(zip(items, each)):
        # Items with the same qubits and facts are mitigated together. A PUB result's facts are
        # built anew at each look, so it is always a group of its own.
        key = (
            k if isinstance(item, PubResult) else (id(own), id(facts_of(item)), stated_width(item))
        )
        if key not in known:
            known[key] = read_inputs(item, model, own)
        groups.setdefault(key, []).append(k)
    results: dict[int, Distribution] = {}
    for group, members in groups.items():
        suited, labels = known[group]
        refuse_dead(suited, labels)
        batch = [read_counts(items[k], len(labels), shots) for k in members]
        found, warnings = run_batch(batch, suited, labels, method, options, executor)
        results.update(zip(members, found))
        warn(*warnings)
    return [results[k] for k in range(len(items))]


def _items(counts: object, qubits: object) -> list[CountsLike]:
    if is_item(counts) or is_program_result(counts) or hasattr(counts, "result"):
        counts = as_counts(counts, qubits)
    if isinstance(counts, BitArray | PubResult) or is_shot_array(counts):
        array, facts = as_bit_array(counts), facts_of(counts)
        points = array.array.reshape(-1, *array.array.shape[-2:])
        return [mark(BitArray(point, array.num_bits), facts) for point in points]
    if isinstance(counts, Mapping | str) or not isinstance(counts, Iterable):
        raise MitigationError(
            f"Expected a list of counts or a BitArray, got {type(counts).__name__}. Use `mitigate` "
            "for one set of counts."
        )
    return [as_counts(item, qubits) for item in counts]
