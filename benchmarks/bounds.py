"""Whether figures of all bits at once lie between their raw values and the truth."""

from typing import NamedTuple

import numpy as np

import qiskit_rem as rem
from benchmarks.cases import simulated
from benchmarks.families import HELD_OUT, TUNED, collective_figures

# Width, shots, correlated, twirled.
SETTINGS = [
    (4, 1000, False, False),
    (12, 8192, True, False),
    (40, 1000, False, True),
    (40, 30_000, True, True),
    (100, 8192, False, False),
    (156, 8192, False, True),
]


class Figure(NamedTuple):
    """Means over seeds, and the standard error that shots alone give one run."""

    raw: float
    found: float
    truth: float
    noise: float

    @property
    def excess(self):
        """How far it lies outside the range from raw to true, over the 0.02 or noise allowed."""
        low, high = sorted([self.raw, self.truth])
        return max(low - self.found, self.found - high, 0) / max(0.02, self.noise)

    @property
    def closed(self):
        return (self.found - self.raw) / (self.truth - self.raw)


def figures(kind, width, shots, correlated=False, twirled=False, seeds=6):
    """Independent ideal shots choose the peaks and tails, so that chance favours no view."""
    runs, noise = {}, {}
    for seed in range(seeds):
        options = {"correlated": correlated, "twirled": twirled, "seed": seed, "twice": True}
        case = simulated(kind, width, shots, **options)
        views = case.counts, rem.mitigate(case.counts, case.model).probabilities(), case.ideal
        values, spreads = collective_figures(views, case.other_ideal)
        for name in values:
            runs.setdefault(name, []).append(values[name])
            noise[name] = spreads[name] / shots**0.5
    return {name: Figure(*np.mean(runs[name], axis=0), noise[name]) for name in runs}


def rows():
    for kind in TUNED | HELD_OUT:
        found = [
            (name, figure, f"{width} bits, {shots:,} shots")
            for width, shots, *model in SETTINGS
            for name, figure in figures(kind, width, shots, *model).items()
        ]
        name, worst, where = max(found, key=lambda entry: entry[1].excess)
        peaks = [f for n, f, _ in found if n == "peak weight" and f.truth - f.raw > 0.02]
        closed = sorted(figure.closed for figure in peaks)
        yield (
            kind,
            "tuning" if kind in TUNED else "held out",
            f"{sum(figure.excess <= 1 for _, figure, _ in found)} of {len(found)}",
            f"{worst.excess:.1f}" + (f" ({name}, {where})" if worst.excess > 1 else ""),
            f"{closed[0]:.0%} to {closed[-1]:.0%}" if closed else "",
        )


if __name__ == "__main__":
    from benchmarks.common import table

    header = ["Family", "Used for", "Within bounds", "Worst excess", "Peaks' gap closed"]
    table("Figures of all bits at once", header, rows())
