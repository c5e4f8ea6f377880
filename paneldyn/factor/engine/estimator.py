"""What the estimators of a given number of factors have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from paneldyn._linalg import pivoted_inverse
from paneldyn._optimiser import EXACT_FIT, Minimum, Objective, search
from paneldyn._typing import FloatArray
from paneldyn.core.influence import Influence
from paneldyn.errors import IdentificationError
from paneldyn.factor.engine.observations import Moments, Observations
from paneldyn.gmm.checks.overidentification import hansen_test
from paneldyn.gmm.engine import Steps
from paneldyn.inference.hypothesis import HypothesisTest

_NULL = "the instruments are valid, and there are enough factors"
_SINGULAR = 1e-8


class Estimator(ABC):
    """GMM with `n_factors` estimated and `n_known` known factors, on standardised data.

    Each figure is computed when it is needed.

    Attributes
    ----------
    n_moments, df : int
        The number of moments, and the number of overidentifying restrictions.
    is_identified : bool
        Whether the moments can determine the coefficients, for factors in general position.
    """

    n_moments: int
    df: int
    is_identified: bool
    hansen_note = ""
    corrects_for_weight = False
    has_robust_test = False
    bearable_bias = 0.4  # the largest `first_order_bias` without a warning, in standard errors

    def __init__(
        self, moments: Moments, n_factors: int, n_known: int, start: FloatArray | None = None
    ) -> None:
        self.moments, self.data, self.k = moments, moments.data, moments.data.n_coefficients
        self.n_factors, self.n_known, self.start = n_factors, n_known, start

    @abstractmethod
    def solution(self, steps: Steps) -> Minimum:
        """Return the estimate; its parameters begin with the coefficients."""

    @abstractmethod
    def influence(self, steps: Steps) -> Influence:
        """Return the entities' influence on the coefficients."""

    @abstractmethod
    def classical_covariance(self, steps: Steps) -> FloatArray:
        """Return the covariance of the coefficients in the form that the papers give."""

    @abstractmethod
    def factors(self, steps: Steps) -> FloatArray:
        """Return the factors in any rotation, with NaN at dates that do not determine them."""

    @abstractmethod
    def factor_influence(self, steps: Steps, left: FloatArray, right: FloatArray) -> Influence:
        """Return the influence on ``left @ factors @ right``.

        The rows of `left` must be orthogonal to all factors, so that the result does not depend
        on their rotation.
        """

    @abstractmethod
    def _first_step(self) -> tuple[Objective, FloatArray]:
        """Return the first step's objective and its starts."""

    @abstractmethod
    def _efficient(self) -> Minimum:
        """Return the step whose objective, times the number of entities, is J."""

    @property
    @abstractmethod
    def noise(self) -> float:
        """The expected contribution of one degree of freedom to the first step's objective."""

    @property
    @abstractmethod
    def strength(self) -> float:
        """A first-stage F statistic, net of the factors, in the weakest direction."""

    @abstractmethod
    def last_factor_signal(self) -> float:
        """Return the fall in J from the last factor, per parameter that the factor adds.

        Unlike `last_factor_strength` it has the efficient weight, under which a factor whose
        loadings are unrelated to the instruments gains no more than noise, however large it is.
        """

    @property
    def is_testable(self) -> bool:
        """Whether the model is overidentified, so that it has a J test."""
        return self.is_identified and self.df > 0

    @property
    def is_crowded(self) -> bool:
        """Whether the largest matrix that the weights invert is large for the sample."""
        return 2 * max(map(len, self.moments.weight.blocks)) > self.data.n_entities

    def _coefficient_starts(self) -> FloatArray:
        return starting_values(self.data, self.n_known) if self.start is None else self.start[None]

    @cached_property
    def minima(self) -> list[Minimum]:
        """The distinct minima of the first step, the lowest first."""
        return search(*self._first_step())

    @property
    def fits_exactly(self) -> bool:
        """Whether the model leaves no error, so that the estimates vary only by rounding."""
        if self.df > 0:
            return self.minima[0].value < EXACT_FIT
        # With no moment to spare the objective is always zero, so the estimates' variance tells.
        return bool(np.diag(self.influence(1).covariance).max() < EXACT_FIT)

    def require_convergence(self, steps: Steps) -> None:
        """Raise unless the search converged in each of the `steps`."""
        if not (self.minima[0].converged and self.solution(steps).converged):
            raise IdentificationError(
                f"With {self.n_factors} factor(s) the search did not converge, so there is no "
                "estimate. The usual cause is a weak or spare factor: lower factors=."
            )

    @property
    def has_converged(self) -> bool:
        """Whether the search converged, in the first step and in the step that gives J."""
        return self.minima[0].converged and (
            not self.hansen.available or self._efficient().converged
        )

    def excess(self, value: float) -> float:
        """Put the distance of `value` from the lowest objective on the scale of a chi-squared."""
        return (value - self.minima[0].value) / max(self.noise, EXACT_FIT)

    def rivals(self, steps: Steps) -> list[bool]:
        """Mark the minima that fit about as well as the best, but lie outside its intervals."""
        if len(self.minima) == 1:
            return [False]
        best = self.solution(steps).params[: self.k]
        reach = 2 * np.sqrt(np.diag(self.influence(steps).covariance))
        critical = special.chdtri(self.k, 0.01)
        return [
            place > 0
            and self.excess(other.value) < critical
            and bool(np.any(np.abs(other.params[: self.k] - best) > reach))
            for place, other in enumerate(self.minima)
        ]

    def last_factor_strength(self) -> float:
        """Return the fall in the objective from the last factor, per parameter that it adds.

        It is infinite where a spare factor does no harm, or where `strength` covers it.
        """
        return np.inf

    def first_order_bias(self) -> FloatArray:
        """Return the first step's finite-sample bias; zero if no formula for it is known."""
        return np.zeros(self.k)

    @cached_property
    def hansen(self) -> HypothesisTest:
        """The J test."""
        test = hansen_test(self.df, lambda: self.data.n_entities * self._efficient().value, _NULL)
        return replace(test, note=self.hansen_note) if test.available else test

    @property
    def reported_hansen(self) -> HypothesisTest:
        """The J test, unless its search stopped short, where `hansen` is only an upper bound."""
        if self.has_converged:
            return self.hansen
        reason = "the search of the efficient step did not converge"
        return HypothesisTest.unavailable(self.hansen.name, _NULL, reason)

    def _pseudo_inverse(self, slopes: FloatArray) -> FloatArray:
        """Return (G'G)^-1 G' for the coefficients' whitened Jacobian G, net of the factors."""
        left, values, right = np.linalg.svd(slopes, full_matrices=False)
        if values[-1] <= _SINGULAR * max(values[0], 1e-3):
            raise IdentificationError(
                f"With {self.n_factors} factor(s) the instruments do not determine the "
                "coefficients in this sample: the factors absorb a regressor. Use regressors "
                "that vary over both entities and dates."
            )
        return right.T / values @ left.T


