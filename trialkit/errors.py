"""Named errors and warnings."""

import contextlib
import json
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, Self

_PACKAGE = str(Path(__file__).parent)
# Unicode noncharacters, which are set aside for a program's own use.
_OPENS, _CLOSES = "\ufdd8", "\ufdd9"
_OPTION = re.compile(f"{_OPENS}(.*?){_CLOSES}")


class Option(NamedTuple):
    """An option that a message speaks of, so that each front end can spell it in its own way."""

    name: str
    #: The value that is advised; `...` for one that the user must choose, None for the name alone.
    value: Any = None

    def __str__(self) -> str:
        """As in Python."""
        if self.value is None or self.value is ...:
            return self.name + "=..." * (self.value is ...)
        plain = isinstance(self.value, bool)
        return f"{self.name}={self.value if plain else json.dumps(self.value, ensure_ascii=False)}"


def option(name: str, value: Any = ...) -> str:
    """An `Option` to write into a message's text. `Message` takes it out again."""
    return f"{_OPENS}{json.dumps([name] if value is ... else [name, value])}{_CLOSES}"


class Message(str):
    """Text as a Python user reads it, which remembers the options that it speaks of."""

    __slots__ = ("marked",)
    marked: str

    def __new__(cls, text: str) -> "Message":
        marked = text.marked if isinstance(text, Message) else text
        message = super().__new__(cls, _OPTION.sub(lambda it: str(_option_in(it)), marked))
        message.marked = marked
        return message

    @property
    def options(self) -> tuple[Option, ...]:
        return tuple(map(_option_in, _OPTION.finditer(self.marked)))

    def spelled(self, spell: Callable[[Option], str]) -> str:
        """The text with its options spelled by a front end."""
        return _OPTION.sub(lambda it: spell(_option_in(it)), self.marked)


def _option_in(found: re.Match[str]) -> Option:
    name, *value = json.loads(found[1])
    return Option(name, value[0] if value else ...)


class TrialkitError(Exception):
    """Base of every error that the user can mend.

    Attributes
    ----------
    option
        The name of the option that is at fault or would settle it, if there is one.
    """

    def __init__(self, message: object = "", *more: object, option: str | None = None) -> None:
        self.message = Message(message if isinstance(message, str) else str(message))
        self.option = option or next((it.name for it in self.message.options), None)
        super().__init__(self.message, *more)

    def within(self, place: str) -> Self:
        """The same error, after words that say where it arose."""
        return type(self)(f"{place}: {self.message.marked}", option=self.option)


class SpecificationError(TrialkitError, ValueError):
    """A design, an analysis or an option is impossible as given."""


class DataError(TrialkitError, ValueError):
    """The data cannot be used as they are."""


class FileError(TrialkitError):
    """A file cannot be read or written."""


class LedgerError(TrialkitError):
    """A ledger refuses a request, or cannot be opened or written."""


class ConformanceError(TrialkitError):
    """A design, an endpoint or an adjuster breaks a law that trialkit relies on."""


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
    warnings.warn(TrialkitWarning(Message(message)), stacklevel=level)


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
