"""From a design to the observations and the valid moments of a factor model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldyn._linalg import VANISHED, independent_columns, independent_regressors
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.design import Design
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.levels import level_column, weights_in_levels
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing
from paneldyn.factor.engine.factors import known_factors, known_filter, without_known
from paneldyn.factor.engine.observations import (
    FEWEST_ENTITIES,
    Cells,
    Moments,
    Observations,
    find_cells,
    without_date_constants,
)
from paneldyn.factor.instruments import DatedInstrument, Depth
from paneldyn.factor.traits import Trait, fixed_traits, is_date_specific
from paneldyn.formula import Specification
from paneldyn.panel import Sample
from paneldyn.panel.grid import is_constant

_INCOMPLETE = "not observed at every date"
_THIN = f"fewer than {FEWEST_ENTITIES} entities at that date"
# Below this eigenvalue of the regressors' correlations, their cross products lose too many digits.
_ILL_CONDITIONED = 1e-5
_COLLINEAR = "collinear with the other regressors"


def count_known(spec: Specification) -> int:
    """Count the known factors: a constant for `EntityEffects`, and a line too for the trends."""
    return 2 if spec.entity_trends else int(spec.entity_effects)


class FactorSample:
    """The rows, the regressors and the cells of one fit.

    A cell is one variable at one date. A trait is a variable that is constant within each entity.

    Attributes
    ----------
    dates, entities : ndarray
        The positions, on the grid of dates by entities, of the equations and entities in `data`.
    names : list of str
        The regressors in `data`; `dropped` has the cause for those that are left out.
    traits : list of Trait
        If `with_factors`, the fixed traits that have a coefficient for each date. Their
        regressors are not in `data`.
    shift : dict
        `data` has the dependent variable in levels. Each of its coefficients is the formula's plus
        `shift`, which is 1 for L.y in ``D.y ~ L.y``.
    mixing : DataFrame
        The formula's coefficients are `mixing` times those of `data`. It is the identity, unless
        `may_mix` let nearly collinear regressors be orthogonalised.
    """

    def __init__(
        self,
        design: Design,
        instruments: Sequence[DatedInstrument],
        *,
        demean: bool,
        balanced: bool,
        clusters: IntArray | None = None,
        with_factors: bool = True,
        may_mix: bool = True,
        check_instruments: bool = True,
    ) -> None:
        self.design, self.instruments, self.n_known = design, instruments, count_known(design.spec)
        self.lost: dict[str, int] = {}
        self.dropped_entities: dict[str, list] = {}
        self.dropped: dict[str, str] = {}
        self.absorbed: list[str] = []
        self.names = design.regressors
        if not self.names:
            raise IdentificationError("There is nothing to estimate: add a regressor.")
        own, instrumenting = [*design.dependents, *self.names], [i.column for i in instruments]
        # A difference such as D.x is written in the cells of x, unless D.x is an instrument.
        sums = {name: weights_in_levels(design, name) for name in own if name not in instrumenting}
        self._sums = {name: weights for name, weights in sums.items() if weights}
        levels = (level for weights in self._sums.values() for level in weights)
        self._columns = list(dict.fromkeys([*own, *instrumenting, *levels]))
        self._choose_rows(balanced)
        everyone = len(self.entities) == design.panel.shape[1]
        entities = slice(None) if everyone else self.entities
        columns = design.stack(self._columns, entities)
        self.shift = self._put_in_levels(columns, entities)
        if demean:
            for j in range(1, len(self._columns)):
                columns[:, j] = without_date_constants(columns[:, j])
        self._cells = find_cells(columns)
        clusters = None if clusters is None else clusters[entities]
        self.traits = self._set_traits_aside(demean) if with_factors else []
        self.data = self._observe(columns, demean, clusters)
        self.mixing = pd.DataFrame(np.eye(len(self.names)), self.names, self.names)
        if may_mix and self._orthogonalise(columns):
            self._cells = find_cells(columns)
            self.data = self._observe(columns, demean, clusters)
        if self._drop_regressors():
            self.data = self._observe(columns, demean, clusters)
        if check_instruments:
            self._refuse_own_error()
        self._require_valid_traits()

    def _put_in_levels(self, columns: FloatArray, entities: slice | IntArray) -> dict[str, float]:
        """Rewrite D.y on the left as y, so that y and its lags share cells. Return `shift`."""
        design = self.design
        dynamics = read_dynamics(design)
        level = level_column(design, dynamics.dependent)
        is_instrument = any(item.column == dynamics.left for item in self.instruments)
        shift = None if level == dynamics.left or is_instrument else dynamics.towards_levels()
        if shift is None or level is None:
            return dict.fromkeys(self.names, 0.0)
        self._sums.pop(dynamics.left, None)
        columns[:, 0] = dynamics.own[0] * design.stack([level], entities)[:, 0]
        return dict(zip(self.names, shift, strict=True))

    def _choose_rows(self, balanced: bool) -> None:
        used = self.design.complete
        if balanced:
            used = self._lose(used, self._whole_entities(), _INCOMPLETE)
            left_out = np.any(self.design.complete, axis=0) & ~np.any(used, axis=0)
            if left_out.any():
                self.dropped_entities[_INCOMPLETE] = self.design.panel.entities[left_out].tolist()
        enough = min(FEWEST_ENTITIES, np.count_nonzero(used.any(axis=0)))
        used = self._lose(used, (used.sum(axis=1) >= enough)[:, None], _THIN)
        self.dates, self.entities = (np.flatnonzero(used.any(axis=axis)) for axis in (1, 0))
        if len(self.entities) < FEWEST_ENTITIES:
            cause = "are observed at every date" if balanced else "share a date"
            cure = "Keep only the dates that most entities have"
            if self.design.n_entities < FEWEST_ENTITIES:
                cure = "For a few entities with many dates, use mean_group"
            raise PanelDataError(
                f"The factor models are for many entities, and fewer than {FEWEST_ENTITIES} "
                f"{cause} here. {cure}."
            )
        self.used = used

    def _lose(self, used: BoolArray, kept: BoolArray, cause: str) -> BoolArray:
        self.lost[cause] = int(np.count_nonzero(used & ~kept))
        return used & kept

    def _whole_entities(self) -> BoolArray:
        """Mark the entities that have every equation, and every instrument that any of them has."""
        design = self.design
        dates = np.flatnonzero(design.complete.any(axis=1))
        whole = np.all(design.complete[dates], axis=0)
        candidates = whole.copy()
        for item in self.instruments:
            latest = None if item.first is None else max(dates[-1] - item.first + 1, 0)
            known = ~np.isnan(design.grids[item.column][:latest])
            whole &= known[(known & candidates).any(axis=1)].all(axis=0)
        return whole

    def require_balance(self, title: str) -> None:
        """Raise unless every entity has every equation and every instrument."""
        lacking = self.used.any(axis=0) & ~self._whole_entities()
        if lacking.any():
            cure = "Pass balanced=True to drop those entities"
            if len(self.entities) - np.count_nonzero(lacking) < FEWEST_ENTITIES:
                cure = "Use fivu, which allows an unbalanced panel"
            raise PanelDataError(
                f"{title} needs a balanced panel, because it combines each entity's residuals "
                f"over all dates, but {np.count_nonzero(lacking):,} of {len(lacking):,} entities "
                f"lack a date or a value ({listing(self.design.panel.entities[lacking])}). {cure}."
            )

    def _cells_of(self, names: Sequence[str]) -> Cells:
        """Return the cells of the columns in `names`, at the equations' dates."""
        places = np.ix_(self.dates, np.array([self._columns.index(name) for name in names]))
        return Cells(self._cells.values, self._cells.place[places], self._cells.ratio[places])

    def _set_traits_aside(self, demean: bool) -> list[Trait]:
        """Take the regressors that give a trait a coefficient for each date out of `names`."""
        found = fixed_traits(self._cells_of(self.names), self.names)
        values, known = self._cells.values, known_factors(self.dates, self.n_known)
        common = [t for t in found if demean and is_constant(values[t.cell])]
        cells = [t.cell for t in common]
        free = [t for t in found if t.cell not in cells and is_date_specific(t, known)]
        if not free:
            return []
        columns = np.nan_to_num(values[[trait.cell for trait in free]])
        columns -= demean * columns.mean(axis=1, keepdims=True)
        kept = independent_columns(columns @ columns.T, range(len(free)))
        # C(group):C(date) comes with dummies for the dates, which demeaning has taken care of.
        dates = {name for trait in common for name in trait.names}
        self.dropped = {n: _COLLINEAR for j, t in enumerate(free) if j not in kept for n in t.names}
        self.absorbed = [name for name in self.names if name in dates]
        aside = dates.union(*(trait.names for trait in free))
        self.names = [name for name in self.names if name not in aside]
        if not self.names:
            raise IdentificationError(
                "A factor model needs a regressor that varies over time, beside the fixed traits "
                "with a coefficient for each date. Add one."
            )
        return [free[j] for j in kept]

    def _require_valid_traits(self) -> None:
        valid = self._valid_for([None] * len(self.instruments)) if self.traits else None
        for j, trait in enumerate(self.traits):
            if not self.data.trait_weights[:, j].any(axis=1).all():
                raise IdentificationError(
                    f"The trait in {listing(trait.names, 1)} is the same for all entities of some "
                    "date, so it has no coefficient there. Leave that date out."
                )
            if valid is not None and not valid[trait.cell].all():
                raise IdentificationError(
                    f"The trait in {listing(trait.names, 1)} has a coefficient for each date, so "
                    "it must be exogenous: otherwise it is just one more factor. Name it in exog()."
                )

    def _observe(
        self, columns: FloatArray, demean: bool, clusters: IntArray | None
    ) -> Observations:
        names = [*self.design.dependents, *self.names]
        equations = columns[np.ix_(self.dates, np.array([*map(self._columns.index, names)]))]
        used = self.used[self.dates].compress(self.used.any(axis=0), axis=1)
        cells, traits = self._cells_of(names), None
        if self.traits:
            traits = np.nan_to_num(cells.values[[trait.cell for trait in self.traits]])
        data = Observations(equations, used, self.dates, cells, demean, clusters, traits)
        for column, name in enumerate(names):
            if weights := self._sums.get(name):
                levels = self._cells_of(list(weights))
                data.link_to_levels(column, levels, np.array(list(weights.values())))
        return data

    def _orthogonalise(self, columns: FloatArray) -> bool:
        """Orthogonalise a regressor that earlier regressors nearly explain, such as year cubed.

        x_j becomes x_j - sum_i a_i x_i. That leaves the moments' span as it is, if each x_i is an
        instrument at the same dates as x_j, and x_j is no lag of another column.
        """
        data = self.data
        rows = data.equations[:, 1:]
        gram = np.sum(rows @ rows.swapaxes(1, 2), axis=0) / np.count_nonzero(data.used)
        if np.linalg.eigvalsh(gram)[0] > _ILL_CONDITIONED:
            return False
        if self.n_known:
            rows = self._without_known(rows)
        x, units = rows.swapaxes(0, 1).reshape(len(self.names), -1).T, data.units[1:]
        kept = independent_regressors(x)
        places = np.array([self._columns.index(name) for name in self.names])
        given, mixing = columns[:, places], self.mixing.to_numpy(copy=True)
        linked = {name for total, levels in self._sums.items() for name in (total, *levels)}
        for j in kept:
            peers = [i for i in kept if i < j and self._are_alike(places[i], places[j], columns)]
            if not peers or self.names[j] in linked or self._shares_cells(places[j]):
                continue
            slopes = np.linalg.lstsq(x[:, peers], x[:, j], rcond=None)[0]
            rest = x[:, j] - x[:, peers] @ slopes
            if rest @ rest < _ILL_CONDITIONED * len(peers) * (x[:, j] @ x[:, j]):
                mixing[peers, j] = -slopes * units[j] / units[peers]
                columns[:, places[j]] += mixing[peers, j] @ given[:, peers]
        self.mixing.iloc[:] = mixing
        return bool(np.triu(mixing, 1).any())

    def _are_alike(self, one: int, other: int, columns: FloatArray) -> bool:
        """Say whether two columns miss the same values, and are instruments at the same dates."""
        roles = [
            {(i.first, i.depth) for i in self.instruments if i.column == self._columns[place]}
            for place in (one, other)
        ]
        holes = np.isnan(columns[:, [one, other]])
        is_own_lag = np.isin(self._cells.place[:, one], self.data.links[:, 0]).any()
        return roles[0] == roles[1] and not is_own_lag and np.array_equal(holes[:, 0], holes[:, 1])

    def _shares_cells(self, place: int) -> bool:
        own = self._cells.place[:, place]
        return bool(np.isin(own[own >= 0], np.delete(self._cells.place, place, axis=1)).any())

    def _drop_regressors(self) -> bool:
        """Refuse variables that the effects remove, and drop those that are collinear."""
        data, names = self.data, np.array([*self.design.dependents, *self.names])
        rows, removed = data.equations, data.units == 0
        what = "the same for all entities at each date" if data.demeaned else "zero in the sample"
        what += ", given the fixed traits" if self.traits else ""
        self._refuse(names, removed, what, "time effects" if data.demeaned else "")
        if self.n_known:
            rows = self._without_known(rows)
        gram = np.sum(rows @ rows.swapaxes(1, 2), axis=0)
        self.is_constant = (data.links == data.links[0]).all(axis=0) & (data.n_equations > 1)
        if self.n_known:
            removed = np.diag(gram) <= VANISHED**2 * np.count_nonzero(data.used)
            # In an unbalanced panel, demeaning by date hides that a trait is constant.
            ratios = self._cells_of(names.tolist()).ratio
            left = np.abs(known_filter(self.dates, self.n_known) @ ratios).max(axis=0)
            removed |= self.is_constant & (left <= VANISHED * np.abs(ratios).max(axis=0))
            if self.n_known == 1:
                self._refuse(names, removed, "constant within each entity", "entity effects")
            self._refuse(names, removed, "constant or linear within each entity", "entity trends")
        if len(np.unique(data.links[:, 0])) < data.n_equations:
            raise PanelDataError(
                f"The dependent variable {names[0]} is the same at two dates for every entity, so "
                "those dates have no error of their own. Leave out the dates that repeat."
            )
        kept = independent_columns(gram, range(1, len(names)))
        self.names, self.is_constant = names[kept].tolist(), self.is_constant[kept]
        collinear = [name for name in names[1:].tolist() if name not in self.names]
        self.dropped |= dict.fromkeys(collinear, _COLLINEAR)
        return bool(collinear)

    def _without_known(self, rows: FloatArray) -> FloatArray:
        if self.data.n_equations > self.n_known:
            return without_known(rows, self.data.used, self.dates, self.n_known)
        if self.n_known == 1:
            raise PanelDataError(
                "EntityEffects need at least two dates with complete rows. Use more dates."
            )
        raise PanelDataError(
            "EntityTrends are two known factors, a constant and a line, so they need at least "
            f"three dates with complete rows, and there are {self.data.n_equations}. Use more "
            "dates."
        )

    def _refuse(self, names: np.ndarray, removed: BoolArray, what: str, effects: str) -> None:
        if removed[0]:
            raise PanelDataError(
                f"The dependent variable {names[0]} is {what}, so there is nothing to explain."
            )
        if removed.any():
            outcome = f"told from the {effects}" if effects else "estimated"
            raise IdentificationError(
                f"{listing(names[removed])} is {what}, so it cannot be {outcome}. Remove it from "
                "the regressors."
            )

    def _refuse_own_error(self) -> None:
        for item in self.instruments:
            if np.tril(self._valid(item, None)[self.data.links[:, 0]]).any():
                raise FormulaError(
                    f"{item.kind}({item.column}) makes {self.design.dependents[0]} an instrument "
                    "for an error that it contains. Only its lags are valid instruments: write "
                    f"endog({self.design.dependents[0]}) in its place."
                )

    def _index(self, item: DatedInstrument) -> IntArray:
        return self._cells.place[:, self._columns.index(item.column)]

    def _valid(self, item: DatedInstrument, depth: int | None) -> BoolArray:
        """Mark an instrument's latest `depth` valid dates, as cells by equations."""
        index = self._index(item)
        lags = self.dates - np.arange(len(index))[:, None]
        is_used = np.broadcast_to(index[:, None] >= 0, lags.shape)
        if item.first is not None:
            is_used = is_used & (lags >= item.first) & (lags < item.first + (depth or np.inf))
        dates, equations = np.nonzero(is_used)
        valid = np.zeros(self.data.counts.shape, dtype=bool)
        valid[index[dates], equations] = True
        return valid

    def depths(self, depth: Depth, n_factors: int) -> list[int | None]:
        """Return the dates to use of each instrument; by default 2n + 2 of y and 2n + 1 of x."""
        if depth is not None:
            return [i.depth or (None if depth == "all" else depth) for i in self.instruments]
        dates = 2 * (n_factors + self.n_known) + 1
        own = set(self.data.links[:, 0])
        return [i.depth or dates + (not own.isdisjoint(self._index(i))) for i in self.instruments]

    def valid(self, depths: Sequence[int | None]) -> BoolArray:
        """Mark the valid moments, as cells by equations. The cells of `traits` give none."""
        valid = self._valid_for(depths)
        valid[[trait.cell for trait in self.traits]] = False
        return valid

    def _valid_for(self, depths: Sequence[int | None]) -> BoolArray:
        valid = np.zeros(self.data.counts.shape, dtype=bool)
        for item, depth in zip(self.instruments, depths, strict=True):
            valid |= self._valid(item, depth)
        return valid

    def instrument_table(
        self, moments: Moments, depths: Sequence[int | None], equation: str, n_equations: int
    ) -> pd.DataFrame:
        """Count each instrument's moments. A moment that two instruments give counts once."""
        left, rows = np.zeros(self.data.counts.shape, dtype=bool), []
        left[moments.cell, moments.equation] = left[[trait.cell for trait in self.traits]] = True
        left[:, n_equations:] = False
        for item, depth in zip(self.instruments, depths, strict=True):
            own = left & self._valid(item, depth)
            left = left & ~own
            rows.append((f"{item.kind}({item.column})", equation, item.lags(depth), int(own.sum())))
        return pd.DataFrame(rows, columns=["term", "equation", "lags", "columns"])

    def account(
        self, moments: Moments | None, unidentified: Sequence[str] = ()
    ) -> tuple[Sample, BoolArray]:
        """Return the account of the sample, and the rows that enter `moments` (all if None)."""
        rows = self.used
        if moments is not None:
            paired = np.zeros(self.data.counts.shape[::-1], dtype=np.float32)
            paired[moments.equation, moments.cell] = 1.0
            rows = np.zeros_like(self.used)
            rows[np.ix_(self.dates, self.entities)] = self.data.used & (
                paired @ self.data.known > 0
            )
        lost = self.lost | {"missing instrument": int(np.count_nonzero(self.used & ~rows))}
        sample = self.design.sample(
            lost,
            rows,
            dropped_entities=self.dropped_entities,
            dropped_columns=self.dropped
            | dict.fromkeys(self.absorbed, "absorbed by the time effects")
            | dict.fromkeys(unidentified, "not identified beside the factors"),
        )
        return sample, rows
