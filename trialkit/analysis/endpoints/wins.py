"""The win probability, win odds and win ratio, from each patient's share of wins and losses."""

import functools

import attrs
import numpy as np
import pandas as pd
from scipy import special

from trialkit._labels import quoted
from trialkit.analysis.adjusters.protocol import describe
from trialkit.analysis.endpoints import score_tables, win_tables
from trialkit.analysis.endpoints.mean import Mean
from trialkit.analysis.endpoints.pairs import Comparison, PairFit
from trialkit.analysis.endpoints.protocol import Summary
from trialkit.analysis.inference import omnibus
from trialkit.analysis.inference.adjusting import adjust, mean_effects
from trialkit.analysis.inference.contrasts import Effects
from trialkit.analysis.inference.scales import DIFFERENCE, Contrast, ratios
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.inference.variance import VARIANCE_WORDS
from trialkit.analysis.trial import Encoded, Floats, Integers, Notes, TrialData
from trialkit.errors import DataError, option

#: Each is tested as the logit of a share of pairs won. The win ratio leaves out the tied pairs.
CONTRASTS = {
    "win-probability": Contrast("win probability", link="logit", probability=True, limits=(0, 1)),
    **ratios("win-odds", "win odds", "logit"),
    **ratios("win-ratio", "win ratio", "logit"),
}
_FEW_PATIENTS = 5


def placements(rank: Integers, arm: Integers, weights: Floats) -> tuple[Floats, Floats]:
    """For each patient, the weights of their pairs that arm 1 wins, and of those that it loses."""
    size = rank.max() + 1
    mass = np.bincount(arm * size + rank, weights, 2 * size).reshape(2, size)
    below, above = np.zeros((2, 2, size))
    below[:, 1:], above[:, :-1] = (
        mass.cumsum(axis=1)[:, :-1],
        mass[:, :0:-1].cumsum(axis=1)[:, ::-1],
    )
    beats, is_beaten = below[1 - arm, rank], above[1 - arm, rank]
    return np.where(arm == 1, beats, is_beaten), np.where(arm == 1, is_beaten, beats)