def least_ratio(signal: FloatArray, noise: FloatArray) -> float:
    """Return the least value of v'(signal)v over v'(noise)v."""
    values, vectors = np.linalg.eigh(signal)
    if values[0] <= 0:
        return 0.0
    root = vectors / np.sqrt(values)
    return 1 / max(float(np.linalg.eigvalsh(root.T @ noise @ root)[-1]), 1e-300)


def starting_values(data: Observations, n_known: int) -> FloatArray:
    """Combine a grid for the lag coefficient with multiples of the other pooled OLS slopes."""
    gram, k = data.column_gram(), data.n_coefficients
    lag, unit = own_lag(data)
    if lag is None:
        slopes = pivoted_inverse(gram[1:, 1:]) @ gram[1:, 0]
        within = data.column_gram(max(n_known, 1))
        root_within = pivoted_inverse(within[1:, 1:] + 1e-6 * gram[1:, 1:])
        anchors = [slopes, root_within @ within[1:, 0]]
        return np.array([m * anchor for anchor in anchors for m in (-0.5, 0, 0.5, 1, 1.5, 2)])
    if k == 1:
        return unit * np.linspace(-0.7, 1.2, 20)[:, None]
    others = np.delete(np.arange(1, k + 1), lag - 1)
    on_y, on_lag = gram[[0, lag]][:, others] @ pivoted_inverse(gram[np.ix_(others, others)])
    alpha, multiple = np.repeat(unit * np.linspace(0, 1, 5), 4), np.tile([0, 0.5, 1, 1.5], 5)
    return np.insert(multiple[:, None] * (on_y - np.outer(alpha, on_lag)), lag - 1, alpha, axis=1)


def own_lag(data: Observations) -> tuple[int | None, float]:
    """Find the shortest lag of y, and what a coefficient of 1 on it is in standardised units."""
    for distance in range(1, data.n_equations):
        dates, columns = np.nonzero(data.links[distance:] == data.links[:-distance, :1])
        if len(dates):
            date, column = dates[0], int(columns[0])
            sizes = data.selectors[[0, column], [date, date + distance], data.links[date, 0]]
            return column, float(sizes[0] / sizes[1]) if sizes.all() else 1.0
    return None, 1.0
