"""The flow of patients from allocation to analysis, as CONSORT asks for it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import label_text
from trialkit.analysis.data.patient_ids import first_values, patient_codes
from trialkit.analysis.data.rows import id_columns
from trialkit.analysis.data.visits import Visit
from trialkit.analysis.results.display import Table
from trialkit.analysis.results.result import Result
from trialkit.reporting.canvas import GREY, blank, literal
from trialkit.tables import frames

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Beyond this many arms, the boxes would be too narrow to read.
MOST_ARMS_DRAWN = 5
_STATUSES = {"withdrawn": "Withdrawn", "in-error": "Randomized in error"}


@attrs.frozen
class Flow:
    """Counts of patients. Each stage has lines of a title and a count for every arm."""

    arms: list[str]
    start: tuple[str, int]
    elsewhere: int  #: in other arms, or in none
    stages: list[list[tuple[str, Any]]]

    def as_table(self) -> Table:
        rows = [[title, *map(str, counts)] for stage in self.stages for title, counts in stage]
        return Table([f"{self.start[0]}: {self.start[1]:,}", *self.arms], rows)


def _arms_of_everyone(result: Result, data: pd.DataFrame) -> "pd.Series[int] | None":
    """Each patient's arm, or -1, by the index of a row of theirs; None if rows are not patients."""
    analysis, labels = result.analysis, result.arms.index.tolist()
    column = frames.find_column(data, analysis.treatment, role="treatment")
    rows = np.arange(len(data))
    if ids := id_columns(analysis, data):
        patient = patient_codes(data, ids)
        rows = rows[patient >= 0][
            first_values(frames.level_codes(column)[patient >= 0], patient[patient >= 0])
        ]
    elif analysis.where:
        return None
    return pd.Series(frames.places_among(column, labels)[rows], data.index[rows])


def flow_of(result: Result, data: pd.DataFrame, statuses: Mapping[Any, str] | None) -> Flow:
    """`statuses` is a ledger's, by the patient IDs that index `data`."""
    prepared, count = result._prepared, len(result.arms)
    selected, everyone = np.bincount(prepared.arm, minlength=count), _arms_of_everyone(result, data)
    start, allocated, elsewhere = ("Patients selected", len(prepared.arm)), selected, 0
    followed: list[tuple[str, Any]] = []
    if everyone is not None:
        start = "Patients in the data" if statuses is None else "Randomized", len(everyone)
        elsewhere, *allocated = np.bincount(everyone + 1, minlength=count + 1).tolist()
        status = everyone.index.map(statuses or {})
        followed += [
            (title, np.bincount(everyone[status == it] + 1, minlength=count + 1)[1:])
            for it, title in _STATUSES.items()
        ]
    analyzed = result.arms["n"].to_numpy()
    lacking = np.bincount(prepared.arm[prepared.without_outcome], minlength=count)
    left_out = [
        ("Not in the selected rows", allocated - selected),
        ("No outcome", lacking),
        ("In strata that lacked an arm", selected - lacking - analyzed),
    ]
    kept = [("Analyzed", analyzed)]
    arms = result.arms
    if "seen" in arms or "missing" in arms:
        unseen = arms["missing"] if "missing" in arms else arms["n"] - arms["seen"]
        kept.append(("of whom not seen at the end point", unseen.to_numpy()))
    stages = [
        [
            ("Allocated", allocated),
            *((f"of whom {it.lower()}", n) for it, n in followed if n.any()),
        ],
        [
            ("Left out", allocated - analyzed),
            *((f"{it[0].lower()}{it[1:]}", n) for it, n in left_out if n.any()),
        ],
        kept,
    ]
    return Flow([label_text(it) for it in result.arms.index], start, elsewhere, stages)


def plot_flow(flow: Flow) -> "Figure":
    """Boxes for each arm and stage, under one for all patients."""
    count, lines = len(flow.arms), [len(stage) + (at == 0) for at, stage in enumerate(flow.stages)]
    gap, top = 1.8, 2.2 + bool(flow.elsewhere)
    height = top + sum(lines) + (gap + 1) * len(lines) + 1
    figure, (axes,) = blank(max(7.5, 2.7 * count), 0.19 * height)
    axes.set(xlim=(0, count), ylim=(height, -0.2))
    axes.axis("off")
    arrow: dict[str, Any] = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0}

    def box(centre: float, y: float, texts: list[str]) -> None:
        left, right, bottom = centre - 0.46, centre + 0.46, y + len(texts) + 1
        axes.fill([left, right, right, left], [y, y, bottom, bottom], fc="white", ec=GREY, lw=0.8)
        for line, text in enumerate(texts):
            axes.text(
                centre,
                y + line + 1,
                text,
                ha="center",
                va="center",
                fontsize=9,
                weight="normal" if line else "bold",
            )

    others = [f"in another arm or none (n = {flow.elsewhere:,})"] * bool(flow.elsewhere)
    box(count / 2, 0, [f"{flow.start[0]} (n = {flow.start[1]:,})", *others])
    axes.plot(
        [count / 2] * 2,
        [top - 0.2, top + 0.7],
        [0.5, count - 0.5],
        [top + 0.7] * 2,
        color=GREY,
        lw=1,
    )
    for arm, label in enumerate(flow.arms):
        y = top + 0.7
        for at, stage in enumerate(flow.stages):
            texts = [f"{title} (n = {counts[arm]:,})" for title, counts in stage]
            texts = [literal(label, 30)] * (at == 0) + texts
            axes.annotate("", (arm + 0.5, y + gap), (arm + 0.5, y), arrowprops=arrow)
            box(arm + 0.5, y + gap, texts)
            y += gap + len(texts) + 1
    return figure


def missing_by_visit(result: Result) -> Table | None:
    """Of each arm's selected patients, how many have no outcome at each visit that is used."""
    trial, arms = result._prepared.encoded, result.arms
    seen = {role: ~np.isnan(it) for role, it in trial.measured.items() if isinstance(role, Visit)}
    if not seen:
        return None
    roles = sorted(seen, key=lambda role: role == "outcome")
    names, flags = [label_text(it.label) for it in roles], [seen[it] for it in roles]
    if len(roles) > 1:
        names, flags = [*names, "Every visit"], [*flags, np.any(flags, axis=0)]
    total = (arms["n"] + arms["dropped"]).to_numpy()
    missing = [total - np.bincount(trial.arm[it], minlength=len(arms)) for it in flags]
    rows = [
        [name, *(f"{it} ({it / n:.0%})" for it, n in zip(row, total, strict=True))]
        for name, row in zip(names, missing, strict=True)
    ]
    return Table(
        [
            "Missing at",
            *(f"{label_text(it)} (n={n})" for it, n in zip(arms.index, total, strict=True)),
        ],
        rows,
    )
