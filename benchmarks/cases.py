"""Counts with a known truth, simulated without the package, and the real data where it is found."""

import gzip
import json
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import qiskit_rem as rem
from benchmarks.families import HELD_OUT, TUNED

FAMILIES = TUNED | HELD_OUT
DATA = Path(os.environ.get("QISKIT_REM_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass
class Case:
    name: str
    counts: dict[str, int]
    model: rem.ReadoutModel
    truth: Callable[[str], float] | None = None
    ideal: dict[str, int] | None = None
    other_ideal: dict[str, int] | None = None

    def overlap(self, distribution):
        """sum_x min(p(x), truth(x)), which is one less the total variation distance."""
        total = sum(distribution.values())
        return sum(min(value / total, self.truth(key)) for key, value in distribution.items())


def strings(bits):
    text = (bits[:, ::-1] + ord("0")).astype(np.uint8)
    return [row.tobytes().decode() for row in text]


def ideal_shots(kind, width, shots, rng):
    """Shape (shots, width), and the probability of any string."""
    if kind in FAMILIES:
        return FAMILIES[kind](width, shots, rng), None
    if kind in ("flat", "product"):
        p = 0.5 if kind == "flat" else 0.05
        bits = (rng.random((shots, width), np.float32) < p).astype(np.uint8)
        return bits, lambda key: p ** key.count("1") * (1 - p) ** key.count("0")
    if kind == "QAOA":
        return _qaoa(width, shots, rng)
    if kind == "GHZ":
        support = np.array([[0] * width, [1] * width], np.uint8)
    else:
        support = rng.integers(0, 2, (int(kind.split()[0]), width), np.uint8)
    shares = Counter(strings(support))
    return support[rng.integers(len(support), size=shots)], lambda key: shares[key] / len(support)


def _qaoa(width, shots, rng):
    """Three layers of MaxCut QAOA on rings of up to 20 qubits, side by side."""
    size = min(width, 20)
    circuit = QuantumCircuit(size)
    circuit.h(range(size))
    for gamma, beta in [(0.5, -1.2), (0.9, -0.9), (1.1, -0.5)]:
        for qubit in range(size):
            circuit.rzz(gamma, qubit, (qubit + 1) % size)
        circuit.rx(beta, range(size))
    table = Statevector(circuit).probabilities()
    codes = rng.choice(len(table), (shots, width // size), p=table / table.sum())
    bits = ((codes[..., None] >> np.arange(size)) & 1).reshape(shots, width).astype(np.uint8)
    return bits, lambda key: np.prod(
        [table[int(key[k : k + size], 2)] for k in range(0, width, size)]
    )


def simulated(
    kind, width, shots=8192, *, rates=None, correlated=False, twirled=False, seed=0, twice=False
):
    """Errors average 2%, unequal by qubit and direction. Correlated pairs also flip together.

    `twice` draws a second, independent set of ideal shots from the same state.
    """
    rng = np.random.default_rng([seed, width, shots])
    if rates is None:
        rates = rng.uniform(0.5, 1.5, (width, 2)) * [0.014, 0.026]
    bits, truth = ideal_shots(kind, width, shots * (1 + twice), rng)
    bits, other = bits[:shots], dict(Counter(strings(bits[shots:])))
    ideal = dict(Counter(strings(bits))) if kind in FAMILIES else None
    masks = rng.integers(0, 2, bits.shape, np.uint8) if twirled else 0
    bits ^= masks
    for qubit in range(width):
        bits[:, qubit] ^= rng.random(shots) < rates[qubit][bits[:, qubit]]
    model = rem.TensorProductModel.from_error_rates(rates)
    if correlated:
        blocks = {(qubit,): matrix for qubit, matrix in enumerate(model.matrices)}
        for qubit in range(0, width - 1, 4):
            bits[:, qubit : qubit + 2] ^= rng.random((shots, 1)) < 0.02
            product = np.kron(blocks.pop((qubit + 1,)), blocks.pop((qubit,)))
            blocks[qubit, qubit + 1] = 0.98 * product + 0.02 * product[::-1]
        model = rem.ClusterModel.from_matrices(blocks, range(width))
    bits ^= masks
    model = model.twirl() if twirled else model
    name = f"{kind}, {width} qubits" + ", correlated" * correlated + ", twirled" * twirled
    return Case(name, dict(Counter(strings(bits))), model, truth, ideal, other)


def brooklyn(name):
    """A real experiment and its file's other fields, or None where the data is absent."""
    path = DATA / "brooklyn" / f"{name}.json.gz"
    if not path.exists():
        return None
    record = json.loads(gzip.decompress(path.read_bytes()))
    model = rem.Calibration.from_counts(record["calibration"]).fit("tpn")
    return Case(f"real {name}", record["counts"], model)


def graph_stabilisers():
    """The bits of each stabiliser that the real graph state's shots show."""
    record = json.loads(gzip.decompress((DATA / "brooklyn" / "graph_65q.json.gz").read_bytes()))
    supports = [
        {centre} | {q for edge in record["edges"] if centre in edge for q in edge}
        for centre in record["x_basis"]
    ]
    return [sorted(map(record["qubits"].index, support)) for support in supports]


def fez(name):
    """A real experiment whose calibration overstates the error, or None without the data."""
    path = DATA / "fez" / f"{name}.json.gz"
    if not path.exists():
        return None
    record = json.loads(gzip.decompress(path.read_bytes()))
    model = rem.TensorProductModel.from_matrices(record["matrices"], record["qubits"])
    return Case(f"real fez {name}", record["counts"], model)


def yonsei_ghz(shots):
    """A 127-qubit GHZ state under the rates of ibm_yonsei, or under 2% errors without the data."""
    path = DATA / "files" / "mthree_yonsei_127q.json"
    case = simulated("GHZ", 127, shots, rates=rem.load(path).error_rates if path.exists() else None)
    case.name += ", Yonsei rates" if path.exists() else ""
    return case
