"""The tables that follow a result's estimates: its endpoint's own, and those of subgroups."""

from trialkit.analysis.results.display import Table
from trialkit.analysis.results.findings import Findings


def further_tables(result: Findings) -> dict[str, Table]:
    """By heading."""
    return {
        heading: Table([str(it.index.name), *it.columns], [list(row) for row in it.itertuples()])
        for heading, it in result._summary.printed.items()
    }
