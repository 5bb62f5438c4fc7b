"""Ways to choose the adjustment vectors. Importing this package registers the built-in ones."""

from trialkit.analysis.adjusters import fixed, glm, learners, ols
from trialkit.analysis.adjusters.penalized import lasso, relatives, skglm_penalties

__all__ = ["fixed", "glm", "lasso", "learners", "ols", "relatives", "skglm_penalties"]
