"""The plot of an effect that depends on other variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from paneldyn.core.panel_results import PanelResults
from paneldyn.plots.canvas import GUIDE, TEXT, Size, coverage, panels, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 10
_FEW_POINTS = 5


def margins(
    results: PanelResults,
    regressor: str,
    at: Mapping[str, Any],
    *,
    long_run: bool = False,
    alpha: float = 0.05,
    figsize: Size = None,
) -> Figure:
    """Draw ``results.margins(regressor, at)`` with its pointwise intervals.

    The first variable in `at` with several values is on the horizontal axis, and each combination
    of the others has a line.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.within("n ~ L.n + w * k", firms).fit()
    >>> pdyn.plots.margins(res, "w", at={"k": range(-3, 4)}).axes[0].get_ylabel()
    'Effect of w on n'
    """
    require(results, PanelResults, "one equation")
    table = results.margins(regressor, at, long_run=long_run, alpha=alpha)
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
        raise ValueError(f"That makes {len(lines)} lines. Give values for {_MOST_LINES} or fewer.")

    figure, (ax,) = panels(1, (5, 3.2), figsize)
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
        handles += ax.plot(x, part["estimate"].to_numpy(), style, color=colour)
    ax.axhline(0, **GUIDE)
    kind = "Long-run effect" if long_run else "Effect"
    y = results._dynamics.dependent.name if long_run else results.model.endog_names
    ax.set_ylabel(f"{kind} of {regressor} on {y}", **TEXT)
    ax.set_xlabel(axis, **TEXT)
    notes = [f"{coverage(alpha)} intervals", table.columns.name]
    ax.set_title(", ".join(str(note) for note in notes if note), **TEXT)
    if others:
        for text in ax.legend(handles, list(lines), frameon=False).get_texts():
            text.set_parse_math(False)
    return figure
