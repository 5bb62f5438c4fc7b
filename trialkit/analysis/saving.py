"""An analysis as plain data, as `trial.toml` holds it, and variations on that."""

from collections.abc import Mapping
from typing import Any

from trialkit._fields import as_tuple
from trialkit._registry import argument_names, build, options_of
from trialkit.analysis.analyses import Analysis, AnyAnalysis, SurvivalAnalysis
from trialkit.analysis.data.conditions import vary_conditions
from trialkit.analysis.data.covariates import match_pattern
from trialkit.analysis.endpoints.missing.rules import OPTION_RULES
from trialkit.analysis.endpoints.protocol import ENDPOINTS
from trialkit.analysis.options import check_is_analysis

#: The options that describe the trial, and so hold whatever the outcome.
_TRIAL_WIDE = (
    "treatment control strata covariates categorical comparisons confidence "
    "missing_outcome sparse_strata where patient"
).split()
#: The options that describe the outcome's columns, and so hold whatever is made of them.
_OF_OUTCOME = "outcome follow_up time event censor event_value blank_means_no".split()


def analysis_to_dict(analysis: AnyAnalysis) -> dict[str, Any]:
    """Every option of an analysis, in the form of `[analysis]` in `trial.toml`."""
    check_is_analysis(analysis)
    return options_of(analysis)


def _endpoint_in(options: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The endpoint's table, and those of its options that may also stand beside it."""
    given = options.get("endpoint")
    if not isinstance(given, str | Mapping) or not (isinstance(given, str) or "name" in given):
        return {}, []
    table = {"name": given} if isinstance(given, str) else dict(given)
    taken = set(argument_names(Analysis)) - set(_OF_OUTCOME)
    return table, [it for it in argument_names(ENDPOINTS.get(table["name"])) if it not in taken]


def _flattened(options: Mapping[str, Any]) -> dict[str, Any]:
    """With the endpoint's options beside the analysis's own."""
    table, movable = _endpoint_in(options)
    moved = {key: table.pop(key) for key in movable if key in table}
    return {**options, **moved, "endpoint": table} if table else dict(options)


def analysis_from_dict(description: Mapping[str, Any]) -> AnyAnalysis:
    """The inverse of `analysis_to_dict`. With "time" and no "endpoint", a `SurvivalAnalysis`."""
    options = _flattened(description)
    if "time" in options and "endpoint" not in options:
        return build(SurvivalAnalysis, options, where="a time-to-event analysis")
    for key in _endpoint_in(options)[1]:
        if key in options:
            options["endpoint"][key] = options.pop(key)
    return build(Analysis, options, where="the analysis")


def vary(primary: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """An analysis's options with some changed. Those that the change makes void are dropped."""
    kept, changes = _flattened(primary), _flattened(changes)
    differs = {key for key in changes if changes[key] != kept.get(key)}
    if differs & {"outcome", "time", "endpoint"}:
        table, own = _endpoint_in(changes)
        same_columns = [] if differs & {"outcome", "time"} else set(own) & set(_OF_OUTCOME)
        unwanted = ENDPOINTS.get(table["name"]).refuses if table else ()
        wanted = {*_TRIAL_WIDE, *same_columns} - set(unwanted)
        kept = {key: value for key, value in kept.items() if key in wanted}
        if "covariates" not in kept:
            kept.pop("categorical", None)
    if "missing_outcome" in differs:
        void = [k for k, rules in OPTION_RULES.items() if changes["missing_outcome"] not in rules]
        kept = {key: value for key, value in kept.items() if key not in void}
    if all(isinstance(it.get("where"), Mapping) for it in (kept, changes)):
        changes["where"] = vary_conditions(kept["where"], changes["where"])
    for given, other in (("event", "censor"), ("censor", "event")):
        if given in differs and other in kept:
            kept = {k: it for k, it in kept.items() if k not in (other, *_OF_OUTCOME[-2:])}
    if "covariates" in changes and "categorical" in kept:
        declared = as_tuple(kept["categorical"])
        listed = [match_pattern(str(it), declared) for it in as_tuple(changes["covariates"])]
        kept["categorical"] = [name for name in declared if any(name in it for it in listed)]
    return kept | changes
