"""The linear engine's moments, with Ahn and Schmidt's beside them if the formula asks.

Ahn and Schmidt's moments follow from errors that are uncorrelated over time.
Let u be the residual in levels, with the entity effect less its mean, and call a date complete if
it has the dependent variable and all regressors.
Each moment is zero unless its dates are all complete.

==================  ===================================  ================
assumption          moment of date t                     complete dates
==================  ===================================  ================
no correlation      u_L Du_t, for the last complete L    t - 1, t, t + 1
equal variances     sqrt(T_i) mean(u) Du_t               t - 1, t
as well             y_t-2 Du_t-1 - y_t-1 Du_t            t - 2, t - 1, t
==================  ===================================  ================

References
----------
Ahn, S. and P. Schmidt (1995). Efficient estimation of models for dynamic panel data. Journal of
Econometrics 68, 5-27.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from paneldyn._linalg import independent_columns, inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.errors import FormulaError
from paneldyn.filters import deviations
from paneldyn.formula.spec import AhnSchmidt
from paneldyn.gmm.engine.cluster_moments import combined, gather, times_error_covariance
from paneldyn.gmm.engine.estimation import Estimation
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.level_rows import LevelRows
from paneldyn.gmm.engine.limits import require_memory
from paneldyn.gmm.engine.scheme import TRANSFORMED
from paneldyn.gmm.nonlinear.criteria import Polynomials
from paneldyn.panel.grid import shift


class AhnSchmidtBlock:
    """The moments of one block, as products of the columns that `weights` makes from the scheme's.

    Parameters
    ----------
    outcome : ndarray
        The weights that turn the scheme's columns into y, the dependent variable in levels.
    dates : ndarray
        The dates at which the transformed equation has rows. At the others the fit need not
        determine the change in the time effect, so they get no moments.

    Attributes
    ----------
    levels, changes : ndarray
        Dates by columns by entities, with zeros where they are not known.
    """

    def __init__(
        self,
        options: AhnSchmidt,
        rows: Instrumented,
        weights: FloatArray,
        outcome: FloatArray,
        dates: BoolArray,
        level_rows: LevelRows,
    ) -> None:
        if rows.block.weights is not None:
            raise FormulaError(
                "weights= does not apply with ahn_schmidt(): each of its moments joins several "
                "dates, so no single row's weight applies. Leave out ahn_schmidt()."
            )
        self.options, self.rows = options, rows
        centred, self.complete = level_rows.of(rows)
        self.has_change = self.complete & shift(self.complete, 1, False) & dates[:, None]
        self.y = (outcome @ centred + outcome @ level_rows.means) * self.complete
        self.levels = weights @ centred
        self.changes = (self.levels - shift(self.levels, 1, 0.0)) * self.has_change[:, None]

    @cached_property
    def factors(self) -> tuple[FloatArray, FloatArray]:
        """The l and d of the nonlinear moments (l't)(d't): a level, and a change for each moment.

        Their shapes are columns by entities, and moments by columns by entities.
        """
        counts = self.complete.sum(axis=0)
        if self.options.iid:
            divisor = np.maximum(counts, 1) ** (0.5 if self.options.rescale else 1.0)
            level, changes = self.levels.sum(axis=0) / divisor, self.changes
        else:
            last = len(self.complete) - 1 - np.argmax(self.complete[::-1], axis=0)
            level = np.take_along_axis(self.levels, last[None, None], axis=0)[0]
            changes = self.changes * shift(self.complete, -1, False)[:, None]
        if self.options.collapse:
            changes = changes.sum(axis=0, keepdims=True)
        return level, changes

    def quadratic(self) -> FloatArray:
        """Return each entity's symmetric Q, whose moment is t'Q t.

        The shape is moments by columns by columns by entities.
        """
        level, changes = self.factors
        product = changes[:, :, None] * (level / 2)
        return product + product.swapaxes(1, 2)

    @cached_property
    def instruments(self) -> FloatArray:
        """The instruments of the linear moments, as dates by moments by entities."""
        n_dates, n_entities = self.complete.shape
        found = np.zeros((n_dates, n_dates * self.options.iid, n_entities))
        if not self.options.iid:
            return found
        t = np.arange(2, n_dates)
        contributes = self.has_change[t] & self.has_change[t - 1]
        found[t - 1, t], found[t, t] = self.y[t - 2] * contributes, -self.y[t - 1] * contributes
        return found.sum(axis=1, keepdims=True) if self.options.collapse else found

    def linear(self) -> FloatArray:
        """Return the linear moments of each column, as moments by columns by entities."""
        return np.einsum("tmn,tcn->mcn", self.instruments, self.changes)

    def stacked_instruments(self) -> FloatArray:
        """Return `instruments` as columns of Z would hold them, for the first weight."""
        rows, found = self.rows, self.instruments
        if rows.scheme.transform == "fod":
            # z'Du = v'u, where v sums to zero. Forward deviations keep that product.
            in_levels = found - shift(found, -1, 0.0)
            known = rows.sample(frozenset(rows.scheme.columns))[1]
            found = shift(deviations.forward(in_levels, known)[0], 1, 0.0)
        stacked = np.zeros((len(rows.used), *found.shape[1:]))
        stacked[rows.rows(TRANSFORMED)] = found
        return stacked * rows.used[:, None]


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a block gives its entities' moments. It holds no data, and so can go to any worker.

    The order is: the moments of Z, Ahn and Schmidt's linear moments, and their nonlinear moments.

    Attributes
    ----------
    columns : ndarray
        The weights that turn the scheme's columns into those of `Polynomials`.
    outcome : ndarray
        The weights that turn the scheme's columns into the dependent variable in levels.
    level_rows : LevelRows or None
        With Ahn and Schmidt's moments, the dates and the means of the columns in levels.
    h : ndarray or None
        The covariance of the rows that the first weight assumes.
    kept : ndarray or None
        The moments that are neither empty nor collinear; None for all.
    nonlinear_weight : float
        c, where the nonlinear moments have the first weight c / N.
    """

    columns: FloatArray
    outcome: FloatArray
    options: AhnSchmidt | None
    dates: BoolArray
    level_rows: LevelRows | None
    h: FloatArray | None
    kept: BoolArray | None = None
    nonlinear_weight: float = 0.0

    def more(self, rows: Instrumented) -> AhnSchmidtBlock | None:
        """Return Ahn and Schmidt's part of a block."""
        if self.options is None or self.level_rows is None:
            return None
        return AhnSchmidtBlock(
            self.options, rows, self.columns, self.outcome, self.dates, self.level_rows
        )

    def moments(self, rows: Instrumented) -> Polynomials:
        """Return the moments of each entity."""
        size = len(self.columns)
        linear = rows.moments(self.columns @ rows.values).reshape(size, -1, rows.n_entities)
        found = Polynomials(linear.swapaxes(0, 1), np.zeros((0, size, size, rows.n_entities)))
        if (more := self.more(rows)) is not None:
            found = Polynomials(np.concatenate([found.linear, more.linear()]), more.quadratic())
        return found if self.kept is None else found.only(self.kept)

    def pooled(self, rows: Instrumented) -> Polynomials:
        """Return the moments of each cluster."""
        return Polynomials(*map(rows.clusters.pool, self.moments(rows)))

    def scores(self, t: FloatArray, rows: Instrumented) -> FloatArray:
        """Return the g_i, as moments by entities."""
        of_residual = replace(self, columns=t[None] @ self.columns).moments(rows)
        return np.concatenate([of_residual.linear[:, 0], of_residual.quadratic[:, 0, 0]])

    def first_weight_terms(self, multipliers: FloatArray, rows: Instrumented) -> FloatArray:
        """Multiply by each entity's term in the inverse of the first weight: Z'HZ, and I / c."""
        more, size = self.more(rows), rows.layout.size
        assert more is not None
        assert self.kept is not None
        whole = np.zeros(len(self.kept))
        whole[self.kept] = multipliers
        extra = more.stacked_instruments()
        own, added, nonlinear = np.split(whole, [size, size + extra.shape[1]])
        fitted = combined(rows, own[None]) + added[None] @ extra
        weighted = times_error_covariance(self.h, rows, fitted)
        parts = [
            rows.moments(weighted),
            np.sum(extra * weighted, axis=0),
            np.outer(nonlinear / (self.nonlinear_weight or 1.0), more.complete.any(axis=0)),
        ]
        return np.concatenate(parts)[self.kept]


