"""Plots of a regressor's response path and margins, and of a VAR's responses and roots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from paneldyn.comparison.terms import Names
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.responses import band_levels, draw_legend, draw_response, figure_and_axes
from paneldyn.dynamics.long_run import UNSTABLE, Interval
from paneldyn.dynamics.multipliers import multipliers
from paneldyn.heterogeneous.mean_group_results import MeanGroupResults
from paneldyn.plots.canvas import GUIDE, TEXT, Size, coverage, panels, require
from paneldyn.var.results import VARResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
_MOST_LINES = 10
_FEW_POINTS = 5


def response(
    results: PanelResults,
    regressor: str,
    periods: int = 10,
    *,
    permanent: bool = True,
    alpha: float | Sequence[float] = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Figure:
    """Draw the path of the dependent variable after a regressor rises by one unit.

    ``results.response()`` gives the numbers. The other regressors stay fixed. The bands are
    pointwise, by the delta method. For a mean group the path is computed at the mean
    coefficients, so it ends at their long-run effect, and not at the mean of the long-run effects.

    Parameters
    ----------
    regressor : str
        A variable of the formula. All its lags and differences move with it.
    periods : int
        The last horizon.
    permanent : bool
        Whether the rise lasts, so that the path ends at the long-run effect, or is for one date.
    alpha : float or (float, float)
        Two levels give an inner and an outer band.
    label, ax : optional
        The name in the legend, and the matplotlib Axes to draw on, over any other responses.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.within("n ~ L.n + w + L.w", firms).fit()
    >>> pdyn.plots.response(res, "w").axes[0].get_title()
    'Response of n to a permanent unit rise in w'
    """
    require(results, PanelResults, "one equation (for a VAR, use impulse_responses)")
    levels = band_levels(alpha)
    bands = [multipliers(results._equation, regressor, periods, permanent, a) for a in levels]
    for band, level in zip(bands, levels, strict=True):
        band.path.attrs["alpha"] = level
    found = bands[0]
    kind = "permanent" if permanent else "one-period"
    title = f"Response of {found.response} to a {kind} unit rise in {found.impulse}"
    if found.limit is None:
        title += f"\n({UNSTABLE})"
    if isinstance(results, MeanGroupResults):
        title += ",\nat the mean coefficients"
    figure, ax = figure_and_axes(ax, figsize)
    line = draw_response(ax, *(band.path for band in bands), label=label, title=title)
    if permanent and found.limit is not None:
        name = f"{label}, long run" if label else "long run"
        ax.axhline(found.limit, color=line.get_color(), linestyle="--", label=name)
        draw_legend(ax)
    return figure


def impulse_responses(
    results: VARResults,
    periods: int = 10,
    *,
    shock: Names = None,
    response: Names = None,
    ax: Axes | None = None,
    figsize: Size = None,
    **options: Any,
) -> Figure:
    """Draw a VAR's impulse responses: a row for each `response`, and a column for each `shock`.

    It is short for ``results.irf(periods, **options).plot(shock, response)``.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.granger_var("n + w ~ TimeEffects", firms, depth=2).fit()
    >>> len(pdyn.plots.impulse_responses(res, shock="w").axes)
    2
    """
    require(results, VARResults, "granger_var")
    return results.irf(periods, **options).plot(shock, response, ax=ax, figsize=figsize)


def roots(results: VARResults, *, ax: Axes | None = None, figsize: Size = None) -> Figure:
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
    figure, (ax,) = panels(1, (3, 3.6), figsize, ax)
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


def margins(
    results: PanelResults,
    regressor: str,
    at: Mapping[str, Any],
    *,
    long_run: bool = False,
    alpha: float = 0.05,
    interval: Interval | None = None,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Figure:
    """Draw ``results.margins(regressor, at)`` with its pointwise intervals.

    The first variable in `at` with several values is on the horizontal axis, and each combination
    of the others has a line. An unbounded interval is a dotted line over the whole height.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.within("n ~ L.n + w * k", firms).fit()
    >>> pdyn.plots.margins(res, "w", at={"k": range(-3, 4)}).axes[0].get_ylabel()
    'Effect of w on n'
    """
    require(results, PanelResults, "one equation")
    if not isinstance(regressor, str):
        raise TypeError("The plot shows one variable. Give its name.")
    table = results.margins(regressor, at, long_run=long_run, alpha=alpha, interval=interval)
    is_unbounded = np.isinf(table[["lower", "upper"]].to_numpy()).any(axis=1)
    table = table.replace([-np.inf, np.inf], np.nan)
    if not at:
        raise ValueError("The plot needs values for its axis, as in at={'z': [0, 1, 2]}.")
    points = table.index.to_frame(index=False)
    axis = next((name for name in points if points[name].nunique() > 1), points.columns[0])
    others = [name for name in points if name != axis]
    lines: dict[str, list[int]] = {}
    for row, values in enumerate(points[others].to_numpy(object)):
        label = ", ".join(f"{name} = {value}" for name, value in zip(others, values, strict=True))
        lines.setdefault(label, []).append(row)
    if len(lines) > _MOST_LINES:
        raise ValueError(f"at= makes {len(lines)} lines. Give values for {_MOST_LINES} or fewer.")

    figure, (ax,) = panels(1, (5, 3.2), figsize, ax)
    is_numeric = points[axis].dtype.kind in "fiu"
    if is_numeric:
        places = points[axis].to_numpy(float)
    else:
        places, levels = points[axis].factorize()
        ax.set_xticks(range(len(levels)), list(map(str, levels)), **TEXT)
    handles = []
    for number, rows in enumerate(lines.values()):
        ordered, colour = np.array(rows)[np.argsort(places[rows])], f"C{number}"
        x, part = places[ordered], table.iloc[ordered]
        if is_numeric and len(rows) > _FEW_POINTS:
            ax.fill_between(x, part["lower"], part["upper"], color=colour, alpha=0.2, lw=0)
            style = "-"
        else:
            # Side by side, so that the intervals of several lines do not hide each other.
            x = x + 0.015 * np.ptp(places) * (number - (len(lines) - 1) / 2)
            ax.vlines(x, part["lower"], part["upper"], color=colour)
            style = "o-" if is_numeric else "o"
        for place in x[is_unbounded[ordered]]:
            ax.axvline(place, color=colour, linestyle=":", alpha=0.5)
        handles += ax.plot(x, part["estimate"].to_numpy(), style, color=colour)
    ax.axhline(0, **GUIDE)
    kind = "Long-run effect" if long_run else "Effect"
    y = results._dynamics.dependent.name if long_run else results.model.endog_names
    ax.set_ylabel(f"{kind} of {regressor} on {y}", **TEXT)
    ax.set_xlabel(axis, **TEXT)
    notes = [
        f"{coverage(alpha)} intervals",
        "dotted where unbounded" if is_unbounded.any() else "",
        table.columns.name,
    ]
    ax.set_title(", ".join(str(note) for note in notes if note), **TEXT)
    if others:
        for text in ax.legend(handles, list(lines), frameon=False).get_texts():
            text.set_parse_math(False)
    return figure
