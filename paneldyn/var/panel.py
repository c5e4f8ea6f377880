"""The panel VAR and its results: several dependent variables on the linear GMM engine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, Unpack, cast

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of, whole_number
from paneldyn._typing import FloatArray, IntArray, Seed
from paneldyn.core.model import DataOptions
from paneldyn.display.summary import facts_table, frame_table
from paneldyn.display.table import Table
from paneldyn.dynamics.roles import stated_terms
from paneldyn.errors import IdentificationError, listing
from paneldyn.filters.random_effects import after_first
from paneldyn.formula import InstrumentTerm, Specification
from paneldyn.gmm.checks.overidentification import hansen
from paneldyn.gmm.default_instruments import (
    count_and_centre,
    default_depth,
    describe_choice,
    leaves_choice,
)
from paneldyn.gmm.engine import Estimation, Instrument, Moments, Scheme, Steps
from paneldyn.gmm.fit import LinearFit
from paneldyn.gmm.instruments import in_levels, sources, translate, with_sources
from paneldyn.gmm.iv_results import bias_line, bias_table, has_alarm
from paneldyn.gmm.model import LinearModel
from paneldyn.gmm.settings import Settings
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.resampling import BootstrapOptions, Draws
from paneldyn.var.engine.shocks import (
    ShockRows,
    require_own_shocks,
    sigma_influence,
    sigma_slopes,
)
from paneldyn.var.engine.system import Refit, System
from paneldyn.var.labels import stacked_names
from paneldyn.var.model import GrangerVAR, check_roles, combined, covariate_instruments, is_fed_back
from paneldyn.var.moment_selection import select_by_hansen
from paneldyn.var.results import VARResults

_USUAL_MAX_LAGS = 4


class PanelVARResults(VARResults):
    """Results of `granger_var` on a panel.

    Attributes
    ----------
    n_entities : int
        The entities in the estimation.
    n_instruments, n_moments : int
        The rank of each equation's instruments, and that times the number of equations.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ 1", firms, entity="firm", time="year", depth=2).fit()
    >>> res.n_instruments, res.n_moments, res.hansen.df
    (26, 52, 48)
    """

    model: PanelVAR
    _stored = (*VARResults._stored, "hansen", "sargan", "instruments", "_bias")
    _is_alarmed: bool | None = None  # None if the fit did not look for a bias

    def __init__(self, fit: LinearFit) -> None:
        report, linear = fit.report(), fit.linear
        super().__init__(cast("PanelVAR", fit.model), *report)
        self.settings, self._fit = fit.settings, fit
        if not fit.model.has_default_instruments:
            self._is_alarmed = has_alarm(report.warnings)
        self.n_entities = report.sample.entities_used
        self.n_instruments, self.n_moments = linear.moments.n_instruments, linear.first.rank

    @cached_property
    def _fit(self) -> LinearFit:
        """The GMM estimation. Results that were loaded from a file repeat it on their data."""
        self.model.require_data()
        return LinearFit(self.model, self.settings)

    @cached_property
    def hansen(self) -> HypothesisTest:
        """Hansen's J test of the overidentifying restrictions, robust to heteroskedasticity."""
        return self._fit.hansen()

    @cached_property
    def sargan(self) -> HypothesisTest:
        """Sargan's test of the overidentifying restrictions, for homoskedastic errors."""
        return self._fit.sargan()

    @cached_property
    def _bias(self) -> FloatArray:
        return self._fit.bias()

    def finite_sample_bias(self) -> pd.DataFrame:
        """Estimate each coefficient's bias to first order, as `GMMResults` do."""
        return bias_table(self, self._bias)

    def _influence_by_entity(self) -> tuple[pd.DataFrame, IntArray | None]:
        return self._fit.influence_by_entity()

    @cached_property
    def instruments(self) -> pd.DataFrame:
        """Each equation's instruments, dated as in xtabond2: `term`, `lags` and `columns`."""
        return self._fit.instruments().drop(columns="equation")

    @cached_property
    def idiosyncratic(self) -> pd.DataFrame:
        """The shocks: `resid` less the entity effects."""
        errors, rows = self._shocks_on_grid()
        return self.model.label(errors, rows.used)

    def _shocks_on_grid(self) -> tuple[FloatArray, ShockRows]:
        return self.model.shocks(self.params.to_numpy(), self._regressors, self._fit.linear)

    @property
    def _errors(self) -> pd.DataFrame:
        return self.idiosyncratic

    @cached_property
    def _system(self) -> System:
        return self.model.system(self._fit.linear, self.settings.steps)

    @cached_property
    def _system_covariance(self) -> FloatArray:
        """The joint covariance of the lag coefficients and of sigma, the shocks' covariance.

        Removing an entity's mean correlates its errors with the lags, so an error in the
        coefficients changes sigma at first order. That part is left out for exogenous terms.
        """
        model = self.model
        errors, rows = self._shocks_on_grid()
        weights, counts = model.shock_weights(rows)
        clusters, names = self.settings.covariance.clusters, self._regressors
        own = sigma_influence(np.sqrt(weights) * errors, counts, clusters).covariance
        moving = [name for name in names if name in (*model.fed_back, *(model.date_dummies or ()))]
        columns = np.nan_to_num(model.design.stack(moving))
        slopes = np.zeros((len(own), len(self._estimates)))
        is_moving = np.tile(np.isin(names, moving), len(self._variables))
        weighted = rows.demeaned(weights * errors)  # which spares demeaning the regressors
        slopes[:, is_moving] = sigma_slopes(weighted, columns)
        # The lags contain each date's mean, and the error in the time effects offsets that part.
        effects = [name for name in names if name in model.design.time_effects]
        by_date = weighted.sum(axis=2, keepdims=True)
        is_effect = np.tile(np.isin(names, effects), len(self._variables))
        slopes[:, is_effect] = sigma_slopes(by_date, model.design.stack(effects, slice(1)))
        slopes /= rows.counts.sum() - len(names)
        return self._with_sigma(slopes, own)

    def _resample(self, options: BootstrapOptions, progress: bool) -> tuple[Refit, list[str]]:
        draws = self.model.resample_systems(self.settings, **options, progress=progress)
        singular = sum(is_singular for _, is_singular in draws.values.values())
        warning = (
            f"The weight matrix was singular in {singular:,} of {options['reps']:,} draws: a "
            f"resample has only about two thirds of the entities, for {self.n_moments:,} moments. "
            "The bands are unreliable and depend on the units. Use bands='delta'."
        )
        refits = {number: refit for number, (refit, _) in draws.values.items()}
        warnings = [draws.describe_failures(), warning if singular else ""]
        return Refit.stacked(Draws(refits, draws.failures)), warnings

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {
            "Steps": str(self.settings.steps),
            "Instruments": self.n_instruments,
            "Hansen p-value": self.hansen.pvalue,
            "Entities": self.n_entities,
        }

    def _header(self) -> dict[str, object]:
        return super()._header() | {
            "Entities": f"{self.n_entities:,} ({self.model.design.panel.entities.name})",
            "Steps": self.settings.steps,
            "Instruments": f"{self.n_instruments:,} in each equation, {self.n_moments:,} moments",
        }

    def _specification_tests(self) -> list[HypothesisTest]:
        return [self.hansen]

    def _main_tests(self) -> list[HypothesisTest]:
        return [] if self.hansen.df == 0 else [self.hansen]

    def _tests(self) -> list[HypothesisTest]:
        return [self.sargan, self.hansen]

    def _details(self) -> list[Table]:
        tables = [*super()._details(), frame_table(self.instruments, "Instruments", "llr")]
        if self._is_alarmed is None or not self.sargan.df:
            return tables
        lags = stacked_names(self.model.design.dependents, self.model.lag_names)
        bias = bias_line(self, self._is_alarmed, lags, lambda: self._bias)
        return [facts_table({"Bias": bias}), *tables]


