"""Covariances from the influence of single rows: clusters in one or more ways, and Driscoll-Kraay.

A row's influence on the slopes is h e, with h = P z~ and the residual e. For one set of clusters
the covariance is the sum of the outer products of their total influence. With several dimensions,
every non-empty subset of them clusters by its intersection, and counts with + if it has an odd
number of them and with - otherwise (Cameron, Gelbach and Miller 2011). Driscoll and Kraay (1998)
total the influence by date, and give dates that are l apart the weight 1 - l / (lags + 1).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from paneldyn._options import whole_number
from paneldyn._typing import FloatArray, IntArray, Seed
from paneldyn.core.clusters import Dimension, dates_dimension, read_clusters
from paneldyn.core.covariance import (
    FEW_CLUSTERS,
    Covariance,
    CovarianceChoice,
    check_covariance,
    few_clusters,
)
from paneldyn.core.model import PanelModel
from paneldyn.errors import IdentificationError, PanelDataError, plural
from paneldyn.inference.leverage import concentration_warning
from paneldyn.least_squares.engine.regression import Combination, CorrectedRegression, Regression
from paneldyn.least_squares.engine.rows import Rows, Source, cross, dense, gram, indicators

LeastSquaresCov: TypeAlias = Literal[
    "robust", "unadjusted", "clustered", "driscoll_kraay", "bootstrap"
]
# Gives h, as figures by rows, and e.
RowScores: TypeAlias = Callable[[Rows], tuple[FloatArray, FloatArray]]

_LONGEST_KERNEL = 1 / 3  # as a share of the dates
# An entity with less of its partition's variation than this cannot be one that carries a slope.
_NOTABLE = 1e-3


@dataclass(frozen=True, eq=False)
class Dependence:
    """Which rows' errors may be correlated, and how that is to be allowed for.

    Attributes
    ----------
    choice : CovarianceChoice
        The options that all estimators share, with the clusters that nest entities.
    lags : int or None
        Driscoll and Kraay's bandwidth; None for the rule of thumb.
    """

    choice: CovarianceChoice
    dimensions: tuple[Dimension, ...]
    lags: int | None = None
    small: bool = False

    @property
    def cov_type(self) -> str:
        """The covariance, as it was asked for."""
        return self.choice.cov_type

    @property
    def is_by_entity(self) -> bool:
        """Whether the only clusters are entities, or sets of them."""
        return len(self.dimensions) == 1 and self.dimensions[0].codes is None

    @property
    def spans_dates(self) -> bool:
        """Whether all errors of a date may be correlated."""
        return any(dimension.is_dates for dimension in self.dimensions)


def choose_dependence(
    model: PanelModel,
    cov_type: str,
    clusters: Any,
    lags: int | None,
    small: bool,
    reps: int | None,
    seed: Seed,
    n_jobs: int | None,
    available: Sequence[str] = get_args(LeastSquaresCov),
) -> Dependence:
    """Check the covariance options of `fit` against each other, and against the data."""
    if lags is not None:
        if cov_type != "driscoll_kraay":
            raise ValueError("lags= applies only to cov_type='driscoll_kraay'.")
        lags = whole_number("lags", lags, minimum=0)
    choice = check_covariance(model, cov_type, clusters, reps, seed, n_jobs, small, available)
    if clusters is None:
        only = dates_dimension(model) if cov_type == "driscoll_kraay" else Dimension("entity")
        return Dependence(choice, (only,), lags, small)
    found = read_clusters(model, clusters, must_nest=cov_type == "bootstrap")
    return Dependence(choice.clustered(found), found.dimensions, lags, small)


def row_scores(regression: Regression, weights: FloatArray | None = None) -> RowScores:
    """Return the scores of the slopes, or of other weighted sums of the instruments."""
    if weights is None and isinstance(regression, CorrectedRegression):
        return regression.corrected_scores
    weights = regression.projection if weights is None else weights
    both = regression.products.combine(np.vstack([weights, regression.residual_weights]))
    return partial(_with_residuals, both)


def _with_residuals(both: Combination, rows: Rows) -> tuple[FloatArray, FloatArray]:
    lines = both(rows)
    return lines[:-1], lines[-1]


class Sandwich:
    """The robust covariance of some figures of a regression, after one pass over the rows.

    Parameters
    ----------
    with_effects : bool
        Follow the figures with the scores D~'e of the constant or of the dates' effects.

    Attributes
    ----------
    matrix : ndarray
        The covariance.
    counts : list of int
        The clusters in each dimension.
    df : int or None
        The degrees of freedom of t tests, with the small-sample factor.
    """

    def __init__(
        self, source: Source, scores: RowScores, dependence: Dependence, with_effects: bool = False
    ) -> None:
        self.dependence, small = dependence, dependence.small
        shared = source.equation.shared if with_effects else "none"
        subsets = list(_subsets(dependence.dimensions))
        task = partial(_sums, scores, subsets, shared, dependence.spans_dates)
        at_once = any(dimension.codes is not None for dimension in dependence.dimensions)
        self._variation, self._leaders, self._by_code, date_rows, *sums = source.total(
            task, at_once
        )
        apart, self._effect_clusters, *sums = sums
        n_dates = int(np.count_nonzero(date_rows))
        self.lags = dependence.lags or 0
        if dependence.cov_type == "driscoll_kraay" and dependence.lags is None:
            self.lags = int(4 * (n_dates / 100) ** (2 / 9))  # Newey and West's rule of thumb

        matrix: Any = 0.0
        self.counts: list[int] = []
        for subset, total, count in zip(subsets, sums[::2], sums[1::2], strict=True):
            if _is_dates(subset):
                codes = _intersection([np.asarray(each.codes).ravel() + 1 for each in subset])
                count = len(np.unique(codes[date_rows > 0]))
                total = _over_dates(total, codes, self.lags)
            if len(subset) == 1:
                self._require_two(subset[0], count)
                self.counts.append(count)
            matrix += (-1) ** (len(subset) + 1) * total * (count / (count - 1) if small else 1)
        self.matrix = block_diag(matrix, apart) if len(apart) else np.asarray(matrix)
        self.df = min(self.counts) - 1 if small else None

    @classmethod
    def of(
        cls,
        regression: Regression,
        dependence: Dependence,
        scores: RowScores | None = None,
        with_effects: bool = False,
    ) -> Sandwich:
        """Return the covariance of a regression's slopes, or that of other `scores` on its rows.

        The small-sample factor is G / (G - 1) for each set of G clusters, times (n - 1) / (n - k).
        The entity effects count in k unless some clusters nest them.
        """
        products = regression.products
        sandwich = cls(products.source, scores or row_scores(regression), dependence, with_effects)
        if dependence.small:
            k = regression.n_coefficients
            if not any(dimension.nests for dimension in dependence.dimensions):
                k += products.totals.entity_effects
            sandwich.matrix *= (products.nobs - 1) / (products.nobs - k)
        return sandwich

    def _require_two(self, dimension: Dimension, count: int) -> None:
        if dimension.codes is None:
            self.dependence.choice.require_two(count)
        elif count < 2:
            raise IdentificationError(
                f"All rows are in one cluster of {dimension.name!r}, and standard errors need at "
                "least two. Use smaller clusters."
            )

    def covariance(self, matrix: FloatArray) -> Covariance:
        """Describe a covariance that was made from this one."""
        why = (
            "Clustering in several ways subtracts a matrix, and can fail in this way when a "
            "dimension has few clusters: cluster in one way."
        )
        choice, words = self.dependence.choice, self._description()
        return Covariance(
            matrix,
            choice.cov_type,
            words,
            self.df,
            None,
            choice.doubts,
            why,
            min(self.counts),
            self._effect_clusters or None,
        )

    def _description(self) -> str:
        dependence = self.dependence
        names = " and ".join(dimension.name for dimension in dependence.dimensions)
        words = f"robust, clustered by {names}"
        if dependence.cov_type == "driscoll_kraay":
            words = f"Driscoll-Kraay, {plural(self.lags, 'lag')}, {self.counts[0]:,} dates"
        elif dependence.cov_type == "clustered":
            words += f", {' and '.join(f'{count:,}' for count in self.counts)} clusters"
        if dependence.small:
            words += ", small-sample factor"
        if self._effect_clusters:
            words += f"; time effects clustered by {dependence.choice.cluster_name}"
        return words

    def warnings(self, names: Sequence[str]) -> Iterator[str]:
        """Say when the clusters cannot bear the errors of the slopes called `names`."""
        dependence, fewest = self.dependence, min(self.counts)
        few = [
            (dimension, count)
            for dimension, count in zip(dependence.dimensions, self.counts, strict=True)
            if count < FEW_CLUSTERS
        ]
        if dependence.is_by_entity and fewest <= len(names):
            yield (
                f"There are only {fewest} entities or clusters for {len(names)} coefficients, so "
                "robust errors are unreliable."
            )
        elif few and dependence.cov_type == "driscoll_kraay":
            yield (
                f"Driscoll-Kraay errors treat dates as clusters, and {fewest} are too few: the "
                "errors tend to be too small. With few dates use cov_type='robust', and "
                "TimeEffects for common shocks."
            )
        elif few and (dependence.cov_type == "clustered" or dependence.choice.clusters is not None):
            yield few_clusters(" and ".join(f"{count} of {each.name}" for each, count in few))
        elif self.lags > _LONGEST_KERNEL * fewest:
            yield (
                f"lags={self.lags} is long for {fewest} dates. The scores add up to zero over all "
                "dates, so a long kernel makes the errors too small. Use fewer lags."
            )
        for place in range(len(self.counts)):
            if found := self._concentration(names, place):
                yield found

    def _concentration(self, names: Sequence[str], place: int) -> str | None:
        """Warn of a slope that rests on one cluster of a dimension, as that of its dummy does."""
        dimension, count = self.dependence.dimensions[place], self.counts[place]
        if dimension.codes is None:
            return self._concentration_in_entities(names, count)
        if count < FEW_CLUSTERS:  # their number has been warned of
            return None
        squares = sum(partition[place] for partition in self._by_code)
        shares = squares / np.sum(squares, axis=1, keepdims=True)
        return concentration_warning(shares, names, dimension.labels, dimension.name, count)

    def _concentration_in_entities(self, names: Sequence[str], count: int) -> str | None:
        labels = [label for part, _ in self._leaders for label in part]
        shares = np.hstack([squares for _, squares in self._leaders]) / self._variation[:, None]
        unit = "entity" if self.dependence.choice.clusters is None else "the cluster of entity"
        return concentration_warning(shares, names, labels, unit, count)


def _subsets(dimensions: Sequence[Dimension]) -> Iterator[tuple[Dimension, ...]]:
    for size in range(1, len(dimensions) + 1):
        yield from combinations(dimensions, size)


def _is_dates(subset: Sequence[Dimension]) -> bool:
    return all(dimension.is_dates for dimension in subset)


def _intersection(codes: Sequence[IntArray]) -> IntArray:
    """Give one code to each combination of several codes."""
    joint = codes[0]
    for other in codes[1:]:
        joint = pd.factorize(joint * (other.max(initial=0) + 1) + other)[0]
    return joint


def _over_dates(totals: FloatArray, codes: IntArray, lags: int) -> FloatArray:
    """Return the covariance from the dates' `totals`, which are figures by dates."""
    pooled = cross(_members(codes), totals)
    matrix = pooled @ pooled.T
    for lag in range(1, min(lags + 1, totals.shape[1])):
        products = (1 - lag / (lags + 1)) * totals[:, lag:] @ totals[:, :-lag].T
        matrix += products + products.T
    return matrix


