"""The true value of each contrast in a population."""

from typing import Any

import attrs
import numpy as np

from trialkit.analysis.analyses import Analysis
from trialkit.analysis.inference import contrasts
from trialkit.analysis.saving import effects_by_variance, variance_of, without_adjustment
from trialkit.analysis.trial import Floats, Notes
from trialkit.errors import DataError
from trialkit.simulation.plan import Observed, Plan
from trialkit.simulation.population import sample
from trialkit.simulation.scenario import Scenario, replication_generator

_PATIENTS = 500_000
_PIECE = 5_000


def estimand(scenario: Scenario, plan: Plan) -> tuple[object, ...]:
    """What the truth depends on, apart from the population."""
    analysis = plan.analysis
    return (
        plan.measured,
        analysis.contrast,
        analysis.comparisons,
        analysis.event_value,
        analysis.blank_means_no,
        analysis._outcome_columns()[0][0],
        () if isinstance(analysis, Analysis) else plan.strata,
        tuple(scenario.places[np.argsort(plan.arm_codes)]),
    )


def true_effects(scenario: Scenario, plan: Plan) -> Floats:
    """From the population's stated means, or else from many patients seen under every arm."""
    analysis, arms = plan.analysis, len(scenario.places)
    as_drawn = analysis.event_value is None and not analysis.blank_means_no
    if scenario.population.means and len(plan.measured) == 1 and as_drawn:
        means = np.array(scenario.population.means)[scenario.places[np.argsort(plan.arm_codes)]]
        linked, _, defined = contrasts.link(means.astype(float), analysis.contrast)
        if not defined.all():
            raise DataError(f"The population's means have no {analysis.contrast}.")
        return contrasts.pair_matrix(arms, analysis.comparisons) @ linked

    # Strata have no bearing on a mean, but do on a hazard ratio.
    strata = () if isinstance(analysis, Analysis) else plan.strata
    plain = attrs.evolve(without_adjustment(analysis), strata=strata, missing_outcome="drop")
    pieces: dict[str, list[Any]] = {name: [] for name in (*plan.measured, *strata)}
    for piece in range(_PATIENTS // _PIECE):
        columns = sample(
            scenario.population, _PIECE, replication_generator(scenario.seed, 0, piece)
        )
        for name, values in pieces.items():
            drawn = np.asarray(columns[name])
            values.append(
                drawn[:, scenario.places].ravel() if drawn.ndim == 2 else drawn.repeat(arms)
            )
    everyone = {name: np.concatenate(values) for name, values in pieces.items()}
    bare = attrs.evolve(plan, analysis=plain, strata=strata, covariates=())
    encoded = bare.encode(Observed(everyone, np.tile(np.arange(arms), _PATIENTS)))
    return effects_by_variance(plain, encoded, [variance_of(plain)], Notes())[0].estimate
