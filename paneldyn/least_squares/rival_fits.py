"""Intervals and tests that allow for rival fits, which the data cannot tell from the best fit.

A confidence interval spans the best fit's interval and the rivals' intervals. A p-value is the
highest level at which that wider interval contains the tested value.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray
from paneldyn.core.panel_results import PanelResults
from paneldyn.inference.delta import Function, linearise

# A rival fit's estimates and their covariance, in the order of the best fit's `params`.
Rival: TypeAlias = tuple[FloatArray, FloatArray]


def spanning(
    best: PanelResults,
    rivals: Sequence[Rival],
    function: Function,
    alpha: float,
    takes_complex: bool = True,
) -> pd.DataFrame:
    """Return `lower` and `upper` for a function of the coefficients, and the `pvalue` of zero."""
    own = best._estimate_function(function, takes_complex=takes_complex)
    with np.errstate(all="ignore"):  # a logarithm, say, need not exist at a rival
        fits = [own, *(linearise(function, *r, takes_complex=takes_complex) for r in rivals)]
    df, rows = best._df_of(own.jacobian), pd.RangeIndex(len(own.value))
    tables = pd.concat([best._inference(f.value, f.errors, rows, alpha, df) for f in fits])
    least, most = tables.groupby(level=0).min(), tables.groupby(level=0).max()
    pvalue = most["pvalue"].mask((least["estimate"] < 0) & (most["estimate"] > 0), 1.0)
    spans = pd.DataFrame({"pvalue": pvalue, "lower": least["lower"], "upper": most["upper"]})
    spans[~np.isfinite(own.errors)] = np.nan
    return spans


def highest_pvalue(estimates: FloatArray, rivals: Sequence[Rival], misfit: Function) -> float:
    """Return the highest p-value among the rivals' Wald tests that `misfit` is zero."""
    pvalues, own = [0.0], misfit(estimates)
    for rival in rivals:
        found = linearise(misfit, *rival, takes_complex=True)
        if len(own) == 1 and own[0] * found.value[0] < 0:  # every interval spans zero
            return 1.0
        if np.isfinite(found.errors).all():
            scores = inverse_root(found.joint_covariance) @ found.value
            pvalues.append(float(special.chdtrc(len(found.value), scores @ scores)))
    return max(pvalues)


class SpanningContrasts(ContrastResults):
    """statsmodels' table of the restrictions Rb = q, with the rivals' p-values and intervals."""

    def __init__(
        self,
        own: ContrastResults,
        best: PanelResults,
        rivals: Sequence[Rival],
        matrix: FloatArray,
        values: FloatArray,
    ) -> None:
        self.__dict__ = dict(vars(own))
        self._best, self._rivals, self._matrix = best, rivals, matrix
        pvalues = spanning(best, rivals, lambda b: matrix @ b - np.ravel(values), 0.05)["pvalue"]
        self.pvalue = np.maximum(own.pvalue, pvalues.to_numpy().reshape(np.shape(own.pvalue)))

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Return the confidence interval of each row of Rb."""
        spans = spanning(self._best, self._rivals, lambda b: self._matrix @ b, alpha)
        return spans[["lower", "upper"]].to_numpy()
