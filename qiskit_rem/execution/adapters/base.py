"""What can be learnt about the wrapped sampler, by its behaviour rather than its import name."""

import copy
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseEstimatorV2, StatevectorSampler
from qiskit.providers import BackendV2

from qiskit_rem.circuits.gates import Gates
from qiskit_rem.errors import MitigationError
from qiskit_rem.models.provenance import device_name, is_simulator
from qiskit_rem.work import Lock

_USUAL_SHOTS = 1024
# Past this, a simulator given product states is spared its dense state vector.
_DENSE_QUBITS = 12


def _option(owner: Any, path: str) -> Any:
    for name in path.split("."):
        owner = owner.get(name) if isinstance(owner, dict) else getattr(owner, name, None)
    return owner


def sampler_for(backend: BackendV2, seed: int | None, product_qubits: int = 0) -> Any:
    """IBM's backends run through IBM's sampler only, and all others through their own `run`."""
    if type(backend).__module__.startswith("qiskit_ibm_runtime") and not is_simulator(backend):
        from qiskit_ibm_runtime import SamplerV2

        return SamplerV2(mode=backend)
    options: dict[str, Any] = {}
    if is_simulator(backend):
        own_seed = _option(backend, "options.seed_simulator")
        options["seed_simulator"] = seed if own_seed is None else own_seed
        automatic = _option(backend, "options.method") in (None, "automatic")
        automatic = automatic and "basic_provider" not in type(backend).__module__
        if product_qubits > _DENSE_QUBITS and automatic:
            options["run_options"] = {"method": "matrix_product_state"}
    return BackendSamplerV2(backend=backend, options=options)


class SamplerAdapter:
    """A SamplerV2. Its options are read anew each time, since users change them between runs."""

    def __init__(self, sampler: Any, seed: int | None = None, product_qubits: int = 0) -> None:
        if isinstance(sampler, BackendV2):
            sampler = sampler_for(sampler, seed, product_qubits)
        if isinstance(sampler, BaseEstimatorV2 | type) or not callable(
            getattr(sampler, "run", None)
        ):
            raise MitigationError(
                f"Expected a SamplerV2 or a BackendV2, got {type(sampler).__name__}. An estimator "
                "cannot be wrapped, since mitigation needs its shots: pass a sampler."
            )
        if hasattr(sampler, "_mitigator"):
            raise MitigationError(
                "The sampler is already mitigated, and a second pass would over-correct. Pass "
                "the one inside it, `sampler.inner`."
            )
        self.sampler = sampler
        backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
        if callable(backend) and not isinstance(backend, BackendV2):
            backend = backend()
        self.backend = backend if isinstance(backend, BackendV2) else None
        self.name, self.gates = device_name(self.backend), Gates(self.backend)
        self._jobs, self._lock = 0, Lock()

    @property
    def default_shots(self) -> int:
        for path in ("default_shots", "options.default_shots"):
            if isinstance(shots := _option(self.sampler, path), Integral):
                return int(shots)
        return 4096 if _option(self.sampler, "options.twirling") else _USUAL_SHOTS

    @property
    def twirls(self) -> bool:
        """Whether it twirls measurements itself. IBM's older sampler ignores that locally."""
        if _option(self.sampler, "options.twirling.enable_measure") is not True:
            return False
        legacy = (
            type(self.sampler).__module__.startswith("qiskit_ibm_runtime") and not self._is_client
        )
        return not (legacy and is_simulator(self.backend))

    @property
    def measures_once(self) -> bool:
        """Whether it refuses gates after a measurement."""
        return isinstance(self.sampler, StatevectorSampler) or bool(
            getattr(self.sampler, "_measures_once", False)
        )

    @property
    def repeats_stream(self) -> bool:
        """Whether every PUB of a job gets the same random numbers."""
        return self._is_client and self._seed() is not None

    @property
    def _is_client(self) -> bool:
        return hasattr(self.sampler, "finalize_options")

    def executions(self, shots: int) -> int:
        """An upper bound on what one row costs, since IBM's twirling rounds the shots up."""
        twirling = _option(self.sampler, "options.twirling")
        if not (self.twirls or _option(twirling, "enable_gates") is True):
            return shots
        rounds, each = (
            _option(twirling, k) for k in ("num_randomizations", "shots_per_randomization")
        )
        if isinstance(rounds, int) and isinstance(each, int):
            return max(rounds * each, shots)
        return shots + max(value for value in (rounds, each, 64) if isinstance(value, int))

    def check_options(self) -> None:
        kind = _option(self.sampler, "options.execution.meas_type")
        level = _option(self.sampler, "options.run_options.meas_level")
        if (isinstance(kind, str) and kind != "classified") or level not in (None, 2):
            raise MitigationError(
                f"Mitigation needs classified bits, but the sampler has meas_type {kind!r} and "
                f"meas_level {level!r}. Set meas_type to 'classified'."
            )

    def _seed(self) -> int | None:
        paths = ["options.simulator.seed_simulator"] if is_simulator(self.backend) else []
        paths += ["seed", "options.seed_simulator", "options.run_options.seed_simulator"]
        seeds = [_option(self.sampler, path) for path in paths]
        if not self._is_client:
            seeds.append(_option(self.backend, "options.seed_simulator"))
        return next((int(seed) for seed in seeds if isinstance(seed, Integral)), None)

    def fresh(self, purpose: int = 0) -> Any:
        """The sampler for the next job: a copy with a seed derived from its own, if it has one.

        A seeded simulator repeats its random numbers in every job, and `StatevectorSampler` in
        every row. Calibration and experiment would share their noise, and look too accurate.
        """
        seed, sampler = self._seed(), self.sampler
        if seed is None:
            return sampler
        with self._lock:
            self._jobs += 1
            rng = np.random.default_rng([abs(seed), purpose, self._jobs])
        derived, clone = int(rng.integers(2**31 - 2**28)), copy.copy(sampler)
        if isinstance(sampler, StatevectorSampler):
            clone._seed = rng
        elif _option(sampler, "options.simulator") is not None:
            name = "options" if "options" in vars(sampler) else "_options"
            setattr(clone, name, copy.deepcopy(sampler.options))
            clone.options.simulator.seed_simulator = derived
        elif not purpose and not type(sampler).__module__.startswith("qiskit"):
            # Rows of one job differ already, and a subclass may keep state that a copy would lose.
            return sampler
        elif isinstance(sampler, BackendSamplerV2):
            clone._options = copy.copy(sampler.options)
            clone.options.seed_simulator = derived
        elif any(kind.__module__.startswith("qiskit_aer") for kind in type(sampler).__mro__):
            clone._seed = derived
        else:
            return sampler
        return clone
