"""Evaluate the Python in a formula on a frame's rows, with lags that follow the calendar."""

from __future__ import annotations

import builtins
import copy
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from numbers import Number, Real
from typing import Any, overload

import numpy as np
import pandas as pd
import patsy.builtins

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.design.compiled import HELPERS, compiled
from paneldyn.design.memory import is_data, is_plain
from paneldyn.design.size import MAX_DUMMIES
from paneldyn.design.untrusted import UntrustedNamespace, is_harmless, needs_trust, require_harmless
from paneldyn.errors import FormulaError, PanelDataError, PanelWarning
from paneldyn.formula._patsy import CategoricalBox
from paneldyn.formula.hints import advice_on_name
from paneldyn.formula.parser import pointing_at
from paneldyn.panel import Panel, column
from paneldyn.panel.frame import as_numbers, names_in, refuse_numbers_as_text, suggestion

BUILT_IN = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
_STATISTIC = (Number, np.bool_, np.datetime64, pd.Timestamp, pd.Timedelta, pd.Period)
_TYPE = "the type of this column"


@dataclass(frozen=True)
class Categories:
    """A categorical variable on the rows, and how patsy is to code it."""

    values: pd.Categorical
    contrast: Any = None
    fixed_levels: bool = False


Rows = FloatArray | Categories


class _Gaps:
    """The rows at which the inputs of an expression are missing.

    Attributes
    ----------
    of_any, of_needed : ndarray
        The rows at which any input is missing, and the rows at which an input is missing that the
        expression does not itself handle, as it would with ``fillna``.
    """

    def __init__(self, n_rows: int) -> None:
        self.of_any, self.of_needed = np.zeros((2, n_rows), dtype=bool)

    def add(self, missing: BoolArray, is_needed: bool) -> None:
        """Note the missing values of one input."""
        self.of_any |= missing
        if is_needed:
            self.of_needed |= missing


