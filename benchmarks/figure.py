"""Draws the README's picture from the accuracy benchmark's cases."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.accuracy import WIDTHS, overlaps
from benchmarks.cases import simulated

TITLES = {"GHZ": "GHZ state", "200 strings": "200 random strings"}
LINES = [("raw", "0.6", "s"), ("mthree", "C1", "^"), ("qiskit_rem", "C0", "o")]


def main():
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
    for ax, (kind, title) in zip(axes, TITLES.items()):
        found = [overlaps(simulated(kind, width)) for width in WIDTHS[kind]]
        for values, (label, color, marker) in zip(zip(*found), LINES):
            ax.plot(WIDTHS[kind], values, color=color, marker=marker, label=label)
        ax.set(title=title, xlabel="Qubits", xlim=(0, None), ylim=(0, 1.04))
    axes[0].set_ylabel("Overlap with the truth")
    axes[0].legend(reverse=True, loc="lower left")
    figure.savefig(Path(__file__).parents[1] / "docs" / "overlap.png", dpi=110)


if __name__ == "__main__":
    main()
