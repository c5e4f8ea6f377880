"""Find the comparisons of dates in `subset=` that pandas does not make on the calendar.

pandas compares text by the alphabet, so that 'FY03' comes before 'FY98'. And it takes a year or a
month for its first instant, so that ``date <= 2004`` leaves out nearly all of 2004.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray
from paneldyn.errors import PanelDataError, listing
from paneldyn.panel.date_labels import parse_labels

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_EQUALITY_METHODS = {"==": "eq", "!=": "ne"}
_UNITS = "YQMWD"  # from the longest
_CONVERT = "convert the column with pd.to_datetime or pd.to_numeric"
_MOST_LISTED = 40


def with_equal_dates(query: str, columns: Mapping[str, pd.Series]) -> str:
    """Rewrite ``date == '2004-12-31'`` with ``.eq``: in a query, a date never equals text."""
    for name, values in columns.items():
        if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
            for sign, method in _EQUALITY_METHODS.items():
                written = rf"""(?<![\w.@'"])({re.escape(name)})\s*{sign}\s*(['"][\w :/-]+['"])"""
                query = re.sub(written, rf"\1.{method}(\2)", query)
    return query


def misread_dates(
    name: str, values: pd.Series, sign: str, constants: list[Any], by_method: bool = False
) -> Iterator[str]:
    """Yield a message if a comparison of dates selects other rows than the calendar would.

    The comparison is ``name sign constants``. `by_method` says that the user wrote it with a
    method, as in ``name.eq(constant)``.
    """
    if not constants or values.dtype.kind in "biufm" or _has_own_order(values):
        return
    if len(constants) > 1:
        if sign in _ORDERS:  # one value for each row
            return
        sign = {"==": "in", "!=": "not in"}.get(sign, sign)
    labels = pd.Index(list(values.dropna().unique()))
    if labels.inferred_type == "string":
        if all(isinstance(constant, str) for constant in constants):
            yield from _misread_text(name, labels, sign, constants)
    elif isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or labels.inferred_type == "date":
        yield from _misread_spans(name, labels, sign, constants, by_method)


def misordered_columns(left: pd.Series, sign: str, right: pd.Series) -> Iterator[str]:
    """Yield why two columns of text are not compared as the dates that they spell."""
    sides = (left, right)
    if sign not in _ORDERS or any(s.dtype.kind != "O" or _has_own_order(s) for s in sides):
        return
    pairs = pd.DataFrame(dict(enumerate(s.to_numpy() for s in sides))).dropna().drop_duplicates()
    codes, labels = pd.factorize(pairs.to_numpy().T.ravel())
    if pd.Index(labels).inferred_type != "string" or (dates := _read(pd.Index(labels))) is None:
        return
    as_text, as_dates = (_ORDERS[sign](*np.split(v[codes], 2)) for v in (labels, dates.to_numpy()))
    if (as_text != as_dates).any():
        yield f"{left.name} and {right.name} are text, which goes by the alphabet: {_CONVERT}."


def _has_own_order(values: pd.Series) -> bool:
    """Say whether text is an ordered categorical whose order is not just alphabetical."""
    if not (isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered):
        return False
    declared = values.dtype.categories
    return declared.inferred_type == "string" and not declared.is_monotonic_increasing


def _read(labels: pd.Index) -> pd.Index | None:
    try:
        return parse_labels(labels)
    except PanelDataError:
        return None


def _misread_text(name: str, labels: pd.Index, sign: str, constants: list[str]) -> Iterator[str]:
    if sign not in _ORDERS and all(constant in labels for constant in constants):
        return
    if all(c.isdigit() and len(c) < min(map(len, labels)) and len(c) != 4 for c in constants):
        return  # a prefix of a code, such as an industry's, is meant to compare as text
    spelt = labels.append(pd.Index(constants)).unique()
    meant = None
    if (read := _read(spelt)) is not None:
        dates, stated = read[: len(labels)], read[spelt.get_indexer(pd.Index(constants))]
        if sign not in _ORDERS and dates.dtype.kind in "iuf":
            return  # '01' and '1' may be two ids
        meant = _compare(dates, sign, list(stated))
    elif (read := _read(labels)) is None:
        return
    else:
        dates = read
        meant = _in_spans(dates, sign, constants) if dates.dtype.kind not in "iuf" else None
    if meant is None:
        if sign in _ORDERS and not dates[labels.argsort()].is_monotonic_increasing:
            yield (
                f"{name} is text, which goes by the alphabet, and {constants[0]!r} is not spelt as "
                f"its dates are. List the dates that you want, as in {name} in [{labels[0]!r}]."
            )
    elif (wrong := meant != _compare(labels, sign, constants)).any():
        order = dates.argsort()
        wanted = labels[order][meant[order]].tolist()
        way_out = (
            f"Write {name} in {wanted}" if len(wanted) <= _MOST_LISTED else f"First {_CONVERT}"
        )
        yield (
            f"{name} is text, which goes by the alphabet and not by the calendar, so "
            f"{listing(map(repr, labels[wrong]), 3)} would be on the wrong side. {way_out}."
        )


def _misread_spans(
    name: str, labels: pd.Index, sign: str, constants: list[Any], by_method: bool
) -> Iterator[str]:
    are_objects = labels.inferred_type == "date"
    meant = _in_spans(pd.DatetimeIndex(labels) if are_objects else labels, sign, constants)
    if meant is None:
        if any(isinstance(c, Real) and not pd.isna(c) for c in constants):
            yield f"{name} holds dates, and not numbers. Write a date as '2004-12-31'."
        return
    plain = [c.item() if isinstance(c, np.generic) else c for c in constants]
    stated = plain if sign.endswith("in") else plain[0]
    method = _EQUALITY_METHODS.get(sign) if by_method else None
    query = f"date.{method}({stated!r})" if method else f"date {sign} {stated!r}"
    found = pd.DataFrame({"date": labels}).eval(query, engine="python")
    if not (wrong := meant != np.asarray(found)).any():
        return
    spans: list[Any] = [_span(constant) for constant in constants]
    if are_objects:
        way_out = "Convert the column with pd.to_datetime."
    elif all(span.freqstr[0] == "Y" for span in spans):
        years = [span.year for span in spans]
        way_out = f"Write {name}.dt.year {sign} {years if sign.endswith('in') else years[0]}."
    else:
        first, after = (span.start_time.date() for span in (spans[0], spans[0] + 1))
        way_out = f"Write whole dates with < and >=: {spans[0]} is '{first}' <= {name} < '{after}'."
    yield (
        f"pandas does not take {stated!r} for all of its dates, so {name} "
        f"{listing(labels[wrong].astype(str), 3)} would be on the wrong side. {way_out}"
    )


def _span(constant: Any) -> pd.Period | None:
    """Read a constant as a year, a quarter, a month or a day."""
    if not isinstance(constant, str | Real):
        return None
    text = str(constant).removesuffix(".0")
    if not re.search(r"\d{4}", text) or not (isinstance(constant, str) or text.isdigit()):
        return None
    try:
        span = pd.Period(text)
    except ValueError:
        return None
    return span if span.freqstr[0] in _UNITS else None


def _in_spans(dates: Any, sign: str, constants: list[Any]) -> BoolArray | None:
    """Compare dates with whole years, months or days; None if the constants are none of those."""
    found = []
    for span in map(_span, constants):
        if span is None:
            return None
        if isinstance(dates, pd.DatetimeIndex):
            coarse = dates.tz_localize(None).to_period(span.freqstr)
        elif (own := dates.freqstr[0]) == span.freqstr[0]:  # a fiscal year goes by its label
            coarse, span = dates, pd.Period(str(span), dates.freq)
        elif own in _UNITS[: _UNITS.index(span.freqstr[0])]:  # a day names the period that has it
            coarse, span = dates, span.asfreq(dates.freq)
        else:
            coarse = dates.asfreq(span.freq)
        found.append(_compare(coarse, sign, [span]))
    return np.all(found, axis=0) if sign in ("!=", "not in") else np.any(found, axis=0)


def _compare(values: pd.Index, sign: str, constants: list[Any]) -> BoolArray:
    if sign in _ORDERS:
        return np.asarray(_ORDERS[sign](values, constants[0]))
    return np.asarray(values.isin(constants) != (sign in ("!=", "not in")))