class Evaluation:
    """Evaluates expressions on one frame, and remembers what they needed.

    Attributes
    ----------
    columns : dict
        The columns that were read.
    borrowed : dict
        The caller's objects that were used.
    learned : dict
        What stateful transforms such as ``center`` learned, and the values of statistics such as
        ``x.median()``. Entries that are passed in are reused, and not computed again.
    is_new : bool
        Whether the frame holds new data, from which nothing may be learned.
    """

    def __init__(
        self,
        formula: str,
        frame: pd.DataFrame,
        panel: Panel,
        namespace: Mapping[str, Any],
        learned: dict[Any, Any],
        is_new: bool = False,
    ) -> None:
        self.formula, self.frame, self.panel = formula, frame, panel
        self.namespace, self.learned, self.is_new = namespace, learned, is_new
        self.trusted = not isinstance(namespace, UntrustedNamespace)
        self.columns: dict[Hashable, pd.Series] = {}
        # An evaluation that later receives these names must treat the formula as untrusted too.
        self.borrowed: dict[str, Any] = {} if self.trusted else UntrustedNamespace()
        self.undefined: dict[str, BoolArray] = {}
        # Python normalises the accents in identifiers.
        names = names_in(frame)
        self._names = {unicodedata.normalize("NFKC", str(name)): name for name in names}
        self._names |= {name: name for name in names if isinstance(name, str)}
        if is_new:  # a name that meant the caller's constant in the fit still does
            self._names = {k: v for k, v in self._names.items() if not is_plain(namespace.get(k))}
        self._code, self._calls, self._reads = "", 0, 0
        self._gaps = _Gaps(0)

    def rows(self, code: str) -> Rows:
        """Evaluate `code`, giving a missing value wherever one of its inputs is missing."""
        name = code if code in self._names else compiled(code).column
        if name is not None and name in self._names:
            values = self._column(name)
            if values.dtype.kind == "f":
                return values.to_numpy()
            if not self.panel.is_part:
                refuse_numbers_as_text(values, code)
            return self._as_rows(values, code)
        if not self.trusted:
            require_harmless(code)
        self._code, self._calls = code, 0
        self._gaps = _Gaps(len(self.frame))
        self.undefined[code] = np.zeros(len(self.frame), dtype=bool)
        helpers = {name: getattr(self, name) for name in HELPERS}
        try:
            with np.errstate(all="ignore"):
                result = self._as_rows(self._in_order(eval(compiled(code).program, helpers)), code)
        except (FormulaError, PanelDataError, PanelWarning):
            raise
        except Exception as error:
            for key, values in self.columns.items():
                if values.dtype.kind != "f" and str(key) in code and not code.startswith("C("):
                    refuse_numbers_as_text(values, str(key))
            detail = getattr(error, "message", error)
            if "truth value" in str(detail):
                detail = "write (a > 0) & (b > 0) for 'and', | for 'or', and np.where() for 'if'."
                if "max(" in code or "min(" in code:
                    detail = f"{detail} Row by row, max and min are np.maximum and np.minimum."
            raise self._error(code, f"{code} cannot be computed: {detail}") from error
        self.undefined[code] |= is_missing(result) & ~self._gaps.of_any
        return _blank(result, self._gaps.of_needed)

    def on_rows(self, rows: IntArray, learned: Mapping[Any, Any]) -> Evaluation:
        """Return an evaluation of the same expressions on some of the rows, or in another order.

        If all rows are given, the caller's own arrays are reordered to match. For a part of the
        rows they stay whole, so the expression fails, as it would on new data.
        """
        namespace = copy.copy(self.borrowed)  # a copy keeps the class, and so stays untrusted
        for name, found in self.borrowed.items():
            is_table = isinstance(found, pd.Series | pd.DataFrame)
            is_array = isinstance(found, list) or (isinstance(found, np.ndarray) and found.ndim)
            if (is_table or is_array) and len(found) == len(rows) == len(self.frame):
                namespace[name] = _renumbered(found, rows) if is_table else np.asarray(found)[rows]
        frame = pd.DataFrame(index=range(len(rows)))
        for key in self.columns:
            frame[key] = _renumbered(column(self.frame, key), rows)
        panel = replace(self.panel, cells=self.panel.cells[rows])
        return Evaluation(self.formula, frame, panel, namespace, dict(learned), self.is_new)

    def _error(self, text: str, message: str) -> FormulaError:
        """Underline the first place where `text` stands as a whole word."""
        padded = f" {self.formula} "
        for start in range(len(self.formula)):
            end = start + len(text)
            if self.formula[start:end] == text and not any(
                edge.isalnum() or edge == "_" for edge in (padded[start], padded[end + 1])
            ):
                return pointing_at(self.formula, start, end, message)
        return FormulaError(message)

    def _column(self, name: str) -> pd.Series:
        key = self._names[name]
        if key not in self.columns:
            values = column(self.frame, key)
            numbers = as_numbers(values)
            self.columns[key] = values if numbers is None else pd.Series(numbers, copy=False)
        return self.columns[key]

    def _value(self, name: str, quoted: bool, categorical: bool, is_needed: bool) -> Any:
        """Look up a name that is not being called: columns come first."""
        if name in self._names:
            values = self._column(name)
            self._reads += 1
            if not categorical:  # a categorical is checked by its levels instead
                self._check_type(name, values)
            self._gaps.add(values.isna().to_numpy(), is_needed)
            original = column(self.frame, self._names[name])
            # As floats, whole numbers of more than 15 digits would run together.
            keeps_labels = categorical and original.dtype.kind in "biu"
            keeps_labels |= categorical and pd.api.types.is_bool_dtype(original.dtype)
            return original if keeps_labels else values.copy()
        if quoted:
            raise self._unknown(name)
        found = self._outside(name)
        if name == self._code and (callable(found) or np.shape(found)[:1] != (len(self.frame),)):
            raise self._unknown(name)  # `id`, `max` or a notebook's scalar is not a column
        if isinstance(found, pd.Series | pd.DataFrame) and len(found) == len(self.frame):
            if not found.index.equals(self.frame.index):
                raise self._error(
                    name, f"{name} is not indexed as the data are. Add it to the data as a column."
                )
            found = found.reset_index(drop=True)
        if isinstance(found, pd.Series | np.ndarray) and found.shape == (len(self.frame),):
            self._gaps.add(np.asarray(pd.isna(found)), is_needed)
        return found

    def _callable(self, name: str) -> Any:
        """Look up a name that is being called. A notebook's `l` or `lag` may be a number."""
        if not callable(found := self._outside(name)):
            raise self._unknown(name)
        return found

    def _outside(self, name: str) -> Any:
        """Look up a name outside the data. C, I and Q cannot be shadowed."""
        if name in self.namespace and name not in ("C", "I", "Q"):
            found = self.namespace[name]
            is_table = isinstance(found, np.ndarray | pd.Series | pd.DataFrame)
            is_constant = found.shape[:1] != (len(self.frame),) if is_table else is_plain(found)
            self.borrowed[name] = copy.deepcopy(found) if is_constant else found
        elif name in BUILT_IN or hasattr(builtins, name):
            found = BUILT_IN.get(name) or getattr(builtins, name)
        else:
            raise self._unknown(name)
        if not (self.trusted or is_data(found) or is_harmless(found)):
            raise needs_trust(name)
        if hasattr(found, "__patsy_stateful_transform__"):
            return partial(self._stateful, found.__patsy_stateful_transform__)
        return found

    def _unknown(self, name: str) -> FormulaError:
        for letter in "LFD":
            is_method = f"{letter}.{name}(" in self.formula and hasattr(pd.Series, name)
            if is_method and letter in self._names:
                method = f'Q("{letter}").{name}()'
                return self._error(
                    name, f"{letter}. is an operator. For the column write {method}."
                )
        if advice := advice_on_name(name, self._code):
            return self._error(name, advice)
        hint = suggestion(name, [*names_in(self.frame), "TimeEffects", "EntityTrends"])
        if isinstance(self.namespace.get(name), list | np.ndarray | pd.Series):
            hint = f"Your variable of that name does not have one value for each row. {hint}"
        return self._error(name, f"The data have no column {name!r}. {hint}")

    def _operate(self, operand: Callable[[], Any], lag: int, diff: int, is_needed: bool) -> Any:
        """Lag or difference a part of an expression. A lag has the type of what is lagged."""
        outside, self._gaps = self._gaps, _Gaps(len(self.frame))
        value = self._in_order(operand())
        inside, self._gaps = self._gaps, outside
        series = pd.Series(value) if np.shape(value) == (len(self.frame),) else None
        if series is not None and not diff and as_numbers(series) is None:
            if pd.api.types.is_string_dtype(series.dtype):
                series = series.astype(object)  # pd.NA is neither true nor false
            rows = self.panel.lagged_rows(lag)
            labels = series.mask(inside.of_needed).array.take(rows, allow_fill=True)
            outside.add(np.asarray(pd.isna(labels)), is_needed)
            return pd.Series(labels, dtype=series.dtype)
        own = self._as_rows(value if series is None else _booleans_as_numbers(series), self._code)
        if is_needed:
            self.undefined[self._code] |= is_missing(own) & ~inside.of_any
        moved = operate(_blank(own, inside.of_needed), self.panel, lag, diff)
        outside.add(is_missing(moved), is_needed)
        if isinstance(moved, Categories):
            return pd.Series(moved.values)
        if series is not None and series.dtype.kind == "b" and is_needed and not diff:
            return pd.Series(moved == 1)
        return pd.Series(moved) if moved.ndim == 1 else moved

    def _call(self, call: Callable[[], Any], text: str) -> Any:
        """Make a call, and store its value if it is a statistic such as ``x.median()``."""
        key, reads, gaps = (self._code, text), self._reads, copy.deepcopy(self._gaps)
        value = call()  # even if the value is stored, to record the columns and transforms used
        if isinstance(value, _STATISTIC):  # a mean is known even in rows whose input is missing
            self._gaps = gaps
        if key in self.learned:
            return self.learned[key]
        if self._reads > reads and isinstance(value, _STATISTIC):
            if self.is_new:
                raise FormulaError(
                    f"These results do not hold the value that {text} had in the fit, and new data "
                    f"would give another value. Make {self._code} a column, and fit the model "
                    "again."
                )
            self.learned[key] = value
        return value

    def _truth(self, value: Any) -> Any:
        """Read a column of 0 and 1 as a condition, for &, | and ~."""
        if not isinstance(value, pd.Series) or value.dtype.kind != "f":
            return value
        if not value.dropna().isin((0, 1)).all():
            raise TypeError("&, | and ~ take conditions, or columns of 0 and 1. Write (x != 0).")
        return value == 1

    def _count(self, value: Any) -> Any:
        """Convert a condition to 0 and 1, so that it can be negated or subtracted."""
        return 1.0 * value if _is_boolean(value) else value

    def _add(self, left: Any, right: Any) -> Any:
        if _is_boolean(left) and _is_boolean(right) and np.any(left & right):
            raise self._error(
                self._code,
                f"In {self._code}, + between conditions means 'or', so two that hold give 1 and "
                "not 2. To count them, write 1 * (a > 0) + 1 * (b > 0). For 'or', write |.",
            )
        return left + right

    def _in_order(self, value: Any) -> Any:
        """Put values back on their rows, if sorting or ``groupby().apply()`` has moved them."""
        if isinstance(value, CategoricalBox):
            return CategoricalBox(self._in_order(value.data), value.contrast, value.levels)
        if not isinstance(value, pd.Series) or value.index.equals(self.frame.index):
            return value
        rows, numbers = value.index.get_level_values(-1), pd.RangeIndex(len(self.frame))
        if rows.dtype.kind != "i" or rows.equals(numbers) or not rows.sort_values().equals(numbers):
            return value
        return value.set_axis(rows).sort_index()

    def _check_type(self, name: str, values: pd.Series) -> None:
        """Record whether a column holds numbers, and refuse new data in which that changed."""
        kind = values.cat.categories.dtype.kind if values.dtype == "category" else values.dtype.kind
        found = "numbers" if kind in "biuf" else "text or dates"
        if not self.is_new:
            self.learned.setdefault((name, _TYPE), found)
        elif self.learned.get((name, _TYPE), found) != found and values.notna().any():
            raise PanelDataError(
                f"{name} held {self.learned[name, _TYPE]} in the fit, and now holds {found}, so "
                f"{self._code} would mean something else. Give it the type that it had then."
            )

    def _stateful(self, transform: type, *args: Any, **kwargs: Any) -> FloatArray:
        """Run center(), bs() and their like on the known rows: one NaN would spoil them all."""
        self._calls += 1
        if (kwargs.get("df") or 0) > MAX_DUMMIES:
            raise ValueError(f"df={kwargs['df']} is past the limit of {MAX_DUMMIES:,} columns.")
        by_row = [np.shape(argument)[:1] == (len(self.frame),) for argument in args]
        known = np.ones(len(self.frame), dtype=bool)
        for argument in compress(args, by_row):
            known &= ~is_missing(np.asarray(argument, dtype=float))
        inputs = [np.asarray(a)[known] if r else a for a, r in zip(args, by_row, strict=True)]
        worker, key = transform(), (self._code, self._calls)
        if key not in self.learned and self.is_new:
            raise FormulaError(
                f"In the fit, {self._code} used a function of your own, which these saved results "
                "do not hold. Fit the model again to predict."
            )
        if key not in self.learned:
            worker.memorize_chunk(*inputs, **kwargs)
            worker.memorize_finish()
            self.learned[key] = dict(vars(worker))  # patsy's objects refuse to be pickled
        vars(worker).update(self.learned[key])
        result = np.asarray(worker.transform(*inputs, **kwargs))
        filled = np.full((len(known), *result.shape[1:]), np.nan)
        filled[known] = result
        return filled

    def _as_rows(self, value: Any, code: str) -> Rows:
        box = value if isinstance(value, CategoricalBox) else None
        data = box.data if box else value
        if isinstance(data, tuple) and len(data) != len(self.frame):
            raise self._error(code, f"{code} is a list. Join terms with +, and not with commas.")
        if np.ndim(data) not in (1, 2) or len(data) != len(self.frame):
            raise self._error(
                code,
                (f"{code} does not give one value for each row. Make it a column before the fit."),
            )
        if np.ndim(data) == 2:
            matrix = np.asarray(data, dtype=float)
            return matrix[:, 0] if matrix.shape[1] == 1 else matrix
        series = pd.Series(data)
        if box is None and series.dtype.kind != "b":
            if (numbers := as_numbers(series)) is not None:
                return numbers
            is_text = pd.api.types.infer_dtype(series.astype(object), skipna=True) == "string"
            if not (is_text or isinstance(series.dtype, pd.CategoricalDtype)):
                if all(isinstance(each, Real) for each in series.dropna()):  # with booleans
                    return series.to_numpy(dtype=float, na_value=np.nan)
                raise PanelDataError(
                    f"{code} holds neither numbers nor text (its type is {series.dtype}). Convert "
                    f"it, or write C({code}) for a dummy for each value."
                )
        try:
            values = _categorical(series)
        except TypeError:
            raise PanelDataError(
                f"{code} holds lists or similar objects, which cannot be labels. Convert them to "
                "text with .map(str)."
            ) from None
        if box is None or box.levels is None:
            return Categories(values, box.contrast if box else None)
        if unlisted := set(values.remove_unused_categories().categories) - set(box.levels):
            raise self._error(
                code,
                f"{code} has values that its levels= leave out: {unlisted}. Add them to levels=.",
            )
        return Categories(values.set_categories(list(box.levels)), box.contrast, fixed_levels=True)


