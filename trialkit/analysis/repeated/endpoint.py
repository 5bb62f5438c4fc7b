"""What the mixed model and imputation share: their columns, and the tables by visit."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import Label, label_key, listing
from trialkit.analysis.data.covariates import match_pattern
from trialkit.analysis.data.visits import Visit, find_visit, outcomes_in, visit_phrase
from trialkit.analysis.endpoints.protocol import Endpoint, Fit, Summary, Wording
from trialkit.analysis.inference import contrasts, omnibus
from trialkit.analysis.inference.contrasts import Effects
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.repeated.model import Model
from trialkit.analysis.repeated.reml import Reml
from trialkit.analysis.trial import Encoded, Floats, Measured, Notes
from trialkit.tables import frames

AVERAGE = "average"
AT_RANDOM_WORDS = (
    "missing at random: that given a patient's arm, covariates and observed outcomes, being "
    "missing says nothing about the missing value"
)


@attrs.frozen(kw_only=True)
class OverVisits(Endpoint):
    """`RepeatedAnalysis` documents these fields."""

    imitated_as: ClassVar[str | None] = "visits"
    label_roles: ClassVar[tuple[str, ...]] = ("visit", "intercurrent event", "intercurrent visit")

    outcome: str | tuple[str, ...]
    visit: str | None
    visits: tuple[Label, ...]
    primary_visit: Label | None
    covariates_by_visit: tuple[str, ...]
    covariance: tuple[str, ...]
    covariance_by_arm: bool

    def _outcome_columns(self) -> dict[str, str]:
        if isinstance(self.outcome, str):
            return {"outcome": self.outcome}
        return dict(zip(map(Visit.of, self.visits or self.outcome), self.outcome, strict=True))

    def columns(self) -> Mapping[str, str]:
        return self._outcome_columns() | ({} if self.visit is None else {"visit": self.visit})

    def read(self, frame: pd.DataFrame, notes: Notes) -> Measured:
        return {
            role: frames.numeric_values(
                frames.find_column(frame, it, role="outcome"), role="outcome"
            )
            for role, it in self._outcome_columns().items()
        }

    def primary(self, visits: list[Any]) -> int:
        """The primary visit's place, where the average comes after the last."""
        if self.primary_visit is None:
            return len(visits) - 1
        return find_visit(self.primary_visit, [*visits, AVERAGE], "The primary_visit")

    def assumption(self, measured: Measured) -> str:
        """What is assumed of the missing outcomes, for the methods paragraph."""
        return f"Missing outcomes were assumed to be {AT_RANDOM_WORDS}."

    def describe(self, measured: Measured) -> Wording:
        slopes = listing(self.covariates_by_visit, most=20, quote=False)
        model = f" The model gave {slopes} a slope at each visit." * bool(slopes)
        return Wording(outcome=self._named(measured), methods=self.assumption(measured) + model)

    def _named(self, measured: Measured) -> str:
        visits = outcomes_in(measured)[0]
        name = "{outcome}" if isinstance(self.outcome, str) else "the outcome"
        if (at := self.primary(visits)) == len(visits):
            return f"{name}, averaged over {len(visits)} visits"
        if self.visit is None:
            return f"{{{Visit.of(visits[at])}}}"
        return f"{name} {visit_phrase(visits[at], '{visit}')}"

    def model(self, trial: Encoded, outcomes: Floats) -> Model:
        sources = trial.features.sources
        keys = set(map(label_key, self.covariates_by_visit))
        matched = {
            it for name in self.covariates_by_visit for it in match_pattern(str(name), sources)
        }
        by_visit = np.array([it in matched or label_key(it) in keys for it in sources], dtype=bool)
        visits = outcomes_in(trial.measured)[0]
        self.primary(visits)
        return Model.of(trial, visits, outcomes, by_visit, self.covariance_by_arm)


