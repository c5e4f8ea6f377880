"""Ahn, Lee and Schmidt's concentrated GMM, for strictly exogenous instruments.

Given the coefficients, the best quasi-differences H are eigenvectors, and the criterion is the sum
of their eigenvalues. So the search is over the coefficients alone.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._optimiser import Minimum, Points, polish, solve_each
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.influence import Influence, Part, Scores
from paneldyn.errors import IdentificationError
from paneldyn.factor.engine.estimator import Estimator, Steps, least_ratio
from paneldyn.factor.engine.factors import known_filter
from paneldyn.factor.engine.observations import Moments, residual_weights

_MOST_PASSES = 300
_LONGEST_STEP = 0.05


class _Split(NamedTuple):
    """The dates' space at each point, split into the factors and the quasi-differences.

    `misfit` holds the whitened instruments' covariances with the quasi-differenced residuals, and
    `slopes` those with each regressor, net of what a change in the factors would absorb.
    """

    factors: FloatArray
    differences: FloatArray
    misfit: FloatArray
    slopes: FloatArray


class _Eigenvalues:
    """The criterion under one weight of the dates, whose root is `root`."""

    def __init__(self, cross: FloatArray, root: FloatArray, n_factors: int) -> None:
        self.root, self._cross, self._n_factors = root, cross @ root.T, n_factors
        self.n_coefficients, self.entries = len(cross) - 1, cross.size
        self.free: IntArray = np.arange(self.n_coefficients)

    def split(self, params: FloatArray) -> _Split:
        n, cross = self._n_factors, np.tensordot(residual_weights(params), self._cross, 1)
        vectors = np.linalg.eigh(cross.swapaxes(1, 2) @ cross)[1][:, :, ::-1]
        factors, differences = vectors[:, :, :n], vectors[:, :, n:]
        slopes = self._cross[1:] @ differences[:, None]
        if n:
            absorbed = np.linalg.qr(cross @ factors)[0][:, None]
            slopes -= absorbed @ (absorbed.swapaxes(2, 3) @ slopes)
        return _Split(factors, differences, cross @ differences, slopes)

    def __call__(self, params: FloatArray) -> Points:
        # A failed step may have left NaN, on which the eigenvalue routine would raise.
        is_sane = np.abs(params).max(axis=1, keepdims=True) < 1e50
        split = self.split(np.where(is_sane, params, 0.0))
        misfit = np.where(is_sane, split.misfit.reshape(len(params), -1), np.nan)
        slopes = split.slopes.reshape(*params.shape, -1).swapaxes(1, 2)
        return Points.from_misfit(params, misfit, -slopes)


class ConcentratedGMM(Estimator):
    """The dates are weighted equally in the first step, and then by the residuals' covariance."""

    hansen_note = "This form assumes that entities are independent and homoskedastic."

    def __init__(
        self, moments: Moments, n_factors: int, n_known: int, start: FloatArray | None = None
    ) -> None:
        super().__init__(moments, n_factors, n_known, start)
        self._filter = known_filter(self.data.dates, n_known)
        self._cells, self._root = moments.cell[moments.equation == 0], moments.weight.blocks[0]
        self._cross = self._root @ self.data.cross[self._cells].transpose(2, 0, 1)
        n_kept, n_spare = len(self._filter) - n_factors, len(self._cells) - n_factors
        self.n_moments, self.df = n_kept * len(self._cells), n_kept * n_spare - self.k
        self.is_identified = min(n_kept, n_spare) > 0 and self.df >= 0

    def _first_step(self) -> tuple[_Eigenvalues, FloatArray]:
        return _Eigenvalues(self._cross, self._filter, self.n_factors), self._coefficient_starts()

    def _weighted_at(self, params: FloatArray) -> _Eigenvalues:
        if (size := len(self._cells) + len(self._filter)) >= self.data.n_entities:
            raise IdentificationError(
                f"Weighting the dates needs more entities ({self.data.n_entities:,}) than "
                f"instruments and dates together ({size:,}). Only steps=1 can do without that "
                "weight, and it has no J test."
            )
        root = inverse_root(self._filter @ self.data.residual_gram(params) @ self._filter.T)
        if len(root) < len(self._filter) or self.fits_exactly:
            raise IdentificationError(
                "The residuals' covariance over the dates is singular: the model fits exactly, "
                "or some date repeats others. Only steps=1 can do without it."
            )
        return _Eigenvalues(self._cross, root @ self._filter, self.n_factors)

    @cached_property
    def _second(self) -> tuple[_Eigenvalues, Minimum]:
        objective = self._weighted_at(self.minima[0].params)
        return objective, polish(objective, self.minima[0].params)

    @cached_property
    def _iterated(self) -> tuple[_Eigenvalues, Minimum]:
        """The estimate that minimises the criterion under its own residuals' covariance."""
        params, share, last = self._second[1].params, 1.0, np.zeros(self.k)
        for _ in range(_MOST_PASSES):
            objective = self._weighted_at(params)
            point = objective(params[None])
            step = -solve_each(point.curvature, point.gradient[..., None])[0, :, 0]
            if not (move := np.abs(step).max()) > 1e-11:
                break
            # With too few factors full steps can swing back and forth for ever.
            share = share / 2 if step @ last < -0.5 * last @ last else min(1.2 * share, 1.0)
            params, last = params + share * min(1.0, _LONGEST_STEP / move) * step, step
        return objective, Minimum(point.params[0], float(point.value[0]), 1, bool(move < 1e-6))

    def _step(self, steps: Steps) -> tuple[_Eigenvalues, Minimum]:
        if steps == 1:
            return _Eigenvalues(self._cross, self._filter, self.n_factors), self.minima[0]
        return self._second if steps == 2 else self._iterated

    def _efficient(self) -> Minimum:
        return self._iterated[1]

    def solution(self, steps: Steps) -> Minimum:
        """Return the estimate after one step, two steps or iteration."""
        return self._step(steps)[1]

    def _at(self, steps: Steps) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the estimate, its quasi-differences H', and the slopes."""
        objective, solution = self._step(steps)
        split = objective.split(solution.params[None])
        return solution.params, split.differences[0].T @ objective.root, split.slopes[0]

    def _projection(self, steps: Steps) -> FloatArray:
        """Return the coefficients' derivatives by the moments, which allow for estimating H.

        They are coefficients by whitened instruments by dates.
        """
        _, differences, slopes = self._at(steps)
        inverse = self._pseudo_inverse(slopes.reshape(self.k, -1).T)
        return inverse.reshape(slopes.shape) @ differences

    def influence(self, steps: Steps) -> Influence:
        """Return the entities' influence on the coefficients."""
        return self._influence(steps, self._projection(steps))

    def factor_influence(self, steps: Steps, left: FloatArray, right: FloatArray) -> Influence:
        """Return the influence on ``left @ factors @ right``.

        Let C hold the covariances of the whitened instruments with the weighted residuals, and V
        and H the leading and the other eigenvectors of C'C. Then dV = H (dC H)' (C V)^+', where
        dC includes the effect of the error in the coefficients.
        """
        objective, solution = self._step(steps)
        split, root = objective.split(solution.params[None]), objective.root
        leading, others = split.factors[0], split.differences[0]
        cross = np.tensordot(residual_weights(solution.params), self._cross, 1)
        of_instruments = right @ np.linalg.pinv(cross @ root.T @ leading)
        of_dates = left @ np.linalg.pinv(root) @ others @ others.T @ root
        direct = of_instruments[:, None] * of_dates[:, None]
        by_coefficient = np.einsum("mjt,rjt->mr", direct, self._cross[1:])
        through = np.tensordot(by_coefficient, self._projection(steps), 1)
        return self._influence(steps, direct - through)

    def _influence(self, steps: Steps, projection: FloatArray) -> Influence:
        """Apply derivatives, of figures by whitened instruments by dates, to each entity."""
        data, params = self.data, self.solution(steps).params
        projection = self._root.T @ projection / data.n_entities

        def by_entity(block: Part) -> FloatArray:
            # Projecting the residuals first spares the array of all moments by entities.
            by_instrument = projection @ data.residuals(params, block.entities)
            return np.einsum("rji,ji->ri", by_instrument, data.cells[self._cells, block.entities])

        return Influence(Scores(data.blocks, by_entity))

    def classical_covariance(self, steps: Steps) -> FloatArray:
        """Return the form for entities whose errors all have the same covariance over dates."""
        projection, params = self._projection(steps), self.solution(steps).params
        weighted = projection @ self.data.residual_gram(params)
        return np.einsum("rjt,sjt->rs", weighted, projection) / self.data.n_entities

    @cached_property
    def noise(self) -> float:
        """The expected contribution of one degree of freedom to the first step's objective."""
        params, differences, _ = self._at(1)
        variances = np.sum(differences @ self.data.residual_gram(params) * differences, axis=1)
        return float(variances.mean()) / self.data.n_entities

    @cached_property
    def strength(self) -> float:
        """The squared slopes, net of the factors, over what sampling error alone would give."""
        data, (_, differences, slopes) = self.data, self._at(1)
        regressors = differences @ data.selectors[1:]
        total = np.einsum("rtj,qtj->rq", regressors @ data.cell_gram, regressors)
        explained = self._cross[1:] @ differences.T
        unexplained = total - np.einsum("rjt,qjt->rq", explained, explained)
        n_spare, n_left = len(self._cells) - self.n_factors, data.n_entities - len(self._cells)
        signal = np.einsum("rjt,qjt->rq", slopes, slopes)
        return least_ratio(signal, unexplained * n_spare / max(n_left, 1))

    def last_factor_signal(self) -> float:
        """Return the fall in J from the last factor, per parameter that the factor adds.

        That is N r^2, for the last factor's canonical correlation r between the residuals and the
        L instruments. Its Wald form (N - L) r^2 / (1 - r^2) is not held down by a small N.
        """
        objective, solution = self._iterated
        cross = np.tensordot(residual_weights(solution.params), self._cross, 1) @ objective.root.T
        squared = np.linalg.svd(cross, compute_uv=False)[self.n_factors - 1] ** 2
        gain = (self.data.n_entities - len(self._cells)) * squared / max(1 - squared, 1e-12)
        return float(gain) / (sum(cross.shape) - 2 * self.n_factors + 1)

    def factors(self, steps: Steps) -> FloatArray:
        """Return the factors: the directions that the quasi-differences remove."""
        objective, solution = self._step(steps)
        return np.linalg.pinv(objective.root) @ objective.split(solution.params[None]).factors[0]
