"""The covariance of a VAR's shocks, and its sampling variance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import COLLINEAR, independent_columns
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Influence
from paneldyn.core.time_effects import EffectDates
from paneldyn.errors import IdentificationError, listing
from paneldyn.panel.grid import shift


def require_own_shocks(sigma: FloatArray, variances: FloatArray, names: Sequence[str]) -> None:
    """Raise if the errors' covariance is singular, relative to the variables' `variances`."""
    noisy = np.flatnonzero(np.diag(sigma) > COLLINEAR * variances).tolist()
    kept = independent_columns(sigma, noisy)
    if exact := [name for j, name in enumerate(names) if j not in kept]:
        raise IdentificationError(
            f"{listing(exact)} is collinear: it follows exactly from the other variables, the "
            "lags and the exogenous terms, so it has no shock of its own. Take it out of the "
            "system; a trend or a dummy belongs on the right of the formula."
        )


class ShockRows(NamedTuple):
    """The rows that have a shock, as dates by entities, and the rows that share a mean.

    Attributes
    ----------
    linked : ndarray or None
        The rows that share their mean with the row of the date before. None if all the rows of an
        entity share one.
    """

    used: BoolArray
    linked: BoolArray | None

    @classmethod
    def of(cls, complete: BoolArray, dates: EffectDates, in_differences: bool) -> ShockRows:
        """Keep the `complete` rows whose time effects are known.

        First differences say nothing about the step across a gap, which may hold a time effect.
        So each run of dates then has its own mean.
        """
        if not in_differences:
            return cls(complete & dates.levels[:, None], None)
        linked = complete & shift(complete, 1, False) & dates.changes[:, None]
        has_effect = dates.levels | dates.changes | shift(dates.changes, -1, False)
        return cls(complete & has_effect[:, None], linked)

    @property
    def counts(self) -> IntArray:
        """Each entity's degrees of freedom: its rows less its means."""
        if self.linked is None:
            return np.maximum(self.used.sum(axis=0) - 1, 0)
        return self.linked.sum(axis=0)

    def demeaned(self, errors: FloatArray) -> FloatArray:
        """Remove the means from errors of dates by equations by entities; zero in other rows."""
        used = self.used[:, None]
        errors, weights = np.where(used, errors, 0.0), used.astype(float)
        if self.linked is not None and (self.used.sum(axis=0) - self.counts > 1).any():
            sums, sizes = _over_spells(errors, self.linked), _over_spells(weights, self.linked)
        else:
            sums, sizes = errors.sum(axis=0), weights.sum(axis=0)
        errors -= weights * (sums / np.maximum(sizes, 1))
        return errors


def _over_spells(values: FloatArray, linked: BoolArray) -> FloatArray:
    """Give each date the sum over its run of `linked` dates."""
    sums, linked = values.copy(), linked[1:]
    for date, link in enumerate(linked):
        sums[date + 1] += sums[date] * link
    for date in reversed(range(len(linked))):
        np.copyto(sums[date], sums[date + 1], where=linked[date])
    return sums


def normal_variance(sigma: FloatArray, nobs: int) -> FloatArray:
    """Return the covariance of the flattened estimate of `sigma`, for normal shocks."""
    pairs = np.einsum("ac,bd->abcd", sigma, sigma)
    return (pairs + pairs.swapaxes(2, 3)).reshape(sigma.size, -1) / nobs


def sigma_influence(
    errors: FloatArray, counts: IntArray | FloatArray, clusters: IntArray | None = None
) -> Influence:
    """Return each entity's influence on the flattened estimate of `sigma`, for any shocks.

    `errors` are dates by equations by entities, and `counts` each entity's degrees of freedom d_i.
    The influence is (sum_t u_it u_it' - d_i Sigma) / sum_i d_i.
    """
    products = np.einsum("tan,tbn->abn", errors, errors).reshape(-1, len(counts))
    sigma = products.sum(axis=1) / counts.sum()
    return Influence.of((products - np.outer(sigma, counts)) / counts.sum(), clusters)


def sigma_slopes(errors: FloatArray, regressors: FloatArray) -> FloatArray:
    """Return the derivative of the errors' flattened cross products by the coefficients.

    The coefficients run equation after equation.
    Both arguments are dates by columns by entities, and
    `errors` have their means removed.
    """
    count = errors.shape[1]
    cross = (regressors @ errors.swapaxes(1, 2)).sum(axis=0)
    half = np.einsum("ae,rb->aber", np.eye(count), cross)
    return -(half + half.swapaxes(0, 1)).reshape(count**2, -1)
