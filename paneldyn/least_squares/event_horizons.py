"""One regression of an event study: its outcome, its rows, and the effect that they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.covariance import FEW_CLUSTERS
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, listing
from paneldyn.least_squares.clean_controls import Treatment
from paneldyn.least_squares.engine.event_effects import (
    Clusters,
    Effect,
    mean_effect,
    regression_effect,
)
from paneldyn.panel.grid import shift


class EventHorizon(NamedTuple):
    """The effect at one horizon, and the rows behind it.

    Attributes
    ----------
    used : ndarray
        The grid of the rows in the regression.
    n_events, n_unmatched : int
        The number of entries into treatment with a clean control at their date, and without one.
    n_treated, n_controls : int
        The number of clusters that contain such an entry, and that contain such a control.
    """

    effect: Effect
    used: BoolArray
    n_events: int
    n_unmatched: int
    n_treated: int
    n_controls: int


@dataclass(frozen=True, eq=False)
class EventStudy:
    """The regressions of `lp_did` on one design. `name` is the treatment's, for messages."""

    design: Design
    name: str
    treatment: Treatment
    covariates: list[str]
    reweight: bool
    clusters: Clusters

    @cached_property
    def candidates(self) -> BoolArray:
        """The rows of the subset that have all covariates. They need no y of their own date."""
        design = self.design
        rows = design.filled if design.subset is None else design.filled & design.subset
        return rows & ~np.isnan(self._covariate_grids).any(axis=0)

    @cached_property
    def _covariate_grids(self) -> FloatArray:
        return self.design.stack(self.covariates).swapaxes(0, 1)

    def outcome(self, horizons: Sequence[int]) -> FloatArray:
        """Return the mean of y at t + h over some horizons, less y at t - 1."""
        y = self.design.grids[self.design.dependents[0]]
        return sum(shift(y, -horizon) for horizon in horizons) / len(horizons) - shift(y, 1)

    def groups(self, horizon: int, outcome: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Mark the entrants and the clean controls that have the outcome and the covariates."""
        enters, controls = self.treatment.groups(horizon)
        is_known = self.candidates & ~np.isnan(outcome)
        return enters & is_known, controls & is_known

    def at(self, horizons: Sequence[int]) -> EventHorizon:
        """Estimate the effect on the mean of y over `horizons`, on the clean rows of the last."""
        horizon, outcome = horizons[-1], self.outcome(horizons)
        enters, controls = self.groups(horizon, outcome)
        weights = self._stata_weights(horizon, enters, controls)
        has_both = np.any(enters, axis=1) & np.any(controls, axis=1)
        if weights is not None:
            has_both &= np.isfinite(weights)
        if not has_both.any():
            raise IdentificationError(self._why_no_comparison(horizon, enters))

        dates = self._dates(enters, controls, has_both)
        columns = np.concatenate([self._covariate_grids[:, dates], outcome[None, dates]])
        arguments = columns, enters[dates], controls[dates], self.clusters
        if weights is not None:
            effect = regression_effect(*arguments, weights[dates])
        else:
            effect = (
                mean_effect(*arguments) if self.reweight else regression_effect(*arguments, None)
            )
        self._check_covariates(horizon, effect)
        n_events = int(enters[has_both].sum())
        return EventHorizon(
            effect,
            (enters | controls) & dates[:, None],
            n_events,
            int(enters.sum()) - n_events,
            int(self.clusters.having(enters[has_both]).sum()),
            int(self.clusters.having(controls[has_both]).sum()),
        )

    def degrees_of_freedom(self, found: EventHorizon) -> int:
        """Return the t test's df: the treated clusters less one, or for Stata all less one."""
        if self.treatment.stata:
            return int(self.clusters.having(found.used).sum()) - 1
        if found.n_controls < FEW_CLUSTERS:  # then the controls limit the precision too
            return min(found.n_treated, found.n_controls) - 1
        return found.n_treated - 1

    def _check_covariates(self, horizon: int, effect: Effect) -> None:
        if effect.is_unmatched.any():
            names = listing(np.array(self.covariates)[effect.is_unmatched])
            raise IdentificationError(
                f"At horizon {horizon} no clean control is like the entrants in {names}, so the "
                f"effect of {self.name} cannot be told apart. Use fewer covariates."
            )
        if effect.is_exact and horizon >= 0:
            raise IdentificationError(
                f"At horizon {horizon} the covariates {listing(self.covariates)} fit the change in "
                f"{self.design.dependents[0]} exactly. Use covariates from before the entry."
            )

    def _dates(self, enters: BoolArray, controls: BoolArray, has_both: BoolArray) -> BoolArray:
        """Mark the dates in the regression. Those with no event help to fit the covariates."""
        if not self.reweight:
            return (enters | controls).sum(axis=1) > 1  # a date's effect absorbs a single row
        return np.any(controls, axis=1) if self.covariates else has_both

    def _stata_weights(
        self, horizon: int, enters: BoolArray, controls: BoolArray
    ) -> FloatArray | None:
        """Return lpdid's weight for each date: 1, or 1 / (1 - p) where the share p enters."""
        treatment = self.treatment
        if not treatment.stata:
            return None
        if not self.reweight:
            return np.ones(len(enters))
        if horizon < 0 and treatment.settle is None and not treatment.first_entry:
            enters, controls = self.groups(0, self.outcome([0]))
        n_events, n_controls = enters.sum(axis=1), controls.sum(axis=1)
        return 1 + n_events / np.where(n_events * n_controls > 0, n_controls, np.nan)

    def _why_no_comparison(self, horizon: int, enters: BoolArray) -> str:
        name, settle = self.name, self.treatment.settle
        if enters.any():
            problem = f"there are no clean controls at any date at which an entity enters {name}"
            way_out = f"Add entities that stay without {name}."
        else:
            problem = (
                f"no clean entry into {name} has {self.design.dependents[0]} at t - 1 and t + h"
            )
            way_out = "Check the subset and the missing values."
        if horizon:
            way_out = f"Let horizons= {'end before' if horizon > 0 else 'start after'} {horizon}."
        elif settle:
            way_out = f"Try less than settle={settle}."
        return f"At horizon {horizon} {problem}. {way_out}"
