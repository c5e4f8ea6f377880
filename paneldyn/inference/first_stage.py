"""The F statistics of a first stage, from cross products. They assume homoskedastic errors.

For a regressor x, let v be its residual from 2SLS on some controls, and P the projection on the
instruments. Its *odds* are v'Pv / v'(I - P)v, or R2 / (1 - R2). The usual F controls for the
exogenous regressors. Sanderson and Windmeijer's (2016) conditional F controls for all other
regressors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import pivoted_inverse
from paneldyn._typing import FloatArray

WEAK_F = 10  # Staiger and Stock's rule of thumb


class Strength(NamedTuple):
    """How well the excluded `instruments` predict one endogenous regressor."""

    instruments: int
    odds: float
    f_stat: float
    conditional_f: float

    @property
    def partial_r2(self) -> float:
        """The R-squared of the first stage, net of the exogenous regressors."""
        return self.odds / (1 + self.odds) if self.odds < np.inf else 1.0


def first_stage_strength(
    total: FloatArray,
    explained: FloatArray,
    regressors: list[int],
    endogenous: list[int],
    n_instruments: int,
    df_resid: float,
) -> Iterator[Strength]:
    """Yield the figures of each endogenous regressor.

    `total` is W'W and `explained` is W'PW, for columns W among which the `regressors` have these
    places. `n_instruments` includes the exogenous regressors.
    """
    unexplained = total - explained
    exogenous = [j for j in regressors if j not in endogenous]
    excluded, spare = n_instruments - len(exogenous), n_instruments - len(regressors) + 1

    def odds_of(j: int, controls: list[int]) -> float:
        weights = np.eye(len(total))[j]
        inverse = pivoted_inverse(explained[np.ix_(controls, controls)])
        weights[controls] = -inverse @ explained[controls, j]
        rest = weights @ unexplained @ weights
        return max(weights @ explained @ weights, 0.0) / rest if rest > 0 else np.inf

    for j in endogenous:
        odds, conditional = odds_of(j, exogenous), odds_of(j, [k for k in regressors if k != j])
        yield Strength(
            excluded,
            odds,
            odds * df_resid / excluded if excluded > 0 else np.nan,
            conditional * df_resid / spare if spare > 0 else np.nan,
        )
