"""Named errors and warnings."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class TrialkitError(Exception):
    """Base of every error that the user can mend."""


class SpecificationError(TrialkitError, ValueError):
    """A design, an analysis or an option is impossible as given."""


class DataError(TrialkitError, ValueError):
    """The data cannot be used as they are."""


class FileError(TrialkitError):
    """A file cannot be read or written."""


class LedgerError(TrialkitError):
    """A ledger refuses a request, or cannot be opened or written."""


class ConformanceError(TrialkitError):
    """A design or an adjuster breaks a law that trialkit relies on."""


class MissingExtraError(TrialkitError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class TrialkitWarning(UserWarning):
    """Base of every warning that trialkit gives."""


def warn(message: str) -> None:
    """Give a `TrialkitWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    # attrs compiles its __init__ methods under a made-up file name.
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, "<attrs")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TrialkitWarning, stacklevel=level)


_MUTED: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


class _MutedHere(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _MUTED.get())


class _MutedWarning(Warning, metaclass=_MutedHere):
    """To a filter, this stands for what the current thread has muted: as a rule, nothing."""


@contextlib.contextmanager
def muted(category: type[Warning]) -> Iterator[None]:
    """Ignore one kind of warning, in this thread alone.

    `warnings.catch_warnings` swaps the whole process's settings, and two threads that overlap in
    it leave them swapped for good. This adds one filter, which matches nothing outside the block.
    """
    if not warnings.filters or warnings.filters[0][2] is not _MutedWarning:
        warnings.simplefilter("ignore", _MutedWarning)
    token = _MUTED.set((*_MUTED.get(), category))
    try:
        yield
    finally:
        _MUTED.reset(token)
