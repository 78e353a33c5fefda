"""Signs, in the model or in the data, that a calibration does not fit."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from qiskit_rem._types import Floats
from qiskit_rem.labels import Label, show
from qiskit_rem.mitigation.averages import Averages
from qiskit_rem.models.channel import Channel, per_channel

# The chance that a right model draws a warning, over all the tests on one set of counts.
_FALSE_ALARM = 1e-3
# No working readout is this bad on average, or in one direction.
_WORST_MEAN_ERROR, _WORST_ERROR = 1 / 4, 1 / 3

_CAUSES = (
    "Likely causes: drift since the calibration, preparation error taken for readout error "
    "(calibrate with readings=3 and use preparation_error='measured'), too few randomisations in "
    "IBM's twirling, or the wrong model (other qubits, missed correlations, or twirled against "
    "untwirled)."
)


class Misfit(NamedTuple):
    """The bits whose marginals are impossible, worst first, and sentences that say so."""

    bits: tuple[int, ...] = ()
    findings: tuple[str, ...] = ()

    def warnings(self, *symptoms: str) -> tuple[str, ...]:
        """One warning at most, which also holds other `symptoms` of a wrong model."""
        found = [*filter(None, symptoms), *self.findings]
        causes = [_CAUSES] if self.bits or any(symptoms) else []
        return (" ".join(found + causes),) if found else ()


class _Facts:
    """What the tests need to know of a channel."""

    def __init__(self, channel: Channel) -> None:
        rates = channel.rates
        noisy = (rates.mean(axis=1) > _WORST_MEAN_ERROR) | (rates.max(axis=1) > _WORST_ERROR)
        self.noisy = np.flatnonzero(noisy).tolist()
        self.per_calibration_shot = np.empty(channel.width)
        for part in channel.parts:
            self.per_calibration_shot[list(part.bits)] = 1 / part.factor.calibration_shots
        # Bonferroni's correction, for two values of each bit and four of each pair.
        self.sigmas = -NormalDist().inv_cdf(_FALSE_ALARM / (2 * channel.width**2))


_facts = per_channel(_Facts)


def find_misfit(averages: Averages, channel: Channel, labels: Sequence[Label | None]) -> Misfit:
    """Test that the unbiased probability of each value of each one and two bits is at least 0."""
    from qiskit_rem._kernels.averages import score_deficits

    facts, findings = _facts(channel), []
    if facts.noisy:
        findings.append(
            f"Qubits {show(dict.fromkeys(labels[bit] for bit in facts.noisy))} are misread over a "
            "quarter of the time, according to the model. A failed X gate in the calibration looks "
            "the same, and correcting for that does harm. Check these qubits, or measure others."
        )
    found = np.zeros((2, channel.width, channel.width))
    variance = facts.per_calibration_shot + 1 / averages.shots
    if (
        score_deficits(averages.raw, averages.unbiased, channel.rates, variance, found)
        < facts.sigmas
    ):
        return Misfit((), tuple(findings))
    failed = found[0] >= facts.sigmas
    blamed = _blame(found[0] ** 2 * failed)
    findings.append(
        f"The calibration does not fit these data on qubits "
        f"{show(dict.fromkeys(labels[bit] for bit in blamed))}. They are misread less often than "
        f"the model says, so mitigation over-corrects: it gives an outcome of one or two bits the "
        f"probability {found[1][failed].min():.2g}."
    )
    return Misfit(blamed, tuple(findings))


def _blame(scores: Floats) -> tuple[int, ...]:
    """Few bits that cover every failed test, since one bad bit spoils each pair that it is in."""
    blamed: list[int] = []
    while scores.any():
        totals = scores.sum(axis=1)
        # Where a single pair fails, nothing tells its two bits apart.
        worst = np.flatnonzero(totals >= totals.max() * (1 - 1e-6))
        blamed += worst.tolist()
        scores[worst] = scores[:, worst] = 0
    return tuple(blamed)
