"""Draw a response over the horizons, with its bands.

This is not in `paneldyn.plots`, because the `plot` methods of results call it too, and they may not
import that folder.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from paneldyn._options import significance
from paneldyn.display.pyplot import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_ZERO_LINE = "_zero"  # matplotlib keeps a label with an underscore out of legends


def figure_and_axes(
    ax: Axes | None, figsize: tuple[float, float] | None, default: tuple[float, float] = (6.5, 3.9)
) -> tuple[Figure, Axes]:
    """Return the user's `ax` with its figure, or else a new figure with one panel."""
    plt = pyplot()
    if ax is None:
        figure, ax = plt.subplots(figsize=figsize or default, layout="constrained")
        return figure, cast("Axes", ax)
    if not isinstance(ax, plt.Axes):
        raise TypeError(f"ax= takes one matplotlib Axes, such as axes[0], not {type(ax).__name__}.")
    if figsize is not None:
        raise ValueError("figsize= does not apply with ax=. Give it to plt.subplots instead.")
    return cast("Figure", ax.figure.figure), ax  # the first may be a subfigure


def band_levels(alpha: float | Sequence[float]) -> list[float]:
    """Read the `alpha` of a plot: one level, or two for an inner and an outer band."""
    levels = [significance(level) for level in np.atleast_1d(np.array(alpha, dtype=object))]
    if len(levels) not in (1, 2):
        raise ValueError(f"alpha={alpha!r}: give one level, or two as in alpha=(0.32, 0.05).")
    return levels


def draw_response(
    ax: Axes, *paths: pd.DataFrame, label: str | None = None, title: str = ""
) -> Line2D:
    """Draw one response on `ax`, in the next colour, over any others, and return its line.

    Parameters
    ----------
    *paths : DataFrame
        Tables by horizon with `estimate`, `lower` and `upper`. The first gives the line, and each
        gives a band. The legend names a band by ``attrs["alpha"]``, and calls it simultaneous if
        it has ``attrs["critical_value"]``.
    label : str, optional
        The name of the response in the legend.
    title : str
        The title, unless `ax` has one. The title is removed when a response with another title is
        overlaid.
    """
    zero_lines = [line for line in ax.lines if line.get_label() == _ZERO_LINE]
    horizons = paths[0].index.to_numpy()
    estimates = paths[0]["estimate"].to_numpy()
    (line,) = ax.plot(horizons, estimates, "o-", markersize=3, label=label or "estimate")
    named = {band.get_label() for band in ax.collections}
    # Bands are translucent, so the inner one is darker. It is drawn last.
    for rank, path in enumerate(sorted(paths, key=_width, reverse=True)):
        name = _band_name(path)
        ax.fill_between(
            horizons,
            path["lower"].to_numpy(),
            path["upper"].to_numpy(),
            color=line.get_color(),
            alpha=0.2 if rank == len(paths) - 1 else 0.1,
            linewidth=0,
            label="" if name in named else name,
        )
    if not zero_lines:
        ax.axhline(0, color="0.4", linewidth=0.6, zorder=1, label=_ZERO_LINE)
    # The title is also its own id, which tells it from one that the user wrote.
    if not zero_lines and not ax.get_title():
        ax.set_title(title, parse_math=False, size="medium", gid=title)
    elif ax.get_title() == ax.title.get_gid() != title:
        ax.set_title("")
    if not ax.get_xlabel():
        ax.set_xlabel("horizon")
    ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True, min_n_ticks=1))
    draw_legend(ax)
    return line


def draw_legend(ax: Axes) -> None:
    """List the lines and then the bands, and show the user's names as plain text."""
    handles: list[Any] = ax.get_legend_handles_labels()[0]
    handles.sort(key=lambda handle: handle not in ax.lines)
    for text in ax.legend(handles=handles, frameon=False).get_texts():
        text.set_parse_math(False)


def _width(path: pd.DataFrame) -> float:
    return float((path["upper"] - path["lower"]).sum())


def _band_name(path: pd.DataFrame) -> str:
    kind = "simultaneous band" if "critical_value" in path.attrs else "interval"
    return f"{100 * (1 - path.attrs['alpha']):g}% {kind}" if "alpha" in path.attrs else kind