def _members(codes: IntArray, entries: FloatArray | None = None) -> Any:
    """Return the sparse matrix of rows by clusters."""
    entries = np.ones(len(codes)) if entries is None else entries
    return indicators([codes], codes.max(initial=0) + 1, [entries])


def _codes(rows: Rows, dimension: Dimension) -> IntArray:
    if dimension.codes is not None:
        codes = rows.read(dimension.codes)
    else:
        codes = rows.entity if rows.clusters is None else rows.clusters[rows.entity]
    if codes.min(initial=0) < 0:
        where = rows.design.panel.describe(rows.to_grid(codes, 0.0) < 0)
        raise PanelDataError(
            f"The cluster {dimension.name!r} is missing at {where}. Fill it in, or leave those "
            "rows out with subset=."
        )
    return codes


def _sums(
    scores: RowScores,
    subsets: Sequence[tuple[Dimension, ...]],
    shared: str,
    spans_dates: bool,
    rows: Rows,
) -> tuple:
    """Return one partition's sums, which end with a total and a count for each subset."""
    loadings, residuals = scores(rows)
    by_code = [_squares_by_code(rows, subset[0], loadings) for subset in subsets if not subset[1:]]
    variation = (*_variation(rows, loadings), [by_code])
    if shared == "constant":
        loadings = np.vstack([loadings, rows.root])
    influence = loadings * residuals
    # An entity whose effects use up all its rows has no residuals, and is no cluster.
    counts = (rows.sizes > rows.equation.order)[rows.entity]
    of_effects = residuals if shared == "dates" else None
    apart: tuple[FloatArray, int] = np.zeros((0, 0)), 0
    if of_effects is not None and spans_dates:
        # A date's effect makes its residuals add up to zero, so the dates say nothing about its
        # error. That comes from the spread between the entities.
        products, codes = _outer_products(rows, [Dimension("entity")], influence[:0], of_effects)
        apart = products, int(np.count_nonzero(np.bincount(codes, counts)))
        of_effects = None
    sums: list[Any] = []
    for subset in subsets:
        if _is_dates(subset):
            by_date = indicators([rows.date], rows.n_dates, [np.ones(len(rows))])
            sums += [cross(by_date, influence), 0]
        else:
            products, codes = _outer_products(rows, subset, influence, of_effects)
            sums += [products, int(np.count_nonzero(np.bincount(codes, counts)))]
    return (*variation, np.bincount(rows.date, counts, rows.n_dates), *apart, *sums)


