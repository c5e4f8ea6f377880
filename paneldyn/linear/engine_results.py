"""What results on the linear engine share, whether they have one equation or several."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldyn.core.results import Results
from paneldyn.gmm import Estimation, Moments, overidentification
from paneldyn.gmm.scheme import EQUATION_NAMES, Instrument
from paneldyn.inference import HypothesisTest

if TYPE_CHECKING:
    from paneldyn.linear.model import LinearModel, Settings


class EngineResults(Results):
    """Results that keep the linear engine at hand, for the figures that are computed on demand."""

    model: LinearModel
    settings: Settings

    @cached_property
    def _estimation(self) -> Estimation:
        """The engine's state, which loaded results rebuild from their data."""
        self.model.require_data()
        return self.model.estimate(self.settings)


class OveridentifiedResults(EngineResults):
    """The tests of the instruments, for one equation and for a panel VAR."""

    n_instruments: int

    @cached_property
    def hansen(self) -> HypothesisTest:
        """Hansen's J test of the overidentifying restrictions, robust to heteroskedasticity."""
        return overidentification.hansen(self._estimation, self.settings.steps)

    @cached_property
    def sargan(self) -> HypothesisTest:
        """Sargan's test of the same, from the first step and for homoskedastic errors."""
        return overidentification.sargan(self._estimation)

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {
            "Steps": str(self.settings.steps),
            "Instruments": self.n_instruments,
            "Hansen p-value": self.hansen.pvalue,
        }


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
        equation = "both" if len(item.equations) > 1 else EQUATION_NAMES[item.equations[0]]
        key = (f"{style}({_FORMS[item.form].format(name)})", equation, _lags(item))
        rows[key] = rows.get(key, 0) + int(count)
    if moments.n_effects:
        equation = "both" if moments.scheme.levels else EQUATION_NAMES[0]
        rows["iv(effects)", equation, "0"] = moments.n_effects
    columns = ["term", "equation", "lags", "columns"]
    return pd.DataFrame([(*key, count) for key, count in rows.items()], columns=columns)


def _lags(item: Instrument) -> str:
    if item.last is None:
        return f"{item.first} and up"
    return str(item.first) if item.first == item.last else f"{item.first} to {item.last}"
