"""Estimate a sum over entities from a few hundred of them, to spare a large fit a pass."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.leverage import MOST
from paneldyn.gmm.entity_terms import combined, times_error_covariance
from paneldyn.gmm.estimation import Estimation
from paneldyn.gmm.layout import Instrumented
from paneldyn.gmm.moments import Moments

_FEWEST = 100
MARGIN = 3.0  # standard errors of sampling
_NOTABLE_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Pilot:
    """Some of the clusters, or all: their blocks, their `count`, and the count of all."""

    blocks: Any
    count: int
    population: int

    @classmethod
    def of(cls, moments: Moments) -> Pilot:
        """Take the engine's pilot if it has enough clusters to go by, or else all of them."""
        blocks, population = moments.pilot, moments.sums.clusters
        if blocks is not moments.blocks and blocks:
            count = blocks.total(_count)[0]
            if count >= min(_FEWEST, population):
                return cls(blocks, count, population)
        return cls.whole(moments)

    @classmethod
    def whole(cls, moments: Moments) -> Pilot:
        """Take all clusters."""
        return cls(moments.blocks, moments.sums.clusters, moments.sums.clusters)

    @property
    def is_whole(self) -> bool:
        """Whether the pilot's sums are exact."""
        return self.count == self.population

    @property
    def scale(self) -> float:
        """The factor that turns the pilot's sums into estimates of the whole ones."""
        return self.population / self.count

    def variance(self, sums: FloatArray, squares: FloatArray) -> FloatArray:
        """Return the variance of those estimates, given the terms' sums and sums of squares."""
        spread = np.maximum(squares - sums**2 / self.count, 0.0)
        return spread * self.scale * (self.scale - 1)


@dataclass(frozen=True, eq=False)
class Shares:
    """The clusters' shares in the variation behind some coefficients.

    The one-step estimate's error is the sum of w_i'e_i, where w_i = Z_i P' are the instruments as
    that step combines them. A share is w_i'H w_i over its sum, which is the coefficient's bread.

    Attributes
    ----------
    notable : ndarray
        Coefficients by clusters, for the clusters that have any share worth a look.
    leaders : list
        The label of the first entity of each of those.
    is_spread : ndarray
        Whether the pilot shows that ordinary clusters hold most of the variation. If they do not,
        a few that the pilot missed may hold it.
    """

    notable: FloatArray
    leaders: list[Any]
    is_spread: BoolArray

    @classmethod
    def of(cls, estimation: Estimation, places: list[int], pilot: Pilot) -> Shares:
        """Find the shares of the pilot's clusters, for the coefficients at `places`."""
        first, moments = estimation.first, estimation.moments
        weights = first.projection[places, : moments.layout.size]
        weights = weights / np.sqrt(first.bread[places, places])[:, None]
        sums, squares, notable, leaders = pilot.blocks.total(partial(_shares, moments.h, weights))
        least = pilot.scale * sums - MARGIN * np.sqrt(pilot.variance(sums, squares))
        return cls(np.hstack(notable), leaders, least > MOST)


def _count(rows: Instrumented) -> tuple[int]:
    return (int(np.count_nonzero(rows.clusters.pool(np.any(rows.used[-rows.n_dates :], axis=0)))),)


def _shares(
    h: FloatArray | None, weights: FloatArray, rows: Instrumented
) -> tuple[FloatArray, FloatArray, list[FloatArray], list[Any]]:
    instruments, sizes = combined(rows, weights), rows.clusters.sizes
    by_entity = np.einsum("rjn,rjn->jn", instruments, times_error_covariance(h, rows, instruments))
    shares = rows.clusters.pool(by_entity)
    notable = np.flatnonzero(shares.max(axis=0) > _NOTABLE_SHARE)
    leaders = notable if sizes is None else (np.cumsum(sizes) - sizes)[notable]
    labels = rows.block.entities[leaders].tolist()  # type: ignore[index]
    return shares.sum(axis=1), np.sum(shares**2, axis=1), [shares[:, notable]], labels
