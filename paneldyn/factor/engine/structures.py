"""Three ways to write the moments of a factor model in terms of its parameters.

Parameters come as the rows of an array, so that all starts move together. The first in each row
are the coefficients. G holds the covariances of the cells with the loadings, F the factors to be
estimated, and D the known ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from paneldyn._optimiser import solve_each
from paneldyn._typing import FloatArray, IntArray
from paneldyn.factor.engine.factors import known_filter
from paneldyn.factor.engine.observations import Moments, residual_weights


class Structure(ABC):
    """Moment conditions with `n_factors` factors to be estimated, and `n_known` known ones.

    Attributes
    ----------
    size : int
        The number of parameters.
    linear : ndarray
        The parameters in which the moments are linear, given the others.
    shifts_only : bool
        Whether the parameters after the coefficients only shift the moments, or multiply the data.
    """

    size: int
    linear: IntArray
    shifts_only = True

    def __init__(self, moments: Moments, n_factors: int, n_known: int) -> None:
        self.moments, self.data = moments, moments.data
        self.n_factors, self.n_known = n_factors, n_known
        self.k = self.data.n_coefficients

    @abstractmethod
    def misfit(self, params: FloatArray) -> FloatArray:
        """Return the sample moments, which the estimate brings close to zero."""

    @abstractmethod
    def jacobian(self, params: FloatArray) -> FloatArray:
        """Return the derivatives of `misfit`, as points by moments by parameters."""

    @abstractmethod
    def factors(self, params: FloatArray) -> FloatArray:
        """Return F, as points by equations by factors, in no particular rotation."""

    @abstractmethod
    def scores(self, params: FloatArray, block: slice) -> FloatArray:
        """Return each entity's term in `misfit` at one point, as moments by entities."""

    def start(self, coefficients: FloatArray) -> FloatArray:
        """Complete starting values of the coefficients with those of the other parameters."""
        params = np.zeros((len(coefficients), self.size))
        params[:, : self.k] = coefficients
        return params


