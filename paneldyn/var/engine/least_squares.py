"""A VAR on one series of each variable, by least squares on its complete rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from paneldyn._linalg import COLLINEAR
from paneldyn._optimiser import solve_each
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.influence import Influence
from paneldyn.var.engine.system import System

CRITERIA = ("aic", "bic", "hqic")


@dataclass(frozen=True, eq=False)
class Regression:
    """Several equations with the same regressors, which must not be collinear.

    Attributes
    ----------
    x, y, resid : ndarray
        Rows by regressors, and rows by equations.
    params : ndarray
        Regressors by equations.
    triangle : ndarray
        R of [x, y] = QR, which holds the fits on every leading set of regressors.
    """

    x: FloatArray
    y: FloatArray
    params: FloatArray
    resid: FloatArray
    triangle: FloatArray

    @classmethod
    def fit(cls, y: FloatArray, x: FloatArray) -> Regression:
        """Regress each column of `y` on `x`."""
        k = x.shape[1]
        triangle = np.asarray(np.linalg.qr(np.hstack([x, y]), mode="r"))
        params = solve_triangular(triangle[:k, :k], triangle[:k, k:])
        return cls(x, y, params, y - x @ params, triangle)

    @property
    def df_resid(self) -> int:
        """The rows less the regressors of one equation."""
        return self.x.shape[0] - self.x.shape[1]

    @property
    def sigma(self) -> FloatArray:
        """The covariance of the errors."""
        return self.resid.T @ self.resid / self.df_resid

    def _inverse_triangle(self) -> FloatArray:
        """Return R^-1 of X = QR."""
        k = self.x.shape[1]
        return solve_triangular(self.triangle[:k, :k], np.eye(k))

    def inverse_gram(self) -> FloatArray:
        """Return the inverse of X'X."""
        root = self._inverse_triangle()
        return root @ root.T

    def classical_covariance(self) -> FloatArray:
        """Return the covariance of the coefficients, equation after equation: Sigma x (X'X)^-1."""
        return np.kron(self.sigma, self.inverse_gram())

    def influence(self) -> Influence:
        """Return each row's influence on those coefficients, u_t x (X'X)^-1 x_t."""
        root = self._inverse_triangle()  # X (X'X)^-1 = (X R^-1) R^-T, with far less rounding
        products = self.resid[:, :, None] * (self.x @ root @ root.T)[:, None]
        return Influence.of(products.reshape(len(self.x), -1).T)

    def log_det(self, regressors: int) -> float:
        """Return ln det(U'U / n) for the fit on the leading regressors only."""
        rest = self.triangle[regressors:, self.x.shape[1] :]
        return float(np.linalg.slogdet(rest.T @ rest / len(self.x))[1])

    def criteria(self, sizes: IntArray) -> dict[str, FloatArray]:
        """Return the information criteria of the fits on the first `sizes` regressors."""
        nobs, count = self.y.shape
        fit = np.array([self.log_det(size) for size in sizes])
        penalties = (2, np.log(nobs), 2 * np.log(np.log(nobs)))
        return {
            name: fit + penalty * count * sizes / nobs
            for name, penalty in zip(CRITERIA, penalties, strict=True)
        }

    def likelihood_ratios(self, sizes: IntArray) -> FloatArray:
        """Test the fit on each of `sizes` regressors against the one before (Sims's factor)."""
        fit = [self.log_det(size) for size in sizes]
        return -(len(self.x) - sizes) * np.diff(fit, prepend=np.nan)


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """A VAR's regression, whose regressors are the exogenous terms and then the lags.

    Attributes
    ----------
    values : ndarray
        The variables at every date of the calendar, NaN in the gaps.
    rows : ndarray
        The dates of the regression's rows.
    lags : tuple of int
        The lags among the regressors.
    """

    regression: Regression
    values: FloatArray
    rows: IntArray
    lags: tuple[int, ...]

    @property
    def n_exog(self) -> int:
        """The number of regressors that are not lags."""
        return self.regression.x.shape[1] - len(self.lags) * self.values.shape[1]

    @property
    def system(self) -> System:
        """The lags' coefficients and the covariance of the shocks."""
        return System.of(self.regression.params[self.n_exog :], self.regression.sigma, self.lags)

    def _rebuilt(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Rebuild the series from redrawn residuals, as draws by dates by variables.

        Dates that are not rows of the regression keep their values, so the gaps stay where they
        are and each run of dates starts from the data.
        """
        old, n_exog, nobs = self.regression, self.n_exog, len(self.rows)
        shocks = (old.resid - old.resid.mean(axis=0)) * np.sqrt(nobs / old.df_resid)
        # Only the regression's rows take random numbers, so that other dates change no draw.
        picks = np.zeros((count, len(self.values)), dtype=int)
        picks[:, self.rows] = rng.integers(nobs, size=(count, nobs))
        values = shocks.take(picks, axis=0)
        others = np.delete(np.arange(len(self.values)), self.rows)
        exogenous = np.zeros(self.values.shape)
        exogenous[self.rows] = old.x[:, :n_exog] @ old.params[:n_exog]
        values += exogenous
        values[:, others] = self.values[others]
        # All draws advance together: y_t = exogenous_t + shock_t + A_1 y_(t-1) + ...
        slopes, by_date = old.params[n_exog:].T, np.ascontiguousarray(np.moveaxis(values, 0, 2))
        for date, earlier in zip(self.rows.tolist(), self.rows[:, None] - self.lags, strict=True):
            by_date[date] += slopes @ by_date.take(earlier, axis=0).reshape(-1, count)
        values[:] = np.moveaxis(by_date, 2, 0)
        return values

    def resample(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Fit `count` rebuilt series.

        Each draw has the rows of `params` above those of `sigma`, or NaN if it fits exactly.
        """
        old, n_exog, k = self.regression, self.n_exog, self.regression.x.shape[1]
        cells = np.arange(self.values.size).reshape(self.values.shape)
        places = np.vstack([cells[self.rows - lag].T for lag in (*self.lags, 0)])
        columns = np.empty((len(old.triangle), len(self.rows)))
        triangle = np.empty((count, *old.triangle.shape))
        # One draw's [x, y] stays in the cache, which is faster than a QR of all draws at once.
        for draw, values in enumerate(self._rebuilt(count, rng)):
            columns[:n_exog] = old.x[:, :n_exog].T
            values.take(places, out=columns[n_exog:], mode="clip")
            triangle[draw] = lapack.dgeqrf(columns.T, overwrite_a=True)[0][: len(columns)]
        triangle = np.triu(triangle)
        params, rest = solve_each(triangle[:, :k, :k], triangle[:, :k, k:]), triangle[:, k:, k:]
        sigma = rest.swapaxes(1, 2) @ rest / old.df_resid
        scale = np.sqrt(np.diag(old.sigma))
        is_exact = np.linalg.eigvalsh(sigma / np.outer(scale, scale))[:, 0] <= COLLINEAR
        return np.where(is_exact[:, None, None], np.nan, np.hstack([params, sigma]))
