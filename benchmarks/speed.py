"""From counts to probabilities, warm, beside mthree's defaults."""

from functools import partial

import numpy as np

import qiskit_rem as rem
from benchmarks.cases import brooklyn, simulated, yonsei_ghz
from benchmarks.common import duration, peer, peer_probabilities, seconds, table

METHODS = ("least_norm", "m3", "ibu", "auto")


def ours(case, method="auto", **options):
    return rem.mitigate(case.counts, case.model, method=method, **options).probabilities()


def distance(first, second):
    return sum(abs(first.get(key, 0) - second.get(key, 0)) for key in {*first, *second})


def wide_rows(agreement):
    cases = [
        brooklyn("ghz_40q"),
        brooklyn("graph_65q"),
        simulated("GHZ", 100, 10_000),
        yonsei_ghz(10_000),
        simulated("chain, 3% walls", 127, 10_000),
    ]
    for case in filter(None, cases):
        mitigator = peer(case.model)
        theirs, *times = seconds(
            partial(peer_probabilities, mitigator, case.counts),
            *(partial(ours, case, method) for method in METHODS),
            budget=30,
        )
        yield (
            case.name,
            len(case.counts),
            duration(theirs),
            *(f"{theirs / t:.0f}x ({duration(t)})" for t in times),
        )

        quasi = partial(rem.mitigate, case.counts, case.model)
        cut, uncut = (
            quasi(method="least_norm", tolerance=t).quasi_probabilities() for t in (None, 1e-14)
        )
        reference = mitigator.apply_correction(case.counts, range(case.model.num_qubits), tol=1e-7)
        m3 = quasi(method="m3").quasi_probabilities()
        agreement.append(
            [case.name, f"{distance(cut, uncut):.0e}", f"{distance(m3, reference):.0e}"]
        )


def small_rows():
    cases = [simulated("GHZ", width) for width in (2, 5, 8, 12, 16, 20)]
    cases += [
        simulated("flat", 5, 1024),
        simulated("200 strings", 12, 1024),
        simulated("flat", 20, 10_000),
    ]
    for case in cases:
        theirs, mine = seconds(
            partial(peer_probabilities, peer(case.model), case.counts), partial(ours, case)
        )
        yield (
            f"{case.name}, {sum(case.counts.values())} shots",
            duration(theirs),
            duration(mine),
            f"{theirs / mine:.1f}x",
        )

    rates = np.random.default_rng(0).uniform(0.01, 0.03, (5, 2))
    sweep = [simulated("QAOA", 5, 1024, rates=rates, seed=seed) for seed in range(1000)]
    counts, model = [case.counts for case in sweep], sweep[0].model
    theirs, mine = seconds(
        lambda: (
            peer(model)
            .apply_correction(counts, [list(range(5))] * 1000)
            .nearest_probability_distribution()
        ),
        lambda: [result.probabilities() for result in rem.mitigate_batch(counts, model)],
    )
    yield (
        "Sweep of 1,000 points, 5 qubits",
        duration(theirs),
        duration(mine),
        f"{theirs / mine:.1f}x",
    )


def main():
    agreement = []
    table(
        "Wide outcomes: times faster than mthree",
        ["Case", "Strings", "mthree", *METHODS],
        wide_rows(agreement),
    )
    table(
        "Agreement, in 1-norm",
        ["Case", "least_norm with its uncut result", "m3 with mthree at tol=1e-7"],
        agreement,
    )
    table("Small cases", ["Case", "mthree", "auto", "Times faster"], small_rows())


if __name__ == "__main__":
    main()
