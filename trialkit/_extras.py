"""Optional dependencies, imported on use."""

import importlib
from types import ModuleType

from trialkit.errors import MissingExtraError


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the extra [{extra}] ({error}). "
            f'In the trialkit source folder, run: pip install ".[{extra}]"'
        ) from error
