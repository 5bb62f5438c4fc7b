"""`trialkit list`: allocation lists made in advance."""

from typing import Annotated

import typer

from trialkit.cli.console import tell
from trialkit.cli.ledger.arguments import Output, SpecPath
from trialkit.cli.ledger.output import deliver, output_format
from trialkit.cli.options import Overwrite

# Whoever has seen a few arms can try every seed below this in a short time.
_GUESSABLE_SEED = 10**12


def make_list(
    spec: SpecPath,
    seed: Annotated[int, typer.Option(help="A long random number. Keep it secret.")],
    per_stratum: Annotated[int, typer.Option(help="The length of each stratum's list.")],
    start: Annotated[
        int, typer.Option(help="The first position to write, when extending a list.")
    ] = 1,
    output: Output = None,
    form: Annotated[
        str, typer.Option("--format", metavar="csv|redcap", help="Labels, or REDCap's raw codes.")
    ] = "csv",
    arm_column: Annotated[
        str | None,
        typer.Option(help="By default, arm, or redcap_randomization_group for REDCap."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Make an allocation list in advance, for each stratum."""
    from trialkit.enrollment.exports.lists import list_text
    from trialkit.spec.sections import read_spec

    output_format(None, output, overwrite, ("csv",))
    text = list_text(
        read_spec(spec),
        seed=seed,
        per_stratum=per_stratum,
        start=start,
        form=form,
        arm_column=arm_column,
    )
    deliver(text, output, overwrite)
    if seed < _GUESSABLE_SEED:
        tell("Warning: a short seed can be guessed. For a real trial use 20 or more random digits.")