@attrs.frozen(eq=False, slots=False)
class WinFit(PairFit):
    higher_is_better: bool = attrs.field(kw_only=True)

    def _ranks(self, trial: Encoded) -> Integers:
        """0 for the worst value seen, 1 for the next, and so on."""
        values = trial.measured["outcome"]
        return np.unique(values if self.higher_is_better else -values, return_inverse=True)[1]

    @property
    def _leaves_out_ties(self) -> bool:
        return self.settings.contrast_name.endswith("win-ratio")

    @functools.cached_property
    def _of_scores(self) -> Settings:
        """The settings for a plain difference between mean scores."""
        self.settings.target_shares(self.trial.arm_labels)
        return attrs.evolve(self.settings, contrast=DIFFERENCE, null=None)

    def _scores(self, pair: Encoded) -> tuple[Floats, float] | None:
        """Scores that average an arm's share of wins, and the control's; None if it is 0 or 1."""
        # Weighting each arm to the strata's shares allows allocation to differ between them.
        sizes, treated = pair.sizes(), pair.arm == 1
        weights = (sizes.sum(axis=1, keepdims=True) / sizes)[pair.stratum, pair.arm] / sizes.sum()
        wins, losses = placements(self._ranks(pair), pair.arm, weights)
        if not self._leaves_out_ties:
            wins, losses = (1 + wins - losses) / 2, (1 - wins + losses) / 2
        won, lost = (float(weights[treated] @ it[treated]) for it in (wins, losses))
        if min(won, lost) <= 1e-13:
            return None
        influence = (lost * wins - won * losses) / (won + lost) ** 2
        share = lost / (won + lost)
        return np.where(treated, 1 - share + influence, share - influence), share

    def compare(self, pair: Encoded) -> Comparison:
        if np.bincount(pair.arm).min() < 2 or (scored := self._scores(pair)) is None:
            return Comparison()
        scores, controls_share = scored
        adjusted = adjust(TrialData.arrange(pair, scores), self.settings.adjuster, self.notes)
        settings = self._of_scores.of_arms(pair.arm_labels)
        found = mean_effects(adjusted.moments, settings, pair.arm_labels)
        share, se = found.estimate[0] + controls_share, found.se[0]
        if not 0 < share < 1:
            return Comparison(adjusted=adjusted)
        return Comparison(special.logit(share), se / (share * (1 - share)), found.df[0], adjusted)

    def _counts(self, pair: Encoded) -> tuple[int, int, int]:
        """Arm 1's wins, ties and losses over all pairs."""
        found = placements(self._ranks(pair), pair.arm, np.ones(len(pair.arm)))
        wins, losses = (int(it[pair.arm == 1].sum()) for it in found)
        return wins, int(np.bincount(pair.arm).prod()) - wins - losses, losses

    def refusal(self, arm: int, other: int) -> DataError:
        pair = self.trial.of_arms(other, arm)
        wins, ties, losses = self._counts(pair)
        worse, better = map(quoted, pair.arm_labels[:: 1 if wins >= losses else -1])
        if not ties and not (wins and losses):
            return DataError(
                f"Every patient in arm {better} did better than every patient in arm {worse}, so "
                f"the win probability is {int(wins > 0)}, and has no standard error. Check the "
                "columns. For an interval, split the outcome in two and compare the risks."
            )
        if self._leaves_out_ties and bool(wins) != bool(losses):
            return DataError(
                f"No patient in arm {worse} did better than any in arm {better}, so the win ratio "
                f"has no finite estimate. Set {option('contrast', 'win-odds')}, which counts ties."
            )
        found = self.comparisons[self.pairs.index((arm, other))]
        if found.adjusted and np.isnan(found.estimate):
            return DataError(
                f"Arm {better} wins so nearly always against arm {worse} that adjustment takes its "
                "share of wins to 1 or more. Use fewer covariates, or none."
            )
        return super().refusal(arm, other)

    def joint_test(self) -> omnibus.OmnibusTest:
        ranks = np.asarray(pd.Series(self._ranks(self.trial)).rank(pct=True), dtype=np.float64)
        trial = attrs.evolve(self.trial, measured={"outcome": ranks})
        test = Mean(outcome="rank").fit(trial, self._of_scores, Notes()).joint_test()
        return attrs.evolve(test, note=test.note or "On ranks among all arms.")

    def within_strata(self) -> tuple[Effects, omnibus.OmnibusTest | None]:
        found = super().within_strata()
        assert found
        effects, test = found
        if test and test.p_value is None:
            why = "in some stratum an arm never loses, or too few patients differ for an interval"
            test = omnibus.OmnibusTest(note=f"Not tested: {why}.")
        return effects, test

    def summarize(self, notes: Notes) -> Summary:
        for pair in self.pair_trials:
            self._advise(pair, notes)
        distribution = win_tables.distribution(self.trial, notes.labels.get("outcome"))
        distribution.attrs["higher_is_better"] = self.higher_is_better
        wins = win_tables.wins(self.pair_trials, [self._counts(it) for it in self.pair_trials])
        return Summary(
            method=f"Mann–Whitney placements, {describe(self.settings.adjuster)}",
            source="the regression-adjusted estimator of Liu, Tu and Ma",
            inference=f"{VARIANCE_WORDS[self.settings.variance]}, on the scale of log odds",
            selected=self.selected(),
            tables={"distribution": distribution, "wins": wins, **self.tuning()},
            printed=win_tables.printed(distribution, wins),
        )

    def _advise(self, pair: Encoded, notes: Notes) -> None:
        trial = TrialData.arrange(pair.without_covariates())
        score_tables.advise_on_variance(trial, self.settings.of_arms(pair.arm_labels), notes)
        unusual = len(pair.arm) - np.bincount(self._ranks(pair)).max()
        if unusual < _FEW_PATIENTS <= len(pair.arm) / 2:
            notes.warnings.append(
                f"In arms {' and '.join(map(quoted, pair.arm_labels))}, all but {unusual} of the "
                "patients have the same outcome. The interval is a large-sample one and only "
                "approximate; consider a randomization test."
            )
