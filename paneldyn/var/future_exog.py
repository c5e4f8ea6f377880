"""The future values of a VAR's exogenous terms, from the frame that a forecast is given."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, IntArray
from paneldyn.design import Design
from paneldyn.errors import FormulaError, PanelDataError, listing
from paneldyn.panel import Panel, as_frame
from paneldyn.panel.frame import names_in
from paneldyn.var.model import GrangerVAR


def future_exog(
    model: GrangerVAR, names: list[str], positions: IntArray, dates: pd.Index, exog: Any
) -> FloatArray:
    """Evaluate the columns `names` at the forecast's `dates`, at `positions` on the calendar.

    The frame `exog` has either dated rows, or one row for each step.
    """
    old = model.design
    spec = replace(old.spec, dependents=(), regressors=old.spec.regressors[len(model.lag_names) :])
    model = model._with(design=replace(old, spec=spec))
    frame = _dated_by_index(model, _future_frame(exog, len(dates)), dates)
    if _is_dated(model, frame):
        design = model.design_for(frame)
        calendar = design.panel.calendar
        start = calendar.positions[list(calendar.labels).index(old.panel.calendar.labels[0])]
        rows = positions + start
    else:
        design, rows = _on_rows(model, frame, dates), np.arange(len(dates))
    columns = design.stack(names)[:, :, 0]
    values = np.pad(columns, [(0, rows[-1]), (0, 0)], constant_values=np.nan)[rows]
    if (missing := np.isnan(values)).any():
        raise PanelDataError(
            f"The forecast lacks {listing(np.array(names)[missing.any(axis=0)])} at "
            f"{listing(dates[np.any(missing, axis=1)])}. Lags are taken within exog=, so for those "
            f"it also needs the earlier dates, with {dates.name!r}."
        )
    return values


def _future_frame(exog: Any, steps: int) -> pd.DataFrame:
    """Turn `exog` into a frame. In a mapping, a single value holds at every step."""
    if exog is None:
        exog = {}
    if isinstance(exog, pd.Series):
        return exog.to_frame()
    if not isinstance(exog, Mapping):
        return as_frame(exog)
    has_rows = any(map(pd.api.types.is_list_like, exog.values()))
    try:
        return pd.DataFrame(dict(exog), None if has_rows else pd.RangeIndex(steps))
    except (TypeError, ValueError) as error:
        raise PanelDataError(
            f"exog= cannot be read as a table ({error}). Give each column one value, or one for "
            f"each of the {steps} steps."
        ) from None


def _dated_by_index(model: GrangerVAR, frame: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    """If an unnamed index holds dates, sort the rows by it or name it as the time index."""
    index, known = frame.index, model.design.panel.calendar.labels
    if _is_dated(model, frame) or index.nlevels > 1 or index.equals(pd.RangeIndex(len(index))):
        return frame
    if (order := _same_dates(index, dates)) is not None:
        return frame.iloc[order].reset_index(drop=True)
    is_calendar = index.dtype.kind == known.dtype.kind
    has_more_dates = set(map(str, index)) >= set(map(str, dates))
    is_stamped = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if is_calendar and (has_more_dates or (is_stamped and len(index) != len(dates))):
        return frame.set_axis(index.rename(dates.name))
    if not _counts_rows(index, known.append(dates)):
        raise PanelDataError(
            f"The index of exog= ({listing(index, 3)}) does not hold the forecast's dates "
            f"({listing(dates, 3)}). Give the values at those dates, or pass "
            "exog.reset_index(drop=True) to take the rows as the steps."
        )
    return frame


def _is_dated(model: GrangerVAR, frame: pd.DataFrame) -> bool:
    time = model.design.panel.calendar.name
    has_dates = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    return time in map(str, names_in(frame)) or (has_dates and model._keys[1] is None)


def _on_rows(model: GrangerVAR, frame: pd.DataFrame, dates: pd.Index) -> Design:
    """Evaluate the regressors on a frame whose rows are the steps of the forecast."""
    if len(frame) != len(dates):
        raise PanelDataError(
            f"exog= has {len(frame)} rows for {len(dates)} steps. Give one row for each step, "
            f"or date the rows with {dates.name!r}."
        )
    steps = pd.Series(np.arange(len(dates)), name="step")
    try:
        dated = frame.assign(**{model.design.panel.calendar.name: dates})
        return model._regressors_on(dated, Panel.from_keys(0 * steps, steps))
    except FormulaError as error:
        raise PanelDataError(
            f"The forecast needs exog=, a frame with the future values of the columns behind "
            f"{listing(model.design.spec.regressors)}. It has {listing(frame.columns) or 'none'}."
        ) from error


def _same_dates(index: pd.Index, dates: pd.Index) -> list[int] | None:
    """Find the row of each of `dates`, if `index` holds just those, however they are spelt."""
    for given, wanted in _spellings(index, dates):
        texts, places = list(map(str, wanted)), {str(label): j for j, label in enumerate(given)}
        if len(given) == len(places) == len(texts) and places.keys() == set(texts):
            return [places[text] for text in texts]
    return None


def _spellings(index: pd.Index, dates: pd.Index) -> Iterator[tuple[pd.Index, pd.Index]]:
    """Yield both indexes as given, then as periods: a quarter may be stamped at either end."""
    yield index, dates
    if isinstance(dates, pd.DatetimeIndex) and isinstance(index, pd.PeriodIndex):
        yield index, dates.tz_localize(None).to_period(index.freqstr)
    elif isinstance(dates, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        yield index.tz_localize(None).to_period(dates.freqstr), dates
    elif isinstance(dates, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex):
        for unit in ("M", "Q", "Y"):
            periods = dates.tz_localize(None).to_period(unit)
            is_at_edge = (
                dates.normalize()
                .tz_localize(None)
                .isin(periods.start_time.append(periods.end_time.normalize()))
            )
            if is_at_edge.all():
                yield index.tz_localize(None).to_period(unit), periods


def _counts_rows(index: pd.Index, calendar: pd.Index) -> bool:
    """Say whether an index holds row numbers: whole numbers far from the `calendar`'s dates."""
    if index.dtype.kind not in "iu" or index.isin(calendar).any():
        return False
    if isinstance(calendar, pd.DatetimeIndex | pd.PeriodIndex):
        calendar = calendar.year
    if calendar.dtype.kind not in "iuf":
        return True
    numbers = index.to_numpy(dtype=float)
    return bool(np.abs(numbers - calendar[-1]).min(initial=np.inf) > numbers.max(initial=0))
