"""GMM by numerical search: steps with nonlinear moments, and continuous updating.

References
----------
Hansen, L., J. Heaton and A. Yaron (1996). Finite-sample properties of some alternative GMM
estimators. Journal of Business and Economic Statistics 14, 262-280.

Newey, W. and F. Windmeijer (2009). Generalized method of moments with many weak moment conditions.
Econometrica 77, 687-719.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._optimiser import Minimum, descend, distinct_minima, search
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Scores
from paneldyn.errors import IdentificationError
from paneldyn.gmm.engine.estimation import Steps
from paneldyn.gmm.engine.limits import CURES
from paneldyn.gmm.nonlinear.criteria import FixedWeight, OnSphere, Polynomials, halfway
from paneldyn.gmm.nonlinear.moments import NonlinearMoments

_MAX_ITERATIONS = 300
_CONVERGED = 1e-8  # of a standard error
# On the unit sphere, the weight of the dependent variable below which a point is at infinity.
_INFINITE = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """The lowest minimum of one criterion, in the coordinates x of `NonlinearMoments`.

    Attributes
    ----------
    minima : list
        All that were found, the lowest first.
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

    def solution(self, steps: Steps) -> Solution:
        """Return the estimate after so many steps."""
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
        """The estimate that reproduces its own weight, and the count of steps."""
        step = self.second
        for count in range(3, _MAX_ITERATIONS + 1):
            previous, step = step, self._solve(self.efficient_root(step.t), step.x)
            if (np.abs(step.x - previous.x) <= _CONVERGED * np.sqrt(np.diag(step.bread))).all():
                return step, count
        raise IdentificationError(
            f"Iterated GMM did not converge in {_MAX_ITERATIONS:,} steps, which suggests weak or "
            f"invalid moments. Use steps=2. {CURES}"
        )

    def covariance(self, t: FloatArray) -> FloatArray:
        """Return S, the sum over clusters of the outer products of their scores."""
        return Scores(self.moments.blocks, partial(self.moments.recipe.scores, t)).covariance

    def efficient_root(self, t: FloatArray) -> FloatArray:
        """Return the root of the inverse of S, and raise if there is none."""
        size, count = self.moments.size, self.moments.count
        if size >= count:
            raise IdentificationError(
                f"There are {size:,} moments for {count:,} entities or clusters. To estimate their "
                f"covariance, which is the weight, there must be fewer moments than those. {CURES}"
            )
        if len(root := inverse_root(self.covariance(t))) < size:
            raise IdentificationError(
                f"The covariance of the moments is singular: it has rank {len(root):,} for "
                f"{size:,} moments, so it gives no weight. Some date may have fewer entities than "
                f"moments, or a dummy may concern one entity. {CURES}"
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
        basis = inverse_root(np.tensordot(whitened, whitened, axes=([0, 2], [0, 2])))
        if len(basis) < basis.shape[1]:
            raise IdentificationError("The model fits exactly, so its moments have no covariance.")
        return basis

    def updated_minima(
        self, starts: FloatArray, kept: BoolArray | None = None, at_infinity: bool = False
    ) -> list[Minimum]:
        """Minimise the continuously updated criterion from some t, perhaps of some moments only.

        It does not change with the length of t. So the search runs on the unit sphere, where
        infinity is the circle at which the first entry of t is zero. The minima are such t.
        """
        (clusters, ones), basis = self.clusters, self._basis
        clusters = (clusters if kept is None else clusters.only(kept)).recombined(basis)
        normal = basis[:, 0] / np.linalg.norm(basis[:, 0]) * at_infinity
        objective = OnSphere(partial(clusters.updated, ones=ones), normal, 1)
        found = search(objective, np.linalg.solve(basis.T, starts.T).T)
        oriented = [
            replace(m, params=m.params * np.copysign(1.0, m.params @ basis[:, 0])) for m in found
        ]
        scale = np.linalg.norm(basis[:, 0])
        return [
            replace(m, params=m.params @ basis / scale)
            for m in distinct_minima(oriented, len(basis))
        ]

    @cached_property
    def updated_starts(self) -> FloatArray:
        """As values of t: the two-step estimate, the trials with its weight, and far points."""
        near = np.insert(self._starts(self.second.root, self.second.x), 0, 1.0, axis=1)
        if self.at_infinity is None:
            return near
        between = halfway(self.second.t, self._directions, np.linalg.inv(self._basis.T))
        return np.vstack([near, between, self.at_infinity.params])

    @cached_property
    def updated(self) -> Solution:
        """The continuously updated estimate."""
        found = self.updated_minima(self.updated_starts)
        if found[0].params[0] < _INFINITE:
            raise IdentificationError(
                "The continuously updated criterion has its minimum at infinity: it keeps falling "
                "as the coefficients grow, so the moments do not identify them. Use steps=2, with "
                "robust_conf_int for the interval."
            )
        finite = (m for m in found if m.params[0] >= _INFINITE)
        minima = [replace(m, params=m.params[1:] / m.params[0]) for m in finite]
        (clusters, ones), t = self.clusters, np.r_[1.0, minima[0].params]
        at, scores = clusters.updated(t, ones), clusters.scores(t)
        root, bread = inverse_root(scores @ scores.T), _inverse(at.curvature[1:, 1:])
        jacobian = root @ (clusters.slopes(t)[:, 1:] @ at.remainders)
        return Solution(minima, root, at.multipliers, bread, bread @ jacobian.T @ root)

    @cached_property
    def at_infinity(self) -> Minimum | None:
        """The least continuously updated criterion as the slopes, if any, grow without bound."""
        if not len(self._directions):
            return None
        return self.updated_minima(self._directions, at_infinity=True)[0]


def _is_positive(hessian: FloatArray) -> bool:
    return len(inverse_root(hessian)) == len(hessian)


def _inverse(hessian: FloatArray) -> FloatArray:
    root = inverse_root(hessian)
    if len(root) < len(hessian):
        raise IdentificationError(
            "The criterion is flat at its lowest point, which may lie at infinity, so the moments "
            "do not identify the coefficients. Use other instruments, or fewer regressors."
        )
    return root.T @ root