class Jacobians:
    """Products with the G_i of a block's entities: the derivatives of their moments by t.

    A G_i is the instruments times the columns, and is far larger than both. So none is formed.
    """

    def __init__(self, recipe: Recipe, rows: Instrumented) -> None:
        self.rows, self.more, self._kept = rows, recipe.more(rows), recipe.kept
        self.values = recipe.columns @ rows.values

    def linear_total(self, shares: FloatArray | None = None) -> FloatArray:
        """Return the sum of `shares`_i G_i for all linear moments, kept or not."""
        total = self.rows.cross(self.values if shares is None else self.values * shares)
        if self.more is None:
            return total
        added = self.more.instruments if shares is None else self.more.instruments * shares
        return np.vstack([total, np.sum(added @ self.more.changes.swapaxes(1, 2), axis=0)])

    def total(self, t: FloatArray, shares: FloatArray) -> FloatArray:
        """Return the sum of `shares`_i G_i, as moments by columns."""
        total = self.linear_total(shares)
        if self.more is not None:
            level, changes = self.more.factors
            nonlinear = changes @ (shares * (t @ level)) + (shares * (t @ changes)) @ level.T
            total = np.vstack([total, nonlinear])
        return total[self._kept]

    def along(self, t: FloatArray, multipliers: FloatArray) -> FloatArray:
        """Return each G_i'a_i, as columns by entities.

        `multipliers` has a column a_i for each entity, or one for all.
        """
        assert self._kept is not None
        rows, layout = self.rows, self.rows.layout
        whole = np.zeros((len(self._kept), rows.n_entities))
        whole[self._kept] = multipliers
        fitted = np.einsum("rsn,sn->rn", rows.shared, whole[layout.n_own : layout.size])
        for row, span, series in rows.own:
            fitted[row] += np.einsum("sn,sn->n", series, whole[span])
        along = np.einsum("rn,rcn->cn", fitted, self.values)
        if (more := self.more) is None:
            return along
        level, changes = more.factors
        added, nonlinear = np.split(whole[layout.size :], [more.instruments.shape[1]])
        fitted = np.einsum("tmn,mn->tn", more.instruments, added)
        along += np.einsum("tn,tcn->cn", fitted, more.changes)
        change = np.einsum("mn,mcn->cn", nonlinear, changes)
        return along + change * (t @ level) + level * (t @ change)


