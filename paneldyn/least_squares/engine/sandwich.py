"""Covariances from the influence of single rows: clusters in one or more ways, or over dates.

A row's influence on the slopes is h e, with h = P z~ and the residual e. For one set of clusters
the covariance is the sum of the outer products of their total influence. With several dimensions,
every non-empty subset of them clusters by its intersection, and counts with + if it has an odd
number of them and with - otherwise (Cameron, Gelbach and Miller 2011). Driscoll and Kraay (1998)
total the influence by date, and give dates that are l apart the weight 1 - l / (lags + 1).

Lazarus, Lewis, Stock and Watson (2018) project the totals psi_t of T dates on the slowest cosines:

    c_j = sum_t psi_t cos(pi j (t - 1/2) / T),    V = (2 / v) sum_{j <= v} c_j c_j',

with v = 0.4 T^(2/3). The c_j are nearly independent, so tests have v degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.clusters import Dimension
from paneldyn.core.covariance import FEW_CLUSTERS, Covariance, few_clusters
from paneldyn.core.influence import add_up
from paneldyn.errors import IdentificationError, plural
from paneldyn.inference.cr2 import CombinationDf
from paneldyn.inference.leverage import concentration_warning
from paneldyn.least_squares.engine.coefficients import Coefficients
from paneldyn.least_squares.engine.dependence import Dependence, cluster_codes, intersection
from paneldyn.least_squares.engine.levels import count_effects, lies_within
from paneldyn.least_squares.engine.leverage import Leverage, RowScores
from paneldyn.least_squares.engine.regression import (
    Combination,
    CorrectedRegression,
    Products,
    Regression,
)
from paneldyn.least_squares.engine.rows import Rows, Source, cross, dense, gram, indicators
from paneldyn.least_squares.engine.shared_effects import GroupEffects
from paneldyn.least_squares.engine.singletons import Singletons

_LONGEST_KERNEL = 1 / 3  # as a share of the dates
# An entity with less of its partition's variation than this cannot be one that carries a slope.
_NOTABLE = 1e-3
# A variance below this share of the rows' own squared influence is only rounding error.
_CANCELLED = 1e-16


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
    leverage : Leverage, optional
        Corrects the residuals of the one dimension of clusters.
    singletons : Singletons, optional
        Rows that do not make a cluster count.
    as_root : bool
        Keep the scores of each cluster, for clusters of entities that are fewer than the figures.

    Attributes
    ----------
    matrix : ndarray
        The covariance; with `as_root`, that of the figures without the effects.
    root : ndarray or None
        With `as_root`: S, of figures and effects by clusters, whose SS' is the whole covariance.
    counts : list of int
        The clusters in each dimension.
    df : int or None
        The degrees of freedom of tests; None for normal ones.
    coefficient_df, rests_on_one : ndarray or None
        With `leverage`, for each coefficient that it follows: the degrees of freedom, and whether
        one cluster carries so much of it that there is no standard error.
    cancels : ndarray
        For each figure of `scores`, whether its influence adds up to zero in every cluster of some
        dimension. The clusters then say nothing about its error.
    """

    def __init__(
        self,
        source: Source,
        scores: RowScores,
        dependence: Dependence,
        with_effects: bool = False,
        leverage: Leverage | None = None,
        singletons: Singletons | None = None,
        as_root: bool = False,
    ) -> None:
        self.dependence, small = dependence, dependence.small
        shared = source.equation.shared if with_effects else "none"
        subsets = list(_subsets(dependence.dimensions))
        task = partial(
            _sums, scores, subsets, shared, dependence.spans_dates, leverage, singletons, as_root
        )
        at_once = any(dimension.codes is not None for dimension in dependence.dimensions)
        self._variation, self._leaders, self._by_code, information, *sums = source.total(
            task, at_once
        )
        row_squares, date_rows, apart, self.effect_clusters, *sums = sums
        if leverage is not None and dependence.spans_dates:
            sums[0], information = leverage.by_date(source, scores)
        n_dates = int(np.count_nonzero(date_rows))
        self.lags = dependence.lags or 0
        if dependence.cov_type == "driscoll_kraay" and dependence.lags is None:
            self.lags = int(4 * (n_dates / 100) ** (2 / 9))  # Newey and West's rule of thumb
        is_cosine = dependence.cov_type == "cosine"
        n_cosines = min(max(2, round(0.4 * n_dates ** (2 / 3))), n_dates - 1)

        # With one date more than an entity has effects, all dates repeat the same residuals.
        is_one_date = dependence.spans_dates and n_dates <= source.equation.order + 1
        self.cancels = np.full(len(row_squares), is_one_date)
        matrix: Any = 0.0
        self.counts: list[int] = []
        self.root: FloatArray | None = None
        for subset, total, count in zip(subsets, sums[::2], sums[1::2], strict=True):
            if _is_dates(subset):
                codes = intersection([np.asarray(each.codes).ravel() + 1 for each in subset])
                count = len(np.unique(codes[date_rows > 0]))
            if len(subset) == 1:
                self._require_two(subset[0], count)
                self.counts.append(count)
            if as_root:
                root = np.hstack(total)
                total = root[: len(row_squares)] @ root[: len(row_squares)].T
                self.root = root * np.sqrt(count / (count - 1) if small else 1)
            elif is_cosine:
                total = _over_cosines(total[:, date_rows > 0], n_cosines)
            elif _is_dates(subset):
                total = _over_dates(total, codes, self.lags)
            if len(subset) == 1:
                self.cancels |= np.diag(total)[: len(row_squares)] < _CANCELLED * row_squares
            matrix += (-1) ** (len(subset) + 1) * total * (count / (count - 1) if small else 1)
        self.matrix = block_diag(matrix, apart) if len(apart) else np.asarray(matrix)
        self.df = min(self.counts) - 1 if small or leverage else None
        self.coefficient_df: FloatArray | None = None
        self.combination_df: CombinationDf | None = None
        self.rests_on_one = np.zeros(0, dtype=bool)
        if leverage is not None:
            found = add_up(information)
            self.rests_on_one = found.rests_on_one_cluster
            self.coefficient_df = np.minimum(
                found.degrees_of_freedom(leverage.metric), self.counts[0] - 1
            )
            if leverage.combined:
                self.combination_df = found.combinations(leverage.metric, leverage.combined)
        if is_cosine:
            self.df = n_cosines
            if leverage is not None:
                self.coefficient_df = np.full(len(self.rests_on_one), float(n_cosines))

    @classmethod
    def of(
        cls,
        regression: Regression,
        dependence: Dependence,
        scores: RowScores | None = None,
        *,
        coefficients: Coefficients | None = None,
        place: int | None = None,
    ) -> Sandwich:
        """Return the covariance of a regression's slopes, or that of other `scores` on its rows.

        The effects of `coefficients` follow the slopes. `place` is that of the one slope whose
        `scores` are given.

        The small-sample factor is G / (G - 1) for each set of G clusters, times (n - 1) / (n - k).
        """
        products = regression.products
        leverage = singletons = None
        if dependence.small and isinstance(products.effects, GroupEffects):
            singletons = Singletons.of(products.source, len(products.totals.cell_weights))
        if dependence.corrects_leverage:
            leverage = Leverage.of(regression, dependence, coefficients, place)
        scores = scores or row_scores(regression)
        with_effects = coefficients is not None
        as_root = with_effects and dependence.is_by_entity and products.has_many_dates
        sandwich = cls(
            products.source, scores, dependence, with_effects, leverage, singletons, as_root
        )
        if dependence.small:
            factor = _small_sample_factor(regression, dependence, singletons)
            sandwich.matrix *= factor
            if sandwich.root is not None:
                sandwich.root *= np.sqrt(factor)
        return sandwich

    @property
    def known_matrix(self) -> FloatArray:
        """The covariance of `scores`, with NaN for each figure whose influence `cancels`."""
        return np.where(self.cancels | self.cancels[:, None], np.nan, self.matrix)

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
            self.effect_clusters or None,
            hotelling=self.dependence.corrects_leverage or choice.cov_type == "cosine",
        )

    def _description(self) -> str:
        dependence = self.dependence
        names = " and ".join(dimension.name for dimension in dependence.dimensions)
        words = f"robust, clustered by {names}"
        if dependence.cov_type == "driscoll_kraay":
            words = f"Driscoll-Kraay, {plural(self.lags, 'lag')}, {self.counts[0]:,} dates"
        elif dependence.cov_type == "cosine":
            words = f"equal-weighted cosines, {self.df} of {self.counts[0]:,} dates"
        elif dependence.cov_type == "clustered":
            words += f", {' and '.join(f'{count:,}' for count in self.counts)} clusters"
        if dependence.small:
            words += ", small-sample factor"
        elif dependence.corrects_leverage and dependence.cov_type != "cosine":
            words += ", CR2"
        if self.effect_clusters:
            words += f"; time effects clustered by {dependence.choice.cluster_name}"
        return words

    def warnings(self, names: Sequence[str]) -> Iterator[str]:
        """Warn if the clusters are too few or too unequal for the slopes' standard errors."""
        dependence, fewest = self.dependence, min(self.counts)
        # CR2's degrees of freedom allow for these problems, and a withheld standard error needs no
        # warning.
        if dependence.corrects_leverage or (len(names) and self.cancels.all()):
            return
        few = [
            (dimension, count)
            for dimension, count in zip(dependence.dimensions, self.counts, strict=True)
            if count < FEW_CLUSTERS
        ]
        if dependence.is_by_entity and fewest <= len(names):
            yield (
                f"There are only {fewest} entities or clusters for {len(names)} coefficients, so "
                "robust standard errors are unreliable."
            )
        elif few and dependence.cov_type == "driscoll_kraay":
            yield (
                f"Driscoll-Kraay standard errors treat dates as clusters, and {fewest} are too "
                "few: they tend to be too small. With few dates use cov_type='robust', and "
                "TimeEffects for common shocks."
            )
        elif few and (dependence.cov_type == "clustered" or dependence.choice.clusters is not None):
            yield few_clusters(" and ".join(f"{count} of {each.name}" for each, count in few))
        elif self.lags > _LONGEST_KERNEL * fewest:
            yield (
                f"lags={self.lags} is long for {fewest} dates. The scores add up to zero over all "
                "dates, so a long kernel makes the standard errors too small. Lower lags=."
            )
        for place in range(len(self.counts)):
            if found := self._concentration(names, place):
                yield found

    def _concentration(self, names: Sequence[str], place: int) -> str | None:
        """Warn of a slope that rests on one cluster of a dimension, as that of its dummy does."""
        dimension, count = self.dependence.dimensions[place], self.counts[place]
        if dimension.codes is None:
            return self._concentration_in_entities(names, count)
        if count < FEW_CLUSTERS:  # too few clusters have their own warning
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


