"""Read the index of the frame that holds a forecast's exogenous values."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd


def same_dates(index: pd.Index, dates: pd.Index) -> list[int] | None:
    """Find the row of each of `dates`, if `index` holds just those, however they are spelt."""
    for given, wanted in _spellings(index, dates):
        texts, places = list(map(str, wanted)), {str(label): j for j, label in enumerate(given)}
        if len(given) == len(places) == len(texts) and places.keys() == set(texts):
            return [places[text] for text in texts]
    return None


def _spellings(index: pd.Index, dates: pd.Index) -> Iterator[tuple[pd.Index, pd.Index]]:
    """Yield both as they are, and then as periods: a quarter may be stamped at either end."""
    yield index, dates
    if isinstance(dates, pd.DatetimeIndex) and isinstance(index, pd.PeriodIndex):
        yield index, dates.tz_localize(None).to_period(index.freq)
    elif isinstance(dates, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        yield index.tz_localize(None).to_period(dates.freq), dates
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


def counts_rows(index: pd.Index, calendar: pd.Index) -> bool:
    """Say whether an index holds the numbers of rows: whole numbers far from the `calendar`."""
    if index.dtype.kind not in "iu" or index.isin(calendar).any():
        return False
    if isinstance(calendar, pd.DatetimeIndex | pd.PeriodIndex):
        calendar = calendar.year
    if calendar.dtype.kind not in "iuf":
        return True
    numbers = index.to_numpy(dtype=float)
    return bool(np.abs(numbers - calendar[-1]).min(initial=np.inf) > numbers.max(initial=0))
