"""Place the values of a time column on a run of equally spaced dates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import Note, PanelDataError, listing
from paneldyn.panel.date_arithmetic import across_a_century, are_years, divide
from paneldyn.panel.date_labels import (
    parse_frequency,
    parse_labels,
    parse_packed,
    parse_short_years,
)
from paneldyn.panel.doubts import (
    UNITS,
    counted_backwards,
    lost_week,
    misordered_names,
    misordered_numbers,
    recurring_gap,
)
from paneldyn.panel.frame import factorize

Frequency: TypeAlias = int | float | str | None

_NANOSECONDS = {"hour": 3600 * 10**9, "minute": 60 * 10**9, "second": 10**9, "nanosecond": 1}
_PACKED = {
    "Q": ("YYYYQ", "'Q'"),
    "M": ("YYYYMM", "'M' (or 'Q')"),
    "D": ("YYYYMMDD", "'Y', 'Q', 'M' or 'D'"),
}
# A calendar longer than _SPARSE_LENGTH is refused if it has more than _SPARSE_RATIO dates for each
# date that is observed.
_SPARSE_LENGTH, _SPARSE_RATIO = 200, 12
_DAYS_IN_A_PERIOD = (28, 29, 30, 31, 90, 91, 92, 365, 366)


class _OpenStepError(PanelDataError):
    """The dates can be read, but the step between neighbouring dates is ambiguous."""


@dataclass(frozen=True, eq=False)
class Calendar:
    """Equally spaced dates, some of which may be absent from the data.

    Attributes
    ----------
    name : str
        The time column.
    labels : Index
        The observed dates in order, as the data spell them.
    positions : ndarray
        The place of each label on the calendar, from 0.
    step : str
        The distance between adjacent dates, in words.
    is_stated : bool
        Whether `freq=` gave the step. Otherwise it is a guess.
    doubts : tuple of str
        Signs that the dates are in the wrong order, or too far apart. A method that follows the
        calendar must refuse it: see `require_clear`.
    notes : tuple of Note
        How the dates were read, if there was more than one way to read them.
    """

    name: str
    labels: pd.Index
    positions: IntArray
    step: str
    is_stated: bool = False
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, times: pd.Series, freq: Frequency = None, defer: bool = False
    ) -> tuple[Calendar, IntArray]:
        """Find the calendar of `times`, and the position of each row on it (-1 if missing).

        An ambiguous step raises an error. With `defer` the dates are numbered consecutively
        instead, and the message is kept in `doubts`, to be raised only if a method takes lags.
        """
        name = str(times.name)
        codes, values = _without_blanks(*factorize(times))
        if not len(values):
            raise PanelDataError(f"The time column {name!r} has no values.")
        try:
            calendar, positions = cls._of_values(name, values, freq)
        except PanelDataError as error:
            message = f"The time column {name!r} {error}"
            if not (defer and isinstance(error, _OpenStepError)):
                raise PanelDataError(message) from None
            calendar, positions = cls._of_values(name, values, "rank")
            calendar = replace(calendar, doubts=(message,))
        return calendar, np.append(positions, -1)[codes]

    @classmethod
    def _of_values(cls, name: str, values: pd.Index, freq: Frequency) -> tuple[Calendar, IntArray]:
        """Place distinct time values, and refuse a calendar that is nearly empty."""
        positions, step, remarks = _place(values, freq)
        positions = positions - positions.min()
        observed, first = np.unique(positions, return_index=True)
        doubts = [remark for remark in remarks if not isinstance(remark, Note)]
        calendar = cls(
            name,
            values[first].rename(name),
            observed,
            step,
            freq is not None,
            tuple(f"The time column {name!r} {doubt}" for doubt in doubts),
            tuple(Note(f"The time column {name!r} {r}") for r in remarks if isinstance(r, Note)),
        )
        if len(calendar) <= max(_SPARSE_LENGTH, _SPARSE_RATIO * len(observed)):
            return calendar, positions
        cause = (
            f"{calendar._why_sparse()} If the dates are right as they are, pass freq='rank' to "
            "make them consecutive."
        )
        # A mistyped date or a total spoils any fit, whether or not it has lags.
        is_open = freq is None and (bool(doubts) or not calendar._has_strays)
        raise (_OpenStepError if is_open else PanelDataError)(
            f"has {len(observed):,} different dates, but in steps of {step} it takes "
            f"{len(calendar):,} to get from {calendar.labels[0]} to {calendar.labels[-1]}. "
            + (f"It {doubts[0]}" if doubts else cause)
        )

    def require_clear(self) -> None:
        """Raise if the order of the dates, or their spacing, is in doubt."""
        if self.doubts:
            raise PanelDataError(" ".join(self.doubts))

    @property
    def _has_strays(self) -> bool:
        """Whether one gap takes up most of the calendar."""
        return bool(2 * np.diff(self.positions).max() > len(self))

    def _why_sparse(self) -> str:
        """Guess why so few of the calendar's dates are observed."""
        gaps = np.diff(self.positions)
        if self._has_strays:
            j = int(gaps.argmax())
            strays = (
                self.positions[: j + 1] if 2 * (j + 1) < len(gaps) + 1 else self.positions[j + 1 :]
            )
            return f"Look at {listing(self.names(strays), 3)}, which may be mistyped, or a total."
        if self.labels.dtype.kind in "iuf" and np.isin(gaps, _DAYS_IN_A_PERIOD).mean() > 0.5:
            if self.step != "1":
                return (
                    "The numbers seem to be timestamps. Convert them with pd.to_datetime(..., "
                    "unit=...)."
                )
            return (
                "The numbers seem to count days. Convert them with pd.to_datetime(..., unit='D', "
                "origin=), which is '1899-12-30' for Excel and '1960-01-01' for Stata and SAS."
            )
        if self.step == "1 week":
            for weeks, unit in (((52, 53), "Y"), ((12, 13, 14), "Q")):
                if np.isin(gaps, weeks).all():
                    return (
                        f"They seem to end fiscal {UNITS[unit]}s of whole weeks, two of which may "
                        "end in one calendar period."
                    )
        return "Look for a mistyped date."

    def __len__(self) -> int:
        return int(self.positions[-1]) + 1

    def label(self, positions: IntArray) -> pd.Index:
        """Return the labels of observed dates from their positions."""
        return self.labels[np.searchsorted(self.positions, positions)]

    def __str__(self) -> str:
        absent = len(self) - len(self.labels)
        first, last = self.names(self.positions[[0, -1]])
        gaps = f" ({absent} absent for all)" if absent else ""
        return f"{first} to {last}, step {self.step}{gaps}"

    def names(self, positions: IntArray) -> list[str]:
        """Return short text for observed dates: 1980 for 1980.0, and no clock at midnight."""
        return [_short(label) for label in self.label(positions)]


