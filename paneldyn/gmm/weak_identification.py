"""Tests of one coefficient that keep their size when the instruments are weak or many.

The coefficient is fixed, and the continuously updated criterion Q is minimised over the others.
Q is the explained sum of squares in a regression of ones on the N clusters' q scores, so it is
referred to Hotelling's distribution, which allows for the noise in S. Against the chi-squared
distribution it would hardly ever reject when q is a sizeable part of N.

References
----------
Stock, J. and J. Wright (2000). GMM with weak identification. Econometrica 68, 1055-1096.

Kleibergen, F. (2005). Testing parameters in GMM without assuming that they are identified.
Econometrica 73, 1103-1123.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize, special

from paneldyn._linalg import pivoted_inverse
from paneldyn._typing import FloatArray
from paneldyn.gmm.cluster_moments import ClusterMoments
from paneldyn.gmm.updating import LinearCriterion

Intervals: TypeAlias = list[tuple[float, float]]

# The part of KJ's level that goes to K. J has the rest.
_SHARE_OF_K = 0.8
# KJ is used if underidentification of the other coefficients has a p-value below this.
_IDENTIFIED = 0.001
# The scan takes equal steps in the angle of (value - estimate) / (so many standard errors).
_SCAN_POINTS, _SCAN_ERRORS = 41, 5
_MOST_REFINEMENTS = 16  # a smooth crossing needs about 7, and only a jump more


class Outcome(NamedTuple):
    """The test of one value. `k`, `p_k` and `p_j` are NaN unless the method is KJ."""

    pvalue: float
    s: float
    k: float = np.nan
    p_k: float = np.nan
    p_j: float = np.nan


def hotelling(criterion: float, df: int, count: int, n_moments: int) -> float:
    """Return the p-value of (N - q) Q / (df (N - Q)) in F(df, N - q)."""
    share = min(max(criterion / count, 0.0), 1.0)
    return float(special.betainc((count - n_moments) / 2, df / 2, 1 - share))


class _OneCoefficient:
    """What both tests share: the one-step estimates when coefficient j is moved by x.

    Attributes
    ----------
    follow : ndarray
        The change in all coefficients for x = 1: column j of (X'ZAZ'X)^-1, over its entry j.
    influence : ndarray
        The weights that turn a cluster's scores into its influence on coefficient j.
    """

    def __init__(self, moments: ClusterMoments, j: int) -> None:
        self.moments, self.j, self.estimate = moments, j, float(moments.estimate[j])
        zx = moments.sums[:, 1:]
        column = pivoted_inverse(zx.T @ zx)[j]
        self.follow, self.influence = column / column[j], zx @ column
        self.df = moments.n_moments - len(column) + 1


class ExactTest(_OneCoefficient):
    """The S test of an exactly identified model, which has a closed form.

    With a_i a cluster's influence on the coefficient, and c_i its fall as the coefficient rises,

        Q = x^2 / sum (a_i - x c_i)^2.
    """

    method = "S"

    def __init__(self, moments: ClusterMoments, j: int) -> None:
        super().__init__(moments, j)
        by_column = np.tensordot(self.influence, moments.products, axes=1)
        self._a, self._c = by_column[0], self.follow @ by_column[1:]

    def outcomes(self, values: FloatArray) -> list[Outcome]:
        """Test each of some values."""
        moves = values - self.estimate
        criteria = (x**2 / np.sum((self._a - x * self._c) ** 2) for x in moves)
        return [Outcome(hotelling(q, 1, self.moments.count, 1), q) for q in criteria]

    def intervals(self, alpha: float) -> Intervals:
        """Solve Q <= its critical value, which is a quadratic inequality in x."""
        count, a, c = self.moments.count, self._a, self._c
        critical = count * (1 - special.betaincinv((count - 1) / 2, 0.5, alpha))
        square, half_linear, constant = 1 - critical * c @ c, critical * a @ c, -critical * a @ a
        discriminant = half_linear**2 - square * constant
        if discriminant <= 0:
            return [(-np.inf, np.inf)]
        roots = (-half_linear + np.array([-1, 1]) * np.sqrt(discriminant)) / square
        low, high = np.sort(self.estimate + roots).tolist()
        return [(low, high)] if square > 0 else [(-np.inf, low), (high, np.inf)]


class ProfiledTest(_OneCoefficient):
    """The S or the KJ test of an overidentified model.

    KJ has more power, but rejects too often if the other coefficients are weakly identified. So
    the method "auto" takes it only if they clearly are identified, whatever the value tested.

    Q can have several minima, and a search that stops in a high one rejects wrongly. Each value
    therefore gets up to three searches: from the one-step estimate and from the minimum of Q, both
    moved to that value, and from the best point at which another coefficient is infinite.

    Parameters
    ----------
    instrumented : list of int
        The coefficients whose regressors are not their own instruments.

    Attributes
    ----------
    others_unidentified : float
        The p-value of the robust Cragg-Donald test on the other regressors alone; 0 if all of
        them are their own instruments.
    """

    def __init__(
        self, moments: ClusterMoments, j: int, instrumented: list[int], method: str
    ) -> None:
        super().__init__(moments, j)
        self._criterion = LinearCriterion(moments.products, moments.ones)
        self._scale = _SCAN_ERRORS * np.linalg.norm(self.influence @ moments.products[:, 0])
        self._ceiling, self._far = self._cragg_donald([c for c in instrumented if c != j])
        self.others_unidentified = hotelling(
            self._ceiling, self.df + 1, moments.count, moments.n_moments
        )
        if method == "auto":
            method = "KJ" if self.others_unidentified < _IDENTIFIED else "S"
        self.method = method

        one_step = np.eye(1 + len(self.follow))[0]
        criteria, weights = self._criterion.minimise(np.array([one_step, *self._far]))
        lowest = weights[criteria.argmin()]
        lowest *= np.copysign(1.0, lowest[0])
        self._lowest_angle = np.arctan2(-lowest[1 + j], lowest[0] * self._scale)
        self._anchors = [one_step, lowest]

    def _cragg_donald(self, rivals: list[int]) -> tuple[float, list[FloatArray]]:
        """Return the least Q of any combination of the other regressors, and its weights if any.

        That combination is within reach at every value, so the profile of Q never exceeds it.
        """
        if not rivals:
            return np.inf, []
        moments, identity = self.moments, np.eye(1 + len(self.follow))
        others = [c for c in range(1, len(identity)) if c != 1 + self.j]
        starts = [
            moments.one_step(identity[1 + left], [c for c in others if c != 1 + left])[others]
            for left in rivals
        ]
        criterion = LinearCriterion(moments.products[:, others], moments.ones)
        criteria, weights = criterion.minimise(np.array(starts))
        return criteria.min(), [weights[criteria.argmin()] @ identity[others]]

    def outcomes(self, values: FloatArray) -> list[Outcome]:
        """Test each of some values."""
        return self._at_angles(np.arctan((values - self.estimate) / self._scale))

    def intervals(self, alpha: float) -> Intervals:
        """Scan the whole line, infinity included, and find each point where the verdict changes."""
        if self.method == "S" and self._outcome(self._ceiling, np.zeros(0)).pvalue >= alpha:
            return [(-np.inf, np.inf)]
        # A set that is narrower than a step of the scan lies around the minimum of Q.
        angles = np.sort([*np.linspace(-np.pi / 2, np.pi / 2, _SCAN_POINTS), self._lowest_angle])
        pvalues = [outcome.pvalue for outcome in self._at_angles(angles[:-1])]
        scanned = dict(zip(angles, [*pvalues, pvalues[0]], strict=True))  # the two ends are one

        def excess(angle: float) -> float:
            if angle not in scanned:
                scanned[angle] = self._at_angles(np.array([angle]))[0].pvalue
            return scanned[angle] - alpha

        crossings = [
            optimize.brentq(excess, left, right, xtol=1e-9, maxiter=_MOST_REFINEMENTS, disp=False)
            for left, right in pairwise(angles)
            if (excess(left) >= 0) != (excess(right) >= 0)
        ]
        ends = (self.estimate + self._scale * np.tan(crossings)).tolist()
        if pvalues[0] >= alpha:
            ends = [-np.inf, *ends, np.inf]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _at_angles(self, angles: FloatArray) -> list[Outcome]:
        """Test the coefficient at the estimate plus scale * tan(angle), for each angle."""
        identity, follow = np.eye(1 + len(self.follow)), np.r_[0.0, self.follow]
        cosines, sines = np.cos(angles)[:, None], self._scale * np.sin(angles)[:, None]
        restrictions = sines * identity[0] + cosines * identity[1 + self.j]
        starts = [cosines * t - (restrictions @ t)[:, None] * follow for t in self._anchors]
        starts += [np.tile(t, (len(angles), 1)) for t in self._far]
        criteria, weights = self._criterion.minimise(
            np.vstack(starts), np.tile(restrictions, (len(starts), 1))
        )
        best = criteria.reshape(len(starts), -1).argmin(axis=0) * len(angles)
        return [self._outcome(criteria[n], weights[n]) for n in best + np.arange(len(angles))]

    def _outcome(self, criterion: float, weights: FloatArray) -> Outcome:
        count, n_moments = self.moments.count, self.moments.n_moments
        if self.method == "S":
            return Outcome(hotelling(criterion, self.df, count, n_moments), criterion)
        # K is zero at the maxima of Q too. There J = Q - K rejects.
        k = self._criterion.score_statistic(weights)
        rest = max(count - criterion, np.finfo(float).eps)
        p_k = float(special.fdtrc(1, count - n_moments, (count - n_moments) * k / rest))
        p_j = hotelling(criterion - k, self.df - 1, count, n_moments - 1)
        pvalue = min(1.0, p_k / _SHARE_OF_K, p_j / (1 - _SHARE_OF_K))
        return Outcome(pvalue, criterion, k, p_k, p_j)


def underidentification(moments: ClusterMoments, j: int) -> float:
    """Return Hansen's statistic for regressor j, fitted on the others with the same instruments.

    References
    ----------
    Windmeijer, F. (2024). Testing underidentification in linear models, with applications to
    dynamic panel and asset pricing models. Journal of Econometrics 240.
    """
    identity = np.eye(1 + len(moments.estimate))
    others = [c for c in range(1, len(identity)) if c != 1 + j]
    return moments.two_step_criterion(identity[1 + j], others)
