"""Per-qubit readout noise for Aer."""

from typing import TYPE_CHECKING, Any

from qiskit.providers import BackendV2

from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import show
from qiskit_rem.models.base import ReadoutModel, check_model
from qiskit_rem.models.tensor_product import TensorProductModel, rate_matrix

if TYPE_CHECKING:
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel


def aer_noise_model(model: ReadoutModel) -> "NoiseModel":
    """An Aer ``NoiseModel`` with the readout errors of a model whose qubits are independent.

    Aer has ``measure`` only, so rates of other kinds of measurement are left out.
    """
    from qiskit_aer.noise import NoiseModel, ReadoutError

    if linked := [cluster for cluster in check_model(model).clusters if len(cluster) > 1]:
        raise MitigationError(
            f"The model correlates qubits {show(linked, 4)}, and Aer silently ignores correlated "
            "readout errors. Use `ReadoutNoiseSampler`, or fit 'tpn'."
        )
    noise = NoiseModel()
    for qubit, rates in zip(model.qubits, model.error_rates):
        if isinstance(qubit, int):
            # Aer's matrices are indexed [prepared][observed].
            noise.add_readout_error(ReadoutError(rate_matrix(*rates).T), [qubit])
    return noise


def readout_simulator(backend: BackendV2, **options: Any) -> "AerSimulator":
    """An ``AerSimulator`` with a device's gates, layout and asymmetric readout noise, and no other.

    Aer's own ``from_backend`` makes the readout noise symmetric, and its gate noise puts a whole
    large device out of reach. This runs 156 qubits, by matrix product states, if they are little
    entangled.

    Args:
        backend: A fake or real backend. Only its reported properties are read.
        **options: For ``AerSimulator``, such as ``method`` or ``seed_simulator``.
    """
    from qiskit_aer import AerSimulator

    noise = aer_noise_model(TensorProductModel.from_backend(backend))
    # The simulator takes its gates from the noise model, which otherwise knows only a few.
    noise.add_basis_gates(list(backend.operation_names))
    return AerSimulator.from_backend(
        backend, **{"method": "matrix_product_state", **options}, noise_model=noise
    )
