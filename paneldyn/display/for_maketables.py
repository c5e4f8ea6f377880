"""A fit in the form that the package maketables reads."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import isnan
from typing import Any

import pandas as pd

from paneldyn.inference.hypothesis import pvalue_text

# maketables' keys for the facts that other libraries' fits have too, so that they share a row.
_KEYS = {
    "Observations": "N",
    "R-squared": "r2",
    "Log-likelihood": "ll",
    "Covariance": "se_type",
}
_ON_REQUEST = ("se_type", "Dependent variable", "Estimator", "Steps")


class MaketablesColumn:
    """The hooks of maketables, on an object of their own.

    maketables reads anything with `params`, `bse` and `pvalues` as a fit of statsmodels, and then
    looks for no hooks. But it first replaces each fit that has `to_list` by the items of that list.

    Parameters
    ----------
    tidy, facts
        The fit's method `tidy`, and what its `facts` returns.
    """

    def __init__(self, tidy: Callable[[float], pd.DataFrame], facts: Mapping[str, Any]) -> None:
        self._tidy = tidy
        self._facts = {_KEYS.get(label, label): fact for label, fact in facts.items()}
        self.__maketables_depvar__ = facts["Dependent variable"]
        self.__maketables_default_stat_keys__ = [
            key for key, fact in self._facts.items() if key not in _ON_REQUEST and fact is not None
        ]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._tidy(0.05).set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        narrower = self._tidy(0.1)
        return table.assign(ci90l=narrower["lower"], ci90u=narrower["upper"])

    def __maketables_stat__(self, key: str) -> Any:
        fact = self._facts.get(key)
        if key.endswith("p-value") and fact is not None and not isnan(fact):
            return pvalue_text(fact)
        return fact
