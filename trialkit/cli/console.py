"""What commands print, kept safe for a terminal."""

import json
import sys
from typing import Any

from trialkit._labels import printable
from trialkit.cli.spelling import spelled
from trialkit.errors import message_of


def _safe(text: object) -> str:
    return "\n".join(map(printable, str(text).split("\n")))


def show(text: object) -> None:
    """Print a result on standard output."""
    print(_safe(text), flush=True)


def show_json(value: Any) -> None:
    """Print a result as strict JSON."""
    print(json.dumps(value, indent=2, allow_nan=False), flush=True)


def tell(text: object) -> None:
    """Print a message on standard error, out of the way of piped results."""
    print(_safe(text), file=sys.stderr, flush=True)


def tell_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning, also as `warnings.showwarning`."""
    tell(f"Warning: {spelled(message_of(message))}")
