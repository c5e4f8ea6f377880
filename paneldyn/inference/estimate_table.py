"""A vector of estimates with its covariance: standard errors, p-values and intervals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults as PlainResults

from paneldyn._options import probability, significance
from paneldyn._statsmodels import LikelihoodModelResults
from paneldyn._typing import FloatArray, Labels, TidyFrame
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.formula.names import find_name
from paneldyn.inference.constraints import (
    covariance_in_order,
    in_order,
)
from paneldyn.inference.cr2 import CombinationDf, df_of_combinations
from paneldyn.inference.delta import Function, Linearised, linearise, without_rounding

TIDY_COLUMNS = ["estimate", "std_error", "stat", "pvalue", "lower", "upper"]
# How figures are labelled: a Series for one equation, and a frame with a column for each in a VAR.
Labelled = TypeVar("Labelled", bound=pd.Series | pd.DataFrame)
Frame = TypeVar("Frame", bound=pd.DataFrame)


class EstimateTable(LikelihoodModelResults, Generic[Labelled]):
    """Estimates with their covariance, their degrees of freedom, and their intervals.

    Names may be spelt in any way that a formula accepts, and pandas objects are read by label.
    """

    params: Labelled
    normalized_cov_params: pd.DataFrame
    df_resid: int
    bootstrap_params: pd.DataFrame | None = None
    use_t: bool = False
    scale = 1.0
    _n_clusters: int | None = None
    _n_effect_clusters: int | None = None
    # As in `Covariance`. Saved results that lack `_df` hold it in `df_resid`.
    _df: float | None = None
    _coefficient_df: FloatArray | None = None
    _combination_df: CombinationDf | None = None
    _hotelling: bool = False
    _withheld: Mapping[str, str] = MappingProxyType({})

    @property
    def _vector(self) -> pd.Series:
        """All estimates in one Series, labelled as their covariance is."""
        raise NotImplementedError

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests: with clusters, their number less one.

        Where each coefficient has its own, `coefficient_df` lists them.
        """
        if self._df is not None:
            return self._df
        return self.df_resid if self.use_t or not self._n_clusters else self._n_clusters - 1

    @property
    def coefficient_df(self) -> Labelled:
        """The degrees of freedom of each coefficient's t test; infinite if the test is normal."""
        each = self._df_of(np.eye(len(self._vector))) if self.use_t else np.inf
        return self._as_params(np.full(len(self._vector), each, dtype=float))

    def _df_of(self, jacobian: FloatArray) -> Any:
        """Return the degrees of freedom of functions of the coefficients, from their `jacobian`.

        Where the exact degrees of freedom are not known, a function gets the fewest among the
        coefficients that it involves.
        """
        own = self._coefficient_df
        if own is None:
            return self.df_resid_inference
        involved = np.where(jacobian != 0, own, np.inf)
        fewest = np.fmin.reduce(involved, axis=-1, initial=np.inf)
        if self._combination_df is None:
            return fewest
        exact = df_of_combinations(self._combination_df, jacobian)
        return np.where(np.isnan(exact), fewest, np.minimum(exact, self.df_resid_inference))

    def _why_withheld(self, names: Iterable[str]) -> list[str]:
        """Say why some of `names` have no standard error, in one line for each reason."""
        by_reason: dict[str, list[str]] = {}
        for name in (name for name in names if name in self._withheld):
            by_reason.setdefault(self._withheld[name], []).append(name)
        return [
            f"No standard error for {listing(own, 12)}: {reason.removesuffix('.')}."
            for reason, own in by_reason.items()
        ]

    @property
    def _standard_errors(self) -> FloatArray:
        with np.errstate(invalid="ignore"):  # a negative variance, in saved results
            return np.sqrt(np.diag(self.normalized_cov_params))

    @property
    def bse(self) -> Labelled:
        """The standard errors."""
        return self._as_params(self._standard_errors)

    @property
    def tvalues(self) -> Labelled:
        """The estimates divided by their standard errors."""
        return self._as_params(self.tidy()["stat"].to_numpy())

    @property
    def pvalues(self) -> Labelled:
        """Two-sided p-values: Student's with `coefficient_df` if `use_t`, or else normal."""
        return self._as_params(self.tidy()["pvalue"].to_numpy())

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return self.normalized_cov_params.copy()

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, of some (`column`) or of combinations of them."""
        names = list(self._vector.index)
        matrix = self.cov * (1.0 if scale is None else scale) if cov_p is None else cov_p
        if r_matrix is None and column is None:
            return matrix
        if column is not None and cov_p is None and r_matrix is None:
            places = self._places(column)
            return matrix.iloc[places, places]
        if r_matrix is not None and column is None and other is None:
            weights = np.asarray(in_order(r_matrix, names), dtype=float)
            if weights.ndim and weights.shape[-1] == len(names):
                ordered = np.asarray(covariance_in_order(matrix, names))
                found = Linearised(np.zeros(0), np.atleast_2d(weights), ordered)
                return found.joint_covariance.reshape(weights.shape[:-1] * 2)[()]
        return self._plain().cov_params(
            in_order(r_matrix, names),
            None if column is None else self._places(column),
            None,
            np.asarray(covariance_in_order(matrix, names)),
            in_order(other, names),
        )

    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return confidence intervals of coverage 1 - `alpha`, or `level`, in columns 0 and 1.

        `cols` chooses some of the coefficients, by name or by position.
        """
        coverage = 1 - significance(alpha) if level is None else probability("level", level)
        margin = self._quantile((1 + coverage) / 2, self._coefficient_df) * self._standard_errors
        bounds = pd.DataFrame({0: self._vector - margin, 1: self._vector + margin})
        return bounds if cols is None else bounds.iloc[np.atleast_1d(self._places(cols))]

    def tidy(self, alpha: float = 0.05) -> TidyFrame:
        """Return the estimates, standard errors, statistics, p-values and confidence intervals."""
        vector = self._vector
        errors, df = self._standard_errors, self._coefficient_df
        return self._inference(vector.to_numpy(), errors, vector.index, alpha, df)

    def _inference(
        self, estimates: FloatArray, errors: FloatArray, index: Labels, alpha: float, df: Any = None
    ) -> TidyFrame:
        """Return the columns of `tidy` for any figures with standard errors, and their own `df`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            stat = estimates / errors
        df = self.df_resid_inference if df is None else df
        tail = special.stdtr(df, -abs(stat)) if self.use_t else special.ndtr(-abs(stat))
        critical = self._critical_value(alpha, df)
        bounds = estimates - critical * errors, estimates + critical * errors
        columns = np.column_stack([estimates, errors, stat, 2 * tail, *bounds])
        return TidyFrame(columns, cast(pd.Index, index), TIDY_COLUMNS)

    def _critical_value(self, alpha: float, df: Any = None) -> Any:
        return self._quantile(1 - significance(alpha) / 2, df)

    def _quantile(self, level: float, df: Any) -> Any:
        if not self.use_t:
            return special.ndtri(level)
        return special.stdtrit(self.df_resid_inference if df is None else df, level)

    def _estimate_function(self, function: Function, *, takes_complex: bool = True) -> Linearised:
        """Estimate a function of the parameters, by its value at the estimates.

        Every such figure comes from here: `nlcom`, nonlinear restrictions, the long run, responses
        and margins.
        """
        estimate, covariance = self._vector.to_numpy(), self.normalized_cov_params.to_numpy()
        found = linearise(function, estimate, covariance, takes_complex=takes_complex)
        return found if takes_complex else without_rounding(found, function, estimate)

    def _delta(self, function: Function, labels: Labels, alpha: float) -> TidyFrame:
        """Return the columns of `tidy` for arithmetic on the parameters."""
        found = self._estimate_function(function)
        df = self._df_of(found.jacobian)
        table = self._inference(found.value, found.errors, labels, alpha, df)
        return self._robustly(table, function, alpha)

    def _robustly(
        self, table: Frame, function: Function, alpha: float, takes_complex: bool = True
    ) -> Frame:
        """Return `table`. Results with an identification-robust test override this to revise it."""
        return table

    def _joint_pvalue(self, misfit: Function) -> float:
        """Return a floor for a joint test's p-value, from any robust test of `misfit` = 0."""
        return 0.0

    def _warn_if_near_zero(self, denominators: Function, labels: Labels, alpha: float) -> None:
        """Warn of each denominator whose interval holds zero: Fieller's set is then unbounded."""
        estimate, covariance = self._vector.to_numpy(), self.normalized_cov_params.to_numpy()
        found = linearise(denominators, estimate, covariance, takes_complex=True)
        critical = self._critical_value(alpha, self._df_of(found.jacobian))
        is_near = np.abs(found.value) < critical * found.errors
        near = [
            f"{labels[j]} ({found.value[j]:.3g}, standard error {found.errors[j]:.3g})"
            for j in np.flatnonzero(is_near).tolist()
        ]
        if near:
            warn(
                f"The denominator {listing(near, 3)} is near zero, so the ratio could be of any "
                "size, and its standard error and interval mislead. To test a value, multiply the "
                "ratio out in wald_test."
            )

    def _as_params(self, vector: FloatArray) -> Labelled:
        """Label a vector like `params`, which in a VAR has a column for each equation."""
        own = self.params
        values = vector.reshape(own.shape, order="F")
        if isinstance(own, pd.DataFrame):
            return cast(Labelled, pd.DataFrame(values, own.index, own.columns, copy=True))
        return cast(Labelled, pd.Series(values, own.index, copy=True))

    def _places(self, chosen: Any) -> Any:
        """Return the position of one coefficient, or the positions of several."""
        names = self._vector.index
        if isinstance(chosen, str):
            if (name := find_name(chosen, names)) is None:
                raise FormulaError(f"There is no {chosen!r} among {listing(names, 12)}.")
            return names.get_loc(name)
        if isinstance(chosen, pd.Series) and chosen.dtype == bool:
            return np.flatnonzero(in_order(chosen, list(names))).tolist()
        if np.asarray(chosen).dtype.kind in "UO":
            return [self._places(item) for item in chosen]
        return list(chosen) if isinstance(chosen, tuple) else chosen

    def _plain(self) -> PlainResults:
        """Return the estimates without labels, as statsmodels' methods expect."""
        return PlainResults(None, self._vector.to_numpy(), self.cov.to_numpy())
