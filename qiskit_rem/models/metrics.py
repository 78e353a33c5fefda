"""Distances between models, and the shots that an accuracy needs."""

import math

import numpy as np
from numpy.typing import ArrayLike

from qiskit_rem._types import Floats
from qiskit_rem.arguments import check_integer, check_number
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import show
from qiskit_rem.models.base import ReadoutModel, check_model
from qiskit_rem.models.factors.dense import read_matrix
from qiskit_rem.outcomes.bits import ball_size


def _matrices(a: ReadoutModel | ArrayLike, b: ReadoutModel | ArrayLike) -> tuple[Floats, Floats]:
    if isinstance(a, ReadoutModel) and isinstance(b, ReadoutModel):
        if set(a.qubits) != set(b.qubits):
            raise MitigationError(
                f"Both models must cover the same qubits, got {show(a.qubits)} and "
                f"{show(b.qubits)}. Take a marginal of the larger."
            )
        b = b.marginal(a.qubits)
    first, second = (
        m.matrix() if isinstance(m, ReadoutModel) else read_matrix(m, "The matrix") for m in (a, b)
    )
    if first.shape != second.shape:
        raise MitigationError(f"Expected equal shapes, got {first.shape} and {second.shape}.")
    return first, second


def matrix_fidelity(a: ReadoutModel | ArrayLike, b: ReadoutModel | ArrayLike) -> float:
    """Compare two models by 2^-n sum_ij sqrt(A_ij B_ij) (Smith, Eq. 18).

    Args:
        a: A model, or a matrix indexed ``[observed][prepared]``.
        b: Another, on the same qubits.

    Returns:
        A number from 0 to 1, which is 1 for equal models.

    Raises:
        MitigationError: The qubits differ, or there are over 13 of them.

    >>> matrix_fidelity([[0.64, 0], [0.36, 1]], [[1, 0], [0, 1]])
    0.9
    """
    first, second = _matrices(a, b)
    return float(np.sqrt(first * second).sum() / len(first))


def total_variation_distance(a: ReadoutModel | ArrayLike, b: ReadoutModel | ArrayLike) -> float:
    """Compare two models by max_x sum_y abs(A_yx - B_yx) / 2 (Bravyi, Sec. VI).

    Args:
        a: A model, or a matrix indexed ``[observed][prepared]``.
        b: Another, on the same qubits.

    Returns:
        A number from 0 to 1, which is 0 for equal models.

    Raises:
        MitigationError: The qubits differ, or there are over 13 of them.

    >>> total_variation_distance([[0.75, 0], [0.25, 1]], [[1, 0], [0, 1]])
    0.25
    """
    first, second = _matrices(a, b)
    return float(np.abs(first - second).sum(axis=0).max() / 2)


def experiment_shots_needed(model: ReadoutModel, accuracy: float) -> int:
    """Find the shots that an experiment needs: 4 Gamma^2 / accuracy^2 (Bravyi, Eq. 4).

    Args:
        model: The marginal on the observable's qubits.
        accuracy: The error that is allowed in an observable whose values lie from -1 to 1.

    Returns:
        Enough shots to be that accurate at least two times in three, whatever the state.

    Raises:
        MitigationError: A qubit is dead, or ``accuracy`` is not positive.

    >>> import qiskit_rem as rem
    >>> model = rem.TensorProductModel.from_error_rates([(0.1, 0.2)])
    >>> rem.experiment_shots_needed(model, 0.01)
    98776
    """
    shots = 4 * check_model(model).overhead() / check_number("accuracy", accuracy) ** 2
    if not math.isfinite(shots):
        raise MitigationError(
            "The model's overhead has no finite bound. Pass `model.marginal(qubits)`, without "
            f"its dead qubits {show(model.dead_qubits)}."
        )
    return math.ceil(shots)


def calibration_shots_needed(
    num_qubits: int,
    accuracy: float,
    *,
    error_rate: float | None = None,
    failure_probability: float = 0.05,
    twirled: bool = True,
) -> int:
    """Find the shots that the calibration of a full model needs (Smith, Sec. II B).

    One column of the matrix needs m = (sqrt(N) + sqrt(2 ln(1 / failure_probability)))^2 /
    accuracy^2 shots, if it has N outcomes.

    Args:
        num_qubits: The number n of qubits.
        accuracy: The error that is allowed in a column, in the 1-norm.
        error_rate: A typical error rate per qubit. With it, N counts only the syndromes that are
            likely enough to matter (Smith, Eq. 13). Without it, N = 2^n.
        failure_probability: How often the error may exceed ``accuracy``.
        twirled: Whether the model is twirled.

    Returns:
        m for a twirled model, which has one column to measure, and otherwise 2^n m.

    Raises:
        MitigationError: An argument is out of range, or the number is astronomical.

    >>> calibration_shots_needed(4, 0.1)
    4158
    """
    size = check_integer("num_qubits", num_qubits)
    accuracy = check_number("accuracy", accuracy, below=1)
    failure = check_number("failure_probability", failure_probability, below=1)
    radius = size
    if error_rate is not None:
        from scipy.stats import binom

        radius = int(binom.isf(accuracy, size, check_number("error_rate", error_rate, below=1)))
    outcomes = ball_size(size, radius)
    if outcomes.bit_length() > 900:
        raise MitigationError(f"A full model of {size} qubits needs over 1e270 shots. Use 'tpn'.")
    per_column = (math.sqrt(outcomes) + math.sqrt(-2 * math.log(failure))) ** 2 / accuracy**2
    return math.ceil(per_column) << (0 if twirled else size)