class PanelVAR(GrangerVAR, LinearModel[PanelVARResults], form="panel"):
    """A VAR with fixed effects and common slopes, by GMM. `granger_var` describes its options.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.PanelVAR(firms[["n", "w"]], depth=2).fit().n_entities
    140
    """

    title = "Panel VAR"
    takes_h = True
    instrument_options = "depth=, collapse= and instruments="
    allows_instruments = True
    results_class = PanelVARResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        lags: int | Sequence[int] | str = 1,
        max_lags: int | None = None,
        transform: Literal["fd", "fod"] = "fod",
        depth: int | None = None,
        collapse: bool | None = None,
        instruments: Literal["levels", "bod"] = "levels",
        check_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, **options)
        self.check_instruments = flag("check_instruments", check_instruments)
        self.transform = one_of("transform", transform, ("fod", "fd"))
        self.depth = None if depth is None else whole_number("depth", depth)
        self.collapse = collapse is not None and flag("collapse", collapse)
        is_open = depth is None and collapse is None and leaves_choice(self.design.spec)
        self.has_default_instruments = is_open and instruments == "levels"
        self._take_choice(is_open)
        self.instruments = one_of("instruments", instruments, ("levels", "bod"))
        if instruments == "bod" and transform == "fd":
            raise ValueError(
                "instruments='bod' pairs with forward deviations: use transform='fod'."
            )
        self._require_panel()
        self._set_lags(lags, max_lags)

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        super()._check_formula(spec)
        check_roles(spec)

    def _add_lags(self, included: Sequence[int]) -> None:
        super()._add_lags(included)
        lags, needed = self.lags, 2 + (self.instruments == "bod")
        if self.design.complete.sum(axis=0).max() < needed:
            raise self._too_few_dates(lags, f"an entity needs {lags + needed} dates in a row")
        if self.has_default_instruments:
            self._choose_instruments()
        if self.instruments == "levels" and self.collapse and (self.depth or lags) < len(included):
            raise IdentificationError(
                f"depth={self.depth} with collapse=True gives too few instruments for "
                f"{len(included)} lags. Pass depth={lags}."
            )
        spec, count = self.design.spec, len(self.lag_names)
        own = partial(InstrumentTerm, "gmm", group=self.instruments, collapse=self.collapse)
        if self.instruments == "bod":
            terms = [own(term, backward=True, depth=self.depth) for term in spec.regressors[:count]]
        else:
            terms = [own(term, first=2) for term in spec.dependents]
        self.terms = (
            *terms,
            *covariate_instruments(spec.regressors[count:], stated_terms(self.design)),
        )
        if self.instruments == "bod":
            self.design = with_sources(self.design, self.terms)

    def _choose_instruments(self) -> None:
        """Take a few collapsed lags of the centred system, and one more for each further lag."""
        design = self.design
        terms = [*design.spec.dependents, *(item.term for item in stated_terms(design))]
        n_entities, self.centres = count_and_centre(design, terms)
        n_slopes = len(design.dependents) * len(set(self.fed_back))
        self.depth = default_depth(n_entities, n_slopes, fewest=2) + self.lags - 1
        self.collapse = True

    def _translate(self, item: InstrumentTerm) -> Iterable[Instrument]:
        if item.kind in ("pred", "endog"):
            item = replace(item, collapse=item.collapse or self.collapse)
            if self.instruments == "bod":
                last, by_date = (item.depth or self.depth or 1) - 1, not item.collapse
                return [
                    Instrument(name, item.group, "backward", last=last, by_date=by_date)
                    for name in sources(self.design, item)
                ]
        return translate(self.design, in_levels(item, self.depth), self.equations, self.transform)

    def _needs_backward(self, instruments: Iterable[Instrument]) -> bool:
        return self.instruments == "bod"

    def estimate(self, settings: Settings) -> Estimation:
        """Run the engine as far as the first step, and refuse a system that is collinear."""
        estimation = super().estimate(settings)
        if lost := [name for name in self.lag_names if name in estimation.dropped]:
            raise IdentificationError(
                f"{listing(lost)} is {estimation.dropped[lost[0]]}. Take a variable that is "
                "constant, that follows from the others, or that TimeEffects absorb, out of the "
                "system."
            )
        names, moments = self.design.dependents, estimation.moments
        variances = np.diag(moments.sums.ww[0])[: len(names)] / moments.nobs
        require_own_shocks(estimation.error_variance, variances, names)
        return estimation

    def _usual_max_lags(self) -> int:
        dates = int(self._available_lags().max()) + 1
        depth = self.depth if self.instruments == "levels" else None
        return max(min(_USUAL_MAX_LAGS, depth or _USUAL_MAX_LAGS, dates // 2 - 1), 1)

    def _select(self, criterion: str) -> tuple[pd.DataFrame, int, list[str]]:
        """Compare Hansen's J on the rows and with the instruments of the longest model."""
        longest, first = self.estimate(Settings(2)), self.lag_names[0]
        if longest.second.rank < longest.first.rank:
            raise IdentificationError(
                f"lags={criterion!r} needs Hansen's J, but the covariance of the "
                f"{longest.first.rank:,} moments is singular. "
                + self._how_to_get_fewer_moments("Give the number of lags, as in lags=1.")
            )
        masked = np.where(self.design.complete, self.design.grids[first], np.nan)
        self.design = replace(self.design, grids=self.design.grids | {first: masked})
        shorter = (self._shortened(longest.scheme, lags) for lags in range(1, self.lags))
        tests = [hansen(estimation, 2) for estimation in (*shorter, longest)]
        cure = f"Pass depth={self.lags + 1}"
        return select_by_hansen(tests, longest.moments.nobs, criterion, 2.1, cure)

    def _shortened(self, scheme: Scheme, lags: int) -> Estimation:
        left_out = self.lag_names[lags * len(scheme.dependents) :]
        regressors = tuple(name for name in scheme.regressors if name not in left_out)
        scheme = replace(scheme, regressors=regressors)
        return Estimation(Moments(self.blocks(), scheme, self.design.magnitudes, dense=True))

    def _labelled(self, estimation: Estimation, steps: Steps) -> tuple[pd.Series, list[int]]:
        """Return the estimates, equation after equation, and their places in the engine's."""
        first, places = super()._labelled(estimation, steps)
        equations = self.design.dependents
        order = [j * len(places) + place for j in range(len(equations)) for place in places]
        names = stacked_names(equations, first.index)
        return pd.Series(estimation.step(steps).params[order], names), order

    def _instrument_warnings(self, estimation: Estimation, settings: Settings) -> Iterator[str]:
        clusters, moments = estimation.moments.sums.clusters, estimation.first.rank
        units = f"{clusters:,} {'entities' if settings.covariance.clusters is None else 'clusters'}"
        if estimation.step(settings.steps).rank < moments:
            cure = self._how_to_get_fewer_moments("Use fit(steps=1), which needs no such weight.")
            yield (
                f"The weight matrix of the {moments:,} moments (instruments times equations) is "
                f"singular with {units}. It got xtabond2's pivoted inverse, so the results depend "
                f"on the units of the variables. {cure}"
            )
        if (count := estimation.moments.n_instruments) > clusters:
            cure = self._how_to_get_fewer_moments("Use fewer variables or lags.")
            yield (
                f"The {count:,} instruments outnumber the {units}, which biases the estimates "
                f"and weakens Hansen's test. {cure}"
            )
        if self.instruments == "levels" and (self.depth or self.lags) < self.lags:
            yield (
                f"depth={self.depth} is less than the {self.lags} lags, so the longer lags are "
                f"barely identified. Pass depth={self.lags}."
            )

    def _how_to_get_fewer_moments(self, otherwise: str) -> str:
        """Advise a few collapsed instruments, or `otherwise` if the model has only those."""
        is_levels = self.instruments == "levels"
        fewest = self.lags + 1 if is_levels else 1
        depth = self.depth or (np.inf if is_levels else 1)
        if self.collapse and depth <= fewest:
            return otherwise
        return f"Pass collapse=True with depth={min(fewest, depth)}."

    def shocks(
        self, params: FloatArray, names: list[str], estimation: Estimation
    ) -> tuple[FloatArray, ShockRows]:
        """Return the errors less the fixed effects (dates by equations by entities) and their rows.

        `params` is regressors by equations, and `names` lists the regressors.
        """
        design = self.design_with_data()
        complete = after_first(design.complete) if self.instruments == "bod" else design.complete
        rows = ShockRows.of(complete, estimation.effect_dates, self.transform == "fd")
        errors = design.stack(design.dependents) - combined(design, params, names)
        return rows.demeaned(errors), rows

    def system(self, estimation: Estimation, steps: Steps) -> System:
        """Return the lags' coefficients and the covariance of the shocks."""
        names = estimation.names
        params = estimation.step(steps).params.reshape(-1, len(names)).T
        errors, rows = self.shocks(params, names, estimation)
        dof = rows.counts.sum() - len(names)
        sigma = (self.shock_weights(rows)[0] * errors @ errors.swapaxes(1, 2)).sum(axis=0) / dof
        of_lags = params[[names.index(name) for name in self.lag_names]]
        return System.of(of_lags, sigma, self.included_lags)

    def shock_weights(self, rows: ShockRows) -> tuple[FloatArray, FloatArray]:
        """Return the shocks' weights, and each entity's weighted degrees of freedom.

        The weights broadcast over the equations. Their scale keeps the total degrees of freedom.
        """
        sizes, counts = rows.used.sum(axis=0), rows.counts.astype(float)
        if self.design.weights is None:
            return np.ones(1), counts
        weights = np.where(rows.used, self.design.weights, 0.0)
        weighted = counts * weights.sum(axis=0) / np.maximum(sizes, 1)
        scale = counts.sum() / weighted.sum()
        return scale * weights[:, None], scale * weighted

    @property
    def fed_back(self) -> list[str]:
        """The regressors that are not strictly exogenous: the lags, pred() and endog()."""
        spec = self.design.spec
        terms = (term for term in spec.regressors if is_fed_back(term, spec.instruments or ()))
        return [*self.lag_names, *self.design.names(terms)]

    def resample_systems(
        self, settings: Settings, reps: int, seed: Seed, n_jobs: int | None, progress: bool
    ) -> Draws[tuple[Refit, bool]]:
        """Refit resamples of entities or clusters, and flag those with a singular weight."""
        choice = replace(
            settings.covariance, reps=reps, seed=seed, n_jobs=n_jobs, progress=progress
        )
        return choice.resample(self, partial(_refit_system, settings))

    def describe(self) -> dict[str, object]:
        """Return the lags, the filter and any default instruments, for the summary."""
        chosen = describe_choice(self.depth, True) if self.has_default_instruments else {}
        return GrangerVAR.describe(self) | LinearModel.describe(self) | chosen


def _refit_system(
    settings: Settings, model: PanelVAR, clusters: IntArray | None
) -> tuple[Refit, bool]:
    fit = LinearFit.of_resample(model, settings, clusters)
    estimation, settings = fit.linear, fit.settings
    is_singular = estimation.step(settings.steps).rank < estimation.first.rank
    params = estimation.step(settings.steps).params.reshape(-1, len(estimation.names)).T
    return Refit.of(model.system(estimation, settings.steps), estimation.names, params), is_singular
