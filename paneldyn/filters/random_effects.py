"""The forward random effects (FRE) and Keane-Runkle (KR) filters for the level equation.

References
----------
Qi, M. (2017). Essays on dynamic panel data analysis, chapter 3. Hiroshima University.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from paneldyn._typing import BoolArray, FloatArray

_SMALLEST_EIGENVALUE = 1e-12


def after_first(known: BoolArray) -> BoolArray:
    """Leave out each entity's first row, which has no lagged difference for an instrument."""
    kept = np.zeros_like(known)
    kept[1:] = known[1:] & np.logical_or.accumulate(known[:-1], axis=0)
    return kept


def forward_whiten(values: FloatArray, known: BoolArray, covariance: FloatArray) -> FloatArray:
    """Multiply each entity's rows by the upper triangular R with R'R the inverse covariance.

    A row then mixes only present and later errors, so past instruments stay valid. R comes from
    the rows and columns of `covariance` for the entity's own dates.
    """
    packed = np.ascontiguousarray(np.packbits(known, axis=0).T)
    keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, examples, pattern = np.unique(keys, return_index=True, return_inverse=True)
    dates = known.T[examples]
    own = np.where(dates[:, :, None] & dates[:, None, :], covariance, np.eye(len(known)))
    # In reversed time the usual lower Cholesky factor is the upper one that is needed.
    roots = np.linalg.inv(np.linalg.cholesky(own[:, ::-1, ::-1]))[:, ::-1, ::-1]
    roots = np.triu(roots) * dates[:, :, None]
    if len(roots) == 1:
        return np.tensordot(roots[0], values, axes=1)
    return np.ascontiguousarray((roots[pattern] @ values.transpose(2, 0, 1)).transpose(1, 2, 0))


@dataclass(frozen=True)
class ErrorComponents:
    """The covariance of the level errors over dates, and its two components.

    Attributes
    ----------
    dates : ndarray
        The dates of the calendar that have level errors.
    covariance : ndarray
        Their unrestricted covariance.
    effect, idiosyncratic : float
        The variance of the entity effect, and the idiosyncratic variance averaged over dates.
    """

    dates: BoolArray
    covariance: FloatArray
    effect: float
    idiosyncratic: float

    @classmethod
    def from_matrix(cls, dates: BoolArray, covariance: FloatArray) -> ErrorComponents:
        """Split a known covariance: the effect's variance is the mean off its diagonal."""
        off_diagonal = covariance[~np.eye(len(covariance), dtype=bool)]
        effect = float(off_diagonal.mean()) if off_diagonal.size else 0.0
        return cls(dates, covariance, effect, float(np.diag(covariance).mean()) - effect)

    @property
    def ratio(self) -> float:
        """The variance ratio `effect` / `idiosyncratic`; NaN unless the denominator is positive."""
        return float(self.effect / self.idiosyncratic) if self.idiosyncratic > 0 else np.nan

    def structured(self, form: str) -> FloatArray:
        """Return the covariance for 'kr', 'fre', or 'pooled' (one variance for all dates)."""
        if form == "kr":
            return self.covariance
        if form == "fre":
            return self.effect + np.diag(np.diag(self.covariance) - self.effect)
        variance = self.idiosyncratic if self.idiosyncratic > 0 else np.diag(self.covariance).mean()
        return max(self.effect, 0.0) + variance * np.eye(len(self.covariance))

    def first_positive_definite(self, preferred: str) -> str:
        """Return `preferred` if that covariance is positive definite, or else a form that is."""
        for form in (preferred, *(other for other in ("kr", "fre") if other != preferred)):
            eigenvalues = np.linalg.eigvalsh(self.structured(form))
            if self.idiosyncratic > 0 and eigenvalues[0] > _SMALLEST_EIGENVALUE * eigenvalues[-1]:
                return form
        return "pooled"

    def on_calendar(self, form: str) -> FloatArray:
        """Return a covariance for `forward_whiten`, scaled so that it has no units.

        Without this scaling, as in Qi (2017), the weight of the level equation in a system would
        depend on the units of y.
        """
        matrix = self.structured(form)
        scale = self.from_matrix(self.dates, matrix).idiosyncratic
        full = np.eye(len(self.dates))
        if scale > 0:
            full[np.ix_(self.dates, self.dates)] = matrix / scale
        return full
