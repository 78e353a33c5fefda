"""Whole scripts in a new process with nothing compiled, beside the same script with mthree."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.cases import fez, simulated
from benchmarks.common import duration, table

READ = "import json, sys, numpy as np; counts, matrices = json.load(open(sys.argv[1]))\n"
THEIRS = """
import mthree
mitigator = mthree.M3Mitigation()
mitigator.cals_from_matrices([np.array(matrix, np.float32) for matrix in matrices])
mitigator.apply_correction(counts, range(len(matrices))).nearest_probability_distribution()
"""
OURS = """
import qiskit_rem as rem
model = rem.TensorProductModel.from_matrices(matrices)
rem.mitigate(counts, model, method={!r}).probabilities()
"""
METHODS = ("auto", "least_norm", "m3", "ibu")


def seconds(script, data):
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        command = [sys.executable, "-c", READ + script, data]
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def rows():
    # pip writes the bytecode of whatever it installs, as it did for mthree.
    compileall.compile_dir(Path(__file__).parents[1] / "qiskit_rem", quiet=1)
    case = fez("ghz_40q") or simulated("GHZ tree", 40, 4096)
    scripts = [THEIRS, *(OURS.format(method) for method in METHODS)]
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "counts.json"
        data.write_text(json.dumps([case.counts, case.model.matrices.tolist()]))
        rounds = [[seconds(script, data) for script in scripts] for _ in range(3)]
    theirs, *ours = (sorted(times)[1] for times in zip(*rounds))
    yield f"mthree, {case.name}", duration(theirs), "1"
    for method, took in zip(METHODS, ours):
        yield method, duration(took), f"{took / theirs:.2f}"


if __name__ == "__main__":
    table("First use: a whole script", ["Script", "Time", "Over mthree's"], rows())
