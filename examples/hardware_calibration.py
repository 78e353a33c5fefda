"""Submit a calibration job, collect it, read its report and save it."""

from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_rem as rem

# On hardware: backend = QiskitRuntimeService().backend("ibm_...")
backend = FakeManilaV2()
sampler = SamplerV2(mode=backend, options={"simulator": {"seed_simulator": 1}})
builder = rem.CalibrationBuilder(range(backend.num_qubits), backend=backend, seed=1)
job = sampler.run(builder.pubs(shots=32_768))

# Later, in any process: job = QiskitRuntimeService().job(job_id)
calibration = rem.collect_calibration(job)
print(calibration.report())
rem.save(calibration, "calibration.json")
