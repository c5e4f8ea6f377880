"""Tests of a figure's value that hold their size when the factors leave it weakly identified.

A figure is a coefficient, or a ratio such as a long run. It is held at the tested value, and the
continuously updated criterion is minimised over the other parameters. Whiten the
moments m, their Jacobian and each cluster's centred scores by the weight. Project the free
parameters' columns out of the scores, giving h_i, and out of the held figure's column, giving d.
With u_i = h_i + m,

    K = N^2 (d'm)^2 / sum (d'h_i)^2                      is chi-squared(1),
    v N^2 m'm / sum |u_i|^2                              is chi-squared(v),

where v = (mean |u_i|^2)^2 / mean (u_i'u_j)^2 over i != j. K is Kleibergen's (2005) statistic. It
is also zero where the criterion has a maximum or a poor minimum, which the second test rejects.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from paneldyn._linalg import pivoted_inverse
from paneldyn._optimiser import Points, batches, descend, distinct_minima, explore
from paneldyn._typing import FloatArray
from paneldyn.core.influence import Clusters, Part
from paneldyn.factor.engine.estimator import own_lag
from paneldyn.factor.engine.gmm import column_lengths
from paneldyn.factor.engine.observations import residual_weights
from paneldyn.factor.engine.profile import Profile
from paneldyn.factor.engine.updated import UpdatedCriterion

# The share of the significance level that goes to K. The test of fit has the rest.
_SHARE_OF_K = 0.8
LAG_RANGE = (-0.5, 1.5)
# The values that are tried first, in standard errors from the minimum.
_NEAR = np.array([1.0, 2.0, 3.0, 4.5, 7.0, 12.0])
# The levels whose bounds each round of the scan sharpens.
_ROUNDS = ((0.1, 0.05, 0.01), (0.05,), (0.05,))
# Minima within this distance of the lowest, on the scale of a chi-squared, are searched from too.
_RIVAL, _MOST_ORIGINS = 20.0, 3
# One more search starts with the lag coefficient this far below its estimate.
_LOWER_LAG = 0.3
# With more clusters than this, only the sums of their products are kept.
_MOST_CLUSTERS = 2000
_FIRST_STEPS, _MORE_STEPS, _HOPELESS = 10, 20, 150.0
_RANK = 1e-7


class Ratio(NamedTuple):
    """A figure that is one linear form in the coefficients over another, such as a long run.

    Each form has its constant first. A coefficient has the denominator (1, 0, ..., 0).
    """

    numerator: FloatArray
    denominator: FloatArray

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        """Evaluate the figure at one or more rows of coefficients."""
        top, bottom = (form[0] + coefficients @ form[1:] for form in self)
        return top / bottom

    def gradient(self, coefficients: FloatArray) -> FloatArray:
        """Differentiate the figure at one point."""
        slopes = self.numerator[1:] - self(coefficients) * self.denominator[1:]
        return slopes / (self.denominator[0] + coefficients @ self.denominator[1:])

    def restriction(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return rows r of length one, and q, such that the figure has each value if r'b = q."""
        forms = self.numerator - values[:, None] * self.denominator
        forms /= np.linalg.norm(forms[:, 1:], axis=1, keepdims=True)
        return forms[:, 1:], -forms[:, 0]


class _Held:
    """The criterion with a figure held. Each row of parameters ends with the figure's value."""

    def __init__(self, criterion: UpdatedCriterion, figure: Ratio) -> None:
        self._criterion, self._figure = criterion, figure
        self.n_coefficients, self.free = criterion.n_coefficients, criterion.free
        self.entries = criterion.entries

    def __call__(self, params: FloatArray) -> Points:
        k, (rows, targets) = self.n_coefficients, self._figure.restriction(params[:, -1])
        params[:, :k] += rows * (targets - np.sum(rows * params[:, :k], axis=1))[:, None]
        misfit, slopes = self._criterion.linearise(params[:, :-1])
        slopes[:, :, :k] -= slopes[:, :, :k] @ rows[:, :, None] * rows[:, None]
        points = Points.from_misfit(params, misfit, slopes)
        points.curvature[:, :k, :k] += rows[:, :, None] * rows[:, None]
        return points


def _descend(held: _Held, rows: FloatArray, steps: int) -> FloatArray:
    """Move `rows` downhill, in place, and return the criterion at each."""
    heights = np.empty(len(rows))
    for part in batches(held, len(rows)):
        rows[part], heights[part], *_ = descend(held, rows[part], 1e-4, steps)[0]
    return heights


class _Tested(NamedTuple):
    """For each value: the best parameters and then the value; the signed root of K; the score."""

    params: FloatArray
    roots: FloatArray
    scores: FloatArray


