"""The VAR on one series of each variable, by least squares, and its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from paneldyn._limits import MAX_HORIZON, within_limit
from paneldyn._linalg import independent_regressors, inverse_root
from paneldyn._options import one_of, significance, whole_number
from paneldyn._typing import BoolArray, FloatArray, IntArray, Seed
from paneldyn.core.covariance import (
    Covariance,
    CovarianceChoice,
    choose_covariance,
)
from paneldyn.core.model import DataOptions
from paneldyn.design import Design
from paneldyn.design.selection import Selection
from paneldyn.display.summary import frame_table
from paneldyn.display.table import Table
from paneldyn.errors import FormulaError, IdentificationError, Note, PanelDataError, listing
from paneldyn.formula import InstrumentTerm, Specification
from paneldyn.formula.spec import INTERCEPT
from paneldyn.inference.batches import repeat_in_batches
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.resampling import BootstrapOptions, Draws
from paneldyn.panel import Sample
from paneldyn.panel.grid import is_constant
from paneldyn.var.engine import diagnostics
from paneldyn.var.engine.dates import dates_at
from paneldyn.var.engine.diagnostics import usual_max_lags
from paneldyn.var.engine.least_squares import CRITERIA, Regression, SeriesFit
from paneldyn.var.engine.shocks import normal_variance, require_own_shocks, sigma_influence
from paneldyn.var.engine.system import Refit, System
from paneldyn.var.future_exog import future_exog
from paneldyn.var.labels import product_index, stacked_names
from paneldyn.var.model import GrangerVAR
from paneldyn.var.results import GrangerTest, VARResults
from paneldyn.var.series_data import (
    as_one_entity,
    series_panel,
    undifferenced,
    with_gaps_filled,
)

_LEVEL = 0.05  # of the tests behind lags="lr"
_TESTED_LAGS = 10  # how far beyond the VAR's own lags the portmanteau test looks


class SeriesVAR(GrangerVAR, form="series"):
    """A VAR on single series, by least squares. `granger_var` describes its options.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from statsmodels.datasets import macrodata
    >>> macro = macrodata.load_pandas().data.rename_axis("t")
    >>> pdyn.SeriesVAR(macro[["infl", "unemp"]], lags=2).fit().nobs
    201
    """

    title = "Vector autoregression"
    absorbs_constant = False
    criteria = (*CRITERIA, "lr")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        lags: int | Sequence[int] | str = 1,
        max_lags: int | None = None,
        fill: Literal["kalman"] | None = None,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(as_one_entity(endog), as_one_entity(exog), **options)
        self.fill = one_of("fill", fill, (None, "kalman"))
        self.fill_variances = None
        self.filled = np.zeros((len(self.design.panel.calendar), len(self.design.dependents)), bool)
        if fill:
            self.design, self.filled, self.fill_variances = with_gaps_filled(self.design)
        self._set_lags(lags, max_lags)

    @classmethod
    def _evaluate(
        cls,
        spec: Specification,
        frame: pd.DataFrame,
        keys: tuple,
        namespace: Mapping[str, Any],
        selection: Selection,
    ) -> Design:
        cls._check_formula(spec)
        if spec.time_effects or spec.entity_effects:
            raise FormulaError(
                "TimeEffects and EntityEffects need a panel. For single series, write dummies "
                "such as C(quarter) in their place."
            )
        # Gaps are filled before differencing, so the levels are evaluated too.
        levels = tuple(InstrumentTerm("iv", undifferenced(t), "") for t in spec.dependents)
        design = selection.build(
            replace(spec, instruments=levels),
            frame,
            series_panel(frame, *keys[1:]),
            namespace,
            full_dummies=cls._full_dummies(spec),
        )
        selection.require_rows(design)
        return replace(design, spec=spec)

    def _usual_max_lags(self) -> int:
        """Lower Schwert's rule until half of the rows remain, with two rows per regressor."""
        design, count = self.design, len(self.design.dependents)
        history = self._available_lags()
        for lags in range(round(usual_max_lags(len(history))), 1, -1):
            regressors = lags * count + len(design.regressors) + design.spec.intercept
            if np.count_nonzero(history >= lags) >= max(len(history) / 2, 2 * regressors + count):
                return lags
        return 1

    def _select(self, criterion: str) -> tuple[pd.DataFrame, int, list[str]]:
        fit, count = self.estimate()[0], len(self.design.dependents)
        sizes = fit.n_exog + count * np.arange(self.lags + 1)
        table = pd.DataFrame(fit.regression.criteria(sizes)).rename_axis("lags")
        table["lr"] = fit.regression.likelihood_ratios(sizes)
        table["pvalue"] = special.chdtrc(count**2, table["lr"])
        if criterion == "lr":
            best = max(table.index[table["pvalue"] < _LEVEL], default=0)
        else:
            best = int(table[criterion].argmin())
        lags = best or (1 if criterion == "lr" else 1 + table[criterion].iloc[1:].argmin())
        note = f"lags={criterion!r} prefers no lags at all. The fit has {lags}, to give the tests."
        return table, int(lags), [] if best else [Note(note)]

    def _columns(self, names: list[str], rows: IntArray | slice) -> FloatArray:
        return self.design_with_data().stack(names)[rows, :, 0]

    def estimate(self) -> tuple[SeriesFit, list[str], dict[str, str]]:
        """Return the fit, the names of its regressors, and why others were dropped."""
        design = self.design_with_data()
        rows, equations = np.flatnonzero(design.complete), design.dependents
        constant = [INTERCEPT] if design.spec.intercept else []
        exog = self._independent(self.exogenous, rows)
        dropped = {
            name: "constant or collinear in the sample"
            for name in self.exogenous
            if name not in exog
        }
        names = [*constant, *exog, *self.lag_names]
        if len(rows) < (needed := len(names) + len(equations)):
            detail = (
                f"{len(names)} regressors need {needed} complete rows, and there are {len(rows)}"
            )
            raise self._too_few_dates(self.lags, detail)
        kept = self._independent([*exog, *self.lag_names], rows)
        if lost := [name for name in self.lag_names if name not in kept]:
            raise IdentificationError(
                f"{listing(lost)} is constant in the sample, or collinear with the other "
                "regressors. Take a variable that follows from the others out of the system."
            )
        values = self._columns(equations, slice(None))
        regression = Regression.fit(values[rows], self._columns(names, rows))
        variances = np.where(is_constant(values[rows]), np.inf, values[rows].var(axis=0))
        require_own_shocks(regression.sigma, variances, equations)
        return SeriesFit(regression, values, rows, self.included_lags), names, dropped

    def _independent(self, names: list[str], rows: IntArray) -> list[str]:
        """Drop each column that is collinear with the intercept and the columns before it."""
        x = self._columns(names, rows)
        if self.design.spec.intercept:
            x = (x - x.mean(axis=0)) * ~is_constant(x)
        return [names[j] for j in independent_regressors(x)]

    def fit(
        self,
        *,
        cov_type: Literal["unadjusted", "robust", "bootstrap"] = "unadjusted",
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> SeriesVARResults:
        """Estimate each equation by least squares.

        Parameters
        ----------
        cov_type : {"unadjusted", "robust", "bootstrap"}
            "unadjusted" gives the classical t and F tests. "robust" allows the errors' variance
            to change (White's HC1). "bootstrap" redraws residuals and rebuilds the series.
        reps, seed, n_jobs : int
            For "bootstrap": the number of draws (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap has run for two seconds.
        """
        available = ("unadjusted", "robust", "bootstrap")
        choice = choose_covariance(self, cov_type, None, reps, seed, n_jobs, available=available)
        choice = choice.showing(progress)
        fit, names, dropped = self.estimate()
        written = [INTERCEPT, *self.design.regressors]
        shown = [names.index(name) for name in written if name in names]
        equations = self.design.dependents
        order = [j * len(names) + place for j in range(len(equations)) for place in shown]
        labels = pd.Index(stacked_names(equations, names))[order]
        params = pd.Series(fit.regression.params.T.ravel()[order], labels)
        warnings = [f"Dropped {listing(dropped, 20)}: constant or collinear in the sample."]
        return SeriesVARResults(
            self,
            params,
            _covariance(fit, choice, order, labels),
            self._sample(dropped),
            warnings if dropped else [],
            fit=fit,
        )

    def _sample(self, dropped: dict[str, str]) -> Sample:
        sample = self.design.sample({}, self.design.complete, dropped_columns=dropped)
        labels, rows = sample._row_labels, sample._rows
        # A fill adds rows for the absent dates, which the user's frame does not have.
        if labels is None or rows is None:
            return sample
        return replace(sample, _rows=rows[: len(labels)])

    @property
    def selected_dates(self) -> BoolArray:
        """Which dates of the calendar are in the subset."""
        subset = self.design.subset
        return np.ones(len(self.design.panel.calendar), bool) if subset is None else subset[:, 0]

    def dates(self, positions: IntArray) -> pd.Index:
        """Label positions on the calendar, including dates that the data do not have."""
        return dates_at(self.design.panel.calendar, positions, self._keys[2])

    def _row_index(self, rows: BoolArray) -> pd.Index:
        return self.dates(np.flatnonzero(rows))

    def design_for(self, frame: pd.DataFrame) -> Design:
        """Evaluate the regressors on new data, with the fit's calendar and categories."""
        return super().design_for(as_one_entity(frame, self._keys[1]))

    def describe(self) -> dict[str, object]:
        """Return the lags and the count of filled values, for the summary."""
        counts = zip(self.filled.sum(axis=0), self.design.dependents, strict=True)
        filled = ", ".join(f"{count} of {name}" for count, name in counts if count) or "none"
        return super().describe() | ({"Values filled": filled} if self.fill else {})


def _bootstrap(fit: SeriesFit, options: BootstrapOptions, progress: bool) -> Draws[FloatArray]:
    """Return the draws of `SeriesFit.resample`."""
    failure = "so few residuals were drawn that the refit is exact."
    return repeat_in_batches(fit.resample, len(fit.values), failure, options, progress)


def _covariance(
    fit: SeriesFit, choice: CovarianceChoice, order: list[int], labels: pd.Index
) -> Covariance:
    regression, df = fit.regression, fit.regression.df_resid
    if choice.cov_type == "unadjusted":
        matrix = regression.classical_covariance()[np.ix_(order, order)]
        return Covariance(matrix, choice.cov_type, "unadjusted", df)
    if choice.cov_type == "robust":
        matrix = regression.influence().covariance[np.ix_(order, order)] * len(regression.x) / df
        return Covariance(matrix, choice.cov_type, "robust to heteroskedasticity (HC1)", df)
    # One series has no entities to draw, so its bootstrap draws residuals.
    options = BootstrapOptions(reps=choice.reps, seed=choice.seed, n_jobs=choice.n_jobs)
    refits, k = _bootstrap(fit, options, choice.progress), len(regression.params)
    params = {number: draw[:k].T.ravel()[order] for number, draw in refits.values.items()}
    draws = Draws(params, refits.failures)
    return Covariance.of_draws(draws, labels, "draws of the residuals", df)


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
    Granger: F(4, 189) = 5.806, p-value <0.001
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
        """The regression. Results that were loaded from a file repeat it on their data."""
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
            raise ValueError(
                f"max_lags= applies to a criterion such as lags='bic', not to {lags}. "
                "Leave max_lags= out."
            )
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
            in the time column or in the index. In a dict, a single value holds at every step.
        alpha : float
            The intervals cover 1 - `alpha`. They allow for future shocks, but not for the
            sampling error of the coefficients.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower` and `upper` by (variable, date).
        """
        from statsmodels.tsa.vector_ar.var_model import forecast, forecast_cov

        steps, tail = within_limit("steps", steps, MAX_HORIZON), significance(alpha) / 2
        values, system = self._fit.values, self._system
        start = np.flatnonzero(self.model.selected_dates & ~np.isnan(values).any(axis=1))[-1] + 1
        history, positions = values[start - self.lags : start], start + np.arange(steps)
        read = np.subtract.outer(positions[: self.lags], self.included_lags)
        is_read = np.isin(np.arange(start - self.lags, start), read)
        if (gaps := is_read & np.isnan(history).any(axis=1)).any():
            dates = self.model.dates(start - self.lags + np.flatnonzero(gaps))
            raise PanelDataError(
                f"A forecast starts from the last {self.lags} dates, which have a gap at "
                f"{listing(dates)}. Fit with fill='kalman'."
            )
        params = self.params.drop(self.model.lag_names)
        inputs = np.tile(params.reindex([INTERCEPT], fill_value=0.0).to_numpy(), (steps, 1))
        dates = self.model.dates(positions)
        if names := [name for name in params.index if name != INTERCEPT]:
            future = future_exog(self.model, names, positions, dates, exog)
            inputs += future @ params.loc[names].to_numpy()
        elif exog is not None:
            raise ValueError("exog= does not apply: the model has no exogenous terms. Omit it.")
        with self._until_overflow("steps"):
            means = forecast(np.nan_to_num(history), system.coefs, inputs, steps).T.ravel()
            variances = forecast_cov(system.moving_average(steps), system.sigma, steps)
        self._warn_if_unstable("forecasts")
        errors = np.sqrt(np.einsum("hii->ih", variances)).ravel()
        width = -special.ndtri(tail) * errors
        return pd.DataFrame(
            {
                "estimate": means,
                "std_error": errors,
                "lower": means - width,
                "upper": means + width,
            },
            product_index(
                {"variable": self._variables, self.model.design.panel.calendar.name: dates}
            ),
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

    def _resample(self, options: BootstrapOptions, progress: bool) -> tuple[Refit, list[str]]:
        lags = self.model.lag_names
        names = [*(name for name in self._regressors if name not in lags), *lags]
        draws, k = _bootstrap(self._fit, options, progress), len(names)
        draws.require_most()
        params, sigma = np.split(np.array(list(draws.values.values())), [k], axis=1)
        system = System.of(params[:, k - len(lags) :], sigma, self._fit.lags)
        return Refit.of(system, names, params.swapaxes(0, 1)), [draws.describe_failures()]

    def _heading(self, equation: str) -> str:
        return f"{super()._heading(equation)}, R-squared {self.rsquared[equation]:.4f}"

    def _cells_of(self, index: Any) -> tuple[IntArray, IntArray]:
        return np.nonzero(self.model.design.complete)  # type: ignore[return-value]

    def _tests(self) -> list[HypothesisTest]:
        return [self._whiteness, self._normality]

    def _details(self) -> list[Table]:
        title = "ADF tests with a constant, lags by AIC (H0: a unit root)"
        return [
            *super()._details(),
            frame_table(self._unit_roots.rename_axis("").reset_index(), title),
        ]
