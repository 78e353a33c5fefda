"""Telling which kind of sampler a user has passed."""

from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseEstimatorV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from qiskit_rem.errors import MitigationError
from qiskit_rem.execution.adapters.backend import BackendAdapter
from qiskit_rem.execution.adapters.base import SamplerAdapter
from qiskit_rem.execution.adapters.ibm import IBMAdapter
from qiskit_rem.execution.adapters.simulators import (
    AerAdapter,
    NoiseSamplerAdapter,
    StatevectorAdapter,
)
from qiskit_rem.models.provenance import is_simulator
from qiskit_rem.outcomes.facts import option

# Past this many qubits, Aer runs a calibration by matrix product states, since a state vector would
# be slow or too large.
_DENSE_QUBITS = 12


def is_from(value: object, package: str) -> bool:
    return any(kind.__module__.startswith(package) for kind in type(value).__mro__)


def adapter_for(source: object, seed: int | None = None, product_qubits: int = 0) -> SamplerAdapter:
    """From a sampler, a backend, or one of IBM's sessions or batches.

    `seed` is for a simulated backend, and `product_qubits` says that it is to run only product
    states of that many qubits.
    """
    ibm = is_from(source, "qiskit_ibm_runtime")
    if (
        ibm
        and not is_simulator(source)
        and (isinstance(source, BackendV2) or hasattr(source, "session_id"))
    ):
        from qiskit_ibm_runtime import SamplerV2

        return IBMAdapter(SamplerV2(mode=source))
    if isinstance(source, BackendV2):
        return BackendAdapter(_backend_sampler(source, seed, product_qubits))
    if ibm and type(source).__name__ == "Executor":
        raise MitigationError(
            "An Executor runs quantum programs, not PUBs, so it cannot be wrapped. Wrap IBM's "
            "Sampler, or pass the Executor's job to `mitigate_result`."
        )
    if isinstance(source, BaseEstimatorV2):
        raise MitigationError(
            "Expected a SamplerV2 or a BackendV2, but got an estimator, which gives no shots. Pass "
            "its backend, or wrap it in `MitigatedEstimator`."
        )
    if isinstance(source, str | type) or not callable(getattr(source, "run", None)):
        raise MitigationError(f"Expected a SamplerV2 or a BackendV2, got {_describe(source)}.")
    if is_from(source, "qiskit_rem.primitives"):
        raise MitigationError(
            "The sampler is already mitigated, and a second pass would over-correct. Pass "
            "the one inside it, `sampler.inner`."
        )
    if ibm and isinstance(source, BaseSamplerV2):
        return IBMAdapter(source)
    if is_from(source, "qiskit_aer"):
        return AerAdapter(source)
    if is_from(source, "qiskit_rem.simulation"):
        return NoiseSamplerAdapter(source)
    if isinstance(source, BackendSamplerV2):
        return BackendAdapter(source)
    if isinstance(source, StatevectorSampler):
        return StatevectorAdapter(source)
    return SamplerAdapter(source)


def _describe(source: object) -> str:
    if isinstance(source, str):
        return f"the name {source!r}. Pass the backend itself: `service.backend({source!r})`"
    if isinstance(source, type):
        return f"the class {source.__name__}. Pass an instance of it: `{source.__name__}(...)`"
    return type(source).__name__


def _backend_sampler(backend: BackendV2, seed: int | None, product_qubits: int) -> BaseSamplerV2:
    options: dict[str, Any] = {}
    if is_simulator(backend):
        own_seed = option(backend, "options.seed_simulator")
        options["seed_simulator"] = seed if own_seed is None else own_seed
        automatic = option(backend, "options.method") in (None, "automatic")
        automatic = automatic and "basic_provider" not in type(backend).__module__
        if product_qubits > _DENSE_QUBITS and automatic:
            options["run_options"] = {"method": "matrix_product_state"}
    return BackendSamplerV2(backend=backend, options=options)
