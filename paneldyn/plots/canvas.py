"""What the plots share: their panels, their labels and their axis of dates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from paneldyn.display.pyplot import pyplot
from paneldyn.display.responses import figure_and_axes
from paneldyn.panel import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Size = tuple[float, float] | None

# Show the user's names literally: matplotlib would read dollar signs as mathematics.
TEXT: dict[str, Any] = {"parse_math": False, "size": "medium"}
GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.6, "zorder": 1}
MOST_NAMED_ENTITIES = 30
_MOST_PANELS = 24
_MOST_DATE_LETTERS = 56


def panels(
    count: int,
    each: tuple[float, float],
    figsize: Size,
    ax: Axes | None = None,
    across: int = 3,
    **shared: bool,
) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels, `across` in a row, and each of size `each` in inches.

    The user's `ax` takes the place of a new figure with one panel.
    """
    if ax is not None:
        if count != 1:
            raise ValueError(
                f"ax= holds one panel, and this plot has {count}. Choose one with names=."
            )
        figure, ax = figure_and_axes(ax, figsize)
        return figure, [ax]
    if not 0 < count <= _MOST_PANELS:
        raise ValueError(
            f"The plot would have {count} panels. Choose 1 to {_MOST_PANELS} with names=."
        )
    rows = -(-count // across)
    columns = -(-count // rows)
    figure, axes = pyplot().subplots(
        rows,
        columns,
        figsize=figsize or (1.5 + each[0] * columns, 0.7 + each[1] * rows),
        squeeze=False,
        layout="constrained",
        **shared,
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def legend_beside(ax: Axes, handles: Sequence[Any], is_own: bool, below: bool = False) -> None:
    """Put a legend outside the panel: on the figure if we made it, or else on the user's `ax`."""
    options: dict[str, Any] = {
        "handles": handles,
        "frameon": False,
        "ncols": len(handles) if below else 1,
    }
    if is_own:
        legend = ax.figure.legend(loc=f"outside {'lower' if below else 'right'} center", **options)
    elif below:
        legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), **options)
    else:
        legend = ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), **options)
    for text in legend.get_texts():
        text.set_parse_math(False)


def label_dates(ax: Axes, calendar: Calendar) -> None:
    """Label an axis of positions on the calendar with as many of its dates as fit."""
    names = np.array(calendar.names(calendar.positions))
    room = _MOST_DATE_LETTERS // (max(map(len, names)) + 1)
    shown = calendar.positions % -(-len(calendar) // max(room, 1)) == 0
    ax.set_xticks(calendar.positions[shown], names[shown], **TEXT)
    ax.set_xlabel(calendar.name, **TEXT)


def coverage(alpha: float) -> str:
    """Write the level of a confidence interval: '95%'."""
    return f"{100 * (1 - alpha):g}%"


def require(results: object, kind: type, source: str) -> None:
    """Raise unless `results` is an instance of `kind`. `source` names what gives such results."""
    if not isinstance(results, kind):
        raise TypeError(f"This plot needs the results of {source}, not a {type(results).__name__}.")
