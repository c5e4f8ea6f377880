"""Labels for dates that the data do not have: filled gaps, and forecasts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray
from paneldyn.errors import PanelDataError
from paneldyn.panel import Calendar, Frequency
from paneldyn.panel.date_labels import parse_frequency, parse_labels, parse_packed


def dates_at(calendar: Calendar, positions: IntArray, freq: Frequency) -> pd.Index:
    """Label any positions on a calendar.

    If some are not in the data, all are written as numbers, periods or datetimes. Where nothing
    says how the dates go on, as with ``freq="rank"``, they read "2009+1", "2009+2".
    """
    if np.isin(positions, calendar.positions).all():
        return calendar.label(positions)
    length = max(len(calendar), positions.max() + 1)
    for run in _runs(calendar, length, freq) if freq != "rank" else ():
        return run[positions].rename(calendar.name)
    before = calendar.positions[np.searchsorted(calendar.positions, positions, "right") - 1]
    pairs = zip(calendar.names(before), positions - before, strict=True)
    return pd.Index([f"{name}+{n}" if n else name for name, n in pairs], name=calendar.name)


def _runs(calendar: Calendar, length: int, freq: Frequency) -> Iterator[pd.Index]:
    """Yield each regular sequence of dates that starts with the calendar and contains all of it."""
    try:
        labels = parse_labels(calendar.labels)
    except PanelDataError:
        return
    if labels.dtype.kind in "iuf" and isinstance(freq, str):
        periods = parse_packed(labels.to_numpy(dtype=float), parse_frequency(freq)[1])
        labels = labels if periods is None else periods
    steps, span = np.arange(length), calendar.positions[-1]
    if labels.dtype.kind in "iuf":
        given = labels.to_numpy(dtype=float)
        numbers = given[0] + steps * (given[-1] - given[0]) / span
        # Labels such as 2000.08 are rounded, but a declared order need not be a run at all.
        if np.abs(numbers[calendar.positions] - given).max() < abs(numbers[1] - given[0]) / 4:
            yield pd.Index(numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers)
    elif "business" in calendar.step:
        days = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
        yield pd.date_range(days[0], periods=length, freq=f"{calendar.step.split()[0]}B")
    elif isinstance(labels, pd.PeriodIndex):
        yield from _period_run(labels, calendar.positions, steps)
    elif isinstance(labels, pd.DatetimeIndex):
        yield from _datetime_runs(labels, calendar.positions, steps)


def _period_run(labels: pd.PeriodIndex, known: IntArray, steps: IntArray) -> Iterator[pd.Index]:
    step = (labels.asi8[-1] - labels.asi8[0]) // known[-1]
    if step and (labels.asi8 == labels.asi8[0] + step * known).all():
        yield pd.PeriodIndex.from_ordinals(labels.asi8[0] + step * steps, freq=labels.freqstr)
    else:
        yield from _datetime_runs(labels.to_timestamp(), known, steps)


def _datetime_runs(
    labels: pd.DatetimeIndex, known: IntArray, steps: IntArray
) -> Iterator[pd.Index]:
    local = labels.tz_localize(None)
    months = local.to_period("M").asi8
    per_step = int((months[-1] - months[0]) // known[-1])
    offsets = [(labels[-1] - labels[0]) / known[-1]]
    if per_step:
        offsets = [pd.offsets.MonthEnd(per_step), pd.DateOffset(months=per_step), *offsets]
    offsets.append(pd.DateOffset(days=max((local[-1] - local[0]).days // int(known[-1]), 1)))
    for offset in offsets:
        run = pd.date_range(labels[0], periods=len(steps), freq=offset)
        if (run[known] == labels).all():
            yield run
    if per_step and (months == months[0] + per_step * known).all():  # the day of the month varies
        yield pd.PeriodIndex.from_ordinals(months[0] + per_step * steps, freq="M")
