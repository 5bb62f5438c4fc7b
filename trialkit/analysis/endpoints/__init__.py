"""What is compared between arms. Importing this package registers the built-in endpoints."""

from trialkit.analysis.endpoints import hazard_ratio, horizon, mean, ordinal, rate

__all__ = ["hazard_ratio", "horizon", "mean", "ordinal", "rate"]
