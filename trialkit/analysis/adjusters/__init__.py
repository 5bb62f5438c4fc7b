"""Ways to choose the adjustment vectors. Importing this package registers the built-in ones."""

from trialkit.analysis.adjusters import fixed, glm, lasso, learners, ols, penalties, skglm_penalties

__all__ = ["fixed", "glm", "lasso", "learners", "ols", "penalties", "skglm_penalties"]
