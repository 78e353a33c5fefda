"""A read-only dict whose entries are made when they are first read."""

from collections.abc import Callable
from typing import Any, NoReturn


def _reading(method: Callable[..., Any]) -> Any:
    def read(self: "LazyDict", *arguments: Any) -> Any:
        for operand in (self, *arguments):
            if isinstance(operand, LazyDict) and dict.__contains__(operand, None):
                storage: Any = super(LazyDict, operand)
                storage.update(operand._entries())
                storage.pop(None, None)
        return method(self, *arguments)

    read.__doc__ = method.__doc__
    return read


class LazyDict(dict[str, float]):
    """Qiskit's compiled helpers take real dicts only, and a wide dict is slow to make.

    Until it is read, it holds the key None. Compiled code that looks inside without calling a
    method therefore fails, and does not take it for empty.
    """

    __slots__ = ()

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        self = super().__new__(cls)
        dict.__setitem__(self, None, None)  # type: ignore[misc]
        return self

    def _entries(self) -> dict[str, float]:
        raise NotImplementedError

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Raise a TypeError, since this dict is read-only."""
        raise TypeError(f"A {type(self).__name__} is read-only. Change a copy: `dict(it)`.")

    __getitem__, __iter__ = _reading(dict.__getitem__), _reading(dict.__iter__)
    __len__, __contains__ = _reading(dict.__len__), _reading(dict.__contains__)
    __eq__, __ne__ = _reading(dict.__eq__), _reading(dict.__ne__)
    __or__, __ror__ = _reading(dict.__or__), _reading(dict.__ror__)
    keys, values, items = _reading(dict.keys), _reading(dict.values), _reading(dict.items)
    get, copy, __reversed__ = _reading(dict.get), _reading(dict.copy), _reading(dict.__reversed__)
    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse
