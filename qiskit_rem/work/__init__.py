"""Running long work: its settings, its threads, its progress, and waiting for it."""

# Earlier releases pickled their locks under this package's name.
from qiskit_rem.work.waiting import Lock

__all__ = ["Lock"]
