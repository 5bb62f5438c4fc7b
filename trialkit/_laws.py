"""What the checks of designs, adjusters and endpoints share."""

from collections.abc import Iterable

from trialkit.errors import ConformanceError


def refuse_first_fault(subject: object, faults: Iterable[str | None]) -> None:
    """Raise for the first law that is broken. Later laws may rely on it, so are not tried."""
    if fault := next(filter(None, faults), None):
        raise ConformanceError(f"{type(subject).__name__} {fault}")