def _outer_products(
    rows: Rows, subset: Sequence[Dimension], influence: FloatArray, residuals: FloatArray | None
) -> tuple[FloatArray, IntArray]:
    """Add up the clusters' outer products, and with `residuals` those of their D~'e too."""
    codes = _intersection([_codes(rows, dimension) for dimension in subset])
    pooled = cross(_members(codes), influence)
    if residuals is None:
        return pooled @ pooled.T, codes
    weighted = _members(codes, residuals).T
    effects = weighted @ rows.dummies
    # D~ = D - QQ'D, and Q'e is zero over any whole entity.
    if rows.equation.order and not all(dimension.nests for dimension in subset):
        effects = effects - (weighted @ rows.basis) @ rows.overlap
    mixed = cross(effects, pooled)
    return np.block([[pooled @ pooled.T, mixed], [mixed.T, dense(gram(effects))]]), codes


def _squares_by_code(rows: Rows, dimension: Dimension, loadings: FloatArray) -> FloatArray | None:
    """Return the squares of h as figures by clusters, unless those are sets of entities."""
    if dimension.codes is None:
        return None
    codes, count = _codes(rows, dimension), int(dimension.codes.max(initial=0)) + 1
    return np.reshape([np.bincount(codes, line * line, count) for line in loadings], (-1, count))


def _variation(rows: Rows, loadings: FloatArray) -> tuple[FloatArray, list]:
    """Return the squares of h in all, and for the entities or clusters that have many of them."""
    shape = (len(loadings), rows.n_entities)
    squares = np.reshape([rows.by_entity(line * line) for line in loadings], shape)
    firsts = np.arange(rows.n_entities)
    if rows.clusters is not None:
        _, firsts, codes = np.unique(rows.clusters, return_index=True, return_inverse=True)
        squares = cross(_members(codes), squares)
    totals = squares.sum(axis=1)
    notable = np.flatnonzero((squares > _NOTABLE * totals[:, None]).any(axis=0))
    labels = rows.design.panel.entities[firsts[notable]].tolist()
    return totals, [(labels, squares[:, notable])]
