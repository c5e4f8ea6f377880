"""Read columns from the user's frame, whatever their types, without changing it."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import PanelDataError, listing
from paneldyn.panel.labels import are_clear_amounts, are_numbers

_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
# A categorical with more levels than this, all numbers stored as text, is taken to be a measurement
# that was misread.
_MAX_NUMERIC_LABELS = 30
_TITLE_ROWS = 20


def as_frame(data: Any) -> pd.DataFrame:
    """Return `data` as a pandas frame: it may also be a polars frame or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({series.name: _from_polars(series) for series in data.get_columns()})
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    ways_out = {
        "dask": (
            " Only the linear GMM estimators run on Dask, along with pooled and within. For this "
            "call, pass data.compute()."
        ),
        "polars": " Call .collect() first.",
        "pyarrow": " Call .to_pandas() first.",
    }
    kind = f"{library} {type(data).__name__}".removeprefix("builtins ")
    raise PanelDataError(
        f"data must be a pandas or polars DataFrame, not a {kind}.{ways_out.get(library, '')}"
    )


def _from_polars(series: Any) -> Any:
    """Convert a column without pyarrow, which polars' own conversion needs."""
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(series.to_list())
    if zone := getattr(series.dtype, "time_zone", None):
        universal = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(universal).tz_localize("UTC").tz_convert(zone).array
    if series.dtype.is_nested() or kind.endswith("Int128"):
        return pd.Series(series.to_list(), dtype=object)
    if kind.endswith("Int64") and series.null_count():  # as floats, long ids would run together
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    return series.to_numpy()


def names_in(frame: pd.DataFrame) -> list[Hashable]:
    """List the columns and the named index levels."""
    return [*frame.columns.tolist(), *(name for name in frame.index.names if name is not None)]


def suggestion(name: object, names: Iterable[Hashable]) -> str:
    """Return a sentence that says how the file was misread, or offers the nearest of `names`."""
    known = {str(candidate).lower(): candidate for candidate in names}
    if misreading := _misreading(list(map(str, known.values()))):
        return misreading
    nearest = get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {known[nearest[0]]!r}?"
    return f"The columns are {listing(known.values(), 12)}."


def _misreading(names: list[str]) -> str:
    """Recognise the columns of a file that was read with the wrong separator or header."""
    if names and re.fullmatch("sep=.?", names[0]):
        return f"The file begins with the line {names[0]!r}. Read it with skiprows=1 and sep=."
    if len(names) > 2 and are_numbers(names) and any("." in name for name in names):
        return (
            f"The columns are {listing(names, 3)}, so the file seems to have no header. Read it "
            "with header=None and names=."
        )
    for mark in ";\t|,":
        joined = [name for name in names if name.count(mark) >= len(names)]
        if joined and len(names) <= 2:
            return (
                f"The column {joined[0]!r} holds several names, so the file has the separator "
                f"{mark!r}. Read it with sep={mark!r}."
            )
    if len(names) == 1 and len(names[0].split()) > 2:
        return (
            f"The only column is {names[0]!r}. If those are names, read the file with sep=r'\\s+'; "
            "if it is a title above the header, with skiprows=."
        )
    unnamed = [name for name in names if re.fullmatch(r"Unnamed: [1-9]\d*", name)]
    if unnamed and 2 * len(unnamed) >= len(names):
        return (
            f"The columns are {listing(names, 3)}, so the file's first row is a title or is empty. "
            "Read it with skiprows=, to start at the row that holds the names."
        )
    return ""


def _where_is(name: Hashable, frame: pd.DataFrame) -> str:
    """Advise on a missing column, whose name may be in the first rows if the file has a title."""
    top = frame.head(_TITLE_ROWS)
    for number, (label, row) in enumerate(zip(top.index, top.to_numpy(object), strict=True), 1):
        cells = [*(label if isinstance(label, tuple) else [label]), *row]
        if any(isinstance(cell, str) and cell.strip() == name for cell in cells):
            if isinstance(frame.columns, pd.RangeIndex) or frame.columns.dtype.kind == "i":
                return f"It stands in row {number} of the data. Read it with header={number - 1}."
            return (
                f"It stands in row {number} of the data, so the file seems to have a title above "
                f"its header. Read it with header={number}."
            )
    return suggestion(name, names_in(frame))


