"""Many shots, wide vectors, large fits and the import, each in a process of its own."""

import json
import subprocess
import sys
import time
import warnings

from benchmarks.cases import simulated, yonsei_ghz


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def many_shots(kind, shots):
    import qiskit_rem as rem

    case = simulated(kind, 156, shots)
    took, (found, _) = timed(
        lambda: (d := rem.mitigate(case.counts, case.model), d.probabilities())
    )
    return took, f"largest miss {found.details['miss']:.2f}"


def full_ibu():
    import qiskit_rem as rem

    case = simulated("GHZ", 26)
    took, found = timed(
        lambda: rem.mitigate(case.counts, case.model, method="ibu", distance="full")
    )
    return (
        took,
        f"{found.details['iterations']} steps, overlap {case.overlap(found.probabilities()):.3f}",
    )


def whole_device(kind):
    from qiskit_ibm_runtime.fake_provider import FakeFez

    import qiskit_rem as rem

    simulator = rem.readout_simulator(FakeFez())
    took, calibration = timed(lambda: rem.calibrate(simulator, range(156), seed=1))
    return (took, "32,768 shots") if kind is None else (timed(lambda: calibration.fit(kind))[0], "")


WORK = {
    **{
        f"auto, {kind}, 156 qubits, {shots:,} shots": (many_shots, kind, shots)
        for kind in ("GHZ", "chain, 3% walls")
        for shots in (10_000, 100_000, 1_000_000)
    },
    "Full-space ibu, 26 qubits": (full_ibu,),
    "Calibrating 156 simulated qubits": (whole_device, None),
    "Fitting auto, 156 qubits": (whole_device, "auto"),
    "Fitting ctmp, 156 qubits": (whole_device, "ctmp"),
}
IMPORT = (
    "import time, qiskit; start = time.perf_counter(); import qiskit_rem; "
    "print(time.perf_counter() - start)"
)


def child(name):
    import resource

    import qiskit_rem as rem

    rem.configure(progress=False)
    warnings.simplefilter("ignore", rem.MitigationWarning)
    function, *arguments = WORK[name]
    took, note = function(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([took, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9, note]))


def rows():
    from benchmarks.common import duration, peer, peer_probabilities

    case = yonsei_ghz(10_000)
    yield (
        f"mthree, {case.name}, 10,000 shots",
        duration(timed(lambda: peer_probabilities(peer(case.model), case.counts))[0]),
        "",
        "",
    )
    for name in WORK:
        output = subprocess.check_output([sys.executable, "-m", __spec__.name, name])
        took, gigabytes, note = json.loads(output)
        yield name, duration(took), f"{gigabytes:.2f} GB", note
    took = min(float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(3))
    yield "Import, on top of Qiskit", duration(took), "", ""


def main():
    from benchmarks.common import table

    table("Large work", ["Work", "Time", "Peak memory of the process", "Result"], rows())


if __name__ == "__main__":
    child(sys.argv[1]) if sys.argv[1:] else main()
