"""The mixed model for repeated measures, set up from a trial."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from trialkit._labels import counted, listing, quoted
from trialkit.analysis.repeated.patterns import Patterns
from trialkit.analysis.repeated.reml import Reml, maximize
from trialkit.analysis.repeated.structures import STRUCTURES
from trialkit.analysis.trial import Encoded, Flags, Floats, Integers, Notes, standardized
from trialkit.errors import DataError, option

_MOST_COEFFICIENTS = 1000


@attrs.frozen(eq=False, slots=False)
class Model:
    """Each arm has a mean at each visit. Strata, and covariates not by visit, shift all alike.

    Outcomes are held in standard units, so that no tolerance depends on theirs.
    """

    trial: Encoded
    visits: tuple[object, ...]
    terms: Floats  #: by patient: the arms, the covariates by visit, the strata and the rest
    names: tuple[str, ...]  #: of the terms; blank for arms and strata
    by_visit: int
    outcomes: Floats  #: (patients, visits), with NaN for those not in the fit
    origin: Floats
    unit: float
    by_arm: bool

    @classmethod
    def of(
        cls,
        trial: Encoded,
        visits: Sequence[object],
        outcomes: Floats,
        by_visit: Flags,
        by_arm: bool,
    ) -> "Model":
        _check_cells(trial, visits, outcomes)
        arms, strata = len(trial.arm_labels), len(trial.stratum_labels)
        size = (arms + by_visit.sum()) * len(visits) + strata - 1 + (~by_visit).sum()
        if size > min(_MOST_COEFFICIENTS, (~np.isnan(outcomes)).sum() - len(visits)):
            raise DataError(
                f"The model has {counted(int(size), 'coefficient')}, too many for "
                f"{counted(int((~np.isnan(outcomes)).sum()), 'outcome')} or for the limit of "
                f"{_MOST_COEFFICIENTS:,}. Use fewer covariates, strata or visits."
            )
        x, names = standardized(trial.features.values), np.array(trial.features.names, dtype=object)
        in_stratum = trial.stratum[:, None] == np.arange(1, strata)
        origin = np.nanmean(outcomes, axis=0)
        unit = float(np.nanstd(outcomes - origin))
        return cls(
            trial,
            tuple(visits),
            np.hstack([np.eye(arms)[trial.arm], x[:, by_visit], in_stratum, x[:, ~by_visit]]),
            (*[""] * arms, *names[by_visit], *[""] * (strata - 1), *names[~by_visit]),
            arms + int(by_visit.sum()),
            (outcomes - origin) / unit,
            origin,
            unit,
            by_arm,
        )

    @property
    def blocks(self) -> int:
        return len(self.trial.arm_labels) if self.by_arm else 1

    @functools.cached_property
    def patterns(self) -> Patterns:
        return Patterns.of(self.terms, self.outcomes, self.trial.arm * self.by_arm, self.by_visit)

    def without(self, patient: int) -> "Model":
        """Less one patient's outcomes, in the same units."""
        outcomes = self.outcomes.copy()
        outcomes[patient] = np.nan
        _check_cells(self.trial, self.visits, outcomes)
        return attrs.evolve(self, outcomes=outcomes)

    def used(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The covariates that have some coefficient, and those that lack one."""
        size = self.by_visit * len(self.visits) + len(self.names) - self.by_visit
        kept = self.patterns.unfold(np.isin(np.arange(size), self.patterns.kept).astype(float))
        rows = [(name, row) for name, row in zip(self.names, kept, strict=True) if name]
        return tuple(it for it, row in rows if row.any()), tuple(
            it for it, row in rows if not row.all()
        )

    def mean_weights(self) -> Floats:
        """(arms, visits, coefficients): each arm's mean prediction for the patients in the fit."""
        arms, in_fit = len(self.trial.arm_labels), ~np.isnan(self.outcomes).all(axis=1)
        typical = self.terms[in_fit].mean(axis=0)[None].repeat(arms, axis=0)
        typical[:, :arms] = np.eye(arms)
        return self.patterns.fold(np.einsum("am,st->asmt", typical, np.eye(len(self.visits))))

    def _together(self, block: int) -> Integers:
        """For each two visits, how many patients have both."""
        seen = ~np.isnan(self.outcomes[self.trial.arm * self.by_arm == block])
        return np.asarray(seen.T.astype(np.intp) @ seen)

    def _place(self, block: int) -> str:
        return f" in arm {quoted(self.trial.arm_labels[block])}" if self.by_arm else ""

    def _never_together(self) -> str | None:
        for block in range(self.blocks):
            for first, second in np.argwhere(self._together(block) == 0)[:1]:
                both = " and ".join(quoted(self.visits[at]) for at in (first, second))
                return f"no patient{self._place(block)} was seen at both the visits {both}"
        return None

    def _why_no_maximum(self) -> str:
        visits = len(self.visits)
        counts = np.array([self._together(block) for block in range(self.blocks)])
        block, first, second = np.unravel_index(counts.argmin(), counts.shape)
        if counts.min() > 2 * visits + len(self.names):
            return "some visit's outcome is all but determined by the others and the covariates"
        where = listing(dict.fromkeys(self.visits[at] for at in (first, second)))
        return (
            f"the data leave its likelihood without a maximum. Only "
            f"{counted(int(counts.min()), 'patient')}{self._place(int(block))} had an outcome at "
            f"{where}"
        )

    def fit(self, structures: Sequence[str], notes: Notes) -> tuple[str, Reml]:
        """The first of the covariance structures that can be estimated, and its fit."""
        failures: list[str] = []
        for name in structures:
            reason = self._never_together() if name == "unstructured" else None
            found = None if reason else maximize(self.patterns, STRUCTURES[name], self.blocks)
            if found is not None:
                if failures:
                    notes.warnings.append(f"{' '.join(failures)} The {name} one was used instead.")
                return name, found
            reason = reason or self._why_no_maximum()
            failures.append(f"The {name} covariance cannot be estimated: {reason}.")
        example = option("covariance", ["unstructured", "heterogeneous-toeplitz", "ar1"])
        raise DataError(
            f"{' '.join(failures)} Leave out a visit with {option('visits')}, or list simpler "
            f"structures to fall back on, as in {example}.",
            option="covariance",
        )


def _check_cells(trial: Encoded, visits: Sequence[object], outcomes: Floats) -> None:
    counts = np.eye(len(trial.arm_labels))[trial.arm].T @ ~np.isnan(outcomes)
    for arm, visit in np.argwhere(counts == 0)[:1]:
        raise DataError(
            f"Arm {quoted(trial.arm_labels[arm])} has no outcome to fit at the visit "
            f"{quoted(visits[visit])}. List the other visits in {option('visits')}"
        )
    for visit in np.flatnonzero(np.nanmin(outcomes, axis=0) == np.nanmax(outcomes, axis=0))[:1]:
        raise DataError(
            f"Every outcome at the visit {quoted(visits[visit])} is the same, as a change from "
            f"baseline is at baseline. List the visits after randomization in {option('visits')}"
        )
