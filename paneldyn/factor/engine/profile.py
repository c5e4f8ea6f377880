"""How strongly a test rejects each value of one figure, for its p-values and intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.storage.record import saved


@saved
@dataclass(frozen=True, eq=False)
class Profile:
    """A test at rising `values` of a figure, between which it is interpolated.

    Attributes
    ----------
    scores : ndarray
        The z statistics whose two-sided p-values are those of the test.
    coefficients : ndarray
        The coefficients that fit best at each value, as values by coefficients.
    """

    values: FloatArray
    scores: FloatArray
    coefficients: FloatArray

    def _side(self, sign: float) -> tuple[FloatArray, FloatArray]:
        """Return `sign` times the values, rising, and the scores that go with them."""
        order = slice(None, None, int(sign))
        return sign * self.values[order], self.scores[order]

    def reach(self, sign: float, critical: float) -> float:
        """Return the highest value that is accepted, or with a `sign` of -1 the lowest.

        It is infinite if the last value that was tried is accepted, and NaN if none is.
        """
        values, scores = self._side(sign)
        if not len(accepted := np.flatnonzero(scores < critical)):
            return np.nan
        if accepted[-1] == len(values) - 1:
            return sign * np.inf
        pair = slice(accepted[-1], accepted[-1] + 2)
        return sign * float(np.interp(critical, scores[pair], values[pair]))

    def score(self, sign: float, value: float) -> float:
        """Return the lowest score at `value` or above it, or with a `sign` of -1 below it.

        It is under a critical value exactly if `reach` goes beyond `value`.
        """
        values, scores = self._side(sign)
        here = np.interp(sign * value, values, scores)
        return float(np.min(scores[values > sign * value], initial=here))
