"""Whether a model suits the data that it is to mitigate."""

from datetime import datetime

import numpy as np
from qiskit import QuantumCircuit

from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import split_label
from qiskit_rem.models.base import ReadoutModel

# Devices are recalibrated about daily.
DEFAULT_MODEL_AGE = 24 * 3600.0
_IBM_GATES = ("id", "x", "sx", "rz", "rx", "cx", "cz", "ecr", "rzz", "u1", "u2", "u3")


def match_twirling(model: ReadoutModel, twirled: bool, reason: str) -> ReadoutModel:
    """The form of the model that fits the data. `reason` says why they are not twirled."""
    if model.twirled and not twirled:
        raise MitigationError(
            f"The model is twirled, so it is wrong for untwirled data, and {reason}. Pass a model "
            "fitted with twirled=False."
        )
    return model.twirl() if twirled else model


def depends_on_twirl(model: ReadoutModel) -> bool:
    """Whether an untwirled model would change if it were twirled."""
    rates = model.error_rates
    return not model.twirled and (
        len(model.clusters) < len(rates) or bool(np.ptp(rates, axis=1).any())
    )


def provenance_warnings(
    model: ReadoutModel, backend_name: str | None, time: datetime | None, max_age: float
) -> list[str]:
    """Against the backend and the time of the experiment, where those are known."""
    found = []
    # A bare simulator's name says nothing of the noise that it was given.
    known = backend_name and not backend_name.startswith("aer_simulator")
    if known and model.backend_name not in (None, backend_name):
        found.append(
            f"The model is from another backend, {model.backend_name!r}, but the circuits run on "
            f"{backend_name!r}. Calibrate that backend."
        )
    age = abs((time - model.timestamp).total_seconds()) if time and model.timestamp else 0.0
    if age > max_age:
        span = f"{age / 3600:.3g} hours" if age < 72 * 3600 else f"{age / 86400:.0f} days"
        found.append(
            f"The model is old: its calibration is {span} from this experiment, and readout "
            "errors drift. Use a calibration from the day of the experiment."
        )
    return found


def untranspiled_warnings(circuit: QuantumCircuit, model: ReadoutModel) -> list[str]:
    """A transpiled circuit has a layout, or at least the width and the gates of its device."""
    device = model.backend_name
    if circuit.layout is not None or not device or device.startswith("aer_simulator"):
        return []
    narrow = circuit.num_qubits <= max(split_label(label)[0] for label in model.qubits)
    foreign = device.startswith(("ibm", "fake_")) and any(
        step.is_standard_gate() and step.name not in _IBM_GATES for step in circuit.data
    )
    if not (narrow or foreign):
        return []
    return [
        f"Circuit {circuit.name!r} does not seem to be transpiled for {device!r}, so its qubits "
        "may not be the physical ones. Pass the circuit that ran, or a list of the qubits."
    ]
