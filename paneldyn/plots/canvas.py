"""What the plots share: their panels, their labels and their axis of dates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from paneldyn.display.pyplot import pyplot
from paneldyn.panel import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Size = tuple[float, float] | None

# The user's names are text, even if they hold dollar signs.
TEXT: dict[str, Any] = {"parse_math": False, "size": "medium"}
GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.6, "zorder": 1}
MOST_NAMED_ENTITIES = 30
_MOST_PANELS = 24
_MOST_DATE_LETTERS = 56


def panels(
    count: int, each: tuple[float, float], figsize: Size, across: int = 3, **shared: bool
) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels, `across` in a row, and each of size `each` in inches."""
    if not 0 < count <= _MOST_PANELS:
        raise ValueError(f"That makes {count} panels. Choose 1 to {_MOST_PANELS} with names=.")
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
