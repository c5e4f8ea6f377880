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
from paneldyn.inference.resampling import Draws
from paneldyn.storage.record import saved


@saved
@dataclass(frozen=True, eq=False)
class System:
    """The part of a VAR that carries shocks forward.

    With a bootstrap's draws along a first axis of both arrays, the responses have that axis too.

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
        coefs = np.zeros((*sigma.shape[:-2], lags[-1], *sigma.shape[-2:]))
        coefs[..., np.subtract(lags, 1), :, :] = by_lag(lag_params)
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

    def _propagate(self, direct: FloatArray, periods: int) -> FloatArray:
        """Return D_h = B_h + A_1 D_(h-1) + ... + A_p D_(h-p), as horizons by responses by causes.

        `direct` holds B_0, B_1 and so on; those beyond it are zero.
        """
        *draws, n_lags, count, _ = self.coefs.shape
        backwards = self.coefs[..., ::-1, :, :].swapaxes(-3, -2).reshape(*draws, count, -1)
        direct = direct[..., : periods + 1, :, :]
        n_direct, n_causes = direct.shape[-3], direct.shape[-1]
        path = np.zeros((*draws, n_lags + periods + 1, count, n_causes))  # after p dates of zeros
        path[..., n_lags : n_lags + n_direct, :, :] = direct
        for horizon in range(1, periods + 1):
            earlier = path[..., horizon : horizon + n_lags, :, :].reshape(*draws, -1, n_causes)
            path[..., horizon + n_lags, :, :] += backwards @ earlier
        return path[..., n_lags:, :, :]

    def moving_average(self, periods: int) -> FloatArray:
        """Return the responses to unit errors: horizons 0 to `periods` by responses by shocks."""
        return self.responses(periods, "plain", ())

    def impact(self, kind: str, order: Sequence[int]) -> FloatArray:
        """Return the errors that each shock causes at once, in columns."""
        if kind == "plain":
            return np.eye(self.sigma.shape[-1])
        if kind == "generalised":
            return self.sigma / np.sqrt(np.einsum("...ii->...i", self.sigma))[..., None, :]
        (rows, columns), impact = np.ix_(order, order), np.empty_like(self.sigma)
        impact[..., rows, columns] = np.linalg.cholesky(self.sigma[..., rows, columns])
        return impact

    def responses(
        self, periods: int, kind: str, order: Sequence[int], cumulative: bool = False
    ) -> FloatArray:
        """Return horizons 0 to `periods` by responses by shocks."""
        responses = self._propagate(self.impact(kind, order)[..., None, :, :], periods)
        return responses.cumsum(axis=-3) if cumulative else responses

    def multipliers(self, direct: FloatArray, periods: int) -> FloatArray:
        """Return the responses to a unit pulse in a covariate: horizons by responses.

        Row j of `direct` holds the coefficients of the covariate's lag j.
        """
        return self._propagate(direct[..., None], periods)[..., 0]

    def variance_shares(self, periods: int, kind: str, order: Sequence[int]) -> FloatArray:
        """Return horizons 1 to `periods` by variables by shocks; a variable's shares sum to 1."""
        parts = (self.responses(periods - 1, kind, order) ** 2).cumsum(axis=-3)
        return parts / parts.sum(axis=-1, keepdims=True)

    def flatten(self) -> FloatArray:
        """Return one vector that lists `estimated`, then `sigma`."""
        return np.concatenate([self.estimated.ravel(), self.sigma.ravel()])

    def at(self, vector: FloatArray) -> System:
        """Return a system of the same size from a vector in the order of `flatten`."""
        matrices, coefs = vector.reshape(-1, *self.sigma.shape), np.zeros_like(self.coefs)
        coefs[self._places] = matrices[:-1]
        return replace(self, coefs=coefs, sigma=matrices[-1])


class Refit(NamedTuple):
    """The estimates on one or all bootstrap samples. `slopes` maps regressors to coefficients."""

    system: System
    slopes: dict[str, FloatArray]

    @classmethod
    def of(cls, system: System, names: Sequence[str], params: FloatArray) -> Refit:
        """Name the rows of `params`, which is regressors by equations."""
        return cls(system, dict(zip(names, params, strict=True)))

    @classmethod
    def stacked(cls, draws: Draws[Refit]) -> Refit:
        """Put the draws along a first axis, with the regressors that all of them have."""
        draws.require_most()
        refits = list(draws.values.values())
        coefs = np.array([refit.system.coefs for refit in refits])
        sigma = np.array([refit.system.sigma for refit in refits])
        names = set(refits[0].slopes).intersection(*(refit.slopes for refit in refits))
        slopes = {name: np.array([refit.slopes[name] for refit in refits]) for name in names}
        return cls(System(coefs, sigma, refits[0].system.lags), slopes)


def by_lag(lag_rows: np.ndarray) -> np.ndarray:
    """Rearrange (lag, variable) rows by equations into lags by equations by variables."""
    *draws, _, count = lag_rows.shape
    return lag_rows.reshape(*draws, -1, count, count).swapaxes(-2, -1)
