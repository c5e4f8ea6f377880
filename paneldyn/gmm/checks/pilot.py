"""Estimate a sum over entities from a few hundred of them, to spare a large fit a pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.engine.entity_terms import combined, times_error_covariance
from paneldyn.gmm.engine.estimation import Estimation
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.moments import Moments
from paneldyn.inference.leverage import MOST

_FEWEST = 100
_LARGER = 2500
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
        return cls._if_enough(moments.pilot, moments) or cls.larger(moments) or cls.whole(moments)

    @classmethod
    def larger(cls, moments: Moments) -> Pilot | None:
        """Take a few thousand entities, if the panel has many more and they are at hand."""
        if moments.sums.entities < 5 * _LARGER:
            return None
        return cls._if_enough(moments.blocks.sample(_LARGER), moments)

    @classmethod
    def _if_enough(cls, blocks: Any, moments: Moments) -> Pilot | None:
        if blocks is moments.blocks or not blocks:
            return None
        count, population = blocks.total(_count)[0], moments.sums.clusters
        return cls(blocks, count, population) if count >= min(_FEWEST, population) else None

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
    """

    notable: FloatArray
    leaders: list[Any]

    @classmethod
    def of(cls, estimation: Estimation, places: list[int]) -> Shares:
        """Find the shares for the coefficients at `places`; zero where the pilot finds none."""
        if "shares" not in estimation.deferred:
            cls.look_ahead(estimation, places)
        return cls(*estimation.deferred.pop("shares")())

    @staticmethod
    def look_ahead(estimation: Estimation, places: list[int]) -> None:
        """Have the next pass over the data find the shares that the pilot leaves in doubt.

        Unless ordinary clusters hold most of the variation, a few that it missed may hold it.
        """
        first, moments = estimation.first, estimation.moments
        weights = first.projection[places, : moments.layout.size]
        weights = weights / np.sqrt(first.bread[places, places])[:, None]
        pilot, is_doubtful = Pilot.of(moments), np.ones(len(places), dtype=bool)
        if not pilot.is_whole:
            sums, squares, *_ = pilot.blocks.total(partial(_shares, moments.h, weights))
            least = pilot.scale * sums - MARGIN * np.sqrt(pilot.variance(sums, squares))
            is_doubtful = least <= MOST
        task = partial(_shares, moments.h, weights[is_doubtful])
        collect = moments.blocks.along(task) if is_doubtful.any() else None
        estimation.deferred["shares"] = partial(_notable, is_doubtful, collect)


def _notable(
    is_doubtful: BoolArray, collect: Callable[[], tuple] | None
) -> tuple[FloatArray, list[Any]]:
    """Return the fields of `Shares`, from the sums for the coefficients that were in doubt."""
    if collect is None:
        return np.zeros((len(is_doubtful), 0)), []
    *_, parts, leaders = collect()
    notable = np.zeros((len(is_doubtful), len(leaders)))
    notable[is_doubtful] = np.hstack(parts)
    return notable, leaders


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
