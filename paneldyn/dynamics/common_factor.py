"""The common factor restriction, by minimum distance from the unrestricted estimates.

In A(L) y = B(L) x + error the restriction is that A(L) divides each B(L): B(L) = A(L) b(L). The
model is then y = b(L) x + u, and its error is autoregressive, A(L) u = error. With pi the
unrestricted coefficients of A and B, and V their covariance, the estimates minimise

    (pi - h(theta))' V^-1 (pi - h(theta)),

where theta holds the coefficients of b and A, and h(theta) is the pi that they imply. The minimum
is chi-squared if the restriction holds.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray
from paneldyn.display.summary import Summary, coefficient_table, hypotheses_table
from paneldyn.display.table import Table
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.errors import FormulaError, IdentificationError, listing
from paneldyn.inference.delta import linearise
from paneldyn.inference.estimates import Estimates
from paneldyn.inference.hypothesis import HypothesisTest

_STARTS = (-0.5, 0.0, 0.5, 0.9, 1.5)


class Unrestricted(NamedTuple):
    """The unrestricted fit, with the effects and the `facts` that the restricted fit reports."""

    estimates: Estimates
    effects: tuple[str, ...]
    facts: dict[str, Any]


class CommonFactorResults(Estimates["pd.Series[float]"]):
    """The slopes of a static model and the autocorrelation of its error, from `comfac`.

    `bse`, `conf_int`, `tidy`, `nlcom` and the tests of restrictions are as in any results, and
    `paneldyn.compare` gives them a column.

    Attributes
    ----------
    params : Series
        The slopes, and then `rho`; for an error with several lags, `rho1`, `rho2` and so on.
    test : HypothesisTest
        The test of the restriction.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> static = pdyn.within("n ~ L.n + L(0:1).w + L(0:1).k", firms).fit().comfac()
    >>> static.test.df, static.wald_test("w + k = 0").df[0]
    (2, 1)
    """

    def __init__(
        self,
        params: pd.Series,
        covariance: FloatArray,
        test: HypothesisTest,
        unrestricted: Unrestricted,
        df: float,
    ) -> None:
        self.params, self.test = params, test
        self.normalized_cov_params = pd.DataFrame(covariance, params.index, params.index)
        fit = unrestricted.estimates
        self.use_t, self.df_resid, self._hotelling = fit.use_t, fit.df_resid, fit._hotelling
        self._df = df
        self._effects, self._facts = unrestricted.effects, unrestricted.facts

    @property
    def _vector(self) -> pd.Series:
        return self.params

    def facts(self) -> dict[str, Any]:
        """Return the facts of the unrestricted fit that hold here too, and the test's p-value."""
        estimator = f"{self._facts['Estimator']}, common factor"
        return self._facts | {"Estimator": estimator, "Common factor p-value": self.test.pvalue}

    @property
    def summary(self) -> Summary:
        """The estimates and the test; call it, or print it as it is."""
        return Summary("Common factor restriction, by minimum distance", self._tables)

    def _tables(self, alpha: float) -> list[Table]:
        return [
            coefficient_table(self.tidy(alpha), alpha, self.use_t),
            hypotheses_table([self.test]),
        ]

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


