"""Pesaran and Yamagata's test that all entities have the same slopes."""

from __future__ import annotations

from dataclasses import dataclass
from math import nan

import numpy as np

from paneldyn._linalg import VANISHED
from paneldyn._typing import FloatArray
from paneldyn.errors import IdentificationError, listing
from paneldyn.heterogeneous.least_squares import fit_entities, partial_out
from paneldyn.heterogeneous.regressions import Regressions
from paneldyn.inference import HypothesisTest

NAME, NULL = "Pesaran-Yamagata", "all entities have the same slopes"
_DYNAMIC = (
    "With lags of the dependent variable it rejects too often when entities far outnumber dates."
)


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
    rows, levels = regressions.rows[:, used], regressions.y[:, used]
    columns = regressions.x[:, :, used]
    values = np.concatenate([levels[:, None], columns[:, first:]], axis=1)
    values = partial_out(values, columns[:, :first], rows)
    df = regressions.fits.df_resid[used] + k

    squares = np.sum(_pooled_residuals(values) ** 2, axis=0)
    if (exact := squares <= VANISHED**2 * np.sum(levels**2, axis=0, where=rows)).any():
        labels = regressions.design.panel.entities[used][exact]
        raise IdentificationError(
            f"The pooled model fits the entities {listing(labels)} exactly, so the test cannot "
            "weight them. Look for a regressor that repeats the dependent variable."
        )
    values /= np.sqrt(squares / df)
    # An entity's distance from the pooled slopes is what its own would explain beyond them.
    gains = fit_entities(_pooled_residuals(values), values[:, 1:], rows).effects
    excess = (np.sum(gains**2, axis=0) - k) / np.sqrt(len(df))
    return SlopeTest.normal(
        NAME,
        NULL,
        float(np.sum(excess / np.sqrt(2 * k * (df - k) / (df + 2)))),
        note=_DYNAMIC * regressions.design.is_dynamic(),
        delta=float(excess.sum() / np.sqrt(2 * k)),
        n_entities=len(df),
    )


def _pooled_residuals(values: FloatArray) -> FloatArray:
    """Regress the first column on the others, with all entities as one."""
    n_dates, width, n_entities = values.shape
    pooled = values.swapaxes(1, 2).reshape(-1, width, 1)
    everywhere = np.ones((len(pooled), 1), dtype=bool)
    return partial_out(pooled[:, :1], pooled[:, 1:], everywhere).reshape(n_dates, n_entities)
