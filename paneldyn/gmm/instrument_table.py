"""The table that describes the instruments of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from paneldyn.gmm.engine import Moments
from paneldyn.gmm.engine.scheme import EQUATION_NAMES, Instrument

_FORMS = {
    "level": "{}",
    "sample_level": "{}",
    "difference": "D.{}",
    "sample_difference": "D.{}",
    "filtered": "{}",
    "unfiltered": "{}, unfiltered",
    "backward": "bod({})",
}


def instrument_table(moments: Moments) -> pd.DataFrame:
    """Describe the instruments of a fit. The counts add up to its number of instruments."""
    layout = moments.layout
    counts = np.bincount(layout.origin[moments.kept_columns()], minlength=len(layout.instruments))
    rows: dict[tuple[str, str, str], int] = {}
    for item, count in zip(layout.instruments, counts, strict=True):
        name = "TimeEffects" if item.column.startswith("TimeEffects[") else item.column
        style = "gmm" if item.by_date else "iv" if item.last == item.first == 0 else "collapsed"
        key = (f"{style}({_FORMS[item.form].format(name)})", _equation(item.equations), _lags(item))
        rows[key] = rows.get(key, 0) + int(count)
    if moments.n_effects:
        term = f"iv({' + '.join(name for name, _ in moments.scheme.groups)})"
        rows[term, _equation(moments.scheme.effect_equations), "0"] = moments.n_effects
    columns = ["term", "equation", "lags", "columns"]
    return pd.DataFrame([(*key, count) for key, count in rows.items()], columns=columns)


def _equation(equations: tuple[int, ...]) -> str:
    return "both" if len(equations) > 1 else EQUATION_NAMES[equations[0]]


def _lags(item: Instrument) -> str:
    if item.last is None:
        return f"{item.first} and up"
    return str(item.first) if item.first == item.last else f"{item.first} to {item.last}"
