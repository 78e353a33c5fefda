"""The package's error and its warning."""

import sys
import warnings
from types import FrameType


class MitigationError(ValueError):
    """Input that cannot be mitigated. The message names the cause and the remedy."""


class MitigationWarning(UserWarning):
    """A result was produced, but there is reason to doubt it."""


def warn(*messages: str) -> None:
    """Issue each as a `MitigationWarning` that points at the first caller outside this package."""
    frame: FrameType | None = sys._getframe(1)
    level = 2
    while frame is not None and frame.f_globals.get("__name__", "").startswith("qiskit_rem."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, MitigationWarning, stacklevel=level)
