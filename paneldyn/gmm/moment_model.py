"""A model's moment conditions: from its formula to the scheme of the linear engine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Unpack

import numpy as np
import pandas as pd

from paneldyn._options import flag
from paneldyn._typing import FloatArray
from paneldyn.core.model import DataOptions, PanelModel
from paneldyn.core.time_effects import coded_dates
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.dynamics.own_errors import Objection, remarks_on
from paneldyn.dynamics.roles import conflicting_roles, instrument_terms, omitted_roles
from paneldyn.errors import PanelWarning
from paneldyn.filters.random_effects import ErrorComponents
from paneldyn.formula import InstrumentTerm
from paneldyn.formula.spec import INTERCEPT
from paneldyn.gmm import cautions
from paneldyn.gmm.advice import fewer_lags
from paneldyn.gmm.date_centres import centred_by_date, find_date_dummies, spans_date_constants
from paneldyn.gmm.default_instruments import leaves_choice
from paneldyn.gmm.engine import (
    LEVEL,
    TRANSFORMED,
    Blocks,
    EntityBlocks,
    Estimation,
    Moments,
    PartitionBlocks,
    Scheme,
    Steps,
)
from paneldyn.gmm.engine.blocks import Block
from paneldyn.gmm.engine.equations import Equations
from paneldyn.gmm.engine.group_effects import AbsorbedEstimation
from paneldyn.gmm.engine.identification import effect_dates
from paneldyn.gmm.engine.scheme import Instrument
from paneldyn.gmm.instruments import deterministic, time_dummies, with_group_effects
from paneldyn.gmm.settings import Settings
from paneldyn.gmm.validity import idle_instruments, invalid_instruments
from paneldyn.panel.grid import shift


@dataclass(frozen=True, eq=False)
class LevelFilter:
    """The preliminary estimates, and the covariance of the level errors that they imply."""

    estimator: str
    params: pd.Series
    components: ErrorComponents
    form: str


class MomentModel(PanelModel):
    """A choice of filters, instruments and first weight. `LinearModel` adds `fit`.

    Parameters
    ----------
    auto_instruments : bool
        Treat the lags of y as predetermined, unless the formula gives y instruments after the bar.
    check_instruments : bool
        Refuse an instrument that the formula shows to be invalid or empty, and two roles for one
        variable. False fits the model as it is written.
    """

    transform: Literal["fd", "fod"] = "fod"
    auto_instruments = True
    check_instruments = False  # of the models in files that were saved without this option
    # Whether the package chose the instruments, and with them the defaults of `fit`.
    has_default_instruments = False
    centres: dict[str, float] | None = None  # as in `Scheme`
    # Whether the package chose the instruments, and so centres them by date under time effects.
    may_centre_by_date = False
    date_dummies: dict[str, int] | None = None  # as in `Scheme`
    equations: ClassVar[tuple[int, ...]] = (TRANSFORMED,)
    # The options that replace the default instruments, as a message names them.
    instrument_options: ClassVar[str] = "depth= and collapse="
    runs_on_dask = True
    allows_weights = True
    allows_group_effects = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        auto_instruments: bool = True,
        check_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self.auto_instruments = flag("auto_instruments", auto_instruments)
        self.check_instruments = flag("check_instruments", check_instruments)
        self.terms = instrument_terms(self.design, automatic=self.auto_instruments)
        self.date_dummies = find_date_dummies(self.blocks())

    def _take_choice(self, is_left_open: bool) -> None:
        """Record if the package chooses the instruments. Date dummies are then exogenous."""
        self.may_centre_by_date = is_left_open
        if is_left_open and (dummies := self.date_dummies):
            columns, regressors = self.design.columns, self.design.spec.regressors
            dated = [term for term in regressors if not dummies.keys().isdisjoint(columns[term])]
            self.terms = (
                *(item for item in self.terms if item.term not in dated),
                *(InstrumentTerm("exog", term, f"exog({term})") for term in dated),
            )

    @property
    def has_time_effects(self) -> bool:
        """Whether each date has an effect, from `TimeEffects` or from dummies in the formula."""
        return super().has_time_effects or bool(self.date_dummies)

    @property
    def takes_h(self) -> bool:
        """Whether `fit` has a choice of the first weight."""
        return False

    @cached_property
    def level_filter(self) -> LevelFilter | None:
        """The filter of the level equation, in the models that have one."""
        return None

    def _translate(self, item: InstrumentTerm) -> Iterable[Instrument]:
        """Return the engine's instruments for one term or role."""
        raise NotImplementedError

    def _scheme(self, h: int) -> Scheme:
        design = self.design
        written = [found for item in self.terms for found in self._translate(item)]
        effects = deterministic(design, self.equations, design.spec.time_instruments)
        constant = [INTERCEPT] if LEVEL in self.equations and design.spec.intercept else []
        # The earliest dates become the base, and a regressor that the dummies span is dropped.
        regressors = (
            *constant,
            *reversed(time_dummies(design, self.equations)),
            *design.regressors,
        )
        scheme = Scheme(
            tuple(design.dependents),
            regressors,
            tuple(dict.fromkeys([*written, *effects])),
            self.transform,
            order=1 + design.spec.entity_trends,
            levels=LEVEL in self.equations,
            h=h,
            needs_backward=self._needs_backward(written),
            centres=self.centres,
            date_dummies=self.date_dummies,
            remedy=self._remedy(written),
        )
        return with_group_effects(scheme, design, self.equations, design.spec.effect_instruments)

    def _remedy(self, instruments: Sequence[Instrument]) -> str:
        """Tell the user how to get fewer instruments than these."""
        return fewer_lags(self.design.spec, self.terms, instruments)

    def _needs_backward(self, instruments: Iterable[Instrument]) -> bool:
        return any(item.form == "backward" and not item.by_date for item in instruments)

    def blocks(self, clusters: Any = None) -> Blocks:
        """Return the entities, for the engine's sums."""
        design = self.design
        if isinstance(design, PartitionedDesign):
            return PartitionBlocks(design if clusters is None else design.clustered(clusters))
        return EntityBlocks(design, clusters)

    def estimate(self, settings: Settings) -> Estimation:
        """Run the engine as far as the first step."""
        source = self.blocks(settings.covariance.clusters)
        scheme = self._net_of_dates(self._scheme(settings.h), source)
        moments = Moments(source, scheme, self.design.magnitudes, dense=settings.steps != 1)
        if moments.is_swamped and not scheme.centres and spans_date_constants(moments):
            scheme = centred_by_date(scheme, source)
            moments = Moments(source, scheme, self.design.magnitudes, dense=settings.steps != 1)
        if scheme.first_instrumented == LEVEL and self.has_time_effects and not scheme.groups:
            dates = effect_dates(moments)
            if dates.unknown(self.design) or self.design.subset is not None:
                scheme = replace(scheme, effect_dates=dates.levels)
                moments = Moments(source, scheme, self.design.magnitudes, dense=settings.steps != 1)
        return AbsorbedEstimation(moments) if scheme.groups else Estimation(moments)

    def _net_of_dates(self, scheme: Scheme, source: Blocks) -> Scheme:
        """Take the dates' effects out of the instruments that the package chose."""
        is_centred = self.may_centre_by_date and self.has_time_effects
        return centred_by_date(scheme, source) if is_centred else scheme

    def _find_estimated_names(self) -> list[str]:
        estimated = self._with().estimate(Settings()).names
        return [name for name in self._written_order() if name in estimated]

    def _find_unknown_effects(self) -> tuple[str, ...]:
        return self._with().estimate(Settings()).effect_dates.unknown(self.design)

    def _written_order(self) -> list[str]:
        return [INTERCEPT, *self.design.regressors, *self.design.time_effects]

    def _labelled(self, estimation: Estimation, steps: Steps) -> tuple[pd.Series, list[int]]:
        """Return the estimates in the order of the formula, and their places in the engine's."""
        place = {name: j for j, name in enumerate(estimation.names)}
        names = [name for name in self._written_order() if name in place]
        order = [place[name] for name in names]
        return pd.Series(estimation.step(steps).params[order], names), order

    def transformed_residuals(self, params: pd.Series) -> FloatArray:
        """Return the residuals of the transformed equation at their own dates, without weights."""
        design, scheme = self.design_with_data(), self._scheme(2)
        errors = design.grids[design.dependents[0]] - self.normalised_fit(design, dict(params))
        if scheme.first_instrumented == LEVEL and self.has_time_effects and not scheme.groups:
            is_coded = coded_dates(design, self.date_dummies)[:, None]
            scheme = replace(scheme, effect_dates=np.any(is_coded & self.has_effect(design), 1))
        rows = Equations(scheme, replace(Block.of(design), weights=None), [errors])
        part = rows.rows(TRANSFORMED)
        return shift(np.where(rows.used[part], rows.values[part, 0], np.nan), -scheme.delay)

    @cached_property
    def _objections(self) -> list[Objection]:
        """The invalid instruments and conflicting roles that the formula alone reveals."""
        invalid = invalid_instruments(self.design, self._scheme(2))
        return [*map(Objection, conflicting_roles(self.design)), *invalid]

    def _idle(self, estimation: Estimation) -> Iterator[Objection]:
        return idle_instruments(self.design, estimation, self.terms, self._translate)

    def _warnings(
        self, estimation: Estimation, settings: Settings, checks_bias: bool = True
    ) -> Iterator[str | PanelWarning]:
        design = self.design
        objections = [*self._objections, *self._idle(estimation)]
        yield from remarks_on(objections, self.check_instruments)
        yield from cautions.about_the_sample(design, estimation, settings)
        if not self.allows_several_dependents:
            yield from omitted_roles(design, self.terms)
        if not cautions.fits_exactly(estimation):
            if not settings.corrects_leverage:
                yield from cautions.about_concentration(estimation, settings)
            # With the default instruments, coverage is no worse where this check would warn.
            if checks_bias and not self.has_default_instruments:
                stated = self.instrument_options if leaves_choice(design.spec) else ""
                yield from cautions.about_the_bias(design, estimation, settings, stated)
        # The default instruments are already few, and a one-step fit needs no second weight.
        if not (self.has_default_instruments and settings.why_one_step):
            yield from self._instrument_warnings(estimation, settings)

    def _instrument_warnings(self, estimation: Estimation, settings: Settings) -> Iterator[str]:
        return cautions.about_the_instruments(estimation, settings)

    def describe(self) -> dict[str, object]:
        """Return the filter, for the summary."""
        name = "first differences" if self.transform == "fd" else "forward orthogonal deviations"
        if self.design.spec.entity_trends:
            name += " from each entity's trend"
        return {"Filter": name}