def _small_sample_factor(
    regression: Regression, dependence: Dependence, singletons: Singletons | None
) -> float:
    """Return (n - 1) / (n - k). Absorbed effects that some clusters nest count as one constant."""
    products = regression.products
    nobs, entity_effects = products.nobs, products.totals.entity_effects
    if products.source.design.spec.absorbed:
        return (nobs - 1) / (nobs - len(regression.names) - _unnested_effects(products, dependence))
    if singletons is not None:
        nobs, entity_effects = singletons.rows, singletons.entities * products.equation.order
    if singletons is not None and (is_nested := _nested_cells(products, dependence)).any():
        counted = np.flatnonzero(~is_nested & ~singletons.cells)
        totals = products.totals
        others = GroupEffects(totals.dd[counted][:, counted], totals.cell_weights[counted])
        spare = nobs - len(regression.names) - max(entity_effects + others.rank, 1)
    else:
        spare = regression.variance_rows - regression.n_coefficients
    if entity_effects and any(dimension.nests for dimension in dependence.dimensions):
        spare += entity_effects - 1
    return (nobs - 1) / spare


def _unnested_effects(products: Products, dependence: Dependence) -> int:
    """Count the effects beside absorb(), less the terms that some clusters nest."""
    rows, clusters = products.source.rows, []
    if dependence.cov_type not in ("cosine", "driscoll_kraay"):  # these have no clusters
        clusters = [cluster_codes(rows, dimension) for dimension in dependence.dimensions]
    terms = [term for term in rows.terms if not any(lies_within(term, each) for each in clusters)]
    has_trends = rows.equation.order == 2 and any(term is rows.entity for term in terms)
    return max(count_effects(terms), 1) + has_trends * products.totals.entities


