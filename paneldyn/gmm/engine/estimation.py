"""One-step, two-step and iterated GMM, with their covariances.

With several dependent variables, parameters and moments are stacked one equation after another.

References
----------
Roodman, D. (2009). How to do xtabond2. Stata Journal 9, 86-136.

Windmeijer, F. (2005). A finite sample correction for the variance of linear efficient two-step
GMM estimators. Journal of Econometrics 126, 25-51.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence, Scores, Sums
from paneldyn.core.time_effects import EffectDates
from paneldyn.errors import IdentificationError, listing
from paneldyn.gmm.engine.identification import (
    effect_dates,
    regressor_basis,
    require_identified,
    select_regressors,
)
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.limits import require_memory
from paneldyn.gmm.engine.moments import Moments
from paneldyn.gmm.engine.scheme import LEVEL, TRANSFORMED

# Continuous updating takes a search, which `NonlinearEstimation` does.
Steps: TypeAlias = Literal[1, 2, "iterate", "cue"]

_MAX_ITERATIONS = 1000
_CONVERGED = 1e-9  # of a standard error
_CONVERGED_FAR_FROM_ZERO = 1e-5  # the residuals then have fewer digits
_EXACT_FIT = 1e-14  # the residuals' share of the sum of squares
_SINGULAR = 1e-8
_VANISHED_MOMENT = 1e-16


@dataclass(frozen=True, eq=False)
class Step:
    """The minimum of the criterion for one weight A.

    Attributes
    ----------
    bread : ndarray
        The inverse of X'ZAZ'X.
    bread_root : ndarray
        A square matrix whose product with its transpose is `bread`.
    projection : ndarray
        P = (X'ZAZ'X)^-1 X'ZA, of parameters by moments, which turns Z'y into `params`.
    weighted : ndarray
        AZ'e.
    rank : int
        The rank of A.
    root : ndarray or sparse array
        R such that A = R'R. In the first step, R covers the moments of one dependent variable.
    """

    params: FloatArray
    bread: FloatArray
    bread_root: FloatArray
    projection: FloatArray
    weighted: FloatArray
    criterion: float
    rank: int
    root: Any


class Iteration(NamedTuple):
    """The last step of iterated GMM, the scores that gave its weight, and the count of steps."""

    step: Step
    scores: Scores
    n_steps: int


class Estimation:
    """The steps of GMM on one set of moments. Each is computed when it is first needed.

    Attributes
    ----------
    names : list of str
        The regressors that are estimated.
    dropped : dict
        The regressors that are not estimated, each with the cause.
    basis : ndarray
        Combines the regressors into columns that are far from collinear; usually the identity.
    absorbs_effects : bool
        Whether effects by group and date have been taken out of the columns and the instruments.
    """

    absorbs_effects = False

    def __init__(self, moments: Moments) -> None:
        self.moments, self.scheme = moments, moments.scheme
        self.n_dependents = m = len(self.scheme.dependents)
        self.columns, self.dropped = select_regressors(moments)
        self.names = [self.scheme.columns[j] for j in self.columns]
        self.basis, lengths = regressor_basis(moments, self.columns)
        require_identified(moments, self.columns, self.basis / lengths)
        self.zx = _each_equation(moments.sums.zw[:, self.columns], m)
        self.zy = moments.sums.zw[:, :m].T.ravel()
        # One equation at a time, or rounding would leak between equations in different units.
        zw = moments.sums.zw
        self.first = self._least_squares(moments.root, zw[:, self.columns], zw[:, :m])
        self._influences: dict[Steps, Influence] = {}
        self._derivatives: dict[Steps, FloatArray] = {}
        # Sums that the tests will need, and that share a pass with others.
        self.deferred: dict[Hashable, Callable[[], tuple]] = {}

    def solve(self, root: Any) -> Step:
        """Minimise the criterion with the weight R'R, by least squares on the whitened moments."""
        return self._least_squares(root, self.zx, self.zy[:, None])

    def _least_squares(self, root: Any, zx: FloatArray, zy: FloatArray) -> Step:
        basis = _each_equation(self.basis, zx.shape[1] // len(self.basis))
        x, y, count = root @ zx @ basis, root @ zy, zy.shape[1]
        norms = np.linalg.norm(x, axis=0)
        left, singular, right = np.linalg.svd(x / np.where(norms > 0, norms, 1), False)
        if len(singular) < x.shape[1] or singular[-1] < _SINGULAR:
            raise IdentificationError(
                f"A weight matrix of rank {len(x)}, from {self.moments.sums.clusters:,} entities "
                f"or clusters, cannot identify the coefficients of {listing(self.names, 10)}. "
                "Use steps=1."
            )
        in_basis = right.T / singular / norms[:, None]
        half = basis @ in_basis
        # The basis comes last, so that an intercept offsets the slopes' rounding times the means.
        params = basis @ (in_basis @ (left.T @ y))
        misfit = y - left @ (left.T @ y)
        return Step(
            params=params.T.ravel(),
            bread=_each_equation(half @ half.T, count),
            bread_root=_each_equation(half, count),
            projection=_each_equation(half @ (root.T @ left).T, count),
            weighted=(root.T @ misfit).T.ravel(),
            criterion=float(np.sum(misfit**2)),
            rank=len(x) * count,
            root=root,
        )

    def residual_weights(self, step: Step) -> FloatArray:
        """Return the matrix that turns the scheme's columns into each equation's residuals."""
        weights = np.eye(self.n_dependents, len(self.scheme.columns))
        weights[:, self.columns] = -step.params.reshape(self.n_dependents, -1)
        return weights

    def at(self, step: Step, function: Callable[[Any], Sums]) -> Callable[[Any], Sums]:
        """Return `function` unchanged; `AbsorbedEstimation` removes the effects of `step` first."""
        return function

    def scores(self, step: Step) -> Scores:
        """Return the entities' Z'e at an estimate."""
        weights = self.residual_weights(step)
        return Scores(self.moments.blocks, partial(_by_entity, weights))

    @cached_property
    def first_scores(self) -> Scores:
        """The scores at the one-step estimate."""
        return self.scores(self.first)

    def moment_covariance(self, scores: Scores) -> FloatArray:
        """Return S, the sum over clusters of the outer products of their scores."""
        require_memory(len(self.zy) ** 2, len(self.zy), self.scheme.remedy)
        return scores.covariance

    def _efficient_step(self, scores: Scores) -> Step:
        """Minimise the criterion with the inverse of S as the weight."""
        is_second = scores is self.first_scores
        return self.solve(self._second_root if is_second else self._weight_root(scores))

    def _weight_root(self, scores: Scores) -> FloatArray:
        return self.moments.inverse_root(self.moment_covariance(scores))

    @cached_property
    def _second_root(self) -> FloatArray:
        return self._weight_root(self.first_scores)

    @property
    def has_second_weight(self) -> bool:
        """Whether S has an inverse at the one-step estimate, whatever the units."""
        rank, moments = self.first.rank, self.moments
        if rank > moments.sums.clusters:
            return False
        # The first step can leave a moment at zero in every cluster, as for one entity's dummy.
        # Its variance is then rounding error beside the one that the first weight assumes.
        squares = np.diag(moments.gram) * moments.kept_columns()
        assumed = np.kron(np.diag(self.error_variance), squares)
        found = np.diag(self.moment_covariance(self.first_scores))
        return all(found >= _VANISHED_MOMENT * assumed) and len(self._second_root) >= rank

    @cached_property
    def second(self) -> Step:
        """The two-step estimate."""
        return self._efficient_step(self.first_scores)

    @cached_property
    def iterated(self) -> Iteration:
        """The iterated GMM estimate, at which updating the weight changes nothing."""
        step = self.second
        tolerance = _CONVERGED if self.moments.factors is None else _CONVERGED_FAR_FROM_ZERO
        for count in range(3, _MAX_ITERATIONS + 1):
            previous, scores = step, self.scores(step)
            step = self._efficient_step(scores)
            change = np.abs(step.params - previous.params)
            floor = 1e-12 * np.abs(step.params)
            if (change <= tolerance * np.sqrt(np.diag(step.bread)) + floor).all():
                return Iteration(step, scores, count)
        raise IdentificationError(
            f"Iterated GMM did not converge in {_MAX_ITERATIONS:,} steps, which suggests weak or "
            "invalid instruments. Use steps=2."
        )

    def step(self, steps: Steps) -> Step:
        """Return the one-step, two-step or iterated estimate."""
        return self.first if steps == 1 else self.second if steps == 2 else self.iterated.step

    @property
    def variance_equation(self) -> int:
        """The equation whose residuals give the error variance, as in xtabond2."""
        return LEVEL if self.scheme.levels and self.scheme.h == 1 else TRANSFORMED

    @property
    def variance_rows(self) -> int:
        """The number of residuals from which the error variance is estimated."""
        return int(self.moments.sums.row_counts[self.variance_equation].sum())

    @cached_property
    def error_variance(self) -> FloatArray:
        """The covariance of the equations' idiosyncratic errors at a weight of 1, from step one."""
        weights = self.residual_weights(self.first)
        if self.moments.factors is None:
            squares = weights @ self.moments.sums.ww[self.variance_equation] @ weights.T
        else:
            residuals = self.moments.factors[self.variance_equation] @ weights.T
            squares = residuals.T @ residuals
        np.fill_diagonal(squares, np.maximum(np.diag(squares), 0.0))
        per_row = 2 if self.scheme.transform == "fd" and self.scheme.h > 1 else 1
        return squares / (per_row * self.variance_rows)

    @cached_property
    def exact_fits(self) -> BoolArray:
        """Which equations have residuals that are only rounding error."""
        moments = self.moments
        floors = _EXACT_FIT * np.diag(moments.sums.ww[self.variance_equation])[: self.n_dependents]
        if moments.factors is not None:
            floors = moments.floors_of(self.scheme.dependents)
        return np.diag(self.error_variance) * self.variance_rows <= floors

    @cached_property
    def effect_dates(self) -> EffectDates:
        """The dates at which the residuals are free of the time effects."""
        return effect_dates(self.moments)

    def classical_covariance(self, steps: Steps) -> FloatArray:
        """Return the classical covariance, which takes the step's weight as efficient and known."""
        if steps != 1:
            return self.step(steps).bread
        k = len(self.names)
        return np.kron(self.error_variance, self.first.bread[:k, :k])

    def influence(self, steps: Steps) -> Influence:
        """Return the entities' influence, with Windmeijer's correction beyond one step."""
        if steps not in self._influences:
            one_step = Influence(self.first_scores, self.first.projection)
            self._influences[steps] = one_step if steps == 1 else self._corrected(steps)
        return self._influences[steps]

    def contrast(
        self, combinations: FloatArray, steps: Steps, robust: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Return the projection onto the moments, and the variance, of each line's combination.

        `combinations` has a weight for the coefficient of each of the scheme's columns.
        """
        contrasts = combinations[:, self.columns]
        step = self.step(steps)
        if not robust:
            scale = self.error_variance[0, 0] if steps == 1 else 1.0
            variances = scale * np.sum((contrasts @ step.bread_root) ** 2, axis=1)
        elif self.moments.factors is None or self.influence(steps).offset is not None:
            variances = np.sum(contrasts @ self.influence(steps).covariance * contrasts, axis=1)
        else:  # c V c' would lose the digits that c P keeps
            influence = self.influence(steps)
            assert influence.projection is not None
            variances = np.diag(influence.scores.sandwich(contrasts @ influence.projection))
        return contrasts @ step.projection, variances

    def feedback(self) -> FloatArray:
        """Return (I - D)^-1 for iterated GMM, inverting in units of the standard errors."""
        step = self.iterated.step
        root = step.bread_root
        errors = np.linalg.norm(root, axis=1)
        inverse = np.linalg.inv(root / errors[:, None]) / errors
        derivative = (inverse @ step.projection) @ (self._slopes("iterate") @ root)
        return root @ np.linalg.solve(np.eye(len(root)) - derivative, inverse)

    def _corrected(self, steps: Steps) -> Influence:
        """Allow for the weight's dependence on the previous estimate (Windmeijer 2005).

        With D the derivative of the estimate by the previous one, parameters by parameters, an
        entity's influence is (P2 + D P1) g after two steps. At the fixed point of iterated GMM the
        correction feeds back on itself, which gives (I - D)^-1 P g.
        """
        step, derivative = self.step(steps), self.derivative(steps)
        if steps == "iterate":
            return Influence(self.iterated.scores, self.feedback() @ step.projection)
        # D P1, in an order that keeps the digits of regressors that are far from zero.
        indirect, offset = step.projection @ (self._slopes(steps) @ self.first.projection), None
        if step.rank < len(self.zy):
            # Windmeijer's formula, and so xtabond2, puts the bread for P1 S P2'. The two are
            # equal only if the weight is a true inverse of S.
            cross = indirect @ self.first_scores.covariance @ step.projection.T
            gap = derivative @ step.bread - cross
            offset = gap + gap.T
        return Influence(self.first_scores, step.projection + indirect, offset)

    def derivative(self, steps: Steps) -> FloatArray:
        """Return Windmeijer's D, the derivative of a later step's estimate by the one before it.

        It is D = -P (dS / db') A Z'e, with S and its derivative at that earlier estimate.
        """
        return self.step(steps).projection @ self._slopes(steps)

    def _slopes(self, steps: Steps) -> FloatArray:
        """Return -(dS / db') A Z'e, as moments by parameters."""
        if steps not in self._derivatives:
            step = self.step(steps)
            weights = self.residual_weights(self.first if steps == 2 else step)
            task = partial(_covariance_slopes, weights, step.weighted.reshape(len(weights), -1))
            estimated = np.subtract(self.columns, self.n_dependents)
            slopes = self.moments.blocks.total(task)[0][:, :, estimated]
            self._derivatives[steps] = slopes.reshape(len(slopes), -1)
        return self._derivatives[steps]


def _each_equation(matrix: FloatArray, count: int) -> FloatArray:
    return matrix if count == 1 else np.kron(np.eye(count), matrix)


def _by_entity(weights: FloatArray, rows: Instrumented) -> FloatArray:
    return rows.moments(weights @ rows.values)


def _covariance_slopes(
    weights: FloatArray, multipliers: FloatArray, rows: Instrumented
) -> tuple[FloatArray]:
    """Return one block's -(dS / db_j) a for every j, as moments by equations by regressors.

    Here a = A Z'e is `multipliers`. A cluster has the scores g = Z'e, and their derivative by the
    coefficient of regressor j is -Z'x_j. So its term in the sum is

        g (a'Z'x_j) + Z'x_j (a'g) = Z'[e (a'Z'x_j) + x_j (a'g)].
    """
    clusters, count = rows.clusters, len(weights)
    errors, regressors = weights @ rows.values, rows.values[:, count:]
    # Each entity gets its cluster's a'Z'x_j, as equations by columns by entities, and its a'g.
    a_zx = np.einsum("rmn,rcn->mcn", rows.combine(multipliers), rows.values)
    a_zx = clusters.spread(clusters.pool(a_zx))
    a_g = np.einsum("mc,mcn->n", weights, a_zx)
    slopes = []
    for equation in range(count):
        series = errors[:, equation, None, None] * a_zx[:, count:]
        series[:, equation] += regressors * a_g
        slopes.append(rows.cross(series.reshape(len(series), -1, rows.n_entities)))
    return (np.vstack(slopes).reshape(count * rows.layout.size, count, -1),)
