"""Lay single series out as a panel of one entity, and fill their gaps.

Gaps are filled by the Kalman smoother of a second-order random walk.
The series is a trend plus noise, and the trend's second differences are white noise.

References
----------
Kitagawa, G. and W. Gersch (1996). Smoothness Priors Analysis of Time Series. Springer.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.errors import PanelDataError, listing
from paneldyn.formula import Term, Variable
from paneldyn.panel import Calendar, Frequency, Panel, column
from paneldyn.panel.grid import shift

_ENTITY = "series no."
if TYPE_CHECKING:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

FEWEST_VALUES = 5  # two start the trend, and the rest must determine two variances

# The likelihood can have several peaks, or peak at either end, so a grid comes before the search.
_LOG_RATIOS = np.arange(-20.0, 21.0, 2.0)
_STRAIGHT = 1e-12


def series_dates(frame: pd.DataFrame | pd.Series, time: Hashable | None) -> pd.Series:
    """Return each row's date: the column `time`, or else an index that clearly holds dates."""
    if time is not None:
        return column(pd.DataFrame(frame), time, "time")
    index = frame.index
    if isinstance(index, pd.MultiIndex) and _ENTITY in index.names:
        index = index.droplevel(_ENTITY)
    if index.nlevels > 1 or (index.name is None and index.dtype.kind in "iuf"):
        raise PanelDataError(
            "Say which column holds the time with time=, and for a panel the entity with entity=. "
            "If the rows are consecutive dates, name the index: data.rename_axis('t')."
        )
    return pd.Series(index.array, name="time" if index.name is None else index.name)


