"""One-step, two-step and iterated GMM, with their covariances.

With several dependent variables, parameters and moments are stacked one equation after another.

References
----------
Roodman, D. (2009). How to do xtabond2. Stata Journal 9, 86-136.

Windmeijer, F. (2005). A finite sample correction for the variance of linear efficient two-step
GMM estimators. Journal of Econometrics 126, 25-51.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.errors import IdentificationError, listing
from paneldyn.gmm.identification import require_identified, select_regressors
from paneldyn.gmm.layout import Instrumented
from paneldyn.gmm.limits import CURES, require_memory
from paneldyn.gmm.moments import Moments
from paneldyn.gmm.scheme import LEVEL, TRANSFORMED

Steps: TypeAlias = Literal[1, 2, "iterate"]

_MAX_ITERATIONS = 1000
_CONVERGED = 1e-9  # of a standard error
_SINGULAR = 1e-8


@dataclass(frozen=True, eq=False)
class Step:
    """The minimum of the criterion for one weight A.

    Attributes
    ----------
    bread : ndarray
        The inverse of X'ZAZ'X.
    influence : ndarray
        The matrix that turns Z'y into `params`.
    weighted : ndarray
        AZ'e.
    rank : int
        The rank of A.
    """

    params: FloatArray
    bread: FloatArray
    influence: FloatArray
    weighted: FloatArray
    criterion: float
    rank: int


class Estimation:
    """The steps of GMM on one set of moments. Each is computed when it is first needed.

    Attributes
    ----------
    names : list of str
        The regressors that are estimated.
    dropped : dict
        The others, with the cause.
    """

    def __init__(self, moments: Moments) -> None:
        self.moments, self.scheme = moments, moments.scheme
        self.n_dependents = m = len(self.scheme.dependents)
        self.columns, self.dropped = select_regressors(moments)
        self.names = [self.scheme.columns[j] for j in self.columns]
        require_identified(moments, self.columns)
        self.zx = _each_equation(moments.sums.zw[:, self.columns], m)
        self.zy = moments.sums.zw[:, :m].T.ravel()
        # One equation at a time, or rounding would leak between equations in different units.
        zw = moments.sums.zw
        self.first = self._least_squares(moments.root, zw[:, self.columns], zw[:, :m])
        self._robust: dict[Steps, FloatArray] = {}

    def solve(self, root: Any) -> Step:
        """Minimise the criterion with the weight R'R, by least squares on the whitened moments."""
        return self._least_squares(root, self.zx, self.zy[:, None])

    def _least_squares(self, root: Any, zx: FloatArray, zy: FloatArray) -> Step:
        x, y, count = root @ zx, root @ zy, zy.shape[1]
        norms = np.linalg.norm(x, axis=0)
        left, singular, right = np.linalg.svd(x / np.where(norms > 0, norms, 1), False)
        if len(singular) < x.shape[1] or singular[-1] < _SINGULAR:
            raise IdentificationError(
                f"A weight matrix of rank {len(x)}, from {self.moments.sums.clusters:,} entities "
                f"or clusters, cannot identify the coefficients of {listing(self.names, 10)}. "
                f"Use steps=1, or fewer regressors. {CURES}"
            )
        half = right.T / singular / norms[:, None]
        params = half @ (left.T @ y)
        misfit = y - x @ params
        return Step(
            params=params.T.ravel(),
            bread=_each_equation(half @ half.T, count),
            influence=_each_equation(half @ (root.T @ left).T, count),
            weighted=(root.T @ misfit).T.ravel(),
            criterion=float(np.sum(misfit**2)),
            rank=len(x) * count,
        )

    def residual_weights(self, step: Step) -> FloatArray:
        """Return the matrix that turns the scheme's columns into each equation's residuals."""
        weights = np.eye(self.n_dependents, len(self.scheme.columns))
        weights[:, self.columns] = -step.params.reshape(self.n_dependents, -1)
        return weights

    def score_covariance(self, step: Step) -> FloatArray:
        """Return S, the sum over clusters of the outer products of their moments."""
        require_memory(len(self.zy) ** 2, len(self.zy))
        return self.moments.blocks.total(partial(_outer, self.residual_weights(step), None))[0]

    @cached_property
    def first_scores(self) -> FloatArray:
        """S at the one-step estimate."""
        return self.score_covariance(self.first)

    @cached_property
    def second(self) -> Step:
        """The two-step estimate."""
        return self.solve(self.moments.inverse_root(self.first_scores))

    @cached_property
    def iterated(self) -> tuple[Step, FloatArray, int]:
        """The estimate that reproduces its own weight, that weight's S, and the count of steps."""
        step = self.second
        for count in range(3, _MAX_ITERATIONS + 1):
            previous, scores = step, self.score_covariance(step)
            step = self.solve(self.moments.inverse_root(scores))
            change = np.abs(step.params - previous.params)
            floor = 1e-12 * np.abs(step.params)
            if (change <= _CONVERGED * np.sqrt(np.diag(step.bread)) + floor).all():
                return step, scores, count
        raise IdentificationError(
            f"Iterated GMM did not converge in {_MAX_ITERATIONS:,} steps, which suggests weak or "
            f"invalid instruments. Use steps=2. {CURES}"
        )

    def step(self, steps: Steps) -> Step:
        """Return the estimate after so many steps."""
        return self.first if steps == 1 else self.second if steps == 2 else self.iterated[0]

    @property
    def variance_equation(self) -> int:
        """The equation whose residuals give the error variance, as in xtabond2."""
        return LEVEL if self.scheme.levels and self.scheme.h == 1 else TRANSFORMED

    @property
    def variance_rows(self) -> int:
        """The number of those residuals."""
        return int(self.moments.sums.row_counts[self.variance_equation].sum())

    @cached_property
    def error_variance(self) -> FloatArray:
        """The covariance of the equations' idiosyncratic errors, from the first step."""
        weights = self.residual_weights(self.first)
        squares = weights @ self.moments.sums.ww[self.variance_equation] @ weights.T
        np.fill_diagonal(squares, np.maximum(np.diag(squares), 0.0))
        per_row = 2 if self.scheme.transform == "fd" and self.scheme.h > 1 else 1
        return squares / (per_row * self.variance_rows)

    def covariance(self, steps: Steps, robust: bool) -> FloatArray:
        """Return the covariance of the estimate, with no small-sample factor."""
        if robust:
            if self.moments.sums.clusters < 2:
                raise IdentificationError(
                    "Robust standard errors need at least two entities or clusters, and the "
                    "sample has one. Use cov_type='unadjusted'."
                )
            if steps not in self._robust:
                covariance = self._sandwich if steps == 1 else self._corrected(steps)
                self._robust[steps] = (covariance + covariance.T) / 2
            return self._robust[steps]
        if steps != 1:
            return self.step(steps).bread
        k = len(self.names)
        return np.kron(self.error_variance, self.first.bread[:k, :k])

    @cached_property
    def _sandwich(self) -> FloatArray:
        influence = self.first.influence
        if "first_scores" in vars(self):
            return influence @ self.first_scores @ influence.T
        weights = self.residual_weights(self.first)
        return self.moments.blocks.total(partial(_outer, weights, influence))[0]

    def _corrected(self, steps: Steps) -> FloatArray:
        """Allow for the weight's dependence on the previous estimate (Windmeijer)."""
        step = self.step(steps)
        weights = self.residual_weights(self.first if steps == 2 else step)
        direction = step.weighted.reshape(self.n_dependents, -1)
        change = self.moments.blocks.total(partial(_weight_change, weights, direction))[0]
        slope = step.influence @ change[:, :, self.columns].reshape(len(change), -1)
        if steps == 2:
            cross = slope @ step.bread
            return step.bread + cross + cross.T + slope @ self._sandwich @ slope.T
        # At a fixed point the correction feeds back on itself without end.
        scale = np.sqrt(np.diag(step.bread))
        feedback = np.linalg.inv(np.eye(len(slope)) - slope * scale / scale[:, None])
        feedback *= scale[:, None] / scale
        return feedback @ step.bread @ feedback.T


def _each_equation(matrix: FloatArray, count: int) -> FloatArray:
    return matrix if count == 1 else np.kron(np.eye(count), matrix)


def _outer(
    weights: FloatArray, projection: FloatArray | None, rows: Instrumented
) -> tuple[FloatArray]:
    scores = rows.moments(weights @ rows.values)
    scores = rows.block.pool(scores if projection is None else projection @ scores)
    return (scores @ scores.T,)


def _weight_change(
    weights: FloatArray, direction: FloatArray, rows: Instrumented
) -> tuple[FloatArray]:
    """Return minus the derivative of S times `direction`: moments by equations by columns."""
    block, count = rows.block, len(weights)
    scores = rows.moments(weights @ rows.values)
    tilt = block.spread(block.pool(np.einsum("rmn,rcn->mcn", rows.combine(direction), rows.values)))
    along = np.einsum("mc,mcn->n", weights, tilt)
    change = scores @ tilt.reshape(-1, rows.n_entities).T
    change = change.reshape(count, rows.layout.size, count, -1)
    change[range(count), :, range(count)] += rows.cross(rows.values * along)
    return (change.reshape(len(scores), count, -1),)
