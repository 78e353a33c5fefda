"""Give Aer known readout errors, then estimate an observable without being told them."""

from qiskit import QuantumCircuit
from qiskit_aer.primitives import SamplerV2

import qiskit_rem as rem

# (P(read 1 given 0), P(read 0 given 1)) of qubits 0 and 1.
truth = rem.TensorProductModel.from_error_rates([(0.02, 0.10), (0.04, 0.15)])
options = {"backend_options": {"noise_model": rem.aer_noise_model(truth)}}
estimator = rem.MitigatedEstimator(SamplerV2(seed=1, options=options), seed=1)

bell = QuantumCircuit(2)
bell.h(0)
bell.cx(0, 1)
data = estimator.run([(bell, "XX")], precision=0.005).result()[0].data
print(f"<XX> raw {data.raw_evs:.3f}, mitigated {data.evs:.3f} +/- {data.stds:.3f}, exact 1")
