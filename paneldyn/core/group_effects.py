"""Estimated effects by group and date, which have no place among a fit's coefficients."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.design import Design
from paneldyn.formula.spec import group_effects_name


def effect_tables(design: Design, values: FloatArray) -> dict[str, pd.DataFrame]:
    """Label the effects of each term, as dates by groups.

    `values` runs term by term, within a term group by group, and within a group over the dates of
    the calendar. It is NaN where the sample says nothing about an effect.
    """
    calendar, tables, start = design.panel.calendar, {}, 0
    terms = {group_effects_name(term): term for term in design.spec.group_effects}
    for name in design.groups:
        variable, *crossed = terms[name].variables
        groups = design.group_labels(name) if crossed else list(design.memory.learned[variable])
        part = values[start : start + len(groups) * len(calendar)].reshape(len(groups), -1)
        tables[name] = pd.DataFrame(part.T[calendar.positions], calendar.labels, groups)
        start += part.size
    return tables


def effects_on_grid(
    tables: Mapping[str, pd.DataFrame], design: Design, unknown: float = 0.0
) -> FloatArray:
    """Return the sum of each row's effects, as dates by entities.

    An effect that was not estimated counts as `unknown`. In the data of the fit that is zero, as
    is the coefficient of a dropped column.
    """
    calendar, total = design.panel.calendar, np.zeros(design.panel.shape)
    for name, table in tables.items():
        values = np.full((len(calendar), table.shape[1]), np.nan)
        values[calendar.positions] = table.reindex(calendar.labels).to_numpy()
        codes = design.groups[name]
        found = np.take_along_axis(values, np.nan_to_num(codes).astype(np.intp), axis=1)
        total += np.where(np.isnan(codes), np.nan, np.nan_to_num(found, nan=unknown))
    return total
