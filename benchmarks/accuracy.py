"""The accuracy of distributions, against raw counts and mthree."""

import itertools

import numpy as np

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
SURVEY = {
    "GHZ": (6, 16, 24, 40),
    "200 strings": (8, 10, 16, 30),
    "flat": (4, 6, 8, 10, 12, 13, 14, 16),
    "QAOA": (6, 10, 14, 18),
    "product": (10, 16, 20, 24, 28, 32, 36, 40, 50),
}


def overlaps(case):
    """With the truth: of the raw counts, of mthree and of auto."""
    ours = rem.mitigate(case.counts, case.model).probabilities()
    theirs = peer_probabilities(peer(case.model), case.counts)
    return [case.overlap(found) for found in (case.counts, theirs, ours)]


def simulated_rows():
    for kind, widths in WIDTHS.items():
        for width in widths:
            cells = []
            for correlated in (False, True):
                raw, mthree, auto = overlaps(simulated(kind, width, correlated=correlated))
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


def survey_rows():
    """Other shots and error rates. Our m3 stands in for mthree, which it matches."""
    for kind, widths in SURVEY.items():
        losses = []
        for shots, error, width in itertools.product(
            (2048, 8192, 30_000), (0.005, 0.02, 0.05), widths
        ):
            rates = np.random.default_rng(width).uniform(0.5, 1.5, (width, 2)) * error
            case = simulated(kind, width, shots, rates=rates, seed=7)
            found = [rem.mitigate(case.counts, case.model, method=m) for m in ("m3", "auto")]
            raw, m3, auto = map(case.overlap, (case.counts, *found))
            losses.append(
                (max(raw, m3) - auto, f"{width} bits, {shots:,} shots, {error:.1%} error")
            )
        worst, where = max(losses)
        yield kind, len(losses), sum(loss > 0.01 for loss, _ in losses), f"{worst:.3f} ({where})"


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
    header = ["Outcomes", "Cases", "Lost by over 0.01", "Largest loss"]
    table("A wider survey", header, survey_rows())


if __name__ == "__main__":
    main()
