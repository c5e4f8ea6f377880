"""What results on the linear engine share, whether they have one equation or several."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.influence import Influence
from paneldyn.core.results import Results
from paneldyn.gmm.bias_report import BiasReport
from paneldyn.gmm.checks import overidentification
from paneldyn.gmm.checks.bias import first_order_bias
from paneldyn.gmm.engine import Estimation, Moments
from paneldyn.gmm.engine.double_correction import doubly_corrected
from paneldyn.gmm.engine.scheme import EQUATION_NAMES, Instrument
from paneldyn.inference.hypothesis import HypothesisTest

if TYPE_CHECKING:
    from paneldyn.gmm.model import LinearModel, Settings


class EngineResults(Results):
    """Results that keep the linear engine at hand, for the figures that are computed on demand."""

    model: LinearModel
    settings: Settings

    @cached_property
    def _estimation(self) -> Estimation:
        """The engine's state, which loaded results rebuild from their data."""
        self.model.require_data()
        return self.model.estimate(self.settings)


class OveridentifiedResults(BiasReport, EngineResults):
    """The tests of the instruments, for one equation and for a panel VAR."""

    n_instruments: int

    def __init__(
        self, model: Any, params: Any, covariance: Any, sample: Any, warnings: Any, **more: Any
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings, **more)
        self._note_alarm(warnings)

    @cached_property
    def _bias(self) -> FloatArray:
        return first_order_bias(self._estimation, self.settings.steps)[self._engine_order]

    @property
    def _engine_order(self) -> list[int]:
        """The place of each estimate among the engine's."""
        return self.model._labelled(self._estimation, self.settings.steps)[1]

    def _doubly_corrected(self) -> Influence:
        """Return the influence on the engine's parameters, with a block's as its scores."""
        return doubly_corrected(self._estimation, self.settings.steps)

    def _influence_by_entity(self) -> tuple[pd.DataFrame, IntArray | None]:
        """Return each entity's doubly corrected influence, and the codes of their clusters."""
        entities = self.model.design_with_data().panel.entities
        scores = self._doubly_corrected().scores
        frames = scores.blocks.total(partial(_labelled_scores, scores.by_entity))[0]
        frame = pd.concat(frames).reindex(entities, fill_value=0.0)[self._engine_order]
        return frame.set_axis(self._vector.index, axis=1), self.settings.covariance.clusters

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


def _labelled_scores(by_entity: Any, rows: Any) -> tuple[list[pd.DataFrame]]:
    return ([pd.DataFrame(by_entity(rows).T, rows.block.entities)],)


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
