"""The parts of `trial.toml` that enrollment reads: `[trial]` and `[levels]`."""

from pathlib import Path

from trialkit._fields import check_keys
from trialkit.designs.protocol import Design
from trialkit.enrollment.creation import check_settings
from trialkit.enrollment.exports.patients import check_column_names
from trialkit.enrollment.ledger import Ledger
from trialkit.spec.sections import Spec
from trialkit.spec.variables import Variable, variables_for

TRIAL_KEYS = ("name", "blinded", "max_patients", "redcap")


def spec_variables(spec: Spec, design: Design) -> tuple[Variable, ...]:
    """What `[levels]` says is asked about each patient."""
    with spec.section("levels", required=False) as levels:
        variables = variables_for(design, levels)
        check_column_names(variables)
    return variables


def create_ledger(path: Path, spec: Spec, *, actor: str | None) -> Ledger:
    """Start the trial that a specification describes."""
    design = spec.design
    # Both sections are checked here first, so that an error names the file and the section.
    spec_variables(spec, design)
    with spec.section("trial", required=False) as table:
        check_keys(table, TRIAL_KEYS, where="the section")
        settings = check_settings(**{key: table[key] for key in table if key != "redcap"})
    return Ledger.create(path, design, levels=spec.sections.get("levels"), actor=actor, **settings)
