"""Plots over time: the response to a regressor, impulse responses, and common factors."""

from __future__ import annotations

from typing import Any

import numpy as np

from paneldyn.comparison.terms import Names
from paneldyn.core.panel_results import PanelResults
from paneldyn.dynamics.multipliers import multipliers
from paneldyn.errors import IdentificationError
from paneldyn.factor.results import FactorResults
from paneldyn.heterogeneous.results import MeanGroupResults
from paneldyn.plots.canvas import GUIDE, TEXT, Size, coverage, label_dates, panels, require
from paneldyn.var.results import VARResults


def response(
    results: Any,
    regressor: str,
    periods: int = 10,
    *,
    permanent: bool = True,
    alpha: float = 0.05,
    figsize: Size = None,
) -> Any:
    """Draw the path of the dependent variable after a regressor rises by one unit.

    ``results.response()`` gives the numbers. The other regressors stay fixed. The bands are
    pointwise, by the delta method. For a mean group it is the path at the mean coefficients, which
    ends at the ratio of the means.

    Parameters
    ----------
    regressor : str
        A variable of the formula. All its lags and differences move with it.
    periods : int
        The last horizon.
    permanent : bool
        Whether the rise lasts, so that the path ends at the long-run effect, or is for one date.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.within("n ~ L.n + w + L.w", firms).fit()
    >>> pdyn.plots.response(res, "w").axes[0].get_title()
    'Response of n to a permanent unit rise in w'
    """
    require(results, PanelResults, "one equation (for a VAR, use impulse_responses)")
    found = multipliers(results._equation, regressor, periods, permanent, alpha)
    figure, (ax,) = panels(1, (5, 3.2), figsize)
    path = found.path
    ax.plot(path["estimate"], "o-", markersize=3, label="estimate")
    label = f"{coverage(alpha)} interval"
    ax.fill_between(path.index, path["lower"], path["upper"], alpha=0.2, lw=0, label=label)
    found.warn_if_unstable()
    if permanent and found.limit is not None:
        ax.axhline(found.limit, color="C1", linestyle="--", label="long run")
    ax.axhline(0, **GUIDE)
    kind = "permanent" if permanent else "one-period"
    title = f"Response of {found.response} to a {kind} unit rise in {found.impulse}"
    if isinstance(results, MeanGroupResults):
        title += ",\nat the mean coefficients"
    ax.set_title(title, **TEXT)
    ax.set_xlabel("horizon")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return figure


def impulse_responses(
    results: Any,
    periods: int = 10,
    *,
    shock: Names = None,
    response: Names = None,
    figsize: Size = None,
    **options: Any,
) -> Any:
    """Draw a VAR's impulse responses: a row for each `response`, and a column for each `shock`.

    It is short for ``results.irf(periods, **options).plot(shock, response)``.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ TimeEffects", firms, entity="firm", time="year").fit()
    >>> len(pdyn.plots.impulse_responses(res, shock="w").axes)
    2
    """
    require(results, VARResults, "granger_var")
    return results.irf(periods, **options).plot(shock, response, figsize=figsize)


def factors(results: Any, *, figsize: Size = None) -> Any:
    """Draw the estimated common factors over the dates.

    Only the space that they span is identified, so their scale, sign and order are conventions.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> pdyn.plots.factors(pdyn.fivr("y ~ L.y + x", data).fit()).axes[0].get_xlabel()
    'time'
    """
    require(results, FactorResults, "fivu, fivr or quasi_difference_gmm")
    if not results.n_factors:
        raise IdentificationError("This fit has no factors to draw. Ask for one with factors=1.")
    calendar = results.model.design.panel.calendar
    places = calendar.positions[calendar.labels.get_indexer(results.factors.index)]
    # Dates without an estimate break the lines.
    paths = results.factors.set_axis(places).reindex(np.arange(places.min(), places.max() + 1))
    figure, (ax,) = panels(1, (5, 3), figsize)
    for name, path in paths.items():
        ax.plot(path, "o-", markersize=4, label=name)
    ax.axhline(0, **GUIDE)
    limits = ax.get_xlim()
    label_dates(ax, calendar)
    ax.set_xlim(limits)
    ax.set_title("Estimated factors, up to scale and rotation", **TEXT)
    figure.legend(loc="outside right center", frameon=False)
    return figure
