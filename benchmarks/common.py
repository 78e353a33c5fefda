"""The peer, a timer and a table printer."""

import time
import warnings

import mthree
import numpy as np

import qiskit_rem as rem

rem.configure(progress=False)
warnings.simplefilter("ignore", rem.MitigationWarning)


def peer(model):
    """mthree, given each qubit's own matrix: it has no correlated model."""
    mitigator = mthree.M3Mitigation()
    matrices = [[[1 - a, b], [a, 1 - b]] for a, b in model.error_rates]
    mitigator.cals_from_matrices([np.array(matrix, np.float32) for matrix in matrices])
    return mitigator


def peer_probabilities(mitigator, counts):
    width = len(next(iter(counts)))
    return mitigator.apply_correction(counts, range(width)).nearest_probability_distribution()


def seconds(function, budget=1.5):
    """The median time of a warm call. A call that outlasts the budget is timed once."""
    times = []
    while not times or (sum(times) < budget and len(times) < 500):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


def duration(value):
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def table(title, header, rows):
    """Print Markdown, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
