"""Impulse responses and variance shares, as frames that can draw themselves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.display.pyplot import pyplot
from paneldyn.var.labels import product_index, variable_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ResponseFrame(pd.DataFrame):
    """A frame indexed by (shock, response, horizon), whose `plot` draws the bands.

    Its columns are `estimate` and, with bands, `std_error`, `lower` and `upper`. `attrs` says how
    it was made. Any selection from it is a plain frame.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ TimeEffects", firms, entity="firm", time="year").fit()
    >>> res.irf(4).loc["w", "n"].shape
    (5, 4)
    """

    # A method, where pandas has an accessor.
    def plot(  # type: ignore[override]
        self,
        shock: str | Sequence[str] | None = None,
        response: str | Sequence[str] | None = None,
        *,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw a row of panels for each response and a column for each shock; return the figure.

        `shock` and `response` choose some of the variables.
        """
        plt = pyplot()
        shocks, responses = (
            variable_names(role, chosen, list(self.index.unique(role)))
            for role, chosen in (("shock", shock), ("response", response))
        )
        figure, axes = plt.subplots(
            len(responses),
            len(shocks),
            figsize=figsize or (1.5 + 3 * len(shocks), 1 + 2.2 * len(responses)),
            sharex=True,
            sharey=self.attrs.get("is_share", False),
            squeeze=False,
            layout="constrained",
        )
        for (row, column), ax in np.ndenumerate(axes):
            path = self.xs((shocks[column], responses[row]))
            ax.axhline(0, color="0.4", linewidth=0.6)
            (line,) = ax.plot(path.index, path["estimate"])
            if "lower" in path:
                bounds = path["lower"], path["upper"]
                ax.fill_between(path.index, *bounds, color=line.get_color(), alpha=0.2, linewidth=0)
            ax.set_title(f"{shocks[column]} → {responses[row]}", size="medium", parse_math=False)
            ax.xaxis.get_major_locator().set_params(integer=True)
        figure.supxlabel("horizon", size="medium")
        figure.suptitle(self.attrs.get("title", ""), size="medium", wrap=True, parse_math=False)
        return figure


def response_frame(
    columns: Mapping[str, FloatArray], names: Sequence[str], first_horizon: int, **attrs: Any
) -> ResponseFrame:
    """Label arrays of horizons by responses by shocks."""
    horizons = first_horizon + np.arange(len(columns["estimate"]))
    index = product_index({"shock": names, "response": names, "horizon": horizons})
    frame = ResponseFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    frame.attrs = dict(attrs.items())
    return frame
