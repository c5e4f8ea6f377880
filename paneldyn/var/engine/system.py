"""An estimated VAR as a dynamic system: its roots, responses and variance shares.

References
----------
Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis, sections 2.3 and 3.7.

Pesaran, M. H. and Y. Shin (1998). Generalized impulse response analysis in linear multivariate
models. Economics Letters 58, 17-29.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from paneldyn._typing import FloatArray, IntArray
from paneldyn.dynamics import stability
from paneldyn.storage.record import saved


@saved
@dataclass(frozen=True, eq=False)
class System:
    """The part of a VAR that carries shocks forward.

    Attributes
    ----------
    coefs : ndarray
        Lags by equations by variables, for every lag up to the longest.
    sigma : ndarray
        The covariance of the shocks.
    lags : tuple of int or None
        The lags that were estimated; the others have zeros. None stands for all.
    """

    coefs: FloatArray
    sigma: FloatArray
    lags: tuple[int, ...] | None = None

    @classmethod
    def of(cls, lag_params: FloatArray, sigma: FloatArray, lags: Sequence[int]) -> System:
        """Make the system from the lags' rows of `params`, which run lag by lag."""
        coefs = np.zeros((lags[-1], *sigma.shape))
        coefs[np.subtract(lags, 1)] = by_lag(lag_params)
        return cls(coefs, sigma, tuple(lags))

    @property
    def _places(self) -> slice | IntArray:
        return slice(None) if self.lags is None else np.subtract(self.lags, 1)

    @property
    def estimated(self) -> FloatArray:
        """The `coefs` of the lags that were estimated."""
        return self.coefs[self._places]

    @property
    def _standardised(self) -> FloatArray:
        """The coefficients in units of the shocks, which have the same roots and less rounding."""
        scale = np.sqrt(np.diag(self.sigma))
        return self.coefs * scale / scale[:, None]

    def eigenvalues(self) -> np.ndarray:
        """Return the eigenvalues of the companion matrix, largest modulus first."""
        return stability.companion_roots(self._standardised)

    def is_stable(self) -> bool:
        """Say whether all the eigenvalues lie inside the unit circle."""
        return stability.is_stable(self._standardised)

    def moving_average(self, periods: int) -> FloatArray:
        """Return the responses to unit errors: horizons 0 to `periods` by responses by shocks."""
        from statsmodels.tsa.vector_ar.var_model import ma_rep

        return ma_rep(self.coefs, periods)

    def impact(self, kind: str, order: Sequence[int]) -> FloatArray:
        """Return the errors that each shock causes at once, in columns."""
        if kind == "plain":
            return np.eye(len(self.sigma))
        if kind == "generalised":
            return self.sigma / np.sqrt(np.diag(self.sigma))
        ordered, impact = np.ix_(order, order), np.empty_like(self.sigma)
        impact[ordered] = np.linalg.cholesky(self.sigma[ordered])
        return impact

    def responses(
        self, periods: int, kind: str, order: Sequence[int], cumulative: bool = False
    ) -> FloatArray:
        """Return horizons 0 to `periods` by responses by shocks."""
        responses = self.moving_average(periods) @ self.impact(kind, order)
        return responses.cumsum(axis=0) if cumulative else responses

    def multipliers(self, direct: FloatArray, periods: int) -> FloatArray:
        """Return the responses to a unit pulse in a covariate: horizons by responses.

        Row j of `direct` is B_j, the coefficients of the covariate's lag j. The responses follow
        D_h = B_h + A_1 D_(h-1) + ... + A_p D_(h-p), which is the sum over j of Phi_(h-j) B_j.
        """
        moving_average = self.moving_average(periods)
        path = np.zeros(moving_average.shape[:2])
        for lag, effect in enumerate(direct[: periods + 1]):
            path[lag:] += moving_average[: periods + 1 - lag] @ effect
        return path

    def variance_shares(self, periods: int, kind: str, order: Sequence[int]) -> FloatArray:
        """Return horizons 1 to `periods` by variables by shocks; each variable's add up to 1."""
        parts = (self.responses(periods - 1, kind, order) ** 2).cumsum(axis=0)
        return parts / parts.sum(axis=2, keepdims=True)

    def flatten(self) -> FloatArray:
        """Return one vector that lists `estimated`, then `sigma`."""
        return np.concatenate([self.estimated.ravel(), self.sigma.ravel()])

    def at(self, vector: FloatArray) -> System:
        """Return a system of the same size from a vector in the order of `flatten`."""
        matrices, coefs = vector.reshape(-1, *self.sigma.shape), np.zeros_like(self.coefs)
        coefs[self._places] = matrices[:-1]
        return replace(self, coefs=coefs, sigma=matrices[-1])


class Refit(NamedTuple):
    """The estimates on one bootstrap sample. `slopes` has each regressor's, by equation."""

    system: System
    slopes: dict[str, FloatArray]

    @classmethod
    def of(cls, system: System, names: Sequence[str], params: FloatArray) -> Refit:
        """Name the rows of `params`, which is regressors by equations."""
        return cls(system, dict(zip(names, params, strict=True)))


def by_lag(lag_rows: np.ndarray) -> np.ndarray:
    """Rearrange (lag, variable) rows by equations into lags by equations by variables."""
    count = lag_rows.shape[1]
    return lag_rows.reshape(-1, count, count).swapaxes(1, 2)
