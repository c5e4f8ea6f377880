"""The regression of a local projection at each horizon, and the horizons' joint covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.least_squares.engine.dependence import Dependence
from paneldyn.least_squares.engine.first_stage import Stage, first_stages, strengths
from paneldyn.least_squares.engine.jackknife import Jackknife, fewest_rows
from paneldyn.least_squares.engine.leverage import RowScores
from paneldyn.least_squares.engine.regression import Regression
from paneldyn.least_squares.engine.rows import Equation, Rows, Source
from paneldyn.least_squares.engine.sandwich import Sandwich, row_scores
from paneldyn.least_squares.model import EXACT_FIT, cancels, fits_exactly, rests_on_one
from paneldyn.panel.grid import shift


def candidate_rows(design: Design, equation: Equation) -> BoolArray:
    """Mark the rows of the subset that have all but the dependent variable.

    Only its later values are regressed, so a row does not need that of its own date.
    """
    rows = design.filled.copy() if design.subset is None else design.filled & design.subset
    grids = [*(design.grids[name] for name in equation.columns[1:]), *design.groups.values()]
    for grid in grids if design.weights is None else (*grids, design.weights):
        rows &= ~np.isnan(grid)
    return rows


def at_horizon(design: Design, rows: BoolArray, horizon: int, long_difference: bool) -> Design:
    """Put y at t + `horizon`, or that less y at t - 1, in the place of y at t."""
    name = design.dependents[0]
    levels = design.grids[name]
    outcome = shift(levels, -horizon)
    if long_difference:
        outcome -= shift(levels, 1)
    # A dummy may be zero on all rows that have y at t, and so have no magnitude yet.
    magnitudes = {column: size or 1.0 for column, size in design.magnitudes.items()}
    grids, complete = design.grids | {name: outcome}, rows & ~np.isnan(outcome)
    return replace(design, grids=grids, complete=complete, magnitudes=magnitudes)


class Horizon:
    """The within regression at one horizon, and its jackknife if that is wanted.

    Attributes
    ----------
    estimate : float
        The coefficient of the shock.
    correction : float
        What the jackknife added to it.
    is_short : ndarray
        The entities that are left out, since they have too few rows for two halves.
    """

    def __init__(
        self, design: Design, equation: Equation, shock: str, is_corrected: bool, clusters: Any
    ) -> None:
        sizes = np.count_nonzero(design.complete, axis=0)
        fewest = fewest_rows(equation.order) if is_corrected else 0
        self.is_short = (sizes > 0) & (sizes < fewest)
        if self.is_short.any():
            if sizes.max() < fewest:
                raise PanelDataError(
                    f"The jackknife needs {fewest} rows of an entity, and all have fewer: "
                    f"{listing(design.panel.entities[self.is_short])}. Use fewer horizons or lags, "
                    "or correction=None."
                )
            design = replace(design, complete=design.complete & ~self.is_short)
        self.regression = regression = Regression.of(Source(equation, design, clusters))
        if shock not in regression.names:
            raise IdentificationError(
                f"The shock {shock} is {regression.dropped[shock]}, so its effect cannot be "
                "estimated."
            )
        regression.require_degrees_of_freedom()
        self.place = regression.names.index(shock)
        self.jackknife = Jackknife(regression) if is_corrected else None
        self.estimate = float((self.jackknife or regression).slopes[self.place])
        self.correction = self.estimate - float(regression.slopes[self.place])

    @property
    def scores(self) -> RowScores:
        """The scores of `estimate`."""
        weights = self.regression.projection[[self.place]]
        if self.jackknife is None:
            return row_scores(self.regression, weights)
        return self.jackknife.scores(weights)


class Projection(NamedTuple):
    """What is kept of one horizon. Its rows are not, as there may be many horizons."""

    estimate: float
    correction: float
    influence: FloatArray  # of each row, on the grid
    inflation: float  # see `common_inflation`
    variation_by_date: FloatArray  # of the shock, net of the controls
    is_exact: bool
    sandwich: Sandwich
    used: BoolArray
    is_short: BoolArray
    stages: list[Stage]
    weakest_f: float
    dropped: dict[str, str]


def project(found: Horizon, horizon: int, dependence: Dependence) -> Projection:
    """Find the error and the first stage of one horizon."""
    if dependence.cov_type == "driscoll_kraay" and dependence.lags is None:
        dependence = replace(dependence, lags=horizon + 1)
    regression, rows = found.regression, found.regression.products.source.rows
    loadings, residuals = found.scores(rows)
    influence = rows.to_grid(loadings[0] * residuals, 0.0)
    stages = first_stages(regression, dependence)
    f_stats = [stage.least_f for stage in stages]
    for half, _ in found.jackknife.halves if found.jackknife else ():
        f_stats += [stage.conditional_f for stage in strengths(half)]
    is_exact = fits_exactly(regression)
    return Projection(
        found.estimate,
        found.correction,
        influence,
        1.0 if is_exact else common_inflation(rows, loadings[0], residuals),
        np.bincount(rows.date, loadings[0] ** 2, rows.n_dates).astype(float),
        is_exact,
        Sandwich.of(regression, dependence, lambda _: (loadings, residuals), place=found.place),
        rows.used,
        found.is_short,
        stages,
        float(np.fmin.reduce(f_stats, initial=np.inf)),
        regression.dropped,
    )


def common_inflation(rows: Rows, loadings: FloatArray, residuals: FloatArray) -> float:
    """Return Moulton's factor 1 + (n - 1) r s, by which common shocks raise the variance.

    A date has n entities. r and s are the mean correlations between them, of the shock net of
    the controls and of the residuals.
    """
    counts = np.count_nonzero(rows.used, axis=1)
    others = counts @ counts / counts.sum() - 1
    if not others:
        return 1.0
    r, s = (
        (np.sum(np.bincount(rows.date, values) ** 2) / (values @ values) - 1) / others
        for values in (loadings, residuals)
    )
    return float(1 + others * r * s)


def _why_withheld(projection: Projection, dependence: Dependence) -> str:
    """Say why a horizon has no standard error, if it has none."""
    if projection.is_exact:
        return EXACT_FIT
    if projection.sandwich.rests_on_one.any():
        return rests_on_one(dependence)
    return cancels(dependence) if projection.sandwich.cancels.any() else ""


def joint_covariance(
    path: list[Projection], design: Design, equation: Equation, dependence: Dependence
) -> Covariance:
    """Return the covariance of all horizons together.

    Each variance is that of the horizon's own regression. The correlations come from the rows
    of all horizons, with the last one's bandwidth, so that the matrix stays a covariance.
    """
    last = path[-1].sandwich
    design = replace(design, complete=np.any([p.used for p in path], axis=0))
    source = Source(equation, design, dependence.choice.clusters)
    influence = np.stack([source.rows.read(projection.influence) for projection in path])
    scores = influence, np.ones(len(source.rows))
    joint = Sandwich(source, lambda _: scores, replace(last.dependence, small=False)).matrix
    variances, spread = np.array([p.sandwich.matrix[0, 0] for p in path]), np.diag(joint)
    scale = np.sqrt(np.abs(variances / np.where(spread == 0, np.inf, spread)))
    matrix = joint * np.outer(scale, scale)
    np.fill_diagonal(matrix, variances)
    withheld = {f"h{h}": why for h, p in enumerate(path) if (why := _why_withheld(p, dependence))}
    covariance = replace(last.covariance(matrix), withheld=withheld)
    if dependence.corrects_leverage:
        df = np.concatenate([np.asarray(p.sandwich.coefficient_df) for p in path])
        covariance = replace(covariance, coefficient_df=df)
    if dependence.cov_type == "driscoll_kraay" and dependence.lags is None:
        words = "Driscoll-Kraay, h + 1 lags" + (", small-sample factor" if last.df else "")
        return replace(covariance, description=words)
    return covariance
