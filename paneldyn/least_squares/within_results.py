"""The results of the within estimator, as it is and with its corrections."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from paneldyn._options import whole_number
from paneldyn._typing import FloatArray
from paneldyn.dynamics.long_run import Interval
from paneldyn.filters import deviations
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.serial_correlation import HIGHEST_SAVED_ORDER, add_ar_tests
from paneldyn.least_squares.corrections import CorrectedLeastSquares
from paneldyn.least_squares.engine.coefficients import Coefficients
from paneldyn.least_squares.engine.corrected_moments import (
    CorrectedMoments,
    ar_test,
    exogeneity_test,
)
from paneldyn.least_squares.engine.jackknife import Jackknifed
from paneldyn.least_squares.engine.regression import Regression
from paneldyn.least_squares.engine.rows import Rows
from paneldyn.least_squares.model import Fit
from paneldyn.least_squares.results import LeastSquaresResults, explained


class WithinResults(LeastSquaresResults):
    """Results of `within`.

    Attributes
    ----------
    rsquared : float
        The R-squared after all effects are removed, as in `PanelOLS` and reghdfe.
    rsquared_within : float
        The R-squared after only the entity effects are removed, as in Stata's ``xtreg, fe``. The
        time effects count as regressors.
    rsquared_inclusive : float
        The R-squared of the regression with all effects written out as dummies.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.within("n ~ w + k + TimeEffects", firms, entity="firm", time="year").fit()
    >>> [round(r2, 3) for r2 in (res.rsquared, res.rsquared_within, res.rsquared_inclusive)]
    [0.452, 0.628, 0.992]
    """

    model: CorrectedLeastSquares

    def __init__(self, model: CorrectedLeastSquares, fit: Fit[Regression]) -> None:
        super().__init__(model, fit)
        products = fit.regression.products
        self.rsquared_within = explained(fit.regression, products.totals.ww[0, 0])
        self.rsquared_inclusive = explained(fit.regression, products.total_squares)

    @cached_property
    def resid_transformed(self) -> pd.Series:
        """The forward orthogonal deviations of `resid`, each stored at its own date."""
        residuals = self._residual_grid()
        known = ~np.isnan(residuals)
        values = deviations.zero_filled(residuals[:, None], known)
        filtered, kept = deviations.forward(values, known, self.model._entity_order)
        return self.model.design.panel.series(np.where(kept, filtered[:, 0], np.nan), "resid")

    @cached_property
    def idiosyncratic(self) -> pd.Series:
        """`resid` less each entity's weighted mean, or its line under `EntityTrends`."""
        design = self.model.design_with_data()
        residuals = self._residual_grid()
        rows = Rows(self.model._equation, replace(design, complete=~np.isnan(residuals)))
        errors = rows.demean(rows.read(residuals) * rows.root) / rows.root
        return design.panel.series(rows.to_grid(errors), "idiosyncratic")

    @property
    def _errors(self) -> pd.Series:
        return self.idiosyncratic

    def _fitted_grid(self) -> FloatArray:
        fitted = super()._fitted_grid()
        return np.where(self.model._is_short, np.nan, fitted) if self.model.correction else fitted

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        correction = self.model.correction
        return super().facts() | ({"Correction": correction} if correction else {})

    def _describe_rsquared(self) -> str:
        return f"{self.rsquared:.4f} net of the effects, {self.rsquared_inclusive:.4f} with them"


