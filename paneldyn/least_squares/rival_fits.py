"""Intervals and tests that hold at every one of several fits which the data cannot tell apart."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from paneldyn._linalg import inverse_root
from paneldyn._options import probability
from paneldyn._typing import FloatArray, TidyFrame
from paneldyn.inference.constraints import linear_restrictions
from paneldyn.inference.delta import Function, linearise
from paneldyn.inference.estimate_table import Frame
from paneldyn.least_squares.within_results import WithinResults


class ResultsWithRivals(WithinResults):
    """Each interval spans its own fit's interval and those of the rival fits.

    The p-value of a value is the highest level at which the interval holds it. The estimates and
    the standard errors are the fit's own.
    """

    # The estimates and the covariance of each rival, in the order of `params`.
    _rivals: tuple[tuple[FloatArray, FloatArray], ...] = ()

    def _spanning(
        self, function: Function, alpha: float, takes_complex: bool = True
    ) -> pd.DataFrame:
        """Return `lower` and `upper` for a function's values, and the `pvalue` of zero."""
        own = self._estimate_function(function, takes_complex=takes_complex)
        with np.errstate(all="ignore"):  # a logarithm, say, need not exist at a rival
            fits = [
                own,
                *(linearise(function, *r, takes_complex=takes_complex) for r in self._rivals),
            ]
        df, rows = self._df_of(own.jacobian), pd.RangeIndex(len(own.value))
        tables = pd.concat([self._inference(f.value, f.errors, rows, alpha, df) for f in fits])
        least, most = tables.groupby(level=0).min(), tables.groupby(level=0).max()
        pvalue = most["pvalue"].mask((least["estimate"] < 0) & (most["estimate"] > 0), 1.0)
        spans = pd.DataFrame({"pvalue": pvalue, "lower": least["lower"], "upper": most["upper"]})
        spans[~np.isfinite(own.errors)] = np.nan
        return spans

    def _robustly(
        self, table: Frame, function: Function, alpha: float, takes_complex: bool = True
    ) -> Frame:
        """Widen the intervals of a table, and raise its p-values, to hold at the rivals too."""
        if self._rivals:
            spans = self._spanning(function, alpha, takes_complex)
            for column, outer in (
                ("pvalue", np.maximum),
                ("lower", np.minimum),
                ("upper", np.maximum),
            ):
                table[column] = outer(table[column].to_numpy(), spans[column].to_numpy())
        return table

    def tidy(self, alpha: float = 0.05) -> TidyFrame:
        """Return the estimates, errors, statistics, p-values and intervals in one frame."""
        return self._robustly(super().tidy(alpha), lambda b: b, alpha)

    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return intervals of coverage 1 - `alpha`, or `level`, in columns 0 and 1.

        `cols` chooses some of the coefficients, by name or by position.
        """
        rows = super().conf_int(alpha, cols, level=level).index
        table = self.tidy(alpha if level is None else 1 - probability("level", level))
        return pd.DataFrame({0: table["lower"], 1: table["upper"]}).loc[rows]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, as in ``t_test("x[above] = x[below]")``."""
        test = super().t_test(r_matrix, cov_p, use_t)
        if not self._rivals or cov_p is not None:
            return test
        return _SpanningContrasts(
            test, self, *linear_restrictions(list(self.params.index), r_matrix)
        )

    def _joint_pvalue(self, misfit: Function) -> float:
        """Return the highest p-value among the rivals' Wald tests that `misfit` is zero."""
        pvalues, own = [0.0], misfit(self.params.to_numpy())
        for rival in self._rivals:
            found = linearise(misfit, *rival, takes_complex=True)
            if len(own) == 1 and own[0] * found.value[0] < 0:  # every interval spans zero
                return 1.0
            if np.isfinite(found.errors).all():
                scores = inverse_root(found.joint_covariance) @ found.value
                pvalues.append(float(special.chdtrc(len(found.value), scores @ scores)))
        return max(pvalues)


class _SpanningContrasts(ContrastResults):
    """statsmodels' table of the restrictions Rb = q, with the rivals' p-values and intervals."""

    def __init__(
        self,
        own: ContrastResults,
        results: ResultsWithRivals,
        matrix: FloatArray,
        values: FloatArray,
    ) -> None:
        self.__dict__ = dict(vars(own))
        self._results, self._matrix = results, matrix
        pvalues = results._spanning(lambda b: matrix @ b - np.ravel(values), 0.05)["pvalue"]
        self.pvalue = np.maximum(own.pvalue, pvalues.to_numpy().reshape(np.shape(own.pvalue)))

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        spans = self._results._spanning(lambda b: self._matrix @ b, alpha)
        return spans[["lower", "upper"]].to_numpy()
