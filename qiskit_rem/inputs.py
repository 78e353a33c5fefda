"""Matching counts, a model and qubits, with whatever the counts remember of how they were taken."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult

from qiskit_rem.circuits.measurements import counts_labels
from qiskit_rem.circuits.returned import circuits_of, is_job, read_results, sampler_twirled
from qiskit_rem.errors import MitigationError, warn
from qiskit_rem.labels import Label, as_bit_labels, moments_of, select, show, timed
from qiskit_rem.models.base import ReadoutModel, check_model
from qiskit_rem.models.suitability import depends_on_twirl, untranspiled_warnings
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.counts import CountsLike, read_counts, stated_width
from qiskit_rem.outcomes.facts import FACTS_KEY, Facts, facts_of, refuse_mitigated
from qiskit_rem.wire.executor import is_item, is_program_result

QubitsLike: TypeAlias = Sequence[Label | None] | Mapping[int, Label | None] | QuantumCircuit | None


class Inputs(NamedTuple):
    """The form of a model that suits some counts, and the qubit behind each of their bits."""

    model: ReadoutModel
    labels: tuple[Label | None, ...]


def as_counts(source: object, qubits: QubitsLike = None) -> CountsLike:
    """Counts as they are, or the one PUB or item of a job or a result, with what that knows."""
    if not (
        is_job(source)
        or is_item(source)
        or is_program_result(source)
        or isinstance(source, PrimitiveResult)
    ):
        return cast(CountsLike, source)
    if hasattr(source, "raw_result"):
        source = source.raw_result()
    if len(results := read_results(source)) != 1 or results[0].tag:
        raise MitigationError(
            "Expected the shots of one circuit, but this holds several PUBs or items, or the rows "
            "of a wrapper's job. Pass one item, or pass the whole to `mitigate_result`."
        )
    (result,) = results
    pub, facts = result.pub, replace(facts_of(result.pub), twirled=sampler_twirled(result))
    registers = list(pub.data)
    circuits = circuits_of(result.job)
    for circuit in circuits or ([qubits] if isinstance(qubits, QuantumCircuit) else []):
        # An item need not list its registers in the circuit's order.
        if set(registers) == {register.name for register in circuit.cregs}:
            registers = [register.name for register in circuit.cregs]
            facts = replace(facts, qubits=counts_labels(circuit).labels) if circuits else facts
    data = DataBin(**{name: pub.data[name] for name in registers}, shape=pub.data.shape)
    return SamplerPubResult(data, {**pub.metadata, FACTS_KEY: facts.to_json()})


def read_inputs(counts: CountsLike, model: ReadoutModel, qubits: QubitsLike) -> Inputs:
    model, facts = check_model(model), facts_of(counts)
    refuse_mitigated(facts)
    labels = _labels(model, qubits, facts, counts)
    if facts.twirled:
        model = model.twirl()
    elif facts.twirled is False and model.twirled:
        warn(
            "The model is twirled, but these shots were not, so any asymmetry of the errors stays "
            "in the result. Pass a model fitted with twirled=False."
        )
    elif facts.maybe_twirled and depends_on_twirl(model):
        warn(
            "IBM's sampler randomised these shots, and one PUB does not say whether it twirled "
            "the measurements. If it did, pass `model.twirl()`. If not, pass the PUB's BitArray. "
            "`mitigate_result` on the whole result finds out by itself."
        )
    return Inputs(model, labels)


def _labels(
    model: ReadoutModel, qubits: QubitsLike, facts: Facts, counts: CountsLike
) -> tuple[Label | None, ...]:
    if qubits is None:
        return facts.qubits or model.qubits
    if isinstance(qubits, QuantumCircuit):
        measurements = counts_labels(qubits)
        if measurements.warning:
            warn(measurements.warning)
        if facts.qubits is None:
            warn(*untranspiled_warnings(qubits, model))
        read = _of_register(qubits, measurements.labels, counts, facts)
        check_same_qubits(read, facts.qubits, "The circuit")
        return as_bit_labels(read)
    labels = as_bit_labels(qubits)
    check_same_qubits(labels, facts.qubits, "`qubits`")
    if facts.qubits is not None:
        return timed(labels, moments_of(facts.qubits))
    times_read = Counter(label for label in labels if label is not None)
    repeated = {label for label, times in times_read.items() if times > 1}
    clusters = model.clusters if repeated and moments_of(labels) is None else ()
    if any(repeated & set(c) and len(times_read.keys() & c) > 1 for c in clusters):
        warn(
            "A qubit with correlated errors is read several times, and a list of qubits does not "
            "say which readings happened together. They are paired in the order of the bits. Pass "
            "the circuit as `qubits` to pair them by time."
        )
    return labels


def _of_register(
    circuit: QuantumCircuit, labels: tuple[Label | None, ...], counts: CountsLike, facts: Facts
) -> tuple[Label | None, ...]:
    """The labels of the one measured register as wide as `counts`, or else of all clbits."""
    width = len(facts.qubits) if facts.qubits else stated_width(counts)
    if width is None and isinstance(counts, Mapping) and len(circuit.cregs) > 1:
        widest = max(register.size for register in circuit.cregs)
        highest = max((bit for bit, label in enumerate(labels) if label is not None), default=0)
        seen = bits.unpack(read_counts(counts, len(labels)).words, len(labels))
        if widest <= highest and not seen[:, widest:].any():
            warn(
                "These keys are numbers, which do not show their width, so they are taken to hold "
                "all of the circuit's registers. For one register, pass its bitstrings."
            )
    if width in (None, len(labels)):
        return labels
    fitting = {}
    for register in (register for register in circuit.cregs if register.size == width):
        own = select(labels, [circuit.find_bit(bit).index for bit in register])
        if own == facts.qubits:
            return own
        if any(label is not None for label in own):
            fitting[register.name] = own
    if len(set(fitting.values())) > 1 and facts.qubits is None:
        raise MitigationError(
            f"The counts have {width} bits, and so have the circuit's registers {list(fitting)}. "
            "Pass `qubits` as a list with one entry per bit, or join the registers."
        )
    return next(iter(fitting.values()), labels)


def check_same_qubits(
    given: Sequence[Label | None], recorded: Sequence[Label | None] | None, source: str
) -> None:
    """Refuse qubits that contradict those which the data record. None leaves a bit raw."""
    if recorded is None or (
        len(given) == len(recorded) and all(a in (None, b) for a, b in zip(given, recorded))
    ):
        return
    raise MitigationError(
        f"{source} says that the bits were read from qubits {show(given)}, but the data record "
        f"qubits {show(recorded)}. Leave that argument out, or pass the circuit that ran."
    )


def is_one_per_item(qubits: object) -> bool:
    """Whether `qubits` lists several circuits, mappings or lists, and not the qubits of one."""

    def is_whole(entry: object) -> bool:
        if isinstance(entry, list | tuple):
            return not (len(entry) == 2 and isinstance(entry[1], str))
        return isinstance(entry, QuantumCircuit | Mapping | range | np.ndarray)

    return isinstance(qubits, list | tuple) and bool(qubits) and all(map(is_whole, qubits))
