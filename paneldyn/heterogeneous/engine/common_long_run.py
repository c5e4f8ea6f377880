"""The likelihood of the pooled mean group, from each entity's own unrestricted regression.

In A(L) y = B(L) x + error, a common long run theta means B_i(1) = theta A_i(1) in every entity.
Let u be least squares' estimate of (A(1), B(1)), P the inverse of its covariance over the errors'
variance, and g = (1, theta). The restriction adds to the residual sum of squares

    min over a of (u - a g)' P (u - a g),    at the speed of adjustment a = g'Pu / g'Pg.

So the search for theta needs only these small arrays, and does not depend on whether the model is
written in levels or in error-correction form. Entities run along the first axis here.

The search runs in a basis of the long-run variables in which the sum of their P is I, so that
nearly collinear ones, such as the powers of a year, cost it no precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paneldyn._linalg import inverse_root, pivoted_inverse
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.errors import IdentificationError
from paneldyn.heterogeneous.engine.estimates import mean_influence
from paneldyn.heterogeneous.engine.least_squares import EntityFits
from paneldyn.heterogeneous.engine.regressions import Regressions

_MOST_STEPS = 1000
_CANDIDATES = 6
# Both are squared distances in standard errors.
_CONVERGED, _SAME_MAXIMUM = 1e-16, 1e-4
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Unrestricted:
    """Each entity's least squares estimates, and what they say about A(1) and B(1).

    Attributes
    ----------
    params, root : ndarray
        The estimates, and R such that R R' = (X'X)^-1.
    totals, precision : ndarray
        u and P. P is zero for a variable whose B(1) is not identified in that entity.
    loadings : ndarray
        F, the derivative of u in the coefficients.
    basis : ndarray
        The matrix that turns theta into the long-run effects of the variables themselves.
    """

    params: FloatArray
    root: FloatArray
    loadings: FloatArray
    totals: FloatArray
    precision: FloatArray
    rss: FloatArray
    nobs: IntArray
    basis: FloatArray

    @classmethod
    def of(
        cls,
        regressions: Regressions,
        dynamics: Dynamics,
        common: Sequence[DistributedLag],
        part: EntityFits | None = None,
        parts: int = 1,
    ) -> Unrestricted:
        """Read the regressions, for the variables whose long run is `common`.

        In a jackknife that splits the rows into `parts` subsamples, `part` has the fits on one of
        them.
        """
        fits, used = part or regressions.fits, regressions.used
        loadings = total_loadings(dynamics, common)
        params, root = fits.params[:, used].T, fits.root[..., used].transpose(2, 0, 1)
        totals = params @ loadings.T
        totals[:, 0] += dynamics.own.sum()
        known = ~((loadings != 0) @ ~regressions.estimable(parts)[:, used]).T[:, :, None]
        # P = K'K. Unit columns stand in for the totals that an entity lacks.
        factor = np.concatenate([known * (loadings @ root), ~known * np.eye(len(loadings))], axis=2)
        triangle = np.asarray(np.linalg.qr(factor.swapaxes(1, 2), mode="r"))
        k = (known * np.linalg.inv(triangle)).swapaxes(1, 2)
        turn = np.eye(len(loadings))
        turn[1:, 1:] = np.linalg.qr(k[..., 1:].reshape(-1, len(common)), mode="r")
        back = np.linalg.inv(turn)
        k = k @ back
        return cls(
            params,
            root,
            turn @ loadings,
            totals @ turn.T,
            k.swapaxes(1, 2) @ k,
            fits.rss[used],
            fits.nobs[used],
            back[1:, 1:],
        )

    @cached_property
    def gain(self) -> FloatArray:
        """(X'X)^-1 F'P: how the coefficients move when u is restricted."""
        return self.root @ (self.loadings @ self.root).swapaxes(1, 2) @ self.precision


def total_loadings(dynamics: Dynamics, common: Sequence[DistributedLag]) -> FloatArray:
    """Return the derivative of A(1), and of each `common` variable's B(1), in the coefficients."""
    sums = [variable.loadings(dynamics.names).sum(axis=0) for variable in common]
    return np.array([-dynamics.feedback.sum(axis=0), *sums])


def raising(
    dynamics: Dynamics, common: Sequence[DistributedLag], at_latest_date: bool
) -> FloatArray:
    """Return the change in the coefficients that raises each common B(1) by 1, and leaves A(1).

    If the formula allows, only the coefficient of the variable's latest or earliest lag changes.
    """
    loadings = total_loadings(dynamics, common)
    by_lag = [variable.loadings(dynamics.names) for variable in dynamics.variables]
    first_rows = np.cumsum([0, *map(len, by_lag)])
    places = [dynamics.variables.index(x) for x in common]
    rows = [
        first_rows[j] + max(x.first, 0) if at_latest_date else first_rows[j + 1] - 1
        for j, x in zip(places, common, strict=True)
    ]
    raises = np.linalg.pinv(np.concatenate(by_lag))[:, rows]
    return raises + np.linalg.pinv(loadings) @ (np.eye(len(loadings))[:, 1:] - loadings @ raises)


class Profile:
    """The likelihood at one `theta`, with every entity's other parameters concentrated out."""

    def __init__(self, entities: Unrestricted, theta: FloatArray) -> None:
        self.entities, self.theta = entities, theta
        self.g = np.append(1.0, theta)
        self.pg = np.einsum("nij,j->ni", entities.precision, self.g)
        self.gpg = self.pg @ self.g
        self.speed = np.einsum("ni,ni->n", self.pg, entities.totals) / self.gpg
        self.gap = entities.totals - self.speed[:, None] * self.g
        self.weighted_gap = np.einsum("nij,nj->ni", entities.precision, self.gap)
        rss = entities.rss + np.einsum("ni,ni->n", self.gap, self.weighted_gap)
        self.variance = rss / entities.nobs
        self.llf = float(-entities.nobs @ (np.log(2 * np.pi * self.variance) + 1) / 2)

    @property
    def long_run(self) -> FloatArray:
        """The common long-run effects."""
        return self.entities.basis @ self.theta

    @property
    def usual_covariance(self) -> FloatArray:
        """The covariance of `long_run` from the `information`."""
        return self.entities.basis @ pivoted_inverse(self.information) @ self.entities.basis.T

    @cached_property
    def scores(self) -> FloatArray:
        """Each entity's derivative of the log-likelihood in theta."""
        return (self.speed / self.variance)[:, None] * self.weighted_gap[:, 1:]

    @cached_property
    def speed_slopes(self) -> FloatArray:
        """The derivative of each entity's speed in theta."""
        return (self.weighted_gap - self.speed[:, None] * self.pg)[:, 1:] / self.gpg[:, None]

    @cached_property
    def information_given_speeds(self) -> FloatArray:
        """The sum of a^2 / sigma^2 X'M_W X, for the long-run regressors X and short-run terms W."""
        return np.tensordot(self.speed**2 / self.variance, self.entities.precision, 1)[1:, 1:]

    @cached_property
    def information(self) -> FloatArray:
        """The inverse of the usual covariance of theta, which projects out y - theta'x too."""
        weights = self.speed**2 / self.variance / self.gpg
        return self.information_given_speeds - _outer_sum(self.pg[:, 1:], weights)

    @cached_property
    def curvature(self) -> FloatArray:
        """Minus the second derivative of the log-likelihood in theta."""
        through_speeds = _outer_sum(self.speed_slopes, self.gpg / self.variance)
        through_variances = _outer_sum(self.scores, 2 / self.entities.nobs)
        return self.information_given_speeds - through_speeds - through_variances

    @cached_property
    def params(self) -> FloatArray:
        """Each entity's coefficients under the restriction."""
        return self.entities.params - np.einsum("nij,nj->ni", self.entities.gain, self.gap)

    @cached_property
    def influence_on_theta(self) -> FloatArray:
        """How each entity moves theta, as figures by entities."""
        return pivoted_inverse(self.curvature) @ self.scores.T

    def influence_if_left_out(self) -> FloatArray:
        """Return each entity's (sum H - H_i)^-1 s_i on `long_run`, as figures by entities.

        s_i is its score and H_i its `curvature`. Without H_i this is the step that leaving the
        entity out would undo, which is larger than its share of the sandwich.
        """
        own = (self.speed**2 / self.variance)[:, None, None] * self.entities.precision[:, 1:, 1:]
        for vectors, weights in (
            (self.speed_slopes, self.gpg / self.variance),
            (self.scores, 2 / self.entities.nobs),
        ):
            own -= np.einsum("n,ni,nj->nij", weights, vectors, vectors)
        steps = np.linalg.solve(self.curvature - own, self.scores[..., None])[..., 0]
        return self.entities.basis @ steps.T

    def influence(self, known: BoolArray) -> FloatArray:
        """Return how each entity (column) moves the mean coefficients and `long_run`.

        Each mean is over the entities in which the coefficient is `known`.
        """
        gain, on_theta = self.entities.gain * known[:, :, None], self.influence_on_theta
        slopes = (gain @ self.g).T @ self.speed_slopes + np.tensordot(self.speed, gain, 1)[:, 1:]
        directly = mean_influence(np.where(known, self.params, np.nan)).T
        on_means = directly + slopes @ on_theta / known.sum(axis=0)[:, None]
        return np.concatenate([on_means, self.entities.basis @ on_theta])

    def restricted_root(self) -> FloatArray:
        """Return `Unrestricted.root` for the regressions in which theta is known."""
        root, loadings = self.entities.root, self.entities.loadings
        restrictions = loadings[1:] - np.outer(self.theta, loadings[0])
        basis = np.linalg.qr((restrictions @ root).swapaxes(1, 2)).Q
        return root - root @ basis @ basis.swapaxes(1, 2)

    def entity_covariances(self, of_long_run: FloatArray) -> FloatArray:
        """Return s^2 (Z'Z)^-1 + H V H' for each entity's `params`, as ``xtpmg, full`` does.

        The first term takes the long run as known. V is the covariance `of_long_run`, and H the
        derivative of the coefficients in the long run, less the terms whose mean is zero.
        """
        root, gain = self.restricted_root(), self.entities.gain
        through_speed = (gain @ self.g)[..., None] * (self.pg[:, 1:] / self.gpg[:, None])[:, None]
        slopes = self.speed[:, None, None] * (gain[..., 1:] - through_speed)
        slopes = slopes @ np.linalg.inv(self.entities.basis)
        given_long_run = self.variance[:, None, None] * root @ root.swapaxes(1, 2)
        return given_long_run + slopes @ of_long_run @ slopes.swapaxes(1, 2)


def maximise(entities: Unrestricted) -> tuple[Profile, Profile | None]:
    """Return the highest maximum that three starts reach, and the next if they reach several.

    The starts are the pooled regression of y on x, the median of the entities' own long runs, and
    the long run with the highest likelihood among the few entities that adjust most clearly.
    """
    totals = entities.totals
    adjusts = totals[:, 0] != 0
    own = totals[adjusts, 1:] / totals[adjusts, :1]
    explained = np.einsum("ni,nij,nj->n", totals, entities.precision, totals) / entities.rss
    clearest = own[np.argsort(-explained[adjusts])[:_CANDIDATES]]
    starts = [
        _pooled_start(entities),
        Profile(entities, np.median(own, axis=0)),
        max((Profile(entities, theta) for theta in clearest), key=lambda start: start.llf),
    ]
    climbs = [_climb(start) for start in starts]
    ends = [point for point, has_converged in climbs if has_converged]
    # A search that is still rising above every maximum shows that none of them is the highest.
    if not ends or max(end.llf for end in ends) < max(p.llf for p, _ in climbs) - _SAME_MAXIMUM:
        raise IdentificationError(
            "The likelihood rises without end as the long-run effects grow, so y does not seem to "
            "adjust towards these regressors. Test that with cointegration()."
        )
    best, *others = sorted(ends, key=lambda end: -end.llf)
    for other in others:
        distance = best.theta - other.theta
        if distance @ best.information @ distance > _SAME_MAXIMUM:
            return best, other
    return best, None


def jackknife_long_run(
    regressions: Regressions, common: Sequence[DistributedLag], best: Profile, parts: int
) -> tuple[FloatArray, FloatArray]:
    """Return the jackknife of the common long run, and its influence as figures by entities."""
    (weight, _), *splits = regressions.splits(parts)
    profiles = [(float(weight), best)]
    for weight, fits in splits:
        rows = sum(fit.nobs[regressions.used].sum() for fit in fits)
        for fit in fits:
            entities = Unrestricted.of(regressions, regressions.dynamics, common, fit, parts)
            # A short part may have a higher maximum far away, which would distort the jackknife.
            end, has_converged = _climb(_pooled_start(entities))
            share = entities.nobs.sum() / rows
            profiles.append((weight * share, end if has_converged else maximise(entities)[0]))
    return (
        np.sum([weight * end.long_run for weight, end in profiles], axis=0),
        np.sum([weight * end.influence_if_left_out() for weight, end in profiles], axis=0),
    )


def _pooled_start(entities: Unrestricted) -> Profile:
    """Return the likelihood at the slopes of the pooled regression of y on x."""
    pooled = entities.precision.sum(axis=0)
    return Profile(entities, -pivoted_inverse(pooled[1:, 1:]) @ pooled[1:, 0])


def _climb(point: Profile) -> tuple[Profile, bool]:
    """Return the point at which the search ends, and whether that is a maximum.

    It takes Newton steps, or Pesaran, Shin and Smith's back-substitution if one fails.
    """
    entities = point.entities
    for _ in range(_MOST_STEPS):
        score, root = point.scores.sum(axis=0), inverse_root(point.curvature)
        if len(root) == len(score):
            trial = Profile(entities, point.theta + root.T @ root @ score)
            if np.sum((root @ score) ** 2) < _CONVERGED * len(point.speed):
                return trial, True
            if trial.llf >= point.llf - _ROUNDING * entities.nobs.sum():
                point = trial
                continue
        step = pivoted_inverse(point.information_given_speeds) @ score
        point = Profile(entities, point.theta + step)
    return point, False


def _outer_sum(vectors: FloatArray, weights: FloatArray) -> FloatArray:
    return (vectors.T * weights) @ vectors
