"""A within regression whose slopes change at given thresholds, and the search for those."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.core.prediction import regressors_on
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.least_squares.corrections import CorrectedLeastSquares
from paneldyn.least_squares.engine.regression import Regression
from paneldyn.least_squares.engine.rows import Source
from paneldyn.least_squares.engine.threshold_search import (
    Profile,
    Search,
    net_residuals,
    variance_ratio,
)
from paneldyn.least_squares.model import fits_exactly
from paneldyn.least_squares.regimes import REGIMES, Regimes, regime_column
from paneldyn.panel import Panel

# With fewer candidates there is hardly a search, and the user can compare the splits directly.
_FEWEST_CANDIDATES = 3
# The share of the rows from one rival threshold to the next. A threshold that moves less than half
# as many rows to another regime is no rival, since the slopes hardly differ there.
_RIVAL_SPACING = 0.1


class Located(NamedTuple):
    """The profile of each threshold, lowest first, and the search that added each one."""

    profiles: list[Profile]
    searches: list[Search]


class RegimeRegression(CorrectedLeastSquares):
    """The part of `Threshold` that its results need."""

    runs_on_dask = False
    allows_weights = False
    allows_group_effects = False
    allows_trends = True
    ignores_spacing = True

    by: str
    thresholds: int
    trim: float
    _regimes: Regimes
    # The thresholds at which the design is split: none before a fit.
    _split_at: tuple[float, ...] = ()

    def _at(self, thresholds: Sequence[float]) -> Self:
        """Return the model with these thresholds, whichever it has now."""
        design = self._regimes.split(self.design, thresholds)
        return self._with(design=design, _split_at=tuple(thresholds), param_names=design.regressors)

    def _regressors_on(self, frame: pd.DataFrame, panel: Panel) -> Design:
        evaluated = regressors_on(self._regimes.as_evaluated(self.design), frame, panel, False)
        return self._regimes.split(evaluated, self._split_at)

    def _on_all_rows(self) -> Regression:
        """Fit with the rows in one piece, since the search sorts them."""
        regression = Regression.of(Source(self._equation, self.design_with_data()))
        regression.require_degrees_of_freedom()
        return regression

    def _locate(self) -> Located:
        """Find the thresholds. With two, find the second given the first, then refine the first."""
        first = self._search([])
        if self.thresholds == 1:
            return Located([first.profile()], [first])
        second = self._search([first.profile().best])
        profile = second.profile()
        profiles = [self._search([profile.best]).profile(), profile]
        return Located(sorted(profiles, key=lambda found: found.best), [first, second])

    def _search(self, held: list[float]) -> Search:
        regression, regimes = self._at(held)._on_all_rows(), self._regimes
        if fits_exactly(regression):
            raise IdentificationError(
                f"The model fits {regression.dependent} exactly with {len(held) or 'no'} "
                f"threshold, so there is no{' other' * len(held)} threshold to find. "
                f"Use {'thresholds=1' if held else 'within'}."
            )
        search = Search(regression, regimes.switching, str(regimes.by), self.trim, held)
        if held and not search.n_splits:
            raise PanelDataError(
                f"Beside the threshold at {held[0]:g}, no value of {self.by} leaves "
                f"{100 * self.trim:g}% of the rows in each of three regimes. Use thresholds=1."
            )
        if not held and search.n_splits < _FEWEST_CANDIDATES:
            count = len(np.unique(self.design.grids[str(regimes.by)][self.design.complete]))
            cure = f"For known groups, use within and interact the regressors with C({regimes.by})"
            raise PanelDataError(
                f"The threshold variable {self.by} has too few values: of its {count:,} in the "
                f"sample, {search.n_splits} can split the rows with {100 * self.trim:g}% on each "
                f"side, and the search needs {_FEWEST_CANDIDATES}. "
                f"{'Lower trim=' if count > _FEWEST_CANDIDATES else cure}."
            )
        if not len(search.candidates):
            raise IdentificationError(
                f"At no value of {self.by} can each regime have its own slope of "
                f"{listing(regimes.switching)}: the regimes' columns are zero, or collinear with "
                "the effects and the other regressors. Name other regressors in switching=."
            )
        return search

    def _variance_ratios(self, regression: Regression) -> list[float]:
        """Return the factor for each threshold's likelihood ratio under heteroskedasticity."""
        rows, residuals = regression.products.source.rows, net_residuals(regression)
        slopes = dict(zip(regression.names, regression.slopes, strict=True))
        q, labels = rows.read(self.design.grids[str(self._regimes.by)]), REGIMES[self.thresholds]
        ratios = []
        for at, lower, upper in zip(self._split_at, labels, labels[1:], strict=False):
            changes = {
                name: slopes.get(regime_column(name, upper), 0.0)
                - slopes.get(regime_column(name, lower), 0.0)
                for name in self._regimes.switching
            }
            ratios.append(variance_ratio(q, at, rows.read(self.design.combine(changes)), residuals))
        return ratios

    def _rival_thresholds(
        self, profiles: Sequence[Profile], limits: FloatArray
    ) -> Iterator[list[float]]:
        """Yield the rival thresholds, whose likelihood ratio is below the critical `limits`.

        One threshold moves at a time. The rows are sorted by the threshold variable q and cut into
        tenths, and each tenth gives its best candidate.
        """
        q = np.sort(self.design.grids[str(self._regimes.by)][self.design.complete])
        estimates = np.searchsorted(q, self._split_at, side="right") / len(q)
        for place, (profile, limit) in enumerate(zip(profiles, limits, strict=True)):
            shares = np.searchsorted(q, profile.candidates, side="right") / len(q)
            stretch = np.round((shares - estimates[place]) / _RIVAL_SPACING)
            is_rival = (profile.ratios <= limit) & (stretch != 0)
            for held in np.delete(estimates, place):
                is_rival &= np.abs(shares - held) >= self.trim
            ratios = pd.Series(profile.ratios, profile.candidates)[is_rival]
            for value in ratios.groupby(stretch[is_rival]).idxmin():
                yield sorted([*np.delete(self._split_at, place).tolist(), value])

    def describe(self) -> dict[str, object]:
        """Return the effects and the threshold variable, for the summary."""
        effects = "a linear trend" if self.design.spec.entity_trends else "a constant"
        return {
            "Filter": f"{effects} for each entity",
            "Threshold variable": f"{self.by}, with {100 * self.trim:g}% of the rows trimmed",
        }
