"""How large a calibration is, and how shots are cut into rows. One job's rows have equal shots."""

import math
from typing import NamedTuple

from qiskit_rem.calibration.masks import mask_count
from qiskit_rem.circuits.tags import MOST_SHOTS_PER_ROW

# For a stabiliser, the worst case, a calibration of k times the shots widens the error bar by
# sqrt(1 + 1 / k). This k makes that a quarter.
_SHOTS_PER_SHOT = 1.8
# Fewer shots would save less than the two seconds that any job costs.
_FEWEST_DEFAULT_SHOTS = 4096
# All points of a sweep share the calibration's error, which averaging over them cannot reduce. So
# the calibration takes at least this share of the sweep's shots.
_SHARE_OF_WORK = 0.05
# A calibration may exceed what was asked for by this factor.
TOLERANCE = 1.25
# The scatter between masks falls with their number. Past these, rows cost more than they give.
_SHOTS_PER_MASK, _MOST_MASKS, _MOST_ROWS = 32, 2048, 4096
# A calibration that shares a job with a tiny experiment would need thousands of short rows. The
# experiment's rows are lengthened instead, to keep to this many.
_MOST_CALIBRATION_ROWS = 512


def power_of_two_below(value: float) -> int:
    return 1 << (max(int(value), 1).bit_length() - 1)


def fewest_masks(width: int) -> int:
    """With fewer, some pairs of qubits would always be flipped alike."""
    return min(1 << width, 1 << (2 * width - 1).bit_length())


def masks_wanted(width: int, shots: int, points: int = 1) -> int:
    """Balanced masks, and more of them where the shots allow."""
    plenty = min(
        shots // _SHOTS_PER_MASK, _MOST_MASKS, max(_MOST_ROWS // points, mask_count(width))
    )
    count = max(fewest_masks(width), power_of_two_below(plenty))
    return min(count, 1 << width, power_of_two_below(max(shots, 2)))


def pooling_factor(sharing: float, bases: int) -> float:
    """By how much a calibration grows when each term pools the shots of `sharing` of the `bases`.

    Growing by `sharing` would keep its share of the variance. But with s shots per basis and N in
    the calibration, the variance is at worst 1 / (sharing s) + 1 / N and the cost is bases s + N.
    Their product is least at N = s sqrt(sharing bases), and further shots do more in the bases.
    """
    return max(min(sharing, math.sqrt(sharing * bases) / _SHOTS_PER_SHOT), 1.0)


def default_calibration_shots(shots: float, work: int, doublings: int) -> int:
    """For experiments of up to `shots` each and `work` in all.

    An untwirled rate is measured on half the shots, and a measured preparation error brings
    noise of its own. Each of those `doublings` calls for twice the calibration.
    """
    needed = _SHOTS_PER_SHOT * shots * 2**doublings
    return math.ceil(max(needed, _SHARE_OF_WORK * work, _FEWEST_DEFAULT_SHOTS))


class RowSize(NamedTuple):
    """Each point has `rows` rows of `shots`, which the sampler splits into `randomizations`."""

    rows: int
    shots: int
    randomizations: int | None


def row_size(shots: int, rows: int, randomizations: int | None, least: int = 1) -> RowSize:
    each = max(math.ceil(shots / rows), least)
    if randomizations is None:
        return RowSize(rows, each, None)
    twirls = math.ceil(randomizations / rows)
    return RowSize(rows, twirls * math.ceil(each / twirls), twirls)


def rows_for_masks(masks: int, shots: int) -> int:
    return masks * math.ceil(shots / (masks * MOST_SHOTS_PER_ROW))


def spare_shots(budget: int, all_rows: int) -> int:
    """A tiny experiment takes rows of this many shots, to save a calibration thousands of rows."""
    least = budget // _MOST_CALIBRATION_ROWS
    return least if 4 * least * all_rows <= budget else 1


class CalibrationSize(NamedTuple):
    """At least `shots` and at most `ceiling`, over `fewest_states` to `most_states` states.

    Together with any shots that the experiment is rounded up by, it may take `affordable`.
    """

    shots: int
    ceiling: float
    affordable: float
    fewest_states: int
    most_states: int

    def in_rows_of(self, each: int) -> tuple[int, int] | None:
        """The states, and how often each is repeated, or None if such rows are too long."""
        states = self.most_states
        while states >= self.fewest_states:
            repeats = math.ceil(self.shots / (states * each))
            if states * repeats * each <= self.ceiling:
                return states, repeats
            states //= 2
        return None

    def alone(self) -> tuple[int, int, int]:
        """States, repeats and shots per row, in a job of its own."""
        states = max(min(self.most_states, power_of_two_below(self.shots / 4)), 2)
        repeats = math.ceil(self.shots / (states * MOST_SHOTS_PER_ROW))
        return states, repeats, math.ceil(self.shots / (states * repeats))
