"""GMM by numerical search: steps with nonlinear moments, and continuous updating.

The covariances come from each entity's influence on the estimate.
Entity i has the scores g_i with the Jacobian G_i. A step has the weight A, the multipliers
a = A g, the bread B (from the whole Hessian, and not G'AG alone) and the projection P = B G'A.

============  ===========================  ====================================================
steps         "robust"                     "doubly_corrected": the derivative by i's frequency
============  ===========================  ====================================================
1             -P g_i                       phi_i = -P (g_i - Omega_i a) - B G_i'a
2             -(P + D P_1) g_i, at step 1  phi_i + D (that of step one)
"iterate"     -(I - D)^-1 P g_i            (I - D)^-1 phi_i
"cue"         -P g_i                       -r_i B (E'A g_i + G_i'a)
============  ===========================  ====================================================

Omega_i is the entity's term in the inverse of A, and D Windmeijer's derivative of a step's
estimate by the previous one. `Updated` defines r_i and E. The robust form under continuous updating
is Newey and Windmeijer's.

References
----------
Hansen, L., J. Heaton and A. Yaron (1996). Finite-sample properties of some alternative GMM
estimators. Journal of Business and Economic Statistics 14, 262-280.

Newey, W. and F. Windmeijer (2009). Generalized method of moments with many weak moment conditions.
Econometrica 77, 687-719.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from paneldyn._linalg import inverse_root, pivoted_inverse
from paneldyn._optimiser import Minimum, descend, distinct_minima, polish, search
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence, Scores, Summable
from paneldyn.errors import IdentificationError
from paneldyn.gmm.engine.estimation import Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.nonlinear.criteria import (
    FixedWeight,
    OnSphere,
    Polynomials,
    column_squares,
    halfway,
)
from paneldyn.gmm.nonlinear.moments import Jacobians, NonlinearMoments, Recipe
from paneldyn.gmm.nonlinear.screen import Screen

_MAX_ITERATIONS = 300
_CONVERGED = 1e-8  # of a standard error
# On the unit sphere, the weight of the dependent variable below which a point is at infinity.
_INFINITE = 1e-6
# A sum over all entities is taken to be less than so many times what the pilot suggests.
_PILOT_MARGIN = 4.0


@dataclass(frozen=True, eq=False)
class Solution:
    """The lowest minimum of one criterion, in the coordinates x of `NonlinearMoments`.

    Attributes
    ----------
    minima : list
        All the local minima that were found, the lowest first.
    root : ndarray
        R such that R'R is the weight A there.
    multipliers : ndarray
        A g.
    bread : ndarray
        B, the inverse of half the criterion's Hessian.
    projection : ndarray
        P = B G'A, so that a change dg in the moments moves the estimate by -P dg. Under continuous
        updating G is net of its correlation with the moments.
    """

    minima: list[Minimum]
    root: FloatArray
    multipliers: FloatArray
    bread: FloatArray
    projection: FloatArray

    @property
    def x(self) -> FloatArray:
        """The estimate."""
        return self.minima[0].params

    @property
    def t(self) -> FloatArray:
        """The weights of the columns in its residual."""
        return np.r_[1.0, self.x]

    @property
    def criterion(self) -> float:
        """The minimum, which for an efficient weight is Hansen's statistic."""
        return self.minima[0].value


