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
    """Make an Aer noise model with the readout errors of a model.

    Args:
        model: Its qubits must be independent. Aer has only ``measure``, so the rates of other kinds
            of measurement are left out.

    Returns:
        A ``NoiseModel`` for ``AerSimulator``.

    Raises:
        MitigationError: The model has correlations, which Aer would silently ignore.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2)])
    >>> rem.aer_noise_model(model).noise_instructions
    ['measure']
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
    """Make a simulator with a device's gates, layout and readout noise, but no other noise.

    Aer's own ``from_backend`` makes the readout noise symmetric, and its gate noise makes a large
    device too slow to simulate. This one runs 156 qubits if they are little entangled, by matrix
    product states.

    Args:
        backend: A fake or real backend. Only its reported properties are read.
        **options: For ``AerSimulator``, such as ``method`` or ``seed_simulator``.

    Returns:
        The ``AerSimulator``.

    Raises:
        MitigationError: The backend reports no readout errors.

    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> readout_simulator(FakeManilaV2()).num_qubits
    5
    """
    from qiskit_aer import AerSimulator

    noise = aer_noise_model(TensorProductModel.from_backend(backend))
    # The simulator takes its gates from the noise model, which otherwise knows only a few.
    noise.add_basis_gates(list(backend.operation_names))
    return AerSimulator.from_backend(
        backend, **{"method": "matrix_product_state", **options}, noise_model=noise
    )
