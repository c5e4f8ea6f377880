"""What the models of least squares share: their formulas, and the path from a fit to results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from paneldyn._options import flag
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.core.model import PanelModel
from paneldyn.design import Design
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import FormulaError, Note, PanelWarning, listing
from paneldyn.formula import Specification
from paneldyn.least_squares.engine.coefficients import Coefficients
from paneldyn.least_squares.engine.dependence import Dependence
from paneldyn.least_squares.engine.first_stage import (
    Stage,
    bias_warning,
    first_stages,
    weak_instruments,
)
from paneldyn.least_squares.engine.regression import Regression
from paneldyn.least_squares.engine.resampled import coefficients_by_counts
from paneldyn.least_squares.engine.rows import Equation, Source
from paneldyn.least_squares.engine.sandwich import Sandwich
from paneldyn.least_squares.validity import judge_instruments
from paneldyn.panel import Sample

SINGLETONS = "singleton, alone in a level of an effect"
_EXACT_FIT = 1e-14
EXACT_FIT = "the model fits exactly, so the residuals are only rounding error"

R_co = TypeVar("R_co", bound=Regression, covariant=True)


class Fit(NamedTuple, Generic[R_co]):
    """All that the results of least squares are made from."""

    regression: R_co
    dependence: Dependence
    params: pd.Series
    covariance: Covariance
    sample: Sample
    stages: list[Stage]
    warnings: list[str | PanelWarning]


class LeastSquares(PanelModel):
    """A regression by OLS, or by 2SLS on exactly the instruments that the formula writes."""

    # Roles and gmm() are refused, so Monte Carlo runs must not pass a design's instruments on.
    allows_instruments = False
    allows_weights = True
    allows_group_effects = True
    allows_absorb = True
    runs_on_dask = True
    check_instruments = False  # of the models in files that were saved without this option

    def _check_instruments(self, is_checked: bool) -> None:
        self.check_instruments = flag("check_instruments", is_checked)
        self._remarks_on_instruments()

    def _remarks_on_instruments(self) -> list[str]:
        return judge_instruments(self.design, self._has_nickell_bias, self.check_instruments)

    @property
    def _has_nickell_bias(self) -> bool:
        return self._entity_order > 0

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        super()._check_formula(replace(spec, instruments=None))
        for item in (*(spec.instruments or ()), *spec.effect_instruments):
            is_plain = item.transform and not item.backward and item.eq == "both"
            if item.kind not in ("iv", "exog") or not is_plain:
                raise FormulaError(
                    f"{cls.__name__} takes instruments only as iv(...), without options, and not "
                    f"{item.group}. List the exogenous regressors and the excluded instruments, "
                    "as in y ~ x + w | iv(z + w). For lags as GMM instruments use difference_gmm."
                )

    @property
    def _entity_order(self) -> int:
        """The number of effects that each entity has: a constant, and perhaps a trend."""
        return 1 + self.design.spec.entity_trends

    @property
    def _equation(self) -> Equation:
        return Equation.of(self.design, self._entity_order)

    def _regress(self, clusters: IntArray | str | None = None) -> Regression:
        regression = Regression.of(Source(self._equation, self.design, clusters, in_parts=True))
        regression.require_degrees_of_freedom()
        return regression

    def _find_estimated_names(self) -> list[str]:
        return Coefficients(self._regress(), self.design).names

    def _least_squares(self, dependence: Dependence) -> Fit[Any]:
        """Estimate the coefficients, their covariance and the first stage."""
        regression = self._regress(dependence.choice.clusters)
        coefficients = Coefficients(regression, self.design)
        params = coefficients.params()
        warnings: list[str | PanelWarning] = [
            *dropped_columns(self.design, regression.products.equation, [regression.dropped]),
            *self._remarks_on_instruments(),
        ]
        cautions: list[str | PanelWarning] = []
        if dependence.cov_type == "unadjusted":
            covariance = _classical(coefficients, bool(dependence.small))
        else:
            covariance, cautions = self._robust(coefficients, params, dependence)
        if fits_exactly(regression):
            covariance = replace(covariance, withheld=dict.fromkeys(params.index, EXACT_FIT))
            cautions = []
        covariance = replace(covariance, df_resid=regression.df_resid)
        stages = first_stages(regression, dependence)
        warnings += [*cautions, *weak_instruments(stages)]
        if has_bias_check(regression, dependence):
            errors = pd.Series(np.sqrt(np.abs(np.diag(covariance.matrix))), params.index)
            warnings += bias_warning(regression, errors)
        sample = self._account(regression, coefficients.dropped)
        return Fit(regression, dependence, params, covariance, sample, stages, warnings)

    def _robust(
        self, coefficients: Coefficients, params: pd.Series, dependence: Dependence
    ) -> tuple[Covariance, list[str | PanelWarning]]:
        regression = coefficients.regression
        with_effects = coefficients if coefficients.has_effects else None
        sandwich = Sandwich.of(regression, dependence, coefficients=with_effects)
        if dependence.cov_type == "bootstrap":
            by_counts = coefficients_by_counts(coefficients)
            covariance = dependence.choice.bootstrap(self, params, _refit, by_counts)
        else:
            if sandwich.root is None:
                matrix = coefficients.covariance(sandwich.matrix)
            else:
                matrix = coefficients.covariance_from_root(sandwich.root)
            if len(dependence.dimensions) == 1:  # then only rounding takes a variance below zero
                np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0.0))
            covariance = _describe(matrix, sandwich, coefficients)
            cancelled = dict.fromkeys(_cancelled(sandwich, coefficients), cancels(dependence))
            covariance = replace(covariance, withheld={**cancelled, **covariance.withheld})
        return covariance, list(sandwich.warnings(regression.names))

    def _account(self, regression: Regression, dropped: dict[str, str]) -> Sample:
        products = regression.products
        singletons = self.design.n_complete - products.source.design.n_complete
        missing = self.design.n_complete - singletons - products.nobs
        return self.design.sample(
            {"missing instrument": missing, SINGLETONS: singletons},
            products.source.rows.used if singletons else products.totals.entities,
            rows_of=products.equation.used,
            dropped_columns=dropped,
        )

    def _has_uninstrumented_lag(self) -> bool:
        """Say whether the dependent variable's past is a regressor that instruments itself."""
        dynamics, instruments = read_dynamics(self.design), self._equation.instruments
        if instruments is None:
            return dynamics.is_dynamic
        lags = [*dynamics.lag_columns, *self.design.names(dynamics.nonlinear)]
        return any(name in instruments for name in lags)


