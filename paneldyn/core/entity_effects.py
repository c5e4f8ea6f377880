"""Each entity's own effect, as a constant or a line, on the rows of a fit or on new rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.panel import Panel


def entity_lines(values: FloatArray, panel: Panel, has_trend: bool) -> pd.DataFrame:
    """Return each entity's intercept (`effect`) and `trend`, from `values` that lie on a line.

    An entity with too few values to fix its line is left out.
    """
    is_known = ~np.isnan(values)
    entities = np.flatnonzero(is_known.sum(axis=0) > has_trend)
    first = is_known.argmax(axis=0)[entities]
    last = len(values) - 1 - is_known[::-1].argmax(axis=0)[entities]
    start, trend = values[first, entities], np.zeros(len(entities))
    if has_trend:
        trend = (values[last, entities] - start) / (last - first)
    return pd.DataFrame({"effect": start - trend * first, "trend": trend}, panel.entities[entities])


def lines_on_grid(lines: pd.DataFrame, old: Panel, new: Panel) -> FloatArray:
    """Extend the `entity_lines` of a fit over a new panel; NaN for an entity that has none."""
    first = new.calendar.positions[new.calendar.labels.get_indexer(old.calendar.labels[:1])]
    dates = np.arange(len(new.calendar)) - first + old.calendar.positions[0]
    effect, trend = lines.reindex(new.entities).to_numpy().T
    return np.asarray(effect + np.outer(dates, trend))
