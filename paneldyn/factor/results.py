"""The results of the estimators with common factors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.summary import frame_table
from paneldyn.display.table import Table
from paneldyn.errors import plural
from paneldyn.inference import HypothesisTest
from paneldyn.panel import Sample

if TYPE_CHECKING:
    from paneldyn.factor.model import FactorModel, FactorSettings

_SHOWN_MINIMA = 5


def search_column(minima: pd.DataFrame, name: str) -> pd.Series:
    """Return a column about the search; a regressor of the same name would come before it."""
    found = minima[name]
    return found if isinstance(found, pd.Series) else found.iloc[:, -1]


class FactorStatistics(NamedTuple):
    """What a factor model's fit gives besides the coefficients."""

    n_factors: int
    factors: pd.DataFrame
    hansen: HypothesisTest
    instruments: pd.DataFrame
    minima: pd.DataFrame
    converged: bool
    selection: pd.DataFrame | None
    rule: str


class FactorResults(PanelResults):
    """Results of `fivu`, `fivr` and `quasi_difference_gmm`.

    `resid` is in levels, and includes the factors and the time and entity effects.

    Attributes
    ----------
    n_factors : int
        The number of factors, not counting a fixed effect.
    factors : DataFrame
        The factors by date. Only the space that they span is identified, so they are made
        orthogonal, with a mean square of one and a positive largest value, and ordered by the
        variance of the residuals that they explain. Beside a fixed effect they have mean zero.
        A date whose instruments are too few to determine them has NaN.
    factor_selection : DataFrame or None
        For each number of factors that a rule tried: its `moments`, `J`, `df` and `pvalue`, the
        criteria `aic`, `bic1` and `bic2` if all share their instruments, and whether it was
        `chosen`. Its ``attrs["choices"]`` has the choice of each rule that applies to the table.
        None if the number was given.
    hansen : HypothesisTest
        The J test, from the efficient step. Its degrees of freedom are the moments less the rank
        of their Jacobian.
    n_instruments : int
        The number of moments. Each pairs an instrument at one date with one equation.
    instruments : DataFrame
        Each `term`, its `equation`, its `lags` and its count of moments, in `columns`.
    minima : DataFrame
        The distinct minima of the first step, the lowest first: the coefficients, the
        `objective`, its `excess` over the lowest on the scale of a chi-squared, the number of
        `starts` that ended there, whether the search `converged`, and whether it is a `rival`:
        one that fits about as well, and lies over two standard errors from the estimate.
    converged : bool
        Whether every step came to rest.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> res = pdyn.fivr("y ~ L.y + x", data, factors="auto").fit()
    >>> res.factor_selection["chosen"].tolist(), res.factors.shape
    ([False, True], (9, 1))
    """

    model: FactorModel

    def __init__(
        self,
        model: FactorModel,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str],
        statistics: FactorStatistics,
        settings: FactorSettings,
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self.settings, self._rule = settings, statistics.rule
        self.n_factors, self.factors = statistics.n_factors, statistics.factors
        self.factor_selection, self.hansen = statistics.selection, statistics.hansen
        self.minima, self.converged = statistics.minima, statistics.converged
        self.instruments = statistics.instruments
        self.n_instruments = int(self.instruments["columns"].sum())

    def _fitted_grid(self) -> FloatArray:
        fitted = super()._fitted_grid()
        if self.nobs == self.model.design.n_complete:
            return fitted
        return np.where(self.model.rows_used(self.settings, self.n_factors), fitted, np.nan)

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {
            "Steps": str(self.settings.steps),
            "Instruments": self.n_instruments,
            "Factors": self.n_factors,
            "Hansen p-value": self.hansen.pvalue,
        }

    def _header(self) -> dict[str, object]:
        steps = str(self.settings.steps)
        if self.settings.weight == "identity":
            steps += ", with the identity weight in the first"
        starts, count = search_column(self.minima, "starts").sum(), len(self.minima)
        minima = f"{count} minima" if count > 1 else "1 minimum"
        outcome = "converged" if self.converged else "not converged"
        return super()._header() | {
            "Factors": f"{self.n_factors} ({self._rule})",
            "Steps": steps,
            "Instruments": f"{self.n_instruments:,} moments",
            "Search": f"{minima} from {plural(starts, 'start')}, {outcome}",
        }

    def _tests(self) -> list[HypothesisTest]:
        return [self.wald, self.hansen]

    def _details(self) -> list[Table]:
        tables = [frame_table(self.instruments, "Instruments", "lllr")]
        if self.factor_selection is not None:
            table = self.factor_selection.reset_index()
            table["pvalue"] = table["pvalue"].map("{:.3f}".format)
            tables.append(frame_table(table, "Number of factors"))
        if len(self.minima) > 1:
            tables.append(frame_table(self.minima.head(_SHOWN_MINIMA), "Minima of the first step"))
        if self.n_factors:
            mean = "mean zero and " if self.model.design.spec.entity_effects else ""
            dates = self.factors.index.map(str).rename(self.factors.index.name)
            table = self.factors.set_axis(dates).reset_index(allow_duplicates=True)
            tables.append(frame_table(table, f"Factors (orthogonal, with {mean}mean square one)"))
        return tables
