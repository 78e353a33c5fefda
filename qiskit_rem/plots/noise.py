"""Error rates, response matrices and correlations."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_rem.calibration.correlations import find_links
from qiskit_rem.calibration.record import Calibration, fit_source, preparation_split
from qiskit_rem.errors import MitigationError
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.factors.dense import read_matrix
from qiskit_rem.plots.common import axes, rates_of, set_qubit_ticks, set_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A larger matrix has more columns than a screen has pixels.
_MOST_MATRIX_BITS = 10


def plot_error_rates(source: Calibration | ReadoutModel, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each qubit's P(1|0) and P(0|1).

    Args:
        source: A model, or a calibration, whose rates get 95% intervals. A calibration with
            repeated readings also shows the preparation error, labelled "wrong start", and the
            readout error without it.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        MitigationError: ``source`` is neither a calibration nor a model.

    >>> import qiskit_rem as rem
    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> calibration = rem.calibrate(FakeManilaV2(), [0, 1], shots=1000, seed=1)
    >>> rem.plot_error_rates(calibration).get_ylabel()
    'Error rate'
    """
    rates, intervals = rates_of(source)
    many = len(rates) > 30
    ax = axes(ax, (10 if many else 6, 3.5))
    for state, name in enumerate(("P(read 1 | 0)", "P(read 0 | 1)")):
        bars = None if intervals is None else np.abs(intervals[:, state].T - rates[:, state])
        at = np.arange(len(rates)) + 0.2 * state - 0.1
        ax.errorbar(
            at, rates[:, state], bars, fmt="os"[state], ms=3 if many else 5, lw=1, label=name
        )
    if isinstance(source, Calibration) and source.readings > 1:
        split, at = preparation_split(source), np.arange(len(rates), dtype=float)
        for state in (0, 1):
            style: dict[str, Any] = {
                "marker": "os"[state],
                "color": f"C{state}",
                "mfc": "none",
                "ls": "none",
            }
            name = f"misreading of {state} alone"
            ax.plot(at + 0.2 * state - 0.1, split.misreadings[:, state], label=name, **style)
        ax.errorbar(at, split.error, 1.96 * split.std_error, fmt="C2^", lw=1, label="wrong start")
    if rates.max() > 20 * np.median(rates) > 0:
        # One bad qubit would flatten all the others.
        ax.set_yscale("symlog", linthresh=1e-3, linscale=0.3)
    ax.set_ylim(bottom=0)
    set_qubit_ticks(ax.xaxis, source.qubits)
    ax.set(xlabel="Qubit", ylabel="Error rate")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    return ax


def plot_response_matrix(model: ReadoutModel | ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw ``A[observed, prepared]`` on a logarithmic colour scale.

    Args:
        model: A model or a response matrix, of up to 10 qubits.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        MitigationError: There are more qubits, or the matrix is not valid.

    >>> import qiskit_rem as rem
    >>> rem.plot_response_matrix([[0.9, 0.2], [0.1, 0.8]]).get_xlabel()
    'Prepared'
    """
    if isinstance(model, ReadoutModel) and model.num_qubits > _MOST_MATRIX_BITS:
        raise MitigationError(
            f"A response matrix can be drawn for up to {_MOST_MATRIX_BITS} qubits, got "
            f"{model.num_qubits}. Pass `model.marginal(qubits)`."
        )
    matrix = model.matrix() if isinstance(model, ReadoutModel) else read_matrix(model, "The matrix")
    ax = axes(ax, (5.5, 4.5))
    image = ax.imshow(np.maximum(matrix, 1e-4), norm="log", vmin=1e-4, vmax=1, cmap="magma_r")
    states = [format(k, f"0{len(matrix).bit_length() - 1}b") for k in range(len(matrix))]
    set_ticks(ax.xaxis, states, rotation=90, family="monospace", fontsize=8)
    set_ticks(ax.yaxis, states, family="monospace", fontsize=8)
    ax.set(xlabel="Prepared", ylabel="Observed")
    ax.figure.colorbar(image, ax=ax, label="Probability", extend="min")
    return ax


def plot_correlations(calibration: Calibration, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the pairs of qubits that are misread together significantly more or less than by chance.

    Each such pair is ringed, and coloured by the correlation of its errors, given the states that
    were prepared. All other pairs are white, since their correlations are sampling noise. The test
    is the one by which a fit finds clusters, and it allows for the number of pairs.

    Args:
        calibration: The calibration.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        MitigationError: The argument is not a calibration.

    >>> import qiskit_rem as rem
    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> calibration = rem.calibrate(FakeManilaV2(), [0, 1], shots=1000, seed=1)
    >>> rem.plot_correlations(calibration).get_xlabel()
    'Qubit'
    """
    if not isinstance(calibration, Calibration):
        raise MitigationError(f"Expected a Calibration, got {type(calibration).__name__}.")
    width = calibration.num_qubits
    links = find_links(fit_source(calibration, calibration.twirled).readings, crosstalk=False)
    matrix = np.zeros((width, width))
    for link in links:
        matrix[link.a, link.b] = matrix[link.b, link.a] = link.correlation
    limit = max(float(np.abs(matrix).max()), 0.1)
    ax = axes(ax, (5.5, 4.7))
    image = ax.imshow(matrix, vmin=-limit, vmax=limit, cmap="bwr", interpolation="nearest")
    # On a whole device one pair is a single pixel, which a ring makes easy to find.
    rows, columns = np.nonzero(matrix)
    colours = matrix[rows, columns]
    ax.scatter(columns, rows, 40, colours, cmap="bwr", vmin=-limit, vmax=limit, edgecolors="black")
    ax.set_title(f"Significant pairs: {len(links)} of {width * (width - 1) // 2:,}", fontsize=10)
    set_qubit_ticks(ax.xaxis, calibration.qubits)
    set_qubit_ticks(ax.yaxis, calibration.qubits)
    ax.set(xlabel="Qubit", ylabel="Qubit")
    ax.figure.colorbar(image, ax=ax, label="Correlation of errors")
    return ax
