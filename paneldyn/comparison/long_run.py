"""The rows that lead a table of error-correction fits: the long run and the speed of adjustment."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from paneldyn.comparison.adapters import Fit
from paneldyn.comparison.cells import Cell, read_cell
from paneldyn.core.panel_results import PanelResults
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.errors import FormulaError, NotApplicableError
from paneldyn.heterogeneous.cointegrating_results import CointegratingResults
from paneldyn.heterogeneous.engine.estimates import adjustment_speed
from paneldyn.heterogeneous.pooled_mean_group import PooledMeanGroupResults

LONG_RUN, SPEED = "Long run", "Speed of adjustment"


@dataclass(frozen=True)
class LongRun:
    """One fit's long run.

    Attributes
    ----------
    cells : dict
        Each variable's long-run effect, and under `SPEED` the speed of adjustment.
    columns : dict
        For the same keys, the coefficients that hold the variable.
    remark : str
        How the long run was computed, or why there is none.
    slopes : list of str
        The coefficients that are long-run effects themselves, as in a static fit.
    """

    cells: dict[str, Cell] = field(default_factory=dict)
    columns: dict[str, list[str]] = field(default_factory=dict)
    remark: str = ""
    slopes: list[str] = field(default_factory=list)


def _polynomials(fit: Fit) -> Dynamics | None:
    """Return the lag polynomials of a fit, if they describe the path of y."""
    if not isinstance(fit.results, PanelResults):
        return None
    try:
        dynamics = fit.results._dynamics
    except NotApplicableError:  # local projections have no model of the dynamics
        return None
    return None if dynamics.is_cumulative else dynamics


def _dynamics(fit: Fit) -> Dynamics | None:
    """Return the lag polynomials of a fit that has a lag of y."""
    dynamics = _polynomials(fit)
    return dynamics if dynamics and dynamics.feedback.sum(axis=0).any() else None


def _static_slopes(fit: Fit) -> dict[str, str]:
    """Name, by variable, the coefficients of a static fit in levels that are its long run."""
    if isinstance(fit.results, CointegratingResults):
        return {name: name for name in fit.estimates.index}
    dynamics = _polynomials(fit)
    if dynamics is None or dynamics.is_dynamic:
        return {}
    left = dynamics.dependent.present
    if left is None or left.diff or dynamics.own.sum() != 1:  # a change has no level to settle at
        return {}
    # The long run of x is the sum over its lags, so it is a coefficient only if the sum has one
    # term.
    slopes = {
        variable.name: dynamics.names[weights.argmax()]
        for variable, weights in zip(dynamics.lasting, dynamics.sums, strict=True)
        if np.count_nonzero(weights) == 1 and weights.sum() == 1
    }
    return {name: slope for name, slope in slopes.items() if slope in fit.estimates.index}


def corrects_errors(fit: Fit) -> bool:
    """Say whether a fit regresses the change in y on its level, or is a pooled mean group."""
    if (dynamics := _dynamics(fit)) is None:
        return False
    left = dynamics.dependent.columns[dynamics.left]
    is_difference = left.is_change and left.span == 1
    return is_difference or isinstance(fit.results, PooledMeanGroupResults)


def read_long_run(fit: Fit) -> LongRun:
    """Take the fit's own `long_run()`, and phi in D.y = phi (L.y - theta'x) + short-run terms."""
    results = fit.results
    if slopes := _static_slopes(fit):
        return LongRun(
            {name: read_cell(fit.estimates.loc[slope], results) for name, slope in slopes.items()},
            {name: [slope] for name, slope in slopes.items()},
            slopes=list(slopes.values()),
        )
    if (dynamics := _dynamics(fit)) is None:
        return LongRun()
    try:
        effects = results.long_run()
    except FormulaError as error:
        return LongRun(remark=f"The long run is left out. {error}")
    speed = results._delta(lambda b: -np.atleast_1d(adjustment_speed(dynamics, b)), [SPEED], 0.05)
    # The long run of x has the label L.x if that is its only column, but must share the row of x.
    variables = {variable.label: variable for variable in dynamics.lasting}
    cells = {
        variables[label].name if label in variables else label: read_cell(row, results)
        for label, row in effects.iterrows()
    }
    columns = {variable.name: list(variable.columns) for variable in dynamics.lasting}
    return LongRun(
        cells | {SPEED: read_cell(speed.iloc[0], results)},
        columns | {SPEED: dynamics.lag_columns},
        _as_sentence(str(effects.columns.name or "")),
    )


def _as_sentence(corner: str) -> str:
    """Spell out the remarks that `long_run()` prints in the corner of its table."""
    return " ".join(
        f"The long run is the {remark}."
        if remark.startswith(("mean", "ratio"))
        else f"{remark[0].upper()}{remark[1:]}."
        for remark in filter(None, corner.split("; "))
    )


def without_long_run_slopes(
    fits: Mapping[str, Fit], long_runs: Mapping[str, LongRun]
) -> dict[str, Fit]:
    """Leave out the coefficients that the long-run rows show."""
    return {
        column: replace(fit, estimates=fit.estimates.drop(long_runs[column].slopes))
        for column, fit in fits.items()
    }


def long_run_rows(
    long_runs: Mapping[str, LongRun],
    shown: Collection[str],
    kept: Collection[str],
    dropped: Collection[str],
) -> dict[str, list[Cell]]:
    """Line up the fits' long runs by variable, with the speed of adjustment last.

    A row appears if one of its coefficients is `shown`, unless `LONG_RUN` or `SPEED` is itself
    among the names that are `kept` or `dropped`.
    """

    def appears(name: str, columns: Collection[str]) -> bool:
        block = SPEED if name == SPEED else LONG_RUN
        return block not in dropped and (block in kept or any(c in shown for c in columns))

    names = dict.fromkeys(
        name
        for found in long_runs.values()
        for name in found.cells
        if appears(name, found.columns.get(name, [name]))
    )
    ordered = sorted(names, key=lambda name: name == SPEED)
    return {name: [found.cells.get(name) for found in long_runs.values()] for name in ordered}