class _Survey(NamedTuple):
    """The sums of the first pass. The last three are zero without Ahn and Schmidt's moments."""

    linear: FloatArray
    quadratic: FloatArray
    covariance: FloatArray
    border: FloatArray | float = 0.0  # Z'HZ of all linear moments with those that are added
    entities: int = 0
    powers: FloatArray | float = 0.0  # count, sum and squares of Dy


class NonlinearMoments:
    """The moments of a fit as polynomials in x, where the coefficients are `origin` + `units` x.

    The origin is the linear one-step estimate, and x counts its standard errors. So neither the
    units nor the means of the data affect a search.

    Parameters
    ----------
    leading : int
        The place of the coefficient that moves with the first entry of x alone.
    towards_levels : ndarray
        The weights of the regressors that, added to the left side, give its variable in levels.
        A model in error-correction form then has the same moments as the model in levels.
    centres : bool
        Whether to allow for a mean of the entity effects, as `LevelRows` explains.

    Attributes
    ----------
    sums : Polynomials
        The moments, added up over all entities.
    first_root : ndarray
        R such that R'R is the first weight.
    n_redundant : int
        The nonlinear moments that were left out, as the others imply them.
    """

    def __init__(
        self,
        linear: Estimation,
        options: AhnSchmidt | None,
        leading: int,
        towards_levels: FloatArray,
        centres: bool,
    ) -> None:
        moments, k = linear.moments, len(linear.names)
        self.blocks, self.count = moments.blocks, moments.sums.clusters
        self.remedy = linear.scheme.remedy
        order = [leading, *(j for j in range(k) if j != leading)]
        variance = float(linear.error_variance[0, 0]) or 1.0
        self.origin, self.units = linear.first.params, np.zeros((k, k))
        cholesky = np.linalg.qr(linear.first.bread_root[order].T)[1].T
        self.units[order] = np.sqrt(variance) * cholesky * np.sign(np.diag(cholesky))
        columns = np.vstack(
            [linear.residual_weights(linear.first), np.zeros((k, len(linear.scheme.columns)))]
        )
        columns[1:, linear.columns] = -self.units.T
        dates = moments.sums.row_counts[TRANSFORMED] > 0
        outcome = np.eye(columns.shape[1])[0]
        outcome[linear.columns] = towards_levels
        level_rows = None if options is None else LevelRows.after(linear, centres)
        recipe = Recipe(columns, outcome, options, dates, level_rows, moments.h)

        if options is not None and not options.collapse:
            entries = 64 * moments.n_dates * (k + 1) ** 2
            require_memory(entries, moments.n_instruments, linear.scheme.remedy)
        survey = self.blocks.total(partial(_survey, recipe))
        gram, size = moments.gram, len(survey.linear)
        if options is not None:
            border = np.asarray(survey.border)
            gram = np.block([[gram, border[: len(gram)]], [border.T]])
        live = np.r_[moments.live, np.ones(size - len(moments.live), dtype=bool)]
        root = inverse_root(gram, np.diag(gram) * live)
        kept = np.r_[root.any(axis=0), survey.quadratic.any(axis=(1, 2, 3))]

        # Beside the usual instruments of the level equation, some nonlinear moments add nothing.
        offered = np.count_nonzero(kept[size:])
        if np.count_nonzero(kept) < self.count:
            independent = independent_columns(survey.covariance, np.flatnonzero(kept).tolist())
            kept[size:] = np.isin(np.arange(size, len(kept)), independent)
        self.n_nonlinear = int(np.count_nonzero(kept[size:]))
        self.n_redundant = int(offered) - self.n_nonlinear
        self.n_added = int(np.count_nonzero(kept[len(moments.live) : size]))

        weight = 0.0
        if options is not None:
            count, total, squares = np.asarray(survey.powers)
            variance = max(squares / max(count, 1) - (total / max(count, 1)) ** 2, 0.0)
            weight = 1 / (variance or 1.0) if options.weight is None else options.weight
        rest = np.sqrt(weight / max(survey.entities, 1)) * np.eye(self.n_nonlinear)
        self.first_root = linalg.block_diag(root[:, kept[:size]], rest)
        self.recipe = replace(recipe, kept=kept, nonlinear_weight=weight)
        self.sums, self.kept = Polynomials(survey.linear, survey.quadratic).only(kept), kept

    @property
    def size(self) -> int:
        """The number of moments."""
        return len(self.first_root)

    def coefficients(self, x: FloatArray) -> FloatArray:
        """Return the coefficients at a point."""
        return self.origin + self.units @ x

    def by_cluster(self) -> tuple[Polynomials, FloatArray]:
        """Gather the moments of all clusters, or of stand-ins, with their weights in the sum."""
        shapes = [part.shape[:-1] for part in self.sums]
        parts, ones = gather(self.blocks, partial(_lines, self.recipe), self.count, shapes)
        return Polynomials(*parts), ones


