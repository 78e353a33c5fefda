"""Compilation settings, and the bit-counting instructions that numba does not expose."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reassociation lets sums vectorise; NaN and infinity keep their meaning.
_SETTINGS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: _Function) -> _Function:
    """Compile on first call, caching the machine code on disk where some place is writable."""
    try:
        return cast(_Function, numba.njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(**_SETTINGS)(function))


def inline(function: _Function) -> _Function:
    """Compile into each caller. A real call would count references to every array passed."""
    return cast(_Function, numba.njit(inline="always", **_SETTINGS)(function))


def _popcount(typing_context: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), build


def _lowest_bit(typing_context: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, True))

    return numba.uint64(numba.uint64), build


popcount: Callable[[Any], int] = intrinsic(_popcount)
lowest_bit: Callable[[Any], Any] = intrinsic(_lowest_bit)
