"""Measured preparation error and corrected branches, against the truth."""

import numpy as np

import qiskit_rem as rem
from benchmarks.common import rms, table
from tests.device import Device, independent
from tests.dynamic import CASES, exact_value
from tests.support import aer_sampler, ghz

SHOTS = 8192
STEERING_RATES = [(0.04, 0.12), (0.09, 0.05), (0.03, 0.06), (0.02, 0.10), (0.01, 0.04)]


def stabilisers(width, worst_start, repeats, excitation=0.0, **options):
    """Errors and error bars for all-X of a GHZ state, each time on another random device."""
    found = []
    for seed in range(repeats):
        rng = np.random.default_rng([width, seed])
        starts = rng.uniform(0, worst_start, width)
        read = independent(rng.uniform(0.003, [0.015, 0.03], (width, 2)))
        device = Device(width, read, rng, starts, 0.01, 0.02, excitation)
        estimator = rem.MitigatedEstimator(device, seed=seed, **options)
        job = estimator.run([(ghz(width, False), "X" * width)], precision=SHOTS**-0.5)
        data = job.result()[0].data
        found.append((data.evs - (1 - 2 * starts[0]), data.stds))
    return (*np.transpose(found), device.executions)


def preparation_rows():
    cases = [(2, 0.05, 0), (6, 0.05, 0), (12, 0.05, 0), (20, 0.05, 0), (6, 0, 0), (20, 0, 0)]
    for width, worst, excitation in [*cases, (6, 0.05, 0.005)]:
        plain, _, cost = stabilisers(width, worst, 100, excitation)
        errors, stds, dearer = stabilisers(
            width, worst, 300, excitation, preparation_error="measured"
        )
        yield (
            width,
            (f"0 to {worst:.0%}" if worst else "None")
            + f", excitation {excitation:.1%}" * bool(excitation),
            f"{plain.mean():+.3f}",
            f"{rms(plain):.3f}",
            f"{errors.mean():+.4f} ± {errors.std() / len(errors) ** 0.5:.4f}",
            f"{rms(errors):.3f}",
            f"{np.mean(np.abs(errors) < 1.96 * stds):.1%}",
            f"{dearer / cost:.1f}x",
        )


def branch_rows(repeats=40):
    def run(pub, seed, **options):
        inner = aer_sampler(STEERING_RATES, seed * 10**5)
        return rem.MitigatedEstimator(inner, seed=seed, **options).run([pub]).result()[0]

    for name, make in CASES.items():
        truth = exact_value(*(pub := make()))
        wrong = np.mean([run(pub, seed).data.evs for seed in range(4)])
        results = [run(pub, seed, correct_branches=True) for seed in range(repeats)]
        errors = np.array([result.data.evs for result in results]) - truth
        yield (
            name,
            f"{truth:.3f}",
            f"{wrong - truth:+.3f}",
            f"{errors.mean():+.3f} ± {errors.std() / repeats**0.5:.3f}",
            f"{rms(errors):.3f}",
            f"{rms([result.data.stds for result in results]):.3f}",
            f"{np.mean([result.metadata['branch_overhead'] for result in results]):.2f}",
        )


def main():
    header = ["Weight", "Wrong starts", "Bias, plain", "RMS", "Bias, measured", "RMS", "Covered"]
    table("Preparation error", [*header, "Executions"], preparation_rows())
    header = ["Circuit", "Truth", "Bias, plain", "Bias, corrected", "RMS error", "Error bar"]
    table("Branches", [*header, "Overhead"], branch_rows())


if __name__ == "__main__":
    main()
