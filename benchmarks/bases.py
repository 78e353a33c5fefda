"""How many executions an error bar takes when each term pools every basis that measures it."""

import json

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

import qiskit_rem as rem
from benchmarks.cases import DATA
from benchmarks.common import table
from tests.device import Device, independent


def problems():
    """Hamiltonians, each with the qubits that are 1 in its reference state."""
    for name in ("h4", "lih"):
        if (path := DATA / "molecules" / f"{name}.json").exists():
            molecule = json.loads(path.read_text())
            energy = SparsePauliOp.from_list(molecule["terms"].items())
            filled = np.arange(molecule["electrons_per_spin"])
            yield name, energy, [*filled, *(filled + energy.num_qubits // 2)]
    bonds = [(letter * 2, [q, q + 1], 1) for q in range(11) for letter in "XYZ"]
    yield "Heisenberg chain", SparsePauliOp.from_sparse_list(bonds, 12), list(range(0, 12, 2))


def cost(circuit, observables, rates, exact):
    """The executions times the variance of the sum of `observables`."""
    device = Device(len(rates), independent(rates), seed=1)
    model = rem.TensorProductModel.from_error_rates(rates).twirl() if exact else None
    estimator = rem.MitigatedEstimator(device, model, seed=1)
    pubs = estimator.run([(circuit, own) for own in observables], precision=2048**-0.5).result()
    return device.executions * sum(pub.data.stds**2 for pub in pubs)


def rows():
    for name, energy, ones in problems():
        rng, width = np.random.default_rng(1), energy.num_qubits
        circuit = QuantumCircuit(width)
        circuit.x(ones)
        for qubit in range(width):
            circuit.ry(rng.normal(0, 0.1), qubit)
        # A PUB for each of Qiskit's groups reads every term from one basis only.
        apart, rates = (
            energy.group_commuting(qubit_wise=True),
            rng.uniform([0.005, 0.02], [0.015, 0.04], (width, 2)),
        )
        gains = [
            cost(circuit, apart, scale * rates, exact)
            / cost(circuit, [energy], scale * rates, exact)
            for scale, exact in [(1, True), (0.25, True), (1, False)]
        ]
        yield name, len(energy), *(f"{gain:.1f}x" for gain in gains)


def main():
    header = [
        "Hamiltonian",
        "Terms",
        "Exact model, 2% error",
        "Exact model, 0.5%",
        "With the calibration, 2%",
    ]
    table("Fewer executions for the same error bar", header, rows())


if __name__ == "__main__":
    main()
