"""Covariate-adjusted analysis: one estimator, into which any adjuster plugs."""
