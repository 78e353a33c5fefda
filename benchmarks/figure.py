"""Draws the README's picture, and prints its table, on states with gate noise."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.averages import views
from benchmarks.cases import simulated
from benchmarks.common import table
from benchmarks.families import parities

WIDTHS = (12, 20, 40, 70, 100, 156)
LINES = [("raw", "0.6", "s", 8), ("mthree", "C1", "^", 5), ("qiskit_rem", "C0", "o", 6)]


def population(counts, width):
    return (counts.get("0" * width, 0) + counts.get("1" * width, 0)) / sum(counts.values())


def neighbours(counts, width):
    return parities(counts, [[k, k + 1] for k in range(width - 1)]).mean()


PANELS = [
    ("GHZ state with gate noise", "GHZ tree", "P(0…0) + P(1…1)", population),
    ("Echo with 0.7 true flips per shot", "echo, 0.7 flips", "P(0…0)", population),
    ("Spin chain with domain walls", "chain, 10% walls", "Mean ZZ of neighbours", neighbours),
]


def main():
    figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
    rows = []
    for ax, (title, kind, label, measure) in zip(axes, PANELS):
        cases = {width: simulated(kind, width) for width in WIDTHS}
        found = {
            w: [measure(v, w) for v in (case.ideal, *views(case))] for w, case in cases.items()
        }
        truth, *others = zip(*found.values())
        for values, (name, color, marker, size) in zip(others, LINES):
            ax.plot(WIDTHS, values, color=color, marker=marker, ms=size, label=name)
        ax.plot(WIDTHS, truth, "k:", label="truth")
        ax.set(xlabel="Qubits", xlim=(0, None), title=title, ylabel=label)
        rows.append([f"{title}: {label}", *(f"{value:.3f}" for value in found[100])])
    axes[-1].legend(reverse=True, loc="center", ncols=2)
    figure.savefig(Path(__file__).parents[1] / "docs" / "accuracy.png", dpi=100)
    table("The picture at 100 qubits", ["Figure", "Truth", "Raw", "mthree", "auto"], rows)


if __name__ == "__main__":
    main()
