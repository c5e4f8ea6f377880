"""What the results of a VAR share, on series and on panels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any, ClassVar, NoReturn, overload

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_HORIZON, within_limit
from paneldyn._options import flag
from paneldyn._typing import FloatArray, IntArray, Seed
from paneldyn.core.covariance import Covariance
from paneldyn.core.panel_results import PanelResults
from paneldyn.core.results import Results
from paneldyn.display.summary import coefficient_table, frame_table
from paneldyn.display.table import Table, number
from paneldyn.errors import (
    FormulaError,
    IdentificationError,
    NotApplicableError,
    PanelWarning,
    listing,
    silenced,
)
from paneldyn.inference.hypothesis import HypothesisTest, pvalue_text
from paneldyn.panel import Sample
from paneldyn.var.engine.system import Refit, System, by_lag
from paneldyn.var.labels import stacked_names, variable_names
from paneldyn.var.model import GrangerVAR, find_covariate
from paneldyn.var.responses import ResponseFrame, Responses, Statistic, response_frame

Names = str | Sequence[str] | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GrangerTest(HypothesisTest):
    """A Granger test in one equation of a VAR on series, with the size of the effect.

    Attributes
    ----------
    r2_gain : float
        How much the lags of the cause raise the equation's R-squared.
    partial_r2 : float
        The share by which those lags lower the residual sum of squares.
    """

    r2_gain: float
    partial_r2: float


class VARResults(Responses, Results):
    """The estimates of a VAR, with its Granger tests and impulse responses.

    `params`, `bse`, `tvalues` and `pvalues` have a row for each regressor and a column for each
    equation. `cov_params`, `conf_int`, `tidy` and the tests of restrictions take all equations
    together, with names such as ``"gdp:L.cons"``.

    Attributes
    ----------
    lags : int
        The longest lag. `included_lags` lists all.
    lag_selection : DataFrame or None
        The information criteria for each number of lags; None if `lags` was a number or a list.
    nobs : int
        The rows of each equation. `Results` lists the other attributes.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ k", firms, entity="firm", time="year", depth=2).fit()
    >>> list(res.params.index), list(res.params.columns)
    (['L.n', 'L.w', 'k'], ['n', 'w'])
    """

    model: GrangerVAR
    _stored: ClassVar[tuple[str, ...]] = ("_system", "_system_covariance")
    _unsaved = ("_last_draws",)

    def __init__(
        self,
        model: GrangerVAR,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
    ) -> None:
        self._estimates, self._variables = params, model.design.dependents
        first = params.index[: len(params) // len(self._variables)]
        self._regressors = [name.removeprefix(f"{self._variables[0]}:") for name in first]
        super().__init__(model, self._regressors, params.index, covariance, sample, warnings)
        self.lags, self.lag_selection = model.lags, model.lag_selection

    @property
    def included_lags(self) -> tuple[int, ...]:
        """The lags in each equation: 1 to `lags`, or the list that the user gave."""
        return self.model.included_lags

    @property
    def _vector(self) -> pd.Series:
        return self._estimates

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests."""
        if self.use_t or self._n_clusters:
            return super().df_resid_inference
        return self.nobs - len(self._estimates)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates: regressors by equations."""
        return self._unstack(self._estimates)

    def t_test_pairwise(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse this method of statsmodels: a VAR has a term's coefficients in each equation."""
        raise NotApplicableError(
            "In a VAR a term has coefficients in every equation. Compare those that interest you "
            "with t_test, as in t_test('a:C(kind)[T.2] = a:C(kind)[T.3]')."
        )

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> NoReturn:
        """Refuse this method of statsmodels: a VAR's results cannot take other estimates."""
        raise NotApplicableError("A VAR's results are set by its fit. Fit the model again.")

    def _term_of(self, name: str) -> str:
        equation = next(each for each in self._variables if name.startswith(f"{each}:"))
        return f"{equation}:{super()._term_of(name.removeprefix(f'{equation}:'))}"

    def _as_one_equation(self) -> PanelResults:
        """Return all the coefficients in one column, for tables that know no systems."""
        covariance = Covariance(
            self.normalized_cov_params.to_numpy(),
            self.cov_type,
            self.cov_description,
            int(self.df_resid_inference) if self.use_t else None,
            self.bootstrap_params,
            n_clusters=self._n_clusters,
            coefficient_df=self._coefficient_df,
            hotelling=self._hotelling,
            withheld=self._withheld,
            df_resid=self.df_resid,
        )
        with silenced():
            stacked = PanelResults(
                self.model.without_data(), self._estimates, covariance, self.sample
            )
        stacked.warnings = self.warnings
        return stacked

    def _unstack(self, values: pd.Series | IntArray) -> pd.DataFrame:
        table = np.reshape(np.array(values), (len(self._variables), -1)).T
        return pd.DataFrame(table, self._regressors, self._variables)

    @cached_property
    def fitted_values(self) -> pd.DataFrame:
        """The regressors times the estimates, in levels and without entity effects."""
        return self.model.predict(self.params)

    @cached_property
    def resids(self) -> pd.DataFrame:
        """The variables less `fitted_values`. On a panel it includes the entity effects."""
        design = self.model.design_with_data()
        rows = design.complete & self.model.has_effect(design)
        return self.model.label(design.stack(self._variables), rows) - self.fitted_values

    def predict(
        self, exog: Any = None, transform: bool = True, *, data: Any = None
    ) -> pd.DataFrame:
        """Return the fitted values, or predictions for the rows of a new frame that have lags."""
        frame = self._new_rows(exog, data, transform)
        return self.fittedvalues if frame is None else self.model.predict(self.params, frame)

    def forecast(self, steps: int = 1, exog: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Forecast a VAR on series. A panel VAR refuses, as it estimates no entity effects."""
        raise NotApplicableError(
            "A panel VAR removes the entity effects without estimating them, so it cannot forecast "
            "levels. Use irf() or multipliers() for the paths after a change."
        )

    def multipliers(
        self,
        regressor: str,
        periods: int = 10,
        *,
        cumulative: bool = False,
        bands: str | None = "auto",
        alpha: float = 0.05,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> ResponseFrame:
        """Return the dynamic multipliers: the responses to a one-period unit rise in a covariate.

        They follow D_h = B_h + A_1 D_(h-1) + ... + A_p D_(h-p), where B_h multiplies the
        covariate's lag h. `irf` describes the other options and the returned frame.

        Parameters
        ----------
        regressor : str
            A variable on the right of the formula. All of its lags count under its name.
        cumulative : bool
            Add the responses up, which gives the responses to a lasting change.

        References
        ----------
        Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis, section 10.6.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> res = pdyn.granger_var("n + w ~ ys + L.ys", firms).fit()
        >>> res.multipliers("ys", periods=4).loc["ys", "n"].shape
        (5, 4)
        """
        lags = self.model.lag_names
        covariate = find_covariate(
            self.model.design, [n for n in self.model.exogenous if n in self._regressors], regressor
        )
        columns, system = list(covariate.columns), self._system
        periods = within_limit("periods", periods, MAX_HORIZON, 0)
        loadings, cumulative = covariate.loadings(columns), flag("cumulative", cumulative)

        def path(system: System, slopes: FloatArray) -> FloatArray:
            responses = system.multipliers(loadings @ slopes, periods)[..., None]
            return responses.cumsum(axis=-3) if cumulative else responses

        def of_estimates(values: FloatArray) -> FloatArray:
            params = values.reshape(-1, len(self._variables))
            varied = System.of(params[: len(lags)], system.sigma, self.included_lags)
            return path(varied, params[len(lags) :])

        def of_refit(refit: Refit) -> FloatArray:
            if lost := [name for name in columns if name not in refit.slopes]:
                raise IdentificationError(
                    f"{listing(lost)} varies in so few entities that some resamples cannot "
                    "estimate it. Use bands='delta'."
                )
            return path(refit.system, np.stack([refit.slopes[name] for name in columns], axis=1))

        places = self._unstack(np.arange(len(self._estimates))).loc[[*lags, *columns]]
        chosen = places.to_numpy().ravel()
        statistic = Statistic(
            of_estimates,
            self._estimates.to_numpy()[chosen],
            lambda: self.cov.to_numpy()[np.ix_(chosen, chosen)],
            of_refit,
        )
        with self._until_overflow("periods"):
            table, notes = self._with_bands(statistic, bands, alpha, reps, seed, n_jobs, progress)
        change = "a lasting rise of 1" if cumulative else "a rise of 1 for one date"
        title = f"Responses to {change} in {covariate.name}{notes}"
        return response_frame(table, self._variables, 0, shocks=[covariate.name], title=title)

    @overload
    def granger(
        self, cause: str | Sequence[str], effect: str | Sequence[str]
    ) -> HypothesisTest: ...
    @overload
    def granger(self, cause: Names = None, effect: None = None) -> pd.DataFrame: ...
    @overload
    def granger(self, cause: None = None, effect: Names = None) -> pd.DataFrame: ...
    def granger(self, cause: Names = None, effect: Names = None) -> HypothesisTest | pd.DataFrame:
        """Test whether the lags of `cause` help predict `effect`, given all other regressors.

        Parameters
        ----------
        cause, effect : str or list of str, optional
            Variables of the system. Those in a list are tested jointly.

        Returns
        -------
        HypothesisTest or DataFrame
            One test if both are given. Otherwise a table by (cause, effect), in which the other
            runs through the system, with `stat`, `df` and `pvalue`. The statistic is Wald's
            chi-squared on a panel. On series it is F, and `r2_gain` and `partial_r2` say how
            much the cause helps.
        """
        causes, effects = self._groups("cause", cause), self._groups("effect", effect)
        pairs = [(c, e) for c in causes for e in effects if not set(c) & set(e)]
        if not pairs and (cause is not None or effect is not None):
            raise FormulaError(
                f"cause={cause!r} and effect={effect!r} leave nothing to test: a variable cannot "
                "be both. To test its own lags, use wald_test."
            )
        if cause is not None and effect is not None:
            return self._granger(*pairs[0])
        labels = [[", ".join(pair[side]) for pair in pairs] for side in (0, 1)]
        index = pd.MultiIndex.from_arrays(labels, names=["cause", "effect"])
        rows = [_granger_row(self._granger(*pair)) for pair in pairs]
        return pd.DataFrame(rows, index, None if rows else ["stat", "df", "pvalue"])

    def _groups(self, role: str, chosen: Names) -> list[list[str]]:
        names = variable_names(role, chosen, self._variables)
        return [[name] for name in names] if chosen is None else [names]

    def _lags_of(self, causes: Sequence[str]) -> list[int]:
        """Return the positions of the lags of `causes` among all lags."""
        return [
            j for j, name in enumerate(self._variables * len(self.included_lags)) if name in causes
        ]

    def _granger(self, causes: list[str], effects: list[str]) -> HypothesisTest:
        verb = "does" if len(causes) == 1 else "do"
        null = f"{listing(causes, 20)} {verb} not help predict {listing(effects, 20)}"
        names = stacked_names(effects, [self.model.lag_names[j] for j in self._lags_of(causes)])
        return self.joint_test(names, "Granger", null)

    def _lag_places(self) -> IntArray:
        """Find the lags' coefficients among all estimates, in the order of `System.flatten`."""
        places = self._unstack(np.arange(len(self._estimates))).loc[self.model.lag_names]
        return by_lag(places.to_numpy()).ravel()

    def _with_sigma(self, slopes: FloatArray, own: FloatArray) -> FloatArray:
        """Return the covariance of `System.flatten`.

        `own` is the covariance of the estimate of sigma at given coefficients, and `slopes` is
        that estimate's derivative with respect to the coefficients.
        """
        mixing = np.vstack([np.eye(len(self._estimates))[self._lag_places()], slopes])
        covariance = mixing @ self.cov.to_numpy() @ mixing.T
        covariance[-len(own) :, -len(own) :] += own
        return covariance

    def _body(self, alpha: float) -> list[Table]:
        size = len(self._regressors)
        tidy = self.tidy(alpha).set_axis(self._regressors * len(self._variables))
        equations = [
            coefficient_table(
                tidy[j * size : (j + 1) * size], alpha, self.use_t, self._heading(name)
            )
            for j, name in enumerate(self._variables)
        ]
        return [*equations, self._granger_table()]

    def _details(self) -> list[Table]:
        selection = pd.DataFrame() if self.lag_selection is None else self.lag_selection
        return [frame_table(selection.reset_index(), "Choice of lags, on the same rows")]

    def _granger_pairs(self) -> list[tuple[list[str], list[str]]]:
        """List the causes and the effects of the summary's tests."""
        return [([cause], [effect]) for cause, effect in permutations(self._variables, 2)]

    def _granger_table(self) -> Table:
        pairs = self._granger_pairs()
        tests = {(", ".join(c), ", ".join(e)): self._granger(c, e) for c, e in pairs}
        sizes = list(dict.fromkeys(name for test in tests.values() for name in _sizes(test)))
        rows = []
        for pair, test in tests.items():
            figures = (test.distribution, f"{test.stat:.3f}", pvalue_text(test.pvalue))
            rows.append((*pair, *figures, *map(number, _sizes(test).values())))
        header = ["cause", "effect", "test", "stat", "pvalue", *sizes]
        title = "Granger tests (H0: the cause does not help predict the effect)"
        return Table(rows, header, title, "ll" + "r" * (len(header) - 2))

    def _header(self) -> dict[str, object]:
        state = "stable" if self.is_stable() else "UNSTABLE"
        return {
            "Formula": self.model.formula,
            "Observations": f"{self.nobs:,}",
            "Calendar": self.model.design.panel.calendar,
            **self.model.describe(),
            "Covariance": self.cov_description,
            "Stability": f"{state}, largest modulus {self.stability()['modulus'].max():.3f}",
        }

    def _heading(self, equation: str) -> str:
        return f"Equation for {equation}"


def _granger_row(test: HypothesisTest) -> dict[str, Any]:
    df = (
        dict(zip(("df", "df_resid"), test.df, strict=True))
        if isinstance(test.df, tuple)
        else {"df": test.df}
    )
    return {"stat": test.stat, **df, "pvalue": test.pvalue, **_sizes(test)}


def _sizes(test: HypothesisTest) -> dict[str, float]:
    if not isinstance(test, GrangerTest):
        return {}
    return {"r2_gain": test.r2_gain, "partial_r2": test.partial_r2}