def _short(label: Any) -> str:
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def _without_blanks(codes: IntArray, values: pd.Index) -> tuple[IntArray, pd.Index]:
    """Take empty text, which is how Stata and spreadsheets leave a date out, as missing."""
    if values.dtype.kind in "biufmM":
        return codes, values
    kept = np.array([not isinstance(value, str) or bool(value.strip()) for value in values], bool)
    if kept.all():
        return codes, values
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes], values[kept]


def _place(values: pd.Index, freq: Frequency) -> tuple[IntArray, str, list[str]]:
    """Return the position of each distinct time value, the step in words, and doubts or notes."""
    is_step = isinstance(freq, Real) and not isinstance(freq, bool) and 0 < freq < np.inf
    if not (freq is None or isinstance(freq, str) or is_step):
        raise ValueError(f"freq={freq!r}: give a positive step, a unit such as 'Q', or 'rank'.")
    if isinstance(values, pd.CategoricalIndex):
        return _place_categories(values, freq)
    in_days = isinstance(freq, str) and freq != "rank" and parse_frequency(freq).unit not in "YQM"
    # Two labels may spell one date, as when a spreadsheet holds some as dates and some as text.
    codes, dates = pd.factorize(parse_labels(values, in_days), sort=True)
    if freq is None:
        dates = _as_weeks_if_clear(dates)
    positions: IntArray
    if freq == "rank":
        positions, step = np.arange(len(dates)), "1 wave (by rank)"
    elif isinstance(dates, pd.PeriodIndex):
        positions, step = _place_periods(dates, freq)
    elif isinstance(dates, pd.DatetimeIndex):
        positions, step = _place_datetimes(dates, freq)
    else:
        positions, step = _place_numbers(dates.to_numpy(dtype=float), freq)
    labels, doubts = values[np.unique(codes, return_index=True)[1]], []
    if freq in (None, "rank"):
        doubts = misordered_numbers(dates) or counted_backwards(labels)
    if freq is None and not doubts and positions[-1] >= len(positions):
        doubts = recurring_gap(dates, positions, lambda j: _short(labels[j]), step)
        doubts = doubts or lost_week(labels, positions)
    return positions[codes], step, doubts


def _as_weeks_if_clear(dates: pd.Index) -> pd.Index:
    """Read sorted numbers as YYYYWW weeks if they jump at a new year, as 200852, 200901 do."""
    if dates.dtype.kind not in "iuf" or not are_years((numbers := dates.to_numpy(float)) / 100):
        return dates
    week = numbers % 100
    turns = (week[:-1] >= 52) & (week[1:] == 1) & (np.diff(numbers) < 50)
    weeks = parse_packed(numbers, "W") if turns.any() else None
    return dates if weeks is None else weeks


