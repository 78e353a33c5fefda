"""Maximum-likelihood amplitude estimation with the modified Grover iterator (Yang, Sec. III C).

It integrates sin(x)^2 from 0 to 1/2. After m iterations P(all zeros) = cos(2 m theta)^2, and the
mean of the integrand is sin(theta)^2.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler

import qiskit_rem as rem

n, upper, shots = 4, 0.5, 8192
iterations = np.array([1, 2, 4, 8])

load = QuantumCircuit(n + 1)
load.h(range(n))
load.ry(upper / 2**n, n)
for qubit in range(n):
    load.cry(2 * upper * 2**qubit / 2**n, qubit, n)

grover = load.copy()
grover.z(n)
grover.compose(load.inverse(), inplace=True)
grover.x(range(n + 1))
grover.mcp(np.pi, list(range(n)), n)
grover.x(range(n + 1))
circuits = [grover.repeat(m).measure_all(inplace=False) for m in iterations]

noise = rem.TensorProductModel.from_error_rates([(0.03, 0.05)] * (n + 1))
device = rem.ReadoutNoiseSampler(StatevectorSampler(seed=1), noise, seed=1)
model = rem.calibrate(device, range(n + 1), seed=1).fit()
estimates = [rem.probability(pub, 0, model) for pub in device.run(circuits, shots=shots).result()]


def most_likely(probabilities):
    theta = np.linspace(0, np.pi / 4, 100_001)
    ideal = np.clip(np.cos(2 * np.outer(theta, iterations)) ** 2, 1e-12, 1 - 1e-12)
    seen = np.clip(probabilities, 0, 1)
    return np.sin(theta[np.argmax(np.log(ideal) @ seen + np.log1p(-ideal) @ (1 - seen))]) ** 2


exact = np.mean(np.sin((np.arange(2**n) + 0.5) * upper / 2**n) ** 2)
raw = most_likely([estimate.raw_value for estimate in estimates])
mitigated = most_likely([estimate.value for estimate in estimates])
print(f"Mean of sin(x)^2: raw {raw:.5f}, mitigated {mitigated:.5f}, exact {exact:.5f}")