def as_one_entity(data: Any, time: Hashable | None = None) -> Any:
    """Index a pandas object by (entity, time); anything else is returned as it is."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data
    dates = series_dates(data, time)
    levels = [pd.Series(np.ones(len(dates), dtype=int)), dates]
    return data.set_axis(pd.MultiIndex.from_arrays(levels, names=[_ENTITY, dates.name]))


def series_panel(frame: pd.DataFrame, time: Hashable | None, freq: Frequency) -> Panel:
    """Place the rows on the calendar, one for each date."""
    if not len(frame):
        raise PanelDataError("The data have no rows.")
    calendar, dates = Calendar.read(series_dates(frame, time), freq)
    if len(repeated := np.flatnonzero(np.bincount(dates[dates >= 0]) > 1)):
        raise PanelDataError(
            f"Duplicate dates in {calendar.name!r}: {listing(calendar.names(repeated))}. If the "
            "data are a panel, name the entity with entity=; if not, drop or aggregate those rows."
        )
    return Panel.on_calendar(pd.Series(np.ones(len(dates), int), name=_ENTITY), calendar, dates)


def undifferenced(term: Term) -> Term:
    """Return a variable of the system without its outer operators: x for D.x."""
    return Term(tuple(Variable(variable.code) for variable in term.variables))


def with_gaps_filled(design: Design) -> tuple[Design, BoolArray, pd.DataFrame]:
    """Fill each variable of the system between its own first and last values.

    Returns the design, a mask (dates by variables) of the values that were filled or computed from
    a filled value, and the variances of each smoother.
    """
    terms, grids = design.spec.dependents, dict(design.grids)
    levels = {str(undifferenced(t)): grids[str(undifferenced(t))][:, 0] for t in terms}
    dates = np.flatnonzero(~np.isnan(list(levels.values())).all(axis=0))
    span = slice(dates[0], dates[-1] + 1)
    variances = {}
    for name, values in levels.items():
        known = np.flatnonzero(~np.isnan(values))
        if not (np.diff(known) > 1).any():
            continue
        if len(known) < FEWEST_VALUES:
            raise PanelDataError(f"{name} has {len(known)} values, too few to fill its gaps from.")
        grids[name] = grids[name].copy()
        grids[name][:, 0], *variances[name] = fill_gaps(values)
    for term in terms:
        variable, grid = term.variables[0], grids[str(undifferenced(term))]
        for _ in range(variable.diff):
            grid = grid - shift(grid, 1)
        grids[str(term)] = shift(grid, variable.lag)
    names = design.dependents
    marks = np.hstack([np.isnan(design.grids[name]) & ~np.isnan(grids[name]) for name in names])
    table = pd.DataFrame.from_dict(variances, orient="index", columns=["noise", "trend"])
    return _with_rows(replace(design, grids=grids), span), marks, table


def _with_rows(design: Design, span: slice) -> Design:
    """Give every date of `span` a row, and find the complete rows anew."""
    panel, inside = design.panel, np.zeros_like(design.filled)
    inside[span] = True
    cells = np.concatenate([panel.cells, np.flatnonzero(inside & ~panel.present)])
    filled = design.filled | inside
    complete = filled & ~np.isnan(design.stack([*design.dependents, *design.regressors])).any(
        axis=1
    )
    subset = design.subset
    if subset is not None:
        # An absent date is in the subset if the rows on both sides of it are.
        given = pd.DataFrame(np.where(panel.present, subset, np.nan))
        subset = (given.ffill() * given.bfill() == 1).to_numpy()
        complete &= subset
    panel = replace(panel, cells=cells, present=panel.present | inside)
    return replace(
        design,
        panel=panel,
        filled=filled,
        complete=complete,
        observed=design.observed | complete,
        subset=subset,
    )


class Smoothed(NamedTuple):
    """A series with its gaps filled, and the variances behind it."""

    values: FloatArray
    noise_variance: float
    trend_variance: float


def fill_gaps(series: FloatArray, variances: tuple[float, float] | None = None) -> Smoothed:
    """Replace each NaN between the first and the last value with the smoothed trend.

    The variances of the noise and the trend are estimated by maximum likelihood unless given.
    """
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    known = np.flatnonzero(~np.isnan(series))
    inside = np.arange(known[0], known[-1] + 1)
    # The model is the same for any added line and any units, and the filter's tolerances are not.
    trend = np.full(len(series), np.nan)
    trend[inside] = np.polynomial.Polynomial.fit(known, series[known], 1)(inside)
    scale = np.nanstd(series - trend)
    if scale <= _STRAIGHT * np.nanmax(np.abs(series)):
        return Smoothed(np.where(np.isnan(series), trend, series), 0.0, 0.0)
    model = UnobservedComponents(
        ((series - trend) / scale)[inside], "smooth trend", use_exact_diffuse=True, tolerance=0
    )
    params = _most_likely(model) if variances is None else np.array(variances) / scale**2
    trend[inside] += scale * model.smooth(params / params.max(), return_ssm=True).smoothed_state[0]
    return Smoothed(np.where(np.isnan(series), trend, series), *(params * scale**2).tolist())


def _most_likely(model: UnobservedComponents) -> FloatArray:
    """Maximise the likelihood over the ratio of the variances; their size has a closed form."""
    from scipy.optimize import minimize_scalar
    from scipy.special import expit

    def profile(log_ratio: float) -> tuple[float, FloatArray]:
        shares = expit([log_ratio, -log_ratio])
        run = model.filter(shares, return_ssm=True)
        informative = np.flatnonzero(~np.isnan(model.endog[:, 0]))[2:]
        spread = run.forecasts_error_cov[0, 0, informative]
        size = np.mean(run.forecasts_error[0, informative] ** 2 / spread)
        return np.log(size) + np.log(spread).mean(), size * shares

    best = int(np.argmin([profile(ratio)[0] for ratio in _LOG_RATIOS]))
    around = _LOG_RATIOS[max(best - 1, 0) : best + 2]
    bounds = float(around[0]), float(around[-1])
    found = minimize_scalar(
        lambda ratio: profile(ratio)[0], bounds=bounds, method="bounded", options={"xatol": 1e-7}
    )
    return profile(found.x)[1]
