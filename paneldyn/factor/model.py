"""The common path of the estimators with common factors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Unpack

import numpy as np
import pandas as pd

from paneldyn._options import flag, whole_number
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.covariance import Covariance, CovarianceChoice
from paneldyn.core.model import DataOptions, PanelModel
from paneldyn.dynamics.own_errors import about_dated_instruments, about_lost_lags
from paneldyn.errors import IdentificationError, listing
from paneldyn.factor.candidates import Candidates, start_error
from paneldyn.factor.cautions import (
    estimate_warnings,
    rejection_warnings,
    sees_factors,
    trait_warnings,
)
from paneldyn.factor.engine.constant import constant_factor_test
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.engine.moments import Moments
from paneldyn.factor.engine.selection import CRITERIA
from paneldyn.factor.instruments import Depth, dated_instruments
from paneldyn.factor.results import FactorResults, FactorStatistics
from paneldyn.factor.sample import FactorSample, count_known
from paneldyn.formula import InstrumentTerm
from paneldyn.formula.names import find_name
from paneldyn.gmm.engine.limits import fits_in_memory
from paneldyn.storage.record import saved


class FactorOptions(DataOptions, total=False):
    """The keywords of every factor model."""

    factors: int | str
    max_factors: int | None
    depth: Depth
    demean: bool
    balanced: bool
    auto_instruments: bool


@saved
@dataclass(frozen=True, eq=False)
class FactorSettings:
    """The checked options of one fit."""

    steps: Steps
    covariance: CovarianceChoice = CovarianceChoice()  # noqa: RUF009
    weight: str = "2sls"
    start: pd.Series | None = None


class FactorModel(PanelModel):
    """A short panel whose residual is a sum of common factors times loadings, plus an error.

    ``EntityEffects`` in the formula adds a fixed effect beside the factors, and ``EntityTrends`` a
    fixed effect and a linear trend. No intercept is estimated: demeaning removes it.

    `fivu` describes the options, which all factor models share.
    """

    allows_trends = True
    auto_instruments = True
    automatic_rule: ClassVar[str]
    default_max_factors: ClassVar[int]
    in_levels: ClassVar[bool]

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        factors: int | str = 1,
        max_factors: int | None = None,
        depth: Depth = None,
        demean: bool = True,
        balanced: bool = False,
        auto_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self.factors = _read_factors(factors)
        if max_factors is not None and not isinstance(self.factors, str):
            raise ValueError("max_factors= applies only with factors='auto' or a criterion.")
        self.max_factors = None if max_factors is None else whole_number("max_factors", max_factors)
        self.demean, self.balanced = flag("demean", demean), flag("balanced", balanced)
        if self.design.spec.time_effects and not self.demean:
            raise ValueError("TimeEffects are removed by demeaning, so leave demean=True.")
        self.auto_instruments = flag("auto_instruments", auto_instruments)
        terms = self._terms(self.auto_instruments)
        self.terms = dated_instruments(self.design, terms, self.in_levels)
        is_named = depth is None or (isinstance(depth, str) and depth == "all")
        self.depth = depth if is_named else whole_number("depth", depth)
        if depth is not None and all(i.first is None or i.depth for i in self.terms):
            raise ValueError(
                f"depth={depth!r} would change nothing: every instrument is strictly exogenous or "
                "has its own depth. Change those, or write roles such as pred(x) and endog(x)."
            )

    def _terms(self, automatic: bool) -> Sequence[InstrumentTerm]:
        return self.design.instruments(automatic=automatic)

    def _estimator(
        self, moments: Moments, n_factors: int, n_known: int, start: FloatArray | None
    ) -> Estimator:
        """Return the estimator of so many factors, before any search."""
        raise NotImplementedError

    def _n_instrumented(self, n_equations: int, n_factors: int) -> int:
        """Count the leading equations that give moments, with so many factors in all."""
        return n_equations

    def _own_warnings(self, candidates: Candidates, fitted: Estimator) -> Iterator[str]:
        return iter(())

    def _sees_factors(self, candidates: Candidates, fitted: Estimator) -> bool:
        return sees_factors(fitted)

    def _advice_on_rejection(self) -> str:
        """Say what to try if J rejects."""
        strict = [item.column for item in self.terms if item.first is None]
        if not (strict := [name for name in strict if name in self.design.regressors]):
            return "If the errors are serially correlated, add a lag of the dependent variable."
        return (
            f"The fit takes {listing(strict)} as strictly exogenous. For a regressor that responds "
            "to past errors, write pred(x) after the bar."
        )

    def _instrument_warnings(self) -> Iterator[str]:
        dated = [(f"{i.kind}({i.column})", i.column, i.first) for i in self.terms]
        yield from about_dated_instruments(self.design, dated)
        if self.auto_instruments:
            yield from about_lost_lags(self.design)

    def _sample(self, settings: FactorSettings) -> FactorSample:
        return FactorSample(
            self.design,
            self.terms,
            demean=self.demean,
            balanced=self.balanced,
            clusters=settings.covariance.clusters,
            with_factors=self.factors != 0,
        )

    def _read_start(self, start: Any) -> pd.Series | None:
        if start is None:
            return None
        names = self.design.regressors
        with suppress(KeyError, TypeError, ValueError):
            labels, values = names, start
            if isinstance(start, Mapping | pd.Series):
                # Labels may leave out the columns that the fit does not search over.
                given = {find_name(typed, names): value for typed, value in start.items()}
                labels = [name for name in names if name in given]
                values = [given[name] for name in labels]
            series = pd.Series(np.asarray(values, dtype=float), labels)
            if len(start) == len(labels) and (series.abs() < 1e30).all():
                return series
        raise start_error(names)

    def _fit(self, settings: FactorSettings) -> FactorResults:
        candidates = Candidates(self, settings)
        selection = candidates.select() if isinstance(self.factors, str) else None
        n_factors = int(self.factors) if selection is None else selection.n_factors
        sample, estimator = candidates.sample, candidates.identified(n_factors)
        params = candidates.coefficients(estimator)
        covariance = self._covariance(candidates, estimator, params)
        unidentified = candidates.traits(estimator).unidentified
        account, _ = sample.account(estimator.moments if self.in_levels else None, unidentified)
        minima = candidates.minima(estimator)
        warnings = [
            *(selection.warnings if selection else ()),
            *self._instrument_warnings(),
            *estimate_warnings(sample, estimator, settings.steps, minima),
            *rejection_warnings(estimator, self._advice_on_rejection()),
            *trait_warnings(unidentified),
            *self._own_warnings(candidates, estimator),
        ]
        statistics = FactorStatistics(
            n_factors,
            candidates.factors(estimator),
            estimator.hansen,
            candidates.instruments(estimator),
            minima,
            estimator.has_converged and estimator.solution(settings.steps).converged,
            None if selection is None else selection.table,
            "given" if selection is None else selection.description,
            constant_factor_test(estimator, settings.steps),
            self._sees_factors(candidates, estimator),
        )
        return FactorResults(self, params, covariance, account, warnings, statistics, settings)

    def _covariance(
        self, candidates: Candidates, estimator: Estimator, params: pd.Series
    ) -> Covariance:
        steps, choice = candidates.settings.steps, candidates.settings.covariance
        corrected = steps == 2 and estimator.corrects_for_weight
        if choice.cov_type == "bootstrap":
            estimator.classical_covariance(steps)  # which checks identification
        if choice.cov_type == "unadjusted" and candidates.sample.traits:
            raise ValueError(
                "The date-specific coefficients of a fixed trait have no classical covariance "
                "here: use cov_type='robust'."
            )
        return choice.covariance(
            self._with(design=replace(self.design, complete=candidates.sample.used)),
            params,
            influence=partial(candidates.influence, estimator),
            refit=partial(_refit, candidates.settings, estimator.n_factors),
            classical=partial(candidates.classical_covariance, estimator),
            n_clusters=estimator.data.n_clusters,
            remark="with Windmeijer's correction" if corrected else "",
        )

    @property
    def has_time_effects(self) -> bool:
        """Whether each date's mean is taken out."""
        return self.demean

    def rows_used(self, settings: FactorSettings, n_factors: int) -> np.ndarray:
        """Mark the rows of the grid that a fit with so many factors uses."""
        self.design_with_data()
        candidates = Candidates(self, settings)
        moments = candidates.get(n_factors).moments if self.in_levels else None
        return candidates.sample.account(moments)[1]

    def entity_influence(self, settings: FactorSettings, n_factors: int) -> FloatArray:
        """Return the influence on the coefficients of such a fit, as entities by coefficients."""
        self.design_with_data()
        candidates = Candidates(self, settings)
        values = candidates.data.by_entity(candidates.influence(candidates.get(n_factors)))
        influence = np.zeros((self.design.n_entities, len(values)))
        influence[candidates.sample.entities] = values.T
        return influence

    def describe(self) -> dict[str, object]:
        """Return the effects beside the factors, for the summary."""
        effects = ["time effects (demeaned by date)"] if self.demean else []
        effects += ["entity effects", "entity trends"][: count_known(self.design.spec)]
        return {"Other effects": ", ".join(effects) or "none, and no intercept"}


