"""The base of the models with common factors: their options, instruments and sample."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar, TypeAlias, Unpack

import numpy as np
import pandas as pd

from paneldyn._options import flag, whole_number
from paneldyn._typing import FloatArray
from paneldyn.core.model import DataOptions, PanelModel
from paneldyn.design import Design
from paneldyn.dynamics.own_errors import refuse, remarks_on
from paneldyn.dynamics.roles import instrument_terms
from paneldyn.errors import IdentificationError, listing
from paneldyn.factor.candidates import Candidates, FactorSettings, start_error
from paneldyn.factor.cautions import sees_factors
from paneldyn.factor.engine.estimator import Estimator
from paneldyn.factor.engine.observations import Moments, has_room_for
from paneldyn.factor.engine.specification_tests import CRITERIA, Selection
from paneldyn.factor.instruments import Depth, dated_instruments, objections_to, takes_depth
from paneldyn.factor.sample import FactorSample, count_known
from paneldyn.formula import InstrumentTerm
from paneldyn.formula.names import find_name

# Starting values of the coefficients, in order or by name.
Start: TypeAlias = Sequence[float] | FloatArray | Mapping[str, float] | pd.Series | None


class FactorOptions(DataOptions, total=False):
    """The keywords of every factor model."""

    factors: int | str
    max_factors: int | None
    depth: Depth
    demean: bool
    balanced: bool
    auto_instruments: bool
    check_instruments: bool


class FactorModel(PanelModel):
    """A short panel whose residual is a sum of common factors times loadings, plus an error.

    ``EntityEffects`` in the formula adds a fixed effect beside the factors, and ``EntityTrends`` a
    fixed effect and a linear trend. No intercept is estimated: demeaning removes it.

    `fivu` describes the options, which all factor models share.
    """

    allows_trends = True
    auto_instruments = True
    check_instruments = False  # of the models in files that were saved without this option
    automatic_rule: ClassVar[str]
    default_max_factors: ClassVar[int]
    in_levels: ClassVar[bool]
    advice_if_unbounded: ClassVar[str] = (
        "Try fivr, which also assumes that the loadings are uncorrelated with the errors."
    )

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
        check_instruments: bool = True,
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
        self.check_instruments = flag("check_instruments", check_instruments)
        terms = self._terms(self.auto_instruments)
        self.terms = dated_instruments(self.design, terms, self.in_levels)
        if self.check_instruments:
            refuse(objections_to(self.design, self.terms))
        is_named = depth is None or (isinstance(depth, str) and depth == "all")
        self.depth = depth if is_named else whole_number("depth", depth)
        if depth is not None and not takes_depth(self.terms):
            raise ValueError(
                f"depth={depth!r} would change nothing: every instrument is strictly exogenous or "
                "has its own depth. Leave depth= out."
            )

    def _terms(self, automatic: bool) -> Sequence[InstrumentTerm]:
        return instrument_terms(self.design, automatic=automatic)

    def _estimator(
        self,
        in_levels: bool,
        moments: Moments,
        n_factors: int,
        n_known: int,
        start: FloatArray | None,
    ) -> Estimator:
        """Return the estimator of `n_factors` factors, before any search."""
        raise NotImplementedError

    def _own_warnings(self, candidates: Candidates, fitted: Estimator) -> Iterator[str]:
        return iter(())

    def _sees_factors(self, candidates: Candidates, fitted: Estimator) -> bool:
        return sees_factors(fitted)

    def _advice_on_rejection(self) -> str:
        """Say what to try if J rejects."""
        strict = [item.column for item in self.terms if item.first is None]
        if not (strict := [name for name in strict if name in self.design.regressors]):
            y = self.design.dependents[0]
            return (
                f"If the errors are serially correlated, add a further lag of {y} as a regressor."
            )
        return (
            f"The fit takes {listing(strict)} as strictly exogenous. If {strict[0]} responds to "
            f"past errors, give it the role pred({strict[0]}) after the bar."
        )

    def _instrument_warnings(self) -> Iterator[str]:
        yield from remarks_on(objections_to(self.design, self.terms), self.check_instruments)

    def _sample(self, design: Design, settings: FactorSettings) -> FactorSample:
        return FactorSample(
            design,
            self.terms,
            demean=self.demean,
            balanced=self.balanced,
            clusters=settings.covariance.clusters,
            with_factors=self.factors != 0,
            may_mix=settings.weight != "identity",
            check_instruments=self.check_instruments,
        )

    def _candidates(self, settings: FactorSettings) -> Candidates:
        in_levels = self.in_levels or settings.inverts_test
        estimator = partial(self._estimator, in_levels)
        return Candidates(self.design, settings, self._sample, estimator, self.depth, in_levels)

    def _choose_factors(self, candidates: Candidates) -> tuple[int, Selection | None]:
        """Return the number of factors, and the selection if a rule chose it."""
        if not isinstance(self.factors, str):
            return self.factors, None
        rule = self.automatic_rule if self.factors == "auto" else self.factors
        selection = candidates.select(rule, self.max_factors, self.default_max_factors)
        return selection.n_factors, selection

    def _read_start(self, start: Start) -> pd.Series | None:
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

    @property
    def has_time_effects(self) -> bool:
        """Whether each date's mean is taken out."""
        return self.demean

    def rows_used(self, settings: FactorSettings, n_factors: int) -> np.ndarray:
        """Mark the rows of the grid that a fit with `n_factors` factors uses."""
        self.design_with_data()
        candidates = self._candidates(settings)
        moments = candidates.get(n_factors).moments if candidates.in_levels else None
        return candidates.sample.account(moments)[1]

    def entity_influence(self, settings: FactorSettings, n_factors: int) -> FloatArray:
        """Return each entity's influence on the estimates, as entities by coefficients."""
        self.design_with_data()
        candidates = self._candidates(settings)
        values = candidates.data.by_entity(candidates.influence(candidates.fitted(n_factors)))
        influence = np.zeros((self.design.n_entities, len(values)))
        influence[candidates.sample.entities] = values.T
        return influence

    def describe(self) -> dict[str, object]:
        """Return the effects beside the factors, for the summary."""
        effects = ["time effects (demeaned by date)"] if self.demean else []
        effects += ["entity effects", "entity trends"][: count_known(self.design.spec)]
        return {"Other effects": ", ".join(effects) or "none, and no intercept"}


def require_room_for(moments: Moments, n_factors: int) -> None:
    """Raise if the moments are too many for the memory."""
    if not has_room_for(moments, n_factors):
        raise IdentificationError(
            f"The model has {len(moments):,} moments, too many for this machine's memory. It is "
            "meant for short panels: drop some dates from the data."
        )


def _read_factors(factors: int | str) -> int | str:
    if not isinstance(factors, str):
        return whole_number("factors", factors, 0)
    if factors.lower() not in ("auto", *CRITERIA):
        rules = ", ".join(map(repr, ("auto", *CRITERIA)))
        raise ValueError(f"factors={factors!r}: give a whole number, or one of {rules}.")
    return factors.lower()
