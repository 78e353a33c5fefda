"""GHZ fidelity by multiple quantum coherence (Yang, Eq. 15-16), under readout noise alone."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import qiskit_rem as rem

n = 6
ghz = QuantumCircuit(n)
ghz.h(0)
ghz.cx(range(n - 1), range(1, n))

# Rotate the state's phase and unprepare it: P(all zeros) then oscillates with frequency n.
echo = ghz.copy()
echo.rz(Parameter("phi"), range(n))
echo.compose(ghz.inverse(), inplace=True)
angles = np.pi * np.arange(2 * n + 2) / (n + 1)

backend = rem.readout_simulator(FakeGuadalupeV2())
circuits = [circuit.measure_all(inplace=False) for circuit in (ghz, echo)]
plain, swept = transpile(circuits, backend, seed_transpiler=1)
sampler = rem.MitigatedSampler(backend, seed=1)
populations, echoes = sampler.run([plain, (swept, angles[:, None])], shots=8192).result()


def fidelity(first, second):
    population = first.to_bool_array().all(axis=-1) | ~first.to_bool_array().any(axis=-1)
    signal = (~second.to_bool_array().any(axis=-1)).mean(axis=-1)
    coherence = 2 * np.sqrt(abs(np.mean(signal * np.exp(1j * n * angles))))
    return (population.mean() + coherence) / 2


raw = fidelity(populations.raw.meas, echoes.raw.meas)
mitigated = fidelity(populations.data.meas, echoes.data.meas)
print(f"Fidelity raw {raw:.3f}, mitigated {mitigated:.3f}, exact 1")
