"""The table of descriptive statistics, with the spread between and within entities."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, Namespace, Subset
from paneldyn.comparison.cells import Style, checked_digits
from paneldyn.comparison.labels import Labels
from paneldyn.comparison.layout import JournalTable, Layout
from paneldyn.comparison.terms import variable_list
from paneldyn.design import caller_namespace
from paneldyn.design.build import evaluate
from paneldyn.design.selection import Selection
from paneldyn.errors import PanelDataError
from paneldyn.panel import Frequency, Panel, as_frame

# Each printed column of `Description.statistics`, with the heading above it and its own.
_PRINTED = {
    "nobs": ("", "Obs."),
    "n_entities": ("", "Entities"),
    "mean": ("", "Mean"),
    "std": ("Standard deviation", "Overall"),
    "between_std": ("Standard deviation", "Between"),
    "within_std": ("Standard deviation", "Within"),
    "min": ("", "Min."),
    "max": ("", "Max."),
}
_KEY = "Between: across the entities' means. Within: around each entity's own mean."


class Description(JournalTable):
    """The table that `describe` returns.

    Attributes
    ----------
    statistics : DataFrame
        The unrounded figures, with a row for each variable: `nobs`, `n_entities`, their ratio
        `mean_periods`, and the `mean`; `std`, `min` and `max`; and those three again with the
        prefixes ``between_`` and ``within_``.
    """

    def __init__(self, statistics: pd.DataFrame, layout: Layout) -> None:
        super().__init__(layout)
        self.statistics = statistics


def describe(
    variables: str | Sequence[str],
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    subset: Subset = None,
    freq: Frequency = None,
    digits: int = 3,
    rename: Mapping[str, str] | None = None,
    eval_env: Namespace = 0,
) -> Description:
    """Tabulate each variable's counts, mean, range, and spread between and within entities.

    The between figures describe the entities' means, each entity counting once. The within figures
    describe x less its entity's mean, plus the overall mean. Each variable uses all the rows on
    which it has a value, and each standard deviation divides by its count less one.

    Parameters
    ----------
    variables : str or list of str
        Terms such as ``"y + np.log(x) + D.y"``, or a list of columns and terms. A categorical
        gives a dummy for each level but the first, as in a fit.
    data : DataFrame
        One row for each entity and date, in any order.
    entity, time, subset, freq, eval_env
        As in the estimators.
    digits, rename
        As in `compare`.

    References
    ----------
    The definitions are those of Stata's xtsum.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> table = pdyn.describe("n + D.w", firms)
    >>> table.statistics[["nobs", "between_std", "within_std"]].round(3)
         nobs  between_std  within_std
    n    1031        1.339       0.195
    D.w   891        0.025       0.084
    """
    style, labels = Style(checked_digits(digits)), Labels(rename)
    frame, namespace = as_frame(data), caller_namespace(eval_env)
    keys: dict[str, Any] = {"entity": entity, "time": time, "freq": freq}
    columns = evaluate(variable_list(variables, frame), frame, **keys, eval_env=namespace)
    panel = Panel.from_frame(frame, **keys)
    chosen = Selection(subset).grid(frame, panel, namespace)
    if chosen is not None and not chosen.any():
        raise PanelDataError(
            f"The subset is empty: none of the {len(frame):,} rows is in it. Check the condition, "
            "and the types that it compares."
        )
    figures = {}
    for name, values in columns.items():
        grid = panel.to_grid(values.to_numpy())
        grid = grid if chosen is None else np.where(chosen, grid, np.nan)
        if (is_infinite := np.isinf(grid)).any():
            raise PanelDataError(
                f"{name} is infinite at {panel.describe(is_infinite)}. Leave those rows out with "
                "subset=."
            )
        figures[str(name)] = _figures(grid)

    rows = [
        style.rows(labels.of_term(name), [found[column] for column in _PRINTED])[0]
        for name, found in figures.items()
    ]
    labels.require_match(figures)
    groups, headings = zip(*_PRINTED.values(), strict=True)
    layout = Layout(headings, [rows], (), [_KEY], groups=groups)
    return Description(pd.DataFrame(list(figures.values()), list(figures)), layout)


def _figures(grid: FloatArray) -> dict[str, float]:
    """Describe one variable, given as dates by entities with NaN where it is missing."""
    grid = grid[:, ~np.isnan(grid).all(axis=0)]
    known, entity_means = ~np.isnan(grid), np.nanmean(grid, axis=0)
    nobs, n_entities = int(known.sum()), grid.shape[1]
    mean = float(grid[known].mean()) if nobs else np.nan
    # Measured from one of its own values, an entity that never changes has no rounding error.
    shifted = grid - np.fmax.reduce(grid, axis=0)
    within = _spread((shifted - np.nanmean(shifted, axis=0))[known], "within_")
    return {
        "nobs": nobs,
        "n_entities": n_entities,
        "mean_periods": nobs / n_entities if nobs else np.nan,
        "mean": mean,
        **_spread(grid[known], ""),
        **_spread(entity_means, "between_"),
        **within,
        "within_min": within["within_min"] + mean,
        "within_max": within["within_max"] + mean,
    }


def _spread(values: FloatArray, prefix: str) -> dict[str, float]:
    series = pd.Series(values)
    spread = {"std": (series - series.max()).std(), "min": series.min(), "max": series.max()}
    return {prefix + name: float(value) for name, value in spread.items()}
