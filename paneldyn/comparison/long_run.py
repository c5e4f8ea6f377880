"""The rows that lead a table of error-correction fits: the long run and the speed of adjustment."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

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
    """

    cells: dict[str, Cell] = field(default_factory=dict)
    columns: dict[str, list[str]] = field(default_factory=dict)
    remark: str = ""


def _dynamics(fit: Fit) -> Dynamics | None:
    """Return the lag polynomials of a fit that has a lag of y."""
    if not isinstance(fit.results, PanelResults):
        return None
    try:
        dynamics = fit.results._dynamics
    except NotApplicableError:  # local projections have no model of the dynamics
        return None
    has_level = dynamics.feedback.sum(axis=0).any()
    return dynamics if has_level and not dynamics.is_cumulative else None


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
    if isinstance(results, CointegratingResults):  # its slopes are the long run
        slopes = fit.estimates.iterrows()
        return LongRun({str(name): read_cell(row, results) for name, row in slopes})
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


def short_run_cells(
    coefficients: Mapping[str, Sequence[Cell]], fits: Mapping[str, Fit]
) -> dict[str, list[Cell]]:
    """Leave out the slopes of cointegrating regressions, which the long-run rows show."""
    is_long_run = [isinstance(fit.results, CointegratingResults) for fit in fits.values()]
    rows = {
        name: [None if moved else cell for cell, moved in zip(cells, is_long_run, strict=True)]
        for name, cells in coefficients.items()
    }
    return {name: cells for name, cells in rows.items() if any(cells)}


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
