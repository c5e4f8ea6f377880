"""Panel local projections: a within regression of y at t + h on a shock at t, for each h."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, Self, TypeAlias, Unpack, get_args

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of
from paneldyn._typing import BoolArray, FloatArray, IntArray, Namespace, Seed, Subset, Weights
from paneldyn.core.covariance import FEW_CLUSTERS, Covariance
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.design import Design
from paneldyn.design.build import find_levels
from paneldyn.design.selection import Selection
from paneldyn.errors import IdentificationError, PanelDataError, PanelWarning, listing
from paneldyn.formula import Specification
from paneldyn.inference.resampling import ByCounts, Counts
from paneldyn.least_squares import projection_cautions as cautions
from paneldyn.least_squares.engine.dependence import Dependence, choose_dependence
from paneldyn.least_squares.engine.resampled import floats_per_draw, where_regular
from paneldyn.least_squares.engine.rows import Equation
from paneldyn.least_squares.horizons import (
    Horizon,
    Projection,
    joint_covariance,
    project,
    with_zeros,
    without_false_pretrends,
)
from paneldyn.least_squares.model import SINGLETONS, dropped_columns
from paneldyn.least_squares.projection_outcomes import candidate_rows, read_horizons
from paneldyn.least_squares.projection_results import LocalProjectionResults, ShockRegressions
from paneldyn.least_squares.projection_shocks import (
    Shocks,
    find_multiplier,
    find_shocks,
    held_fixed,
    is_common,
    multiplier_formula,
    require_own_column,
)
from paneldyn.panel import Frequency, Sample

ProjectionCov: TypeAlias = Literal["robust", "clustered", "cosine", "driscoll_kraay", "bootstrap"]


class LocalProjections(ShockRegressions):
    """The model of `local_projections`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    shock, horizons, long_difference, cumulative, multiplier, correction, **options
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
        shock: Shocks = None,
        horizons: int | tuple[int, int] = 8,
        long_difference: bool = False,
        cumulative: bool = False,
        multiplier: str | None = None,
        correction: Literal["jackknife"] | None = "jackknife",
        check_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self.first_horizon, self.horizons = read_horizons(horizons)
        self.long_difference = flag("long_difference", long_difference)
        self.cumulative = flag("cumulative", cumulative) or multiplier is not None
        self.correction = one_of("correction", correction, ("jackknife", None))
        self._check_instruments(check_instruments)
        if multiplier is None:
            self.shock = find_shocks(self.design, shock)
        elif self.first_horizon < 0:
            raise ValueError(
                "A multiplier has no leads. Start the horizons at 0, and test pre-trends in a "
                "projection on the shock without multiplier=."
            )
        else:
            self.shock = self.multiplier = find_multiplier(self.design, shock, multiplier)
        for name in self.shocks:
            require_own_column(self.design, name)
        if self.has_time_effects and self._common_shocks:
            raise IdentificationError(
                f"The shock {listing(self._common_shocks)} is the same for all entities at each "
                "date, so the time effects absorb it. Take the time effects out of the formula."
            )

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Create the model from a formula and a frame, with the options of `local_projections`."""
        if (multiplier := options.get("multiplier")) is None:
            return super().from_formula(formula, data, **options)
        instrumented = multiplier_formula(formula, options.get("shock"), multiplier)
        model = super().from_formula(instrumented, data, **options)
        model.formula = formula
        return model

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

    @property
    def _has_nickell_bias(self) -> bool:
        return self.correction is None

    @property
    def _impulses(self) -> list[str]:
        """The columns whose variation identifies the responses: a multiplier's instruments."""
        equation = self._equation
        excluded = [name for name in equation.instruments or () if name not in equation.regressors]
        return excluded if self.multiplier and excluded else list(self.shocks)

    @cached_property
    def _common_shocks(self) -> list[str]:
        """The `_impulses` that are the same for all entities at each date."""
        return [name for name in self._impulses if is_common(self.design, name)]

    @property
    def _equation(self) -> Equation:
        # The shocks come last, so that they are the ones to be dropped if the controls span them.
        equation = super()._equation
        controls = (name for name in equation.regressors if name not in self.shocks)
        return replace(equation, regressors=(*controls, *self.shocks))

    @cached_property
    def _candidates(self) -> BoolArray:
        return candidate_rows(self.design, self._equation)

    def _design_at(self, horizon: int) -> Design:
        return self._outcome.design_at(self.design, self._candidates, horizon)

    def _regress_at(self, horizon: int, clusters: IntArray | None = None) -> Horizon:
        design, equation = self._design_at(horizon), self._outcome.equation(self._equation)
        try:
            return Horizon(design, equation, self.shocks, self.correction is not None, clusters)
        except (IdentificationError, PanelDataError) as error:
            first, last = self.first_horizon, self.horizons
            first, last = (first, horizon - 1) if horizon > 0 else (horizon + 1, last)
            shorter = (first, last) if first else last
            can_shorten = horizon != 0 and first <= last
            advice = f" With horizons={shorter} this one is left out." if can_shorten else ""
            raise type(error)(f"At horizon {horizon}: {error}{advice}") from None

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
        progress: bool = True,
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
            For "driscoll_kraay": the last lag of Bartlett's kernel; by default |h| + 1.
        small : bool, optional
            By default, one-way clustered standard errors have the CR2 correction and Bell and
            McCaffrey's degrees of freedom. True applies Stata's small-sample factor instead, with
            t and F tests. False applies no correction.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap has run for two seconds.
        """
        self.require_data()
        model = self._with()  # a copy takes the caches
        chosen = model._default_cov_type() if cov_type is None else cov_type
        if cov_type is None and chosen == "cosine" and lags is not None:
            chosen = "driscoll_kraay"  # the only one that has lags
        options = (clusters, lags, small, reps, seed, n_jobs)
        return model._fit(
            choose_dependence(model, chosen, *options, get_args(ProjectionCov), progress)
        )

    def _default_cov_type(self) -> str:
        ends = {self.first_horizon or self.horizons, self.horizons}
        n_dates = min(np.count_nonzero(self._design_at(end).complete_dates) for end in ends)
        has_enough = n_dates >= FEW_CLUSTERS or bool(self._common_shocks)
        return "cosine" if has_enough and not self.has_time_effects else "robust"

    def _project_at(self, horizon: int, dependence: Dependence) -> list[Projection]:
        """Return each shock's projection, or none for a lead that is zero by construction."""
        if horizon == -1 and self.long_difference:
            return []
        found = self._regress_at(horizon, dependence.choice.clusters)
        is_zero = horizon < 0 and found.is_fitted_by_controls
        return [] if is_zero else project(found, horizon, dependence)

    def _fit(self, dependence: Dependence) -> LocalProjectionResults:
        # Outwards from horizon 0, so that an error names the first horizon that is out of reach.
        outwards = sorted({0, *self.horizon_range}, key=abs)
        fits = {horizon: self._project_at(horizon, dependence) for horizon in outwards}
        path = [projection for horizon in self.horizon_range for projection in fits[horizon]]
        if not path:
            raise IdentificationError(
                "All these leads are zero by construction. Start the horizons before the lags of "
                f"{self.design.dependents[0]} that the model holds."
            )
        names = [self._name(p.shock, p.horizon) for p in path]
        estimates = pd.Series([p.estimate for p in path], names)
        if dependence.cov_type == "bootstrap":
            covariance = self._bootstrap(path, estimates, dependence)
        else:
            covariance = joint_covariance(path, names, self.design, self._equation, dependence)
        covariance = without_false_pretrends(covariance, path, names, dependence)
        errors = np.sqrt(np.abs(np.diag(covariance.matrix)))
        errors[estimates.index.isin(list(covariance.withheld))] = np.nan
        params = estimates.reindex(self._names(self.horizon_range), fill_value=0.0)
        used = (
            fits[h][0].used if fits[h] else self._design_at(h).complete for h in self.horizon_range
        )
        return LocalProjectionResults(
            self,
            params,
            with_zeros(covariance, estimates.index, params.index),
            self._sample(fits[0][0], path),
            list({str(text): text for text in self._warnings(path, dependence, errors)}.values()),
            counts=[(int(rows.sum()), int(rows.any(axis=0).sum())) for rows in used],
            stages={projection.horizon: projection.stages for projection in path},
            zeros=[horizon for horizon in self.horizon_range if not fits[horizon]],
        )

    def _bootstrap(
        self, path: list[Projection], estimates: pd.Series, dependence: Dependence
    ) -> Covariance:
        """Resample the entities that some horizon uses, with or without y at t."""
        in_use = replace(self.design, complete=np.any([p.used for p in path], axis=0))
        model, horizons = self._with(design=in_use), sorted({p.horizon for p in path})
        n_dates, n_entities = in_use.complete.shape
        size = floats_per_draw(self._equation, n_entities, n_dates)
        by_counts = ByCounts(partial(_on_resamples, horizons, model), size) if size else None
        return dependence.choice.bootstrap(model, estimates, partial(_refit, horizons), by_counts)

    def _sample(self, first: Projection, path: list[Projection]) -> Sample:
        """Account for the rows of `first`, at horizon 0, and for columns that no horizon uses."""
        design, short = self.design, "too few rows for the jackknife"
        instrumented = int(self._equation.used(design).sum())
        with_outcome = self._design_at(0).n_complete
        lost = {
            "missing instrument": design.n_complete - instrumented,
            "no earlier value for the long difference": instrumented - with_outcome,
            short: first.n_short_rows,
            SINGLETONS: with_outcome - first.n_short_rows - int(first.used.sum()),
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
        design, horizons = self.design, [p.horizon for p in path]
        yield from dropped_columns(design, self._equation, [p.dropped for p in path], horizons)
        yield from self._remarks_on_instruments()
        yield from cautions.short_entities(path, design.panel.entities, self._entity_order)
        dates, count = design.panel.calendar.labels, len(self.shocks)
        for j, shock in enumerate(self.shocks):
            own, own_errors = path[j::count], errors[j::count]
            is_shared = (
                bool(self._common_shocks) if self.multiplier else shock in self._common_shocks
            )
            yield from cautions.nonlinear_shock(design, shock, self.shocks)
            yield from cautions.doubtful_errors(own, own_errors, dependence, dates, is_shared)
            yield from cautions.remaining_bias(own, own_errors, names_shock=count > 1)
        yield from cautions.weak_instruments(path, self.correction is not None)

    def describe(self) -> dict[str, object]:
        """Return the outcome, the shocks and the correction, for the summary."""
        y, effects = self.design.dependents[0], "constant" if self._entity_order == 1 else "trend"
        impulse = f"{' or '.join(self.shocks)} at t"
        if self.multiplier:
            summed = self._outcome.describe(self.multiplier)
            impulse = f"{summed}, instrumented by {listing(self._impulses)} at t"
        response = f"{self._outcome.describe(y)}, to a unit of {impulse}"
        fixed = (term for s in self.shocks for term in held_fixed(self.design, s, self.shocks))
        if through := listing(map(str, dict.fromkeys(fixed))):
            response += f", apart from any effect through {through}"
        if self.cumulative and self.first_horizon < 0:
            response += "; the leads are not summed"
        correction = "half-panel jackknife" if self.correction else "none, so the bias grows with h"
        return {
            "Response": response,
            "Filter": f"a {effects} for each entity",
            "Correction": correction,
        }


def _refit(horizons: Sequence[int], model: LocalProjections, _: IntArray | None) -> pd.Series:
    estimates = [model._regress_at(horizon).estimates for horizon in horizons]
    return pd.Series(np.concatenate(estimates), model._names(horizons))


def _on_resamples(
    horizons: Sequence[int], model: LocalProjections, counts: Counts
) -> list[FloatArray | None]:
    # Each horizon is fitted again, so that the rows of only one are in memory.
    found = [model._regress_at(horizon).on_resamples(counts) for horizon in horizons]
    estimates, is_regular = zip(*found, strict=True)
    return where_regular(np.hstack(estimates), np.all(is_regular, axis=0))


@estimator(LocalProjections)
def local_projections(
    formula: str,
    data: Any,
    *,
    shock: Shocks = None,
    horizons: int | tuple[int, int] = 8,
    long_difference: bool = False,
    cumulative: bool = False,
    multiplier: str | None = None,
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
    shock : str or list of str
        The regressor whose effect is traced. It may be left out if all the others are lagged.
        A list, or a term with several columns, gives several responses with one covariance.
        No control may hold its current value in a sum: write ``x + L.x``, and not ``x + D.x``.
    horizons : int or (int, int)
        The last horizon, or the first and the last. Each one uses all the rows that it can.
        Negative horizons are leads of the shock, which show pre-trends.
    long_difference : bool
        Regress y at t + h less y at t - 1.
    cumulative : bool
        Regress the sum of that outcome over t to t + h. Leads are not summed.
    multiplier : str, optional
        A variable g in the units of y. Each horizon is then 2SLS of the sum of y on the same sum
        of g, with the shock at t as the instrument.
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

    Ramey, V. A. and S. Zubairy (2018). Government spending multipliers in good times and in bad.
    Journal of Political Economy 126, 850-901.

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
        cumulative=cumulative,
        multiplier=multiplier,
        correction=correction,
    )
