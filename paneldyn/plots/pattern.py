"""The picture of which entities are observed at which dates."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from paneldyn._typing import BoolArray
from paneldyn.core.results import Results
from paneldyn.panel import Frequency, Panel, as_frame, column
from paneldyn.plots.canvas import (
    MOST_NAMED_ENTITIES,
    TEXT,
    Size,
    label_dates,
    legend_beside,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 1000
_COLOURS = ("0.93", "C1", "C0")


def gaps(
    data: Any,
    variables: Hashable | Sequence[Hashable] | None = None,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    freq: Frequency = None,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Figure:
    """Draw the panel as entities by dates, with its absent and its incomplete rows.

    The entities are sorted by their first date, their last date and their gaps. If there are more
    than 1,000 entities, 1,000 are drawn, evenly spaced in this order.

    Parameters
    ----------
    data : DataFrame or results
        For results, a row is complete if it has every term of the equation, lags included.
    variables : str or list of str, optional
        For a frame: the columns that a complete row has; by default all.
    entity, time, freq
        For a frame: as in the estimators.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> pdyn.plots.gaps(firms, entity="firm", time="year").axes[0].get_title()
    '1,031 complete rows in 140 entities by 9 dates'
    """
    panel, complete = _complete_rows(data, variables, entity, time, freq)
    n_dates, n_entities = panel.shape
    states = panel.present.astype(np.int8) + complete
    first, last = states.astype(bool).argmax(axis=0), states[::-1].astype(bool).argmax(axis=0)
    order = np.lexsort([*-states[::-1], last, first])
    shown = order[np.linspace(0, n_entities - 1, min(n_entities, _MOST_ROWS)).round().astype(int)]

    by_name = n_entities <= MOST_NAMED_ENTITIES
    is_own = ax is None
    figure, (ax,) = panels(1, (5.5, 1.2 + 0.2 * n_entities if by_name else 4), figsize, ax)
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    picture = np.array([to_rgb(colour) for colour in _COLOURS])[states[:, shown].T]
    extent = (-0.5, n_dates - 0.5, n_entities, 0)
    ax.imshow(picture, aspect="auto", interpolation="nearest", extent=extent)
    label_dates(ax, panel.calendar)
    if by_name:
        ax.set_yticks(np.arange(n_entities) + 0.5, panel.entities[shown].map(str), **TEXT)
    ax.set_ylabel(panel.entities.name if by_name else "entities, sorted by their dates", **TEXT)
    title = f"{complete.sum():,} complete rows in {n_entities:,} entities by {n_dates:,} dates"
    ax.set_title(title, **TEXT)
    keys = zip(_COLOURS, ("absent", "incomplete", "complete"), strict=True)
    patches = [Patch(facecolor=colour, edgecolor="0.6", label=name) for colour, name in keys]
    legend_beside(ax, patches[::-1], is_own, below=True)
    return figure


def _complete_rows(data: Any, variables: Any, *keys: Any) -> tuple[Panel, BoolArray]:
    if isinstance(data, Results):
        if any(option is not None for option in (variables, *keys)):
            raise ValueError(
                "Results carry their own variables, entities and dates. Leave out variables=, "
                "entity=, time= and freq=."
            )
        design = data.model.design_with_data()
        return design.panel, design.complete
    frame = as_frame(data)
    panel = Panel.from_frame(frame, *keys).checked(takes_lags=False)
    if variables is None:
        return panel, panel.to_grid(frame.notna().all(axis=1).to_numpy(), False)
    known = np.ones(len(frame), dtype=bool)
    for name in [variables] if isinstance(variables, str | int) else variables:
        known &= column(frame, name).notna().to_numpy()
    return panel, panel.to_grid(known, False)
