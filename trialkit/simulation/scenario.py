"""One population, sample size and design, replicated under several analyses."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from trialkit._labels import quoted
from trialkit.analysis import contrasts
from trialkit.analysis.covariates import covariate_columns
from trialkit.analysis.encoding import number_strata, order_arms, prepare
from trialkit.analysis.kinds import AnyAnalysis, effects_by_variance
from trialkit.analysis.means import Analysis, is_binary
from trialkit.analysis.trial import Encoded, Features, Floats, Integers, Notes
from trialkit.designs.engine import Cohort, allocate
from trialkit.designs.protocol import Design
from trialkit.designs.randomize import encode_cohort
from trialkit.errors import SpecificationError, TrialkitError
from trialkit.simulation.population import Columns, Population, baseline, outcome_places, sample
from trialkit.tables import frames

_MOST_REDRAWS = 200


def _clean(values: Any) -> bool:
    """Whether a column is finite numbers, and so needs none of a table's checks."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        return False
    return values.dtype.kind != "f" or bool(np.isfinite(values.sum()))


@attrs.frozen
class Plan:
    """An analysis with its columns and arms looked up, once for all replications."""

    analysis: AnyAnalysis
    variances: tuple[str, ...]
    measured: tuple[str, ...]  #: the outcome, then any time
    strata: tuple[str, ...]
    covariates: tuple[str, ...]
    arm_codes: Integers  #: for each of the design's arms, its code in the analysis
    arm_labels: tuple[Any, ...]

    @classmethod
    def of(
        cls, analysis: AnyAnalysis, variances: tuple[str, ...], design: Design, columns: Columns
    ) -> "Plan":
        if analysis.control is None:
            analysis = attrs.evolve(analysis, control=design.arms[0])
        order = order_arms(design.arms, analysis.control, analysis.treatment)
        header = pd.DataFrame(columns=list(columns))
        roles = analysis._outcome_columns()
        measured = [frames.find_columns(header, [name], role=role)[0] for role, name in roles]
        strata = frames.find_columns(header, analysis.strata, role="stratum")
        covariates = covariate_columns(header, analysis.covariates)
        if columns[measured[0]].ndim != 2:
            raise SpecificationError(
                f"The population's outcome {quoted(measured[0])} must have shape (n, arms): "
                "one column for each arm."
            )
        for name in (*strata, *covariates):
            if columns[name].ndim != 1 or name in measured:
                raise SpecificationError(
                    f"{quoted(name)} is an outcome, so it cannot be a stratum or a covariate."
                )
        labels = tuple(design.arms[at] for at in order)
        found = tuple(measured), tuple(strata), tuple(covariates)
        return cls(analysis, variances, *found, np.argsort(order), labels)

    @property
    def shape(self) -> tuple[int, int]:
        """Variances by comparisons."""
        pairs = contrasts.pairs_of(len(self.arm_labels), self.analysis.comparisons)
        return len(self.variances), len(pairs)

    def _stratify(self, columns: Columns, size: int) -> tuple[Integers, tuple[str, ...]]:
        factors = []
        for name in self.strata:
            if _clean(columns[name]):
                codes, labels = pd.factorize(columns[name])
                factors.append(frames.Levels(codes, tuple(labels.tolist())))
            else:
                column = pd.Series(columns[name], name=name)
                factors.append(frames.complete_levels(column, role="stratum"))
        return number_strata(self.strata, factors, size)

    def lacks_an_arm(self, columns: Columns, arm: Integers) -> bool:
        stratum, labels = self._stratify(columns, len(arm))
        arms = len(self.arm_labels)
        return not np.bincount(stratum * arms + arm, minlength=len(labels) * arms).all()

    def encode(self, columns: Columns, arm: Integers) -> Encoded:
        """The observed trial, whose `arm` is in the design's order, as the analysis takes it."""
        analysis, code = self.analysis, self.arm_codes[arm]
        measured = [columns[name] for name in self.measured]
        covariates = [columns[name] for name in self.covariates]
        numeric = all(
            getattr(values, "dtype", np.dtype("O")).kind in "biuf" for values in covariates
        )
        x = np.array(covariates if numeric else [], dtype=float).reshape(-1, len(arm)).T
        plain = numeric and _clean(x) and all(map(_clean, measured))
        if plain and len(measured) > 1:
            plain = bool((measured[1] > 0).all()) and (
                isinstance(analysis, Analysis) or is_binary(measured[0])
            )
        if not plain or analysis.categorical or analysis.event_value is not None:
            used = {
                name: columns[name] for name in (*self.measured, *self.strata, *self.covariates)
            }
            used[analysis.treatment] = np.array(self.arm_labels, dtype=object)[code]
            encoded = prepare(analysis, pd.DataFrame(used), Notes()).encoded
            if len(encoded.arm_labels) < len(self.arm_labels):
                raise SpecificationError("An arm has no patients. Simulate a larger trial.")
            return encoded
        stratum, labels = self._stratify(columns, len(arm))
        return Encoded(
            outcome=measured[0].astype(float),
            time=measured[1].astype(float) if len(measured) > 1 else None,
            arm=code,
            stratum=stratum,
            features=Features(x, self.covariates, self.covariates),
            arm_labels=self.arm_labels,
            stratum_labels=labels,
        )