class NonlinearEstimation:
    """The steps of GMM on one set of moments. Each is computed when it is first needed.

    Parameters
    ----------
    trials : ndarray
        The values of the first entry of x from which every search also starts.
    slopes : list of int
        The places of the coefficients other than the intercept and the time effects.
    """

    def __init__(self, moments: NonlinearMoments, trials: FloatArray, slopes: list[int]) -> None:
        self.moments, self.trials = moments, trials
        # The t in which one slope grows without bound, and the other coefficients follow it.
        self._directions = np.insert(moments.units[slopes], 0, 0.0, axis=1)
        self._slopes = slopes
        self._latest: tuple[FloatArray, Scores] | None = None

    def solution(self, steps: Steps) -> Solution:
        """Return the one-step, two-step, iterated or continuously updated estimate."""
        if steps == "cue":
            return self.updated
        return self.first if steps == 1 else self.second if steps == 2 else self.iterated[0]

    @cached_property
    def first(self) -> Solution:
        """The one-step estimate."""
        return self._solve(self.moments.first_root, np.zeros(len(self.moments.origin)))

    @cached_property
    def second(self) -> Solution:
        """The two-step estimate."""
        return self._solve(self.efficient_root(self.first.t), self.first.x)

    @cached_property
    def iterated(self) -> tuple[Solution, int]:
        """The iterated GMM estimate, and the number of steps that it took."""
        step = self.second
        for count in range(3, _MAX_ITERATIONS + 1):
            previous, step = step, self._solve(self.efficient_root(step.t), step.x)
            if (np.abs(step.x - previous.x) <= _CONVERGED * np.sqrt(np.diag(step.bread))).all():
                return step, count
        raise IdentificationError(
            f"Iterated GMM did not converge in {_MAX_ITERATIONS:,} steps, which suggests weak or "
            "invalid moments. Use steps=2."
        )

    def scores(self, t: FloatArray) -> Scores:
        """Return the scores at t. The latest are cached, as the standard errors reuse their S."""
        if self._latest is None or not np.array_equal(self._latest[0], t):
            self._latest = t, Scores(self.moments.blocks, partial(self.moments.recipe.scores, t))
        return self._latest[1]

    def efficient_root(self, t: FloatArray) -> FloatArray:
        """Return the root of the inverse of S, and raise if there is none."""
        size, count = self.moments.size, self.moments.count
        if size >= count:
            raise IdentificationError(
                f"There are {size:,} moments for {count:,} entities or clusters, so their "
                f"covariance cannot be inverted to give a weight matrix. {self.moments.remedy}"
            )
        if len(root := inverse_root(self.scores(t).covariance)) < size:
            raise IdentificationError(
                f"The covariance of the moments is singular: it has rank {len(root):,} for "
                f"{size:,} moments, so it gives no weight. Some date may have fewer entities than "
                f"moments, or a dummy may concern one entity. {self.moments.remedy}"
            )
        return root

    def minima(self, root: FloatArray, previous: FloatArray) -> list[Minimum]:
        """Minimise the criterion with the weight R'R, from an earlier estimate and the trials."""
        objective = FixedWeight(self.moments.sums, root)
        if not root[:, len(self.moments.sums.linear) :].any():  # a parabola has one minimum
            return search(objective, previous[None])
        best, *others = search(objective, self._starts(root, previous))
        # A start can stall where the criterion is flat, which is no minimum.
        hessians = (objective.derivatives(other.params[None])[2][0] for other in others)
        return [best, *(m for m, h in zip(others, hessians, strict=True) if _is_positive(h))]

    def _starts(self, root: FloatArray, previous: FloatArray) -> FloatArray:
        """Put the first coefficient at each trial value, and minimise over the rest there."""
        starts = np.zeros((len(self.trials), len(previous)))
        starts[:, 0] = self.trials
        profiled = descend(FixedWeight(self.moments.sums, root, fixed=1), starts, 1e-4, 30)[0]
        return np.vstack([previous, profiled.params])

    def _solve(self, root: FloatArray, previous: FloatArray) -> Solution:
        minima = self.minima(root, previous)
        at = FixedWeight(self.moments.sums, root).derivatives(minima[0].params[None])
        misfit, slopes, hessian = (part[0] for part in at)
        bread = _inverse(hessian)
        return Solution(minima, root, misfit @ root, bread, bread @ slopes.T @ root)

    @cached_property
    def clusters(self) -> tuple[Polynomials, FloatArray]:
        """The moments of all clusters, and their weights in the sum."""
        return self.moments.by_cluster()

    @cached_property
    def _basis(self) -> FloatArray:
        """Uncorrelated combinations of the columns, for the search on the sphere."""
        linear = self.clusters[0].linear
        whitened = np.tensordot(self.moments.first_root[:, : len(linear)], linear, axes=1)
        basis = inverse_root(column_squares(whitened))
        if len(basis) < basis.shape[1]:
            raise IdentificationError("The model fits exactly, so its moments have no covariance.")
        return basis

    @cached_property
    def _on_sphere(self) -> Polynomials:
        """The clusters' moments in that basis."""
        return self.clusters[0].recombined(self._basis)

    @cached_property
    def screen(self) -> Screen | None:
        """The screen for the starts of the criterion of all moments, if the panel allows one."""
        # The screen tells the effects from the slopes, so it takes t in the coefficients' terms.
        units = linalg.block_diag(np.eye(1), self.moments.units)
        is_effect = np.r_[False, ~np.isin(np.arange(len(units) - 1), self._slopes)]
        basis, estimate = self._basis @ units.T, units @ self.second.t
        return Screen.of(self._on_sphere, self.clusters[1], basis, estimate, is_effect)

    def updated_minima(
        self,
        starts: FloatArray,
        kept: BoolArray | None = None,
        at_infinity: bool = False,
        screen: Screen | None = None,
    ) -> list[Minimum]:
        """Minimise the continuously updated criterion from some t, perhaps of some moments only.

        The criterion does not change with the length of t. So the search runs on the unit sphere,
        where an infinite coefficient means that t[0] is zero. The minima are returned as such t.
        """
        ones, basis = self.clusters[1], self._basis
        clusters = self._on_sphere if kept is None else self._on_sphere.only(kept)
        normal = basis[:, 0] / np.linalg.norm(basis[:, 0]) * at_infinity
        objective = OnSphere(partial(clusters.updated, ones=ones), normal, 1)
        points = np.linalg.solve(basis.T, starts.T).T
        if screen is None:
            found = search(objective, points)
        else:
            screened = screen.minima(points, normal)
            found = [replace(polish(objective, m.params), starts=m.starts) for m in screened]
        oriented = [
            replace(m, params=m.params * np.copysign(1.0, m.params @ basis[:, 0])) for m in found
        ]
        scale = np.linalg.norm(basis[:, 0])
        return [
            replace(m, params=m.params @ basis / scale)
            for m in distinct_minima(oriented, len(basis))
        ]

    def _updated_starts(self, far: Minimum | None) -> FloatArray:
        """Return starting values of t: the two-step estimate, the trial values, and far points."""
        near = np.insert(self._starts(self.second.root, self.second.x), 0, 1.0, axis=1)
        if far is None:
            return near
        between = halfway(self.second.t, self._directions, np.linalg.inv(self._basis.T))
        return np.vstack([near, between, far.params])

    @cached_property
    def starts_for_subsets(self) -> FloatArray:
        """The starts for part of the moments, which may identify little and so get no screen."""
        far = self.at_infinity if self.screen is None else self._lowest_at_infinity(None)
        return np.vstack([self.updated.t, self._updated_starts(far)])

    @cached_property
    def updated(self) -> Solution:
        """The continuously updated estimate."""
        found = self.updated_minima(self._updated_starts(self.at_infinity), screen=self.screen)
        if found[0].params[0] < _INFINITE:
            raise IdentificationError(
                "The continuously updated criterion has its minimum at infinity: it keeps falling "
                "as the coefficients grow, so the moments do not identify them. Report "
                "robust_conf_int, from a fit with steps=2 and without ahn_schmidt()."
            )
        finite = (m for m in found if m.params[0] >= _INFINITE)
        minima = [replace(m, params=m.params[1:] / m.params[0]) for m in finite]
        (clusters, ones), t = self.clusters, np.r_[1.0, minima[0].params]
        at, scores = clusters.updated(t, ones), clusters.scores(t)
        root, bread = inverse_root(scores @ scores.T), _inverse(at.curvature[1:, 1:])
        jacobian = root @ (clusters.slopes(t)[:, 1:] @ (ones - at.multipliers @ scores))
        return Solution(minima, root, at.multipliers, bread, bread @ jacobian.T @ root)

    @cached_property
    def at_infinity(self) -> Minimum | None:
        """The least continuously updated criterion as the slopes, if any, grow without bound."""
        return self._lowest_at_infinity(self.screen)

    def _lowest_at_infinity(self, screen: Screen | None) -> Minimum | None:
        if not len(self._directions):
            return None
        return self.updated_minima(self._directions, at_infinity=True, screen=screen)[0]


