"""Tests of one coefficient that keep their size when the instruments are weak or many.

The coefficient is fixed, and the continuously updated criterion Q is minimised over the others.
Q is the explained sum of squares in a regression of ones on the N clusters' q scores, so it is
referred to Hotelling's distribution, which allows for the noise in S. Against the chi-squared
distribution it would hardly ever reject when q is a sizeable part of N.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from paneldyn._linalg import pivoted_inverse
from paneldyn._optimiser import Minimum
from paneldyn._typing import FloatArray
from paneldyn.gmm.engine.cluster_moments import ClusterMoments
from paneldyn.gmm.nonlinear.criteria import halfway
from paneldyn.gmm.weak.criterion import LinearCriterion
from paneldyn.inference.leverage import is_effect

Intervals: TypeAlias = list[tuple[float, float]]

# The share of the KJ test's significance level that goes to K. J has the rest.
_SHARE_OF_K = 0.8
# KJ is used if underidentification of the other coefficients has a p-value below this.
_IDENTIFIED = 0.001
# The scan takes equal steps in the angle of (value - estimate) / (so many standard errors).
_SCAN_POINTS, _SCAN_ERRORS = 33, 5
_CLOSE = 3  # the scan's step is halved where the p-value is within this factor of alpha
_FRESH_EVERY = 6  # a point of the scan takes one in so many starts, and its neighbours the others
# A rough p-value below this share of alpha is a rejection, whatever its last digits are.
_NEGLIGIBLE = 1e-4


class Outcome(NamedTuple):
    """The test of one value. `k`, `p_k` and `p_j` are NaN unless the method is KJ."""

    pvalue: float
    s: float
    k: float = np.nan
    p_k: float = np.nan
    p_j: float = np.nan


class _Point(NamedTuple):
    """One value in the scan for a confidence set."""

    angle: float
    minimum: Minimum
    pvalue: float


def hotelling(criterion: float, df: int, count: int, n_moments: int) -> float:
    """Return the p-value of (N - q) Q / (df (N - Q)) in F(df, N - q)."""
    share = min(max(criterion / count, 0.0), 1.0)
    return float(special.betainc((count - n_moments) / 2, df / 2, 1 - share))


class _OneCoefficient:
    """The base of both tests: how the one-step estimates change when coefficient j moves by x.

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

    With a_i a cluster's influence on the coefficient, and -c_i its derivative by the coefficient,

        Q = x^2 / sum (a_i - x c_i)^2.
    """

    method = "S"

    def __init__(self, moments: ClusterMoments, j: int) -> None:
        super().__init__(moments, j)
        by_column = np.tensordot(self.influence, moments.products, axes=1)
        self._a, self._c = by_column[0], self.follow @ by_column[1:]

    def outcome(self, value: float) -> Outcome:
        """Test one value."""
        x = value - self.estimate
        criterion = float(x**2 / np.sum((self._a - x * self._c) ** 2))
        return Outcome(hotelling(criterion, 1, self.moments.count, 1), criterion)

    def curve(self, values: FloatArray) -> FloatArray:
        """Return the p-values of some values."""
        return np.array([self.outcome(value).pvalue for value in values])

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
    therefore gets several searches: from the one-step estimate, from the minimum of Q, from the
    best point at which another coefficient is infinite, and from halfway to other such points.

    Attributes
    ----------
    others_unidentified : float
        The p-value of the robust Cragg-Donald test on the other regressors alone; 0 if all of
        them are their own instruments.
    """

    def __init__(self, moments: ClusterMoments, j: int, method: str) -> None:
        super().__init__(moments, j)
        slopes = [c for c, name in enumerate(moments.names) if c != j and not is_effect(name)]
        rivals = [c for c in moments.instrumented if c != j]
        follows = np.r_[False, ~np.isin(np.arange(len(self.follow)), [j, *slopes, *rivals])]
        self._criterion = LinearCriterion(moments.products, moments.ones, follows)
        self._scale = _SCAN_ERRORS * np.linalg.norm(self.influence @ moments.products[:, 0])
        self._ceiling, far = self._cragg_donald(rivals)
        self.others_unidentified = hotelling(
            self._ceiling, self.df + 1, moments.count, moments.n_moments
        )
        if method == "auto":
            method = "KJ" if self.others_unidentified < _IDENTIFIED else "S"
        self.method = method

        one_step = np.eye(1 + len(self.follow))[0]
        directions = self._on_the_left(list(dict.fromkeys([*rivals, *slopes])))
        far = [*far, *halfway(one_step, directions, self._criterion.coordinates)]
        lowest = self._criterion.minimise(np.array([one_step, *far])).params
        self._lowest_angle = self._angle_of(lowest)
        self._starts = [one_step, lowest, *far]

    def _angle_of(self, weights: FloatArray) -> float:
        """Return the angle of the coefficient in a residual with these weights."""
        weights = weights * np.copysign(1.0, weights[0])
        return float(np.arctan2(-weights[1 + self.j], weights[0] * self._scale))

    @property
    def _others(self) -> list[int]:
        """The places of the other regressors among the columns."""
        return [1 + c for c in range(len(self.follow)) if c != self.j]

    def _on_the_left(self, regressors: list[int]) -> FloatArray:
        """Fit each of some other regressors on the rest, and return the residuals' weights."""
        identity = np.eye(1 + len(self.follow))
        fits = [
            self.moments.one_step(identity[1 + left], [c for c in self._others if c != 1 + left])
            for left in regressors
        ]
        return np.reshape(fits, (-1, len(identity)))

    def _cragg_donald(self, rivals: list[int]) -> tuple[float, list[FloatArray]]:
        """Return the least Q of any combination of the other regressors, and its weights if any.

        That combination is feasible at every tested value, so it bounds the profile of Q.
        """
        if not rivals:
            return np.inf, []
        products = self.moments.products.take(self._others, axis=1)
        criterion = LinearCriterion(products, self.moments.ones)
        least = criterion.minimise(self._on_the_left(rivals)[:, self._others])
        return least.value, [least.params @ np.eye(1 + len(self.follow))[self._others]]

    def outcome(self, value: float) -> Outcome:
        """Test one value."""
        angle = np.arctan((value - self.estimate) / self._scale)
        return self._outcome(self._search(angle, self._starts))

    def intervals(self, alpha: float) -> Intervals:
        """Scan the whole line, infinity included, and find each point where the verdict changes."""
        if self.method == "S" and self._p_of_s(self._ceiling) >= alpha:
            return [(-np.inf, np.inf)]
        angles = np.sort([*np.linspace(-np.pi / 2, np.pi / 2, _SCAN_POINTS), self._lowest_angle])
        points = self._scan(angles[:-1], alpha * _NEGLIGIBLE)
        points.append(points[0]._replace(angle=angles[-1]))  # the line's two ends are one point
        points = sorted([*points, *self._between(points, alpha)], key=lambda point: point.angle)
        self._confirm(points, alpha)
        crossings = [self._crossing(points[n], points[n + 1], alpha) for n in _turns(points, alpha)]
        ends = (self.estimate + self._scale * np.tan(crossings)).tolist()
        if points[0].pvalue >= alpha:
            ends = [-np.inf, *ends, np.inf]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def curve(self, values: FloatArray) -> FloatArray:
        """Return the p-values of ascending values, found as in the scan of `intervals`."""
        points = self._scan(np.arctan((values - self.estimate) / self._scale), _NEGLIGIBLE**2)
        return np.array([point.pvalue for point in points])

    def _scan(self, angles: FloatArray, floor: float) -> list[_Point]:
        """Minimise Q at each angle, starting also from the minima at both neighbouring angles.

        A p-value below `floor` may come from the screen, and so be approximate.
        """
        minima: list[Minimum] = []
        for n, angle in enumerate(angles):
            is_first = n == 0 or angle == self._lowest_angle
            fresh = self._starts if is_first else self._starts[n % _FRESH_EVERY :: _FRESH_EVERY]
            starts = [*fresh, *(m.params for m in minima[-1:])]
            minima.append(self._search(angle, starts, rough=True))
        for n in reversed(range(len(angles) - 1)):
            handed = self._search(angles[n], [minima[n + 1].params], rough=True)
            minima[n] = min(minima[n], handed, key=lambda minimum: minimum.value)
        points = [self._point(a, m, rough=True) for a, m in zip(angles, minima, strict=True)]
        for n, point in enumerate(points):
            if self._criterion.screen is not None and point.pvalue > floor:
                nearby = [minimum.params for minimum in minima[max(n - 1, 0) : n + 2]]
                points[n] = self._point(point.angle, self._search(point.angle, nearby))
        return points

    def _point(self, angle: float, minimum: Minimum, rough: bool = False) -> _Point:
        return _Point(angle, minimum, self._outcome(minimum, rough).pvalue)

    def _between(self, points: list[_Point], alpha: float) -> Iterator[_Point]:
        """Look for the pieces and the gaps that are narrower than a step of the scan.

        They lie around the local minima of Q, and where the verdict is close.
        """
        values = np.array([point.minimum.value for point in points[:-1]])
        is_dip = (values < np.roll(values, 1)) & (values < np.roll(values, -1))
        for n in np.flatnonzero(is_dip):
            if points[n].pvalue < alpha:
                bottom = self._criterion.minimise(points[n].minimum.params[None]).params
                angle = self._angle_of(bottom)
                yield self._point(angle, self._search(angle, [bottom, *self._starts]))
        for pair in pairwise(points):
            if any(alpha / _CLOSE < point.pvalue < alpha * _CLOSE for point in pair):
                angle = (pair[0].angle + pair[1].angle) / 2
                yield self._point(angle, self._search(angle, [p.minimum.params for p in pair]))

    def _confirm(self, points: list[_Point], alpha: float) -> None:
        """Search from all starts beside each end of the set, which a lower minimum may move."""
        done = {0, len(points) - 1}  # at infinity the scan has done so
        while beside := {n + side for n in _turns(points, alpha) for side in (0, 1)} - done:
            for n in sorted(beside):
                nearby = [point.minimum.params for point in points[n - 1 : n + 2]]
                angle = points[n].angle
                points[n] = self._point(angle, self._search(angle, [*nearby, *self._starts]))
            done |= beside

    def _crossing(self, left: _Point, right: _Point, alpha: float) -> float:
        """Find the angle between two of the scan's at which the p-value passes `alpha`."""
        from scipy.optimize import brentq  # slow to import, and seldom needed

        starts = [left.minimum.params, right.minimum.params]
        known = {left.angle: left.pvalue, right.angle: right.pvalue}

        def excess(angle: float) -> float:
            if angle in known:
                return known[angle] - alpha
            return self._outcome(self._search(angle, starts)).pvalue - alpha

        return brentq(excess, left.angle, right.angle, xtol=1e-8)

    def _search(self, angle: float, starts: list[FloatArray], rough: bool = False) -> Minimum:
        """Minimise Q with the coefficient at the estimate plus scale * tan(angle)."""
        restriction = np.zeros(1 + len(self.follow))
        restriction[[0, 1 + self.j]] = self._scale * np.sin(angle), np.cos(angle)
        # Each start is moved to that value as the one-step estimate would be.
        moved = np.array(starts)
        moved = np.cos(angle) * moved - np.outer(moved @ restriction, np.r_[0.0, self.follow])
        return self._criterion.minimise(moved, restriction, rough)

    def _p_of_s(self, criterion: float) -> float:
        return hotelling(criterion, self.df, self.moments.count, self.moments.n_moments)

    def _outcome(self, minimum: Minimum, rough: bool = False) -> Outcome:
        criterion, count, n_moments = minimum.value, self.moments.count, self.moments.n_moments
        if self.method == "S":
            return Outcome(self._p_of_s(criterion), criterion)
        # K is zero at the maxima of Q too. There J = Q - K rejects.
        k = self._criterion.score_statistic(minimum.params, rough)
        rest = max(count - criterion, np.finfo(float).eps)
        p_k = float(special.fdtrc(1, count - n_moments, (count - n_moments) * k / rest))
        p_j = hotelling(criterion - k, self.df - 1, count, n_moments - 1)
        pvalue = min(1.0, p_k / _SHARE_OF_K, p_j / (1 - _SHARE_OF_K))
        return Outcome(pvalue, criterion, k, p_k, p_j)


def _turns(points: list[_Point], alpha: float) -> list[int]:
    """Return the places of the points whose verdict differs from the next one's."""
    return np.flatnonzero(np.diff([point.pvalue < alpha for point in points])).tolist()


def underidentification(moments: ClusterMoments, j: int) -> float:
    """Return Hansen's statistic for regressor j, fitted on the others with the same instruments."""
    identity = np.eye(1 + len(moments.estimate))
    others = [c for c in range(1, len(identity)) if c != 1 + j]
    return moments.two_step_criterion(identity[1 + j], others)
