"""Plots of a factor model: the factors, and the entities' time-varying effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldyn.errors import IdentificationError, listing
from paneldyn.factor.results import FactorResults
from paneldyn.panel import Calendar
from paneldyn.plots.canvas import GUIDE, TEXT, Size, label_dates, legend_beside, panels, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 10


def factors(results: FactorResults, *, ax: Axes | None = None, figsize: Size = None) -> Figure:
    """Draw the estimated common factors over the dates.

    Only the space that they span is identified, so their scale, sign and order are conventions.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> pdyn.plots.factors(pdyn.fivr("y ~ L.y + x", data).fit()).axes[0].get_xlabel()
    'time'
    """
    require(results, FactorResults, "fivu, fivr or quasi_difference_gmm")
    if not results.n_factors:
        raise IdentificationError("This fit has no factors to draw. Ask for one with factors=1.")
    calendar = results.model.design.panel.calendar
    paths = _on_calendar(results.factors, calendar)
    is_own = ax is None
    figure, (ax,) = panels(1, (5, 3), figsize, ax)
    for name, path in paths.items():
        ax.plot(path, "o-", markersize=4, label=name)
    _draw_axes(ax, calendar)
    ax.set_title("Estimated factors, up to scale and rotation", **TEXT)
    legend_beside(ax, ax.get_legend_handles_labels()[0], is_own)
    return figure


def effects(
    results: FactorResults, entities: Any = None, *, ax: Axes | None = None, figsize: Size = None
) -> Figure:
    """Draw how the entities' effects in a factor model spread at each date.

    The bands hold the middle 50% and 90% of `results.effects`. They describe the entities, and
    are not confidence intervals.

    Parameters
    ----------
    entities : label or list, optional
        Up to 10 entities whose own paths are drawn too.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.StaticFactors(N=300).draw(seed=1)
    >>> res = pdyn.quasi_difference_gmm("y ~ x1 + x2", data, factors=2).fit()
    >>> pdyn.plots.effects(res, entities=[0, 1]).axes[0].get_title()
    "The entities' effects on y"
    """
    require(results, FactorResults, "fivu, fivr or quasi_difference_gmm")
    table = results.effects
    chosen = _chosen(entities, table.index)
    calendar = results.model.design.panel.calendar
    paths = _on_calendar(table.T, calendar)
    spread = paths.quantile([0.05, 0.25, 0.5, 0.75, 0.95], axis=1).to_numpy()
    is_own = ax is None
    figure, (ax,) = panels(1, (5.5, 3.2), figsize, ax)
    for lower, alpha, label in [(0, 0.15, "middle 90%"), (1, 0.3, "middle 50%")]:
        band = spread[[lower, -1 - lower]]
        ax.fill_between(paths.index, *band, color="0.4", alpha=alpha, lw=0, label=label)
    ax.plot(paths.index, spread[2], color="0.2", label="median")
    for place in chosen:
        label = f"{table.index.name or 'entity'} {table.index[place]}"
        ax.plot(paths.iloc[:, place], "o-", markersize=3, label=label)
    _draw_axes(ax, calendar)
    ax.set_title(f"The entities' effects on {results.model.endog_names}", **TEXT)
    legend_beside(ax, [*ax.collections, *ax.lines[:-1]], is_own)
    return figure


def _on_calendar(table: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """Index the rows by position on the calendar. An absent date gets NaN, which breaks a line."""
    places = calendar.positions[calendar.labels.get_indexer(table.index)]
    return table.set_axis(places).reindex(np.arange(places.min(), places.max() + 1))


def _draw_axes(ax: Axes, calendar: Calendar) -> None:
    """Draw the zero line, and label the dates without widening the axis to the whole calendar."""
    ax.axhline(0, **GUIDE)
    limits = ax.get_xlim()
    label_dates(ax, calendar)
    ax.set_xlim(limits)


def _chosen(entities: Any, labels: pd.Index) -> list[int]:
    if entities is None:
        return []
    listed = list(entities) if pd.api.types.is_list_like(entities) else [entities]
    if len(listed) > _MOST_LINES:
        raise ValueError(f"entities= names {len(listed):,} entities. Choose at most {_MOST_LINES}.")
    if unknown := [label for label in listed if label not in labels]:
        raise ValueError(
            f"The fit has no entity {listing(map(repr, unknown))}. It has {listing(labels)}."
        )
    return labels.get_indexer(pd.Index(listed)).tolist()
