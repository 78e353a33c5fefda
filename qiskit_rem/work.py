"""Threads, locks, deadlines and progress bars for long work."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

from qiskit_rem.arguments import check_flag, check_integer

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Shorter work would only make a progress bar flicker.
QUIET_SECONDS = 2.0


@dataclass
class _State:
    threads: int | None = None
    progress: bool = True
    pool: ThreadPoolExecutor | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


_state = _State()


def _forget_pool() -> None:
    _state.pool, _state.lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_forget_pool)


def configure(*, threads: int | None = None, progress: bool | None = None) -> None:
    """Change settings for this process. An argument left out keeps its value.

    Args:
        threads: Most threads that the compiled kernels use, over all concurrent calls. The
            default is the environment variable ``QISKIT_REM_THREADS``, or else every
            available core. Results do not depend on it.
        progress: Whether work that lasts over two seconds shows a progress bar.

    Raises:
        MitigationError: ``threads`` is not a positive integer, or ``progress`` is not a bool.

    >>> configure(progress=True)
    """
    if progress is not None:
        _state.progress = check_flag("progress", progress)
    if threads is not None:
        with _state.lock:
            _state.threads, _state.pool = check_integer("threads", threads), None


def _pool() -> ThreadPoolExecutor:
    with _state.lock:
        if _state.pool is None:
            _state.pool = ThreadPoolExecutor(_state.threads or _default_threads(), "qiskit_rem")
        return _state.pool


def _default_threads() -> int:
    if setting := os.environ.get("QISKIT_REM_THREADS"):
        return check_integer("QISKIT_REM_THREADS", int(setting) if setting.isdigit() else setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, ()


@cache
def announce_once(text: str) -> None:
    """Tell of a wait that has no steps to count, unless progress is switched off."""
    if _state.progress:
        print(text, file=sys.stderr, flush=True)


class Progress:
    """A tqdm bar that is only created once the work has proved long."""

    def __init__(self, title: str, total: int | None) -> None:
        self._title, self._total, self._done = title, total, 0
        self._start = time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif _state.progress and time.monotonic() - self._start >= QUIET_SECONDS:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._title, total=self._total, initial=self._done, leave=False)


def map_tasks(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    title: str,
    executor: Executor | None = None,
) -> list[_Result]:
    """Apply `function` to each item, here or on `executor`. An interrupt drops the rest."""
    futures = [] if executor is None else [executor.submit(function, item) for item in items]
    pending = (future.result() for future in futures) if futures else map(function, items)
    results = []
    try:
        with Progress(title, len(items)) as progress:
            for result in pending:
                results.append(result)
                progress.advance()
    finally:
        for future in futures[len(results) :]:
            future.cancel()
    return results


def map_threads(
    function: Callable[[_Item], _Result], items: Sequence[_Item], title: str
) -> list[_Result]:
    """Run short tasks that release the GIL on the shared thread pool."""
    return map_tasks(function, items, title, _pool() if len(items) > 1 else None)
