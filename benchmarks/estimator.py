"""Expectation values: accuracy beside mthree, and speed beside Qiskit."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import marginal_distribution
from qiskit_aer.primitives import SamplerV2 as AerSampler

import qiskit_rem as rem
from benchmarks.cases import DATA, simulated
from benchmarks.common import duration, peer, seconds, table

WIDTH, SHOTS, CALIBRATION_SHOTS, REPEATS = 12, 100_000, 160_000, 6


def ghz_type(rng, width=WIDTH):
    """(|s> + |~s>) / sqrt(2) for a random s, with 20 Z strings of weight 2-10 and their values."""
    flips = rng.integers(0, 2, width)
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(0, range(1, width))
    for qubit in np.flatnonzero(flips):
        circuit.x(qubit)
    supports = [
        sorted(rng.choice(width, weight, replace=False).tolist()) for weight in [2, 4, 6, 8, 10] * 4
    ]
    observables = [SparsePauliOp.from_sparse_list([("Z" * len(s), s, 1)], width) for s in supports]
    return circuit, supports, observables, np.array([(-1.0) ** flips[s].sum() for s in supports])


def by_mthree(sampler, circuit, supports):
    """On the Hadamard states that mthree calibrates with, and one marginal per string."""
    calibration = rem.calibrate(sampler, range(WIDTH), scheme="hadamard", shots=CALIBRATION_SHOTS)
    mitigator = peer(calibration.fit("tpn"))
    counts = (
        sampler.run([circuit.measure_all(inplace=False)], shots=SHOTS)
        .result()[0]
        .data.meas.get_counts()
    )
    return [
        mitigator.apply_correction(marginal_distribution(counts, s), s).expval() for s in supports
    ]


def replayed(name):
    path = DATA / "response" / f"{name}.npz"
    if not path.exists():
        return None
    with np.load(path) as file:
        matrix = np.zeros((2**WIDTH,) * 2)
        matrix[file["observed"], file["prepared"]] = file["count"]
    return rem.FullModel.from_matrix(matrix / matrix.sum(axis=0))


def accuracy_rows():
    asymmetric = simulated("GHZ", WIDTH).model
    noises = {
        "cairo_12q": replayed("cairo_12q"),
        "toronto_12q": replayed("toronto_12q"),
        "Aer, asymmetric": asymmetric,
    }
    for name, model in noises.items():
        if model is None:
            continue
        errors = {"raw": [], "mthree": [], "ours": []}
        for seed in range(REPEATS):
            circuit, supports, observables, truth = ghz_type(np.random.default_rng(seed))
            if model is asymmetric:
                options = {"backend_options": {"noise_model": rem.aer_noise_model(model)}}
                sampler = AerSampler(seed=seed * 10**7, options=options)
            else:
                sampler = rem.ReadoutNoiseSampler(AerSampler(seed=seed * 10**7), model, seed=seed)
            estimator = rem.MitigatedEstimator(
                sampler, calibration_shots=CALIBRATION_SHOTS, seed=seed
            )
            data = estimator.run([(circuit, observables)], precision=SHOTS**-0.5).result()[0].data
            errors["raw"].append(data.raw_evs - truth)
            errors["ours"].append(data.evs - truth)
            errors["mthree"].append(by_mthree(sampler, circuit, supports) - truth)
        rms = {key: np.sqrt(np.mean(np.square(values))) for key, values in errors.items()}
        cells = [f"{rms[key]:.4f}" for key in ("raw", "mthree", "ours")]
        yield name, *cells, f"{rms['mthree'] / rms['ours']:.1f}x"


def speed_rows():
    rng, case = np.random.default_rng(0), simulated("flat", 127, 100_000)
    shots = BitArray.from_counts(case.counts, 127)
    starts, weights = rng.integers(0, 121, 1000), rng.integers(1, 5, 1000)
    terms = [
        ("Z" * k, start + rng.choice(7, k, replace=False), rng.normal())
        for start, k in zip(starts, weights)
    ]
    hamiltonian = SparsePauliOp.from_sparse_list(terms, 127)
    noisy = rem.ReadoutNoiseSampler(AerSampler(seed=1), case.model, seed=1)
    model = rem.calibrate(noisy, range(127), scheme="tpn").fit("tpn")
    theirs, ours = seconds(
        lambda: shots.expectation_values(hamiltonian),
        lambda: rem.expectation_value(shots, hamiltonian, model),
    )
    yield (
        "1,000 local terms, 127 qubits, 100,000 shots",
        duration(ours),
        f"{duration(theirs)} (Qiskit, unmitigated)",
    )

    case = simulated("GHZ", 20)
    chain = {(qubit, qubit + 1): rng.uniform(0, 0.004, 4) for qubit in range(19)}
    ctmp = rem.CTMPModel.from_rates(case.model.error_rates, chain)
    (ours,) = seconds(
        lambda: rem.expectation_value(case.counts, "Z" * 20, ctmp, samples=10**6, seed=0)
    )
    yield (
        "One million CTMP samples, 20 qubits",
        duration(ours),
        "2 s (Bravyi et al., on their laptop)",
    )


def main():
    table(
        "Expectation values: RMS error",
        ["Noise", "Raw", "mthree", "MitigatedEstimator", "mthree over ours"],
        accuracy_rows(),
    )
    table("Expectation values: time", ["Work", "Time", "Beside"], speed_rows())


if __name__ == "__main__":
    main()
