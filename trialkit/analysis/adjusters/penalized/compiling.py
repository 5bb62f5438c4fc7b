"""Compiles with Numba, guarding against a stale cache and against changes to its private parts."""

import functools
import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: The last Numba on which the tests have run with its private option `_nrt`. It compiles on first
#: use, so a later one that mishandled the option would fail in the middle of an analysis.
_LAST_TRIED = (0, 68)


def _jit(function: Any, **options: Any) -> Any:
    options |= {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is nowhere to write the cache.
        return numba.njit(**options)(function)


def _nothing() -> None:
    pass


@functools.cache
def _uncounted() -> dict[str, bool]:
    """The option that turns off reference counting, if this Numba is known to take it."""
    if tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) > _LAST_TRIED:
        return {}
    try:
        _jit(_nothing, _nrt=False)()
    except Exception:  # An unknown option has no promised kind of error.
        return {}
    return {"_nrt": False}


class Compiler:
    """Decorators for functions that take constants or code from other `modules`.

    Numba renews a function's cache only when its own file changes. The cache is named for the
    function, so a digest of those modules goes into that name.
    """

    def __init__(self, *modules: ModuleType) -> None:
        try:
            source = "".join(map(inspect.getsource, (sys.modules[__name__], *modules)))
        except OSError:  # Without source files, Numba keeps no cache.
            source = ""
        self._digest = hashlib.sha256(source.encode()).hexdigest()[:8]

    def outer(self, function: _Function, **options: Any) -> _Function:
        copy = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
        functools.update_wrapper(copy, function)
        copy.__qualname__ += f"_{self._digest}"
        return cast(_Function, _jit(copy, **options))

    def inner(self, function: _Function) -> _Function:
        """A function that makes no arrays can skip reference counting, a quarter of its time."""
        return self.outer(function, **_uncounted())
