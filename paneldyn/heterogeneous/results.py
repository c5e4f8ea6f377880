"""What the results of all long-panel estimators share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.summary import coefficient_table, number
from paneldyn.display.table import Table
from paneldyn.errors import (
    IdentificationError,
    PanelWarning,
)
from paneldyn.heterogeneous.engine import dependence, pooled_slopes
from paneldyn.heterogeneous.leftover_bias import Widened
from paneldyn.heterogeneous.model import LongPanelModel
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import Sample


class LongPanelResults(PanelResults):
    """Results whose residuals come from each entity's own equation."""

    model: LongPanelModel
    _stored: ClassVar[tuple[str, ...]] = (*PanelResults._stored, "_diagnostics")
    # The code of each entity's cluster, if the covariance has clusters.
    _clusters: IntArray | None = None
    # The estimates after and before the correction that "auto" chose, as two columns.
    _uncorrected: pd.DataFrame | None = None
    # The biases of `params`, one in each row, for which the covariance was widened.
    _biases: pd.DataFrame | None = None

    def __init__(
        self,
        model: LongPanelModel,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        if isinstance(covariance, Widened):
            self._biases = pd.DataFrame(covariance.biases[:, : len(params)], columns=params.index)

    def _fitted_grid(self) -> FloatArray:
        design = self.model.design_with_data()
        return design.grids[design.dependents[0]] - self._residual_grid()

    def _new_rows(self, exog: Any, data: Any, transform: bool) -> Any:
        given = super()._new_rows(exog, data, transform)
        if given is not None and (self.model.cce or self.model.amg):
            proxies = "cross-section averages" if self.model.cce else "amg="
            raise IdentificationError(
                f"With {proxies} the common factors are known only within the sample, "
                "so there is no prediction for new data. Use fittedvalues."
            )
        return given

    @cached_property
    def _diagnostics(self) -> list[HypothesisTest]:
        model = self.model
        levels = model.design.grids[model.design.dependents[0]]
        note = dependence.OFF_CENTRE if model.cce or model.amg else ""
        if self.bse.isna().all():
            return []
        return [
            _outcome(
                pooled_slopes.NAME,
                pooled_slopes.NULL,
                lambda: pooled_slopes.slope_test(model.regressions()),
            ),
            _outcome(
                dependence.NAME,
                dependence.NULL,
                lambda: dependence.cd_test(
                    self._residual_grid(), levels, note, dependence.PATIENCE
                ),
            ),
        ]

    def _tests(self) -> list[HypothesisTest]:
        return [self.wald, *self._diagnostics]

    def _main_tests(self) -> list[HypothesisTest]:
        return [t for t in self._diagnostics if t.available or t.name == dependence.NAME]

    def _entity_influence(self) -> pd.DataFrame:
        """Return how each entity in use moves `params`, with a row for each."""
        raise NotImplementedError

    def _influence_by_entity(self) -> tuple[pd.DataFrame, IntArray | None]:
        """Return every entity's influence and its cluster, for `hausman`."""
        entities = self.model.design_with_data().panel.entities
        return self._entity_influence().reindex(entities, fill_value=0.0), self._clusters

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        correction = self.model.correction
        return super().facts() | ({} if correction is None else {"Correction": correction})

    def _body(self, alpha: float) -> list[Table]:
        return [self._estimates_table(self.tidy(alpha), alpha)]

    def _header(self) -> dict[str, object]:
        header = super()._header()
        if self._shows_uncorrected:
            header["Uncorrected"] = "the estimates of correction=None, which Stata prints"
        return header

    @property
    def _shows_uncorrected(self) -> bool:
        return self._uncorrected is not None and self.model.correction is not None

    def _estimates_table(
        self, tidy: pd.DataFrame, alpha: float, title: str = "", prefix: str = ""
    ) -> Table:
        """Lay out estimates, beside the uncorrected ones if the package chose the correction.

        A row's label in `_uncorrected` is `prefix` followed by its label in `tidy`.
        """
        table = coefficient_table(tidy, alpha, self.use_t, title)
        if self._uncorrected is None or not self._shows_uncorrected:
            return table
        before = self._uncorrected.iloc[:, 1]
        rows = [(*row, number(before.get(prefix + row[0], np.nan))) for row in table.rows]
        return replace(table, rows=rows, header=[*table.header, "uncorrected"])


def _outcome(name: str, null: str, test: Callable[[], HypothesisTest]) -> HypothesisTest:
    """Run a test for the summary, keeping none of its data."""
    try:
        found = test()
    except IdentificationError as error:
        return HypothesisTest.unavailable(name, null, str(error))
    return HypothesisTest.normal(name, null, found.stat, note=found.note)
