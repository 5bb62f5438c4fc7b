"""The trial that is imitated, and what an imitation gives."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from trialkit.analysis.options import BaseAnalysis
from trialkit.analysis.trial import Encoded, Floats, Integers


@attrs.frozen(eq=False)
class Pilot:
    analysis: BaseAnalysis
    trial: Encoded
    given: Mapping[str, Any]  #: the endpoint's columns by role, in the trial's own coding

    @property
    def arms(self) -> range:
        return range(len(self.trial.arm_labels))

    def basis(self) -> Floats:
        """Stratum indicators and standardized covariates, with cubic splines for the continuous."""
        from sklearn.preprocessing import SplineTransformer, StandardScaler

        x = self.trial.features.values
        parts = [self.trial.stratum[:, None] == np.arange(len(self.trial.stratum_labels))]
        if x.size:
            parts.append(StandardScaler().fit_transform(x))
        continuous = [len(np.unique(column)) > 10 for column in x.T]
        if any(continuous):
            splines = SplineTransformer(n_knots=4, knots="quantile")
            parts.append(splines.fit_transform(x[:, continuous]))
        return np.hstack(parts).astype(float)


class Outcomes:
    """A model of the outcomes of the trial's patients."""

    __slots__ = ()

    def draw(self, rows: Integers, rng: np.random.Generator) -> dict[str, Any]:
        """For these patients, the endpoint's columns by role, each as (patients, arms)."""
        raise NotImplementedError

    def visits(self) -> tuple[Any, ...]:
        """The labels of a third axis, if the outcome has one."""
        return ()

    def true_means(self) -> Any:
        """Each arm's, if the endpoint is the mean of one column."""
        return ()
