"""The readout error rates that a backend reports, in its target or its properties."""

from collections.abc import Mapping
from typing import TypeAlias

from qiskit.transpiler import Target

from qiskit_rem._types import Json
from qiskit_rem.labels import Label, is_measurement, make_label

# P(1|0) and P(0|1) of each measurement. Where one error is reported, it serves for both.
Rates: TypeAlias = dict[Label, tuple[float, float]]


def is_properties(document: object) -> bool:
    return isinstance(document, Mapping) and {"backend_name", "qubits"} <= set(document)


def rates_in_target(target: Target) -> Rates:
    rates: Rates = {}
    for name in sorted(filter(is_measurement, target.operation_names)):
        for qargs in sorted(qargs for qargs in target[name] if qargs is not None):
            if (error := getattr(target[name][qargs], "error", None)) is not None:
                rates[make_label(qargs[0], name)] = (error, error)
    return rates


def rates_in_properties(properties: Json, *, both_only: bool = False) -> Rates:
    """From IBM's properties as a dict. `both_only` keeps the qubits with two separate rates."""
    rates: Rates = {}
    faulty = set()
    for qubit, entries in enumerate(properties["qubits"]):
        values = {entry["name"]: entry["value"] for entry in entries}
        if not (both_only or values.get("operational", 1)):
            faulty.add(qubit)
        elif "prob_meas1_prep0" in values and "prob_meas0_prep1" in values:
            rates[qubit] = (values["prob_meas1_prep0"], values["prob_meas0_prep1"])
        elif "readout_error" in values and not both_only:
            rates[qubit] = (values["readout_error"],) * 2
    for gate in () if both_only else properties.get("gates", ()):
        if is_measurement(gate["gate"]) and (qubit := gate["qubits"][0]) not in faulty:
            values = {entry["name"]: entry["value"] for entry in gate["parameters"]}
            if "gate_error" in values:
                rates.setdefault(make_label(qubit, gate["gate"]), (values["gate_error"],) * 2)
    return rates
