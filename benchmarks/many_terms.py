"""The time for many observables, terms and points, beside plain NumPy without any mitigation."""

import tracemalloc
from importlib.metadata import version

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray
from qiskit.quantum_info import Pauli, SparsePauliOp
from qiskit_mitigation.utils.expectation_values import executor_expectation_values

import qiskit_rem as rem
from benchmarks.common import duration, seconds, table
from tests.device import Device, independent

WIDTH, SHOTS = 127, 4096
RATES = np.random.default_rng(0).uniform([0.003, 0.01], [0.015, 0.04], (WIDTH, 2))


def device():
    return Device(WIDTH, independent(RATES), seed=1)


def chain_shots(shots):
    rng = np.random.default_rng(1)
    return independent(RATES)(np.cumsum(rng.random((shots, WIDTH)) < 0.1, axis=1) % 2 > 0, rng)


def paulis(letter, supports):
    return [SparsePauliOp.from_sparse_list([(letter * len(s), s, 1)], WIDTH) for s in supports]


def plain_pairs(shots):
    z = 1.0 - 2.0 * shots.to_bool_array(order="little")
    return z[:, :-1] * z[:, 1:]


def list_rows():
    calibration = rem.calibrate(device(), range(WIDTH), seed=1)
    observables = paulis("Z", [(q, q + 1) for q in range(WIDTH - 1)])
    for count in (10_000, 100_000):
        booleans = chain_shots(count)
        shots = BitArray.from_bool_array(booleans, order="little")

        def plain(shots=shots):
            pairs = plain_pairs(shots)
            return pairs.mean(axis=0), pairs.var(axis=0)

        def theirs(booleans=booleans):
            return executor_expectation_values(booleans, {Pauli("Z" * WIDTH): observables})

        models = calibration.fit("tpn"), calibration.fit("full", twirled=True)
        ours = [lambda m=m, s=shots: rem.expectation_value(s, observables, m) for m in models]
        numpy, *others = seconds(plain, theirs, *ours)
        yield f"{count:,}", duration(numpy), *(f"{time / numpy:.1f}x" for time in others)


def finished(observables, points):
    """A job whose shots have come back, and whose calibration has been fitted."""
    circuit = QuantumCircuit(WIDTH)
    circuit.rz(Parameter("angle"), 0)
    circuit.h(range(0, WIDTH, 2))
    circuit.cx(range(0, WIDTH - 1, 2), range(1, WIDTH, 2))
    pub = circuit, observables, np.zeros((points, 1))
    job = rem.MitigatedEstimator(device(), seed=1).run([pub], precision=SHOTS**-0.5)
    job.result()
    return job


def sweep_rows():
    bonds = [(q, q + 1) for q in range(WIDTH - 1)]
    energy = sum(term for letter in "XYZ" for term in paulis(letter, bonds))
    for points in (5, 20):
        job = finished(energy, points)
        bases = [pub.data.basis for pub in job.raw_result()]

        def plain(bases=bases, points=points):
            energies = (plain_pairs(b[k]).sum(axis=1) for b in bases for k in range(points))
            return [(energy.mean(), energy.var()) for energy in energies]

        numpy, ours = seconds(plain, lambda job=job: rem.mitigate_result(job))
        yield points, duration(numpy / points), duration(ours / points), f"{ours / numpy:.1f}x"


def scaling_rows():
    rng = np.random.default_rng(2)
    pairs = paulis("Z", [(a, b) for a in range(WIDTH) for b in range(a)])
    local = {
        ("".join(rng.choice(list("XYZ"), size)), tuple(np.sort(rng.choice(6, size, False)) + start))
        for start, size in zip(rng.integers(0, WIDTH - 5, 16_000), rng.integers(2, 4, 16_000))
    }
    terms = [(*term, rng.normal()) for term in sorted(local)]
    terms = [terms[k] for k in rng.permutation(len(terms))]
    work = {f"{count:,} ZZ as separate observables": pairs[:count] for count in (2000, 8001)}
    for count in (2500, 10_000):
        hamiltonian = SparsePauliOp.from_sparse_list(terms[:count], WIDTH)
        work[f"A Hamiltonian of {len(hamiltonian):,} terms"] = hamiltonian
    for name, observables in work.items():
        job = finished(observables, 1)
        (ours,) = seconds(lambda job=job: rem.mitigate_result(job), budget=1)
        tracemalloc.start()
        bases = rem.mitigate_result(job)[0].metadata["num_bases"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield name, bases, duration(ours), f"{peak / 1e6:.0f} MB"


def main():
    theirs = f"qiskit-mitigation {version('qiskit-mitigation')}"
    header = ["Shots", "Plain NumPy", theirs, "Per-qubit model", "Twirled full model"]
    table("126 ZZ observables on 127 bits", header, list_rows())
    header = ["Points", "Plain NumPy, per point", "Ours, per point", "Ratio"]
    table("Finishing a Heisenberg sweep on 127 qubits", header, sweep_rows())
    table("Finishing large jobs", ["Work", "Bases", "Time", "Peak memory"], scaling_rows())


if __name__ == "__main__":
    main()