def _nested_cells(products: Products, dependence: Dependence) -> BoolArray:
    """Mark the effects by group and date of each term that has every effect within one cluster."""
    is_nested = np.zeros(len(products.totals.cell_weights), dtype=bool)
    if dependence.cov_type in ("cosine", "driscoll_kraay"):  # these have no clusters
        return is_nested
    for dimension in dependence.dimensions:
        if dimension.is_dates:
            return ~is_nested
        task = partial(_clusters_in_cells, dimension)
        (counts,) = products.source.total(task, dimension.codes is not None)
        is_nested |= counts[counts.max(axis=1) == 1].any(axis=0)
    return is_nested


def _clusters_in_cells(dimension: Dimension, rows: Rows) -> tuple[IntArray]:
    """Count the clusters that meet each effect by group and date, as terms by effects."""
    codes, counts = cluster_codes(rows, dimension), []
    for cells in rows.dummies.indices.reshape(len(rows), len(rows.design.groups)).T:
        firsts = np.unique(intersection([codes.astype(np.int64), cells]), return_index=True)[1]
        counts.append(np.bincount(cells[firsts], minlength=rows.dummies.shape[1]))
    return (np.array(counts),)


def _over_cosines(totals: FloatArray, count: int) -> FloatArray:
    """Return the covariance from the first `count` cosine transforms of the dates' `totals`."""
    times = (np.arange(totals.shape[1]) + 0.5) / totals.shape[1]
    transforms = totals @ np.cos(np.pi * np.outer(times, np.arange(1, count + 1)))
    return 2 / count * transforms @ transforms.T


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


