"""Deadlines, and a lock that respects them."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Deadline:
    """The end of a `timeout` in seconds. None never ends."""

    def __init__(self, timeout: float | None) -> None:
        self._timeout = math.inf if timeout is None else timeout
        self._start = time.monotonic()

    def left(self) -> float:
        return max(self._timeout - (time.monotonic() - self._start), 0.0)

    def check(self, what: str) -> None:
        if not self.left():
            raise TimeoutError(f"{what} after {self._timeout:g} s.")


class Lock:
    """A re-entrant lock that lets its owner be copied and pickled: the copy gets a new one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    @contextmanager
    def until(self, deadline: Deadline) -> Iterator[None]:
        """Hold the lock, unless another thread keeps it past the deadline."""
        while not self._lock.acquire(timeout=min(deadline.left(), 1.0)):
            deadline.check("Another thread still waits for the job")
        try:
            yield
        finally:
            self._lock.release()

    def __reduce__(self) -> tuple[object, ...]:
        return Lock, ()
