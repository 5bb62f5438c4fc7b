"""What ANCOVA, the negative binomial and the Cox model share: one model of all the arms."""

import attrs
import numpy as np

from trialkit._labels import counted, listing, quoted
from trialkit.analysis.adjusters.counts import group_sums
from trialkit.analysis.adjusters.newton import Peak
from trialkit.analysis.data.screening import screen
from trialkit.analysis.endpoints import score_tables
from trialkit.analysis.endpoints.protocol import Fit
from trialkit.analysis.inference import omnibus
from trialkit.analysis.inference.contrasts import Effects, pair_matrix
from trialkit.analysis.trial import Encoded, Floats, Notes, TrialData
from trialkit.errors import DataError, option


@attrs.frozen
class Terms:
    """An indicator for each arm but the control, and then the covariates that add something."""

    values: Floats  #: centred in each stratum, and divided by `units`
    means: Floats  #: (strata, terms), in the terms' own units
    units: Floats
    covariates: tuple[str, ...]

    @classmethod
    def of(cls, trial: Encoded, notes: Notes) -> "Terms":
        features, (strata, arms) = trial.features, trial.sizes().shape
        if features.names:
            # As one arm, so that no cell is empty.
            merged = attrs.evolve(trial, arm=0 * trial.arm, arm_labels=trial.arm_labels[:1])
            kept = screen(TrialData.arrange(merged), notes).features.names
            features = features.select(np.isin(features.names, kept))
            if (count := strata + arms - 1 + len(kept)) >= len(trial.arm):
                raise DataError(
                    f"The model has {counted(count, 'term')}, too many for {len(trial.arm)} "
                    "patients. Use fewer covariates or strata."
                )
        values = np.hstack([trial.arm[:, None] == np.arange(1, arms), features.values])
        means = group_sums(values, trial.stratum) / np.bincount(trial.stratum)[:, None]
        values -= means[trial.stratum]
        units = np.append(np.ones(arms - 1), values[:, arms - 1 :].std(axis=0))
        return cls(values / units, means, units, features.names)


@attrs.frozen(eq=False, slots=False)
class RegressionFit(Fit):
    terms: Terms
    peak: Peak
    df: float

    def _rows(self, comparisons: str) -> Floats:
        """Each comparison as a combination of the coefficients."""
        matrix = pair_matrix(len(self.trial.arm_labels), comparisons)[:, 1:]
        return np.hstack([matrix, np.zeros((len(matrix), len(self.terms.covariates)))])

    def effects(self) -> Effects:
        rows, peak = self._rows(self.settings.comparisons), self.peak
        variance = np.einsum("ij,jk,ik->i", rows, peak.covariance, rows)
        known = peak.determined(rows)
        return Effects(
            np.where(known, rows @ peak.coefficients, np.nan),
            np.sqrt(np.where(known & (variance > 0), variance, np.nan)),
            np.full(len(rows), self.df),
        )

    def joint_test(self) -> omnibus.OmnibusTest:
        rows = self._rows("control")
        found, count = rows @ self.peak.coefficients, len(rows)
        wald = float(found @ np.linalg.solve(rows @ self.peak.covariance @ rows.T, found))
        if np.isinf(self.df):
            return omnibus.chi_square_test(wald, count, "Wald's test.")
        return omnibus.f_test(wald / count, count, self.df)

    def _unbounded(self) -> list[str]:
        """The covariates whose coefficient the data do not settle."""
        names = self.terms.covariates
        known = self.peak.determined(np.eye(len(self.terms.units)))[-len(names) :]
        return [name for name, it in zip(names, known, strict=False) if not it]

    def refusal(self, arm: int, other: int) -> DataError:
        row = self._rows(self.settings.comparisons)[[self.pairs.index((arm, other))]]
        if self.peak.determined(row).all():
            return super().refusal(arm, other)
        labels, sizes = self.trial.arm_labels, self.trial.sizes()
        events = None if np.isfinite(self.df) else self.endpoint.events(self.trial.measured)
        idle = [
            at for at in (arm, other) if events is not None and not events @ (self.trial.arm == at)
        ]
        remedy = f"Compare risks or rates by their difference, with {option('outcome')}."
        if not sizes[:, arm] @ sizes[:, other]:
            why, remedy = "No stratum has both arms", "Use fewer strata."
        elif idle:
            why = f"Arm {quoted(labels[idle[0]])} has no events"
        elif names := self._unbounded():
            separate = (
                "" if events is None else ", or separate the patients with events from the rest"
            )
            why = f"Within strata, the covariates {listing(names)} give away the arm{separate}"
            remedy = "Remove them, or merge their rare levels."
        else:
            why = "Among patients at risk together, the events all fall in one arm"
        return DataError(
            f"{why}, so the model has no finite estimate for {quoted(labels[arm])} against "
            f"{quoted(labels[other])}. {remedy}"
        )

    def advise_on_events(self, notes: Notes) -> None:
        counts = np.bincount(self.trial.arm, self.endpoint.events(self.trial.measured))
        score_tables.warn_of_few(counts.astype(float), self.trial.arm_labels, notes)
        if names := self._unbounded():
            notes.warnings.append(
                f"The model has no finite coefficient for {listing(names)}, as when a level has no "
                "events. The arms' effects are the limits that they tend to. Consider merging "
                "rare levels."
            )


def converged(peak: Peak | None, model: str) -> Peak:
    if peak is None:
        raise DataError(
            f"The {model} model has no finite fit, as when covariates separate the patients with "
            "events from the rest. Use fewer covariates, and check them for extreme values."
        )
    return peak
