"""Takes patients' scores through an adjuster and the estimator."""

from typing import Any

import attrs
import numpy as np

from trialkit._labels import label_key, quoted
from trialkit.analysis.adjusters.protocol import Adjuster, Adjustment, checked_fit, traits_of
from trialkit.analysis.data.screening import screen
from trialkit.analysis.inference import contrasts
from trialkit.analysis.inference.estimator import Moments, moments_of
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.inference.variance import covariance
from trialkit.analysis.trial import Notes, TrialData
from trialkit.errors import DataError


@attrs.frozen
class Adjusted:
    """The estimator applied to one set of scores."""

    trial: TrialData  #: without the covariates that were set aside
    adjustment: Adjustment
    moments: Moments

    @property
    def selected(self) -> tuple[str, ...]:
        """The covariates that the adjustment used."""
        names = self.trial.features.names
        if self.adjustment.predictors is not None:
            return names
        beta = np.broadcast_to(self.adjustment.beta, self.trial.x_means.shape)
        return tuple(names[at] for at in np.flatnonzero(beta.any(axis=(0, 1))))


def adjust(
    trial: TrialData, adjuster: Adjuster, notes: Notes, *, risk_difference: bool = False
) -> Adjusted:
    """Screen the covariates, choose the vectors, and take the moments."""
    traits, sources = traits_of(adjuster), trial.features.sources
    for wanted in traits.unpenalized:
        if label_key(wanted) not in map(label_key, sources):
            raise DataError(
                f"{quoted(wanted)} is named as unpenalized, but is not among the covariates. "
                "Add it to them.",
                option="unpenalized",
            )
    if not traits.keeps_every_covariate:
        trial = screen(trial, notes, traits.exempt(sources), by_values=traits.coding_matters)
    adjustment = checked_fit(adjuster, trial)
    notes.remarks += adjustment.remarks
    notes.warnings += adjustment.warnings
    return Adjusted(trial, adjustment, moments_of(trial, adjustment, risk_difference))


def mean_effects(
    moments: Moments, settings: Settings, labels: tuple[Any, ...]
) -> contrasts.Effects:
    """The contrasts between the arms' mean scores, with a NaN se where there is none."""
    spread = covariance(moments, settings.variance, settings.target_shares(labels))
    matrix = contrasts.pair_matrix(len(labels), settings.comparisons)
    return contrasts.effects_of(moments.arm_means, spread, settings.contrast, matrix)
