"""The regression of a local projection at each horizon, and the horizons' joint covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.inference.resampling import Counts
from paneldyn.least_squares.engine.dependence import Dependence
from paneldyn.least_squares.engine.first_stage import Stage, first_stages, strengths
from paneldyn.least_squares.engine.jackknife import Jackknife, fewest_rows
from paneldyn.least_squares.engine.leverage import RowScores
from paneldyn.least_squares.engine.regression import Regression
from paneldyn.least_squares.engine.resampled import resampled
from paneldyn.least_squares.engine.rows import Equation, Rows, Source
from paneldyn.least_squares.engine.sandwich import Sandwich, row_scores
from paneldyn.least_squares.model import EXACT_FIT, cancels, fits_exactly, rests_on_one
from paneldyn.least_squares.projection_leads import likely_bias, may_be_false

# Some columns fit another exactly if they leave less than this share of its squares.
_SPANNED = 1e-11
_FALSE_PRETREND = (
    "with so few dates for so many entities, the entity effects can create a pre-trend that the "
    "jackknife does not remove. Use a longer panel, or lp_did for a treatment that is 0 or 1"
)


class Horizon:
    """The within regression at one horizon, and its jackknife if that is wanted.

    Attributes
    ----------
    estimates : ndarray
        The coefficients of the shocks.
    corrections : ndarray
        The jackknifed estimates less the within estimates.
    is_short : ndarray
        The entities that are left out, since they have too few rows for two halves.
    n_short_rows : int
        The number of rows of those entities.
    """

    def __init__(
        self,
        design: Design,
        equation: Equation,
        shocks: Sequence[str],
        is_corrected: bool,
        clusters: Any,
    ) -> None:
        self.is_short, self.n_short_rows = np.zeros(design.n_entities, dtype=bool), 0
        if is_corrected:
            design = self._without_short_entities(design, equation)
        self.regression = regression = Regression.of(Source(equation, design, clusters))
        for shock in shocks:
            if shock not in regression.names:
                raise IdentificationError(
                    f"The shock {shock} is {regression.dropped[shock]}, so its effect cannot be "
                    "estimated."
                )
        regression.require_degrees_of_freedom()
        self.shocks, self.places = shocks, [regression.names.index(shock) for shock in shocks]
        self.jackknife = Jackknife(regression) if is_corrected else None
        self.estimates = (self.jackknife or regression).slopes[self.places]
        self.corrections = self.estimates - regression.slopes[self.places]

    def _without_short_entities(self, design: Design, equation: Equation) -> Design:
        """Drop short entities and the singletons of absorb() in turn, until none is left."""
        fewest = fewest_rows(equation.order)
        while True:
            design = equation.without_singletons(design)
            sizes = np.count_nonzero(design.complete, axis=0)
            is_short = (sizes > 0) & (sizes < fewest)
            if not is_short.any():
                return design
            self.is_short |= is_short
            self.n_short_rows += int(sizes[is_short].sum())
            if sizes.max() < fewest:
                raise PanelDataError(
                    f"The jackknife needs {fewest} rows of an entity, and all have fewer: "
                    f"{listing(design.panel.entities[self.is_short])}. Use fewer horizons or lags."
                )
            design = replace(design, complete=design.complete & ~is_short)

    def on_resamples(self, counts: Counts) -> tuple[FloatArray, BoolArray]:
        """Return each resample's `estimates`, and whether they are reliable without a refit."""
        found = resampled(self.regression, self.jackknife.halves if self.jackknife else (), counts)
        return (self.regression.slopes + found.slopes)[:, self.places], found.is_regular

    @property
    def scores(self) -> RowScores:
        """The scores of `estimates`."""
        weights = self.regression.projection[self.places]
        if self.jackknife is None:
            return row_scores(self.regression, weights)
        return self.jackknife.scores(weights)

    @property
    def lead_bias(self) -> float:
        """The likely bias of `estimates` in standard errors, if they are jackknifed leads."""
        regression, rows = self.regression, self.regression.products.source.rows
        _, residuals = row_scores(regression, regression.projection[self.places])(rows)
        return likely_bias(rows, residuals)

    @property
    def is_fitted_by_controls(self) -> bool:
        """Whether the controls alone fit the outcome exactly, as L.y does at horizon -1."""
        regression, products = self.regression, self.regression.products
        controls = [name for name in regression.names if name not in self.shocks]
        if regression.dependent in products.absorbed or not controls:
            return regression.dependent in products.absorbed
        left = Regression(products, regression.dependent, controls).ssr
        return bool(left < _SPANNED * products.gram[0, 0])


class Projection(NamedTuple):
    """The results for one shock at one horizon. To save memory, the data are not kept."""

    shock: str
    horizon: int
    estimate: float
    correction: float
    lead_bias: float  # in standard errors; zero unless this is a jackknifed lead
    influence: FloatArray  # of each row, on the grid
    inflation: float  # see `common_inflation`
    variation_by_date: FloatArray  # of the shock, net of the controls
    is_exact: bool
    sandwich: Sandwich
    used: BoolArray
    is_short: BoolArray
    n_short_rows: int
    stages: list[Stage]
    weakest_f: float
    dropped: dict[str, str]


