"""An analysis made ready to run on many simulated trials, without building a table for each."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import quoted
from trialkit.analysis import analyses as means
from trialkit.analysis.analyses import Analysis
from trialkit.analysis.data.column_names import is_censoring
from trialkit.analysis.data.covariates import covariate_columns
from trialkit.analysis.data.encoding import number_strata, order_arms, prepare
from trialkit.analysis.inference import contrasts
from trialkit.analysis.inference.estimator import Moments
from trialkit.analysis.saving import AnyAnalysis, effects_by_variance
from trialkit.analysis.trial import (
    Encoded,
    Features,
    Flags,
    Floats,
    Integers,
    Notes,
    is_binary,
    stratum_text,
)
from trialkit.designs.protocol import Design
from trialkit.errors import DataError, SpecificationError, TrialkitError
from trialkit.simulation.population import Columns, is_clean
from trialkit.tables import frames

_SMALL_CODE = 64


@attrs.frozen(slots=False)
class Observed:
    """One simulated trial. It keeps what several analyses of it would each work out."""

    columns: Columns
    arm: Integers  #: positions in the design's arms
    _strata: dict[tuple[str, ...], tuple[Integers, tuple[str, ...]]] = attrs.Factory(dict)

    def strata(self, names: tuple[str, ...]) -> tuple[Integers, tuple[str, ...]]:
        if names not in self._strata:
            self._strata[names] = _stratify(names, self.columns, len(self.arm))
        return self._strata[names]

    def lacks_an_arm(self, names: tuple[str, ...], arms: int) -> bool:
        stratum, labels = self.strata(names)
        return not np.bincount(stratum * arms + self.arm, minlength=len(labels) * arms).all()


@functools.lru_cache(maxsize=4096)
def _coded_stratum_text(names: tuple[str, ...], kinds: str, code: int) -> str:
    digits = np.unravel_index(code, (_SMALL_CODE,) * len(names))
    values = (bool(it) if kind == "b" else int(it) for it, kind in zip(digits, kinds, strict=True))
    return stratum_text(names, tuple(values))


def _stratify(
    names: tuple[str, ...], columns: Columns, size: int
) -> tuple[Integers, tuple[str, ...]]:
    factors = [columns[name] for name in names]
    kinds = "".join(values.dtype.kind for values in factors)
    if 0 < len(names) < 3 and set(kinds) <= set("biu"):
        # Small whole numbers are their own codes, which is several times quicker.
        codes = np.array(factors, dtype=np.intp)
        if codes.min() >= 0 and codes.max() < _SMALL_CODE:
            joint = codes[0] if len(names) == 1 else codes[0] * _SMALL_CODE + codes[1]
            present = np.bincount(joint).nonzero()[0]
            labels = tuple(_coded_stratum_text(names, kinds, code) for code in present.tolist())
            return present.searchsorted(joint), labels
    series = (pd.Series(values, name=name) for name, values in zip(names, factors, strict=True))
    return number_strata(names, [frames.complete_levels(it, role="stratum") for it in series], size)


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, TrialkitError) else f"{type(error).__name__}: {error}"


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
        # A simulated trial has one row for each patient.
        analysis = attrs.evolve(analysis, where=None, patient=None, per_patient=None)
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
        if isinstance(analysis, Analysis):
            means.target_shares(analysis, labels)
        found = tuple(measured), tuple(strata), tuple(covariates)
        return cls(analysis, variances, *found, np.argsort(order), labels)

    @property
    def shape(self) -> tuple[int, int]:
        """Variances by comparisons."""
        pairs = contrasts.pairs_of(len(self.arm_labels), self.analysis.comparisons)
        return len(self.variances), len(pairs)

    def _needs_no_checks(self, measured: list[Any], covariates: list[Any]) -> bool:
        analysis = self.analysis
        if analysis.categorical or analysis.event_value is not None or analysis.blank_means_no:
            return False
        if analysis._outcome_columns()[0][0] == "censor" or is_censoring(self.measured[0]):
            return False
        if not all(map(is_clean, measured)) or any(
            it.dtype.kind not in "biuf" for it in covariates
        ):
            return False
        if len(measured) == 1:
            return True
        is_count = isinstance(analysis, Analysis)
        return bool((measured[1] > 0).all()) and (is_count or is_binary(measured[0]))

    def encode(self, trial: Observed) -> Encoded:
        """Finite numbers are taken as they are, and all else goes the way of a user's table."""
        columns, arm = trial.columns, self.arm_codes[trial.arm]
        measured = [columns[name] for name in self.measured]
        covariates = [columns[name] for name in self.covariates]
        if self._needs_no_checks(measured, covariates):
            x = np.ascontiguousarray(np.array(covariates, dtype=float).reshape(-1, len(arm)).T)
            if is_clean(x):
                stratum, labels = trial.strata(self.strata)
                return Encoded(
                    outcome=measured[0].astype(float),
                    time=measured[1].astype(float) if len(measured) > 1 else None,
                    arm=arm,
                    stratum=stratum,
                    features=Features(x, self.covariates, self.covariates),
                    arm_labels=self.arm_labels,
                    stratum_labels=labels,
                )
        if len(np.unique(arm)) < len(self.arm_labels):
            raise DataError("An arm has no patients. Simulate a larger trial.")
        used = {name: columns[name] for name in (*self.measured, *self.strata, *self.covariates)}
        used[self.analysis.treatment] = np.array(self.arm_labels, dtype=object)[arm]
        return prepare(self.analysis, pd.DataFrame(used), Notes()).encoded

    def run(self, trials: Sequence[Observed]) -> tuple[Floats, Any, Flags]:
        """The trials' effects, failures and warnings, as `Batch` holds them."""
        analysis = self.analysis
        effects = np.full((len(trials), self.shape[0], 3, self.shape[1]), np.nan)
        failures, warned = [""] * len(trials), np.zeros(len(trials), dtype=bool)
        by_strata: dict[int, dict[int, Moments]] = {}
        for at, trial in enumerate(trials):
            notes = Notes()
            try:
                encoded = self.encode(trial)
                if isinstance(analysis, Analysis):
                    moments = means.estimate(analysis, encoded, notes).moments
                    by_strata.setdefault(len(moments.sizes), {})[at] = moments
                else:
                    found = effects_by_variance(analysis, encoded, self.variances, notes)
                    effects[at] = [(it.estimate, it.se, it.df) for it in found]
            except Exception as error:  # A user's own adjuster may raise anything.
                failures[at] = _reason(error)
            warned[at] = bool(notes.warnings)
        for group in by_strata.values():
            self._finish(group, effects, failures)
        return effects, np.array(failures, dtype=str), warned

    def _finish(self, group: dict[int, Moments], effects: Floats, failures: list[str]) -> None:
        """Work out the variances of many trials at once."""
        assert isinstance(self.analysis, Analysis)
        stacked, rows = Moments.stack(list(group.values())), np.array(list(group))
        for place, variance in enumerate(self.variances):
            found = means.mean_effects(self.analysis, stacked, self.arm_labels, variance)
            effects[rows, place] = np.stack([found.estimate, found.se, found.df], axis=1)
            for at in rows[np.isnan(found.se).any(axis=1)]:
                try:
                    means.checked_effects(self.analysis, group[at], self.arm_labels, variance)
                except DataError as error:
                    failures[at] = _reason(error)
        effects[[at for at in group if failures[at]]] = np.nan