@attrs.frozen
class Batch:
    """The results of consecutive replications. Each list has an entry per analysis."""

    effects: list[Floats]  #: (replications, variances, [estimate, se, df], comparisons)
    failures: list[Any]  #: why each replication failed, or ""
    warned: list[Any]
    redraws: Integers


@attrs.frozen
class Scenario:
    population: Population
    size: int
    design: Design
    plans: tuple[Plan, ...]
    places: Integers  #: each of the design's arms among the potential outcomes
    seed: int
    redraw: bool

    def generator(self, replication: int, attempt: int = 0) -> np.random.Generator:
        return replication_generator(self.seed, self.size, replication, attempt)

    def _cohort(self, columns: Columns) -> Cohort:
        factors, covariates = self.design.factors, self.design.covariates
        if not all(_clean(columns.get(name)) for name in (*factors, *covariates)):
            return encode_cohort(baseline(columns), factors, covariates)
        levels = [pd.factorize(columns[name])[0] for name in factors]
        values = [columns[name] for name in covariates]
        return Cohort(
            np.array(levels, dtype=np.intp).reshape(-1, self.size).T[..., None],
            frames.joint_codes(levels, self.size)[:, None],
            np.array(values, dtype=float).reshape(-1, self.size).T[..., None],
        )

    def _trials(self, replications: Sequence[int], attempt: int) -> list[tuple[Columns, Integers]]:
        """Draw patients for each replication, and allocate them all in one pass."""
        drawn, draws = [], []
        for replication in replications:
            generator = self.generator(replication, attempt)
            drawn.append(sample(self.population, self.size, generator))
            draws.append(generator.random((self.size, 2)))
        cohort = Cohort.side_by_side([self._cohort(columns) for columns in drawn])
        arms = allocate(self.design, cohort, np.stack(draws, axis=-1), len(drawn))
        return list(zip(drawn, np.ascontiguousarray(arms), strict=True))

    def _complete_trials(self, replications: range) -> tuple[list[Any], Integers]:
        trials = self._trials(replications, 0)
        redraws = np.zeros(len(replications), dtype=np.intp)
        plans = {plan.strata: plan for plan in self.plans}.values() if self.redraw else ()
        doubtful = list(range(len(trials)))
        for attempt in range(1, _MOST_REDRAWS + 1):
            doubtful = [at for at in doubtful if any(it.lacks_an_arm(*trials[at]) for it in plans)]
            if not doubtful:
                break
            redraws[doubtful] = attempt
            again = self._trials([replications[at] for at in doubtful], attempt)
            for at, trial in zip(doubtful, again, strict=True):
                trials[at] = trial
        return trials, redraws

    def run(self, replications: range) -> Batch:
        """Replications that depend on the seed and their own numbers alone."""
        with threadpool_limits(1):
            trials, redraws = self._complete_trials(replications)
            effects = [
                np.full((len(trials), plan.shape[0], 3, plan.shape[1]), np.nan)
                for plan in self.plans
            ]
            failures = [[""] * len(trials) for _ in self.plans]
            warned = [np.zeros(len(trials), dtype=bool) for _ in self.plans]
            for at, (columns, arm) in enumerate(trials):
                own = np.arange(self.size), self.places[arm]
                seen = {name: it[own] if it.ndim == 2 else it for name, it in columns.items()}
                for number, plan in enumerate(self.plans):
                    notes = Notes()
                    try:
                        encoded = plan.encode(seen, arm)
                        found = effects_by_variance(plan.analysis, encoded, plan.variances, notes)
                    except Exception as error:  # A user's own adjuster may raise anything.
                        kind = (
                            "" if isinstance(error, TrialkitError) else f"{type(error).__name__}: "
                        )
                        failures[number][at] = f"{kind}{error}"
                    else:
                        effects[number][at] = [(it.estimate, it.se, it.df) for it in found]
                        warned[number][at] = bool(notes.warnings)
        return Batch(effects, [np.array(each, dtype=str) for each in failures], warned, redraws)


def replication_generator(
    seed: int, size: int, replication: int, attempt: int = 0
) -> np.random.Generator:
    """Designs and analyses take no part in this, so all are compared on the same patients."""
    sequence = np.random.SeedSequence(seed, spawn_key=(size, replication, attempt))
    return np.random.default_rng(sequence)


def make_scenario(
    population: Population,
    size: int,
    design: Design,
    analyses: Sequence[tuple[AnyAnalysis, tuple[str, ...]]],
    *,
    seed: int,
    redraw: bool,
) -> Scenario:
    """Check the parts against each other on one draw, so that a mistake shows at once."""
    columns = sample(population, size, replication_generator(seed, size, 0))
    places = outcome_places(population, design, columns)
    frames.find_columns(
        baseline(columns), design.factors + design.covariates, role="design's column"
    )
    plans = tuple(Plan.of(analysis, variances, design, columns) for analysis, variances in analyses)
    return Scenario(population, size, design, plans, places, seed, redraw)
