"""The results of a VAR on single series."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from paneldyn._limits import MAX_HORIZON, within_limit
from paneldyn._linalg import inverse_root
from paneldyn._options import one_of, probability, whole_number
from paneldyn._typing import FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.display.summary import frame_table
from paneldyn.display.table import Table
from paneldyn.errors import PanelDataError, listing
from paneldyn.formula.spec import INTERCEPT
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.resampling import BootstrapOptions, Draws, repeat
from paneldyn.panel import Sample
from paneldyn.var.engine import diagnostics
from paneldyn.var.engine.least_squares import CRITERIA, SeriesFit
from paneldyn.var.engine.shocks import normal_variance, sigma_influence
from paneldyn.var.engine.system import System
from paneldyn.var.labels import product_index
from paneldyn.var.results import GrangerTest, VARResults

if TYPE_CHECKING:
    from paneldyn.var.series import SeriesVAR

_TESTED_LAGS = 10  # beyond those of the VAR


class SeriesVARResults(VARResults):
    """Results of `granger_var` on single series.

    Attributes
    ----------
    rsquared : Series
        Each equation's R-squared, centred and unadjusted.
    fill_variances : DataFrame or None
        After ``fill="kalman"``, the smoother's `noise` and `trend` variances for each series
        that had gaps.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from statsmodels.datasets import macrodata
    >>> macro = macrodata.load_pandas().data.rename_axis("t")
    >>> res = pdyn.granger_var("D.np.log(realgdp) + unemp ~ 1", macro, lags=4).fit()
    >>> res.granger(cause="D.np.log(realgdp)", effect="unemp")
    Granger: F(4, 189) = 5.806, p-value 0.000
    H0: D.np.log(realgdp) does not help predict unemp
    The gain in R-squared is 0.0030.
    """

    model: SeriesVAR
    _stored = (*VARResults._stored, "_whiteness", "_normality", "_unit_roots")

    def __init__(
        self,
        model: SeriesVAR,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str],
        *,
        fit: SeriesFit,
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self._fit, self._system, regression = fit, fit.system, fit.regression
        self.fill_variances = model.fill_variances
        self._inverse_gram = regression.inverse_gram()[fit.n_exog :, fit.n_exog :]
        self._rss = (regression.resid**2).sum(axis=0)
        self._tss = self.nobs * regression.y.var(axis=0)
        self.rsquared = pd.Series(1 - self._rss / self._tss, self._variables)

    @cached_property
    def _fit(self) -> SeriesFit:
        """The regression, which loaded results run again on their data."""
        return self.model.estimate()[0]

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, given the first `lags` values."""
        sigma = self._system.sigma * self.df_resid / self.nobs
        per_row = len(sigma) * (np.log(2 * np.pi) + 1) + np.linalg.slogdet(sigma)[1]
        return float(-self.nobs / 2 * per_row)

    @property
    def series(self) -> pd.DataFrame:
        """The system's variables at every date of the calendar, with any filled values."""
        values = self._fit.values
        return pd.DataFrame(
            values.copy(), self.model.dates(np.arange(len(values))), self._variables
        )

    @property
    def filled(self) -> pd.DataFrame:
        """True where a value of `series` was filled, or is a difference of a filled value."""
        marks = self.model.filled
        return pd.DataFrame(marks.copy(), self.model.dates(np.arange(len(marks))), self._variables)

    def _granger(self, causes: list[str], effects: list[str]) -> HypothesisTest:
        test = super()._granger(causes, effects)
        if len(effects) > 1:
            return test
        j, lags = self._variables.index(effects[0]), self._lags_of(causes)
        root = inverse_root(self._inverse_gram[np.ix_(lags, lags)])
        explained = np.sum((root @ self._system.estimated[:, j].ravel()[lags]) ** 2)
        gain, rss = float(explained / self._tss[j]), self._rss[j]
        fields: dict[str, Any] = vars(test) | {"note": f"The gain in R-squared is {gain:.4f}."}
        return GrangerTest(**fields, r2_gain=gain, partial_r2=float(explained / (explained + rss)))

    def adf(
        self, lags: int | str = "aic", *, trend: str = "c", max_lags: int | None = None
    ) -> pd.DataFrame:
        """Test each variable for a unit root, with the augmented Dickey-Fuller test.

        Parameters
        ----------
        lags : int or {"aic", "bic", "hqic"}
            The lagged differences, or the criterion that chooses them from 0 to `max_lags`.
        trend : {"c", "ct", "n"}
            A constant, a constant and a trend, or neither.
        max_lags : int, optional
            By default as in statsmodels' `adfuller`, or fewer if gaps would cost half of the rows.

        Returns
        -------
        DataFrame
            For each variable: `stat`, MacKinnon's `pvalue`, `lags`, `nobs`, and the critical
            values. A small p-value speaks against a unit root.
        """
        one_of("trend", trend, diagnostics.TRENDS)
        if isinstance(lags, str):
            one_of("lags", lags, CRITERIA)
            max_lags = None if max_lags is None else whole_number("max_lags", max_lags, 0)
        elif max_lags is not None:
            raise ValueError(f"max_lags= applies to a criterion such as lags='bic', not to {lags}.")
        else:
            lags = whole_number("lags", lags, 0)
        tests, rows = {}, self.model.selected_dates
        for name, series in zip(self._variables, self._fit.values.T, strict=True):
            try:
                tests[name] = diagnostics.dickey_fuller(series, trend, lags, max_lags, rows)
            except PanelDataError as error:
                raise PanelDataError(f"No ADF test for {name}: {error}. Use fewer lags.") from None
        return pd.DataFrame.from_dict(tests, orient="index")

    @cached_property
    def _unit_roots(self) -> pd.DataFrame:
        with suppress(PanelDataError):
            return self.adf()[["stat", "pvalue", "lags", "nobs"]]
        return pd.DataFrame()

    def test_whiteness(self, nlags: int | None = None) -> HypothesisTest:
        """Test the residuals for autocorrelation up to `nlags`, by default 10 beyond `lags`.

        This is the portmanteau test with its small-sample weights. Residuals on the two sides of
        a gap are as far apart as their dates.
        """
        if nlags is None:
            return self._whiteness
        nlags = whole_number("nlags", nlags, self.lags + 1)
        return diagnostics.portmanteau(self._dated_residuals(), nlags, len(self.included_lags))

    def test_normality(self) -> HypothesisTest:
        """Test the skewness and kurtosis of the residuals, orthogonalised in the system's order."""
        return self._normality

    @cached_property
    def _whiteness(self) -> HypothesisTest:
        return self.test_whiteness(self.lags + max(min(_TESTED_LAGS, self.nobs // 4), 1))

    @cached_property
    def _normality(self) -> HypothesisTest:
        return diagnostics.jarque_bera(self._fit.regression.resid)

    def _dated_residuals(self) -> FloatArray:
        resid = np.full_like(self._fit.values, np.nan)
        resid[self._fit.rows] = self._fit.regression.resid
        return resid

    def forecast(self, steps: int = 1, exog: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Forecast the system from the last date of the subset at which all of it is known.

        Parameters
        ----------
        exog : DataFrame, optional
            The columns that the exogenous terms need: one row for each step, or rows with dates
            in the time column or in the index.
        alpha : float
            The intervals cover 1 - `alpha`. They allow for future shocks, but not for the error
            of the estimates.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower` and `upper` by (variable, date).
        """
        from statsmodels.tsa.vector_ar.var_model import forecast, forecast_cov

        steps, tail = within_limit("steps", steps, MAX_HORIZON), probability("alpha", alpha) / 2
        values, system = self._fit.values, self._system
        start = np.flatnonzero(self.model.selected_dates & ~np.isnan(values).any(axis=1))[-1] + 1
        history, positions = values[start - self.lags : start], start + np.arange(steps)
        read = np.subtract.outer(positions[: self.lags], self.included_lags)
        is_read = np.isin(np.arange(start - self.lags, start), read)
        if (gaps := is_read & np.isnan(history).any(axis=1)).any():
            dates = self.model.dates(start - self.lags + np.flatnonzero(gaps))
            raise PanelDataError(
                f"A forecast starts from the last {self.lags} dates, which have a gap at "
                f"{listing(dates)}. Use fill='kalman', or end the data before the gap."
            )
        params = self.params.drop(self.model.lag_names)
        inputs = np.tile(params.reindex([INTERCEPT], fill_value=0.0).to_numpy(), (steps, 1))
        if names := [name for name in params.index if name != INTERCEPT]:
            inputs += self.model.future(names, positions, exog) @ params.loc[names].to_numpy()
        elif exog is not None:
            raise ValueError("exog= does not apply: the model has no exogenous terms.")
        self._warn_if_unstable("forecasts")
        means = forecast(np.nan_to_num(history), system.coefs, inputs, steps).T.ravel()
        variances = forecast_cov(system.moving_average(steps), system.sigma, steps)
        errors = np.sqrt(np.einsum("hii->ih", variances)).ravel()
        width, dates = -special.ndtri(tail) * errors, self.model.dates(positions)
        return pd.DataFrame(
            {
                "estimate": means,
                "std_error": errors,
                "lower": means - width,
                "upper": means + width,
            },
            product_index({"variable": self._variables, dates.name: dates}),
        )

    @cached_property
    def _system_covariance(self) -> FloatArray:
        if self.cov_type == "unadjusted":
            own = normal_variance(self._system.sigma, self.nobs)
        else:
            dates_as_entities = self._fit.regression.resid.T[None]
            own = sigma_influence(dates_as_entities, np.ones(self.nobs, dtype=int)).covariance
        places = self._lag_places()
        return block_diag(self.cov.to_numpy()[np.ix_(places, places)], own)

    def _resample(self, options: BootstrapOptions) -> tuple[Draws[System], list[str]]:
        task = partial(_resampled_system, self._fit)
        return repeat(task, **options, label="bootstrap"), []

    def _heading(self, equation: str) -> str:
        return f"{super()._heading(equation)}, R-squared {self.rsquared[equation]:.4f}"

    def _tests(self) -> list[HypothesisTest]:
        return [self._whiteness, self._normality]

    def _details(self) -> list[Table]:
        title = "ADF tests with a constant, lags by AIC (H0: a unit root)"
        return [frame_table(self._unit_roots.rename_axis("").reset_index(), title)]


def _resampled_system(fit: SeriesFit, rng: np.random.Generator) -> System:
    return fit.resample(rng).system
