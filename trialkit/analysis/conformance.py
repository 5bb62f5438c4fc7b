"""The laws that every adjuster must obey, as a check that its author can run."""

import contextlib
import json
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd

from trialkit._fields import as_tuple, check_choice, check_whole
from trialkit.analysis.adjusters.protocol import ADJUSTERS, Adjuster
from trialkit.analysis.adjusters.saved_models import UnsavedPartError
from trialkit.analysis.analyses import Analysis
from trialkit.analysis.data.encoding import prepare
from trialkit.analysis.inference.variance import VARIANCES
from trialkit.analysis.saving import effects_by_variance
from trialkit.analysis.trial import Floats, Notes, TrialData
from trialkit.errors import ConformanceError

_COVARIATES = ["x1", "x2", "x3"]
_Change = Callable[[pd.DataFrame], pd.DataFrame]

#: Changes to a table that must not move the result, apart from its sign when arms are swapped.
_LAWS: dict[str, _Change] = {
    "repeat": lambda data: data,
    "shuffle-rows": lambda data: data.sample(frac=1, random_state=0),
    "rename-strata": lambda data: data.assign(
        site=data["site"].map({"a": "z", "b": "y", "c": "x"})
    ),
    "shift": lambda data: data.assign(x1=data["x1"] + 50, x2=data["x2"] - 3),
    "rescale": lambda data: data.assign(x1=data["x1"] * 1000, x3=data["x3"] / 7),
    "swap-arms": lambda data: data.assign(arm=1 - data["arm"]),
}


def example_trial(outcome: str, seed: int) -> pd.DataFrame:
    """Three strata, three covariates, and an outcome that no linear model fits exactly."""
    generator = np.random.default_rng(seed)
    site = np.repeat(["a", "b", "c"], [50, 60, 70])
    arm = np.arange(len(site)) % 5 // 3
    x = np.column_stack(
        [generator.normal(size=(len(site), 2)), generator.integers(4, size=len(site))]
    )
    signal = 0.8 * x[:, 0] - 0.2 * x[:, 1] ** 2 + arm * (0.4 + 0.3 * x[:, 1]) + 0.5 * (site == "b")
    outcomes = {
        "continuous": signal + generator.normal(size=len(site)),
        "binary": signal > generator.logistic(size=len(site)),
        "count": generator.poisson(np.exp(signal)),
    }
    return pd.DataFrame(x, columns=_COVARIATES).assign(site=site, arm=arm, y=outcomes[outcome])


def _figures(analysis: Analysis, data: pd.DataFrame) -> Floats:
    """The estimate, and its standard error under each variance."""
    encoded = prepare(analysis, data, Notes()).encoded
    effects = effects_by_variance(analysis, encoded, VARIANCES, Notes())
    return np.concatenate([effects[0].estimate, *(each.se for each in effects)])


def _changes_its_input(adjuster: Adjuster, analysis: Analysis, data: pd.DataFrame) -> bool:
    given, kept = (TrialData.arrange(prepare(analysis, data, Notes()).encoded) for _ in range(2))
    adjuster.fit(given)
    pairs = zip(attrs.astuple(given), attrs.astuple(kept), strict=True)
    same_features = np.array_equal(given.features.values, kept.features.values)
    return not same_features or any(
        isinstance(left, np.ndarray) and not np.array_equal(left, right) for left, right in pairs
    )


def check_adjuster(
    adjuster: Adjuster, *, outcome: str = "continuous", skip: Sequence[str] = (), seed: int = 0
) -> None:
    """Check that an adjuster's results depend on the trial, and not on how it is written down.

    This cannot show that Assumption 3 holds; use `simulate` to check coverage.

    Parameters
    ----------
    adjuster
        It is tried on 180 patients in three strata, with covariates x1, x2 and x3.
    outcome
        "continuous", "binary" or "count".
    skip
        Laws that do not apply, from "repeat", "shuffle-rows", "rename-strata", "shift", "rescale"
        and "swap-arms". For example, fixed vectors are in the covariates' units.
    seed
        Chooses the trial.

    Raises
    ------
    TrialkitError
        Naming the first law that is broken.

    Examples
    --------
    >>> import trialkit as tk
    >>> tk.check_adjuster(tk.FixedVectors([1, 0, 0]), skip=["rescale"])
    """
    check_choice("outcome", outcome, ("continuous", "binary", "count"))
    check_whole("seed", seed, least=0)
    for law in as_tuple(skip):
        check_choice("law", law, _LAWS)
    analysis = Analysis(
        outcome="y", treatment="arm", strata=["site"], covariates=_COVARIATES, adjuster=adjuster
    )
    name, data = type(adjuster).__name__, example_trial(outcome, seed)
    if ADJUSTERS.name_of(adjuster):
        saved = json.dumps(ADJUSTERS.to_dict(adjuster), default=repr)
        with contextlib.suppress(UnsavedPartError):  # A plain refusal changes nothing.
            if ADJUSTERS.from_dict(json.loads(saved)) != adjuster:
                raise ConformanceError(f"{name} changes when it is saved as JSON and loaded.")
    if _changes_its_input(adjuster, analysis, data):
        raise ConformanceError(f"{name} changes the arrays that it is given. Work on copies.")
    expected = _figures(analysis, data)
    for law in (law for law in _LAWS if law not in as_tuple(skip)):
        found = _figures(analysis, _LAWS[law](data))
        found[0] *= -1 if law == "swap-arms" else 1
        if np.abs(found - expected).max() > 1e-6 * expected[1]:
            raise ConformanceError(
                f"{name} breaks the law {law!r}: the estimate went from {expected[0]:.8g} to "
                f"{found[0]:.8g}, and its standard error from {expected[1]:.8g} to {found[1]:.8g}."
            )
