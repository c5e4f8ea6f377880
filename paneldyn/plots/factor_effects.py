"""The plot of the entities' time-varying effects in a factor model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from paneldyn.errors import listing
from paneldyn.factor.results import FactorResults
from paneldyn.plots.canvas import GUIDE, TEXT, Size, label_dates, panels, require

_MOST_LINES = 10


def effects(results: Any, entities: Any = None, *, figsize: Size = None) -> Any:
    """Draw how the entities' effects in a factor model spread at each date.

    The bands hold the middle 50% and 90% of `results.effects`. They describe the entities, and
    are no confidence intervals.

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
    places = calendar.positions[calendar.labels.get_indexer(table.columns)]
    # Dates without an estimate break the lines.
    paths = table.T.set_axis(places).reindex(np.arange(places.min(), places.max() + 1))
    spread = paths.quantile([0.05, 0.25, 0.5, 0.75, 0.95], axis=1).to_numpy()
    figure, (ax,) = panels(1, (5.5, 3.2), figsize)
    for lower, alpha, label in [(0, 0.15, "middle 90%"), (1, 0.3, "middle 50%")]:
        band = spread[[lower, -1 - lower]]
        ax.fill_between(paths.index, *band, color="0.4", alpha=alpha, lw=0, label=label)
    ax.plot(paths.index, spread[2], color="0.2", label="median")
    for place in chosen:
        label = f"{table.index.name or 'entity'} {table.index[place]}"
        ax.plot(paths.iloc[:, place], "o-", markersize=3, label=label)
    ax.axhline(0, **GUIDE)
    limits = ax.get_xlim()
    label_dates(ax, calendar)
    ax.set_xlim(limits)
    ax.set_title(f"The entities' effects on {results.model.endog_names}", **TEXT)
    handles = [*ax.collections, *ax.lines[:-1]]
    labels = [handle.get_label() for handle in handles]
    legend = figure.legend(handles, labels, loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _chosen(entities: Any, labels: pd.Index) -> list[int]:
    if entities is None:
        return []
    listed = list(entities) if pd.api.types.is_list_like(entities) else [entities]
    if len(listed) > _MOST_LINES:
        raise ValueError(f"entities= names {len(listed):,}. Choose at most {_MOST_LINES}.")
    if unknown := [label for label in listed if label not in labels]:
        raise ValueError(
            f"The fit has no entity {listing(map(repr, unknown))}. It has {listing(labels)}."
        )
    return labels.get_indexer(listed).tolist()
