"""Each entity's own regression, all solved together, on the rows and columns that it can use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.dynamics.dynamics import Dynamics, read_dynamics
from paneldyn.errors import IdentificationError, Note, listing
from paneldyn.formula.spec import INTERCEPT
from paneldyn.heterogeneous.engine.averages import AverageChoice, cross_section_averages
from paneldyn.heterogeneous.engine.least_squares import EntityFits, fit_entities
from paneldyn.least_squares.engine.jackknife import half_panels
from paneldyn.panel import Sample

_COLLINEAR_COLUMN = "constant or collinear within every entity"
_COMMON_COLUMN = "the same for all entities, so a control among the cross-section averages"
_POOL = "Use an estimator with common slopes, such as within or dfgmm."
# A column takes part in a collinearity if it gives this share of the dependent column's spread.
_INVOLVED = 1e-6
# If more than this share of the entities is dropped, the rest may not represent the panel.
FEW_ENTITIES = 0.1


@dataclass(frozen=True, eq=False)
class Dropped:
    """Some entities that were left out, with the cause in a word and in full."""

    entities: BoolArray
    cause: str
    explanation: str

    def describe(self, labels: pd.Index) -> str:
        """Name the entities, in a `Note` if they are few, and otherwise in a warning's text."""
        text = (
            f"Dropped {self.entities.sum():,} of {len(labels):,} entities ({labels.name} "
            f"{listing(labels[self.entities])}) as {self.cause}: {self.explanation}."
        )
        return Note(text) if self.entities.mean() <= FEW_ENTITIES else text


