"""Pesaran and Yamagata's test that all entities have the same slopes."""

from __future__ import annotations

from dataclasses import dataclass
from math import nan

import numpy as np

from paneldyn._linalg import VANISHED, pivoted_inverse
from paneldyn._typing import FloatArray
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import IdentificationError, listing
from paneldyn.heterogeneous.engine.least_squares import fit_entities, partial_out
from paneldyn.heterogeneous.engine.regressions import Regressions
from paneldyn.inference.hypothesis import HypothesisTest

NAME, NULL = "Pesaran-Yamagata", "all entities have the same slopes"
_DYNAMIC = "In a dynamic model it rejects too often if the panel is short, wide or persistent."


@dataclass(frozen=True, repr=False)
class SlopeTest(HypothesisTest):
    """The test of equal slopes. `stat` is the version that is adjusted for the number of dates.

    Attributes
    ----------
    delta : float
        The statistic without that adjustment.
    n_entities : int
        The entities that were compared.
    """

    delta: float = nan
    n_entities: int = 0


def slope_test(regressions: Regressions) -> SlopeTest:
    """Compare each entity's slopes with their pooled estimate, weighted by precision."""
    k, first, used = len(regressions.slopes), regressions.n_nuisance, regressions.used
    if not k:
        raise IdentificationError("There are no slopes to compare. Add a regressor.")
    rows, levels, x = regressions.rows, regressions.y, regressions.x
    values = np.concatenate([levels[:, None], x[:, first:]], axis=1)
    values = partial_out(values, x[:, :first], rows)
    df = regressions.fits.df_resid + k

    squares = np.sum(_pooled_residuals(values) ** 2, axis=0)
    exact = used & (squares <= VANISHED**2 * np.sum(levels**2, axis=0, where=rows))
    if exact.any():
        labels = regressions.design.panel.entities[exact]
        raise IdentificationError(
            f"The pooled model fits the entities {listing(labels)} exactly, so the test cannot "
            "weight them. Look for a regressor that repeats the dependent variable."
        )
    values *= np.sqrt(df / np.where(used, squares, np.inf))
    # An entity's distance from the pooled slopes is what its own would explain beyond them.
    gains, df = fit_entities(_pooled_residuals(values), values[:, 1:], rows).effects, df[used]
    excess = (np.sum(gains**2, axis=0)[used] - k) / np.sqrt(len(df))
    return SlopeTest.normal(
        NAME,
        NULL,
        float(np.sum(excess / np.sqrt(2 * k * (df - k) / (df + 2)))),
        note=_DYNAMIC if read_dynamics(regressions.design).is_dynamic else "",
        delta=float(excess.sum() / np.sqrt(2 * k)),
        n_entities=len(df),
    )


def _pooled_residuals(values: FloatArray) -> FloatArray:
    """Regress the first column on the others, with all entities as one."""
    gram = np.sum(values @ values.swapaxes(1, 2), axis=0)
    return np.append(1.0, -pivoted_inverse(gram[1:, 1:]) @ gram[1:, 0]) @ values
