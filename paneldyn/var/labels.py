"""The names of a VAR's variables and coefficients, and the indexes of its tables."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from paneldyn.errors import FormulaError, listing
from paneldyn.formula.names import find_name


def stacked_names(equations: Iterable[str], regressors: Collection[str]) -> list[str]:
    """Name all coefficients, equation after equation: 'gdp:L.cons'."""
    return [f"{equation}:{name}" for equation in equations for name in regressors]


def product_index(levels: Mapping[str, Any]) -> pd.MultiIndex:
    """Return every combination, with the levels in the given order so that `loc` can search it."""
    codes = np.indices([len(level) for level in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex(list(levels.values()), codes.tolist(), names=list(levels))


def variable_names(
    role: str, chosen: str | Sequence[str] | None, names: Sequence[str]
) -> list[str]:
    """Return one variable of the system or several as a list; all of them for None."""
    if chosen is None:
        return list(names)
    listed: list[Any] = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
    listed = [find_name(name, names) or find_name(f"Q({name!r})", names) or name for name in listed]
    if unknown := [name for name in listed if not isinstance(name, str) or name not in names]:
        raise FormulaError(
            f"Unknown {role} {listing(map(repr, unknown))}: the variables of the system are "
            f"{listing(names, 20)}."
        )
    if not listed or len(set(listed)) < len(listed):
        raise FormulaError(f"{role}={chosen!r}: name at least one variable, and each only once.")
    return listed
