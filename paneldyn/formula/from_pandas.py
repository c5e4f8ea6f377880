"""Make a specification from pandas objects, for the classes that take no formula."""

from __future__ import annotations

from typing import Any

import pandas as pd

from paneldyn._options import flag
from paneldyn.errors import FormulaError, PanelDataError
from paneldyn.formula.parser import parse
from paneldyn.formula.spec import Specification
from paneldyn.formula.syntax import quote


def specify(
    endog: Any,
    exog: Any,
    instruments: Any,
    intercept: bool,
    time_effects: bool,
    entity_effects: bool,
    entity_trends: bool,
) -> tuple[Specification, pd.DataFrame]:
    """Join the objects into one frame, and write the formula that they stand for."""
    if isinstance(endog, str):
        raise FormulaError(
            "This class takes pandas objects, and was given text. Give a formula to its "
            "from_formula()."
        )
    parts = {"y": _labelled(endog, "y")}
    if exog is not None:
        parts["x"] = _labelled(exog, "x")
    if instruments is not None and not isinstance(instruments, str):
        parts["z"] = _labelled(instruments, "z")
    frame = _join(list(parts.values()))
    names = {role: [quote(name) for name in part.columns] for role, part in parts.items()}
    effects = {
        "TimeEffects": time_effects,
        "EntityEffects": entity_effects,
        "EntityTrends": entity_trends,
    }
    right = names.get("x", []) + [term for term, on in effects.items() if flag(term, on)]
    formula = f"{' + '.join(names['y'])} ~ {' + '.join(right) or 1}"
    formula += "" if flag("intercept", intercept) else " - 1"
    if instruments is not None:
        formula += f" | iv({' + '.join(names['z'])})" if "z" in names else f" | {instruments}"
    return parse(formula), frame


def _labelled(values: object, default: str) -> pd.DataFrame:
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.nlevels != 2:
        raise PanelDataError("Give pandas objects that are indexed by (entity, time).")
    if isinstance(values, pd.Series):
        values = values.to_frame(default if values.name is None else values.name)
    return values.rename(columns=str)


def _join(parts: list[pd.DataFrame]) -> pd.DataFrame:
    if not all(part.index.equals(parts[0].index) for part in parts):
        if any(part.index.has_duplicates for part in parts):
            raise PanelDataError(
                "The objects have different indexes, with duplicate pairs of entity and time, so "
                "their rows cannot be matched. Keep one row for each pair."
            )
        index = pd.concat([part.iloc[:, :0] for part in parts], axis=1).index
        parts = [part.reindex(index) for part in parts]
    columns: dict[str, pd.Series] = {}
    for name, values in (item for part in parts for item in part.items()):
        if not columns.setdefault(str(name), values).equals(values):
            raise PanelDataError(f"Two different columns are called {name!r}. Rename one.")
    return pd.DataFrame({name: values.array for name, values in columns.items()}, parts[0].index)
