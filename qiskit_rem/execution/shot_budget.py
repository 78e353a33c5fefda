"""How many masks, rows and shots per row a job takes. All its PUBs must have equal shots."""

import math
from collections.abc import Sequence

import numpy as np

from qiskit_rem._types import Bits
from qiskit_rem.calibration.masks import balanced_masks, mask_count
from qiskit_rem.circuits.tags import MOST_SHOTS_PER_ROW
from qiskit_rem.execution.calibration_cache import Masks
from qiskit_rem.labels import Label
from qiskit_rem.limits import MAX_EXECUTIONS

# A row costs upload and set-up time. Only a small calibration makes rows shorter than usual.
_USUAL_SHOTS_PER_ROW, _FEWEST_SHOTS_PER_ROW = 64, 16
_MOST_CALIBRATION_ROWS = 512
_FEWEST_MASKS, _USUAL_MASKS = 8, 64


def _power_of_two_below(value: int) -> int:
    return 1 << (max(value, 1).bit_length() - 1)


def masks_wanted(width: int, shots: int) -> int:
    affordable = max(shots // _USUAL_SHOTS_PER_ROW, min(shots, _FEWEST_MASKS), 2)
    return min(mask_count(width), _power_of_two_below(affordable))


def calibration_masks(width: int, shots: int, budget: int, flipped: bool) -> int:
    """For a calibration of `budget` shots beside an experiment of `shots`."""
    if flipped:
        wanted = min(max(masks_wanted(width, shots), _USUAL_MASKS), budget // _FEWEST_SHOTS_PER_ROW)
    else:
        # An untwirled circuit has one row, which sets the shots of every calibration row.
        wanted = budget // shots
    return min(mask_count(width), _power_of_two_below(max(wanted, 2)))


def choose_masks(
    labels: Sequence[Label | None], shots: int, known: Masks, rng: np.random.Generator
) -> Bits:
    """Shape (masks, bits): the calibration's own masks where they serve, else new ones."""
    active = [bit for bit, label in enumerate(labels) if label is not None]
    count, flips = masks_wanted(len(active), shots), dict(known)
    measured = [label for label in labels if label is not None]
    chosen: Bits = np.empty((0, len(active)), np.uint8)
    # Two readings of one qubit need independent flips.
    if len(set(measured)) == len(measured) and all(label in flips for label in measured):
        rows = np.array([[int(flip) for flip in flips[q]] for q in measured], np.uint8).T
        chosen = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    if len(chosen) < min(count, _USUAL_MASKS // 4) or len(chosen) & (len(chosen) - 1):
        chosen = balanced_masks(len(active), count, rng)
    masks = np.zeros((min(count, len(chosen)), len(labels)), np.uint8)
    masks[:, active] = chosen[:count]
    return masks


def rows_per_point(masks: int, shots: int, flipped: bool, calibration_row: int | None) -> int:
    """A multiple of `masks`. `calibration_row` is the most shots that suit a calibration's rows."""
    most = (
        MOST_SHOTS_PER_ROW
        if flipped
        else MAX_EXECUTIONS // 2
        if shots > MAX_EXECUTIONS - 64
        else shots
    )
    if flipped and calibration_row is not None:
        most = min(most, max(calibration_row, _FEWEST_SHOTS_PER_ROW))
    return masks * math.ceil(shots / (masks * most))


def shots_per_row(shots: int, rows: int, all_rows: int, budget: int | None) -> int:
    """Tiny experiments take spare shots, where that saves a calibration thousands of rows."""
    each = math.ceil(shots / rows)
    floor = min(_USUAL_SHOTS_PER_ROW, (budget or 0) // _MOST_CALIBRATION_ROWS)
    return max(each, floor) if 4 * floor * all_rows <= (budget or 0) else each
