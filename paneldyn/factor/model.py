"""The common path of the estimators with common factors."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any, ClassVar, Unpack

import numpy as np
import pandas as pd

from paneldyn._options import flag, whole_number
from paneldyn._typing import FloatArray
from paneldyn.core.covariance import (
    CovarianceChoice,
    bootstrap,
)
from paneldyn.core.model import DataOptions, PanelModel
from paneldyn.core.panel_results import Covariance
from paneldyn.errors import IdentificationError, listing
from paneldyn.factor.cautions import estimate_warnings
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.engine.moments import Moments
from paneldyn.factor.engine.normalisation import normalised
from paneldyn.factor.engine.selection import CRITERIA, SEQUENTIAL, Selection, select
from paneldyn.factor.instruments import Depth, dated_instruments
from paneldyn.factor.results import FactorResults, FactorStatistics
from paneldyn.factor.sample import FactorSample
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm.limits import fits_in_memory


class FactorOptions(DataOptions, total=False):
    """The keywords of every factor model."""

    factors: int | str
    max_factors: int | None
    depth: Depth
    demean: bool
    balanced: bool
    auto_instruments: bool


@dataclass(frozen=True, eq=False)
class FactorSettings:
    """The checked options of one fit."""

    steps: Steps
    covariance: CovarianceChoice = CovarianceChoice()  # noqa: RUF009
    weight: str = "2sls"
    start: pd.Series | None = None


class FactorModel(PanelModel):
    """A short panel whose residual is a sum of common factors times loadings, plus an error.

    ``EntityEffects`` in the formula adds a fixed effect beside the factors. No intercept is
    estimated: demeaning removes it.

    Parameters
    ----------
    factors : int or str
        The number of factors, not counting a fixed effect; or "auto"; or one of Ahn, Lee and
        Schmidt's criteria "aic", "bic1", "bic2", "j1" and "j2".
    max_factors : int, optional
        The most factors that a rule may choose: by default 3 in `fivu` and `fivr`, and 4 in
        `quasi_difference_gmm`. A criterion stops sooner, by default, where the instruments for
        more factors would outnumber half of the entities.
    depth : int or "all", optional
        How many of its latest valid dates each ``pred()`` and ``endog()`` gives an equation. By
        default 2n + 2 for the dependent variable and 2n + 1 for the others, where n counts the
        factors and the fixed effect.
    demean : bool
        Allow for time effects, by subtracting each date's mean from every variable. Otherwise
        they, or a constant, use up a factor.
    balanced : bool
        Leave out the entities that are not observed at every date.
    auto_instruments : bool
        With a bar that does not mention the dependent variable, take its lags as predetermined.
    """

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
        terms = self._terms(flag("auto_instruments", auto_instruments))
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

    def _estimator(self, moments: Moments, n_factors: int, start: FloatArray | None) -> Estimator:
        """Return the estimator of so many factors, before any search."""
        raise NotImplementedError

    def _n_instrumented(self, n_equations: int, n_factors: int) -> int:
        """Count the leading equations that give moments."""
        return n_equations

    def _own_warnings(self, sample: FactorSample, estimator: Estimator) -> Iterator[str]:
        return iter(())

    def _sample(self, settings: FactorSettings) -> FactorSample:
        return FactorSample(
            self.design,
            self.terms,
            demean=self.demean,
            balanced=self.balanced,
            clusters=settings.covariance.clusters,
        )

    def _read_start(self, start: Any) -> pd.Series | None:
        if start is None:
            return None
        names = self.design.regressors
        with suppress(KeyError, TypeError, ValueError):
            values = [start[n] for n in names] if isinstance(start, Mapping | pd.Series) else start
            series = pd.Series(np.asarray(values, dtype=float), names)
            if len(start) == len(names) and (series.abs() < 1e30).all():
                return series
        raise ValueError(f"start= takes one number for each of {listing(names, 20)}.")

    def _fit(self, settings: FactorSettings) -> FactorResults:
        candidates = _Candidates(self, settings)
        selection = candidates.select() if isinstance(self.factors, str) else None
        n_factors = int(self.factors) if selection is None else selection.n_factors
        sample, estimator = candidates.sample, candidates.identified(n_factors)
        params = candidates.coefficients(estimator)
        covariance = self._covariance(candidates, estimator, params.index)
        account, _ = sample.account(estimator.moments if self.in_levels else None)
        minima = candidates.minima(estimator)
        warnings = [
            *(selection.warnings if selection else ()),
            *estimate_warnings(sample, estimator, settings.steps, minima),
            *self._own_warnings(sample, estimator),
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
        )
        return FactorResults(self, params, covariance, account, warnings, statistics, settings)

    def _covariance(
        self, candidates: _Candidates, estimator: Estimator, names: pd.Index
    ) -> Covariance:
        settings, choice = candidates.settings, candidates.settings.covariance
        robust = choice.cov_type != "unadjusted"
        matrix = estimator.covariance(settings.steps, robust)  # which checks identification too
        if choice.cov_type == "bootstrap":
            twin = copy.copy(self)
            twin.design = replace(self.design, complete=candidates.sample.used)
            refit = partial(
                _resampled, replace(settings, covariance=CovarianceChoice()), estimator.n_factors
            )
            return bootstrap(twin, refit, names, choice)
        corrected = settings.steps == 2 and estimator.corrects_for_weight
        description = choice.describe(estimator.data.n_clusters, corrected)
        matrix = matrix * np.outer(candidates.units, candidates.units)
        return Covariance(matrix, choice.cov_type, description)

    def rows_used(self, settings: FactorSettings, n_factors: int) -> np.ndarray:
        """Mark the rows of the grid that a fit with so many factors uses."""
        self.design_with_data()
        candidates = _Candidates(self, settings)
        moments = candidates.get(n_factors).moments if self.in_levels else None
        return candidates.sample.account(moments)[1]

    def describe(self) -> dict[str, object]:
        """Return the effects beside the factors, for the summary."""
        effects = ["time effects (demeaned by date)"] * self.demean
        effects += ["entity effects"] * self.design.spec.entity_effects
        return {"Other effects": ", ".join(effects) or "none, and no intercept"}


class _Candidates:
    """The estimators of one sample for each number of factors, and their labelled output."""

    def __init__(self, model: FactorModel, settings: FactorSettings) -> None:
        self.model, self.settings, self.sample = model, settings, model._sample(settings)
        self.data = self.sample.data
        self.units = self.data.units[0] / self.data.units[1:]
        self._built: dict[tuple, Estimator] = {}

    def get(self, n_factors: int, instruments_of: int | None = None) -> Estimator:
        """Return an estimator, with its own default instruments or those of another number."""
        model, sample, start = self.model, self.sample, self.settings.start
        depths = sample.depths(model.depth, n_factors if instruments_of is None else instruments_of)
        valid = sample.valid(depths)
        valid[:, model._n_instrumented(self.data.n_equations, n_factors) :] = False
        if (key := (n_factors, valid.tobytes())) not in self._built:
            moments = Moments(self.data, valid, self.settings.weight == "2sls")
            scaled = None if start is None else start[sample.names].to_numpy() / self.units
            self._built[key] = model._estimator(moments, n_factors, scaled)
        return self._built[key]

    def _possible(self, most: int) -> range:
        fixed = self.model.design.spec.entity_effects
        return range(min(most + 1, self.data.n_equations - fixed))

    def identified(self, n_factors: int) -> Estimator:
        """Return an estimator, or explain how many factors are possible."""
        if n_factors in self._possible(n_factors) and self.get(n_factors).is_identified:
            return self.get(n_factors)
        fewer = takewhile(lambda n: self.get(n).is_identified, self._possible(n_factors - 1))
        if not (count := len(list(fewer))):
            raise IdentificationError(
                f"The model is under-identified even without factors: the instruments "
                f"({listing(i.column for i in self.model.terms) or 'none'}) do not determine the "
                f"coefficients of {listing(self.sample.names, 10)}. With a bar, every regressor "
                "but the lags of the dependent variable needs a role: exog(x), pred(x) or "
                "endog(x). If each has one, use a larger depth= or more dates."
            )
        raise IdentificationError(
            f"factors={n_factors} is too many: with {self.data.n_equations} equations and these "
            f"instruments, at most {count - 1} {'factor is' if count == 2 else 'factors are'} "
            "possible. Use fewer, or more dates or instruments (depth=)."
        )

    def select(self) -> Selection:
        """Choose the number of factors by the model's rule."""
        model = self.model
        rule = model.automatic_rule if model.factors == "auto" else str(model.factors)
        possible = self._possible(model.max_factors or model.default_max_factors)
        self.identified(0)
        if rule == SEQUENTIAL:
            return select(rule, takewhile(lambda c: c.is_identified, map(self.get, possible)))
        most = next((n for n in reversed(possible) if self._can_compare(n)), 0)
        return select(rule, [self.get(n, most) for n in range(most + 1)])

    def _can_compare(self, most: int) -> bool:
        """Say whether up to `most` factors can be tested with the instruments that it needs."""
        fewest = self.get(0, most)
        if not (fewest.is_testable and self.get(most).is_testable):
            return False
        # J cannot exceed N, so among many moments it would not even reject having no factors.
        is_avoidable = fewest.is_crowded and fewest.n_moments > self.get(0, 1).n_moments
        return self.model.max_factors is not None or not is_avoidable

    def coefficients(self, estimator: Estimator) -> pd.Series:
        """Return the estimates in the units of the data."""
        params = estimator.solution(self.settings.steps).params
        return pd.Series(params[: estimator.k] * self.units, self.sample.names)

    def factors(self, estimator: Estimator) -> pd.DataFrame:
        """Return the normalised factors by date."""
        steps, calendar = self.settings.steps, self.model.design.panel.calendar
        gram = self.data.residual_gram(estimator.solution(steps).params[: estimator.k])
        values = normalised(estimator.factors(steps), gram, estimator.fixed)
        names = [f"factor{j + 1}" for j in range(estimator.n_factors)]
        return pd.DataFrame(values, calendar.label(self.sample.dates), names)

    def instruments(self, estimator: Estimator) -> pd.DataFrame:
        """Return the table of instruments."""
        model, n = self.model, estimator.n_factors
        return self.sample.instrument_table(
            estimator.moments,
            self.sample.depths(model.depth, n),
            "level" if model.in_levels else "quasi-difference",
            model._n_instrumented(self.data.n_equations, n),
        )

    def minima(self, estimator: Estimator) -> pd.DataFrame:
        """Return the table of the first step's minima."""
        found = estimator.minima
        coefficients = np.array([m.params[: estimator.k] * self.units for m in found])
        columns = [
            *coefficients.T,
            [self.data.n_entities * m.value for m in found],
            [estimator.excess(m.value) for m in found],
            [m.starts for m in found],
            [m.converged for m in found],
            estimator.rivals(self.settings.steps),
        ]
        names = [*self.sample.names, "objective", "excess", "starts", "converged", "rival"]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def require_memory(moments: Moments, n_factors: int) -> None:
    """Raise if the Jacobian and the covariance of the moments would not fit in memory."""
    size = (len(moments.data.cells) + moments.data.n_equations) * (n_factors + 1)
    if not fits_in_memory(len(moments) * (len(moments) + size)):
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


def _resampled(settings: FactorSettings, n_factors: int, model: FactorModel) -> pd.Series:
    candidates = _Candidates(model, settings)
    return candidates.coefficients(candidates.identified(n_factors))