def project(found: Horizon, horizon: int, dependence: Dependence) -> list[Projection]:
    """Find each shock's standard error at one horizon, and the first stage that they share."""
    if dependence.cov_type == "driscoll_kraay" and dependence.lags is None:
        dependence = replace(dependence, lags=abs(horizon) + 1)
    regression, rows = found.regression, found.regression.products.source.rows
    loadings, residuals = found.scores(rows)
    stages = [_without_rounding(stage) for stage in first_stages(regression, dependence)]
    f_stats = [stage.least_f for stage in stages]
    for half, _ in found.jackknife.halves if found.jackknife else ():
        f_stats += [stage.conditional_f for stage in strengths(half)]
    is_exact = fits_exactly(regression)
    lead_bias = found.lead_bias if horizon < 0 and found.jackknife and not is_exact else 0.0

    def of_shock(j: int) -> Projection:
        scores = loadings[j : j + 1], residuals
        return Projection(
            found.shocks[j],
            horizon,
            float(found.estimates[j]),
            float(found.corrections[j]),
            lead_bias,
            rows.to_grid(loadings[j] * residuals, 0.0),
            1.0 if is_exact else common_inflation(rows, loadings[j], residuals),
            np.bincount(rows.date, loadings[j] ** 2, rows.n_dates).astype(float),
            is_exact,
            Sandwich.of(regression, dependence, lambda _: scores, place=found.places[j]),
            rows.used,
            found.is_short,
            found.n_short_rows,
            stages,
            float(np.fmin.reduce(f_stats, initial=np.inf)),
            regression.dropped,
        )

    return [of_shock(j) for j in range(len(found.shocks))]


def _without_rounding(stage: Stage) -> Stage:
    """Give an exact first stage infinite statistics, as when g instruments its own sum at h = 0."""
    if stage.partial_r2 < 1 - _SPANNED:
        return stage
    return stage._replace(f_stat=np.inf, conditional_f=np.inf, robust_f=np.inf)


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


def furthest(path: Sequence[Projection]) -> Projection:
    """Return the projection furthest from the shock, which has the fewest dates."""
    return max(path, key=lambda projection: abs(projection.horizon))


def joint_covariance(
    path: list[Projection],
    names: Sequence[str],
    design: Design,
    equation: Equation,
    dependence: Dependence,
) -> Covariance:
    """Return the covariance of all shocks and horizons together, which are called `names`.

    Each variance comes from the horizon's own regression. The correlations come from the rows
    of all horizons, with the widest bandwidth, so that the matrix stays a covariance.
    """
    last = furthest(path).sandwich
    design = replace(design, complete=np.any([p.used for p in path], axis=0))
    source = Source(equation, design, dependence.choice.clusters)
    influence = np.stack([source.rows.read(projection.influence) for projection in path])
    scores = influence, np.ones(len(source.rows))
    joint = Sandwich(source, lambda _: scores, replace(last.dependence, small=False)).matrix
    variances, spread = np.array([p.sandwich.matrix[0, 0] for p in path]), np.diag(joint)
    scale = np.sqrt(np.abs(variances / np.where(spread == 0, np.inf, spread)))
    matrix = joint * np.outer(scale, scale)
    np.fill_diagonal(matrix, variances)
    withheld = {
        name: why
        for name, p in zip(names, path, strict=True)
        if (why := _why_withheld(p, dependence))
    }
    covariance = replace(last.covariance(matrix), withheld=withheld)
    if dependence.corrects_leverage:
        df = np.concatenate([np.asarray(p.sandwich.coefficient_df) for p in path])
        covariance = replace(covariance, coefficient_df=df)
    if dependence.cov_type == "driscoll_kraay" and dependence.lags is None:
        words = "Driscoll-Kraay, h + 1 lags" + (", small-sample factor" if last.df else "")
        return replace(covariance, description=words)
    return covariance


def without_false_pretrends(
    covariance: Covariance, path: list[Projection], names: Sequence[str], dependence: Dependence
) -> Covariance:
    """Withhold the standard errors of a shock's leads, if their bias could pass for a pre-trend."""
    errors = np.sqrt(np.abs(np.diag(covariance.matrix)))
    estimates, biases = np.array([(p.estimate, p.lead_bias) for p in path]).T
    if dependence.spans_dates:  # common shocks enlarge the standard errors, but not the bias
        biases = biases / np.sqrt([max(p.inflation, 1.0) for p in path])
    withheld = dict(covariance.withheld)
    for shock in dict.fromkeys(p.shock for p in path):
        leads = [j for j, p in enumerate(path) if p.shock == shock and p.horizon < 0]
        if may_be_false(biases[leads], estimates[leads], errors[leads]):
            withheld = {names[j]: _FALSE_PRETREND for j in leads} | withheld
    return replace(covariance, withheld=withheld)


def with_zeros(covariance: Covariance, estimated: pd.Index, names: pd.Index) -> Covariance:
    """Widen the covariance of the `estimated` responses to all `names`; the others are zero."""
    zeros = names.difference(estimated, sort=False)
    if zeros.empty:
        return covariance
    matrix = pd.DataFrame(covariance.matrix, estimated, estimated)
    df, draws = covariance.coefficient_df, covariance.draws
    if df is not None:
        df = pd.Series(df, estimated).reindex(names, fill_value=df.max()).to_numpy()
    return replace(
        covariance,
        matrix=matrix.reindex(index=names, columns=names, fill_value=0.0).to_numpy(),
        coefficient_df=df,
        draws=None if draws is None else draws.reindex(columns=names, fill_value=0.0),
        withheld={**covariance.withheld, **dict.fromkeys(zeros, "it is zero by construction")},
    )