def _survey(recipe: Recipe, rows: Instrumented) -> _Survey:
    jacobians, size = Jacobians(recipe, rows), len(recipe.columns)
    scores = rows.clusters.pool(recipe.scores(np.eye(size)[0], rows))
    linear = jacobians.linear_total()[..., None]
    survey = _Survey(linear, np.zeros((0, size, size, 1)), scores @ scores.T)
    if (more := jacobians.more) is None:
        return survey
    level, changes = more.factors
    product = changes @ level.T / 2
    extra = more.stacked_instruments()
    weighted = times_error_covariance(recipe.h, rows, extra)
    corner = np.tensordot(extra, weighted, axes=([0, 2], [0, 2]))
    changes = (more.y - shift(more.y, 1, 0.0))[more.has_change]
    return survey._replace(
        quadratic=(product + product.swapaxes(1, 2))[..., None],
        border=np.vstack([rows.cross(weighted), corner]),
        entities=int(np.count_nonzero(more.complete.any(axis=0))),
        powers=np.array([len(changes), changes.sum(), changes @ changes]),
    )


def _lines(recipe: Recipe, rows: Instrumented) -> FloatArray:
    linear, quadratic = recipe.pooled(rows)
    count = linear.shape[-1]
    return np.vstack([np.ones(count), linear.reshape(-1, count), quadratic.reshape(-1, count)])
