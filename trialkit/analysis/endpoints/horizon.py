"""What a time-to-event curve shows by a fixed time: the restricted mean, and the risk."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit import _fields
from trialkit._labels import Label, label_key, quoted
from trialkit.analysis.endpoints.curves import AT_HORIZON, Curve, curves_of
from trialkit.analysis.endpoints.outcomes import OfTimeToEvent
from trialkit.analysis.endpoints.protocol import Wording, register_endpoint
from trialkit.analysis.endpoints.scores import ScoreEndpoint
from trialkit.analysis.inference.scales import DIFFERENCE, Contrast, ratios
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Floats, Integers, Measured
from trialkit.errors import DataError, SpecificationError, option

_RATIOS = {**ratios("ratio", "{ratio}"), **ratios("risk-ratio", "{ratio}")}


@attrs.frozen(kw_only=True)
class _AtHorizon(OfTimeToEvent, ScoreEndpoint):
    horizon: float = attrs.field(validator=_fields.positive)

    def _scores_in(self, curve: Curve) -> Floats:
        raise NotImplementedError

    def _check_horizon(self, curves: list[Curve]) -> None:
        """A curve is known beyond its last time only if it has fallen to 0 by then."""
        if not any((curve.status == 0).any() for curve in curves):
            return
        open_ended = [curve.time[-1] for curve in curves if curve.survival[-1] > 0]
        largest = min(open_ended, default=max(curve.time[-1] for curve in curves))
        if self.horizon > largest * (1 + AT_HORIZON):
            raise DataError(
                f"The horizon {self.horizon:g} lies beyond an arm's follow-up in "
                f"{quoted(self.time)}. The largest possible is {largest:.10g}: set "
                f"{option('horizon')} to that or less, in the column's own unit."
            )

    def scores(self, measured: Measured, arm: Integers, stratum: Integers) -> Floats:
        curves = curves_of(measured["time"], measured[self.status], arm)
        self._check_horizon(curves)
        scores = np.empty(len(arm))
        for at, curve in enumerate(curves):
            scores[arm == at] = self._scores_in(curve)
        return scores

    def events(self, measured: Measured) -> Floats:
        return super().events(measured) * (measured["time"] <= self.horizon * (1 + AT_HORIZON))

    def tables(self, trial: Encoded, settings: Settings) -> dict[str, pd.DataFrame]:
        tables = super().tables(trial, settings)
        for table in tables.values():
            table.attrs["horizon"] = self.horizon
        if "competing" in tables["arms"]:
            within = trial.measured["time"] <= self.horizon * (1 + AT_HORIZON)
            competing = within & (trial.measured[self.status] == 2)
            tables["arms"]["competing"] = np.bincount(trial.arm, competing)
        return tables


@register_endpoint("restricted-mean")
@attrs.frozen(kw_only=True)
class RestrictedMean(_AtHorizon):
    """The restricted mean survival time: the mean time free of the event, up to a horizon.

    It needs no proportional hazards. Its contrasts are "difference", "ratio" and "log-ratio".

    Parameters
    ----------
    time, event, censor, event_value, blank_means_no
        As for `SurvivalAnalysis`.
    horizon
        In the unit of `time`. It must lie within every arm's follow-up.

    Examples
    --------
    >>> import pandas as pd, trialkit as tk
    >>> data = pd.DataFrame({"days": range(10, 410, 10), "died": 1, "arm": [0, 1] * 20})
    >>> endpoint = tk.RestrictedMean(time="days", event="died", horizon=365)
    >>> tk.Analysis(endpoint=endpoint, treatment="arm").fit(data).arm_means.round(2).tolist()
    [198.5, 207.5]
    """

    contrasts: ClassVar[Mapping[str, Contrast]] = {"difference": DIFFERENCE, **_RATIOS}

    def _scores_in(self, curve: Curve) -> Floats:
        return curve.restricted_mean_scores(self.horizon)

    def describe(self, measured: Measured) -> Wording:
        return Wording(
            outcome=f"{self.time_to_event}, up to {{time}} = {self.horizon:g}",
            measure="restricted mean",
            ratio="ratio of restricted means",
            methods="Each patient's score was the area under their arm's Kaplan–Meier curve, plus "
            "their influence on it. Censoring was taken to be independent within each arm.",
        )


@register_endpoint("risk-at")
@attrs.frozen(kw_only=True)
class RiskAt(_AtHorizon):
    """The risk of the event by a horizon, allowing for censoring and for competing events.

    Its contrasts are "difference", "risk-ratio" and "odds-ratio", and the ratios' "log-" forms.

    Parameters
    ----------
    time, event, censor, event_value, blank_means_no
        As for `SurvivalAnalysis`.
    horizon
        In the unit of `time`. It must lie within every arm's follow-up.
    competing
        The status codes of events that rule out the one of interest, as death rules out a relapse.
        Any other code counts as censoring.

    Examples
    --------
    >>> import pandas as pd, trialkit as tk
    >>> data = pd.DataFrame({"days": range(60), "status": [2, 2, 1] * 20, "arm": [0, 1] * 30})
    >>> risk = tk.RiskAt(time="days", event="status", event_value=2, competing=[1], horizon=29)
    >>> tk.Analysis(endpoint=risk, treatment="arm").fit(data).arm_means.round(2).tolist()
    [0.33, 0.33]
    """

    contrasts: ClassVar[Mapping[str, Contrast]] = {
        "difference": DIFFERENCE,
        **_RATIOS,
        **ratios("odds-ratio", "odds ratio", "logit"),
    }

    competing: tuple[Label, ...] = attrs.field(
        default=(), converter=_fields.as_tuple, validator=_fields.each(_fields.label)
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.event_value is not None and label_key(self.event_value) in map(
            label_key, self.competing
        ):
            raise SpecificationError(
                f"{quoted(self.event_value)} cannot be both the event and a competing one. Take it "
                f"out of {option('competing', None)}."
            )

    @property
    def competing_codes(self) -> tuple[Label, ...]:
        return self.competing

    def _scores_in(self, curve: Curve) -> Floats:
        return curve.risk_scores(self.horizon)

    def is_risk(self, measured: Measured) -> bool:
        return True

    def describe(self, measured: Measured) -> Wording:
        event = "{event}" if self.censor is None else "the event"
        curve = "Aalen–Johansen" if self.competing else "Kaplan–Meier"
        return Wording(
            outcome=f"{event} by {{time}} = {self.horizon:g}",
            measure="risk",
            methods=f"Each patient's score was their arm's {curve} estimate of the risk, plus "
            "their influence on it. Censoring was taken to be independent within each arm.",
        )
