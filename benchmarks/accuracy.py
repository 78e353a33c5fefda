"""The accuracy of distributions, against raw counts and mthree."""

import qiskit_rem as rem
from benchmarks.cases import brooklyn, simulated
from benchmarks.common import peer, peer_probabilities, table

WIDTHS = {
    "GHZ": (4, 12, 20, 40, 100, 156),
    "200 strings": (12, 20, 40, 100, 156),
    "flat": (4, 8, 12, 20),
    "product": (4, 12, 20, 40, 60),
    "QAOA": (4, 12, 20, 40),
}


def simulated_rows():
    for kind, widths in WIDTHS.items():
        for width in widths:
            cells = []
            for correlated in (False, True):
                case = simulated(kind, width, correlated=correlated)
                ours = rem.mitigate(case.counts, case.model)
                theirs = peer_probabilities(peer(case.model), case.counts)
                raw, mthree, auto = map(case.overlap, (case.counts, theirs, ours.probabilities()))
                lost = " (lost)" if auto < max(raw, mthree) - 0.001 else ""
                cells += [f"{raw:.3f}", f"{mthree:.3f}", f"{auto:.3f}{lost}"]
            yield kind, width, *cells


def real_rows():
    for width in (12, 20, 29, 40):
        if (case := brooklyn(f"ghz_{width}q")) is None:
            return
        ends = {"0" * width: 1, "1" * width: 1}
        unbiased = rem.expectation_value(case.counts, ends, case.model)
        ours = rem.mitigate(case.counts, case.model)
        shares = [
            sum(found.get(key, 0) for key in ends) / unbiased.value
            for found in (peer_probabilities(peer(case.model), case.counts), ours.probabilities())
        ]
        shares.insert(0, unbiased.raw_value / unbiased.value)
        yield width, f"{unbiased.value:.4f}", *(f"{share:.1%}" for share in shares), ours.method


def main():
    table(
        "Overlap with the truth",
        ["Outcomes", "Qubits", "Raw", "mthree", "auto", "Raw, correlated", "mthree", "auto"],
        simulated_rows(),
    )
    table(
        "Real GHZ states: share of the unbiased population",
        ["Qubits", "Unbiased", "Raw", "mthree", "auto", "Method chosen"],
        real_rows(),
    )


if __name__ == "__main__":
    main()
