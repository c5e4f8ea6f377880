"""Dynamic and fully modified least squares for every entity at once, and their two averages.

Both methods give entity i its slopes b_i, the matrix A_i = X'X of its regressors net of the
regression's other columns, and the long-run variance w_i of its errors. The slopes' covariance is
about w_i A_i^-1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, listing, plural
from paneldyn.filters.deviations import within
from paneldyn.formula.spec import TREND
from paneldyn.heterogeneous.engine.date_means import DateMeans
from paneldyn.heterogeneous.engine.least_squares import EntityFits, fit_entities, partial_out
from paneldyn.heterogeneous.engine.long_run_covariance import (
    default_window,
    long_run_covariance,
    long_run_variance,
    one_sided_covariance,
)
from paneldyn.heterogeneous.engine.regressions import Dropped, Regressions
from paneldyn.panel.grid import shift


class Recipe(NamedTuple):
    """What turns a formula's columns into the entities' regressions.

    Attributes
    ----------
    fixed : list of str
        The intercept and the trend, where each entity has one.
    lags, leads : int
        The lags and leads of the regressors' changes; both 0 in FMOLS.
    n_terms : int or None
        None keeps the date means in the data. A number removes them, and is passed to `DateMeans`.
    """

    method: str
    fixed: list[str]
    lags: int
    leads: int
    window: int | None
    n_terms: int | None


@dataclass(frozen=True, eq=False)
class Relation:
    """The entities' cointegrating regressions, before they are solved.

    Attributes
    ----------
    regressions : Regressions
        Its design is net of any date means. In DOLS its `fixed` columns end with the changes.
    spell : ndarray
        The dates of the entities in use, including the dates that are lost to leads and lags.
    date_means : dict
        For each variable from which date means were removed, those means as a column of dates.
    common : list of str
        The variables that keep their date means, since they are the same for all entities.
    """

    regressions: Regressions
    spell: BoolArray
    date_means: dict[str, FloatArray]
    common: list[str]


@dataclass(frozen=True, eq=False)
class EntitySlopes:
    """The estimates of the entities in use, which run along the last axis of every array.

    Attributes
    ----------
    slopes, gram, inverse_gram, variance : ndarray
        b_i, A_i, its inverse, and w_i.
    resid : ndarray
        The residuals once the regressors' changes are allowed for; NaN outside the sample.
    exact : ndarray
        Whether an entity's residuals are rounding error.
    """

    slopes: FloatArray
    gram: FloatArray
    inverse_gram: FloatArray
    variance: FloatArray
    resid: FloatArray
    exact: BoolArray

    @property
    def standard_errors(self) -> FloatArray:
        """The roots of the diagonal of w_i A_i^-1; NaN for an entity that fits exactly."""
        variance = np.where(self.exact, np.nan, self.variance)
        return np.sqrt(variance * np.einsum("jjn->jn", self.inverse_gram))

    def average(self, pooled: bool) -> FloatArray:
        """Return the mean of the b_i, or the pooled estimate (sum A_i)^-1 sum A_i b_i."""
        if not pooled:
            return self.slopes.mean(axis=1)
        return np.linalg.solve(
            self.gram.sum(axis=2), np.einsum("jkn,kn->j", self.gram, self.slopes)
        )

    def influence(self, pooled: bool) -> FloatArray:
        """Return how each entity moves the `average` b: by (b_i - b) / N, or its pooled score."""
        gaps = self.slopes - self.average(pooled)[:, None]
        if not pooled:
            return gaps / gaps.shape[1]
        return np.linalg.solve(self.gram.sum(axis=2), np.einsum("jkn,kn->jn", self.gram, gaps))

    def kernel_covariance(self, pooled: bool) -> FloatArray:
        """Return sum(w_i A_i^-1) / N^2, or for the pooled estimate mean(w_i) (sum A_i)^-1."""
        if not pooled:
            return self.inverse_gram @ self.variance / len(self.variance) ** 2
        return self.variance.mean() * np.linalg.inv(self.gram.sum(axis=2))


def select_relation(design: Design, recipe: Recipe) -> Relation:
    """Keep the entities whose slopes are all identified. Only those enter the date means."""
    kept: BoolArray = np.any(design.complete, axis=0)
    dropped: list[Dropped] = []
    while kept.sum() >= 2:
        relation = _relation(design, recipe, kept, tuple(dropped))
        if (group := _unfit(relation.regressions, recipe, kept)) is None:
            return relation
        kept = kept & ~group.entities
        dropped.append(group)
    advice = "Add more entities."
    if dropped and dropped[-1].cause == "collinear":
        advice = "Remove that regressor."
    elif dropped:
        advice = "Use fewer lags= and leads=." if recipe.lags + recipe.leads else "Use more dates."
    reasons = [group.describe(design.panel.entities) for group in dropped]
    count = f"At least 2 entities need a regression of their own, and {kept.sum()} can have one."
    raise IdentificationError(" ".join([count, *reasons, advice]))


def change_name(regressor: str, lag: int) -> str:
    """Name the column of DOLS that holds a lag of a regressor's change."""
    return f"the change in {regressor} at lag {lag}"


