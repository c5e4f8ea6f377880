"""Pesaran's CD test, from sums of the correlations between entities."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from math import nan, sqrt
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import COLLINEAR, VANISHED
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.errors import IdentificationError
from paneldyn.filters.deviations import within
from paneldyn.inference.hypothesis import HypothesisTest

NAME, NULL = "Pesaran CD", "no cross-section dependence"
OFF_CENTRE = (
    "Once time effects or common factors are removed, the statistic is not centred at zero in "
    "long panels: read it as a diagnostic."
)
# With more entities than this that have irregular gaps, the summary skips the slow test.
PATIENCE = 5000
_TILE = 256
_MAX_PATTERN_CELLS = 2**24


@dataclass(frozen=True, repr=False)
class DependenceTest(HypothesisTest):
    """The CD test, with the correlations behind it.

    Attributes
    ----------
    mean_rho : float
        The mean correlation over pairs of entities.
    n_pairs : int
        The pairs that share two or more dates, on which both vary.
    """

    mean_rho: float = nan
    n_pairs: int = 0
    _grid: FloatArray = field(default_factory=lambda: np.zeros((0, 0)), compare=False)

    @cached_property
    def mean_abs_rho(self) -> float:
        """The mean absolute correlation, which visits every pair when it is first asked for."""
        sums, absolute = _sum_by_pair(self._grid)
        return absolute / sums.pairs

    def _remarks(self) -> list[str]:
        correlation = f"Mean correlation {self.mean_rho:.3f} over {self.n_pairs:,} pairs"
        return [*super()._remarks(), correlation]


class _Sums(NamedTuple):
    pairs: float
    rho: float
    weighted: float


def cd_test(
    grid: FloatArray, levels: FloatArray, note: str = "", most_by_pair: float = np.inf
) -> DependenceTest:
    """Test a grid of dates by entities, with NaN where it is missing.

    An entity whose variation is rounding error beside its `levels` counts as constant. Irregular
    gaps make it necessary to visit each pair, which is refused beyond `most_by_pair` entities.
    """
    centred = within(grid)
    varies = np.nansum(centred**2, axis=0) > VANISHED**2 * np.nansum(levels**2, axis=0)
    grid = centred[:, varies]
    n_dates, n_entities = grid.shape
    sums = _Sums(0, 0, 0)
    if n_entities > 1:
        order, starts = _patterns(~np.isnan(grid))
        cells = len(starts) * n_dates
        if len(starts) == 1 or (cells <= n_entities and cells * len(starts) <= _MAX_PATTERN_CELLS):
            sums = _sum_by_pattern(grid[:, order], starts)
        elif n_entities <= most_by_pair:
            sums = _sum_by_pair(grid)[0]
        else:
            raise IdentificationError(
                "The test is slow with so many entities and gaps. To run it, call pesaran_cd on "
                "the results."
            )
    if not sums.pairs:
        raise IdentificationError(
            "The CD test needs two entities that share two or more dates and vary over them."
        )
    if constant := np.count_nonzero(~varies & ~np.isnan(centred).all(axis=0)):
        note = f"{note} Entities without variation are left out: {constant:,}.".strip()
    stat, pairs = sums.weighted / sqrt(sums.pairs), round(sums.pairs)
    return DependenceTest.normal(
        NAME, NULL, stat, note=note, mean_rho=sums.rho / pairs, n_pairs=pairs, _grid=grid
    )


def _patterns(known: BoolArray) -> tuple[IntArray, IntArray]:
    """Sort the entities by their dates, and find where each pattern of dates starts."""
    packed = np.packbits(known, axis=0)
    order = np.lexsort(packed)
    changes = np.any(packed[:, order[1:]] != packed[:, order[:-1]], axis=0)
    return order, np.flatnonzero(np.append(True, changes))


def _sum_by_pattern(grid: FloatArray, starts: IntArray) -> _Sums:
    """Add up the correlations in time that is linear in the entities.

    For two groups of entities, each with one pattern of dates, the correlations add up to the
    product of two sums of series, each standardised on the dates that the patterns share.
    """
    patterns = ~np.isnan(grid[:, starts])
    totals = np.empty((len(starts), len(grid), len(starts)))
    counts = np.empty((len(starts), len(starts)))
    for number, dates in enumerate(patterns.T):
        shared = np.where(dates[:, None], grid, np.nan)
        centred = np.nan_to_num(within(shared), copy=False)
        squares = np.einsum("tn,tn->n", centred, centred)
        varies = squares > COLLINEAR * np.nansum(shared**2, axis=0)
        centred /= np.sqrt(np.where(varies, squares, np.inf))
        totals[number] = np.add.reduceat(centred, starts, axis=1)
        counts[number] = np.add.reduceat(varies.astype(float), starts)
    own = np.diag(np.diag(counts))  # each entity's correlation with itself
    rho = (np.einsum("ptq,qtp->pq", totals, totals) - own) / 2
    weights = np.sqrt(patterns.T.astype(float) @ patterns)
    pairs = np.sum(counts * counts.T - own) / 2
    return _Sums(float(pairs), float(rho.sum()), float(np.sum(weights * rho)))


def _sum_by_pair(grid: FloatArray) -> tuple[_Sums, float]:
    """Add up the correlations, and their absolute values, one small tile of pairs at a time."""
    known, values = 1.0 * ~np.isnan(grid.T), np.nan_to_num(grid.T)
    tiles = [slice(start, start + _TILE) for start in range(0, len(values), _TILE)]
    totals = np.zeros(4)
    for number, left in enumerate(tiles):
        for right in tiles[number:]:
            shared = np.maximum(known[left] @ known[right].T, 1.0)
            sum_a, spread_a = _overlap_moments(values[left], known[right], shared)
            sum_b, spread_b = _overlap_moments(values[right], known[left], shared.T)
            spread = np.sqrt(spread_a) * np.sqrt(spread_b.T)
            usable = np.triu(spread > 0, 1) if left == right else spread > 0
            rho = values[left] @ values[right].T - sum_a * sum_b.T / shared
            rho /= np.where(usable, spread, np.inf)
            totals += usable.sum(), rho.sum(), np.sum(np.sqrt(shared) * rho), np.abs(rho).sum()
    return _Sums(*totals[:3].tolist()), float(totals[3])


def _overlap_moments(
    values: FloatArray, others: FloatArray, shared: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each series' sum and centred sum of squares on the dates of each of `others`."""
    sums, squares = values @ others.T, values**2 @ others.T
    spread = squares - sums**2 / shared
    return sums, np.where(spread > COLLINEAR * squares, spread, 0.0)
