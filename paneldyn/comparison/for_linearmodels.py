"""Our results in the class that linearmodels' `compare` insists on."""

from __future__ import annotations

from math import nan
from types import SimpleNamespace

from linearmodels.panel.results import PanelResults

from paneldyn.core.results import Results


def _column(name: str, label: str) -> property:
    return property(lambda self: self._results.tidy()[name].rename(label))


class ComparableResults(PanelResults):
    """The members that `linearmodels.panel.compare` reads, and no others."""

    params = _column("estimate", "parameter")
    std_errors = _column("std_error", "std_error")
    tstats = _column("stat", "tstat")
    pvalues = _column("pvalue", "pvalue")
    summary = property(lambda self: self._results.summary)
    rsquared = rsquared_within = rsquared_between = rsquared_overall = nan
    f_statistic = SimpleNamespace(stat=nan, pval=nan)

    # linearmodels' constructor is not called: it needs the parts of a least squares fit.
    def __init__(self, results: Results) -> None:
        self._results, self._nobs, self._name = results, results.nobs, results.model.title
        self._cov_type = results.cov_type.capitalize()
        dependent = ", ".join(results.model.design.dependents)
        self.model = SimpleNamespace(dependent=SimpleNamespace(vars=[dependent]))

    def __repr__(self) -> str:
        return repr(self._results)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return self._results._repr_html_()
