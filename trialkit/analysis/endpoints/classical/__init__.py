"""The analyses that protocols name, each with a fit of its own."""

from trialkit.analysis.endpoints.classical import (
    ancova,
    cox,
    mantel_haenszel,
    miettinen_nurminen,
    negative_binomial,
)

__all__ = ["ancova", "cox", "mantel_haenszel", "miettinen_nurminen", "negative_binomial"]
