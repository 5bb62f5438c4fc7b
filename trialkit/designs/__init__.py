"""Allocation rules. Importing this package registers the built-in designs."""

from trialkit.designs import atkinson, blocks, coins, imbalance, simple

__all__ = ["atkinson", "blocks", "coins", "imbalance", "simple"]