def _is_positive(hessian: FloatArray) -> bool:
    return len(inverse_root(hessian)) == len(hessian)


def _inverse(hessian: FloatArray) -> FloatArray:
    root = inverse_root(hessian)
    if len(root) < len(hessian):
        raise IdentificationError(
            "The criterion is flat at its lowest point, which may lie at infinity, so the moments "
            "do not identify the coefficients. Use fewer regressors."
        )
    return root.T @ root


class NonlinearInfluence:
    """The covariances of one estimate. All are for the coefficients, and not for x."""

    def __init__(self, estimation: NonlinearEstimation, steps: Steps) -> None:
        self.estimation, self.steps, self.moments = estimation, steps, estimation.moments
        self.solution = estimation.solution(steps)
        # The estimate at which the weight of the last step was evaluated.
        self.previous = estimation.first if steps == 2 else self.solution

    @cached_property
    def loadings(self) -> list[tuple[FloatArray, Solution]]:
        """The steps behind the estimate, each with the matrix that passes its error on."""
        units, last = self.moments.units, self.solution
        if self.steps == 2:
            return [(units, last), (units @ self._derivative(), self.previous)]
        if self.steps == "iterate":
            return [(units @ np.linalg.inv(np.eye(len(units)) - self._derivative()), last)]
        return [(units, last)]

    def _derivative(self) -> FloatArray:
        """Return D = P sum [(g_i'a) G_i + g_i (a'G_i)], with the sum at the previous estimate."""
        last = self.solution
        task = partial(_covariance_slopes, self.moments.recipe, self.previous.t, last.multipliers)
        return last.projection @ self.moments.blocks.total(task)[0]

    @cached_property
    def robust(self) -> Influence:
        """Each entity's influence on the estimates, for the robust standard errors."""
        projection = -sum(loading @ step.projection for loading, step in self.loadings)
        return Influence(self.estimation.scores(self.previous.t), np.asarray(projection))

    def classical(self) -> FloatArray:
        """Return the covariance that takes an efficient weight as known."""
        last, units = self.solution, self.moments.units
        slopes = last.root @ self.moments.sums.slopes(last.t)[:, 1:, 0]
        if self.steps == "cue":
            return units @ pivoted_inverse(slopes.T @ slopes) @ units.T
        half = slopes @ last.bread @ units.T
        return half.T @ half

    def doubly_corrected(self) -> Influence:
        """Return the doubly corrected influence, which allows for slightly invalid moments."""
        recipe, last = self.moments.recipe, self.solution
        by_entity: Callable[[Instrumented], FloatArray]
        if self.steps == "cue":
            clusters, _ = self.estimation.clusters
            along = np.tensordot(last.multipliers, clusters.slopes(last.t), axes=1)[1:]
            shift = last.bread @ (last.root @ clusters.scores(last.t) @ along.T).T @ last.root
            by_entity = partial(_updated, recipe, self.moments.units, last, last.projection - shift)
        else:
            first = self.estimation.first
            terms = [
                (loading, step, None if step is first else self.previous.t)
                for loading, step in self.loadings
            ]
            by_entity = partial(_in_steps, recipe, terms)
        return Influence(Scores(self.moments.blocks, by_entity))

    @cached_property
    def _own_terms(self) -> list[FloatArray]:
        """Each step's f = -B sum G_i'A g_i: the bias from the own terms of G'A g = 0."""
        steps = [step for _, step in self.loadings]
        sums = self.moments.blocks.total(partial(_own, self.moments.recipe, steps))
        return [-step.bread @ own for step, own in zip(steps, sums, strict=True)]

    def bias(self) -> FloatArray:
        """Return the bias to first order: f, with what a step inherits from the one before."""
        terms = zip(self.loadings, self._own_terms, strict=True)
        return np.sum([loading @ own for (loading, _), own in terms], axis=0)

    def is_biased(self, bearable: FloatArray) -> BoolArray:
        """Say where the jackknife's bias, (I - B sum G_i'A G_i)^-1 f, exceeds `bearable`.

        The sum costs more than the rest of the fit. So it is first estimated on a subsample, and on
        all entities only if the bias could then be near the limit.
        """
        blocks = self.moments.blocks
        if blocks.pilot and blocks.pilot is not blocks:
            shares = [_PILOT_MARGIN * share for share in self._own_shares(blocks.pilot)]
            is_stable = max(np.abs(np.linalg.eigvals(share)).max() for share in shares) < 1
            if is_stable and (np.abs([self.bias(), self._jackknifed(shares)]) < bearable).all():
                return np.zeros(len(bearable), dtype=bool)
        return np.abs(self._jackknifed(self._own_shares(blocks))) > bearable

    def _own_shares(self, blocks: Summable) -> list[FloatArray]:
        """Return each step's B sum G_i'A G_i, scaled up from the clusters of `blocks` to all."""
        steps = [step for _, step in self.loadings]
        count, *sums = blocks.total(partial(_own_squares, self.moments.recipe, steps))
        scale = 1.0 if blocks is self.moments.blocks else self.moments.count / max(count, 1)
        return [scale * step.bread @ squares for step, squares in zip(steps, sums, strict=True)]

    def _jackknifed(self, shares: list[FloatArray]) -> FloatArray:
        identity = np.eye(len(self.moments.units))
        terms = zip(self.loadings, shares, self._own_terms, strict=True)
        parts = [loading @ np.linalg.solve(identity - share, f) for (loading, _), share, f in terms]
        return np.sum(parts, axis=0)