def common_factor(fit: Unrestricted, dynamics: Dynamics) -> CommonFactorResults:
    """Estimate the restricted model from the unrestricted `fit`."""
    order = len(dynamics.own) - 1
    variables = _restricted_variables(dynamics, order)
    loadings = [x.loadings(dynamics.names)[max(x.first, 0) :] for x in variables]
    sizes = [len(each) - order for each in loadings]

    def unrestricted(params: np.ndarray) -> np.ndarray:
        own = dynamics.polynomial(params)
        return np.concatenate([np.vstack(loadings) @ params, -own[1:]]) / own[0]

    found = fit.estimates._estimate_function(unrestricted)
    if found.is_withheld.any():
        involved = fit.estimates._vector.index[np.flatnonzero(found.jacobian.any(axis=0))]
        why = " ".join(fit.estimates._why_withheld(involved))
        raise IdentificationError(f"comfac needs the standard errors of the lags. {why}".strip())
    root = inverse_root(found.joint_covariance)
    if len(root) < len(found.value):
        names = listing(x.name for x in (dynamics.dependent, *variables))
        raise IdentificationError(
            f"The coefficients of {names} have a singular covariance. comfac needs a free "
            "coefficient for each lag, with no lag skipped, and enough entities or clusters."
        )
    implied = partial(_implied, sizes)
    theta = _closest(found.value, root, sizes, order)
    slopes = root @ linearise(implied, theta, np.eye(len(theta)), takes_complex=True).jacobian
    half = inverse_root(slopes.T @ slopes)

    labels = [
        _lag_name(x, j) for x, size in zip(variables, sizes, strict=True) for j in range(size)
    ]
    labels += ["rho"] if order == 1 else [f"rho{lag + 1}" for lag in range(order)]
    free = [x.name for x in dynamics.regressors if x not in variables]
    test = HypothesisTest.chi2(
        "Common factor",
        f"the lags of {listing((x.name for x in variables), 12)} stem from an AR({order}) error",
        float(np.sum((root @ (found.value - implied(theta))) ** 2)),
        order * len(variables),
        note=f"Left free, with too few lags: {listing(free, 12)}." if free else "",
    )
    df = np.min(fit.estimates._df_of(found.jacobian)).item()
    return CommonFactorResults(pd.Series(theta, labels), half.T @ half, test, fit, df)


def _restricted_variables(dynamics: Dynamics, order: int) -> list[DistributedLag]:
    """Choose the regressors that have as many lags as the dependent variable, or more."""
    y = dynamics.dependent.name
    others = (x.name for x in dynamics.regressors if x.present is not None)
    example = next(others, "x")
    if not (dynamics.lag_columns and dynamics.is_autoregression):
        raise FormulaError(
            f"comfac needs {y} among the regressors, and only by its lags. Fit a model such as {y} "
            f"~ L.{y} + L(0:1).{example}."
        )
    variables = [
        x
        for x in dynamics.regressors
        if x.first >= 0 and len(x.loadings(())) - x.first > order and len(x.columns) > 1
    ]
    if not variables:
        own = f"L.{y}" if order == 1 else f"L(1:{order}).{y}"
        raise FormulaError(
            f"comfac needs a regressor with as many lags as {y} has, and the fit has none. Fit a "
            f"model such as {y} ~ {own} + L(0:{order}).{example}."
        )
    return variables


def _lag_name(variable: DistributedLag, position: int) -> str:
    lag = variable.first + position
    if variable.present is not None:
        return str(variable.present.lagged(lag))
    return f"L({variable.name}, {lag})" if lag else variable.name


def _implied(sizes: list[int], theta: np.ndarray) -> np.ndarray:
    """Return h(theta): each A(L) b(L), and then rho."""
    *slopes, rho = np.split(theta, np.cumsum(sizes))
    return np.concatenate([*(np.convolve(np.r_[1, -rho], each) for each in slopes), rho])


def _closest(target: FloatArray, root: FloatArray, sizes: list[int], order: int) -> FloatArray:
    """Minimise the distance. Given rho the slopes are least squares, so only rho is searched."""
    from scipy.optimize import least_squares

    def given(rho: FloatArray) -> FloatArray:
        count = sum(sizes)
        base = _implied(sizes, np.r_[np.zeros(count), rho])
        columns = root @ np.array([_implied(sizes, np.r_[b, rho]) - base for b in np.eye(count)]).T
        norms = np.linalg.norm(columns, axis=0)
        slopes = np.linalg.lstsq(columns / norms, root @ (target - base), rcond=None)[0] / norms
        return np.r_[slopes, rho]

    def misfit(rho: FloatArray) -> FloatArray:
        return root @ (target - _implied(sizes, given(rho)))

    starts = [target[-order:], *(value * np.eye(order)[0] for value in _STARTS)]
    ends = [least_squares(misfit, x, "3-point", ftol=1e-15, xtol=1e-14, gtol=1e-14) for x in starts]
    return given(min(ends, key=lambda end: end.cost).x)
