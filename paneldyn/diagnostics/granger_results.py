"""The outcomes of the Granger tests for heterogeneous panels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import Sample


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PanelGrangerTest(HypothesisTest):
    """A Granger test on a panel whose coefficients differ between entities.

    Attributes
    ----------
    sample : Sample
        The rows given, used and lost.
    bootstrap_stats : Series or None
        The statistic in each draw, if `pvalue` is from a bootstrap.
    """

    lags: int
    sample: Sample
    bootstrap_stats: pd.Series | None = None

    @property
    def nobs(self) -> int:
        """The rows of all entities' regressions."""
        return self.sample.used

    @property
    def n_entities(self) -> int:
        """The entities in the test."""
        return self.sample.entities_used

    @property
    def asymptotic_pvalue(self) -> float:
        """The p-value without the bootstrap, which assumes independent entities."""
        if self.df is None:
            return HypothesisTest.normal(self.name, self.null, self.stat).pvalue
        return HypothesisTest.chi2(self.name, self.null, self.stat, self.df).pvalue


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DumitrescuHurlinTest(PanelGrangerTest):
    """The outcome of `dumitrescu_hurlin`; `stat` is Z-tilde.

    Attributes
    ----------
    zbar : float
        The Z-bar statistic, which assumes many dates and rejects too often in a short panel.
    individual : DataFrame
        Each entity's `wald` statistic, its `df`, the `pvalue` of its F test, and its `nobs`.
    lag_selection : Series or None
        The sum of the entities' criteria for each number of lags, if a criterion chose `lags`.
    """

    zbar: float
    individual: pd.DataFrame
    lag_selection: pd.Series | None = None

    @property
    def wbar(self) -> float:
        """The mean of the entities' Wald statistics."""
        return float(self.individual["wald"].mean())

    @property
    def zbar_pvalue(self) -> float:
        """The two-sided normal p-value of `zbar`."""
        return HypothesisTest.normal(self.name, self.null, self.zbar).pvalue

    def _remarks(self) -> list[str]:
        others = f"W-bar = {self.wbar:.3f} and Z-bar = {self.zbar:.3f}"
        lines = [*super()._remarks(), f"{others}, from {self.n_entities:,} entities"]
        if (criteria := self.lag_selection) is not None:
            criterion = str(criteria.name).upper()
            lines.append(f"Lags: {self.lags}, chosen by {criterion} up to {criteria.index[-1]}")
        if self.stat < 0 and self.bootstrap_stats is None:
            lines.append("The statistic is negative, which is no evidence of causality at all.")
        return lines


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class JuodisKaraviasSarafidisTest(PanelGrangerTest):
    """The outcome of `juodis_karavias_sarafidis`; `stat` is the Wald statistic.

    Attributes
    ----------
    params, pooled_params : Series
        The pooled coefficients of the causes' lags, after and before the half-panel jackknife.
    cov : DataFrame
        The covariance of `params`. It assumes independent entities, even after a bootstrap.
    bic : float
        BIC as Stata's xtgrangert computes it. The sample changes with the number of lags, so the
        lag order that this BIC prefers depends on the units of the dependent variable.
    """

    params: pd.Series
    cov: pd.DataFrame
    pooled_params: pd.Series
    bic: float

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index)

    std_errors = bse
