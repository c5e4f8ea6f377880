"""GMM with the normal-theory weight, updated continuously.

The criterion is m'S^-1 m, where S is the covariance that the moments m would have if the cells
were normal, at the coefficients in hand. FIVR adds max(0, r - 1)^2, where r is the largest root of
G'V^-1 G: the cells cannot explain more than the whole variance of a loading.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from paneldyn._linalg import inverse_root
from paneldyn._optimiser import Minimum, Points, batches, convex, search, solve_each
from paneldyn._typing import FloatArray
from paneldyn.core.influence import Influence, Scores
from paneldyn.errors import IdentificationError
from paneldyn.factor.engine.cell_covariance import cell_covariance
from paneldyn.factor.engine.estimator import Steps, own_lag
from paneldyn.factor.engine.gmm import NonlinearGMM, column_lengths
from paneldyn.factor.engine.observations import residual_weights
from paneldyn.factor.engine.structures import Restricted, Unrestricted
from paneldyn.inference.hypothesis import HypothesisTest

_FIRST_LAGS = (0.1, 0.4, 0.7, 1.0)
_RIDGE = 1e-11
_STEP, _LAST_STEP = 1e-5, 1e-3
# Inverting S at each point costs the criterion some of its digits.
_ROUNDING = 1e-8
_RANK = 1e-9


class Whitened(NamedTuple):
    """The moments m and their Jacobian D at some points, both multiplied by `root`, S^(-1/2).

    D = dm - (dS) S^-1 m / 2, so that D'S^-1 m is half the criterion's gradient.
    """

    root: FloatArray
    misfit: FloatArray
    slopes: FloatArray


class UpdatedCriterion:
    """The criterion on the moments of a `published` estimator. Its cost does not grow with N.

    Raises an `IdentificationError` with the reason if the sample does not allow it.
    """

    def __init__(self, published: NonlinearGMM) -> None:
        cells = cell_covariance(published.moments)
        if len(moments := cells.independent_moments(published.moments)) < published.n_moments:
            counts = published.n_factors, published.n_known
            published = NonlinearGMM(type(published.structure), moments, *counts, published.start)
            cells = cell_covariance(moments)
        self.published, self.cells = published, cells
        # With no lag of y among the instruments FIVR restricts nothing.
        kind = type(published.structure) if published.moments.is_dynamic else Unrestricted
        self.structure = kind(self.cells.moments, published.n_factors, published.n_known)
        self.data, self.n_coefficients = self.structure.data, published.k
        self._linear = self.structure.linear[self.structure.linear >= published.k]
        self.free = np.setdiff1d(np.arange(self.structure.size), self._linear)
        self.entries = published.n_moments * (3 * published.n_moments + self.structure.size)
        self._cell_root = None
        if isinstance(self.structure, Restricted) and published.n_factors:
            own = np.ix_(self.structure.cells, self.structure.cells)
            self._cell_root = inverse_root(self.cells.matrix[own])
        covariance = self.cells.of_moments(residual_weights(self._starts[:1]))[0]
        if len(inverse_root(covariance)) < len(covariance):
            raise IdentificationError(
                f"the {len(covariance):,} moments are too many for these entities, so that their "
                "covariance is singular. Use fewer dates or instruments"
            )

    def whiten(self, params: FloatArray, solve: bool = True) -> Whitened:
        """Evaluate each row of `params`. With `solve`, its linear parameters are overwritten."""
        structure, linear = self.structure, self._linear
        weights = residual_weights(params[:, : structure.k])
        root = _inverse_roots(self.cells.of_moments(weights))
        misfit = root @ structure.misfit(params)[..., None]
        if solve and len(linear):
            columns = root @ structure.jacobian(params)[:, :, linear]
            shift = _regress(columns, misfit)
            params[:, linear] -= shift[..., 0]
            misfit -= columns @ shift
        slopes, weighted = structure.jacobian(params), (root.swapaxes(1, 2) @ misfit)[..., 0]
        slopes[:, :, : structure.k] += self.cells.slopes(weights, weighted).swapaxes(1, 2) / 2
        return Whitened(root, misfit[..., 0], root @ slopes)

    def with_bound(self, params: FloatArray, found: Whitened) -> tuple[FloatArray, FloatArray]:
        """Return the misfit and its slopes, with one more row for the excess over the bound.

        Further rows, whose misfit is zero, give the search the curvature of the bound itself.
        """
        if self._cell_root is None:
            return found.misfit, found.slopes
        root, k, count = self._cell_root, self.n_coefficients, len(params)
        places = slice(k, k + root.shape[1] * self.structure.n_factors)
        loadings = root @ params[:, places].reshape(count, root.shape[1], -1)
        values, axes = np.linalg.eigh(np.nan_to_num(loadings.swapaxes(1, 2) @ loadings))
        excess, axis = np.maximum(values[:, -1:] - 1, 0.0), axes[:, :, -1]
        if not excess.any():
            return found.misfit, found.slopes
        # r is the squared length of V^(-1/2) G times its leading axis, which has these slopes.
        by_loading = (root[:, :, None] * axis[:, None, None]).reshape(count, len(root), -1)
        leading = (loadings @ axis[..., None]).swapaxes(1, 2)
        rows = np.zeros((count, 1 + len(root), params.shape[1]))
        rows[:, :1, places] = 2 * (excess > 0)[..., None] * leading @ by_loading
        rows[:, 1:, places] = np.sqrt(2 * excess)[..., None] * by_loading
        misfit = np.hstack([found.misfit, excess, np.zeros((count, len(root)))])
        return misfit, np.hstack([found.slopes, rows])

    def linearise(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the misfit, and its slopes in the `free` parameters net of the linear ones."""
        misfit, slopes = self.with_bound(params, self.whiten(params))
        if not len(self._linear):
            return misfit, slopes
        columns, slopes = slopes[:, :, self._linear], slopes[:, :, self.free]
        return misfit, slopes - columns @ _regress(columns, slopes)

    def __call__(self, params: FloatArray) -> Points:
        """Evaluate each row of `params`."""
        return Points.from_misfit(params, *self.linearise(params))

    @cached_property
    def _starts(self) -> FloatArray:
        """A few values of the lag of y, each with the least squares slopes that go with it.

        Pooled slopes absorb a persistent factor, so the slopes within entities are tried too.
        """
        published, (lag, unit) = self.published, own_lag(self.data)
        if published.start is not None:
            return published.start[None]
        if lag is None:
            return np.array([m.params[: published.k] for m in published.minima[:4]])
        lags, starts = unit * np.array(_FIRST_LAGS), []
        for gram in (self.data.column_gram(), self.data.column_gram(1)):
            others = np.delete(np.arange(1, len(gram)), lag - 1)
            rows = gram[others]
            on_y, on_lag = np.linalg.lstsq(rows[:, others], rows[:, [0, lag]], _RANK)[0].T
            starts.append(np.insert(on_y - np.outer(lags, on_lag), lag - 1, lags, axis=1))
        return np.vstack(starts) if published.k > 1 else starts[0]

    @cached_property
    def minima(self) -> list[Minimum]:
        """The distinct minima, the lowest first."""
        best, *others = search(self, self.structure.start(self._starts), _ROUNDING)
        if best.converged:
            # Newton's step needs only the gradient, which keeps more digits than the criterion.
            step = self._inverse_hessian(best.params) @ self._gradient(best.params[None])[0]
            if np.abs(step[: self.n_coefficients]).max() < _LAST_STEP:
                best = replace(best, params=best.params - step)
        return [best, *others]

    def directions(self, slopes: FloatArray) -> FloatArray:
        """Return as columns the moves in the parameters that change the moments by one unit."""
        lengths = column_lengths(slopes)
        _, values, right = np.linalg.svd(slopes / lengths, full_matrices=False)
        kept = slice(min(self.published.rank, np.count_nonzero(values > _RANK)))
        return right[kept].T / values[kept] / lengths[:, None]

    @cached_property
    def projection(self) -> FloatArray:
        """B^-1 D'S^-1 at the lowest minimum, as parameters by moments; B is half the Hessian.

        D'S^-1 D in place of B would understate the errors with many weak moments (Newey and
        Windmeijer 2009).
        """
        best = self.minima[0].params
        found = self.whiten(best[None], solve=False)
        return self._inverse_hessian(best) @ found.slopes[0].T @ found.root[0]

    def _inverse_hessian(self, best: FloatArray) -> FloatArray:
        """Return B^-1, by central differences along the moves that change the moments."""
        moves = self.directions(self.whiten(best[None], solve=False).slopes[0])
        steps = _STEP / np.maximum(np.linalg.norm(moves, axis=0), 1.0)
        shifts = (moves * steps).T
        points = np.vstack([best + shifts, best - shifts])
        gradients = np.vstack([self._gradient(points[part]) for part in batches(self, len(points))])
        hessian = np.subtract(*np.split(gradients, 2)) @ moves / (2 * steps[:, None])
        hessian = convex((hessian + hessian.T)[None] / 2, _RANK)[0]
        return moves @ np.linalg.solve(hessian, moves.T)

    def _gradient(self, params: FloatArray) -> FloatArray:
        misfit, slopes = self.with_bound(params, self.whiten(params, solve=False))
        return (misfit[:, None] @ slopes)[:, 0]

    def influence(self, projection: FloatArray) -> Influence:
        """Return the entities' influence on some rows of `projection`, or on sums of those."""
        weights = residual_weights(self.minima[0].params[None, : self.n_coefficients])
        scores = Scores(self.data.blocks, lambda part: self.cells.scores(weights, part.entities)[0])
        return Influence(scores, -projection / self.data.n_entities)