def column(frame: pd.DataFrame, name: Hashable, argument: str = "") -> pd.Series:
    """Return the column or the index level called `name`, indexed by row number.

    `argument` is the keyword that gave the name, for the error.
    """
    if not _is_label(name) or (isinstance(name, tuple) and name not in names_in(frame)):
        wanted = f"{argument}= takes the name of one" if argument else "Expected the name of a"
        raise PanelDataError(
            f"{wanted} column, not a {type(name).__name__}. Put the values in the frame first; "
            "data.groupby([...]).ngroup() makes one id of several columns."
        )
    if name in frame.columns:
        values: pd.Series | pd.DataFrame | pd.Index = frame[name]
        if isinstance(values, pd.DataFrame) and frame.columns.nlevels > 1:
            raise PanelDataError(
                f"The columns have {frame.columns.nlevels} levels, so {name!r} names no single "
                "one. Give each one name, as with data.droplevel(1, axis=1)."
            )
        if isinstance(values, pd.DataFrame):
            raise PanelDataError(f"Several columns are called {name!r}. Rename all but one.")
    elif name in frame.index.names:
        values = frame.index.get_level_values(frame.index.names.index(name))
    else:
        raise PanelDataError(f"The data have no {name!r}. {_where_is(name, frame)}")
    return _as_series(values, name)


def _is_label(value: object) -> bool:
    return all(map(_is_label, value)) if isinstance(value, tuple) else isinstance(value, Hashable)


def _as_series(values: pd.Series | pd.Index, name: Hashable) -> pd.Series:
    """Index values by row number. An Arrow dictionary becomes the categorical that it is."""
    array = values.array
    arrow_type = getattr(array.dtype, "pyarrow_dtype", None)
    if hasattr(arrow_type, "index_type"):
        array = array.__arrow_array__().to_pandas().array
    elif str(arrow_type) == "string_view":  # polars' text, on which pandas cannot compute
        array = np.array(array.__arrow_array__().to_pylist(), dtype=object)
    return pd.Series(array, name=name, copy=False)


def panel_keys(
    frame: pd.DataFrame, entity: Hashable | None, time: Hashable | None
) -> tuple[pd.Series, pd.Series]:
    """Return each row's entity and date, from the names given or else from a two-level index."""
    names = {"entity": entity, "time": time}
    keys = {role: column(frame, name, role) for role, name in names.items() if name is not None}
    if entity is not None and entity == time:
        raise PanelDataError(f"entity= and time= both name {entity!r}. Name two different columns.")
    for level, (role, other) in enumerate([("entity", time), ("time", entity)]):
        if role in keys:
            continue
        if frame.index.nlevels != 2:
            raise PanelDataError(
                f"Say which column holds the {role} with {role}=, or index the frame by "
                f"(entity, time). {_misreading(list(map(str, frame.columns)))}".strip()
            )
        is_taken = other is not None and frame.index.names[level] == other
        values = frame.index.get_level_values(1 - level if is_taken else level)
        keys[role] = _as_series(values, role if values.name is None else values.name)
    return keys["entity"], keys["time"]


def factorize(values: pd.Series) -> tuple[IntArray, pd.Index]:
    """Code the distinct values from 0, and the missing ones as -1."""
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values)):
        try:
            return pd.factorize(_as_series(values, values.name))
        except (TypeError, NotImplementedError):
            odd = next((value for value in values if not _is_label(value)), None)
            if odd is None:
                raise
            raise PanelDataError(
                f"The column {values.name!r} holds a {type(odd).__name__}, {odd!r}, where it needs "
                "one label for each row. Convert it, for instance with .map(str)."
            ) from None
    numbers = values.to_numpy()
    lowest, highest = int(numbers.min()), int(numbers.max())
    if highest - lowest > 2 * len(numbers):
        return pd.factorize(values)
    # Whole numbers in a narrow range need no hashing.
    offsets = np.subtract(numbers, lowest, dtype=np.intp)
    seen = np.zeros(highest - lowest + 1, dtype=bool)
    seen[offsets] = True
    labels = pd.Index((np.flatnonzero(seen) + lowest).astype(numbers.dtype))
    return offsets if seen.all() else (np.cumsum(seen) - 1)[offsets], labels


def as_numbers(values: pd.Series) -> FloatArray | None:
    """Return floats with NaN for missing values, or None if `values` are not numbers."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mMc":
        return None
    if dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    if pd.api.types.infer_dtype(values.astype(object), skipna=True) in _NUMERIC_KINDS:
        return values.astype(object).mask(values.isna(), np.nan).to_numpy(dtype=float)
    return None


def refuse_numbers_as_text(values: pd.Series, name: str) -> None:
    """Raise if a text column holds numbers, which would silently become one dummy each."""
    labels = pd.Series(factorize(values)[1]).astype(object)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    are_many = len(labels) > _MAX_NUMERIC_LABELS
    if declared and (not are_many or as_numbers(labels) is not None):
        return
    texts = [str(label).strip() for label in labels]
    if not (are_numbers(texts) or (are_many and are_clear_amounts(texts))):
        return
    unread = labels[pd.to_numeric(labels, errors="coerce").isna()]
    examples = listing(map(repr, unread if len(unread) else labels), 3)
    raise PanelDataError(
        f"{name!r} holds numbers stored as text, such as {examples}. Take out any units and "
        "separators, and convert it with pd.to_numeric. If the values are categories, write "
        f"C({name})."
    )
