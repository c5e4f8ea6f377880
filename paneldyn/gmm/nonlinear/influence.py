"""Each entity's influence on an estimate that was found by search, and so its covariances.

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
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from paneldyn._linalg import pivoted_inverse
from paneldyn._typing import FloatArray
from paneldyn.core.influence import Influence, Scores
from paneldyn.gmm.engine.estimation import Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.nonlinear.moments import Recipe
from paneldyn.gmm.nonlinear.search import NonlinearEstimation, Solution


class NonlinearInfluence:
    """The covariances of one estimate. All are for the coefficients, and not for x."""

    def __init__(self, estimation: NonlinearEstimation, steps: Steps) -> None:
        self.estimation, self.steps, self.moments = estimation, steps, estimation.moments
        self.solution = estimation.solution(steps)
        # The estimate at which the weight of the last step was evaluated.
        self.previous = estimation.first if steps == 2 else self.solution

    @cached_property
    def loadings(self) -> list[tuple[FloatArray, Solution]]:
        """The steps behind the estimate, each with the matrix that carries its errors there."""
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
        """The influence behind the default errors."""
        projection = -sum(loading @ step.projection for loading, step in self.loadings)
        scores = Scores(self.moments.blocks, partial(self.moments.recipe.scores, self.previous.t))
        return Influence(scores, np.asarray(projection))

    def classical(self) -> FloatArray:
        """Return the covariance that takes an efficient weight as known."""
        last, units = self.solution, self.moments.units
        slopes = last.root @ self.moments.sums.slopes(last.t)[:, 1:, 0]
        if self.steps == "cue":
            return units @ pivoted_inverse(slopes.T @ slopes) @ units.T
        half = slopes @ last.bread @ units.T
        return half.T @ half

    def doubly_corrected(self) -> Influence:
        """Return the influence that holds even if the moments are slightly wrong."""
        recipe, last = self.moments.recipe, self.solution
        by_entity: Callable[[Instrumented], FloatArray]
        if self.steps == "cue":
            clusters, _ = self.estimation.clusters
            along = np.tensordot(last.multipliers, clusters.slopes(last.t)[:, 1:], axes=1)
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
    def own_terms(self) -> tuple[FloatArray, FloatArray]:
        """The bias from the own-observation terms of G'A g = 0.

        To first order it is f = -B sum G_i'A g_i, with what a step inherits from the one before.
        The second figure is the jackknife's, (I - B sum G_i'A G_i)^-1 f, as for linear moments.
        """
        first_order = jackknifed = np.zeros(len(self.moments.units))
        for loading, step in self.loadings:
            own, squares = self.moments.blocks.total(partial(_own, self.moments.recipe, step))
            bias, share = -step.bread @ own, step.bread @ squares
            first_order = first_order + loading @ bias
            jackknifed = jackknifed + loading @ np.linalg.solve(np.eye(len(bias)) - share, bias)
        return first_order, jackknifed


def _covariance_slopes(
    recipe: Recipe, t: FloatArray, multipliers: FloatArray, rows: Instrumented
) -> tuple[FloatArray]:
    moments = recipe.pooled(rows)
    scores, slopes = moments.scores(t), moments.slopes(t)[:, 1:]
    return (slopes @ (multipliers @ scores) + scores @ np.tensordot(multipliers, slopes, 1).T,)


def _in_steps(
    recipe: Recipe, terms: list[tuple[FloatArray, Solution, FloatArray | None]], rows: Instrumented
) -> FloatArray:
    """Add up the phi_i of some steps, each with its loading and the t that gave its weight."""
    moments, parts = recipe.moments(rows), []
    for loading, step, t in terms:
        if t is None:
            omega_a = recipe.first_weight_terms(step.multipliers, rows)
        else:
            scores = moments.scores(t)
            omega_a = scores * rows.clusters.spread(rows.clusters.pool(step.multipliers @ scores))
        along = np.tensordot(step.multipliers, moments.slopes(step.t)[:, 1:], axes=1)
        phi = -step.projection @ (moments.scores(step.t) - omega_a) - step.bread @ along
        parts.append(loading @ phi)
    return np.sum(parts, axis=0)


def _updated(
    recipe: Recipe, units: FloatArray, step: Solution, projection: FloatArray, rows: Instrumented
) -> FloatArray:
    """Return the influence under continuous updating, where `projection` is B E'A."""
    moments = recipe.moments(rows)
    scores = moments.scores(step.t)
    along = np.tensordot(step.multipliers, moments.slopes(step.t)[:, 1:], axes=1)
    remainders = 1 - rows.clusters.spread(rows.clusters.pool(step.multipliers @ scores))
    return -units @ (projection @ scores + step.bread @ along) * remainders


def _own(recipe: Recipe, step: Solution, rows: Instrumented) -> tuple[FloatArray, FloatArray]:
    moments = recipe.pooled(rows)
    slopes = np.tensordot(step.root, moments.slopes(step.t)[:, 1:], axes=1)
    own = np.einsum("mkn,mn->k", slopes, step.root @ moments.scores(step.t))
    return own, np.tensordot(slopes, slopes, axes=([0, 2], [0, 2]))
