"""The robust test for a *figure*: a coefficient of a factor model, or a function of several."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.factor.candidates import Candidates
from paneldyn.factor.engine.profile import Profile
from paneldyn.factor.engine.robust_test import Ratio, RobustTest
from paneldyn.factor.engine.updated import UpdatedCriterion
from paneldyn.inference.delta import Function, Linearised, units_of

_SAME = 1e-7


class FormulaTest:
    """A `RobustTest` that takes and gives figures in the formula's own coefficients.

    Attributes
    ----------
    places : ndarray
        The positions of the coefficients that can be tested. The date-specific coefficients of a
        time-invariant variable cannot.
    """

    def __init__(self, candidates: Candidates, n_factors: int, params: pd.Series) -> None:
        criterion = cast(UpdatedCriterion, candidates.criterion(n_factors))
        self._candidates, self._test = candidates, RobustTest(criterion)
        self._params = params.to_numpy()
        self.places = params.index.get_indexer(pd.Index(candidates.sample.names))

    def _standardised(self, figure: Ratio) -> Ratio:
        kept = np.r_[0, 1 + self.places]
        return Ratio(*(self._candidates.standardised(form[kept]) for form in figure))

    def scores(self, figure: Ratio, values: FloatArray) -> FloatArray:
        """Test some values of a figure, and return the z statistics with the same p-values."""
        return self._test.scores(self._standardised(figure), values)

    def profile(self, figure: Ratio) -> Profile:
        """Test the whole range of a figure's values."""
        found = self._test.profile(self._standardised(figure), float(figure(self._params)))
        coefficients = np.tile(self._params, (len(found.values), 1))
        coefficients[:, self.places] = self._candidates.in_formula(found.coefficients)
        return Profile(found.values, found.scores, coefficients)


def coefficient(place: int, count: int) -> Ratio:
    """Return one of `count` coefficients as a figure."""
    forms = np.eye(count + 1)
    return Ratio(forms[place + 1], forms[0])


def _probes(estimate: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return a few points near the estimate, at which two functions can be told apart."""
    return estimate + np.random.default_rng(0).normal(size=(3, len(estimate))) * units_of(
        covariance
    )


def is_same(function: Function, figure: Ratio, estimate: FloatArray, found: Linearised) -> bool:
    """Say whether a `function` with one value, which `found` linearises, is `figure`."""
    points = _probes(estimate, found.covariance)
    values = np.array([function(point) for point in points])
    return bool(np.abs(values - figure(points)).max() <= _SAME * np.ptp(values))


def as_ratio(function: Function, estimate: FloatArray, found: Linearised) -> Ratio | None:
    """Write a scalar function as a ratio of two linear forms, or return None if it is not one.

    A step d from the estimate changes such a ratio by J'd / (1 + f'd). A few steps determine f.
    """
    slopes, scale = found.jacobian, units_of(found.covariance)
    bends = np.zeros(len(estimate))
    for is_linear in (True, False):
        if not is_linear:
            steps = np.random.default_rng(1).normal(size=(2 * len(estimate), len(estimate))) * scale
            changes = np.array([function(estimate + step) for step in steps]) - found.value
            if not np.isfinite(changes).all():
                return None
            terms = changes[:, None] * steps / scale
            bends = np.linalg.lstsq(terms, steps @ slopes - changes, rcond=None)[0]
            bends = np.where(np.abs(bends) > _SAME * np.abs(bends).max(), bends / scale, 0.0)
        denominator = np.r_[1 - bends @ estimate, bends]
        figure = Ratio(np.r_[-slopes @ estimate, slopes] + found.value * denominator, denominator)
        if is_same(function, figure, estimate, found):
            return figure
    return None


def along(function: Function, profiles: list[Profile]) -> Profile:
    """Profile a scalar function by evaluating it at the best fits in other `profiles`.

    Its interval is unbounded if any of their intervals is, or if the function does not exist at an
    accepted fit.
    """
    coefficients = np.vstack([profile.coefficients for profile in profiles])
    scores = np.concatenate([profile.scores for profile in profiles])
    values = np.array([function(row) for row in coefficients], dtype=float)
    exists = np.isfinite(values)
    open_ended = min(
        *(profile.scores[[0, -1]].min() for profile in profiles), *scores[~exists], np.inf
    )
    order = np.flatnonzero(exists)[np.argsort(values[exists])]
    values, scores = values[order], np.minimum(scores[order], open_ended)
    # A rejected fit on one path says nothing against a value that another path has passed.
    best = scores.argmin()
    scores[best:] = np.minimum.accumulate(scores[best:][::-1])[::-1]
    scores[:best] = np.minimum.accumulate(scores[:best])
    return Profile(values, scores, coefficients[order])