class _FittedCovariances(Structure):
    """Robertson and Sarafidis' moments: the covariance of cell j with residual t is g_j'f_t."""

    def __init__(self, moments: Moments, n_factors: int, n_known: int) -> None:
        super().__init__(moments, n_factors, n_known)
        self._cross = self.data.cross[moments.cell, moments.equation]
        self._rows = np.arange(len(moments))
        self._known = self.data.known_factors(n_known)

    @abstractmethod
    def _fit(self, params: FloatArray) -> FloatArray:
        """Return the covariances that the estimated and the known factors account for."""

    def misfit(self, params: FloatArray) -> FloatArray:
        return residual_weights(params[:, : self.k]) @ self._cross.T - self._fit(params)

    def scores(self, params: FloatArray, block: slice) -> FloatArray:
        residuals = self.data.residuals(params[: self.k], block)
        return self.moments.scores(residuals, block, self._fit(params[None])[0])

    def _components(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the variances and the directions of the residuals' principal components."""
        gram = self.data.residual_gram(coefficients)
        if self.n_known:
            centring = np.eye(len(self._known)) - self._known @ self._known.T / len(self._known)
            gram = centring @ gram @ centring
        values, vectors = np.linalg.eigh(gram)
        leading = slice(-1, -1 - self.n_factors, -1)
        return np.maximum(values[:, leading], 1e-12), vectors[:, :, leading]


class Unrestricted(_FittedCovariances):
    """FIVU: the parameters are the coefficients, G and F. G has columns for D too."""

    def __init__(self, moments: Moments, n_factors: int, n_known: int) -> None:
        super().__init__(moments, n_factors, n_known)
        instruments, row = np.unique(moments.cell, return_inverse=True)
        width = n_factors + n_known
        self._first_factor = self.k + len(instruments) * width
        self.size = self._first_factor + self.data.n_equations * n_factors
        self.linear = np.arange(self._first_factor)
        self._g = self.k + row[:, None] * width + np.arange(width)
        self._f = self._first_factor + moments.equation[:, None] * n_factors + np.arange(n_factors)

    def _fit(self, params: FloatArray) -> FloatArray:
        g, n = params[:, self._g], self.n_factors
        of_known = g[..., n:] * self._known[self.moments.equation]
        return np.sum(g[..., :n] * params[:, self._f], axis=2) + of_known.sum(axis=2)

    def jacobian(self, params: FloatArray) -> FloatArray:
        """Return the derivatives of `misfit`."""
        rows, n = self._rows[:, None], self.n_factors
        slopes = np.zeros((len(params), len(rows), self.size))
        slopes[:, :, : self.k] = -self._cross[:, 1:]
        slopes[:, rows, self._g[:, :n]] = -params[:, self._f]
        slopes[:, rows, self._g[:, n:]] = -self._known[self.moments.equation]
        slopes[:, rows, self._f] = -params[:, self._g[:, :n]]
        return slopes

    def with_first_known(self, params: FloatArray) -> FloatArray:
        """Return the covariance of each moment's instrument with the first known loading."""
        return params[self._g[:, self.n_factors]]

    def factors(self, params: FloatArray) -> FloatArray:
        """Return F."""
        shape = (len(params), self.data.n_equations, self.n_factors)
        return params[:, self._first_factor :].reshape(shape)

    def start(self, coefficients: FloatArray) -> FloatArray:
        """Start F at the principal components of the residuals."""
        params = super().start(coefficients)
        params[:, self._first_factor :] = self._components(coefficients)[1].reshape(len(params), -1)
        return params


class Restricted(_FittedCovariances):
    """FIVR: multiplying the model by loadings of unit variance gives F = H G.

    H turns the cells into the residuals. Adding multiples of D to F makes its loadings
    uncorrelated with those of D, whose variance is V. The cells' covariances K with the latter
    then satisfy H K = D V, which determines K at the cells of the dependent variable. So the
    parameters are the coefficients, G, K at the other cells, and the distinct entries of V.
    """

    def __init__(self, moments: Moments, n_factors: int, n_known: int) -> None:
        super().__init__(moments, n_factors, n_known)
        self.cells = np.union1d(moments.cell, self.data.linked_cells)
        self.instrument_rows = np.searchsorted(self.cells, moments.cell)
        self._selectors = self.data.selectors[:, :, self.cells]
        self._own = np.searchsorted(self.cells, self.data.links[:, 0])
        self._others = np.setdiff1d(np.arange(len(self.cells)), self._own)
        self._first_known = self.k + len(self.cells) * n_factors
        # K at the other cells, above V: each entry's place among the linear parameters.
        rows, columns = np.indices((n_known, n_known))
        free = np.arange(len(self._others) * n_known).reshape(len(self._others), n_known)
        self._places = np.vstack([free, free.size + rows + columns])
        self.size = self._first_known + len(np.unique(self._places))
        self.linear = np.arange(self._first_known, self.size)

    def unpack(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return H and G."""
        weights = residual_weights(params[:, : self.k])
        h = np.tensordot(weights, self._selectors, 1)
        shape = (len(params), len(self.cells), self.n_factors)
        return h, params[:, self.k : self._first_known].reshape(shape)

    def _known_basis(self, h: FloatArray) -> FloatArray:
        """Return the derivatives of K, as points by cells by known factors by parameters."""
        known = np.broadcast_to(self._known, (len(h), *self._known.shape))
        basis = np.zeros((len(h), len(self.cells), len(self._places)))
        basis[:, self._others, np.arange(len(self._others))] = 1.0
        sources = np.concatenate([-h[:, :, self._others], known], axis=2)
        basis[:, self._own] = solve_each(h[:, :, self._own], sources)
        return np.tensordot(basis, np.eye(len(self.linear))[self._places], 1)

    def _of_known(self, values: FloatArray) -> FloatArray:
        """Return k_j'd_t for each moment, from points by cells by known factors by columns."""
        return np.einsum(
            "scap,ca->scp", values[:, self.instrument_rows], self._known[self.moments.equation]
        )

    def _fit(self, params: FloatArray) -> FloatArray:
        h, g = self.unpack(params)
        fit = np.einsum(
            "scn,scn->sc",
            g.take(self.instrument_rows, axis=1),
            (h @ g).take(self.moments.equation, axis=1),
        )
        if self.n_known:
            covariances = self._known_basis(h) @ params[:, None, self.linear, None]
            fit += self._of_known(covariances)[..., 0]
        return fit

    def coefficient_slopes(self, g: FloatArray) -> FloatArray:
        """Return the derivatives of `misfit` by the coefficients, but for the known factors."""
        by_factor = g.swapaxes(1, 2)
        of_regressors = np.tensordot(by_factor, self._selectors[1:].T, 1)
        through_f = np.einsum(
            "snc,sncr->scr",
            by_factor.take(self.instrument_rows, axis=2),
            of_regressors.take(self.moments.equation, axis=2),
        )
        return through_f - self._cross[:, 1:]

    def jacobian(self, params: FloatArray) -> FloatArray:
        """Return the derivatives of `misfit`."""
        (h, g), equation = self.unpack(params), self.moments.equation
        of_instrument = g[:, self.instrument_rows]
        by_g = -h[:, equation, :, None] * of_instrument[:, :, None]
        by_g[:, self._rows, self.instrument_rows] -= (h @ g)[:, equation]
        parts = [self.coefficient_slopes(g), by_g.reshape(*by_g.shape[:2], g[0].size)]
        if self.n_known:
            basis = self._known_basis(h)
            covariances = (basis @ params[:, None, self.linear, None])[..., 0]
            sources = np.einsum("rtj,sja->star", self._selectors[1:], covariances)
            solved = solve_each(h[:, :, self._own], sources.reshape(*h.shape[:2], -1))
            shifts = np.zeros((*covariances.shape, self.k))
            shifts[:, self._own] = solved.reshape(sources.shape)
            parts[0] -= self._of_known(shifts)
            parts.append(-self._of_known(basis))
        return np.concatenate(parts, axis=2)

    def factors(self, params: FloatArray) -> FloatArray:
        """Return F."""
        return np.matmul(*self.unpack(params))

    def start(self, coefficients: FloatArray) -> FloatArray:
        """Start G at the cells' covariances with the residuals' standardised components."""
        params = super().start(coefficients)
        variances, directions = self._components(coefficients)
        weights = residual_weights(coefficients)
        cross = np.einsum("jtr,sr->sjt", self.data.cross[self.cells], weights)
        g = cross @ directions / np.sqrt(variances)[:, None]
        params[:, self.k : self._first_known] = g.reshape(len(params), -1)
        return params


class QuasiDifferences(Structure):
    """Ahn, Lee and Schmidt's moments: each residual plus a combination of the last ones.

    The parameters are the coefficients and the weights of those combinations. Known factors are
    removed first, by forward orthogonal deviations.
    """

    shifts_only = False

    def __init__(self, moments: Moments, n_factors: int, n_known: int) -> None:
        super().__init__(moments, n_factors, n_known)
        self._filter = known_filter(self.data.dates, n_known)
        self._n_kept = len(self._filter) - n_factors
        self.size = self.k + self._n_kept * n_factors
        self.linear = np.arange(self.k, self.size)
        cross = self._filter @ self.data.cross[moments.cell]
        self._own = cross[np.arange(len(moments)), moments.equation]
        self._last = cross[:, self._n_kept :]
        self._theta = self.k + moments.equation[:, None] * n_factors + np.arange(n_factors)

    def _cross(self, params: FloatArray) -> FloatArray:
        return self._own + np.einsum("scn,cnr->scr", params[:, self._theta], self._last)

    def misfit(self, params: FloatArray) -> FloatArray:
        """Return the sample moments."""
        return (self._cross(params) @ residual_weights(params[:, : self.k])[..., None])[..., 0]

    def jacobian(self, params: FloatArray) -> FloatArray:
        """Return the derivatives of `misfit`."""
        slopes = np.zeros((len(params), len(self.moments), self.size))
        slopes[:, :, : self.k] = -self._cross(params)[..., 1:]
        last = np.einsum("cnr,sr->scn", self._last, residual_weights(params[:, : self.k]))
        slopes[:, np.arange(len(self.moments))[:, None], self._theta] = last
        return slopes

    def factors(self, params: FloatArray) -> FloatArray:
        """Return F."""
        theta = params[:, self.k :].reshape(len(params), self._n_kept, self.n_factors)
        return self._filter[: self._n_kept].T @ theta - self._filter[self._n_kept :].T

    def scores(self, params: FloatArray, block: slice) -> FloatArray:
        """Return each entity's term in `misfit`."""
        theta = params[self.k :].reshape(self._n_kept, self.n_factors)
        mixing = self._filter[: self._n_kept] + theta @ self._filter[self._n_kept :]
        return self.moments.scores(mixing @ self.data.residuals(params[: self.k], block), block)