class UpdatedGMM(NonlinearGMM):
    """The estimate that minimises an `UpdatedCriterion`. J stays the published estimator's."""

    def __init__(self, criterion: UpdatedCriterion) -> None:
        self.criterion, self.published = criterion, criterion.published
        counts = self.published.n_factors, self.published.n_known
        super().__init__(type(criterion.structure), self.published.moments, *counts)

    @cached_property
    def minima(self) -> list[Minimum]:
        """The distinct minima, the lowest first."""
        return self.criterion.minima

    @property
    def fits_exactly(self) -> bool:
        """Never: a model without errors has no such weight."""
        return False

    @cached_property
    def noise(self) -> float:
        """What one degree of freedom adds to the criterion if the cells are normal."""
        return 1 / self.data.n_entities

    @cached_property
    def hansen(self) -> HypothesisTest:
        """The J test."""
        return self.published.hansen

    @property
    def has_converged(self) -> bool:
        """Whether the searches behind J converged."""
        return self.published.has_converged

    def last_factor_signal(self) -> float:
        """Return the fall in J from the last factor, per parameter that the factor adds."""
        return self.published.last_factor_signal()

    def _projection(self, steps: Steps) -> FloatArray:
        self.published._projection(1)  # which refuses a regressor that the factors absorb
        return self.criterion.projection[: self.k]

    def _projection_on(self, steps: Steps, gradient: FloatArray) -> FloatArray:
        return gradient @ self.criterion.projection

    def _influence(self, steps: Steps, projection: FloatArray) -> Influence:
        return self.criterion.influence(projection)


def _inverse_roots(matrices: FloatArray) -> FloatArray:
    """Return the inverse of each matrix's Cholesky factor, or NaN if it has none."""
    roots = np.full_like(matrices, np.nan)
    for root, matrix in zip(roots, matrices, strict=True):
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            root[:] = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return roots


def _regress(columns: FloatArray, targets: FloatArray) -> FloatArray:
    """Return least squares slopes for a stack. A ridge picks a value for the redundant ones."""
    across = columns.swapaxes(1, 2)
    gram = across @ columns
    diagonal = np.einsum("sii->si", gram)
    diagonal += _RIDGE * diagonal + (diagonal == 0)
    return solve_each(gram, across @ targets)