def _place_categories(
    values: pd.CategoricalIndex, freq: Frequency
) -> tuple[IntArray, str, list[str]]:
    """Place categories by what their labels say, or else by the order that was declared."""
    plain, declared = values.categories[values.codes], values.codes.astype(np.int64)
    if not values.ordered:
        return _place(plain, freq)
    labels = [str(label) for label in plain[declared.argsort()]]
    try:
        dates = parse_labels(plain)
    except PanelDataError:
        return _place_in_order(declared, freq, misordered_names(labels))
    in_order = dates[declared.argsort()]
    # ordered=True without a list of categories sorts them as text, which declares nothing.
    is_alphabetical = labels == sorted(labels) and plain.dtype.kind not in "iuf"
    are_numbers, is_in_order = dates.dtype.kind in "iuf", in_order.is_monotonic_increasing
    if is_in_order and not (is_alphabetical or are_numbers or freq) and _are_irregular(plain):
        note = Note("holds irregular dates in a declared order, so each category is one step.")
        return _place_in_order(declared, freq, [note])
    if is_in_order and isinstance(dates, pd.DatetimeIndex) and isinstance(freq, Real):
        return _place_in_order(declared, freq, [])  # a numeric freq counts categories
    if is_in_order or is_alphabetical:
        return _place(plain, freq)
    continued = across_a_century(in_order.to_numpy()) if are_numbers else None
    if continued is not None and (np.diff(continued) > 0).all():
        return _place(pd.Index(np.asarray(across_a_century(dates.to_numpy()))), freq)
    j = int(np.argmax(in_order[1:] < in_order[:-1]))
    clash = f"declares that {labels[j]} comes before {labels[j + 1]}, against what the labels say."
    # These numbers are not years. They are counts, such as the months of a school year, or codes,
    # such as 9912, 0001.
    if are_numbers and not _begin_with_years(dates.to_numpy(dtype=float)):
        # A declared order that is a cycle, or that counts down to a date, must be deliberate.
        is_cycle = np.count_nonzero(in_order < np.roll(in_order, 1)) == 1
        if is_cycle or (in_order.is_monotonic_decreasing and counted_backwards(labels[::-1])):
            return _place_in_order(declared, freq, [Note(f"{clash} That order was followed.")])
        way_out = (
            "If the labels give the right order, convert the column with .cat.as_unordered(). If "
            "the declared order is right, replace the column by its .cat.codes."
        )
        return _place_in_order(declared, freq, [f"{clash} {way_out}"])
    positions, step, remarks = _place(plain, freq)
    return positions, step, [Note(f"{clash} The labels were followed."), *remarks]


def _begin_with_years(numbers: FloatArray) -> bool:
    return are_years(numbers) or any(parse_packed(numbers, unit) is not None for unit in "QW")


def _are_irregular(labels: pd.Index) -> bool:
    """Say whether dates have no step at which most of them are neighbours."""
    try:
        return bool(np.median(np.diff(np.sort(_place(labels, None)[0]))) > 1)
    except PanelDataError:
        return True


def _place_in_order(
    codes: IntArray, freq: Frequency, doubts: list[str]
) -> tuple[IntArray, str, list[str]]:
    # An unused category is a date that no entity has.
    positions, step = (codes, "1 category") if freq is None else _place(pd.Index(codes), freq)[:2]
    return positions, step, doubts


def _place_numbers(values: FloatArray, freq: Frequency) -> tuple[IntArray, str]:
    if not np.isfinite(values).all():
        raise PanelDataError("has infinite values. Remove those rows.")
    if isinstance(freq, str):
        unit = parse_frequency(freq).unit
        periods = parse_short_years(values, unit)
        periods = parse_packed(values, unit) if periods is None else periods
        if periods is None:
            raise PanelDataError(
                f"holds numbers ({values[0]:.10g}, ...) that cannot be read as dates of "
                f"freq={freq!r}. Give the step as a number, such as freq=1."
            )
        return _place_periods(periods, freq)
    if freq is not None:
        positions = _nearest_whole((values - values.min()) / freq)
        if positions is None:
            _refuse_step(freq)
        return positions, f"{freq:g}"
    if (values == np.round(values)).all():
        positions, step = divide((values - values.min()).astype(np.int64))
        _refuse_packed_dates(values, positions)
        return positions, str(step)
    for per_year in (4, 12):
        ticks = _nearest_whole(values * per_year)
        if ticks is not None:
            positions, step = divide(ticks)
            return positions, f"{step / per_year:.4g}"
    for unit, parts in (("Q", "quarters"), ("M", "months"), ("W", "weeks")):
        if parse_packed(values, unit) is not None:
            raise _OpenStepError(
                f"is ambiguous: {listing(np.sort(values).round(2), 3)} look like years and their "
                f"{parts}. Pass freq={unit!r} if they are, or freq='rank' for other parts."
            )
    raise _OpenStepError(
        f"has fractional values ({listing(np.sort(values), 3)}) with no clear step. Pass "
        "freq='rank' to make these dates consecutive."
    )


