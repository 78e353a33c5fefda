"""Running a calibration on its own."""

from collections.abc import Iterable, Sequence

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_rem._types import Seed
from qiskit_rem.arguments import make_rng
from qiskit_rem.calibration.record import Calibration
from qiskit_rem.calibration.states import Scheme
from qiskit_rem.circuits.builder import CalibrationBuilder, measured_qubits
from qiskit_rem.circuits.collect import gather
from qiskit_rem.errors import MitigationError
from qiskit_rem.execution.adapters.base import SamplerAdapter
from qiskit_rem.execution.submission import Submission
from qiskit_rem.labels import Label


def calibrate(
    sampler: BaseSamplerV2 | BackendV2,
    qubits: Iterable[Label] | QuantumCircuit | Sequence[QuantumCircuit],
    *,
    scheme: Scheme = "bfa",
    shots: int | None = None,
    seed: Seed = None,
    weight: int | None = None,
    center: str | int | None = None,
    num_masks: int | None = None,
) -> Calibration:
    """Run a calibration and wait for it.

    Args:
        sampler: Any SamplerV2, or a backend. Prefer the very sampler that takes the data, since
            its options change the noise.
        qubits: The physical qubits, bit 0 first, or the transpiled circuits that measure them.
        scheme: As for :class:`CalibrationBuilder`, like ``weight``, ``center`` and ``num_masks``.
        shots: The total over all states, rounded up to give each the same. The default is
            32,768, or 64 per state if that is more.
        seed: For the masks, and for the simulator if a simulated backend is passed.
    """
    rng, labels = make_rng(seed), measured_qubits(qubits)
    # The builder draws first, so that a seed gives the same masks here and there.
    simulator_seed = None if seed is None else int(rng.spawn(1)[0].integers(2**30))
    inner = SamplerAdapter(sampler, simulator_seed, len(labels))
    builder = CalibrationBuilder(
        labels,
        scheme=scheme,
        backend=inner.backend,
        seed=rng,
        weight=weight,
        center=center,
        num_masks=num_masks,
    )
    submission = Submission(
        inner,
        builder._spread(shots, inner.twirls),
        {},
        purpose=1 + int(rng.integers(2**30)) * (seed is not None),
    )
    try:
        return gather(submission.returned())
    except (Exception, KeyboardInterrupt) as error:
        advice = (
            f"The calibration ran as job {submission.job_id()}. If that finishes, pass it to "
            "`collect_calibration`; this error's `jobs` holds it."
        )
        error.jobs = tuple(submission.jobs)  # type: ignore[union-attr]
        if isinstance(error, MitigationError):
            error.args = (f"{error} {advice}",)
        else:
            error.add_note(advice)
        raise
