"""The plot of response tables, from any fits, on one panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from paneldyn.display.responses import draw_response, figure_and_axes
from paneldyn.plots.canvas import Size

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Tables = pd.DataFrame | Sequence[pd.DataFrame]


def responses(
    tables: Tables | Mapping[str, Tables], *, ax: Axes | None = None, figsize: Size = None
) -> Figure:
    """Draw the tables that ``response()`` returns, each as a line with its band.

    Parameters
    ----------
    tables : DataFrame, list or dict
        A table has an index of horizons, and the columns `estimate`, `lower` and `upper`. A list
        of tables is one response with several bands. A dict overlays responses, and names them.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.within("n ~ L.n + w + k", firms).fit()
    >>> figure = pdyn.plots.responses({"wage": res.response("w"), "capital": res.response("k")})
    >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    ['wage', 'capital', '95% interval']
    """
    named = tables if isinstance(tables, Mapping) else {"estimate": tables}
    paths = {str(label): _read_tables(own) for label, own in named.items()}
    if not paths:
        raise ValueError("There is no response to draw. Give a table from response().")
    figure, ax = figure_and_axes(ax, figsize)
    for label, own in paths.items():
        draw_response(ax, *own, label=label)
    return figure


def _read_tables(given: Tables) -> list[pd.DataFrame]:
    """Return the tables of one response, which must share their horizons and their estimates."""
    tables = list(given) if isinstance(given, list | tuple) and given else [given]
    checked = [
        table
        for table in tables
        if isinstance(table, pd.DataFrame)
        and {"estimate", "lower", "upper"} <= set(table.columns)
        and table.index.dtype.kind in "iuf"
    ]
    if len(checked) < len(tables):
        raise TypeError(
            "A response is a table by horizon with the columns estimate, lower and upper. Pass "
            "res.response()."
        )
    if not all(table["estimate"].equals(checked[0]["estimate"]) for table in checked):
        raise ValueError(
            "A list of tables is one response with several bands, but these estimates differ. To "
            "overlay responses, name them in a dict."
        )
    return checked