def _relation(
    design: Design, recipe: Recipe, kept: BoolArray, dropped: tuple[Dropped, ...]
) -> Relation:
    spell, slopes = design.complete & kept, design.regressors
    means, common = _date_means(design, recipe, spell)
    grids = design.grids | {name: design.grids[name] - means[name] for name in means}
    magnitudes, has_changes, changes = dict(design.magnitudes), design.complete, []
    for name in slopes:
        change = grids[name] - shift(grids[name], 1)
        for lag in range(-recipe.leads, recipe.lags + 1):
            changes.append(label := change_name(name, lag))
            grids[label], magnitudes[label] = shift(change, lag), magnitudes[name]
            has_changes = has_changes & ~np.isnan(grids[label])
    # An entity that was dropped keeps its rows here, so that the sample counts them under it.
    complete = np.where(kept, has_changes, design.complete)
    design = replace(design, grids=grids, magnitudes=magnitudes, complete=complete)
    fixed = [*recipe.fixed, *changes] if recipe.method == "dols" else recipe.fixed
    regressions = Regressions(design, complete & kept, fixed, slopes, {}, dropped)
    return Relation(regressions, spell, means, common)


def _date_means(
    design: Design, recipe: Recipe, spell: BoolArray
) -> tuple[dict[str, FloatArray], list[str]]:
    """Average each variable by date, and list apart those that are the same for all entities."""
    if recipe.n_terms is None:
        return {}, []
    names = [*design.dependents, *design.regressors]
    values = design.stack(names).swapaxes(0, 1)
    # A date outside the subset needs a mean too if it supplies a lead or a lag.
    steps = range(-recipe.lags - 1, recipe.leads + 1)
    is_read = reduce(np.logical_or, (shift(spell, step, False) for step in steps))
    supplies = is_read & ~np.isnan(values).any(axis=0) & ~spell.any(axis=1, keepdims=True)
    means = dict(zip(names, DateMeans(spell | supplies, recipe.n_terms)(values), strict=True))
    common = []
    for name in names:
        gaps = np.where(spell, design.grids[name] - means[name], np.nan)
        left = within(gaps) if recipe.fixed else gaps
        if not np.any(np.abs(left) > VANISHED * design.magnitudes[name]):
            common.append(name)
    return {name: means[name] for name in names if name not in common}, common


