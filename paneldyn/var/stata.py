"""The panel VAR as Stata's pvar fits it, and its results."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, Literal, Self, Unpack, cast

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._linalg import VANISHED, independent_regressors
from paneldyn._options import flag, one_of
from paneldyn._typing import BoolArray, FloatArray, IntArray, Seed
from paneldyn.core.covariance import Covariance, CovarianceChoice, choose_covariance
from paneldyn.core.model import DataOptions
from paneldyn.design import Design
from paneldyn.design.build import build_design
from paneldyn.design.selection import Selection
from paneldyn.errors import (
    FormulaError,
    IdentificationError,
    Note,
    PanelDataError,
    listing,
    plural,
)
from paneldyn.filters.deviations import differences, forward, zero_filled
from paneldyn.formula import Specification
from paneldyn.gmm.checks.overidentification import hansen_test
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.resampling import BootstrapOptions
from paneldyn.panel import Sample
from paneldyn.panel.grid import shift
from paneldyn.var.engine.pvar import Rows, TwoStep
from paneldyn.var.engine.shocks import (
    ShockRows,
    require_own_shocks,
    sigma_influence,
    sigma_slopes,
)
from paneldyn.var.engine.system import Refit, System
from paneldyn.var.labels import stacked_names
from paneldyn.var.model import GrangerVAR, listed_lags
from paneldyn.var.moment_selection import select_by_hansen
from paneldyn.var.results import VARResults

_USUAL_MAX_LAGS = 4  # as in pvarsoc
_INSTLAGS_USAGE = "Write instlags='1/4' for lags 1 to 4, or a list such as instlags=[1, 2, 4]."


class StataVAR(GrangerVAR, form="stata"):
    """A panel VAR with the conventions of Stata's pvar. `granger_var` describes its options.

    References
    ----------
    Abrigo, M. R. M. and I. Love (2016). Estimation of panel vector autoregression in Stata. Stata
    Journal 16, 778-804.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.granger_var("n + w ~ 1", firms, stata=True, instlags="1/3").instrument_lags
    (1, 2, 3)
    """

    title = "Panel VAR, as Stata's pvar"
    # The time effects of a fit, for predictions after `remove_data`.
    _fitted_effects: pd.DataFrame | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        lags: int | Sequence[int] | str = 1,
        max_lags: int | None = None,
        transform: Literal["fd", "fod"] = "fod",
        stata: bool = True,
        instlags: str | Sequence[int] | None = None,
        gmmstyle: bool = False,
        check_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, **options)
        if not flag("stata", stata):
            raise ValueError("stata=False does not apply to StataVAR. Use PanelVAR.")
        self.transform = one_of("transform", transform, ("fod", "fd"))
        self.instlags = None if instlags is None else _read_instlags(instlags)
        self.gmmstyle = flag("gmmstyle", gmmstyle)
        is_checked = flag("check_instruments", check_instruments)
        if is_checked and transform == "fd" and 1 in (self.instlags or ()):
            raise IdentificationError(
                "Lag 1 is not a valid instrument under transform='fd': it is correlated with the "
                "differenced error. Start instlags= at 2. (Only to reproduce a pvar command that "
                "has lag 1, pass check_instruments=False.)"
            )
        if isinstance(lags, str):
            self._require_instlags(one_of("lags", lags, self.criteria))
        self._require_panel()
        self._set_lags(lags, max_lags)

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        if spec.instruments is not None:
            raise FormulaError(
                "stata=True takes no bar: pvar treats every covariate as exogenous. Add a "
                "covariate that is not exogenous to the system, on the left of the formula."
            )
        super()._check_formula(spec)

    @classmethod
    def _evaluate(
        cls,
        spec: Specification,
        frame: pd.DataFrame,
        keys: tuple,
        namespace: Mapping[str, Any],
        selection: Selection,
    ) -> Design:
        """Evaluate every row, and only then mark the subset, as pvar applies ``if`` last."""
        design = super()._evaluate(spec, frame, keys, namespace, Selection())
        if spec.time_effects and spec.regressors:
            # In Stata a row that has no values still has its lags, which enter the dates' means.
            learned = design.memory.learned
            whole = build_design(spec, frame, design.panel, namespace, learned=learned, is_new=True)
            covariates = {name: whole.grids[name] for name in design.regressors}
            design = replace(design, grids=design.grids | covariates)
        if (subset := selection.grid(frame, design.panel, namespace)) is not None:
            complete = design.complete & subset
            design = replace(design, complete=complete, subset=subset, subset_after_filter=True)
        selection.require_rows(design)
        return design

    @property
    def instrument_lags(self) -> tuple[int, ...]:
        """The lags used as instruments: `instlags`, or else enough for exact identification."""
        first = 1 if self.transform == "fod" else self.lags + 1
        return self.instlags or tuple(range(first, first + self.lags))

    def take(self, entities: IntArray) -> Self:
        """Return the model on a resample. Entities that enter only the date means are kept."""
        if len(entities) and self.design.spec.time_effects:
            entities = np.append(entities, np.flatnonzero(~self.design.complete.any(axis=0)))
        return super().take(entities)

    def _levels(self, lags: Sequence[int]) -> FloatArray:
        """Return the system, its `lags` and the covariates, as dates by columns by entities."""
        design = self.design_with_data()
        system = design.stack(design.dependents)
        columns = [system, *(shift(system, lag) for lag in lags), design.stack(self.exogenous)]
        return np.where(design.panel.present[:, None], np.hstack(columns), np.nan)

    def _centred(self, levels: FloatArray) -> FloatArray:
        """With TimeEffects, subtract each date's mean from every column, as pvar's td does."""
        return levels - _date_means(levels) if self.design.spec.time_effects else levels

    def _time_effects(self, params: pd.DataFrame) -> pd.DataFrame:
        """Return the time effects that td implies: mean(y) - mean(x)'b at each date."""
        if not self.has_data and self._fitted_effects is not None:
            return self._fitted_effects[params.columns]
        design = self.design
        dates = [design.grids[name].argmax() for name in design.time_effects]
        table = _date_means(self._levels(self.included_lags))[dates, :, 0]
        means = pd.DataFrame(table, design.time_effects, [*design.dependents, *design.regressors])
        return means[params.columns] - means[params.index] @ params

    def _rows_for(self, lags: Sequence[int], selected: BoolArray) -> Rows:
        """Transform all complete rows, and keep those `selected` that have their instruments."""
        design, count = self.design, len(self.design.dependents)
        levels = self._centred(self._levels(lags))
        known = np.asarray(~np.isnan(levels).any(axis=1))
        transform = forward if self.transform == "fod" else differences
        filtered, transformed = transform(zero_filled(levels, known), known)
        system, used = levels[:, :count], selected & transformed
        if not self.gmmstyle:
            has_system = np.asarray(~np.isnan(system).any(axis=1))
            used &= np.all([shift(has_system, lag, False) for lag in self.instrument_lags], axis=0)
        # Column by column, since a grid of all instruments would be slow to fill and to reorder.
        z = np.empty(
            (used.sum(), count * len(self.instrument_lags) + len(self.exogenous)), order="F"
        )
        lagged = (shift(system[:, j], lag) for lag in self.instrument_lags for j in range(count))
        covariates = design.stack(self.exogenous).swapaxes(0, 1)
        for j, grid in enumerate(chain(lagged, covariates)):
            z[:, j] = grid[used]
        z[np.isnan(z)] = 0.0
        values = np.array([grid[used] for grid in filtered.swapaxes(0, 1)]).T
        return Rows(values[:, :count], values[:, count:], z, used, selected & transformed)

    def estimate(self, n_lags: int | None = None, selected: BoolArray | None = None) -> TwoStep:
        """Fit the model, or only its first `n_lags` lags on the `selected` rows."""
        design, lags = self.design, self.included_lags[:n_lags]
        if len(self.instrument_lags) < len(lags):
            raise IdentificationError(
                f"instlags= lists {plural(len(self.instrument_lags), 'lag')}, too few to "
                f"instrument {len(lags)} lags of the system. List at least {len(lags)}."
            )
        rows = self._rows_for(lags, design.complete if selected is None else selected)
        if len(rows.z) <= (n_moments := rows.z.shape[1] * rows.y.shape[1]):
            raise PanelDataError(
                f"Only {len(rows.z):,} rows can be transformed and have lags "
                f"{listing(self.instrument_lags, 12)} as instruments, too few for {n_moments:,} "
                "moments. Use shorter lags in lags= and instlags=."
            )
        names = [*self.lag_names[: len(lags) * len(design.dependents)], *self.exogenous]
        small = rows.condensed()
        kept = independent_regressors(small.z)
        self._require_identified(small._replace(z=small.z[:, kept]), names)
        basis = np.linalg.qr(small.x)[0]
        residuals = small.y - basis @ (basis.T @ small.y)
        require_own_shocks(residuals.T @ residuals, (small.y**2).sum(axis=0), design.dependents)
        return TwoStep.fit(
            rows if len(kept) == rows.z.shape[1] else rows._replace(z=rows.z[:, kept])
        )

    def _require_identified(self, rows: Rows, names: list[str]) -> None:
        """Refuse a regressor that the transform removes, or that the instruments cannot predict."""
        floors = VANISHED * np.array([self.design.magnitudes[name] for name in names])
        x = rows.x * (np.sum(rows.x**2, axis=0) > rows.used.sum() * floors**2)
        kept = independent_regressors(x)
        if lost := [name for j, name in enumerate(names) if j not in kept]:
            raise IdentificationError(
                f"{listing(lost)} is constant within entities, absorbed by TimeEffects, or "
                "collinear with the other regressors. Take it out of the formula."
            )
        if len(independent_regressors(np.linalg.qr(rows.z)[0].T @ x)) < len(names):
            raise IdentificationError(
                f"Lags {listing(self.instrument_lags, 12)} give too few independent instruments "
                f"for the {len(names)} regressors. Add shorter lags to instlags=."
            )

    def shocks(self, fit: TwoStep) -> tuple[FloatArray, FloatArray]:
        """Return pvar's level residuals less their entity means, and the regressors behind them.

        Both are dates by columns by entities, with zeros outside the rows of the fit. For these
        residuals pvar demeans the system by date before lagging it, but not the covariates.
        """
        design, used = self.design, fit.rows.used
        system = self._centred(design.stack(design.dependents))
        n_lags = (len(fit.params) - len(self.exogenous)) // len(design.dependents)
        lagged = [shift(system, lag) for lag in self.included_lags[:n_lags]]
        regressors = zero_filled(np.hstack([*lagged, design.stack(self.exogenous)]), used)
        return ShockRows(used, None).demeaned(system - fit.params.T @ regressors), regressors

    def sigma(self, fit: TwoStep) -> FloatArray:
        """Return the covariance of `shocks` over n - 1, with no allowance for the entity means."""
        errors = self.shocks(fit)[0]
        return (errors @ errors.swapaxes(1, 2)).sum(axis=0) / (len(fit.rows.y) - 1)

    def system(self, fit: TwoStep) -> System:
        """Return the lags' coefficients and the covariance of the shocks."""
        return System.of(fit.params[: len(self.lag_names)], self.sigma(fit), self.included_lags)

    def _require_instlags(self, criterion: str) -> None:
        if self.instlags is None:
            raise IdentificationError(
                f"lags={criterion!r} compares Hansen's J, which is zero under pvar's default "
                "instruments, as they identify each model exactly. State instlags=, such as "
                f"instlags='{'1/4' if self.transform == 'fod' else '2/5'}'."
            )

    def _usual_max_lags(self) -> int:
        return min(_USUAL_MAX_LAGS, len(self.instlags or ()))

    def _select(self, criterion: str) -> tuple[pd.DataFrame, int, list[str]]:
        """Fit each number of lags on the rows of the longest, as pvarsoc does."""
        design, longest = self.design, self.estimate()
        used = longest.rows.used
        fits = [*(self.estimate(n_lags, used) for n_lags in range(1, self.lags)), longest]
        table, chosen, notes = select_by_hansen(
            list(map(_hansen, fits)), int(used.sum()), criterion, 2, "Add a lag to instlags=,"
        )
        # The coefficient of determination is 1 - det Sigma / det cov(y).
        spread = np.cov(design.stack(design.dependents).swapaxes(1, 2)[used].T)
        total = np.linalg.slogdet(np.atleast_2d(spread))[1]
        table["cd"] = [1 - np.exp(np.linalg.slogdet(self.sigma(fit))[1] - total) for fit in fits]
        return table, chosen, notes

    def fit(
        self,
        steps: Literal[2] = 2,
        *,
        cov_type: Literal["unadjusted", "robust", "clustered", "bootstrap"] = "unadjusted",
        clusters: Any = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> StataVARResults:
        """Estimate the model by pvar's two steps.

        Parameters
        ----------
        steps : {2}
            pvar's ``gmmopts()``, which sets other steps and weights, is not offered.
        cov_type : {"unadjusted", "robust", "clustered", "bootstrap"}
            pvar's ``vce()``. "unadjusted" is the efficient two-step covariance, and "robust" a
            sandwich around the final residuals. Both allow for heteroskedasticity and treat the
            rows as independent. "bootstrap" resamples entities.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities; by default the entity.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap has run for two seconds.
        """
        one_of("steps", steps, (2,))
        if cov_type == "clustered" and clusters is None:
            clusters = self._entity_of_rows()
        choice = choose_covariance(self, cov_type, clusters, reps, seed, n_jobs).showing(progress)
        fit = self.estimate()
        params, rows = self._labelled(fit), fit.rows
        no_transform = "no later row" if self.transform == "fod" else "no first difference"
        lost = {
            no_transform: self.design.n_complete - int(rows.transformed.sum()),
            "a missing instrument": int(rows.transformed.sum()) - len(rows.y),
        }
        sample = self.design.sample(lost, rows.used)
        covariance = self._covariance(fit, params, choice)
        return StataVARResults(self, params, covariance, sample, fit=fit, choice=choice)

    def _entity_of_rows(self) -> pd.Series:
        """Return the entity's code for each row of the frame, whose index may have no names."""
        panel = self.design_with_data().panel
        codes = np.broadcast_to(np.arange(len(panel.entities), dtype=float), panel.present.shape)
        index = cast(pd.DataFrame, self._frame).index
        return pd.Series(panel.to_rows(codes), index, name=panel.entities.name)

    def _labelled(self, fit: TwoStep) -> pd.Series:
        names = stacked_names(self.design.dependents, self.design.regressors)
        return pd.Series(fit.params.T.ravel(), names)

    def _covariance(self, fit: TwoStep, params: pd.Series, choice: CovarianceChoice) -> Covariance:
        if choice.cov_type == "unadjusted":
            return Covariance(fit.covariance, "unadjusted", "two-step, for independent rows")
        if choice.cov_type == "robust":
            matrix = fit.influence(None).covariance
            return Covariance(matrix, "robust", "robust, for independent rows")
        units = choice.units(self.design)[fit.rows.used.any(axis=0)]
        return choice.covariance(
            self,
            params,
            influence=lambda: fit.influence(choice.clusters),
            refit=_refit_params,
            n_clusters=len(np.unique(units)),
        )

    def predict(self, params: Any, exog: Any = None) -> pd.DataFrame:
        """Return the regressors times `params`, with the time effects that the means imply."""
        params = self._by_equation(params, exog)
        if self.design.spec.time_effects:
            params = pd.concat([params, self._time_effects(params)])
        return super().predict(params, exog)

    def describe(self) -> dict[str, object]:
        """Return the lags, the transform and the instruments, for the summary."""
        name = "first differences" if self.transform == "fd" else "forward orthogonal deviations"
        centring = ", after removing the dates' means" if self.design.spec.time_effects else ""
        missing = ", with zero for a missing value" if self.gmmstyle else ""
        return super().describe() | {
            "Filter": name + centring,
            "Instrument lags": listing(self.instrument_lags, 20) + missing,
        }


class StataVARResults(VARResults):
    """Results of ``granger_var(..., stata=True)``.

    Attributes
    ----------
    hansen : HypothesisTest
        Hansen's J test of the overidentifying restrictions, which pvar's ``overid`` prints.
    n_entities : int
        The entities in the estimation.
    n_instruments, n_moments : int
        The rank of each equation's instruments, and that times the number of equations.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.granger_var("n + w ~ 1", firms, stata=True, instlags="1/3").fit()
    >>> res.n_instruments, res.n_moments, res.hansen.df
    (6, 12, 8)
    """

    model: StataVAR

    def __init__(
        self,
        model: StataVAR,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        *,
        fit: TwoStep,
        choice: CovarianceChoice,
    ) -> None:
        self.n_instruments, count = fit.rows.z.shape[1], len(model.design.dependents)
        n_dropped = count * len(model.instrument_lags) + len(model.exogenous) - self.n_instruments
        note = Note(f"Dropped {plural(n_dropped, 'instrument')}: empty or collinear.")
        super().__init__(model, params, covariance, sample, [note] if n_dropped else [])
        if model.design.spec.time_effects:
            self.model._fitted_effects = model._time_effects(self.params)
        self._fit, self._choice, self.hansen = fit, choice, _hansen(fit)
        self.n_entities, self.n_moments = sample.entities_used, count * self.n_instruments

    @cached_property
    def _fit(self) -> TwoStep:
        """The GMM estimation. Results that were loaded from a file repeat it on their data."""
        return self.model.estimate()

    @cached_property
    def idiosyncratic(self) -> pd.DataFrame:
        """The shocks behind `sigma`: the level residuals less each entity's mean."""
        return self.model.label(self.model.shocks(self._fit)[0], self._fit.rows.used)

    @property
    def _errors(self) -> pd.DataFrame:
        return self.idiosyncratic

    @cached_property
    def _system(self) -> System:
        return self.model.system(self._fit)

    @cached_property
    def _system_covariance(self) -> FloatArray:
        errors, regressors = self.model.shocks(self._fit)
        own = sigma_influence(errors, self._fit.rows.used.sum(axis=0), self._choice.clusters)
        return self._with_sigma(sigma_slopes(errors, regressors) / (self.nobs - 1), own.covariance)

    def _resample(self, options: BootstrapOptions, progress: bool) -> tuple[Refit, list[str]]:
        draws = replace(self._choice, **options, progress=progress).resample(self.model, _refit)
        return Refit.stacked(draws), [draws.describe_failures()]

    def _granger_pairs(self) -> list[tuple[list[str], list[str]]]:
        """Add pvargranger's test of all other variables together, if there are several."""
        names = self._variables
        joint = [([other for other in names if other != name], [name]) for name in names]
        return super()._granger_pairs() + (joint if len(names) > 2 else [])

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {
            "Steps": "2",
            "Instruments": self.n_instruments,
            "Hansen p-value": self.hansen.pvalue,
            "Entities": self.n_entities,
        }

    def _header(self) -> dict[str, object]:
        return super()._header() | {
            "Entities": f"{self.n_entities:,} ({self.model.design.panel.entities.name})",
            "Steps": "2, from the identity weight",
            "Instruments": f"{self.n_instruments:,} in each equation, {self.n_moments:,} moments",
        }

    def _specification_tests(self) -> list[HypothesisTest]:
        return [self.hansen]

    def _tests(self) -> list[HypothesisTest]:
        return [self.hansen]


def _read_instlags(instlags: Any) -> tuple[int, ...]:
    """Read a list of lags, or Stata's spelling of one, such as '1/3 5'."""
    if isinstance(instlags, str):
        parts = [re.fullmatch(r"(\d+)(?:/(\d+))?", part) for part in instlags.split()]
        spans = [(int(part[1]), int(part[2] or part[1])) for part in parts if part]
        if len(spans) < len(parts) or any(first > last for first, last in spans):
            raise ValueError(f"instlags={instlags!r} cannot be read. {_INSTLAGS_USAGE}")
        instlags = (lag for first, last in spans for lag in range(first, last + 1))
    elif not pd.api.types.is_list_like(instlags):
        # One number means that lag alone in Stata, but all lags up to it in lags=.
        raise ValueError(f"instlags={instlags!r} does not say which lags. {_INSTLAGS_USAGE}")
    lags = listed_lags("instlags", instlags, _INSTLAGS_USAGE)
    within_limit("instlags", lags[-1], MAX_LAG)
    if isinstance(instlags, tuple) and len(lags) == 2 and lags[1] - lags[0] > 1:
        # A pair is a span in horizons=, but a list in lags=.
        first, last = lags
        raise ValueError(
            f"instlags={instlags!r} can be read in two ways. Write instlags='{first}/{last}' for "
            f"lags {first} to {last}, or instlags=[{first}, {last}] for those two alone."
        )
    return tuple(lags)


def _date_means(levels: FloatArray) -> FloatArray:
    """Average each column over the entities that have it, date by date."""
    counts = np.sum(~np.isnan(levels), axis=2, keepdims=True)
    return np.nansum(levels, axis=2, keepdims=True) / np.maximum(counts, 1)


def _hansen(fit: TwoStep) -> HypothesisTest:
    return hansen_test(fit.n_restrictions, lambda: fit.criterion)


def _refit_params(model: StataVAR, clusters: IntArray | None) -> pd.Series:
    return model._labelled(model.estimate())


def _refit(model: StataVAR, clusters: IntArray | None) -> Refit:
    fit = model.estimate()
    return Refit.of(model.system(fit), model.design.regressors, fit.params)
