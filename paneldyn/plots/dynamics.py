"""Plots of dynamics: the response to a regressor, and a VAR's impulse responses and roots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from paneldyn.comparison.terms import Names
from paneldyn.core.panel_results import PanelResults
from paneldyn.dynamics.multipliers import multipliers
from paneldyn.heterogeneous.results import MeanGroupResults
from paneldyn.plots.canvas import GUIDE, TEXT, Size, coverage, panels, require
from paneldyn.var.results import VARResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def response(
    results: PanelResults,
    regressor: str,
    periods: int = 10,
    *,
    permanent: bool = True,
    alpha: float = 0.05,
    figsize: Size = None,
) -> Figure:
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
    results: VARResults,
    periods: int = 10,
    *,
    shock: Names = None,
    response: Names = None,
    figsize: Size = None,
    **options: Any,
) -> Figure:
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


def roots(results: VARResults, *, figsize: Size = None) -> Figure:
    """Draw the eigenvalues of a VAR's companion matrix, with the unit circle.

    ``results.stability()`` lists them. The system is stable if all lie inside the circle.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ TimeEffects", firms, entity="firm", time="year").fit()
    >>> pdyn.plots.roots(res).axes[0].get_xlabel()
    'real part'
    """
    require(results, VARResults, "granger_var")
    found = results.stability()
    figure, (ax,) = panels(1, (3, 3.6), figsize)
    ax.scatter(found["real"], found["imaginary"], s=22, zorder=2)
    angles = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angles), np.sin(angles), **GUIDE)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    state = "stable" if results.is_stable() else "unstable"
    largest = f"{state}, largest modulus {found['modulus'].max():.3f}"
    ax.set_title(f"Roots of the companion matrix\n{largest}", **TEXT)
    return figure
