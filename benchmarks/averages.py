"""What users compute from mitigated shots: averages, parities, cuts and sector shares."""

import itertools

import numpy as np
from qiskit.result import marginal_counts

import qiskit_rem as rem
from benchmarks.cases import brooklyn, fez, graph_stabilisers, simulated
from benchmarks.common import peer, peer_probabilities, rms, table
from benchmarks.families import (
    HELD_OUT,
    TUNED,
    cut_figures,
    maxcut_edges,
    misses,
    parities,
    sector_share,
    z_labels,
)

SIZES = [(2, 1000), (8, 1000), (20, 8192), (60, 100_000), (100, 1000), (156, 8192)]


def fours(width):
    return [range(start, start + 4) for start in range(0, width - 3, 4)]


def family_rows():
    for kind in TUNED | HELD_OUT:
        worst, excess, named = np.zeros(3), -np.inf, 0.0
        for (width, shots), correlated, twirled in itertools.product(SIZES, *[(False, True)] * 2):
            case = simulated(kind, width, shots, correlated=correlated, twirled=twirled, seed=1)
            found = rem.mitigate(case.counts, case.model)
            for view in (found.probabilities(), found.counts()):
                worst = np.maximum(worst, misses(view, case.counts, case.model))
            if width < 4:
                continue
            ideal, raw, ours = (
                parities(x, fours(width)) for x in (case.ideal, case.counts, found.counts())
            )
            excess = max(excess, (rms(ours - ideal) - rms(raw - ideal)) * shots**0.5)
            if shots < 100_000:
                labels = z_labels(fours(width), width)
                wanted = [rem.expectation_value(case.counts, x, case.model).value for x in labels]
                found = rem.mitigate(case.counts, case.model, observables=labels)
                miss = rms(parities(found.counts(), fours(width)) - wanted)
                named = max(named, miss / max(rms(raw - wanted) / 5, shots**-0.5))
        cells = [f"{x:.2f}" for x in (*worst, named)]
        yield kind, "tuning" if kind in TUNED else "held out", *cells, f"{excess:+.1f}"


def views(case):
    theirs = peer_probabilities(peer(case.model), case.counts)
    return case.counts, theirs, rem.mitigate(case.counts, case.model).counts()


def figure_rows():
    def row(name, case, figure):
        return name, *(f"{figure(view):.3f}" for view in (case.ideal, *views(case)))

    rates = np.random.default_rng(0).uniform([0.005, 0.01], [0.02, 0.04], (100, 2))
    case = simulated("chain, 1% walls", 100, rates=rates)
    singles = [[bit] for bit in range(100)]
    yield row("Magnetisation, 100-bit chain", case, lambda v: parities(v, singles).mean())
    case, pairs = simulated("chain, 10% walls", 100), [[k, k + 1] for k in range(99)]
    yield row("Neighbours' ZZ, 10% walls", case, lambda v: parities(v, pairs).mean())
    for width in (20, 100):
        case, edges = simulated("MaxCut", width), maxcut_edges(width)
        for k, name in enumerate(("Mean cut", "CVaR of the best tenth")):
            yield row(f"{name}, {width} nodes", case, lambda v, k=k, e=edges: cut_figures(v, e)[k])
        case = simulated("particles", width)
        yield row(f"Sector share, {width} bits", case, lambda v, n=width // 3: sector_share(v, n))


def real_rows():
    for name in ("ghz_12q", "ghz_20q", "ghz_29q", "ghz_40q", "graph_65q"):
        if (case := brooklyn(name)) is None:
            return
        _, theirs, ours = views(case)
        found = (misses(view, case.counts, case.model) for view in (theirs, ours))
        yield name, *(", ".join(f"{x:.2f}" for x in each) for each in found)


def other_real_rows():
    if (case := brooklyn("graph_65q")) is None:
        return
    supports = graph_stabilisers()
    named = rem.mitigate(case.counts, case.model, observables=z_labels(supports, 65)).counts()
    for name, view in zip(("raw", "mthree", "auto", "auto, named"), (*views(case), named)):
        yield f"Mean stabiliser of graph_65q, {name}", f"{parities(view, supports).mean():.3f}"
    case, populations = fez("ghz_64q"), []
    for width in range(10, 65):
        counts = marginal_counts(case.counts, range(width))
        found = rem.mitigate(counts, case.model, case.model.qubits[:width]).counts()
        populations.append([(v["0" * width] + v["1" * width]) / 4096 for v in (counts, found)])
    for name, steps in zip(("raw", "auto"), np.abs(np.diff(populations, axis=0)).T):
        yield f"Largest step of fez's GHZ population, 10 to 64 bits, {name}", f"{steps.max():.3f}"


def main():
    header = ["Family", "Used for", "Z", "All ZZ", "Strongest ZZ", "Named ZZZZ", "Unnamed ZZZZ"]
    table("Averages: the worst miss over that allowed", header, family_rows())
    table("Figures that users compute", ["Figure", "Ideal", "Raw", "mthree", "auto"], figure_rows())
    table("Real counts: Z, all ZZ, strongest ZZ", ["Counts", "mthree", "auto"], real_rows())
    table("Real counts: other figures", ["Figure", "Value"], other_real_rows())


if __name__ == "__main__":
    main()
