"""Scale a regression's residuals up for the leverage of their cluster; see `inference.cr2`.

The exact form writes the effects out among the columns of F, and treats every cluster. A large
panel takes a cheaper form: the effects count by each cluster's share s_g of their rows, and only
clusters that carry a notable part of some coefficient's variance get a matrix B_g. The choice rests
on counts of the whole sample, so it is the same on Dask.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.clusters import Dimension
from paneldyn.inference.cr2 import Information, adjust_residuals, weighted_metric
from paneldyn.least_squares.engine.absorbed_effects import AbsorbedEffects
from paneldyn.least_squares.engine.coefficients import Coefficients
from paneldyn.least_squares.engine.dependence import Dependence, cluster_codes, intersection
from paneldyn.least_squares.engine.regression import Combination, Regression, triangular_factor
from paneldyn.least_squares.engine.rows import Rows, Source, dense, indicators

# Gives h, as figures by rows, and e.
RowScores: TypeAlias = Callable[[Rows], tuple[FloatArray, FloatArray]]

# The exact form costs about rows x columns^2, and matters less as the clusters get more. It is
# taken up to so many clusters, and up to this product of its cost and their number.
_MOST_CLUSTERS, _MOST_WORK = 1000, 1e10
# With a smaller share in every coefficient's variance, a cluster needs no matrix.
_NOTABLE = 0.005
_MOST_COMBINED = 10
# s_g overstates the leverage of effects along most axes, so a larger one would hide some by error.
_MOST_ABSORBED = 0.4
_MOST_ALONG_SCORE, _SLIGHT = 0.75, 0.03


@dataclass(frozen=True, eq=False)
class Leverage:
    """What the correction needs to know of the whole sample. It holds no rows.

    Attributes
    ----------
    slopes : Combination
        Gives the orthonormal basis of the regressors, or in 2SLS of their fit on the instruments.
    effects : ndarray
        Turns the shared effects' dummies into an orthonormal basis; empty unless written out.
    cell_weights : ndarray
        The diagonal of D'D for shared effects that are not written out; otherwise empty.
    to_coefficients : ndarray or None
        Turns the loadings of the slopes, followed by D~, into those of all coefficients. None if
        only the slopes are followed.
    variances : ndarray
        h'h for the coefficients that are followed.
    metric : ndarray
        C.
    combined : list of int
        The places of the slopes, if their weighted sums get degrees of freedom of their own.
    level_squares : ndarray or None
        The diagonal of D'MD, if the effects of absorb() count by `for_levels`.
    """

    dimension: Dimension
    is_exact: bool
    slopes: Combination
    effects: FloatArray
    cell_weights: FloatArray
    to_coefficients: FloatArray | None
    variances: FloatArray
    metric: FloatArray
    combined: list[int]
    power: float
    is_weighted: bool = False
    level_squares: FloatArray | None = None

    @classmethod
    def of(
        cls,
        regression: Regression,
        dependence: Dependence,
        coefficients: Coefficients | None = None,
        place: int | None = None,
    ) -> Leverage:
        """Prepare for all slopes, for the one at `place`, or for `coefficients` with effects."""
        products, (dimension,) = regression.products, dependence.dimensions
        totals, shared = products.totals, products.equation.shared
        n_clusters = totals.entities
        if dimension.codes is not None:
            n_clusters = len(np.unique(dimension.codes))
        elif dependence.choice.clusters is not None:
            (n_clusters,) = products.source.total(partial(_count, dimension))
        # Clusters of whole dates hold the shared effects whole, but for the constant.
        crosses_effects = shared != "none" and not dimension.is_dates
        width = len(regression.names) + crosses_effects * products.effects.most_rank
        if not (dimension.nests or dimension.is_dates):
            width += totals.entity_effects
        work = float(products.nobs) * width**2 * n_clusters
        is_exact = n_clusters <= _MOST_CLUSTERS and work <= _MOST_WORK

        effects: FloatArray = np.zeros((0, 0))
        cell_weights: FloatArray = np.zeros(0)
        to_coefficients = None
        variances = np.diag(regression.bread)[slice(None) if place is None else [place]]
        combined = list(range(len(variances)))
        level_squares = None
        if isinstance(products.effects, AbsorbedEffects):
            if dimension.is_dates:
                cell_weights = np.where(products.effects.diagonal > 0, totals.cell_weights, np.inf)
            elif is_exact:
                effects = products.effects.root()
            else:
                level_squares = products.effects.diagonal
        elif shared == "constant" or (crosses_effects and is_exact):
            effects = inverse_root(dense(totals.dd), totals.cell_weights)
            if coefficients is not None:
                size = len(regression.names) + len(totals.cell_weights)
                to_coefficients = coefficients.errors(np.eye(size))
                variances = np.diag(coefficients.classical_covariance(1.0))
                combined = coefficients.slope_places
        elif crosses_effects:
            cell_weights = totals.cell_weights
        is_cosine = dependence.cov_type == "cosine"
        found = cls(
            dimension,
            is_exact,
            products.combine(regression.basis),
            effects,
            cell_weights,
            to_coefficients,
            variances,
            np.zeros((0, 0)),
            combined if is_exact and not is_cosine and _can_combine(regression, combined) else [],
            power=1.0 if is_cosine else 0.5,
            level_squares=level_squares,
        )
        # Leaving out a date, as the cosines do, assumes nothing about the errors' variances.
        if products.source.design.weights is None or is_cosine:
            size = len(regression.names) + len(effects)
            size += found._writes_entities * totals.entity_effects
            return replace(found, metric=np.eye(size))
        (gram,) = products.source.total(found._weighted_gram, dimension.codes is not None)
        return replace(found, metric=weighted_metric(gram), is_weighted=True)

    @property
    def _writes_entities(self) -> bool:
        return self.is_exact and not (self.dimension.nests or self.dimension.is_dates)

    def _basis(self, rows: Rows) -> FloatArray:
        """Return Q, as rows by columns."""
        parts = [self.slopes(rows).T]
        if len(self.effects):
            parts.append(rows.demean(rows.dummies @ self.effects.T))
        if self._writes_entities and rows.equation.order:
            is_used = np.arange(rows.equation.order)[:, None] < rows.sizes
            parts.append(dense(rows.basis)[:, is_used.ravel()])
        return np.hstack(parts)

    def _weighted_gram(self, rows: Rows) -> tuple[FloatArray]:
        weighted = self._basis(rows) * rows.root[:, None]
        return (weighted.T @ weighted,)

    def _columns(self, rows: Rows) -> FloatArray:
        """Return F, as rows by columns."""
        basis, root = self._basis(rows), rows.root[:, None]
        return np.hstack([basis / root, basis * root]) if self.is_weighted else basis

    def _followed(self, rows: Rows, loadings: FloatArray) -> FloatArray:
        """Return h of the coefficients that are followed, from that of the slopes."""
        if self.to_coefficients is None:
            return loadings
        return self.to_coefficients @ np.vstack([loadings, rows.demean(dense(rows.dummies)).T])

    def _absorbed(self, rows: Rows, codes: IntArray) -> FloatArray | None:
        """Return each row's part in s_g: its cluster's share of the weight in the row's effects."""
        weights, cells = rows.root**2, []
        if len(self.cell_weights):
            terms = rows.dummies.indices.reshape(len(rows), -1).T
            cells += [(cell, self.cell_weights, 1) for cell in terms]
        if rows.equation.order and not (self.dimension.nests or self._writes_entities):
            cells.append((rows.entity, rows.by_entity(weights), rows.equation.order))
        if not cells:
            return None
        total = np.zeros(len(rows))
        for cell, cell_weights, count in cells:
            own: np.ndarray = weights
            if codes is not rows.entity:  # an entity has one row in a cell
                pairs = intersection([codes, cell])
                own = np.bincount(pairs, weights)[pairs]
            share = own / cell_weights[cell]
            # An effect that lies within one cluster takes nothing from the slopes' scores.
            share[share > 1 - 1e-9] = 0.0
            total += count * share
        return total

    def for_levels(self, rows: Rows, loadings: FloatArray) -> FloatArray:
        """Scale h up for the leverage of the levels of absorb(), if they are not written out.

        A cluster may have many rows in a level, so the leverage differs between directions. Along
        h_g it is about sum_l (d_lg'h_g)^2 / (d_l'M d_l) / h_g'h_g, over the dummies d_l.
        """
        if self.level_squares is None:
            return loadings
        codes = cluster_codes(rows, self.dimension)
        inverse = 1 / np.where(self.level_squares > 0, self.level_squares, np.inf)
        traces = np.bincount(codes, rows.dummies @ inverse * rows.root)
        if traces.max() < _SLIGHT:  # no direction has much leverage, so their mean will do
            shares = traces / np.maximum(np.bincount(codes), 1)
            return loadings * ((1 - shares) ** -0.5)[codes]
        scaled = np.empty_like(loadings)
        for line, squares, out in zip(loadings, _squares(codes, loadings), scaled, strict=True):
            sums = indicators([codes], len(squares), [line]).T.tocsr() @ rows.dummies
            sums.data **= 2
            shares = sums @ inverse / np.where(squares > 0, squares, np.inf)
            np.multiply(line, ((1 - np.minimum(shares, _MOST_ALONG_SCORE)) ** -0.5)[codes], out=out)
        return scaled

    def adjust(
        self, rows: Rows, loadings: FloatArray, residuals: FloatArray
    ) -> tuple[FloatArray, list[Information]]:
        """Correct the residuals of clusters that lie within these rows."""
        if not len(rows):
            return residuals, []
        codes, h = cluster_codes(rows, self.dimension), self._followed(rows, loadings)
        absorbed = _cluster_means(codes, self._absorbed(rows, codes))
        is_notable, found = np.ones(codes.max() + 1, dtype=bool), []
        if not self.is_exact:
            squares = _squares(codes, h)
            is_notable[:] = (squares > _NOTABLE * self.variances[:, None]).any(axis=0)
            if self.is_weighted:
                squares = _squares(codes, h * rows.root)
            found.append(Information.without_leverage(squares * ~is_notable))
        adjusted = residuals if absorbed is None else residuals * ((1 - absorbed) ** -0.5)[codes]
        if is_notable.any():
            chosen = np.flatnonzero(is_notable[codes])
            root = rows.root[chosen] if self.is_weighted else 1.0
            exact, more = adjust_residuals(
                self._columns(rows)[chosen],
                self.metric,
                (h[:, chosen] * root).T,
                residuals[chosen] / root,
                codes[chosen],
                absorbed=absorbed,
                keep_pairs=self.is_exact,
                combined=self.combined,
            )
            adjusted, found = adjusted.copy(), found + more
            adjusted[chosen] = exact * root
        # The scores of the time effects take the residuals to be net of the entity effects.
        return (rows.demean(adjusted) if self.is_weighted else adjusted), found

    def by_date(self, source: Source, scores: RowScores) -> tuple[FloatArray, list[Information]]:
        """Return the corrected influence, as figures by dates, for clusters of whole dates.

        A date spans the partitions, so each hands over a triangular factor of its cross products.
        """
        factors, shares, sizes = source.total(partial(self._factors, scores), at_once=True)
        lines = np.concatenate(factors, axis=1)
        n_dates, height, _ = lines.shape
        lines, width = lines.reshape(n_dates * height, -1), len(self.metric)
        columns, figures, residuals = lines[:, :width], lines[:, width:-1], lines[:, -1]
        codes = np.asarray(self.dimension.codes).ravel() + 1
        absorbed = None
        if self.power < 1:
            means = np.bincount(codes, shares) / np.maximum(np.bincount(codes, sizes), 1)
            absorbed = np.minimum(means, _MOST_ABSORBED)
        h = figures if self.to_coefficients is None else figures @ self.to_coefficients.T
        adjusted, found = adjust_residuals(
            columns,
            self.metric,
            h,
            residuals,
            codes.repeat(height),
            absorbed=absorbed,
            power=self.power,
            keep_pairs=self.is_exact,
            combined=self.combined,
        )
        return (figures * adjusted[:, None]).reshape(n_dates, height, -1).sum(axis=1).T, found

    def _factors(
        self, scores: RowScores, rows: Rows
    ) -> tuple[list[FloatArray], np.ndarray, IntArray]:
        loadings, residuals = scores(rows)
        if self.to_coefficients is not None:  # of the constant
            loadings = np.vstack([loadings, rows.root])
        root = rows.root if self.is_weighted else 1.0
        lines = np.column_stack([self._columns(rows), (loadings * root).T, residuals / root])
        grid = np.zeros((rows.n_dates, max(rows.n_entities, 1), lines.shape[1]))
        grid[rows.date, rows.entity] = lines
        shares = self._absorbed(rows, cluster_codes(rows, self.dimension))
        return (
            [triangular_factor(grid)],
            np.bincount(rows.date, np.zeros(len(rows)) if shares is None else shares, rows.n_dates),
            np.bincount(rows.date, minlength=rows.n_dates),
        )


def _can_combine(regression: Regression, places: list[int]) -> bool:
    """Say whether a quartic form in the slopes stays small, and keeps its digits."""
    if not 1 < len(places) <= _MOST_COMBINED:
        return False
    scale = np.sqrt(np.diag(regression.bread))
    return bool(np.linalg.eigvalsh(regression.bread / scale / scale[:, None])[0] > 1e-4)


def _count(dimension: Dimension, rows: Rows) -> tuple[int]:
    return (int(np.count_nonzero(np.bincount(cluster_codes(rows, dimension)))),)


def _squares(codes: IntArray, loadings: FloatArray) -> FloatArray:
    """Return h_g'h_g, as coefficients by clusters."""
    squares = [np.bincount(codes, line * line) for line in loadings]
    return np.reshape(squares, (len(loadings), codes.max() + 1))


def _cluster_means(codes: IntArray, shares: FloatArray | None) -> FloatArray | None:
    """Return s_g from the rows' parts in it."""
    if shares is None:
        return None
    means = np.bincount(codes, shares) / np.maximum(np.bincount(codes), 1)
    return np.minimum(means, _MOST_ABSORBED)
