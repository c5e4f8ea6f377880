"""One-step and two-step GMM for any `Structure`."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import inverse_root, own_inner
from paneldyn._optimiser import Minimum, Objective, Points, explore, polish, solve_each
from paneldyn._typing import FloatArray
from paneldyn.core.influence import Influence, Part, Scores
from paneldyn.errors import IdentificationError
from paneldyn.factor.engine.estimator import Estimator, Steps, least_ratio
from paneldyn.factor.engine.factors import determined_dates
from paneldyn.factor.engine.observations import Moments, Weight
from paneldyn.factor.engine.restricted_squares import RestrictedSquares
from paneldyn.factor.engine.structures import Restricted, Structure, Unrestricted

_RANK = 1e-9
_RIDGE = 1e-13
_NUDGE = 1e-6
_NOISE_SAMPLE = 2048
# Up to this many parameters, FIVR's whole Jacobian is the faster way to its normal equations.
_FEW_PARAMETERS = 50


class Projected:
    """The weighted sum of squared moments, with the linear parameters solved for.

    This is variable projection, with Kaufman's (1975) Jacobian.
    """

    def __init__(self, structure: Structure, weight: Weight) -> None:
        self.structure, self.weight, self.n_coefficients = structure, weight, structure.k
        self.free = np.setdiff1d(np.arange(structure.size), structure.linear)
        self.entries = len(structure.moments) * structure.size

    def __call__(self, params: FloatArray) -> Points:
        """Evaluate each row of `params`, whose linear parameters are overwritten."""
        structure, weight, linear = self.structure, self.weight, self.structure.linear
        params[:, linear] = 0.0
        misfit, slopes = weight(structure.misfit(params)[..., None]), structure.jacobian(params)
        if not len(linear):
            return Points.from_misfit(params, misfit[..., 0], weight(slopes))
        columns = weight(slopes[:, :, linear[0] : linear[-1] + 1])
        across = columns.swapaxes(1, 2)
        gram = across @ columns
        # Some entries of G are redundant. The ridge picks a value for them, which changes no fit.
        diagonal = np.einsum("sii->si", gram)
        diagonal += _RIDGE * diagonal + (diagonal == 0)
        solved = -solve_each(gram, across @ misfit)
        params[:, linear] = solved[..., 0]
        both = np.concatenate(
            [misfit + columns @ solved, weight(structure.jacobian(params)[:, :, self.free])], axis=2
        )
        # Projecting the misfit a second time recovers the digits that the normal equations lost.
        shifts = solve_each(gram, across @ both)
        both -= columns @ shifts
        params[:, linear] -= shifts[..., 0]
        return Points.from_misfit(params, both[..., 0], both[..., 1:])


class _Linearised(NamedTuple):
    """The weighted Jacobian: a basis of the factors' part, and the coefficients' part net of it."""

    basis: FloatArray
    slopes: FloatArray


class NonlinearGMM(Estimator):
    """GMM on the moments of a `Structure`, with degrees of freedom from its Jacobian's rank."""

    corrects_for_weight = has_robust_test = True

    def __init__(
        self,
        kind: type[Structure],
        moments: Moments,
        n_factors: int,
        n_known: int,
        start: FloatArray | None = None,
    ) -> None:
        super().__init__(moments, n_factors, n_known, start)
        self.structure, self.n_moments = kind(moments, n_factors, n_known), len(moments)
        # The rank at an estimate can drop by accident, so it is taken at an arbitrary point.
        self._arbitrary = np.random.default_rng(0).normal(size=(1, self.structure.size))
        self._arbitrary[:, : self.k] /= 4 * self.k
        slopes = _unit_columns(self.structure.jacobian(self._arbitrary)[0])
        self.rank = _rank(slopes)
        self.is_identified = self.rank - _rank(slopes[:, self.k :]) == self.k
        self.df = self.n_moments - self.rank
        if kind is Unrestricted:  # the first-order formula understates FIVU's bias more than FIVR's
            self.bearable_bias = 0.3
        self._linearised: dict[Steps, _Linearised] = {}

    @property
    def is_testable(self) -> bool:
        """Whether the model is overidentified, with fewer moments than entities or clusters."""
        return super().is_testable and self.n_moments < self.data.n_clusters

    @property
    def is_crowded(self) -> bool:
        """Whether the moments outnumber half of the entities or clusters, which weakens J."""
        return 2 * self.n_moments > self.data.n_clusters

    def _first_step(self) -> tuple[Objective, FloatArray]:
        starts = self.structure.start(self._coefficient_starts())
        is_large = self.n_factors and self.structure.size > _FEW_PARAMETERS
        if isinstance(self.structure, Restricted) and is_large and not self.n_known:
            return RestrictedSquares(self.structure), starts
        objective = Projected(self.structure, self.moments.weight)
        return objective, starts if len(objective.free) else starts[:1]

    @cached_property
    def _scores(self) -> Scores:
        """Each entity's terms in the moments, at the first step's estimate."""
        scores, params = self.structure.scores, self.minima[0].params
        return Scores(self.data.blocks, lambda block: scores(params, block.entities))

    @cached_property
    def _moment_covariance(self) -> FloatArray:
        """S, the covariance of the moments: the scores' outer products, divided by N."""
        return self._scores.covariance / self.data.n_entities

    @cached_property
    def _efficient_weight(self) -> Weight:
        units = "entities" if self.data.clusters is None else "clusters"
        if self.n_moments >= self.data.n_clusters:
            raise IdentificationError(
                f"The efficient weight needs more {units} ({self.data.n_clusters:,}) than moments "
                f"({self.n_moments:,}). Drop some dates from the data."
            )
        root = inverse_root(self._moment_covariance)
        if len(root) < self.n_moments or self.fits_exactly:
            raise IdentificationError(
                "There is no efficient weight, because the covariance of the moments is singular: "
                "the model fits exactly, or too few entities have some date or instrument."
            )
        return Weight([root])

    @cached_property
    def _second(self) -> Minimum:
        return polish(Projected(self.structure, self._efficient_weight), self.minima[0].params)

    def _efficient(self) -> Minimum:
        return self._second

    def solution(self, steps: Steps) -> Minimum:
        """Return the estimate of the first or of the second step."""
        return self.minima[0] if steps == 1 else self._second

    def _weight(self, steps: Steps) -> Weight:
        return self.moments.weight if steps == 1 else self._efficient_weight

    def _linearise(self, steps: Steps) -> _Linearised:
        if steps not in self._linearised:
            slopes = self._weight(steps)(self.structure.jacobian(self.solution(steps).params[None]))
            own, others = slopes[0, :, : self.k], _unit_columns(slopes[0, :, self.k :])
            basis = np.linalg.svd(others, full_matrices=False)[0][:, : self.rank - self.k]
            self._linearised[steps] = _Linearised(basis, own - basis @ (basis.T @ own))
        return self._linearised[steps]

    @cached_property
    def _fitted_basis(self) -> FloatArray:
        """An orthonormal basis of the first step's weighted Jacobian."""
        basis, slopes = self._linearise(1)
        return np.column_stack([basis, np.linalg.qr(slopes)[0]])

    def _projection(self, steps: Steps) -> FloatArray:
        """Return (G'WG)^-1 G'W, of coefficients by moments, with G net of the factors' columns."""
        return self._pseudo_inverse(self._linearise(steps).slopes) @ self._weight(steps).root

    def _projection_on(self, steps: Steps, gradient: FloatArray) -> FloatArray:
        """Return `gradient` (G'WG)^+ G'W, for figures that depend on any of the parameters."""
        weight = self._weight(steps)
        slopes = weight(self.structure.jacobian(self.solution(steps).params[None])[0])
        lengths = column_lengths(slopes)
        left, values, right = np.linalg.svd(slopes / lengths, full_matrices=False)
        kept = slice(self.rank)
        inverse = right[kept].T / np.maximum(values[kept], _RANK) @ left[:, kept].T
        return gradient / lengths @ inverse @ weight.root

    def influence(self, steps: Steps) -> Influence:
        """Return the influence on the coefficients; after two steps, with Windmeijer's term."""
        return self._influence(steps, self._projection(steps))

    def factor_influence(self, steps: Steps, left: FloatArray, right: FloatArray) -> Influence:
        """Return the influence on ``left @ factors @ right``."""
        params, factors = self.solution(steps).params, self.structure.factors
        # F is linear in each parameter, so a step of one gives the derivative.
        slopes = factors(params + np.eye(len(params))) - factors(params[None])
        return self._influence(steps, self._projection_on(steps, left @ (slopes @ right).T))

    def score_influence(self, directions: FloatArray, rank: int) -> Influence:
        """Return the first step's scores for more parameters, whose Jacobian is `directions`.

        They are net of the fitted parameters, which leaves `rank` of them.
        """
        root, fitted = self.moments.weight.root, self._fitted_basis
        added = root @ directions
        net = np.linalg.svd(added - fitted @ (fitted.T @ added), full_matrices=False)[0]
        return Influence(self._scores, net[:, :rank].T @ root)

    def _influence(self, steps: Steps, projection: FloatArray) -> Influence:
        if steps == 2:
            projection = projection + projection @ self._through_weight
        return Influence(self._scores, -projection / self.data.n_entities)

    def classical_covariance(self, steps: Steps) -> FloatArray:
        """Return the sandwich that takes the step's weight as known."""
        return Influence(self._scores, -self._projection(steps) / self.data.n_entities).covariance

    @cached_property
    def _through_weight(self) -> FloatArray:
        """(dS / dtheta') W g P1, of moments by moments: the first step's error, in the weight.

        P1 is the first step's projection on the parameters theta that multiply the data, and g
        holds the moments at the second estimate. Windmeijer's term is P2 times this.
        """
        root, (directions, slopes) = self._efficient_weight.root, self._on_data
        weighted = root.T @ (root @ self.structure.misfit(self._second.params[None])[0])

        def covariance_slopes(block: Part) -> tuple[FloatArray]:
            scores = self._scores.by_entity(block)
            g, columns = block.clusters.pool(scores), []
            for direction in directions:
                dg = block.clusters.pool(self._score_slope(direction, scores, block.entities))
                columns.append(dg @ (weighted @ g) + g @ (weighted @ dg))
            return (np.column_stack(columns) / self.data.n_entities,)

        derivative = self.data.blocks.total(covariance_slopes)[0]
        return derivative @ np.linalg.pinv(slopes) @ self.moments.weight.root

    def _score_slope(self, direction: FloatArray, scores: FloatArray, block: slice) -> FloatArray:
        """Return the derivative of a block's `scores` as the parameters move in `direction`."""
        nudged = self.minima[0].params + _NUDGE * direction
        return (self.structure.scores(nudged, block) - scores) / _NUDGE

    @cached_property
    def _on_data(self) -> tuple[FloatArray, FloatArray]:
        """The identified directions of the parameters that multiply the data, and their slopes."""
        if self.structure.shifts_only:
            return np.eye(self.k, self.structure.size), self._linearise(1).slopes
        slopes = self.moments.weight(self.structure.jacobian(self.minima[0].params[None])[0])
        directions = np.linalg.svd(slopes, full_matrices=False)[2][: self.rank]
        return directions, slopes @ directions.T

    @cached_property
    def noise(self) -> float:
        """The expected contribution of one degree of freedom to the first step's objective."""
        weight = self.moments.weight
        whitened = weight(weight(self._moment_covariance).T)
        total = np.trace(whitened)
        if self.df:
            total -= np.vdot(self._fitted_basis, whitened @ self._fitted_basis)
        return float(total) / self.data.n_entities / (self.df or self.n_moments)

    @cached_property
    def strength(self) -> float:
        """The squared slopes, net of the factors, over what sampling error alone would give."""
        # Only the level of the noise is needed, and a few thousand entities give that.
        block = slice(None, None, -(-self.data.n_entities // _NOISE_SAMPLE))
        directions, slopes = self._on_data
        scores = self.structure.scores(self.minima[0].params, block)
        errors = np.empty((len(directions), *scores.shape))
        for error, direction in zip(errors, directions, strict=True):
            slope = self._score_slope(direction, scores, block)
            error[:] = self.moments.weight(slope - slope.mean(axis=1, keepdims=True))
        noise = own_inner(errors.reshape(len(errors), -1))
        if self.structure.shifts_only:  # less the part that the factors' parameters absorb
            noise -= own_inner((self._linearise(1).basis.T @ errors).reshape(len(errors), -1))
        noise /= scores.shape[1] * self.data.n_entities
        return least_ratio(slopes.T @ slopes, noise)

    def first_order_bias(self) -> FloatArray:
        """Return the first step's bias from the own-observation (own-cluster) terms.

        With a cluster's scores g_i and their slopes G_i, it is -(G'WG)^-1 sum G_i'M g_i / N^2,
        where M is the weight W less its projection on the slopes of all parameters.
        """
        if not self.structure.shifts_only or not self.df:
            return super().first_order_bias()
        weight, slopes, fitted = self.moments.weight, self._linearise(1).slopes, self._fitted_basis
        mean_slopes = self.structure.jacobian(self.minima[0].params[None])[0, :, : self.k]

        def own_terms(block: Part) -> tuple[FloatArray]:
            whitened = weight(block.clusters.pool(self._scores.by_entity(block)))
            whitened -= fitted @ (fitted.T @ whitened)
            weighted = block.clusters.spread(weight.transposed(whitened))
            return (self.moments.score_gradient(weighted, mean_slopes, block.entities),)

        own = self.data.blocks.total(own_terms)[0] / self.data.n_entities**2
        return -np.linalg.solve(slopes.T @ slopes, own)

    def last_factor_strength(self) -> float:
        """Return the gain in fit from the last factor, per parameter that the factor adds."""
        if not self.n_factors or not self.structure.shifts_only:
            return np.inf
        fewer = NonlinearGMM(type(self.structure), self.moments, self.n_factors - 1, self.n_known)
        value = explore(*fewer._first_step())[0].value
        return self.excess(value) / max(fewer.df - self.df, 1)

    def last_factor_signal(self) -> float:
        """Return the fall in J from the last factor, per parameter that the factor adds.

        Both fits have this one's weight, so the moments must be in levels.
        """
        counts, start = (self.n_factors - 1, self.n_known), self._second.params[: self.k]
        fewer = NonlinearGMM(type(self.structure), self.moments, *counts, start)
        found = polish(Projected(fewer.structure, self._efficient_weight), fewer.minima[0].params)
        return (
            self.data.n_entities * (found.value - self._second.value) / max(fewer.df - self.df, 1)
        )

    def factors(self, steps: Steps) -> FloatArray:
        """Return the factors, with NaN at dates whose instruments are too few to identify them."""
        structure, point = self.structure, self._arbitrary
        factors = structure.factors(self.solution(steps).params[None])[0]
        if not self.n_factors:
            return factors
        slopes = structure.jacobian(point)[0]
        seen = np.linalg.svd(slopes, full_matrices=False)[2][: self.rank]
        unseen = np.random.default_rng(1).normal(size=structure.size)
        unseen -= unseen @ seen.T @ seen
        # F is linear along a direction that leaves the coefficients alone.
        before, after = structure.factors(np.vstack([point, point + unseen]))
        determined = determined_dates(before, after - before, self.data.known_factors(self.n_known))
        return np.where(determined[:, None], factors, np.nan)


def column_lengths(matrix: FloatArray) -> FloatArray:
    """Return the length of each column, or 1 if it is zero."""
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def _unit_columns(matrix: FloatArray) -> FloatArray:
    return matrix / column_lengths(matrix)


def _rank(matrix: FloatArray) -> int:
    return int(np.sum(np.linalg.svd(matrix, compute_uv=False) > _RANK)) if matrix.size else 0
