"""How to report the fidelity of a GHZ state, on a device with gate and preparation errors.

Three habits keep the claim safe:

1. Take the number from an unbiased estimate, and never from mitigated shots.
2. Measure the preparation error. An ordinary calibration counts it as readout error, and then
   gives a fidelity that is higher than the truth.
3. Estimate the fidelity as one observable. Its terms share a calibration, so their errors are
   correlated, and adding separate error bars in quadrature would give too small a one.
"""

from qiskit import QuantumCircuit
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector
from qiskit_aer.noise import depolarizing_error, pauli_error
from qiskit_aer.primitives import SamplerV2

import qiskit_rem as rem

n = 4
ghz = QuantumCircuit(n)
ghz.h(0)
ghz.cx(range(n - 1), range(1, n))
projector = SparsePauliOp.from_operator(Statevector(ghz).to_operator())

# The simulated device: wrong starts, noisy CX gates, and asymmetric readout errors.
wrong_start = pauli_error([("X", 0.02), ("I", 0.98)])
gate_error = depolarizing_error(0.06, 2)
readout = rem.TensorProductModel.from_error_rates([(0.01, 0.05), (0.02, 0.04)] * 2)


def with_noise(circuit):
    noisy = circuit.copy_empty_like()
    for qubit in noisy.qubits:
        noisy.append(wrong_start, [qubit])
    for instruction in circuit.data:
        noisy.append(instruction)
        if instruction.name == "cx":
            noisy.append(gate_error, instruction.qubits)
    return noisy


class NoisySampler(SamplerV2):
    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        noisy = [(with_noise(pub.circuit), pub.parameter_values, pub.shots) for pub in pubs]
        return super().run(noisy)


options = {"backend_options": {"noise_model": rem.aer_noise_model(readout)}}
device = NoisySampler(seed=1, options=options)


def fidelity(preparation_error):
    estimator = rem.MitigatedEstimator(device, preparation_error=preparation_error, seed=1)
    return estimator.run([(ghz, projector)], precision=0.01).result()[0].data


truth = DensityMatrix(with_noise(ghz)).expectation_value(projector).real
ordinary, safe = fidelity(None), fidelity("measured")
print(f"Truth                       {truth:.3f}")
print(f"Raw                         {safe.raw_evs:.3f} +/- {safe.raw_stds:.3f}")
print(f"Ordinary calibration        {ordinary.evs:.3f} +/- {ordinary.stds:.3f}, too high")
print(f"Preparation error measured  {safe.evs:.3f} +/- {safe.stds:.3f}")
print(
    f"That is {(safe.evs - 0.5) / safe.stds:.0f} standard errors above the entanglement bound, 0.5."
)