@dataclass(frozen=True, eq=False)
class Regressions:
    """A regression for each entity, on `fixed`, then `averages`, then `slopes`.

    Attributes
    ----------
    rows : ndarray
        The rows in use, as dates by entities.
    fixed, slopes : list of str
        The intercept and the trend, where there are any, and the regressors.
    averages : dict
        The cross-section averages. Their coefficients are of no interest, so they may be
        collinear among themselves.
    common : tuple of str
        The regressors that are the same for all entities, and so are among the averages.
    n_alone : int
        The rows that were left out as the only ones of their dates.
    """

    design: Design
    rows: BoolArray
    fixed: list[str]
    slopes: list[str]
    averages: dict[str, FloatArray]
    dropped: tuple[Dropped, ...] = ()
    common: tuple[str, ...] = ()
    n_alone: int = 0

    @property
    def names(self) -> list[str]:
        """The columns whose coefficients are reported."""
        return [*self.fixed, *self.slopes]

    @property
    def n_nuisance(self) -> int:
        """The number of columns before the slopes."""
        return len(self.fixed) + len(self.averages)

    @property
    def reported(self) -> list[int]:
        """The places of `names` among all columns."""
        return [*range(len(self.fixed)), *range(self.n_nuisance, self.x.shape[1])]

    @property
    def used(self) -> BoolArray:
        """Whether each entity has a regression."""
        return np.any(self.rows, axis=0)

    @property
    def y(self) -> FloatArray:
        """The dependent variable."""
        return self.design.grids[self.design.dependents[0]]

    @cached_property
    def x(self) -> FloatArray:
        """All columns, as dates by columns by entities."""
        placeholders = [INTERCEPT] * len(self.averages)
        stacked = self.design.stack([*self.fixed, *placeholders, *self.slopes])
        for j, means in enumerate(self.averages.values(), len(self.fixed)):
            stacked[:, j] = means
        return stacked

    @cached_property
    def dynamics(self) -> Dynamics:
        """The lags that the reported columns hold."""
        return read_dynamics(self.design, self.names)

    @cached_property
    def fits(self) -> EntityFits:
        """The least squares estimates."""
        return self._fit(self.rows)

    @cached_property
    def half_rows(self) -> list[BoolArray]:
        """The first and the second half of each entity's rows, for each way to cut them."""
        return [half for cut in half_panels(self.rows) for half in cut]

    @cached_property
    def halves(self) -> list[EntityFits]:
        """The estimates on each of `half_rows`."""
        return [self._fit(rows) for rows in self.half_rows]

    @cached_property
    def third_rows(self) -> list[BoolArray]:
        """The three thirds of each entity's rows. The first and the last are equally long."""
        number = np.cumsum(self.rows, axis=0, dtype=np.int32)
        outer = (number[-1] + 1) // 3
        place = (number > outer).astype(np.int8) + (number > number[-1] - outer)
        return [self.rows & (place == third) for third in range(3)]

    @cached_property
    def thirds(self) -> list[EntityFits]:
        """The estimates on each of `third_rows`."""
        return [self._fit(rows) for rows in self.third_rows]

    def splits(self, parts: int) -> list[tuple[int, list[EntityFits]]]:
        """Return the weight and the fits of each way to split the rows, the whole first.

        With b_m the mean estimate on m parts, the jackknife of 2 `parts` is 2 b_1 - b_2, and that
        of 3 is 3 b_1 - 3 b_2 + b_3, which also removes the bias of order 1/T^2.
        """
        if parts == 2:
            return [(2, [self.fits]), (-1, self.halves)]
        return [(3, [self.fits]), (-3, self.halves), (1, self.thirds)]

    def _fit(self, rows: BoolArray) -> EntityFits:
        """Fit on `rows`, without the columns whose variation in an entity is rounding error."""
        fits = fit_entities(self.y, self.x, rows)
        magnitudes = np.array([self.design.magnitudes[name] for name in self.names])[:, None]
        inverse_lengths = np.einsum("iin->in", fits.root)[self.reported]
        is_noise = np.zeros_like(fits.independent)
        is_noise[self.reported] = VANISHED * magnitudes * inverse_lengths >= 1
        return fit_entities(self.y, self.x * ~is_noise, rows) if is_noise.any() else fits

    def estimable(self, parts: int = 1) -> BoolArray:
        """Say, for `names` by entities, whether the rows and their `parts` determine a coefficient.

        A dummy that is always 0 in an entity has no coefficient there. A dummy that is always 1
        also leaves the intercept unidentified. The entity's other coefficients are not affected.

        The lags of one regressor count as identified only if all of them are. Otherwise the result
        would depend on how the model is written: if x = 0 until the last date, the coefficient of x
        is identified in ``x + L.x``, but no coefficient is identified in ``x + D.x``.
        """
        if parts == 3:
            return self._estimable_in_thirds
        return self._estimable_in_halves if parts == 2 else self._estimable_in_whole

    @cached_property
    def _estimable_in_whole(self) -> BoolArray:
        return self._whole_variables(self._estimable(self.fits, self.rows))

    @cached_property
    def _estimable_in_halves(self) -> BoolArray:
        parts = map(self._estimable, self.halves, self.half_rows)
        return self._whole_variables(np.all([self._estimable_in_whole, *parts], axis=0))

    @cached_property
    def _estimable_in_thirds(self) -> BoolArray:
        parts = map(self._estimable, self.thirds, self.third_rows)
        return self._whole_variables(np.all([self._estimable_in_halves, *parts], axis=0))

    def _whole_variables(self, known: BoolArray) -> BoolArray:
        """Rule out all the lags of a regressor in the entities in which any is not `known`."""
        if known.all():
            return known
        own_lags = self.dynamics.lag_columns
        groups = [
            [j for j, name in enumerate(self.names) if name in x.columns and name not in own_lags]
            for x in self.dynamics.regressors
        ]
        # A column such as L(x - z) ties two regressors together, so one pass may not be enough.
        while split := [g for g in groups if (known[g] != known[g].all(axis=0)).any()]:
            known[split[0]] = known[split[0]].all(axis=0)
        return known

    def _estimable(self, fits: EntityFits, rows: BoolArray) -> BoolArray:
        """Rule out each dependent column, and the earlier columns of which it is a sum."""
        found = fits.independent.copy()
        for j, name in zip(self.reported, self.names, strict=True):
            some = np.flatnonzero(~fits.independent[j] & (fits.nobs > 0))
            if not len(some):
                continue
            x = np.where(rows[:, None, some], self.x[:, : j + 1, some], 0.0)
            earlier = x[:, :j] * fits.independent[:j, some]
            weights = fit_entities(x[:, j], earlier, rows[:, some]).params
            spreads = np.nanstd(np.where(rows[:, None, some], x, np.nan), axis=0)
            scales = np.where(spreads[:j] > 0, spreads[:j], np.abs(x[:, :j]).max(axis=0))
            rounding = VANISHED * self.design.magnitudes[name]
            found[:j, some] &= np.abs(weights) * scales <= rounding + _INVOLVED * spreads[j]
        return found[self.reported]

    def sample(self) -> Sample:
        """Account for the rows, entities and columns that are not used."""
        design = self.design
        left_out = int(np.count_nonzero(design.complete & ~self.used))
        lost = {
            "in a dropped entity": left_out,
            "the only row of its date": self.n_alone,
        }
        lost["no lag of the averages"] = design.n_complete - sum(lost.values()) - self.rows.sum()
        causes: dict[str, BoolArray] = {}
        for group in self.dropped:
            causes[group.cause] = causes.get(group.cause, False) | group.entities
        return design.sample(
            lost,
            self.rows,
            dropped_entities={k: design.panel.entities[v].tolist() for k, v in causes.items()},
            dropped_columns=self._dropped_columns(),
        )

    def _dropped_columns(self) -> dict[str, str]:
        return {
            name: _COMMON_COLUMN if name in self.common else _COLLINEAR_COLUMN
            for name in self.design.regressors
            if name not in self.slopes
        }

    def omissions(self) -> list[str]:
        """Describe the columns and the entities that were left out."""
        columns = self._dropped_columns()
        lines = [
            f"Dropped {listing((name for name in columns if columns[name] == cause), 20)}: {cause}."
            for cause in dict.fromkeys(columns.values())
        ]
        return lines + self._dropped_entities()

    def _dropped_entities(self) -> list[str]:
        return [group.describe(self.design.panel.entities) for group in self.dropped]


