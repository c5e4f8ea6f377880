"""The results of a model with one equation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from paneldyn._options import flag, significance
from paneldyn._typing import FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.core.model import PanelModel
from paneldyn.core.results import Results
from paneldyn.display.summary import coefficient_table
from paneldyn.display.table import Table
from paneldyn.dynamics.common_factor import CommonFactorResults, Unrestricted, common_factor
from paneldyn.dynamics.dynamics import Dynamics, read_dynamics
from paneldyn.dynamics.equation import FittedEquation
from paneldyn.dynamics.hidden_lags import hidden_lags, lags_of_regressors
from paneldyn.dynamics.long_run import UNSTABLE, Interval, long_run_table
from paneldyn.dynamics.margins import margins
from paneldyn.dynamics.multipliers import multipliers
from paneldyn.errors import PanelWarning, listing
from paneldyn.formula.spec import INTERCEPT
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.pairwise import compare_pairs, level_effects
from paneldyn.panel import Sample


class PanelResults(Results["pd.Series[float]"]):
    """Estimates with their inference, under the names of statsmodels and of linearmodels.

    Attributes
    ----------
    params : Series
        The estimates. `bse`, `tvalues` and `pvalues` have the same labels.
    nobs, n_entities : int
        The rows and the entities in the estimation. `Results` lists the other attributes.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.within("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.params.round(3).to_dict()
    {'L.n': 0.816, 'w': -0.604}
    """

    _stored: ClassVar[tuple[str, ...]] = ("_hidden_lags", "_lags_of_regressors")
    # The default for long runs. Results that were saved without one had the delta method's.
    _interval: Interval = "delta"

    def __init__(
        self,
        model: PanelModel,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning] = (),
    ) -> None:
        names = params.index.tolist()
        super().__init__(model, names, params.index, covariance, sample, warnings)
        self.params, self.n_entities = params, sample.entities_used
        self.k_constant = int(INTERCEPT in names)
        self._interval = "fieller"
        self.df_model = len(params) - self.k_constant

    @property
    def _vector(self) -> pd.Series:
        return self.params

    @property
    def group_effects(self) -> dict[str, pd.DataFrame]:
        """For each term such as ``C(g):TimeEffects``, its effects as dates by groups."""
        return self.model.group_effects or {}

    @property
    def wald(self) -> HypothesisTest:
        """The joint test that all coefficients but the intercept are zero."""
        names = [name for name in self.params.index if name != INTERCEPT]
        tested = "all coefficients but the intercept" if self.k_constant else "all coefficients"
        return self.joint_test(names, "Wald", f"{tested} are zero")

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Test the difference between each two levels of a categorical, or of `TimeEffects`.

        As in statsmodels, `method` corrects the p-values for their number, `factor_labels` names
        the levels, and the table is the result's `result_frame`.
        """
        effects = level_effects(self.model.design, list(self.params.index), term_name)
        if factor_labels is not None:
            if len(set(factor_labels)) != len(effects):
                raise ValueError(f"factor_labels= must name each of {listing(effects, 12)}.")
            effects = dict(zip(factor_labels, effects.values(), strict=True))
        return compare_pairs(self, term_name, effects, method, significance(alpha))

    def long_run(self, alpha: float = 0.05, *, interval: Interval | None = None) -> pd.DataFrame:
        """Return each variable's long-run effect.

        In A(L) y = B(L) x + error the effect is B(1) / A(1): the sum of the coefficients of x at
        all lags, divided by one minus the sum of the coefficients of the lags of y. The effect is
        the same whether the model is written in levels, in differences or in error-correction form.

        Parameters
        ----------
        interval : {"fieller", "delta"}
            Where the statistic, the p-value and the interval come from. Fieller's, the default,
            stay valid when A(1) is near zero; the bounds are infinite if the data do not bound
            the effect. The standard error is always the delta method's. After a factor model's
            default fit, "fieller" adds that fit's robust test.

        Returns
        -------
        DataFrame
            The columns of `tidy`, with a row for each variable. If the estimated dynamics are not
            stable the effects are NaN, and the name of the columns says so.

        References
        ----------
        Fieller, E. C. (1954). Some problems in interval estimation. Journal of the Royal
        Statistical Society B 16, 175-185.
        """
        dynamics = self._dynamics
        dynamics.require_linear()
        self._equation.check_lags()
        feedback = np.tile(dynamics.feedback.sum(axis=0), (len(dynamics.labels), 1))
        is_stable = np.full(len(feedback), dynamics.is_stable(self.params.to_numpy()))
        own, chosen = dynamics.own.sum(), self._interval if interval is None else interval
        return long_run_table(
            self, dynamics.sums, own, feedback, is_stable, dynamics.labels, alpha, chosen
        )

    def response(
        self, regressor: str, periods: int = 10, *, permanent: bool = True, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the path of the dependent variable after a regressor rises by one unit.

        The rise comes at horizon 0, and the other regressors stay fixed. The path is the expansion
        of B(L) / A(L), and its standard errors are pointwise, by the delta method. `plots.response`
        draws it.

        Parameters
        ----------
        regressor : str
            A variable of the formula. All its lags and differences move with it.
        periods : int
            The last horizon.
        permanent : bool
            Whether the rise lasts, so that the path ends at the long run, or is for one date.

        Returns
        -------
        DataFrame
            By horizon: `estimate`, `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment()
        >>> res = pdyn.within("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.response("w", periods=2)["estimate"].round(3).tolist()
        [-0.604, -1.098, -1.5]
        """
        found = multipliers(self._equation, regressor, periods, permanent, alpha)
        path = found.path.drop(columns=["stat", "pvalue"])
        path.attrs["alpha"] = alpha  # `compare` reads the stars from the interval
        return path.rename_axis(columns=UNSTABLE) if found.limit is None else path

    def margins(
        self,
        regressor: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        long_run: bool = False,
        alpha: float = 0.05,
        interval: Interval | None = None,
    ) -> pd.DataFrame:
        """Return the effect of a variable through all its interactions, powers and transforms.

        In ``y ~ x + x:z + I(x**2)`` the effect of x is b1 + b2 z + 2 b3 x. The effect of a
        categorical with two levels is the change from the first to the second. `plots.margins`
        draws the result.

        Parameters
        ----------
        regressor : str or list of str
            A column of the data or a variable of the formula, such as ``"np.log(x)"``. With a
            list, the rows are first labelled by the variable.
        at : dict, optional
            A value or a list of values for each variable on which the effect depends. A value
            holds for the variable's lags too. Those left out stay at their means in the sample.
        long_run : bool
            Give the effect of a lasting rise once the dependent variable has settled, and not the
            effect at the same date. The lags of the dependent variable may be interacted too.
        interval : {"fieller", "delta"}
            Applies with ``long_run=True``, as in `PanelResults.long_run`.

        Returns
        -------
        DataFrame
            The columns of `tidy`, with a row for each combination of the values in `at`. The name
            of the columns says what was held at its mean.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment()
        >>> res = pdyn.within("n ~ L.n + w * k", firms, entity="firm", time="year").fit()
        >>> effects = res.margins("w", at={"k": [0, 1]})["estimate"]
        >>> bool(np.isclose(effects[1] - effects[0], res.params["w:k"]))
        True
        """
        if not flag("long_run", long_run) and interval not in (None, "delta"):
            raise ValueError("interval= applies only with long_run=True. Remove interval=.")
        chosen = self._interval if interval is None else interval
        return margins(self._equation, regressor, at, long_run, alpha, chosen)

    def comfac(self) -> CommonFactorResults:
        """Impose and test the common factor restriction, by optimal minimum distance.

        A static model y = b x + u whose error follows u = rho L.u + e is the dynamic model
        ``y ~ L.y + x + L.x`` in which the coefficient of L.x is -rho b. With p lags of y, the error
        is AR(p). Variables with fewer than p lags, and time effects, are not restricted.

        Returns
        -------
        CommonFactorResults
            Its `params` are the slopes and `rho`, and `test` tests the restriction.

        References
        ----------
        Blundell, R. and S. Bond (2000). GMM estimation with persistent panel data: an application
        to production functions. Econometric Reviews 19, 321-340.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment()
        >>> res = pdyn.within("n ~ L.n + L(0:1).w", firms, entity="firm", time="year").fit()
        >>> list(res.comfac().params.index), res.comfac().test.df
        (['w', 'rho'], 1)
        """
        self._equation.check_lags(if_static=False)
        # The estimator's own facts, such as Hansen's test, belong to the unrestricted model.
        return common_factor(
            Unrestricted(self, self._effects, PanelResults.facts(self)), self._dynamics
        )

    @property
    def _dynamics(self) -> Dynamics:
        return read_dynamics(self.model.design, self.params.index)

    @cached_property
    def _hidden_lags(self) -> list[str]:
        return hidden_lags(self.model.design, self._dynamics)

    @cached_property
    def _lags_of_regressors(self) -> list[str]:
        return lags_of_regressors(self.model.design, self._dynamics)

    @property
    def _equation(self) -> FittedEquation:
        design, frame = self.model.design, self.model._frame
        return FittedEquation(
            self,
            design,
            self._dynamics,
            frame,
            lambda: self._hidden_lags,
            lambda: self._lags_of_regressors,
        )

    def _fitted_grid(self) -> FloatArray:
        """Return the fitted values on the grid, NaN outside the sample."""
        design = self.model.design_with_data()
        fitted = self.model.fitted_grid(
            design, dict(zip(self.params.index, self.params, strict=True))
        )
        return np.where(design.complete, fitted, np.nan)

    def _residual_grid(self) -> FloatArray:
        design = self.model.design_with_data()
        return design.grids[design.dependents[0]] - self._fitted_grid()

    @cached_property
    def fitted_values(self) -> pd.Series[float]:
        """The regressors times the estimates, in levels, by (entity, time); no entity effects."""
        return self.model.design.panel.series(self._fitted_grid(), "fitted")

    @cached_property
    def resids(self) -> pd.Series[float]:
        """The dependent variable less `fitted_values`. It includes the entity effects."""
        return self.model.design.panel.series(self._residual_grid(), "resid")

    def predict(
        self, exog: Any = None, transform: bool = True, *, data: Any = None
    ) -> pd.Series[float]:
        """Return `fittedvalues`, or the same for each row of a new frame.

        Lags are taken within the new frame, and a row that lacks one gets NaN. The result has
        the frame's own index. `data` is linearmodels' name for `exog`.
        """
        frame = self._new_rows(exog, data, transform)
        return self.fittedvalues if frame is None else self.model.predict(self.params, frame)

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {"Entities": self.n_entities}

    def _header(self) -> dict[str, object]:
        return {
            "Formula": self.model.formula,
            "Observations": f"{self.nobs:,}",
            "Entities": f"{self.n_entities:,} ({self.model.design.panel.entities.name})",
            "Calendar": self.model.design.panel.calendar,
            **self.model.describe(),
            "Covariance": self.cov_description,
        }

    def _body(self, alpha: float) -> list[Table]:
        return [coefficient_table(self.tidy(alpha), alpha, self.use_t)]

    def _tests(self) -> list[HypothesisTest]:
        return [self.wald]