class CorrectedMomentsResults(WithinResults):
    """Results of ``within(correction="moments")``.

    Attributes
    ----------
    uncorrected_params : Series
        The within estimates on the same rows.
    has_root : bool
        Whether the corrected moments can be solved. If not, `params` and all that follows from
        them are NaN.
    closest_params : Series or None
        Without a root, the point where the moments come closest to zero. It has no standard error.
    strict_exogeneity : HypothesisTest
        The score test for the leads of the regressors other than the lags of y. If it rejects,
        the errors feed back into those regressors, and the correction is wrong.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.within("n ~ L.n + w + k + TimeEffects", firms, correction="moments").fit()
    >>> res.has_root, res.ar_test(2).pvalue > 0.05
    (True, True)
    """

    closest_params: pd.Series | None = None

    def __init__(self, model: CorrectedLeastSquares, fit: Fit[CorrectedMoments]) -> None:
        regression = fit.regression
        super().__init__(
            model, fit if regression.has_root else fit._replace(params=fit.params * np.nan)
        )
        if not regression.has_root:
            self.closest_params = fit.params
            self.rsquared = self.rsquared_within = self.rsquared_inclusive = np.nan
        coefficients = Coefficients(regression, model.design)
        self.uncorrected_params = coefficients.params(regression.uncorrected)
        self.has_root = regression.has_root
        self._ar_tests = {order: ar_test(regression, order) for order in (1, 2)}
        self.strict_exogeneity = exogeneity_test(regression)

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Test for serial correlation of any order in the differenced residuals.

        The correction needs serially uncorrelated errors. Order 1 should then reject, and higher
        orders should not.
        """
        add_ar_tests(self._ar_tests, [whole_number("order", order)], self._serial_correlation)
        return self._ar_tests[order]

    def _compute_stored(self) -> None:
        super()._compute_stored()
        if self.model.has_data:
            highest = min(len(self.model.design.panel.calendar), HIGHEST_SAVED_ORDER)
            add_ar_tests(self._ar_tests, range(1, highest + 1), self._serial_correlation)

    def _serial_correlation(self, orders: Sequence[int]) -> list[HypothesisTest]:
        regression = cast("CorrectedMoments", self._regress(self._entity_clusters))
        return [ar_test(regression, order) for order in orders]

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {f"AR({m}) p-value": self.ar_test(m).pvalue for m in (1, 2)}

    def _describe_rsquared(self) -> str:
        return "none" if np.isnan(self.rsquared) else super()._describe_rsquared()

    def _tests(self) -> list[HypothesisTest]:
        if not self.has_root:
            return []
        feedback = [self.strict_exogeneity] if self.strict_exogeneity.available else []
        return [*super()._tests(), self.ar_test(1), self.ar_test(2), *feedback]


class JackknifeResults(WithinResults):
    """Results of ``within(correction="jackknife")``.

    Attributes
    ----------
    uncorrected_params : Series
        The within estimates on the same rows.
    half_params : DataFrame
        The estimates on each half, in columns that are labelled by their weight. There are four
        halves if an entity has an odd number of rows. Each half's time effects are estimated on all
        rows, given that half's slopes.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> states = pdyn.datasets.munnell().set_index(["STATE", "YR"])
    >>> formula = "UNEMP ~ L.UNEMP + growth + TimeEffects"
    >>> pdyn.within(formula, states, correction="jackknife").fit().half_params.shape
    (17, 2)
    """

    _corrects_long_run_whole = True  # as in files of format 3

    def __init__(self, model: CorrectedLeastSquares, fit: Fit[Jackknifed]) -> None:
        super().__init__(model, fit)
        regression = fit.regression
        coefficients = Coefficients(regression, model.design)
        self.uncorrected_params = coefficients.params(regression.uncorrected)
        halves, shares = zip(*regression.halves, strict=True)
        estimates = [coefficients.params(half.slopes) for half in halves]
        self.half_params = pd.concat(estimates, axis=1).set_axis(list(shares), axis=1)
        self._corrects_long_run_whole = False

    def long_run(self, alpha: float = 0.05, *, interval: Interval | None = None) -> pd.DataFrame:
        """Return each variable's long-run effect B(1) / A(1), at the jackknifed coefficients.

        Results that were saved in format 3 keep their figure, 2 f(b) less the mean of the long run
        f over the halves, unless `interval` is stated.
        """
        table = super().long_run(alpha, interval=interval)
        if interval is not None or not self._corrects_long_run_whole:
            return table
        fits = np.column_stack([self.uncorrected_params, self.half_params]).T
        gaps, weights = fits - self.params.to_numpy(), np.array([2.0, *-self.half_params.columns])
        ratio = self._dynamics.long_run
        return self._delta(
            lambda params: weights @ np.array([ratio(params + gap) for gap in gaps]),
            table.index,
            alpha,
        )
