from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_rem as rem

ghz = QuantumCircuit(3)
ghz.h(0)
ghz.cx([0, 1], [1, 2])
ghz.measure_all()
backend = FakeManilaV2()
sampler = rem.MitigatedSampler(SamplerV2(mode=backend))
result = sampler.run([transpile(ghz, backend)], shots=4096).result()[0]
print("raw:      ", dict(sorted(result.raw.meas.get_counts().items())))
print("mitigated:", dict(sorted(result.data.meas.get_counts().items())))
population = result.expectation_value({"000": 1, "111": 1})
print(f"P(000) + P(111) = {population.value:.3f} +/- {population.std_error:.3f}")