def _renumbered(table: Any, rows: IntArray) -> Any:
    return table.iloc[rows].reset_index(drop=True)


def _is_boolean(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "b"


def _booleans_as_numbers(series: pd.Series) -> pd.Series:
    return pd.Series(as_numbers(series)) if series.dtype.kind == "b" else series


def _categorical(series: pd.Series) -> pd.Categorical:
    """Make categories whose labels do not depend on the dtype: 2, never 2.0."""
    if series.dtype == object and any(isinstance(each, tuple) for each in series.unique()):
        series = series.map(str, na_action="ignore")  # pandas would make a MultiIndex of them
    values = pd.Categorical(series)
    labels = values.categories.tolist()
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    return pd.Categorical.from_codes(values.codes, pd.Index(labels, dtype=object))


def is_missing(rows: Rows) -> BoolArray:
    """Say which rows have a missing value."""
    if isinstance(rows, Categories):
        return rows.values.codes < 0
    return np.any(np.isnan(rows), axis=tuple(range(1, rows.ndim)))


def take(values: Rows, rows: IntArray) -> Rows:
    """Return the values of some rows."""
    if isinstance(values, Categories):
        return replace(values, values=values.values[rows])
    return values[rows]


def are_equal(first: Rows, second: Rows) -> bool:
    """Say whether two evaluations of the same rows differ by rounding error at most."""
    if isinstance(first, Categories) and isinstance(second, Categories):
        recoded = second.values.set_categories(first.values.categories)
        return np.array_equal(first.values.codes, recoded.codes) and np.array_equal(
            is_missing(first), is_missing(second)
        )
    if isinstance(first, Categories) or isinstance(second, Categories):
        return bool(is_missing(first).all() and is_missing(second).all())
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return first.shape == second.shape and np.allclose(
        first, second, rtol=1e-6, atol=1e-9 * size, equal_nan=True
    )


def _blank(rows: Rows, missing: BoolArray) -> Rows:
    if isinstance(rows, Categories):
        codes = np.where(missing, -1, rows.values.codes)
        return replace(rows, values=pd.Categorical.from_codes(codes, dtype=rows.values.dtype))
    return np.where(missing, np.nan, rows.T).T


@overload
def operate(rows: Categories, panel: Panel, lag: int, diff: int) -> Categories: ...
@overload
def operate(rows: Rows, panel: Panel, lag: int, diff: int) -> Rows: ...
def operate(rows: Rows, panel: Panel, lag: int, diff: int) -> Rows:
    """Lag and difference values that are in the order of the frame's rows."""
    if isinstance(rows, Categories):
        if diff:
            raise FormulaError("A categorical has no differences. Make a 0/1 column first.")
        values = rows.values.take(panel.lagged_rows(lag), allow_fill=True) if lag else rows.values
        return replace(rows, values=values)
    padded = np.concatenate([rows, np.full((1, *rows.shape[1:]), np.nan)])
    # Sum the binomial expansion of L^lag (1 - L)^diff. Differencing first and lagging afterwards
    # would need more rows than the terms of that sum do.
    weights = np.polynomial.polynomial.polypow([1, -1], diff, maxpower=diff + 1)
    return np.sum([w * padded[panel.lagged_rows(lag + j)] for j, w in enumerate(weights)], axis=0)
