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

_NUMBER_LIKE = re.compile(r"[-+\u2212(]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%)$€£]?")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
# More categories than this, spelt as numbers, are a measurement that was read as text.
_MAX_NUMERIC_LABELS = 30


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
        "dask": " Only the linear GMM estimators run on Dask: call data.compute() for this one.",
        "polars": " Call .collect() first.",
    }
    raise PanelDataError(
        f"data must be a pandas or polars DataFrame, not a {library} {type(data).__name__}."
        + ways_out.get(library, "")
    )


def _from_polars(series: Any) -> Any:
    if type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    if getattr(series.dtype, "time_zone", None):
        series = series.dt.replace_time_zone(None)
    return series.to_numpy()


def names_in(frame: pd.DataFrame) -> list[Hashable]:
    """List the columns and the named index levels."""
    return [*frame.columns.tolist(), *(name for name in frame.index.names if name is not None)]


def suggestion(name: object, names: Iterable[Hashable]) -> str:
    """Return a sentence that offers the nearest of `names`, or else lists them."""
    known = {str(candidate).lower(): candidate for candidate in names}
    nearest = get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {known[nearest[0]]!r}?"
    return f"The columns are {listing(known.values(), 12)}."


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column or the index level called `name`, indexed by row number."""
    if not isinstance(name, Hashable):
        raise PanelDataError(f"Expected the name of a column, not a {type(name).__name__}.")
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise PanelDataError(f"Several columns are called {name!r}. Rename all but one.")
    elif name in frame.index.names:
        values = frame.index.get_level_values(frame.index.names.index(name))
    else:
        raise PanelDataError(f"The data have no {name!r}. {suggestion(name, names_in(frame))}")
    return pd.Series(values.array, name=name, copy=False)


def panel_keys(
    frame: pd.DataFrame, entity: Hashable | None, time: Hashable | None
) -> tuple[pd.Series, pd.Series]:
    """Return each row's entity and date, from the names given or else from a two-level index."""
    if entity is not None and entity == time:
        raise PanelDataError(f"entity= and time= both name {entity!r}.")
    keys = []
    for level, (role, name, other) in enumerate([("entity", entity, time), ("time", time, entity)]):
        if name is not None:
            keys.append(column(frame, name))
            continue
        if frame.index.nlevels != 2:
            raise PanelDataError(
                f"Say which column holds the {role} with {role}=, or index the frame by "
                "(entity, time)."
            )
        is_taken = other is not None and frame.index.names[level] == other
        values = frame.index.get_level_values(1 - level if is_taken else level)
        keys.append(pd.Series(values.array, name=role if values.name is None else values.name))
    return keys[0], keys[1]


def factorize(values: pd.Series) -> tuple[IntArray, pd.Index]:
    """Code the distinct values from 0, and the missing ones as -1."""
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values)):
        return pd.factorize(values)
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
    labels = pd.Series(values.dropna().unique()).astype(object)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if declared and (len(labels) <= _MAX_NUMERIC_LABELS or as_numbers(labels) is not None):
        return
    texts = [str(label).strip() for label in labels]
    if sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in texts) * 2 <= len(texts):
        return
    unread = labels[pd.to_numeric(labels, errors="coerce").isna()]
    examples = listing(map(repr, unread if len(unread) else labels), 3)
    raise PanelDataError(
        f"{name!r} holds numbers stored as text, such as {examples}. Convert it with "
        "pd.to_numeric, or read the file with thousands=, decimal= or na_values=. If the values "
        f"are categories, write C({name})."
    )