def _cluster_total(rows: Instrumented, values: FloatArray) -> FloatArray:
    """Give each entity the sum of its cluster."""
    return rows.clusters.spread(rows.clusters.pool(values))


def _covariance_slopes(
    recipe: Recipe, t: FloatArray, multipliers: FloatArray, rows: Instrumented
) -> tuple[FloatArray]:
    jacobians, scores = Jacobians(recipe, rows), _cluster_total(rows, recipe.scores(t, rows))
    along = jacobians.along(t, multipliers[:, None])
    return ((jacobians.total(t, multipliers @ scores) + scores @ along.T)[:, 1:],)


def _in_steps(
    recipe: Recipe, terms: list[tuple[FloatArray, Solution, FloatArray | None]], rows: Instrumented
) -> FloatArray:
    """Add up the phi_i of some steps, each with its loading and the t that gave its weight."""
    jacobians, parts = Jacobians(recipe, rows), []
    for loading, step, t in terms:
        if t is None:
            omega_a = recipe.first_weight_terms(step.multipliers, rows)
        else:
            scores = recipe.scores(t, rows)
            omega_a = scores * _cluster_total(rows, step.multipliers @ scores)
        along = jacobians.along(step.t, step.multipliers[:, None])[1:]
        phi = -step.projection @ (recipe.scores(step.t, rows) - omega_a) - step.bread @ along
        parts.append(loading @ phi)
    return np.sum(parts, axis=0)