class RobustTest:
    """The test for the moments of one criterion, in the units of its standardised data."""

    def __init__(self, criterion: UpdatedCriterion) -> None:
        self.criterion, self.data, self.k = criterion, criterion.data, criterion.n_coefficients

    def scores(self, figure: Ratio, values: FloatArray) -> FloatArray:
        """Test some values, and return the z statistics that have the same p-values."""
        return self._test(figure, values, self._starts(figure, values)).scores

    def profile(self, figure: Ratio, estimate: float) -> Profile:
        """Test a grid of values, and then more of them where an interval ends."""
        values = self._grid(figure, estimate)
        tested = self._test(figure, values, self._starts(figure, values))
        for levels in _ROUNDS:
            if not len(values := self._doubtful(tested, levels)):
                break
            above = np.searchsorted(tested.params[:, -1], values)
            more = self._test(figure, values, tested.params[[above - 1, above], :-1])
            order = np.argsort(np.r_[tested.params[:, -1], values])
            tested = _Tested(
                *(np.concatenate(pair)[order] for pair in zip(tested, more, strict=True))
            )
        return self._as_profile(tested)

    def _as_profile(self, tested: _Tested) -> Profile:
        return Profile(tested.params[:, -1], tested.scores, tested.params[:, : self.k])

    @cached_property
    def _origins(self) -> list[tuple[FloatArray, FloatArray]]:
        """The minima that fit well, each with the rough covariance of its parameters.

        The criterion's own search comes first. It can miss a narrow minimum near a unit root, so
        the published estimator's minima are followed downhill too.
        """
        criterion, n = self.criterion, self.data.n_entities
        best, *others = criterion.minima
        if type(criterion.structure) is type(criterion.published.structure):
            starts = [best, *criterion.published.minima[:_MOST_ORIGINS]]
            others += explore(criterion, np.array([m.params for m in starts]))
        # With the value of minus infinity, `best` stands for the end points that agree with it.
        rivals = distinct_minima([replace(best, value=-np.inf), *others], self.k)[1:]
        close = [m.params for m in rivals if n * (m.value - best.value) < _RIVAL]
        params = np.array([best.params, *close][:_MOST_ORIGINS])
        moves = map(self.criterion.directions, self.criterion.whiten(params).slopes)
        return [(point, m @ m[: self.k].T / n) for point, m in zip(params, moves, strict=True)]

    def _grid(self, figure: Ratio, estimate: float) -> FloatArray:
        best, covariance = self._origins[0]
        centre, gradient = figure(best[: self.k]), figure.gradient(best[: self.k])
        error = np.sqrt(gradient @ covariance[: self.k] @ gradient)
        rivals = [figure(point[: self.k]) for point, _ in self._origins]
        values = np.r_[centre + error * np.r_[_NEAR, -_NEAR], rivals, 0.0]
        lag, unit = own_lag(self.data)
        is_linear = not figure.denominator[1:].any()
        if is_linear and np.flatnonzero(gradient).tolist() == [(lag or 0) - 1]:
            lags = np.zeros((21, self.k))
            lags[:, (lag or 0) - 1] = unit * np.linspace(*LAG_RANGE, len(lags))
            even = figure(lags)
            margin = np.ptp(even) / 4
            ends = min(even.min(), estimate - margin), max(even.max(), estimate + margin)
            values = np.clip(np.r_[values, even, ends], *ends)
        else:
            # A long run is unbounded if a unit root is accepted, which only a vast value shows.
            farthest = max(10 * np.linalg.norm(gradient), 30 * error) * (1 if is_linear else 100)
            far = np.geomspace(_NEAR[-1] * error, farthest, 4)[1:]
            values = np.r_[values, centre + far, centre - far]
        values = np.sort(values)
        return values[np.r_[True, np.diff(values) > 1e-6 * error]]

    def _doubtful(self, tested: _Tested, levels: tuple[float, ...]) -> FloatArray:
        """Return the bounds that are not yet sharp, and the zeros of K that lie beyond them."""
        profile, found = self._as_profile(tested), []
        values, roots = profile.values, tested.roots
        for critical in -special.ndtri(np.array(levels) / 2):
            ends = [profile.reach(sign, critical) for sign in (-1, 1)]
            for end in filter(np.isfinite, ends):
                above = max(int(np.searchsorted(values, end)), 1)
                if np.abs(tested.scores[above - 1 : above + 1] - critical).min() > 0.01:
                    found.append(end)
        if len(levels) > 1:
            left = np.flatnonzero(roots[:-1] * roots[1:] < 0)
            zeros = values[left] - roots[left] * np.diff(values)[left] / np.diff(roots)[left]
            ends = [profile.reach(sign, -special.ndtri(max(levels) / 2)) for sign in (-1, 1)]
            found += [zero for zero in zeros if not ends[0] <= zero <= ends[1]]
        return np.setdiff1d(found, values)

    def _starts(self, figure: Ratio, values: FloatArray) -> FloatArray:
        """Move each good minimum to each value, and add starts from principal components.

        With a slope held, the best fit can have a lag well below the one that the minima lead to.
        """
        rows, targets = figure.restriction(values)

        def moved(point: FloatArray, covariance: FloatArray) -> FloatArray:
            steps = rows @ covariance.T
            gaps = (targets - rows @ point[: self.k]) / np.sum(steps[:, : self.k] * rows, axis=1)
            return point + steps * gaps[:, None]

        first = self._origins[0][0][: self.k]
        fresh = [moved(first, pivoted_inverse(self.data.column_gram()[1:, 1:]))]
        lag, unit = own_lag(self.data)
        if lag is not None and np.delete(rows, lag - 1, axis=1).any():
            axes = np.eye(self.k)
            fresh.append(moved(first - _LOWER_LAG * unit * axes[lag - 1], axes))
        starts = [moved(*origin) for origin in self._origins]
        return np.array([*starts, *map(self.criterion.structure.start, fresh)])

    def _test(self, figure: Ratio, values: FloatArray, starts: FloatArray) -> _Tested:
        """Minimise from `starts`, which are tries by values by parameters, and test the best."""
        held = _Held(self.criterion, figure)
        rows = np.column_stack([np.vstack(list(starts)), np.tile(values, len(starts))])
        heights = _descend(held, rows, _FIRST_STEPS)
        # Values that still fit far worse than the lowest minimum are rejected as they stand.
        hopeful = heights < 3 * self.criterion.minima[0].value + _HOPELESS / self.data.n_entities
        if len(going := rows[hopeful]):
            heights[hopeful], rows[hopeful] = _descend(held, going, _MORE_STEPS), going
        params, heights = rows.reshape(*starts.shape[:2], -1), heights.reshape(starts.shape[:2])
        best = params[np.nan_to_num(heights, nan=np.inf).argmin(axis=0), np.arange(len(values))]
        pairs = zip(best[:, :-1], figure.restriction(values)[0], strict=True)
        roots, of_fit = np.array([self._statistics(*pair) for pair in pairs]).T
        df = np.inf if self.data.clusters is None else self.data.n_clusters - 1
        of_k = 2 * special.stdtr(df, -np.abs(roots))
        pvalues = np.minimum(of_k / _SHARE_OF_K, of_fit / (1 - _SHARE_OF_K))
        return _Tested(best, roots, -special.ndtri(np.clip(pvalues, 1e-300, 1.0) / 2))

    def _statistics(self, params: FloatArray, row: FloatArray) -> tuple[float, float]:
        """Return the signed root of K, and the p-value of the test of fit."""
        with np.errstate(all="ignore"):
            root, misfit, slopes = (part[0] for part in self.criterion.whiten(params[None], False))
        if not np.isfinite(slopes).all():  # a value so far out that S is singular
            return np.inf, 0.0
        held = slopes[:, : self.k] @ row
        lengths = column_lengths(slopes)
        lengths[: self.k] = lengths[: self.k].max()
        slopes[:, : self.k] -= np.outer(held, row)
        left, values, _ = np.linalg.svd(slopes / lengths, full_matrices=False)
        free = left[:, : min(self.criterion.published.rank - 1, np.count_nonzero(values > _RANK))]
        held -= free @ (free.T @ held)
        terms, sizes = self._terms
        scores = np.tensordot(residual_weights(params[: self.k]), terms, 1)
        scores = (root - free @ (free.T @ root)) @ scores
        n, count = self.data.n_entities, self.data.n_clusters
        root_of_k = n * (held @ misfit) / max(np.linalg.norm(held @ scores), 1e-300)

        scores += np.outer(misfit, sizes)
        squares = np.einsum("ci,ci->i", scores, scores)
        # Among very many clusters the terms with i = j are few, and keeping them is cautious.
        own = squares @ squares if len(sizes) == count else 0.0
        between = max(np.sum((scores @ scores.T) ** 2) - own, 1e-300)
        df = squares.sum() ** 2 * (1 - 1 / count) / between
        return root_of_k, special.chdtrc(df, df * n**2 * (misfit @ misfit) / squares.sum())

    @cached_property
    def _terms(self) -> tuple[FloatArray, FloatArray]:
        """The clusters' scores, as columns of the equation by moments by clusters, and sizes.

        Many clusters are replaced by fewer with the same sums of products.
        """
        data, columns = self.data, np.eye(self.k + 1)

        def pooled(entities: slice, clusters: Clusters) -> FloatArray:
            scores = np.vstack(list(self.criterion.cells.scores(columns, entities)))
            return clusters.pool(np.vstack([scores, np.ones(scores.shape[1])]))

        def products(part: Part) -> tuple[FloatArray]:
            terms = pooled(*part)
            return (terms @ terms.T,)

        if data.n_clusters <= max(
            _MOST_CLUSTERS, len(columns) * len(self.criterion.cells.moments) + 1
        ):
            terms = np.hstack([pooled(*part) for part in data.blocks.parts])
        else:
            roots, axes = np.linalg.eigh(data.blocks.total(products)[0])
            terms = axes * np.sqrt(np.maximum(roots, 0.0))
        return terms[:-1].reshape(len(columns), -1, terms.shape[1]), terms[-1]