def _nearest_whole(values: FloatArray) -> IntArray | None:
    """Round values that are whole but for rounding: 2001.083 is a month in a float32 column."""
    whole = np.round(values)
    distinct = len(np.unique(whole)) == len(np.unique(values))
    return whole.astype(np.int64) if distinct and np.abs(values - whole).max() < 0.01 else None


def _refuse_packed_dates(values: FloatArray, positions: IntArray) -> None:
    """Refuse numbers such as 200012, 200101, whose neighbours depend on how they are read."""
    periods = parse_packed(values, "Q")  # a quarter can be written in any of the three ways
    if periods is None or np.array_equal(divide(periods.asi8)[0], positions):
        return
    pattern, ways = _PACKED[periods.freqstr[0]]
    raise _OpenStepError(
        f"is ambiguous: {listing(np.sort(values).astype(np.int64), 3)} look like dates written as "
        f"{pattern}. Pass freq={ways} if they are, freq='rank' if they count other parts of the "
        "year, such as halves, or freq=1 if they are plain numbers."
    )


def _place_periods(values: pd.PeriodIndex, freq: Frequency) -> tuple[IntArray, str]:
    own_unit = values.freqstr.lstrip("0123456789").split("-")[0]
    if freq is None:
        if own_unit == "D":
            return _place_datetimes(values.to_timestamp(), None)
        positions, step = divide(values.asi8)
        return positions, _in_words(step, own_unit)
    step, unit, _ = parse_frequency(freq if isinstance(freq, str) else f"{freq:g}{own_unit}")
    if unit == own_unit:
        return _divide_by(values.asi8, step, freq), _in_words(step, unit)
    return _place_datetimes(values.to_timestamp(), freq)


def _place_datetimes(values: pd.DatetimeIndex, freq: Frequency) -> tuple[IntArray, str]:
    local = values.tz_localize(None)  # dates are those of the wall clock
    days = local.to_numpy().astype("datetime64[D]")
    if isinstance(freq, str):
        step, unit, period = parse_frequency(freq)
        if unit == "B":
            if not np.is_busday(days).all():
                raise PanelDataError(
                    "has dates on weekends, so freq='B' cannot be right. Pass freq='D'."
                )
            ticks = np.busday_count(days.min(), days)
        elif unit in ("h", "min", "s"):
            ticks = values.as_unit("ns").asi8 // _NANOSECONDS[UNITS[unit]]
        else:
            ticks = local.to_period(period).asi8
        return _divide_by(ticks, step, freq), _in_words(step, unit)
    if freq is not None:
        raise PanelDataError(f"holds dates, so freq={freq!r} needs a unit, such as '{freq}Y'.")
    if len(np.unique(days)) < len(days):
        positions, step = divide(values.as_unit("ns").asi8)
        unit = next(name for name, size in _NANOSECONDS.items() if step % size == 0)
        return positions, _in_words(step // _NANOSECONDS[unit], unit)
    months = days.astype("datetime64[M]").astype(np.int64)
    same_part_of_month = np.ptp(local.day.to_numpy()) <= 6
    if same_part_of_month and len(np.unique(months)) == len(days):
        positions, step = divide(months)
        return positions, _in_words(step, "M")
    positions, step = divide(days.astype(np.int64))
    if step == 1 and np.is_busday(days).all() and positions.max() > 4:
        raise _OpenStepError(
            "is ambiguous: it has no weekends. Pass freq='B' if Friday and Monday are neighbours, "
            "or freq='D' if weekends are gaps."
        )
    return positions, _in_words(step, "D")


def _divide_by(ticks: IntArray, step: int, freq: Frequency) -> IntArray:
    positions, remainder = np.divmod(ticks - ticks.min(), step)
    if remainder.any():
        _refuse_step(freq)
    return positions


def _refuse_step(freq: Frequency) -> NoReturn:
    raise PanelDataError(
        f"has dates that are not a whole number of steps of freq={freq!r} apart. Pass freq='rank' "
        "to make irregular waves consecutive."
    )


def _in_words(step: int, unit: str) -> str:
    for small, size, large in (("M", 12, "Y"), ("M", 3, "Q"), ("Q", 4, "Y"), ("D", 7, "W")):
        if unit == small and step % size == 0:
            step, unit = step // size, large
    return f"{step} {UNITS.get(unit, unit)}{'s' * (step != 1)}"
