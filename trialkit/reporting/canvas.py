"""What the plots share."""

from typing import TYPE_CHECKING, Any

from trialkit._extras import require
from trialkit._labels import label_text, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
GREY = "#666666"


def colour(position: int) -> str:
    return _COLOURS[position % len(_COLOURS)]


def blank(
    width: float, height: float, *, panels: int = 1, rows: int = 1, **shared: Any
) -> tuple["Figure", Any]:
    """A figure that belongs to no window, and its axes, row by row."""
    require("matplotlib", extra="plots", purpose="Plotting")
    from trialkit.reporting.figure import InlineFigure

    figure = InlineFigure(figsize=(width, height), layout="constrained")
    grid = figure.subplots(rows, panels, squeeze=False, **shared).ravel()
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def literal(label: object, most: int = 28) -> str:
    """A label short enough to leave room for the plot, and never read as mathematics."""
    text = printable(label_text(label))
    text = text if len(text) <= most else text[: most - 1] + "…"
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    return (" " * text.startswith("_") + text).replace("$", r"\$")


def label_log_axis(axes: Any) -> None:
    """Put a few plain numbers on a logarithmic x axis, however narrow its range."""
    from matplotlib import ticker

    low, high = axes.get_xlim()
    decades = ticker.LogLocator(subs=(1, 2, 5) if high / low < 50 else (1,), numticks=5)
    axes.xaxis.set_major_locator(decades if high / low > 5 else ticker.MaxNLocator(5))
    axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
