"""Errors on a device's coupling map."""

from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap

from qiskit_rem._types import Floats, Ints
from qiskit_rem.calibration.record import Calibration
from qiskit_rem.errors import MitigationError
from qiskit_rem.labels import show
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.plots.common import axes, rates_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)


def plot_device(
    source: Calibration | ReadoutModel,
    backend: BackendV2 | CouplingMap,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each qubit's mean readout error on a coupling map. Qubits without one are white.

    IBM's devices are laid out as on its platform: in rows, with qubit 0 at the top left.

    Args:
        source: A calibration or a model.
        backend: The backend, or its coupling map.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        MitigationError: There is no coupling map, or a qubit is not on it.

    >>> import qiskit_rem as rem
    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> calibration = rem.calibrate(FakeManilaV2(), [0, 1], shots=1000, seed=1)
    >>> len(rem.plot_device(calibration, FakeManilaV2()).texts)
    5
    """
    rates = rates_of(source)[0].mean(axis=1)
    coupling = getattr(backend, "coupling_map", backend)
    if not isinstance(coupling, CouplingMap) or not coupling.size():
        raise MitigationError(f"Expected a CouplingMap or a backend with one, got {backend!r}.")
    errors = {q: rate for q, rate in zip(source.qubits, rates) if isinstance(q, int)}
    if not errors or max(errors) >= coupling.size():
        raise MitigationError(
            f"Expected qubits among the device's {coupling.size()}, got {show(source.qubits)}."
        )
    edges = np.array(coupling.get_edges(), np.int32).reshape(-1, 2)
    size, large = coupling.size(), coupling.size() > 30
    points = _listed_coordinates(backend, size)
    points = _in_rows(edges, size) if points is None else points
    points = _by_distances(edges, size) if points is None else points

    # Each step of the lattice gets enough inches for a number of three digits.
    across, down = np.ptp(points, axis=0) + 1
    ax = axes(ax, (min(0.5 * across, 14) + 2, min(0.5 * max(down, 5), 14) + 0.3))
    ax.plot(*points[edges].T, color="0.75", lw=1.5, zorder=1)
    values = np.maximum(list(errors.values()), 1e-3)
    low, high = values.min() / 1.2, values.max() * 1.2
    style: dict[str, Any] = {"s": 480, "edgecolors": "0.4", "zorder": 2}
    ax.scatter(points[:, 0], points[:, 1], c="white", **style)
    x, y = points[list(errors)].T
    dots = ax.scatter(x, y, c=values, cmap="YlOrRd", norm="log", vmin=low, vmax=high, **style)
    for qubit, (x, y) in enumerate(points):
        color = "white" if errors.get(qubit, 0) > low**0.3 * high**0.7 else "black"
        ax.text(x, y, str(qubit), ha="center", va="center", fontsize=9, color=color)
    ax.margins(0.04 if large else 0.15)
    ax.set_aspect("equal", "datalim")
    ax.invert_yaxis()
    ax.set_axis_off()
    ticks = [tick for tick in _TICKS if low <= tick <= high]
    bar = ax.figure.colorbar(dots, ax=ax, label="Mean readout error", shrink=0.8)
    ticks = ticks if len(ticks) > 1 else [values.min(), values.max()]
    bar.set_ticks(ticks, labels=[f"{100 * tick:.2g}%" for tick in ticks])
    bar.minorticks_off()
    return ax


def _in_rows(edges: Ints, size: int) -> Floats | None:
    """Shape (size, 2): places on a grid, for a lattice that is numbered row by row.

    A link between consecutive qubits then leads to the right, and any other link leads down.
    """
    links = np.unique(np.sort(edges, axis=1), axis=0)
    steps = np.where(np.diff(links) == 1, [1.0, 0.0], [0.0, 1.0])
    incidence = np.zeros((len(links), size))
    np.put_along_axis(incidence, links, np.array([-1.0, 1.0]), axis=1)
    points, _, rank, _ = np.linalg.lstsq(incidence, steps)
    points = np.round(points - points.min(axis=0), 6)
    fits = np.allclose(incidence @ points, steps) and len(np.unique(points, axis=0)) == size
    connected = rank == size - 1
    return points if fits and connected else None


def _listed_coordinates(backend: BackendV2 | CouplingMap, size: int) -> Floats | None:
    """Shape (size, 2): the places that IBM lists for its qubits, if it does."""
    configuration = getattr(backend, "configuration", None)
    listed = getattr(configuration(), "coords", None) if callable(configuration) else None
    return np.array(listed, float) if np.shape(listed or ()) == (size, 2) else None


def _by_distances(edges: Ints, size: int) -> Floats:
    """Shape (size, 2): points whose distances follow those in the graph.

    Spring layouts fold a lattice. This is classical scaling, refined by stress majorisation.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import shortest_path

    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), (size, size)).tocsr()
    apart = shortest_path(graph, directed=False, unweighted=True)
    apart[np.isinf(apart)] = apart[np.isfinite(apart)].max() + 1
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(-centring @ apart**2 @ centring / 2)
    points: Floats = (vectors * np.sqrt(np.abs(values)))[:, [-1, -min(size, 2)]]
    points += np.random.default_rng(0).normal(0, 1e-3, points.shape)
    weights = np.divide(1, apart**2, out=np.zeros_like(apart), where=apart > 0)
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(100):
        pulls = weights * apart / (np.linalg.norm(points[:, None] - points, axis=2) + 1e-9)
        points = solve @ (np.diag(pulls.sum(axis=1)) - pulls) @ points
    return points
