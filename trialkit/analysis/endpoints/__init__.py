"""What is compared between arms. Importing this package registers the built-in endpoints."""

from trialkit.analysis.endpoints import classical, hazard_ratio, horizon, mean, ordinal, rate

__all__ = ["classical", "hazard_ratio", "horizon", "mean", "ordinal", "rate"]
