"""The level equation under the FRE or the KR filter, which needs a preliminary estimate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from paneldyn._options import one_of
from paneldyn.design import Design
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.roles import regressor_roles
from paneldyn.errors import IdentificationError, Note, PanelDataError, PanelWarning, listing
from paneldyn.filters.random_effects import ErrorComponents, after_first
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm.checks.strength import Centre, error_components
from paneldyn.gmm.engine import LEVEL, TRANSFORMED, Estimation, Instrument, Moments, Scheme
from paneldyn.gmm.engine.group_effects import net_of_group_means
from paneldyn.gmm.engine.scheme import Form
from paneldyn.gmm.instruments import (
    deterministic,
    in_levels,
    sources,
    time_dummies,
    with_group_effects,
    with_sources,
)
from paneldyn.gmm.model import LaggedLevelsModel
from paneldyn.gmm.moment_model import LevelFilter
from paneldyn.gmm.results import FilteredLevelResults, GMMResults
from paneldyn.gmm.settings import Settings

FILTER_NAMES = {"fre": "forward random effects (FRE)", "kr": "Keane-Runkle (KR)"}
_FALLBACKS = {
    "kr": "the unrestricted (KR) covariance",
    "fre": "the FRE covariance",
    "pooled": "the same variance for all dates",
}
_MANY_ENTITIES = 100


class FilteredLevelModel(LaggedLevelsModel[FilteredLevelResults]):
    """A model whose level equation may be filtered forward (Qi 2017, chapter 3)."""

    absorbs_constant = False
    levels: str

    def _use_filter(
        self, first_step: str | None, variance_ratio: float | None, sigma: pd.DataFrame | None
    ) -> None:
        if sum(option is not None for option in (first_step, variance_ratio, sigma)) > 1:
            raise ValueError("Give only one of first_step=, variance_ratio= and sigma=.")
        self.first_step = one_of("first_step", first_step or "dfiv", ("dfiv", "dfgmm"))
        self._given = _given_components(self.design, variance_ratio, sigma)
        endogenous = [(name, 1) for name, role in self._roles().items() if role == "endog"]
        self.design = with_sources(self.design.with_lags(endogenous), self.terms)

    @property
    def takes_h(self) -> bool:
        """Whether `fit` has a choice of the first weight; a filter fixes that."""
        return self.levels == "level"

    @property
    def results_class(self) -> type[GMMResults]:
        """The class of the results."""
        return GMMResults if self.levels == "level" else FilteredLevelResults

    def _filtered_instruments(self, item: InstrumentTerm, level_depth: int) -> Iterable[Instrument]:
        """Build a role's instruments from the estimation rows alone, as Qi (2017) does."""
        if item.kind not in ("pred", "endog"):
            return self._with_lags(in_levels(item, None))
        by_date, depth = not self.collapse, item.depth or self.depth
        found = []
        for name in sources(self.design, item):
            found += [
                Instrument(name, item.group, "sample_level", (TRANSFORMED,), 1, depth, by_date),
                Instrument(
                    name, item.group, "sample_difference", (LEVEL,), 0, level_depth - 1, by_date
                ),
            ]
        return [instrument for instrument in found if instrument.equations[0] in self.equations]

    def _scheme(self, h: int) -> Scheme:
        scheme, found = super()._scheme(h), self.level_filter
        if found is None:
            return scheme
        covariance = found.components.on_calendar(found.form)
        return replace(scheme, level_covariance=covariance)

    @cached_property
    def level_filter(self) -> LevelFilter | None:
        """The covariance of the level errors, from the residuals of DFIV or DFGMM."""
        if self.levels == "level":
            return None
        if self._given is not None:
            if self._given.first_positive_definite(self.levels) != self.levels:
                raise ValueError(
                    "sigma= must be positive definite. Leave it out to have it estimated."
                )
            return LevelFilter("none", pd.Series(dtype=float), self._given, self.levels)
        design, scheme, source = self.design, super()._scheme(2), self.blocks()
        params = self._preliminary_params()
        centre: Centre = "overall" if design.spec.intercept else "none"
        weights = {design.dependents[0]: 1.0, **dict(-params)}
        components = error_components(
            net_of_group_means(source, scheme, weights),
            weights,
            scheme.every,
            "by_date" if self.has_time_effects else centre,
        )
        form = components.first_positive_definite(self.levels)
        return LevelFilter(self.first_step.upper(), params, components, form)

    def _preliminary_params(self) -> pd.Series:
        design = self.design
        instruments = deterministic(design, (TRANSFORMED,))
        for name, role in self._roles().items():
            by_date = role != "exog" and self.first_step == "dfgmm"
            source = design.lagged_name(name, 1) if role == "endog" else name
            form: Form = "filtered" if role == "exog" else "backward"
            instruments.append(Instrument(source, f"{role}({name})", form, by_date=by_date))
        scheme = Scheme(
            tuple(design.dependents),
            (*reversed(time_dummies(design, (TRANSFORMED,))), *design.regressors),
            tuple(instruments),
            needs_backward=any(item.form == "backward" for item in instruments),
        )
        scheme = with_group_effects(scheme, design, (TRANSFORMED,))
        blocks = self.blocks()
        scheme = self._net_of_dates(scheme, blocks)
        try:
            estimation = Estimation(Moments(blocks, scheme, design.magnitudes))
        except (IdentificationError, PanelDataError) as error:
            message = f"The first step ({self.first_step.upper()}), for the level filter, failed."
            raise type(error)(f"{message} {error}") from None
        params = pd.Series(estimation.first.params, estimation.names)
        return params[[name for name in design.regressors if name in params.index]]

    def _roles(self) -> dict[str, str]:
        """Give each regressor the role that its instruments imply, or else call it endogenous.

        A wrong guess costs only precision: any positive definite covariance is valid.
        """
        return regressor_roles(self.design, self.terms)

    def _warnings(
        self, estimation: Estimation, settings: Settings, checks_bias: bool = True
    ) -> Iterator[str | PanelWarning]:
        yield from super()._warnings(estimation, settings, checks_bias)
        if (found := self.level_filter) is None:
            return
        if found.form != self.levels:
            yield self._about_the_fallback(found.form, estimation.moments.sums.entities)
        dynamics, params = read_dynamics(self.design, found.params.index), found.params.to_numpy()
        if dynamics.is_autoregression and not dynamics.is_stable(params):
            weights = listing(f"{weight:.2f}" for weight in dynamics.weights(params))
            advice = "Use first_step='dfgmm'."
            if self.first_step == "dfgmm":
                advice = "State variance_ratio= in place of first_step=."
            yield (
                f"The first step ({found.estimator}) puts the lags of {dynamics.dependent.name} at "
                f"{weights}, outside the stable range, which can cost precision. {advice}"
            )

    def _about_the_fallback(self, form: str, n_entities: int) -> str:
        """Say which covariance replaced the one asked for: in a note, if that is known to be safe.

        The simulated coverage of the default forward system includes the fits that fall back. With
        few entities those fits miss more often than the others, so there the fit still warns.
        """
        remark = (
            f"The estimated {self.levels.upper()} covariance of the level errors is not positive "
            f"definite, so the filter uses {_FALLBACKS[form]}."
        )
        if TRANSFORMED not in self.equations:
            return f"{remark} Compare with levels='level', which needs no such covariance."
        if self.has_default_instruments and self.levels == "fre" and n_entities >= _MANY_ENTITIES:
            return Note(remark)
        return f"{remark} Compare with system_gmm, which needs no such covariance."


def _given_components(
    design: Design, variance_ratio: float | None, sigma: pd.DataFrame | None
) -> ErrorComponents | None:
    """Check a covariance of the level errors that the user states in place of an estimate."""
    if variance_ratio is None and sigma is None:
        return None
    dates = after_first(design.complete_dates)
    labels = design.panel.calendar.label(np.flatnonzero(dates))
    if sigma is None:
        if not isinstance(variance_ratio, Real) or not 0 <= float(variance_ratio) < np.inf:
            raise ValueError(f"variance_ratio={variance_ratio!r}: give a number of at least 0.")
        return ErrorComponents.from_matrix(dates, float(variance_ratio) + np.eye(len(labels)))
    if not isinstance(sigma, pd.DataFrame):
        raise ValueError("sigma= must be a DataFrame with the dates as its index and columns.")
    matrix = sigma.reindex(index=labels, columns=labels).to_numpy(dtype=float)
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0)):
        raise ValueError(f"sigma= must be symmetric, and cover the dates {listing(labels, 12)}.")
    return ErrorComponents.from_matrix(dates, matrix)