def _refit(model: LeastSquares, _: IntArray | None) -> pd.Series:
    return Coefficients(model._regress(), model.design).params()


def _describe(matrix: FloatArray, sandwich: Sandwich, coefficients: Coefficients) -> Covariance:
    """Add the degrees of freedom, and withhold standard errors that rest on one cluster."""
    covariance = sandwich.covariance(matrix)
    if sandwich.coefficient_df is None:
        return covariance
    df, is_alone, names = sandwich.coefficient_df, sandwich.rests_on_one, coefficients.names
    forms = sandwich.combination_df
    if len(df) < len(names):  # the time effects were not written out
        clusters = sandwich.effect_clusters or sandwich.counts[0]
        counts = np.minimum(coefficients.rows_behind_effects(), clusters)
        df, is_alone = np.maximum(counts - 1, 1.0), counts < 2
        df[coefficients.slope_places] = sandwich.coefficient_df
        is_alone[coefficients.slope_places] = sandwich.rests_on_one
        forms = forms and (np.array(coefficients.slope_places), *forms[1:])
    reason = rests_on_one(sandwich.dependence)
    withheld = {name: reason for name, alone in zip(names, is_alone, strict=True) if alone}
    return replace(covariance, coefficient_df=df, combination_df=forms, withheld=withheld)


def _cancelled(sandwich: Sandwich, coefficients: Coefficients) -> list[str]:
    """List the slopes whose variance is zero by construction, and the effects that involve them."""
    slopes = coefficients.regression.names
    sound = list(compress(slopes, ~sandwich.cancels))
    return [] if sound == slopes else [name for name in coefficients.names if name not in sound]


def rests_on_one(dependence: Dependence) -> str:
    """Say why a coefficient that one cluster carries has no standard error."""
    name = dependence.dimensions[0].name
    unit = name if name == "entity" else f"cluster of {name}"
    return f"the estimate rests on one {unit}, whose residuals cannot show its error"


def cancels(dependence: Dependence) -> str:
    """Say why a variance that is zero by construction gives no standard error."""
    advice = "cov_type='robust', or more dates" if dependence.spans_dates else "more clusters"
    unit = "date" if dependence.spans_dates else "cluster"
    return f"the scores add up to zero in each {unit} by construction. Use {advice}"


def _classical(coefficients: Coefficients, small: bool) -> Covariance:
    regression = coefficients.regression
    df = regression.variance_rows - regression.n_coefficients if small else None
    matrix = coefficients.classical_covariance(regression.ssr / (df or regression.variance_rows))
    words = "unadjusted, small-sample factor" if small else "unadjusted"
    return Covariance(matrix, "unadjusted", words, df)


def has_bias_check(regression: Regression, dependence: Dependence) -> bool:
    """Say whether the fit is overidentified 2SLS whose bias can be estimated from its entities."""
    is_overidentified = len(regression.instruments) > len(regression.names)
    is_instrumented = is_overidentified and bool(regression.endogenous)
    return is_instrumented and dependence.is_by_entity and not fits_exactly(regression)


def dropped_columns(
    design: Design,
    equation: Equation,
    by_horizon: Sequence[Mapping[str, str]],
    horizons: Sequence[int] | None = None,
) -> Iterator[str]:
    """Say which regressors and instruments one or several regressions left out, and why.

    Dropping some dummies of a category is only a note. Dropping a whole term is a warning.
    """
    always = set.intersection(*map(set, by_horizon))
    terms = (set(names) for names in design.columns.values())
    spare = {name for names in terms if names - always for name in names & set(equation.dummies)}
    groups: dict[tuple[str, bool, tuple[bool, ...]], list[str]] = {}
    for name, cause in dict.fromkeys(pair for dropped in by_horizon for pair in dropped.items()):
        is_dropped = tuple(dropped.get(name) == cause for dropped in by_horizon)
        groups.setdefault((cause, name in spare, is_dropped), []).append(name)
    for (cause, is_spare, is_dropped), names in groups.items():
        where = "" if all(is_dropped) else f" at {name_horizons(is_dropped, horizons)}"
        yield (Note if is_spare else str)(f"Dropped {listing(names, 20)}{where}: {cause}.")


def name_horizons(
    at_fault: BoolArray | Sequence[bool], horizons: Sequence[int] | None = None
) -> str:
    """Name the marked `horizons`, which by default count from 0, as in 'horizon 0, 3 to 8'."""
    found = np.unique(list(compress(horizons or range(len(at_fault)), at_fault)))
    runs = np.split(found, np.flatnonzero(np.diff(found) > 1) + 1)
    words = (f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"horizon {', '.join(words)}"


def fits_exactly(regression: Regression) -> bool:
    """Say whether the residuals are only the rounding error of the sums."""
    products = regression.products
    is_absorbed = regression.dependent in products.absorbed
    return is_absorbed or regression.ssr < _EXACT_FIT * products.gram[0, 0]
