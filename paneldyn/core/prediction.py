"""Evaluate a fit's regressors on new rows, and its effects by group and date on any rows."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design, build_design, caller_namespace
from paneldyn.design.build import time_effect_grids
from paneldyn.errors import PanelDataError, listing, warn
from paneldyn.formula.spec import group_effects_name
from paneldyn.panel import Calendar, Frequency, Panel
from paneldyn.panel.frame import panel_keys


def panel_of_new_rows(
    old: Calendar, frame: pd.DataFrame, entity: Hashable, time: Hashable, freq: Frequency
) -> tuple[Panel, BoolArray]:
    """Lay out new rows on a calendar that extends the fit's, and mark the dates that are new."""
    entities, times = panel_keys(frame, entity, time)
    # On their own, dates such as 1980 and 1984 would pass for neighbours.
    known = pd.Series(old.labels.array)
    both = pd.Series(pd.concat([known, times], ignore_index=True), name=times.name)
    calendar, dates = Calendar.read(both, freq, defer=bool(old.doubts))
    if calendar.step != old.step:
        raise PanelDataError(
            f"The new dates fall between those of the fit ({old}). Keep only the rows on that "
            "calendar."
        )
    is_new = ~np.isin(np.arange(len(calendar)), dates[: len(known)])
    return Panel.on_calendar(entities, calendar, dates[len(known) :]), is_new


def regressors_on(old: Design, frame: pd.DataFrame, panel: Panel, full_dummies: bool) -> Design:
    """Evaluate the regressors on new rows, with the same coding as in the fit."""
    design = build_design(
        replace(old.spec, dependents=(), instruments=None),
        frame,
        panel,
        old.memory.namespace(caller_namespace()),
        learned=old.memory.learned,
        full_dummies=full_dummies,
        is_new=True,
    )
    if changed := set(design.regressors) ^ set(old.regressors):
        raise PanelDataError(
            f"The new data give other columns than those of the fit: {listing(sorted(changed))}"
            ". Give each variable the type that it had in the fit."
        )
    for term in old.spec.regressors:
        is_relative = any(variable.code in old.memory.relative for variable in term.variables)
        if is_relative and not all(design.repeats(old, name) for name in old.columns[term]):
            raise PanelDataError(
                f"{term} depends on the other rows of its frame, so it does not mean on the "
                "new data what it meant in the fit. Make it a column before the fit."
            )
    for term in (*old.spec.group_effects, *old.spec.absorbed):
        if any(variable.code in old.memory.relative for variable in term.variables):
            raise PanelDataError(
                f"The groups {term} depend on the other rows of their frame, so new data would "
                "get other groups than the fit. Make them a column before the fit."
            )
    return design


def rows_with_effects(
    design: Design, unknown: Collection[str], group_effects: Mapping[str, pd.DataFrame] | None
) -> BoolArray:
    """Mark the rows that have none of the `unknown` time effects, and all `group_effects`."""
    grids, lacks = design.grids, np.zeros(design.panel.shape, dtype=bool)
    if unknown and not design.time_effects:  # the dummies are written by hand
        grids = time_effect_grids(design.panel, design.complete_dates)
    for name in grids.keys() & unknown:
        lacks |= grids[name] > 0
    if group_effects is not None:
        lacks |= np.isnan(effects_on_grid(group_effects, design, unknown=np.nan))
    return ~lacks


def where_effects_are_known(
    design: Design, old: Design, group_effects: Mapping[str, pd.DataFrame] | None, is_new: BoolArray
) -> Design:
    """Leave out the rows whose date has no estimated effect, and refuse dates new to the fit.

    A date outside the subset has no effect, but its rows may stay in the frame to supply lags.
    """
    unknown = [name for name in design.time_effects if name not in old.time_effects]
    lacks = ~rows_with_effects(design, unknown, group_effects)
    if not (lacks := lacks & design.complete).any():
        return design
    if (is_unseen := lacks & is_new[:, None]).any():
        effect = listing(unknown) or f"effect of {listing(group_effects or ())}"
        where = design.panel.describe(is_unseen)
        raise PanelDataError(f"The fit has no {effect} for {where}. Leave those dates out.")
    return without_rows(design, lacks, "The fit has no effect of the date")


def effect_tables(design: Design, values: FloatArray) -> dict[str, pd.DataFrame]:
    """Label the effects of each term, as dates by groups.

    `values` runs term by term, within a term group by group, and within a group over the dates of
    the calendar. It is NaN where the sample says nothing about an effect.
    """
    calendar, tables, start = design.panel.calendar, {}, 0
    terms = {group_effects_name(term): term for term in design.spec.group_effects}
    for name, term in terms.items():
        variable, *crossed = term.variables
        groups = design.group_labels(name) if crossed else list(design.memory.learned[variable])
        part = values[start : start + len(groups) * len(calendar)].reshape(len(groups), -1)
        tables[name] = pd.DataFrame(part.T[calendar.positions], calendar.labels, groups)
        start += part.size
    return tables


def level_tables(design: Design, values: FloatArray) -> dict[str, pd.Series]:
    """Label the effects of each term in absorb(). They are the last of `values`, term by term."""
    terms, tables = design.absorbed_levels or {}, {}
    start = len(values) - sum(map(len, terms.values()))
    for name, levels in terms.items():
        tables[name] = pd.Series(values[start : start + len(levels)], levels, name=name).dropna()
        start += len(levels)
    return tables


def levels_on_grid(tables: Mapping[str, pd.Series], design: Design) -> FloatArray:
    """Return the sum of each row's absorbed effects; NaN where a level has no estimate."""
    total = np.zeros(design.panel.shape)
    for name, levels in (design.absorbed_levels or {}).items():
        values = np.append(tables[name].reindex(levels).to_numpy(), np.nan)
        total += values[np.nan_to_num(design.grids[name], nan=-1).astype(np.intp)]
    return total


def where_levels_are_known(design: Design, tables: Mapping[str, pd.Series]) -> Design:
    """Leave out the rows with a level of absorb() that has no estimate, and say which."""
    for name, levels in (design.absorbed_levels or {}).items():
        unknown = np.flatnonzero(~levels.isin(tables[name].index))
        lacks = design.complete & np.isin(design.grids[name], unknown)
        design = without_rows(design, lacks, f"The fit has no effect of {name}")
    return design


def without_rows(design: Design, lacks: BoolArray, cause: str) -> Design:
    """Leave some new rows without a prediction, and warn of the cause."""
    if not (lacks := lacks & design.complete).any():
        return design
    warn(f"{cause} for {design.panel.describe(lacks)}, so there is no prediction there.")
    return replace(design, complete=design.complete & ~lacks)


def effects_on_grid(
    tables: Mapping[str, pd.DataFrame], design: Design, unknown: float = 0.0
) -> FloatArray:
    """Return the sum of each row's effects, as dates by entities.

    An effect that was not estimated counts as `unknown`.
    """
    calendar, total = design.panel.calendar, np.zeros(design.panel.shape)
    for name, table in tables.items():
        values = np.full((len(calendar), table.shape[1]), np.nan)
        values[calendar.positions] = table.reindex(calendar.labels).to_numpy()
        codes = design.groups[name]
        found = np.take_along_axis(values, np.nan_to_num(codes).astype(np.intp), axis=1)
        total += np.where(np.isnan(codes), np.nan, np.nan_to_num(found, nan=unknown))
    return total