def select_regressions(
    design: Design,
    fixed: list[str],
    averages: AverageChoice | None = None,
    parts: int = 1,
    needs_variances: bool = False,
) -> Regressions:
    """Keep the entities whose regressions can be estimated, also in a jackknife's `parts`.

    An estimator that `needs_variances`, to weight the entities, also loses those that fit exactly.
    """
    found = Regressions(design, design.complete, fixed, design.regressors, {})
    varies = found.fits.independent[len(fixed) :]
    slopes = [name for name, row in zip(found.slopes, varies, strict=True) if row.any()]
    # With too few rows every column looks collinear, so keep the columns and report the rows.
    if slopes != found.slopes and found.fits.nobs.max() > len(fixed) + len(slopes):
        found = replace(found, slopes=slopes)
    if not found.names:
        raise IdentificationError("There is no coefficient to estimate. Add a regressor.")

    def unfit(found: Regressions, kept: BoolArray) -> Dropped | None:
        width = found.n_nuisance + len(found.slopes)
        group = too_short(found, kept, width, parts) or _collinear(found, kept, parts)
        return group or (_exact(found, kept) if needs_variances else None)

    found = drop_entities(found, averages, unfit)
    known: BoolArray = np.any(found.estimable(parts)[:, found.used], axis=1)
    if not known.all():
        raise IdentificationError(
            f"No entity has a coefficient: {_why_collinear(found, ~known, parts)}. Remove it from "
            "the formula."
        )
    return found


