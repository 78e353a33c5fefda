"""Sample-based diagonalisation (qiskit-addon-sqd) on raw and on mitigated shots."""

from collections import Counter

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf
from qiskit.primitives import BitArray
from qiskit_addon_sqd.fermion import diagonalize_fermionic_hamiltonian

import qiskit_rem as rem
from benchmarks.cases import strings
from benchmarks.common import table

ORBITALS, ELECTRONS, SHOTS, REPEATS = 8, (5, 5), 2000, 3


def nitrogen():
    """The integrals of N2, its exact energy, and each determinant's bits and probability."""
    molecule = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", symmetry=True, verbose=0)
    active = mcscf.CASCI(scf.RHF(molecule).run(), ORBITALS, ELECTRONS)
    one, two = active.get_h1cas()[0], ao2mo.restore(1, active.get_h2cas(), ORBITALS)
    energy, state = fci.direct_spin1.kernel(one, two, ORBITALS, ELECTRONS)
    halves = np.asarray(fci.cistring.make_strings(range(ORBITALS), ELECTRONS[0]))
    codes = (halves[:, None] | halves << ORBITALS).ravel()
    return one, two, energy, (codes[:, None] >> np.arange(2 * ORBITALS)) & 1, state.ravel() ** 2


def rows():
    one, two, exact, determinants, weights = nitrogen()
    found = {"Noiseless": [], "Raw": [], "Mitigated": []}
    for seed in range(REPEATS):
        rng = np.random.default_rng(seed)
        rates = rng.uniform(0.5, 1.5, (2 * ORBITALS, 2)) * [0.014, 0.026]
        ideal = rng.choice(determinants, SHOTS, p=weights / weights.sum())
        flips = rng.random(ideal.shape) < rates[np.arange(2 * ORBITALS), ideal]
        noiseless, raw = (dict(Counter(strings(bits))) for bits in (ideal, ideal ^ flips))
        mitigated = rem.mitigate(raw, rem.TensorProductModel.from_error_rates(rates)).counts()
        for name, counts in zip(found, (noiseless, raw, mitigated)):
            result = diagonalize_fermionic_hamiltonian(
                one,
                two,
                BitArray.from_counts(counts, 2 * ORBITALS),
                100,
                ORBITALS,
                ELECTRONS,
                seed=seed,
            )
            found[name].append((len(counts), 1e3 * (result.energy - exact)))
    for name, values in found.items():
        distinct, error = np.mean(values, axis=0)
        yield name, f"{distinct:.0f}", f"{error:.1f}"


if __name__ == "__main__":
    table("SQD on N2, 16 qubits", ["Shots", "Distinct strings", "Energy error, mHa"], rows())
