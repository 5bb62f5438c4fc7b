"""The rate ratio of a negative binomial regression."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit import _fields
from trialkit._labels import counted, quoted
from trialkit.analysis.adjusters.counts import MOST_EVENTS, CountModel, are_counts
from trialkit.analysis.endpoints.classical.base import Classical
from trialkit.analysis.endpoints.classical.regression import RegressionFit, Terms, converged
from trialkit.analysis.endpoints.outcomes import WithEvents
from trialkit.analysis.endpoints.protocol import Summary, Wording, register_endpoint
from trialkit.analysis.inference.scales import Contrast, ratios
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Floats, Measured, Notes
from trialkit.errors import DataError
from trialkit.tables import frames

_PATIENTS_PER_TERM = 10
_VARIANCES = {
    "expected-information": "the expected information at the estimated dispersion",
    "observed-information": "the observed information of the coefficients and the dispersion",
    "sandwich": "the sandwich variance",
}


@register_endpoint("negative-binomial")
@attrs.frozen(kw_only=True)
class NegativeBinomial(Classical, WithEvents):
    """One negative binomial regression of all the arms, with strata as fixed effects.

    Its "rate-ratio" (or "log-rate-ratio") is conditional on the strata and covariates. The
    analysis's `variance` is "expected-information", as in R's glm.nb; "observed-information",
    which also allows for estimating the dispersion; or "sandwich". The result's
    `tables["dispersion"]` has k, in the variance μ + kμ², and theta, which is 1 / k. Counts that
    are not overdispersed get the Poisson model.

    Parameters
    ----------
    outcome
        A column of counts.
    follow_up
        A column of time at risk, whose logarithm is the offset. By default, all have the same.
    event_value, blank_means_no
        As for `Analysis`, to count the events in each patient's rows with `per_patient="sum"`.

    Examples
    --------
    >>> import pandas as pd, trialkit as tk
    >>> data = pd.DataFrame({"arm": [0, 1] * 10, "attacks": [0, 0, 9, 1, 2, 5, 0, 0, 1, 0] * 2})
    >>> analysis = tk.Analysis(endpoint=tk.NegativeBinomial(outcome="attacks"), treatment="arm")
    >>> round(analysis.fit(data).estimate, 3)
    0.5
    """

    contrasts: ClassVar[Mapping[str, Contrast]] = ratios("rate-ratio", "{ratio}")
    variances: ClassVar[tuple[str, ...]] = tuple(_VARIANCES)
    conditional_on: ClassVar[tuple[str, ...]] = ("strata", "covariates")
    combines_rows_by: ClassVar[tuple[str, ...]] = ("sum",)
    imitated_as: ClassVar[str | None] = "count"

    outcome: str = attrs.field(validator=_fields.column_name)
    follow_up: str | None = attrs.field(
        default=None, validator=_fields.optional(_fields.column_name)
    )

    def columns(self) -> Mapping[str, str]:
        time = {} if self.follow_up is None else {"follow-up": self.follow_up}
        return {"outcome": self.outcome, **time}

    def read(self, frame: pd.DataFrame, notes: Notes) -> Measured:
        counts = self._read_outcome(frame, "outcome", notes, is_count=True)
        if (wrong := ~are_counts(counts) & ~np.isnan(counts)).any():
            raise DataError(
                f"A negative binomial model needs whole counts from 0 to {MOST_EVENTS:,}, but "
                f"{quoted(self.outcome)} has other values, such as {counts[wrong][0]:g}, in "
                f"{frames.rows_at(frame.index, wrong)}. Correct them, or leave them blank."
            )
        measured = {"outcome": counts}
        if self.follow_up is not None:
            measured["follow-up"] = self._read_time(frame, "follow-up", may_be_zero=False)
        return measured

    def events(self, measured: Measured) -> Floats:
        return measured["outcome"]

    def describe(self, measured: Measured) -> Wording:
        offset = "" if self.follow_up is None else "The offset was the logarithm of {follow-up}."
        return Wording(measure="rate", methods=offset)

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> "CountFit":
        terms, y = Terms.of(trial, notes), trial.measured["outcome"]
        if not y.any():
            raise DataError(f"{quoted(self.outcome)} has no events, so there is no rate ratio.")
        # A stratum with no events is fitted exactly by a rate of 0, and says nothing of the rest.
        live = np.bincount(trial.stratum, y)[trial.stratum] > 0
        group = np.unique(trial.stratum[live], return_inverse=True)[1]
        offset = np.log(trial.measured.get("follow-up", np.ones(len(y))))
        model = CountModel.fit(terms.values[live], group, y[live], offset[live])
        peak = converged(model.peak if model else None, "negative binomial")
        assert model is not None
        peak = attrs.evolve(peak, covariance=model.covariance(settings.variance))
        return CountFit(self, trial, settings, terms, peak, np.inf, model.dispersion)


@attrs.frozen(eq=False, slots=False)
class CountFit(RegressionFit):
    dispersion: float

    def summarize(self, notes: Notes) -> Summary:
        self.advise_on_events(notes)
        trial, k = self.trial, float(self.dispersion)
        if not k:
            notes.remarks.append(
                "The counts vary no more than Poisson counts, so the dispersion is 0 and the model "
                "is Poisson's."
            )
        count = len(trial.stratum_labels) + len(self.terms.units)
        if count > max(len(trial.arm_labels), len(trial.arm) / _PATIENTS_PER_TERM):
            notes.warnings.append(
                f"With {counted(count, 'term')} for {len(trial.arm)} patients, the dispersion is "
                "underestimated and the interval may be too narrow. Use fewer strata or covariates."
            )
        time = trial.measured.get("follow-up")
        dispersion = {"dispersion": [k], "theta": [1 / k if k else np.inf]}
        return Summary(
            method=f"negative binomial regression (dispersion {k:.3g})",
            source="one log-linear model of all the arms, with any strata as fixed effects",
            inference=f"{_VARIANCES[self.settings.variance]}, and Wald's test",
            selected=self.terms.covariates,
            arms={} if time is None else {"follow_up": np.bincount(trial.arm, time)},
            tables={"dispersion": pd.DataFrame(dispersion)},
            conditional=True,
        )