def _unfit(regressions: Regressions, recipe: Recipe, kept: BoolArray) -> Dropped | None:
    """Find the entities with too few dates, or else those that lack a slope."""
    width = len(regressions.names)
    if (short := kept & (regressions.rows.sum(axis=0) <= width)).any():
        needed = width + 1 + recipe.lags + 1 + recipe.leads
        terms = f"{plural(recipe.lags, 'lag')} and {plural(recipe.leads, 'lead')}"
        method = f"DOLS with {terms}" if recipe.method == "dols" else "FMOLS"
        explanation = f"{method} has {width} coefficients, and needs {needed} consecutive dates"
        return Dropped(short, "too short", explanation)
    lacking = ~regressions.fits.independent[len(regressions.fixed) :] & kept
    if not lacking.any():
        return None
    names = listing(np.array(regressions.slopes)[lacking.any(axis=1)])
    explanation = f"{names} is constant or collinear with the other columns"
    return Dropped(np.any(lacking, axis=0), "collinear", explanation)


def estimate_slopes(relation: Relation, recipe: Recipe) -> EntitySlopes:
    """Solve the regressions by the recipe's method."""
    regressions = relation.regressions
    used, k = regressions.used, len(regressions.slopes)
    window: int | IntArray | None = recipe.window
    if window is None:
        window = default_window(relation.spell[:, used].sum(axis=0))
    if recipe.method == "fmols":
        return _fully_modified(relation, window)
    fits = regressions.fits
    resid = np.where(regressions.rows, fits.resid, np.nan)[:, used]
    slopes, variance = fits.params[-k:, used], long_run_variance(resid, window)
    return EntitySlopes(slopes, *_gram(fits, k, used), variance, resid, fits.exact[used])


def _fully_modified(relation: Relation, window: int | IntArray) -> EntitySlopes:
    """Correct least squares for the regressors' endogeneity and for serial correlation.

    Let u be the static residual and v the change in x. O is the long-run covariance of (u, v), and
    R its one-sided sum. With g = O_vv^-1 O_vu and n rows,

        b_i = A_i^-1 [X'(y - v g) - n (R_uv - g' R_vv)'],        w_i = O_uu - O_uv g.
    """
    regressions = relation.regressions
    used, k = regressions.used, len(regressions.slopes)
    y, columns = regressions.y[:, used], regressions.x[:, :, used]
    spell, rows = relation.spell[:, used], regressions.rows[:, used]
    static, x = fit_entities(y, columns, spell), columns[:, -k:]
    v = x - shift(x, 1)
    if TREND in regressions.fixed:
        detrended = partial_out(x, columns[:, :-k], spell)
        trend = np.where(spell[:, None], x - detrended, np.nan)
        v = v - np.nanmean(trend - shift(trend, 1), axis=0)
    series = np.where(rows[:, None], np.concatenate([static.resid[:, None], v], axis=1), np.nan)
    omega, one_sided = long_run_covariance(series, window), one_sided_covariance(series, window)
    g = np.linalg.solve(omega[1:, 1:].T, omega[1:, 0].T[..., None])[..., 0].T
    variance = np.maximum(omega[0, 0] - np.einsum("jn,jn->n", omega[0, 1:], g), 0.0)
    bias = rows.sum(axis=0) * (one_sided[0, 1:] - np.einsum("jn,jkn->kn", g, one_sided[1:, 1:]))
    fits = fit_entities(y - np.einsum("tjn,jn->tn", v, g), columns, rows)
    gram, inverse = _gram(fits, k, slice(None))
    slopes = fits.params[-k:] - np.einsum("jkn,kn->jn", inverse, bias)
    resid = np.where(rows, fits.resid, np.nan)
    return EntitySlopes(slopes, gram, inverse, variance, resid, static.exact)


def _gram(fits: EntityFits, k: int, used: BoolArray | slice) -> tuple[FloatArray, FloatArray]:
    """Return A_i and its inverse, from the corner of R in X = QR that holds the last k columns."""
    triangle, root = fits.triangle[-k:, -k:, used], fits.root[-k:, -k:, used]
    return np.einsum("ijn,ikn->jkn", triangle, triangle), np.einsum("jin,kin->jkn", root, root)
