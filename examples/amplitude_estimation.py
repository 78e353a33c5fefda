"""Maximum-likelihood amplitude estimation with the modified Grover iterator (Yang, Sec. III C).

It integrates sin(x)^2 from 0 to 1/2. After m iterations P(all zeros) = cos(2 m theta)^2, and the
mean of the integrand is sin(theta)^2. The figure needs matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Operator

import qiskit_rem as rem

n, upper, shots, trials = 5, 0.5, 2000, 12
iterations = np.array([1, 2, 4, 8, 16, 32])
exact = np.mean(np.sin((np.arange(2**n) + 0.5) * upper / 2**n) ** 2)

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

circuits = [QuantumCircuit(n + 1) for _ in iterations]
for circuit, m in zip(circuits, iterations):
    circuit.unitary(Operator(grover).power(m), range(n + 1))
    circuit.measure_all()

noise = rem.TensorProductModel.from_error_rates([(0.03, 0.05)] * (n + 1))
device = rem.ReadoutNoiseSampler(StatevectorSampler(seed=np.random.default_rng(1)), noise, seed=1)
model = rem.calibrate(device, range(n + 1), seed=1).fit()
results = device.run(circuits * trials, shots=shots).result()

theta = np.linspace(0, np.pi / 4, 100_001)
ideal = np.clip(np.cos(2 * np.outer(iterations, theta)) ** 2, 1e-12, 1 - 1e-12)


def errors(method):
    """The RMS error of the integral from the first circuit, from the first two, and so on."""
    zeros = "0" * (n + 1)
    if method == "raw":
        seen = [pub.data.meas.get_counts().get(zeros, 0) / shots for pub in results]
    else:
        seen = [rem.mitigate(pub, model, method=method).get(zeros, 0) for pub in results]
    found = []
    for p in np.reshape(seen, (trials, -1, 1)):
        likelihood = np.cumsum(p * np.log(ideal) + (1 - p) * np.log1p(-ideal), axis=0)
        found.append(np.sin(theta[likelihood.argmax(axis=1)]) ** 2)
    return np.sqrt(np.mean((np.array(found) - exact) ** 2, axis=0))


queries = 2 * shots * np.cumsum(iterations)
curves = {method: errors(method) for method in ("raw", "delta", "least_norm")}
figure, ax = plt.subplots(layout="constrained")
# Yang's two methods nearly agree, so one is drawn as large markers around the other.
for (method, curve), style, size in zip(curves.items(), ("s-", "D", "o-"), (6, 11, 5)):
    ax.loglog(queries, curve, style, ms=size, mfc="none", label=method)
    print(f"{method}: the error is {curve[-1]:.1e} after {queries[-1]:,} queries")
information = 16 * shots * np.cumsum(iterations**2)
ax.loglog(
    queries, np.sqrt(4 * exact * (1 - exact) / information), "k:", label="limit without noise"
)
ax.set(xlabel="Queries", ylabel="RMS error of the integral")
ax.legend()
figure.savefig("amplitude_estimation.png")
