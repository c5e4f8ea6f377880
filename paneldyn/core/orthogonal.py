"""Rank decisions on the columns themselves, for regressors that are nearly collinear."""

from __future__ import annotations

import numpy as np

from paneldyn._typing import FloatArray

# A column is collinear if less than this share of its length is left unexplained, as in R's lm.
_UNEXPLAINED = 1e-7


def independent_regressors(x: FloatArray) -> list[int]:
    """Keep each column of `x` that is not collinear with those kept before it.

    The columns are orthogonalised. Their cross products would lose a cubic in the year to rounding.
    """
    basis = np.zeros(x.shape[::-1])
    kept: list[int] = []
    for j, column in enumerate(x.T):
        earlier, rest = basis[: len(kept)], column
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - earlier @ rest @ earlier
        if (length := np.linalg.norm(rest)) > _UNEXPLAINED * np.linalg.norm(column):
            basis[len(kept)] = rest / length
            kept.append(j)
    return kept
