"""What a time-to-event curve shows by a fixed time: the restricted mean, and the risk."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit import _fields
from trialkit._labels import Label, counted, label_key, quoted
from trialkit.analysis.adjusters.glm import needs_its_family, refuse_family
from trialkit.analysis.endpoints.curves import AT_HORIZON, Curve, curves_of
from trialkit.analysis.endpoints.outcomes import OfTimeToEvent
from trialkit.analysis.endpoints.protocol import Wording, register_endpoint
from trialkit.analysis.endpoints.scores import ScoreEndpoint, ScoreFit, checked_scores
from trialkit.analysis.inference.scales import DIFFERENCE, Contrast, ratios
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Floats, Integers, Measured, Notes, is_binary
from trialkit.errors import DataError, SpecificationError, option

_FEWEST_FOR_A_CURVE = 10
#: With fewer at risk, each of whom stands for so many patients, one event sways a risk.
_FEW_AT_RISK, _HEAVY_WEIGHT = 5, 2
_RATIOS = {**ratios("ratio", "{ratio}"), **ratios("risk-ratio", "{ratio}")}


@attrs.frozen(kw_only=True)
class _AtHorizon(OfTimeToEvent, ScoreEndpoint):
    horizon: float = attrs.field(validator=_fields.positive)
    curves_by_stratum: bool = attrs.field(default=False, validator=_fields.boolean)

    def _scores_in(self, curve: Curve) -> Floats:
        raise NotImplementedError

    def _group(self, arm: Integers, stratum: Integers) -> Integers:
        """The patients who share a curve."""
        if not self.curves_by_stratum:
            return arm
        return np.unique(stratum * (arm.max() + 1) + arm, return_inverse=True)[1]

    def _check_estimable(self, trial: Encoded) -> None:
        """A curve is known beyond its last time only if it has fallen to 0 by then."""
        measured, group = trial.measured, self._group(trial.arm, trial.stratum)
        curves = curves_of(measured["time"], measured[self.status], group)
        if not any((curve.status == 0).any() for curve in curves):
            return
        open_ended = [curve.time[-1] for curve in curves if curve.survival[-1] > 0]
        largest = min(open_ended, default=max(curve.time[-1] for curve in curves))
        if self.horizon > largest * (1 + AT_HORIZON):
            raise DataError(
                f"The horizon {self.horizon:g} lies beyond an arm's follow-up in "
                f"{quoted(self.time)}{', within a stratum' * self.curves_by_stratum}. The largest "
                f"possible is {largest:.10g}: set {option('horizon')} to that or less, in the "
                "column's own unit."
            )

    def scores(self, measured: Measured, arm: Integers, stratum: Integers) -> Floats:
        scores, group = np.empty(len(arm)), self._group(arm, stratum)
        for at, curve in enumerate(curves_of(measured["time"], measured[self.status], group)):
            scores[group == at] = self._scores_in(curve)
        return scores

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> ScoreFit:
        # Without censoring, the scores of a risk are 0 and 1.
        if needs_its_family(settings.adjuster) and not is_binary(checked_scores(self, trial)):
            raise refuse_family("A time to an event, with censoring,")
        return super().fit(trial, settings, notes)

    def _advise(self, trial: Encoded, notes: Notes) -> None:
        """One curve for an arm is biased if follow-up and risk both differ by stratum."""
        if self.curves_by_stratum or len(trial.stratum_labels) == 1:
            return
        finer, sizes = attrs.evolve(self, curves_by_stratum=True), trial.sizes()
        try:
            moved = checked_scores(finer, trial) - (scores := checked_scores(self, trial))
        except DataError:
            return
        weights = (sizes.sum(axis=1, keepdims=True) / sizes / len(scores)).ravel()[trial.cells()]
        shift = np.bincount(trial.arm, weights * moved)
        se = np.array([scores[trial.arm == at].std() for at in range(len(shift))])
        se /= np.sqrt(sizes.sum(axis=0))
        if sizes.min() >= _FEWEST_FOR_A_CURVE and (np.abs(shift) > se + 1e-12).any():
            notes.warnings.append(
                "Follow-up seems to differ by stratum: a curve for each stratum would move an "
                "arm's estimate by more than its standard error. To allow for that, set the "
                "endpoint's curves_by_stratum to true."
            )

    @property
    def _censoring_words(self) -> str:
        within = "each arm and stratum" if self.curves_by_stratum else "each arm"
        return f"Censoring was taken to be independent within {within}, which had its own curve."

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
    curves_by_stratum
        Give each arm a curve in each stratum, for when follow-up differs by stratum. Each of those
        must then reach the horizon.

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
            f"their influence on it. {self._censoring_words}",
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
    curves_by_stratum
        Give each arm a curve in each stratum, for when follow-up differs by stratum. Each of those
        must then reach the horizon.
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

    def _advise(self, trial: Encoded, notes: Notes) -> None:
        super()._advise(trial, notes)
        curves = curves_of(trial.measured["time"], trial.measured[self.status], trial.arm)
        for label, curve in zip(trial.arm_labels, curves, strict=True):
            at_risk, weight = curve.left_at(self.horizon)
            if at_risk < _FEW_AT_RISK and weight >= _HEAVY_WEIGHT:
                notes.warnings.append(
                    f"In arm {quoted(label)}, censoring leaves {counted(at_risk, 'patient')} at "
                    "risk by the horizon, so one event can sway the risk by more than its interval "
                    f"shows. Prefer an earlier {option('horizon', None)}, or the restricted mean."
                )

    def is_risk(self, measured: Measured) -> bool:
        return True

    def describe(self, measured: Measured) -> Wording:
        event = "{event}" if self.censor is None else "the event"
        curve = "Aalen–Johansen" if self.competing else "Kaplan–Meier"
        return Wording(
            outcome=f"{event} by {{time}} = {self.horizon:g}",
            measure="risk",
            methods=f"Each patient's score was their arm's {curve} estimate of the risk, plus "
            f"their influence on it. {self._censoring_words}",
        )