def has_room_for(moments: Moments, n_factors: int) -> bool:
    """Say whether the Jacobian and the covariance of the moments fit in memory."""
    size = (len(moments.data.cells) + moments.data.n_equations) * (n_factors + 1)
    return fits_in_memory(len(moments) * (len(moments) + size))


def require_room_for(moments: Moments, n_factors: int) -> None:
    """Raise if the moments are too many for the memory."""
    if not has_room_for(moments, n_factors):
        raise IdentificationError(
            f"The model has {len(moments):,} moments, too many for this machine's memory. It is "
            "meant for short panels: use fewer dates, a smaller depth=, or pred() for exog()."
        )


def _read_factors(factors: Any) -> int | str:
    if not isinstance(factors, str):
        return whole_number("factors", factors, 0)
    if factors.lower() not in ("auto", *CRITERIA):
        rules = ", ".join(map(repr, ("auto", *CRITERIA)))
        raise ValueError(f"factors={factors!r}: give a whole number, or one of {rules}.")
    return factors.lower()


def _refit(
    settings: FactorSettings, n_factors: int, model: FactorModel, clusters: IntArray | None
) -> pd.Series:
    covariance = replace(settings.covariance, clusters=clusters)
    candidates = Candidates(model, replace(settings, covariance=covariance))
    return candidates.coefficients(candidates.identified(n_factors))