@attrs.frozen(eq=False, slots=False)
class VisitsFit(Fit):
    endpoint: OverVisits
    trial: Encoded
    settings: Settings
    model: Model
    structure: str
    reml: Reml

    def combine(self, weights: Floats, variance: str) -> tuple[Floats, Floats, Floats]:
        """Weighted sums of the (arms, visits) means in standard units, their covariance and df."""
        raise NotImplementedError

    def other_errors(self, weights: Floats) -> dict[str, Floats]:
        """Further standard errors to report beside the one that was asked for."""
        return {}

    @functools.cached_property
    def _visit_weights(self) -> Floats:
        """A row for each visit, and then one for their average."""
        visits = len(self.model.visits)
        return np.vstack([np.eye(visits), np.full(visits, 1 / visits)])

    @functools.cached_property
    def primary(self) -> int:
        return self.endpoint.primary(list(self.model.visits))

    @property
    def primary_weights(self) -> Floats:
        """Each visit's part in the primary effect."""
        return np.asarray(self._visit_weights[self.primary])

    def _weights(self, of_arms: Floats, visits: list[int] | slice) -> Floats:
        each = np.einsum("vt,ca->vcat", self._visit_weights[visits], of_arms)
        return np.asarray(each.reshape(-1, *each.shape[2:]))

    def _figures(self, weights: Floats, variance: str) -> Effects:
        estimate, covariance, df = self.combine(weights, variance)
        variances, unit = np.diagonal(covariance), self.model.unit
        se = np.sqrt(np.where(variances > 1e-20, variances, np.nan))
        return Effects(unit * estimate + weights.sum(axis=1) @ self.model.origin, unit * se, df)

    @property
    def _pair_matrix(self) -> Floats:
        return contrasts.pair_matrix(len(self.trial.arm_labels), self.settings.comparisons)

    def effects(self) -> Effects:
        return self.effects_under(self.settings)

    def effects_under(self, settings: Settings) -> Effects:
        return self._figures(self._weights(self._pair_matrix, [self.primary]), settings.variance)

    def test_columns(self, effects: Effects) -> dict[str, Floats]:
        return self.other_errors(self._weights(self._pair_matrix, [self.primary]))

    def joint_test(self) -> omnibus.OmnibusTest:
        matrix = contrasts.pair_matrix(len(self.trial.arm_labels), "control")
        estimate, covariance, df = self.combine(
            self._weights(matrix, [self.primary]), self.settings.variance
        )
        wald = float(estimate @ np.linalg.solve(covariance, estimate))
        if np.isinf(df).all():
            return omnibus.chi_square_test(wald, len(df))
        return omnibus.f_test(wald / len(df), len(df), float(len(df) / (1 / df).sum()))

    def within_strata(self) -> None:
        """A stratum seldom has the patients for a model of its own. `subgroups` can ask for it."""

    def _by_visit(self, arms: Sequence[tuple[int, ...]]) -> pd.MultiIndex:
        """An index of each visit and the average, with each arm or pair of arms."""
        visits, codes = [*self.model.visits, AVERAGE], np.array(arms).T
        arm_index = contrasts.arm_index(self.trial.arm_labels)
        levels: Any = [pd.Index(visits, dtype=object), *[arm_index] * len(codes)]
        places: Any = [np.arange(len(visits)).repeat(len(arms)), *np.tile(codes, len(visits))]
        names = ["visit", "arm", "versus"][: 1 + len(codes)]
        return pd.MultiIndex(levels, places, names=names, verify_integrity=False)

    def _effects_by_visit(self) -> pd.DataFrame:
        weights = self._weights(self._pair_matrix, slice(None))
        columns = contrasts.reported(self._figures(weights, self.settings.variance), self.settings)
        index = self._by_visit(
            self.pairs
            if self.settings.comparisons == "all-pairs"
            else [it[:1] for it in self.pairs]
        )
        return pd.DataFrame(columns | self.other_errors(weights), index=index)

    def _means_by_visit(self) -> pd.DataFrame:
        labels, in_arm = self.trial.arm_labels, np.eye(len(self.trial.arm_labels))[self.trial.arm]
        means = self._figures(
            self._weights(np.eye(len(labels)), slice(None)), self.settings.variance
        )
        outcomes = outcomes_in(self.trial.measured)[1]
        seen = ~np.isnan(outcomes)
        counts = np.column_stack([seen, seen.any(axis=1)]).T @ in_arm
        observed = self._visit_weights @ (np.nan_to_num(outcomes).T @ in_arm / counts[:-1])
        columns = {"seen": counts.astype(int).ravel(), "observed": observed.ravel()}
        estimates = contrasts.mean_columns(means, self.settings.confidence)
        return pd.DataFrame(
            columns | estimates, self._by_visit([(at,) for at in range(len(labels))])
        )

    def _covariance_table(self) -> pd.DataFrame:
        visits, matrices = self.model.visits, self.reml.solution.covariance * self.model.unit**2
        index: pd.Index[Any] = pd.Index(visits, name="visit")
        if self.model.by_arm:
            rows = [(arm, visit) for arm in self.trial.arm_labels for visit in visits]
            index = pd.MultiIndex.from_tuples(rows, names=["arm", "visit"])
        return pd.DataFrame(matrices.reshape(-1, len(visits)), index, list(visits))

    def _model_text(self, *more: str) -> str:
        covariance = f"{self.structure} covariance{' in each arm' * self.model.by_arm}"
        return f"a mixed model for repeated measures ({', '.join(['REML', covariance, *more])})"

    def _summary(
        self, notes: Notes, *, tables: Mapping[str, pd.DataFrame], **words: str
    ) -> Summary:
        selected, idle = self.model.used()
        if idle:
            notes.remarks.append(
                f"Set aside as constant or collinear, at some visits or all: {listing(idle)}."
            )
        effects, means = self._effects_by_visit(), self._means_by_visit()
        arms, pairs = len(self.trial.arm_labels), len(self.pairs)
        primary = means.iloc[self.primary * arms :][:arms]
        return Summary(
            method=words["method"],
            source=words["source"],
            inference=words["inference"],
            selected=selected,
            arms={str(name): column.to_numpy() for name, column in primary.items()},
            tables={
                "visits": effects.iloc[:-pairs],
                "average": effects.iloc[-pairs:].droplevel("visit"),
                "visit_means": means,
                "visit_covariance": self._covariance_table(),
                **tables,
            },
        )
