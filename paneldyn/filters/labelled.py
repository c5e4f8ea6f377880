"""The filters for Series and DataFrames."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
import pandas as pd

from paneldyn._options import flag
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.errors import PanelDataError
from paneldyn.filters import deviations
from paneldyn.panel import Frequency, Panel, as_frame, column
from paneldyn.panel.frame import as_numbers

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def forward_deviations(
    data: Labelled,
    *,
    trend: bool = False,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    freq: Frequency = None,
) -> Labelled:
    """Subtract from each value the mean of the entity's later values, and rescale.

    These are forward orthogonal deviations. With m later values, the result is
    ``sqrt(m / (m + 1)) * (x - mean of the later values)``. Error terms that are serially
    uncorrelated and homoskedastic remain so.

    Parameters
    ----------
    data : Series or DataFrame
        Numbers. All columns are filtered over the rows in which none is missing.
    trend : bool
        Remove a linear trend in calendar time for each entity, not just a constant.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index. Such columns come back
        unchanged.
    freq : number or str, optional
        The step of the calendar, if it is not to be inferred.

    Returns
    -------
    Series or DataFrame
        In the shape and order of `data`, with NaN in the rows that the filter loses.

    References
    ----------
    Arellano, M. and O. Bover (1995). Another look at the instrumental variable estimation of
    error-components models. Journal of Econometrics 68, 29-51.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> n = pdyn.datasets.employment().set_index(["firm", "year"])["n"]
    >>> int(pdyn.filters.forward_deviations(n).isna().sum())  # each firm's last year
    140
    """
    return _apply(deviations.forward, data, trend, entity, time, freq)


def backward_deviations(
    data: Labelled,
    *,
    trend: bool = False,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    freq: Frequency = None,
) -> Labelled:
    """Subtract from each value the mean of the entity's earlier values, and rescale.

    This is ``bod()`` in a formula. The arguments and the result are as in `forward_deviations`.

    References
    ----------
    Qi, M. (2017). Essays on dynamic panel data analysis, chapter 2. Hiroshima University.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> n = pdyn.datasets.employment().set_index(["firm", "year"])["n"]
    >>> int(pdyn.filters.backward_deviations(n, trend=True).isna().sum())  # two years each
    280
    """
    return _apply(deviations.backward, data, trend, entity, time, freq)


def first_difference(
    data: Labelled,
    *,
    trend: bool = False,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    freq: Frequency = None,
) -> Labelled:
    """Subtract from each value the entity's value one date earlier; twice over with `trend`.

    A gap is never bridged. The arguments and the result are as in `forward_deviations`.

    References
    ----------
    Anderson, T. W. and C. Hsiao (1981). Estimation of dynamic models with error components.
    Journal of the American Statistical Association 76, 598-606.

    Examples
    --------
    >>> import pandas as pd, paneldyn as pdyn
    >>> data = pd.DataFrame({"id": 1, "year": [2000, 2001, 2003], "y": [1.0, 3.0, 8.0]})
    >>> pdyn.filters.first_difference(data, entity="id", time="year")["y"].tolist()
    [nan, 2.0, nan]
    """
    return _apply(deviations.differences, data, trend, entity, time, freq)


def _apply(
    method: Callable[[FloatArray, BoolArray, int], tuple[FloatArray, BoolArray]],
    data: Labelled,
    trend: bool,
    entity: Hashable | None,
    time: Hashable | None,
    freq: Frequency,
) -> Labelled:
    frame = data.to_frame() if isinstance(data, pd.Series) else as_frame(data)
    panel = Panel.from_frame(frame, entity, time, freq).checked()
    names = [name for name in frame.columns if name not in (entity, time)]
    values = np.empty((panel.shape[0], len(names), panel.shape[1]))
    for j, name in enumerate(names):
        numbers = as_numbers(column(frame, name))
        if numbers is None or np.isinf(numbers).any():
            raise PanelDataError(
                f"{name!r} must hold finite numbers to be filtered. Leave that column out of the "
                "data."
            )
        values[:, j] = panel.to_grid(numbers)
    known = ~np.any(np.isnan(values), axis=1)
    filtered, kept = method(deviations.zero_filled(values, known), known, 1 + flag("trend", trend))
    result = frame.copy()
    for j, name in enumerate(names):
        result[name] = panel.to_rows(np.where(kept, filtered[:, j], np.nan))
    if isinstance(data, pd.Series):
        series = result.iloc[:, 0]
        series.name = data.name
        return series
    return result