def _sums(
    scores: RowScores,
    subsets: Sequence[tuple[Dimension, ...]],
    shared: str,
    spans_dates: bool,
    leverage: Leverage | None,
    singletons: Singletons | None,
    as_root: bool,
    rows: Rows,
) -> tuple:
    """Return one partition's sums, which end with a total and a count for each subset."""
    loadings, residuals = scores(rows)
    variation: tuple = (0, [], [], [])
    if leverage is None:
        by_code = [_squares_by_code(rows, each[0], loadings) for each in subsets if not each[1:]]
        variation = (*_variation(rows, loadings), [by_code], [])
    elif not spans_dates:
        residuals, information = leverage.adjust(rows, loadings, residuals)
        loadings = leverage.for_levels(rows, loadings)
        variation = (0, [], [], information)
    if shared == "constant":
        loadings = np.vstack([loadings, rows.root])
    influence = loadings * residuals
    # An entity whose effects use up all its rows has no residuals, and is no cluster.
    counts = (rows.sizes > rows.equation.order)[rows.entity]
    if singletons is not None:
        counts = singletons.remaining(rows)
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
        elif as_root:
            codes = cluster_codes(rows, subset[0])
            by_date = dense(rows.dummies.T @ _members(codes, residuals))
            root = np.vstack([cross(_members(codes), influence), by_date])
            sums += [[root], int(np.count_nonzero(np.bincount(codes, counts)))]
        else:
            products, codes = _outer_products(rows, subset, influence, of_effects)
            sums += [products, int(np.count_nonzero(np.bincount(codes, counts)))]
    row_squares = np.einsum("jr,jr->j", influence, influence)
    return (*variation, row_squares, np.bincount(rows.date, counts, rows.n_dates), *apart, *sums)


def _outer_products(
    rows: Rows, subset: Sequence[Dimension], influence: FloatArray, residuals: FloatArray | None
) -> tuple[FloatArray, IntArray]:
    """Add up the clusters' outer products, and with `residuals` those of their D~'e too."""
    codes = intersection([cluster_codes(rows, dimension) for dimension in subset])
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
    codes, count = cluster_codes(rows, dimension), int(dimension.codes.max(initial=0)) + 1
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
