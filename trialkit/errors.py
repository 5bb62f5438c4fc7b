"""Named errors and warnings."""

import sys
import warnings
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
