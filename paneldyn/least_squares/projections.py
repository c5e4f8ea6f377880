"""Panel local projections: a within regression of y at t + h on a shock at t, for each h."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, Unpack, get_args

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_HORIZON, within_limit
from paneldyn._options import flag, one_of
from paneldyn._typing import BoolArray, FloatArray, IntArray, Namespace, Seed, Subset, Weights
from paneldyn.core.covariance import FEW_CLUSTERS
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.design import Design
from paneldyn.design.build import find_levels
from paneldyn.design.selection import Selection
from paneldyn.errors import (
    FormulaError,
    IdentificationError,
    Note,
    PanelDataError,
    PanelWarning,
    listing,
)
from paneldyn.formula import Specification
from paneldyn.formula.names import find_name
from paneldyn.inference.first_stage import WEAK_F
from paneldyn.least_squares import projection_cautions as cautions
from paneldyn.least_squares.engine.dependence import Dependence, choose_dependence
from paneldyn.least_squares.engine.jackknife import fewest_rows
from paneldyn.least_squares.engine.rows import Equation
from paneldyn.least_squares.horizons import (
    Horizon,
    Projection,
    at_horizon,
    candidate_rows,
    joint_covariance,
    project,
)
from paneldyn.least_squares.model import dropped_columns, name_horizons
from paneldyn.least_squares.projection_results import LocalProjectionResults, ShockRegressions
from paneldyn.panel import Frequency, Sample
from paneldyn.panel.grid import is_constant

ProjectionCov: TypeAlias = Literal["robust", "clustered", "cosine", "driscoll_kraay", "bootstrap"]


class LocalProjections(ShockRegressions):
    """The model of `local_projections`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    shock, horizons, long_difference, correction, **options
        Those of `local_projections`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.PredeterminedRegressor(N=20, T=200).draw(seed=1)
    >>> model = pdyn.LocalProjections(data["y"], data[["x"]], horizons=2)
    >>> model.fit().by_horizon["entities"].tolist()
    [20, 20, 20]
    """

    title = "Panel local projections"
    allows_trends = True
    runs_on_dask = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        shock: str | None = None,
        horizons: int = 8,
        long_difference: bool = False,
        correction: Literal["jackknife"] | None = "jackknife",
        check_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self.horizons = within_limit("horizons", horizons, MAX_HORIZON, minimum=0)
        self.long_difference = flag("long_difference", long_difference)
        self.correction = one_of("correction", correction, ("jackknife", None))
        self._check_instruments(check_instruments)
        self.shock = self._find_shock(shock)
        cautions.require_own_column(self.design, self.shock)
        if self.has_time_effects and self._is_common:
            raise IdentificationError(
                f"The shock {self.shock} is the same for all entities at each date, so the time "
                "effects absorb it. Remove them, or interact the shock with each entity's exposure."
            )

    @classmethod
    def _evaluate(
        cls,
        spec: Specification,
        frame: pd.DataFrame,
        keys: tuple,
        namespace: Mapping[str, Any],
        selection: Selection,
    ) -> Design:
        """Code the categories on all rows that a horizon may use, with or without y at t."""
        design = super()._evaluate(spec, frame, keys, namespace, selection)
        learned, panel = design.memory.learned, design.panel
        if not any(variable in learned for variable in spec.variables):
            return design
        found = find_levels(replace(spec, dependents=()), frame, panel, namespace, design.subset)
        levels = {variable: own.coded for variable, own in found.items() if own is not None}
        if all(own == learned.get(variable) for variable, own in levels.items()):
            return design
        return selection.build(spec, frame, panel, namespace, learned={**learned, **levels})

    def _find_shock(self, given: str | None) -> str:
        design = self.design
        if given is None:
            terms = design.spec.regressors
            current = design.names(t for t in terms if not any(v.lag for v in t.variables))
            if len(current) == 1:
                return current[0]
        elif isinstance(given, str):
            if name := find_name(given, design.regressors):
                return name
            # A true-or-false variable has one column, which carries the name of its level.
            for term in design.spec.regressors:
                if find_name(given, [str(term)]) and len(design.columns[term]) == 1:
                    return design.columns[term][0]
        raise FormulaError(
            f"shock={given!r}: name one of the regressors ({listing(design.regressors, 12)})."
        )

    @property
    def _has_nickell_bias(self) -> bool:
        return self.correction is None

    @cached_property
    def _is_common(self) -> bool:
        """Whether several entities have the same shock at each date."""
        design = self.design
        values = np.where(design.complete, design.grids[self.shock], np.nan)
        return bool(is_constant(values.T).all() and design.complete.sum(axis=1).max() > 1)

    @property
    def _equation(self) -> Equation:
        # The shock comes last, so that it is the one to be dropped if the controls span it.
        equation = super()._equation
        controls = (name for name in equation.regressors if name != self.shock)
        return replace(equation, regressors=(*controls, self.shock))

    @cached_property
    def _candidates(self) -> BoolArray:
        return candidate_rows(self.design, self._equation)

    def _design_at(self, horizon: int) -> Design:
        return at_horizon(self.design, self._candidates, horizon, self.long_difference)

    def _regress_at(self, horizon: int, clusters: IntArray | None = None) -> Horizon:
        design, is_corrected = self._design_at(horizon), self.correction is not None
        try:
            return Horizon(design, self._equation, self.shock, is_corrected, clusters)
        except (IdentificationError, PanelDataError) as error:
            advice = f" With horizons={horizon - 1} this one is left out." if horizon else ""
            raise type(error)(f"At horizon {horizon}: {error}{advice}") from None

    def _labelled(self, estimates: Sequence[float]) -> pd.Series:
        return pd.Series(estimates, [f"h{horizon}" for horizon in range(self.horizons + 1)])

    def fit(
        self,
        *,
        cov_type: ProjectionCov | None = None,
        clusters: Any = None,
        lags: int | None = None,
        small: bool | None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
    ) -> LocalProjectionResults:
        """Estimate the response at each horizon.

        Parameters
        ----------
        cov_type : {"cosine", "robust", "clustered", "driscoll_kraay", "bootstrap"}, optional
            By default "cosine", which allows for shocks that the entities share. It is
            "robust", which clusters by entity, if the model has time effects, or if the last
            horizon has fewer than 20 dates and the shock differs between entities.
        clusters : str, Series or list
            For "clustered": any column, or a list of up to three, as in ``["state", "year"]``.
            For "bootstrap": one that nests entities.
        lags : int, optional
            For "driscoll_kraay": the last lag of Bartlett's kernel; by default h + 1 at horizon h.
        small : bool, optional
            By default, errors by entity or by one set of clusters are CR2, with Bell and
            McCaffrey's degrees of freedom. True applies Stata's small-sample factor instead, with
            t and F tests. False applies no correction.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        """
        self.require_data()
        model = self._with()  # a copy takes the caches
        chosen = model._default_cov_type() if cov_type is None else cov_type
        if cov_type is None and chosen == "cosine" and lags is not None:
            chosen = "driscoll_kraay"  # the only one that has lags
        options = (clusters, lags, small, reps, seed, n_jobs)
        return model._fit(choose_dependence(model, chosen, *options, get_args(ProjectionCov)))

    def _default_cov_type(self) -> str:
        n_dates = np.count_nonzero(self._design_at(self.horizons).complete_dates)
        has_enough = n_dates >= FEW_CLUSTERS or self._is_common
        return "cosine" if has_enough and not self.has_time_effects else "robust"

    def _fit(self, dependence: Dependence) -> LocalProjectionResults:
        path = [
            project(self._regress_at(horizon, dependence.choice.clusters), horizon, dependence)
            for horizon in range(self.horizons + 1)
        ]
        params = self._labelled([projection.estimate for projection in path])
        if dependence.cov_type == "bootstrap":
            # The resamples draw from the entities that some horizon uses, with or without y at t.
            in_use = replace(self.design, complete=np.any([p.used for p in path], axis=0))
            covariance = dependence.choice.bootstrap(self._with(design=in_use), params, _refit)
        else:
            covariance = joint_covariance(path, self.design, self._equation, dependence)
        counts = [(int(p.used.sum()), int(p.used.any(axis=0).sum())) for p in path]
        return LocalProjectionResults(
            self,
            params,
            covariance,
            self._sample(path),
            list(self._warnings(path, dependence, np.sqrt(np.abs(np.diag(covariance.matrix))))),
            counts=counts,
            stages=[projection.stages for projection in path],
        )

    def _sample(self, path: list[Projection]) -> Sample:
        """Account for the rows of horizon 0, and for the columns that no horizon uses."""
        first, design, short = path[0], self.design, "too few rows for the jackknife"
        instrumented = int(self._equation.used(design).sum())
        with_outcome = self._design_at(0).n_complete
        lost = {
            "missing instrument": design.n_complete - instrumented,
            "no earlier value for the long difference": instrumented - with_outcome,
            short: with_outcome - int(first.used.sum()),
        }
        labels = design.panel.entities[first.is_short].tolist()
        return design.sample(
            lost,
            first.used,
            dropped_entities={short: labels} if labels else None,
            dropped_columns={
                name: cause
                for name, cause in first.dropped.items()
                if all(name in p.dropped for p in path)
            },
        )

    def _warnings(
        self, path: list[Projection], dependence: Dependence, errors: FloatArray
    ) -> Iterator[str | PanelWarning]:
        yield from dropped_columns(self.design, self._equation, [p.dropped for p in path])
        if functions := cautions.functions_of_shock(self.design, self.shock):
            yield (
                f"The response to {self.shock} depends on its level, through "
                f"{listing(map(str, functions))}. These estimates leave that part out: beside a "
                "square they are the slope at zero. Centre the shock where you want its slope, or "
                "remove those terms."
            )
        yield from self._remarks_on_instruments()
        if any(at_fault := [bool(projection.is_short.any()) for projection in path]):
            is_short = np.any([projection.is_short for projection in path], axis=0)
            yield Note(
                f"The jackknife needs {fewest_rows(self._entity_order)} rows of an entity. At "
                f"{name_horizons(at_fault)} it left out those with fewer: "
                f"{listing(self.design.panel.entities[is_short])}."
            )
        yield from self._covariance_warnings(path, dependence, errors)
        yield from cautions.remaining_bias(path, errors)
        if any(weak := [projection.weakest_f < WEAK_F for projection in path]):
            where = ", in the whole sample or in a half" if self.correction else ""
            yield (
                f"The instruments are weak at {name_horizons(weak)}: the first stage's F "
                f"is as low as {min(p.weakest_f for p in path):.1f}{where}. Below {WEAK_F} the "
                "estimates are erratic and their intervals mislead. Find stronger instruments, or "
                "project on the instrument itself."
            )

    def _covariance_warnings(
        self, path: list[Projection], dependence: Dependence, errors: FloatArray
    ) -> Iterator[str]:
        if dependence.cov_type == "driscoll_kraay":
            yield from cautions.few_dates(path, errors, self._is_common)
            yield from cautions.few_events(path[0], self.shock, self.design.panel.calendar.labels)
            return
        yield from path[-1].sandwich.warnings([self.shock])
        if dependence.spans_dates:
            return
        if self._is_common:
            yield (
                f"The shock {self.shock} is the same for all entities, so errors that take them to "
                "be independent can be far too small. Use cov_type='cosine'."
            )
        else:
            yield from cautions.ignored_common_shocks(path)

    def describe(self) -> dict[str, object]:
        """Return the outcome, the shock and the correction, for the summary."""
        y, effects = self.design.dependents[0], "constant" if self._entity_order == 1 else "trend"
        outcome = f"{y} at t + h" + (f" less {y} at t - 1" if self.long_difference else "")
        correction = "half-panel jackknife" if self.correction else "none, so the bias grows with h"
        response = f"{outcome}, to a unit of {self.shock} at t"
        if fixed := cautions.held_fixed(self.design, self.shock):
            response += f", apart from any effect through {listing(map(str, fixed))}"
        return {
            "Response": response,
            "Filter": f"a {effects} for each entity",
            "Correction": correction,
        }


def _refit(model: LocalProjections, _: IntArray | None) -> pd.Series:
    return model._labelled([model._regress_at(h).estimate for h in range(model.horizons + 1)])


@estimator(LocalProjections)
def local_projections(
    formula: str,
    data: Any,
    *,
    shock: str | None = None,
    horizons: int = 8,
    long_difference: bool = False,
    correction: Literal["jackknife"] | None = "jackknife",
    entity: Hashable | None = None,
    time: Hashable | None = None,
    check_instruments: bool = True,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> LocalProjections:
    """Create panel local projections: a within regression of y at t + h for each horizon h.

    The response is the coefficient of the shock. The error at horizon h holds the later shocks, so
    the within estimate is biased even without a lag of y, and more so as h grows. The half-panel
    jackknife removes most of that bias.

    Parameters
    ----------
    formula : str
        The regression at horizon 0: ``"y ~ x + L.x + L.y"``, with any of the effects of `within`.
        To instrument the shock, list the instrument and the controls after a bar:
        ``"y ~ x + L.y | iv(z + L.y)"``.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    shock : str
        The regressor whose effect is traced. It may be left out if all the others are lagged.
        No control may hold its current value in a sum: write ``x + L.x``, and not ``x + D.x``.
    horizons : int
        The last horizon. Each one uses all the rows that it can.
    long_difference : bool
        Regress y at t + h less y at t - 1.
    correction : {"jackknife", None}
        The jackknife leaves out an entity with fewer than 4 rows at a horizon, and says so.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    check_instruments : bool
        Refuse an instrument that is made from the dependent variable and cannot be valid.
    subset : str or Series, optional
        Stata's ``if``, for the date t of the shock. Other rows still supply lags and later values.
    weights : str or Series, optional
        Analytic or probability weights, taken at the date t.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    LocalProjections
        Its `fit` gives `LocalProjectionResults`.

    References
    ----------
    Jorda, O. (2005). Estimation and inference of impulse responses by local projections. American
    Economic Review 95, 161-182.

    Mei, Z., L. Sheng and Z. Shi. Nickell bias in panel local projection: financial crises are
    worse than you think. arXiv:2302.13455.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> formula = "n ~ w + L.n + k + TimeEffects"
    >>> res = pdyn.local_projections(formula, firms, shock="w", horizons=1).fit()
    >>> res.response()["estimate"].round(2).tolist()
    [-0.59, -0.53]
    """
    return LocalProjections.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        check_instruments=check_instruments,
        subset=subset,
        weights=weights,
        freq=freq,
        eval_env=eval_env,
        shock=shock,
        horizons=horizons,
        long_difference=long_difference,
        correction=correction,
    )