def drop_entities(
    found: Regressions,
    averages: AverageChoice | None,
    unfit: Callable[[Regressions, BoolArray], Dropped | None],
) -> Regressions:
    """Add any cross-section averages, and drop entities until none of those kept is `unfit`.

    The averages are taken over the entities that remain, so one that is dropped has no influence.
    """
    design, slopes = found.design, found.slopes
    kept: BoolArray = np.ones(design.n_entities, dtype=bool)
    if design.subset is not None:
        kept = np.any(design.subset, axis=0)
    while True:
        if averages is not None:
            found = _with_averages(replace(found, slopes=slopes), design.complete & kept, averages)
        if (group := unfit(found, kept)) is None:
            break
        kept = kept & ~group.entities
        found = replace(found, rows=found.rows & kept, dropped=(*found.dropped, group))
        if kept.sum() < 2:
            break
    if kept.sum() < 2:
        reasons = " ".join(found._dropped_entities())
        advice = "Use fewer averages (cce=, cce_lags=)." if found.averages else _POOL
        raise IdentificationError(
            f"At least 2 entities need a regression of their own, and {kept.sum()} can have one. "
            + (f"{reasons} {advice}" if reasons else "Add more entities.")
        )
    if (y := design.dependents[0]) in found.common:
        raise IdentificationError(
            f"{y} is the same for all entities, so its cross-section average explains all of it. "
            "Choose a dependent variable that differs between entities."
        )
    return found


def _with_averages(found: Regressions, rows: BoolArray, choice: AverageChoice) -> Regressions:
    constant = INTERCEPT in found.fixed
    averages, common = cross_section_averages(found.design, found.slopes, rows, choice, constant)
    for means in averages.values():
        rows = rows & ~np.isnan(means)
    # The averages of a date with one entity are that entity's own values, and hold its error.
    is_alone = rows & (rows.sum(axis=1, keepdims=True) == 1) & (choice.n_terms > 0)
    return replace(
        found,
        rows=rows & ~is_alone,
        slopes=[name for name in found.slopes if name not in common],
        averages=averages,
        common=tuple(common),
        n_alone=int(is_alone.sum()),
    )


def too_short(found: Regressions, kept: BoolArray, width: int, parts: int) -> Dropped | None:
    """Find the entities that have no more rows than their own `width` coefficients."""
    needed = (width + 1) * parts
    short = kept & (found.rows.sum(axis=0) < needed)
    explanation = f"{width} coefficients need {needed} complete rows"
    if found.averages:
        explanation = explanation.replace(" need", f", {len(found.averages)} for averages, need")
    if parts > 1:
        explanation += f" for the jackknife's {'two halves' if parts == 2 else 'three thirds'}"
    return Dropped(short, "too short", explanation) if short.any() else None


def _collinear(found: Regressions, kept: BoolArray, parts: int) -> Dropped | None:
    """Find the entities that have no slope at all, or none for a lag of the dependent variable."""
    lacking = ~found.estimable(parts)
    lags = np.isin(found.names, found.dynamics.lag_columns)
    slopes = lacking[len(found.fixed) :] if found.slopes else lacking
    unfit = kept & (slopes.all(axis=0) | lacking[lags].any(axis=0))
    if not unfit.any():
        return None
    return Dropped(
        unfit, "collinear", _why_collinear(found, np.any(lacking & unfit, axis=1), parts)
    )


def _exact(found: Regressions, kept: BoolArray) -> Dropped | None:
    """Find the entities without an error variance, in which the likelihood has no maximum."""
    exact = kept & found.fits.exact
    explanation = (
        "their regressions fit exactly, as when the dependent variable hardly ever changes or a "
        "regressor repeats it, so their likelihood has no maximum"
    )
    return Dropped(exact, "without error variance", explanation) if exact.any() else None


def _why_collinear(found: Regressions, lacking: BoolArray, parts: int) -> str:
    names = np.array(found.names)[lacking].tolist()
    names = [name for name in names if name in found.slopes] or names
    others = "the other columns and the averages" if found.averages else "the other columns"
    where = ("the rows", "one half of the rows", "one third of the rows")[parts - 1]
    return f"in {where}, {listing(names)} is constant or collinear with {others}"
