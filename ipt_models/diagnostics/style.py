"""What all plots share. Series differ in marker or line, and in colour (Okabe and Ito's)."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

from ..errors import require

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
LINES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 2)))


def prepared_axes(ax: Any, height: float = 4.0, width: float = 6.4) -> Any:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel_axes(ax: Any, count: int) -> list[Any]:
    """The axes given, or a new figure of panels, three to a row."""
    if ax is not None or count == 1:
        return [prepared_axes(ax)]
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(3.8 * columns, 3.4 * rows), layout="constrained")
    return [prepared_axes(figure.add_subplot(rows, columns, n + 1)) for n in range(count)]


def plain_text(label: Any) -> str:
    """Keep dollar signs from starting mathematics."""
    return str(label).replace("$", r"\$")


def styles() -> Iterator[tuple[str, str, Any]]:
    return cycle(zip(COLOURS, MARKERS, LINES, strict=True))


def finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xlabel=plain_text(xlabel), ylabel=ylabel)
    # Labels are passed in full because matplotlib hides those that start with an underscore.
    shown = [artist for artist in (*ax.lines, *ax.collections, *ax.patches) if artist.get_gid()]
    labels = [plain_text(artist.get_gid()) for artist in shown]
    # Above the axes, where it covers nothing.
    columns = 1 + (max(map(len, labels)) < 30 and len(labels) > 1)
    ax.legend(
        shown, labels, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns
    )
    return ax.figure
