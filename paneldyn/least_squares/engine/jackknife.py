"""The half-panel jackknife, which removes the within estimator's bias of order 1/T.

Each entity's own rows are cut into an earlier and a later half, and each half is fitted with its
own effects. A half has about twice the bias of the whole, so

    b_J = 2 b - sum_h s_h b_h,

where s_h is the half's share of the rows. An entity with an odd number of rows can be cut in two
ways, and the two are averaged. A row's influence is P d u, with u the residual at b_J and

    d = 2 z~ - z~(half),

whose second term is net of the effects of the row's own half.

References
----------
Dhaene, G. and K. Jochmans (2015). Split-panel jackknife estimation of fixed-effect models. Review
of Economic Studies 82, 991-1030.

Chudik, A., M. H. Pesaran and J.-C. Yang (2018). Half-panel jackknife fixed-effects estimation of
linear panels with weakly exogenous regressors. Journal of Applied Econometrics 33, 816-836.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.least_squares.engine.levels import meets_several
from paneldyn.least_squares.engine.leverage import RowScores
from paneldyn.least_squares.engine.regression import CorrectedRegression, Products, Regression
from paneldyn.least_squares.engine.rows import Rows, Source
from paneldyn.panel.grid import is_constant


def fewest_rows(order: int) -> int:
    """Return the rows that an entity needs: in each half, one more than its own effects."""
    return 2 * (order + 1)


def half_panels(used: BoolArray) -> list[tuple[BoolArray, BoolArray]]:
    """Cut each entity's `used` rows into an earlier and a later half, on the grid.

    There is one cut if every entity has an even number of rows. Otherwise there are two, which
    give the middle row to the later half and to the earlier one.
    """
    number = np.cumsum(used, axis=0, dtype=np.int32)
    sizes = number[-1]
    lengths = [sizes // 2, (sizes + 1) // 2] if (sizes % 2).any() else [sizes // 2]
    return [(used & (number <= length), used & (number > length)) for length in lengths]


def _marks_dates(design: Design, name: str) -> bool:
    """Say whether a column varies by date alone, or is a dummy of one date for some entities."""
    values = np.where(design.complete, design.grids[name], np.nan)
    n_dates = np.count_nonzero((np.abs(values) > 0).any(axis=1))
    return bool(n_dates == 1 or is_constant(values.T).all())


def _require_shared_levels(rows: Rows) -> None:
    """Refuse absorbed effects that cut entities into spells.

    The jackknife needs a bias that doubles in each half, and the bias from such effects does not.
    """
    for name in rows.design.absorbed_levels or ():
        levels = rows.read(rows.design.grids[name]).astype(np.intp)
        is_own = ~meets_several(levels, rows.entity) & meets_several(rows.entity, levels)
        if is_own.mean() > 0.5:
            raise IdentificationError(
                f"The jackknife cannot remove the bias that {name} brings: most of its levels are "
                "spells of one entity. Make each spell an entity."
            )


class Half(NamedTuple):
    """The regression on one half, and its weight in the jackknife."""

    regression: Regression
    share: float


class Jackknife:
    """The jackknife of a regression whose rows are in memory.

    Attributes
    ----------
    halves : list of Half
        Two, or four if there are two cuts. Their shares add up to one.
    slopes : ndarray
        b_J.
    """

    def __init__(self, whole: Regression) -> None:
        self.whole = whole
        _require_shared_levels(whole.products.source.rows)
        cuts = half_panels(whole.products.source.rows.used)
        fits = [
            self._fit(rows, side)
            for cut in cuts
            for rows, side in zip(cut, ("earlier", "later"), strict=True)
        ]
        total = len(cuts) * whole.products.weight
        self.halves = [Half(fit, fit.products.weight / total) for fit in fits]
        self.slopes = 2 * whole.slopes - sum(share * fit.slopes for fit, share in self.halves)

    def _fit(self, rows: BoolArray, side: str) -> Regression:
        whole, source = self.whole, self.whole.products.source
        failure = f"The jackknife cannot fit the {side} half of each entity's rows"
        advice = "Leave out the regressors that do not vary in both halves."
        try:
            design = replace(source.design, complete=rows)
            products = Products(Source(source.equation, design, keeps_singletons=True))
            half = Regression(products, whole.dependent, whole.names, whole.instruments)
        except (IdentificationError, PanelDataError) as error:
            raise IdentificationError(f"{failure}. {error} {advice}") from None
        if lost := [name for name in whole.names if name not in half.names]:
            if dated := [name for name in lost if _marks_dates(source.design, name)]:
                raise IdentificationError(
                    f"{failure}: there it cannot estimate {listing(dated, 3)}. For the effects of "
                    "dates, write TimeEffects or C(g):TimeEffects in place of dummies, so that "
                    "each half has its own. Any other regressor must vary in both halves, or needs "
                    "correction=None."
                )
            causes = listing(f"{name} is {half.dropped[name]}" for name in lost)
            raise IdentificationError(f"{failure}: there {causes}. {advice}")
        return half

    def scores(self, weights: FloatArray | None = None) -> RowScores:
        """Return the scores of b_J, or of the slopes whose rows of P are `weights`."""
        return partial(self._scores, self.whole.projection if weights is None else weights)

    def _scores(self, weights: FloatArray, rows: Rows) -> tuple[FloatArray, FloatArray]:
        both = np.vstack([2 * weights, self.whole.weights_at(self.slopes)])
        lines = self.whole.products.combine(both)(rows)
        loadings, per_cut = lines[:-1], weights / (len(self.halves) // 2)
        for half, _ in self.halves:
            own = half.products.source.rows
            places = np.flatnonzero(rows.read(own.used))
            loadings[:, places] -= half.products.combine(per_cut)(own)
        return loadings, lines[-1]


class Jackknifed(CorrectedRegression):
    """The regression at b_J, with the `halves` of its `Jackknife`."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        # A copy, so that the two do not refer to each other and keep the rows alive.
        self._jackknife = Jackknife(copy(self))
        self.halves = self._jackknife.halves
        self.move_to(self._jackknife.slopes)

    def corrected_scores(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Return P d and u."""
        return self._jackknife.scores()(rows)
