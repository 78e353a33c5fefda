"""Draws the README's picture from the accuracy benchmark's cases."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.accuracy import WIDTHS, overlaps
from benchmarks.averages import views
from benchmarks.cases import simulated
from benchmarks.families import parities

TITLES = {"GHZ": "GHZ state", "200 strings": "200 random strings"}
LINES = [("raw", "0.6", "s", 8), ("mthree", "C1", "^", 5), ("qiskit_rem", "C0", "o", 6)]


def correlators(width):
    """The mean ZZ of neighbours on a chain whose true value is 0.8."""
    case, pairs = simulated("chain, 10% walls", width), [[k, k + 1] for k in range(width - 1)]
    return [parities(view, pairs).mean() for view in views(case)]


def draw(ax, widths, found, **labels):
    for values, (label, color, marker, size) in zip(zip(*found), LINES):
        ax.plot(widths, values, color=color, marker=marker, ms=size, label=label)
    ax.set(xlabel="Qubits", xlim=(0, None), **labels)


def main():
    figure, (*axes, last) = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
    for ax, (kind, title) in zip(axes, TITLES.items()):
        found = [overlaps(simulated(kind, width)) for width in WIDTHS[kind]]
        draw(ax, WIDTHS[kind], found, title=title, ylabel="Overlap with the truth", ylim=(0, 1.04))
    widths = WIDTHS["200 strings"]
    last.axhline(0.8, color="k", ls=":", label="truth")
    found = [correlators(width) for width in widths]
    draw(last, widths, found, title="Spin chain", ylabel="Mean ZZ of neighbours", ylim=(0.7, 0.82))
    last.legend(reverse=True, loc="lower left", ncols=2)
    figure.savefig(Path(__file__).parents[1] / "docs" / "overlap.png", dpi=100)


if __name__ == "__main__":
    main()
