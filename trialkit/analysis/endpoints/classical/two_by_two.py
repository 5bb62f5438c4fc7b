"""A binary outcome as a two-by-two table in each stratum, and the Cochran–Mantel–Haenszel test."""

import functools
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import counted, quoted
from trialkit.analysis.endpoints.classical.base import Classical
from trialkit.analysis.endpoints.outcomes import OfOutcome
from trialkit.analysis.endpoints.protocol import Fit, Wording
from trialkit.analysis.inference import omnibus
from trialkit.analysis.trial import Floats, Measured, Notes, is_binary
from trialkit.errors import DataError, option
from trialkit.tables import frames


@attrs.frozen(kw_only=True)
class OfTables(Classical, OfOutcome):
    """Base of the endpoints that need only the counts in each stratum."""

    refuses: ClassVar[tuple[str, ...]] = ("covariates", *Classical.refuses)
    imitated_as: ClassVar[str | None] = "number"

    def read(self, frame: pd.DataFrame, notes: Notes) -> Measured:
        measured = super().read(frame, notes)
        y = measured["outcome"]
        if (other := (y != 0) & (y != 1) & ~np.isnan(y)).any():
            raise DataError(
                f"This analysis needs an outcome of yes or no, but {quoted(self.outcome)} has "
                f"other values, such as {y[other][0]:g}, in {frames.rows_at(frame.index, other)}. "
                f"Set {option('event_value')} to the one that is the event."
            )
        return measured

    def needs_reading(self, measured: Measured) -> bool:
        return super().needs_reading(measured) or not is_binary(measured["outcome"])

    def describe(self, measured: Measured) -> Wording:
        return Wording(measure="risk")


@attrs.frozen
class Tables:
    """Events (x) and patients (n) in an arm (1) and its control (0), in strata that have both."""

    x1: Floats
    n1: Floats
    x0: Floats
    n0: Floats

    @property
    def n(self) -> Floats:
        return self.n1 + self.n0

    @property
    def weights(self) -> Floats:
        """Mantel and Haenszel's."""
        return self.n1 * self.n0 / self.n

    def cmh_z(self) -> float:
        """Without a continuity correction. It is 0 if no stratum has both outcomes."""
        risk = (self.x1 + self.x0) / self.n
        variance = self.weights @ (risk * (1 - risk) * self.n / (self.n - 1))
        return float((self.x1 - self.n1 * risk).sum() / np.sqrt(variance)) if variance else 0.0


@attrs.frozen(eq=False, slots=False)
class TablesFit(Fit):
    """Makes each comparison from the patients of its two arms alone."""

    @functools.cached_property
    def counts(self) -> tuple[Floats, Floats]:
        """Events and patients, by stratum and arm."""
        sizes = self.trial.sizes()
        events = np.bincount(self.trial.cells(), self.trial.measured["outcome"], sizes.size)
        return events.reshape(sizes.shape).astype(float), sizes.astype(float)

    def tables(self, arm: int, other: int) -> Tables:
        x, n = self.counts
        both = n[:, arm] * n[:, other] > 0
        return Tables(x[both, arm], n[both, arm], x[both, other], n[both, other])

    def names(self, arm: int, other: int) -> str:
        return f"{quoted(self.trial.arm_labels[arm])} and {quoted(self.trial.arm_labels[other])}"

    def refusal(self, arm: int, other: int) -> DataError:
        if not len(self.tables(arm, other).n):
            return DataError(
                f"No stratum has both of the arms {self.names(arm, other)}. Use fewer strata."
            )
        return DataError(
            f"Arms {self.names(arm, other)} have no events in the strata that they share, so they "
            f"have no ratio. Use MiettinenNurminen with {option('contrast', 'difference')}."
        )

    def joint_test(self) -> omnibus.OmnibusTest:
        """The Cochran–Mantel–Haenszel test of general association."""
        x, n = self.counts
        total = n.sum(axis=1)
        risk, shares = x.sum(axis=1) / total, n / total[:, None]
        weighted = n * (risk * (1 - risk) * total / np.maximum(total - 1, 1))[:, None]
        spread = np.diag(weighted.sum(axis=0)) - weighted.T @ shares
        excess = (x.sum(axis=0) - risk @ n)[1:]
        test = omnibus.joint_test(excess, spread[1:, 1:], np.full(len(excess), np.inf))
        return attrs.evolve(test, note=test.note or "Cochran–Mantel–Haenszel test.")

    def note_idle_strata(self, notes: Notes) -> None:
        for arm, other in self.pairs:
            n = self.counts[1][:, [arm, other]]
            if idle := int(n[n.min(axis=1) == 0].sum()):
                notes.remarks.append(
                    f"The comparison of {self.names(arm, other)} gives no weight to "
                    f"{counted(idle, 'patient')} whose stratum has only one of those arms."
                )