def _updated(
    recipe: Recipe, units: FloatArray, step: Solution, projection: FloatArray, rows: Instrumented
) -> FloatArray:
    """Return the influence under continuous updating, where `projection` is B E'A."""
    scores = recipe.scores(step.t, rows)
    along = Jacobians(recipe, rows).along(step.t, step.multipliers[:, None])[1:]
    remainders = 1 - _cluster_total(rows, step.multipliers @ scores)
    return -units @ (projection @ scores + step.bread @ along) * remainders


def _own(recipe: Recipe, steps: list[Solution], rows: Instrumented) -> tuple[FloatArray, ...]:
    """Return each step's sum of G_i'A g_i."""
    jacobians, sums = Jacobians(recipe, rows), []
    for step in steps:
        weighted = (step.root.T @ step.root) @ _cluster_total(rows, recipe.scores(step.t, rows))
        sums.append(jacobians.along(step.t, weighted)[1:].sum(axis=1))
    return tuple(sums)


def _own_squares(recipe: Recipe, steps: list[Solution], rows: Instrumented) -> tuple[Any, ...]:
    """Return the count of clusters with moments, and each step's sum of G_i'A G_i."""
    moments = recipe.pooled(rows)
    whitened = (np.tensordot(step.root, moments.slopes(step.t), axes=1) for step in steps)
    count = np.count_nonzero(moments.linear.any(axis=(0, 1)))
    return count, *(column_squares(slopes)[1:, 1:] for slopes in whitened)
