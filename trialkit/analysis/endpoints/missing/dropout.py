"""One arm's doubly robust scores, with a correction for each visit. See `docs/methods.md`."""

from collections.abc import Sequence

import attrs
import numpy as np

from trialkit.analysis.endpoints.missing import working_models as models
from trialkit.analysis.endpoints.missing.working_models import LINEAR, LOGISTIC, WorkingModel
from trialkit.analysis.trial import Flags, Floats, standardized

#: The least chance of staying, which keeps the arithmetic finite.
_TINY = 1e-12


@attrs.frozen
class Step:
    """A visit at which some patients drop out. Arrays cover the whole arm."""

    at_risk: Flags  #: those who could drop out here
    stays: Flags  #: those of them who did not
    chance: Floats  #: of staying; 1 for those not at risk
    prediction: Floats  #: of the outcome, from what was known before this visit
    chance_model: WorkingModel
    outcome_model: WorkingModel | None  #: None where the outcomes are all 0, or all 1

    @property
    def leaves(self) -> Flags:
        return self.at_risk & ~self.stays

    @property
    def odds(self) -> Floats:
        """How many of those who left each patient who stayed stands for."""
        return self.stays * (1 / self.chance - 1)

    def shifted(self, shift: float, binary: bool) -> tuple[Floats, Floats, Floats]:
        """The predictions after a shift, and the first two derivatives of that map."""
        risk, flat = np.where(self.at_risk, self.prediction, 0.5), np.zeros(len(self.stays))
        if not binary:
            return self.prediction + shift, flat + 1, flat
        ratio = np.exp(np.clip(shift, -100, 100))
        if self.outcome_model is None:
            # A risk of 0 or 1 has no log-odds. It moves as if half a patient had differed.
            gain = np.maximum(np.where(risk == 1, 1 / ratio, ratio) - 1, 0)
            return np.abs(risk - gain / (gain + 2 * self.stays.sum() + 2)), flat, flat
        below = 1 - risk + risk * ratio
        return risk * ratio / below, ratio / below**2, 2 * ratio * (1 - ratio) / below**3


def _history(baseline: Floats, visits: Sequence[Floats]) -> Floats:
    """The baseline columns, and then the visits', with gaps filled in and marked."""
    columns = [baseline]
    for values in visits:
        gaps = np.isnan(values)
        fill = np.nansum(values, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
        columns += [np.where(gaps, fill, values), gaps[:, :1].astype(float)]
    return np.hstack(columns)


def _step(
    x: Floats, is_baseline: Flags, at_risk: Flags, stays: Flags, target: Floats, binary: bool
) -> Step:
    """Fit both models. `x` has a row for each patient at risk."""
    x = standardized(x)
    varies = x.any(axis=0)
    x, given, seen, y = x[:, varies], ~is_baseline[varies], stays[at_risk], target[stays]
    everyone, stayed, family = (
        np.ones_like(seen),
        seen.astype(float),
        LOGISTIC if binary else LINEAR,
    )
    is_constant = np.ptp(y) == 0 and y[0] in (0, 1)
    chance_model = models.unpenalized(LOGISTIC, x, everyone, stayed)
    outcome_model = None if is_constant else models.unpenalized(family, x, seen, y)
    if chance_model is None or outcome_model is None:
        # A column that matters to either model is spared in both, so that it cannot bias them.
        chosen = models.standing_out(x, stayed, given) | models.standing_out(x[seen], y, given)
        chance_model = chance_model or models.penalized(LOGISTIC, x, everyone, stayed, chosen)
        if not is_constant:
            outcome_model = outcome_model or models.penalized(family, x, seen, y, chosen)
    chance, prediction = np.ones(len(target)), target.copy()
    chance[at_risk] = np.maximum(chance_model.mean, _TINY)
    prediction[at_risk] = outcome_model.mean if outcome_model else y[0]
    return Step(at_risk, stays, chance, prediction, chance_model, outcome_model)


@attrs.frozen
class Dropout:
    """The fitted models of one arm."""

    outcome: Floats  #: with gaps
    binary: bool
    steps: tuple[Step, ...]

    @classmethod
    def fit(
        cls, baseline: Floats, visits: Sequence[Floats], outcome: Floats, binary: bool
    ) -> "Dropout":
        """`visits` holds each auxiliary column as (patients, terms), in order of time.

        A patient drops out after their last value. One who returns after a gap was never gone.
        """
        seen = ~np.isnan([*(it[:, 0] for it in visits), outcome])
        present = np.logical_or.accumulate(seen[::-1])[::-1]
        steps, target = [], np.nan_to_num(outcome)
        for visit in reversed(range(len(seen))):
            # Had a patient with a gap not come again, they would have dropped out at that gap.
            at_risk = seen[visit - 1] if visit else np.ones(len(outcome), dtype=bool)
            stays = at_risk & present[visit]
            if (stays == at_risk).all():
                continue
            if stays.sum() < 2:
                raise TooFewSeenError(visit)
            x = _history(baseline[at_risk], [it[at_risk] for it in visits[:visit]])
            is_baseline = np.arange(x.shape[1]) < baseline.shape[1]
            steps.append(_step(x, is_baseline, at_risk, stays, target, binary))
            target = steps[-1].prediction
        return cls(outcome, binary, tuple(reversed(steps)))

    def chance_of_staying(self) -> Floats:
        """To the end; or for a patient who dropped out, through the visit that they missed."""
        chance: Floats = np.prod([np.ones(len(self.outcome)), *(it.chance for it in self.steps)], 0)
        return chance

    def completed(self, shift: float) -> Floats:
        """The outcome, with each gap filled by the patient's last prediction."""
        filled = self.outcome.copy()
        for step in self.steps:
            filled[step.leaves] = step.shifted(shift, self.binary)[0][step.leaves]
        return filled

    def scores(self, weights: Floats, shift: float) -> Floats:
        """Three rows: the scores; those plus the influence of fitting; and those held out.

        The estimate is the sum of the scores times `weights`.
        """
        later, surprises = np.nan_to_num(self.outcome), []
        for step in reversed(self.steps):
            surprises.append(step.stays * (later - step.prediction))
            later = np.where(step.at_risk, step.prediction + surprises[-1] / step.chance, later)

        scores, fitting = self.completed(shift), np.zeros((2, len(weights)))
        # The estimate's slopes in a later step's corrected outcome, and in its prediction.
        by_later, by_prediction = np.zeros((2, len(weights)))
        for step, surprise in zip(self.steps, reversed(surprises), strict=True):
            rows, odds = step.at_risk, step.odds
            _, slope, bend = step.shifted(shift, self.binary)
            scores += odds * slope * surprise
            by_odds = weights * slope + by_later
            fitting[:, rows] += step.chance_model.influence((-by_odds * odds * surprise)[rows])[1:]
            by_prediction += by_odds * (step.leaves - odds) + weights * odds * bend * surprise
            by_later = by_later + by_odds * odds
            if model := step.outcome_model:
                found = model.influence(by_prediction[rows] * model.family.variance(model.mean))
                by_prediction[rows] = found[0]
                fitting[:, rows] += found[1:]
        fitting /= weights
        fitting -= (fitting @ weights / weights.sum())[:, None]
        return np.vstack([scores, scores + fitting])


class TooFewSeenError(Exception):
    """Of the patients who came to one visit, too few came again. It holds the next visit."""
