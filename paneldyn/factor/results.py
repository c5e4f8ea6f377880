"""The fit and the results of the estimators with common factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldyn._optimiser import showing_steps
from paneldyn._options import flag
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.display.summary import frame_table
from paneldyn.display.table import Table
from paneldyn.errors import IdentificationError, PanelWarning, plural, warn
from paneldyn.factor import cautions
from paneldyn.factor.candidates import Candidates, FactorSettings
from paneldyn.factor.engine import specification_tests
from paneldyn.factor.engine.estimator import Estimator
from paneldyn.factor.engine.factors import entity_loadings, known_factors
from paneldyn.factor.engine.specification_tests import constant_factor_test
from paneldyn.factor.engine.updated import UpdatedGMM
from paneldyn.factor.figures import FormulaTest
from paneldyn.factor.model import FactorModel
from paneldyn.factor.robust_results import RobustResults
from paneldyn.factor.sample import count_known
from paneldyn.inference.hypothesis import HypothesisTest, pvalue_text
from paneldyn.panel import Sample

_SHOWN_MINIMA = 5
_EXACT = "the model fits exactly"
_PUBLISHED = "fit(weight='2sls') gives the usual standard errors, which can be far too small"
_UNSEEN = (
    "The factors, loadings, effects, efficiencies and the test for a constant factor are "
    "unreliable: one factor fewer fits the moments nearly as well. A factor can be estimated only "
    "if its loadings are correlated with the instruments. The slopes are not affected."
)


def fit_factor_model(model: FactorModel, settings: FactorSettings) -> FactorResults:
    """Choose the number of factors if a rule was given, and estimate the model."""
    candidates = model._candidates(settings)
    with showing_steps("search", settings.progress):
        n_factors, selection = model._choose_factors(candidates)
        sample, estimator = candidates.sample, candidates.fitted(n_factors)
        params = candidates.coefficients(estimator)
        hansen = estimator.reported_hansen
    covariance = _covariance(model, candidates, estimator, params)
    n_tested = candidates.factors_to_test(n_factors, selection is not None)
    if reason := _why_no_intervals(candidates, estimator, n_tested):
        covariance = replace(covariance, withheld=dict.fromkeys(params.index, reason))
    unidentified = candidates.traits(estimator).unidentified
    account, _ = sample.account(estimator.moments if candidates.in_levels else None, unidentified)
    minima = candidates.minima(estimator)
    warnings = [
        *(selection.warnings if selection else ()),
        *model._instrument_warnings(),
        *cautions.sample_warnings(candidates, estimator),
        *(() if settings.inverts_test else cautions.wald_warnings(candidates, estimator, minima)),
        *cautions.rejection_warnings(estimator, model._advice_on_rejection()),
        *cautions.trait_warnings(unidentified),
        *model._own_warnings(candidates, estimator),
    ]
    rule_in_words = "given" if selection is None else selection.description
    if n_tested > n_factors:
        rule_in_words += "; the intervals allow for one"
    statistics = FactorStatistics(
        n_factors,
        candidates.factors(estimator),
        hansen,
        candidates.instruments(estimator),
        minima,
        estimator.has_converged,
        None if selection is None else selection.table,
        rule_in_words,
        constant_factor_test(estimator, settings.steps) if settings.is_published else None,
        model._sees_factors(candidates, estimator),
        tuple(name for name in params.index if name not in sample.names),
        n_tested,
    )
    settings = _as_fitted(settings, estimator)
    results = FactorResults(model, params, covariance, account, warnings, statistics, settings)
    if results._inverts_test:
        results._formula_test = FormulaTest(candidates, n_tested, params)
    return results


def _as_fitted(settings: FactorSettings, estimator: Estimator) -> FactorSettings:
    """Record the 2SLS weight in the settings, if continuous updating was not used after all."""
    is_replaced = settings.weight == "normal" and not isinstance(estimator, UpdatedGMM)
    return replace(settings, weight="2sls") if is_replaced else settings


def _why_no_intervals(candidates: Candidates, estimator: Estimator, n_tested: int) -> str:
    if estimator.fits_exactly:
        return _EXACT
    if not candidates.settings.inverts_test:
        return ""
    criterion = candidates.criterion(n_tested)
    return f"{criterion}. {_PUBLISHED}" if isinstance(criterion, str) else ""


def _covariance(
    model: FactorModel, candidates: Candidates, estimator: Estimator, params: pd.Series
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
    return replace(choice, progress=candidates.settings.progress).covariance(
        model._with(design=replace(model.design, complete=candidates.sample.used)),
        params,
        influence=partial(candidates.influence, estimator),
        refit=partial(_refit, _as_fitted(candidates.settings, estimator), estimator.n_factors),
        classical=partial(candidates.classical_covariance, estimator),
        n_clusters=estimator.data.n_clusters,
        remark="with Windmeijer's correction" if corrected else "",
    )


def _refit(
    settings: FactorSettings, n_factors: int, model: FactorModel, clusters: IntArray | None
) -> pd.Series:
    covariance = replace(settings.covariance, clusters=clusters)
    candidates = model._candidates(replace(settings, covariance=covariance))
    return candidates.coefficients(candidates.fitted(n_factors))


class FactorStatistics(NamedTuple):
    """What a factor model's fit gives besides the coefficients."""

    n_factors: int
    factors: pd.DataFrame
    hansen: HypothesisTest
    instruments: pd.DataFrame
    minima: pd.DataFrame
    converged: bool
    selection: pd.DataFrame | None
    rule: str
    constant_factor: HypothesisTest | None
    factors_seen: bool
    of_traits: tuple[str, ...]
    n_tested: int


class FactorResults(RobustResults):
    """Results of `fivu`, `fivr` and `quasi_difference_gmm`.

    By default the p-values and intervals come from a test that allows for weak identification,
    and are computed when first asked for. `resid` is in levels, and includes the factors and the
    time and entity effects.

    Attributes
    ----------
    n_factors : int
        The number of factors, not counting entity effects and trends.
    factors : DataFrame
        The factors by date. Only the space that they span is identified, so they are made
        orthogonal, with a mean square of one and a positive largest value, and ordered by the
        variance of the residuals that they explain. Beside a fixed effect they have mean zero,
        and beside `EntityTrends` no linear trend either.
        A date whose instruments are too few to determine them has NaN. If the instruments barely
        reveal a factor, reading this warns, as do `loadings`, `effects`, `efficiency` and
        `test_constant_factor`.
    factor_selection : DataFrame or None
        For each number of factors that a rule tried: its `moments`, `J`, `df` and `pvalue`, the
        criteria `aic`, `bic1` and `bic2` if all share their instruments, and whether it was
        `chosen`. Its ``attrs["choices"]`` has the choice of each rule that applies to the table.
        None if the number was given.
    hansen : HypothesisTest
        The J test, from the efficient step. Its degrees of freedom are the moments less the rank
        of their Jacobian.
    n_instruments : int
        The number of moments. Each pairs an instrument at one date with one equation.
    instruments : DataFrame
        Each `term`, its `equation`, its `lags` and its count of moments, in `columns`.
    minima : DataFrame
        The distinct minima of the first or only step, the lowest first: the coefficients, the
        `objective`, its `excess` over the lowest on the scale of a chi-squared, the number of
        `starts` that ended there, whether the search `converged`, and whether it is a `rival`:
        one that fits about as well, and lies over two standard errors from the estimate.
    converged : bool
        Whether the search converged in the step that gives J too. If not, J is left out.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> res = pdyn.fivr("y ~ L.y + x", data, factors="auto").fit()
    >>> res.factor_selection["chosen"].tolist(), res.factors.shape
    ([False, True], (9, 1))
    """

    model: FactorModel
    _n_tested = 0
    _factors_seen = True  # in results saved before this was checked
    _stored = (*RobustResults._stored, "_constant_factor")

    def __init__(
        self,
        model: FactorModel,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
        statistics: FactorStatistics,
        settings: FactorSettings,
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self.settings, self._rule = settings, statistics.rule
        self.n_factors, self.factors = statistics.n_factors, statistics.factors
        self.factor_selection, self.hansen = statistics.selection, statistics.hansen
        self.minima, self.converged = statistics.minima, statistics.converged
        self.instruments = statistics.instruments
        self.n_instruments = int(self.instruments["columns"].sum())
        if statistics.constant_factor is not None:
            self._constant_factor = statistics.constant_factor
        self._inverts_test = settings.inverts_test and not covariance.withheld
        self._untested, self._n_tested = statistics.of_traits, statistics.n_tested
        self._factors_seen = statistics.factors_seen

    @cached_property
    def _formula_test(self) -> FormulaTest:
        self.model.design_with_data()
        return FormulaTest(self.model._candidates(self.settings), self._n_tested, self.params)

    @property
    def _progress(self) -> bool:
        return self.settings.progress

    @property
    def _if_unbounded(self) -> str:
        return self.model.advice_if_unbounded if self._dynamics.is_dynamic else ""

    @cached_property
    def _constant_factor(self) -> HypothesisTest:
        """The score test. A fit with `steps` or `weight` stores the Wald test here instead."""
        if self.settings.is_published:
            reason = "an earlier release saved these results. Fit the model again"
            return specification_tests.unavailable(reason)
        if _EXACT in self._withheld.values():
            return specification_tests.unavailable(_EXACT)
        self.model.design_with_data()
        return self.model._candidates(self.settings).constant_factor_test(self.n_factors)

    def _warn_if_unseen(self) -> None:
        if not self._factors_seen:
            cure = f"Fit again with factors={self.n_factors - 1}."
            if self.n_factors == 1:
                cure = "Add an instrument that is correlated with the loadings."
            warn(f"{_UNSEEN} {cure}")

    @property
    def _factors(self) -> pd.DataFrame:
        """The factors without their warning. Saved results hold them under the public name."""
        table: pd.DataFrame = vars(self)["factors"]
        return table

    @property
    def factors(self) -> pd.DataFrame:
        """The normalised factors by date."""
        self._warn_if_unseen()
        return self._factors

    @factors.setter
    def factors(self, table: pd.DataFrame) -> None:
        vars(self)["factors"] = table

    def test_constant_factor(self) -> HypothesisTest:
        """Test that the factors span a constant, so that one of the effects is a fixed effect.

        This is a score test: it fits a fixed effect in place of one factor, and asks whether the
        fit would gain if that effect could vary by date. If it rejects, every effect varies over
        time, and the coefficients of fixed traits are identified. Run it on a model without those
        traits, or with a coefficient for each date. It is robust, by entity or by the fit's
        clusters, and assumes that the number of factors is right. After a fit with a stated
        `steps` or `weight` it is Ahn, Lee and Schmidt's Wald test, which rejects too often.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> data = pdyn.montecarlo.StaticFactors(N=300).draw(seed=1)
        >>> res = pdyn.quasi_difference_gmm("y ~ x1 + x2", data, factors=2).fit()
        >>> res.test_constant_factor().df
        5
        """
        self._warn_if_unseen()
        return self._constant_factor

    @cached_property
    def _all_loadings(self) -> tuple[pd.DataFrame, FloatArray]:
        """The loadings and the factors, with the estimated factors before the known ones."""
        design = self.model.design_with_data()
        dates = design.panel.calendar.labels.get_indexer(self._factors.index)
        places = design.panel.calendar.positions[dates]
        factors = np.hstack([self._factors, known_factors(places, count_known(design.spec))])
        residuals = self._residual_grid()[places]
        used = ~np.all(np.isnan(residuals), axis=0)
        loadings = entity_loadings(residuals[:, used], factors, self.model.demean)
        return pd.DataFrame(loadings, design.panel.entities[used]), factors

    @property
    def loadings(self) -> pd.DataFrame:
        """Entities by factors, so that ``loadings @ factors.T`` is each one's time-varying effect.

        They are the least squares slopes of an entity's residuals, less each date's mean if the
        fit removed that, on the estimated and the known factors. An entity with too few dates has
        NaN. Each rests on the entity's few dates, so it stays noisy however many entities there
        are.
        """
        loadings = self._all_loadings[0].iloc[:, : self.n_factors]
        self._warn_if_unseen()
        return loadings.set_axis(self._factors.columns, axis=1).copy()

    @property
    def effects(self) -> pd.DataFrame:
        """Entities by dates: ``loadings @ factors.T``, plus any fixed effect and entity trend."""
        loadings, factors = self._all_loadings
        if not factors.shape[1]:
            raise IdentificationError("This fit has no effects. Ask for a factor with factors=1.")
        self._warn_if_unseen()
        return pd.DataFrame(loadings.to_numpy() @ factors.T, loadings.index, self._factors.index)

    def efficiency(self, *, cost: bool = False) -> pd.DataFrame:
        """Return each entity's technical efficiency at each date, as a share of the best one's.

        For a production function in logs it is exp(effect - the date's largest effect), as in Ahn,
        Lee and Schmidt. The largest of many noisy effects is too large, so the levels are too low:
        rely on the ranks and the ratios.

        Parameters
        ----------
        cost : bool
            Whether the dependent variable is a log cost, so that the smallest effect is the best.
        """
        effects = -self.effects if flag("cost", cost) else self.effects
        return (effects - effects.max()).apply(np.exp)

    def _influence_by_entity(self) -> tuple[pd.DataFrame, IntArray | None]:
        """Return each entity's influence on `params`, and the codes of the entities' clusters."""
        values = self.model.entity_influence(self.settings, self.n_factors)
        table = pd.DataFrame(values, self.model.design.panel.entities, self.params.index)
        return table, self.settings.covariance.clusters

    def _fitted_grid(self) -> FloatArray:
        fitted = super()._fitted_grid()
        if self.nobs == self.model.design.n_complete:
            return fitted
        return np.where(self.model.rows_used(self.settings, self.n_factors), fitted, np.nan)

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {
            "Steps": "updated" if self.settings.weight == "normal" else str(self.settings.steps),
            "Instruments": self.n_instruments,
            "Factors": self.n_factors,
            "Hansen p-value": self.hansen.pvalue,
        }

    def _header(self) -> dict[str, object]:
        steps = str(self.settings.steps)
        if self.settings.weight == "identity":
            steps += ", with the identity weight in the first"
        elif self.settings.weight == "normal":
            steps = "normal-theory weight, continuously updated; weight='2sls' is the paper's"
        starts, count = cautions.search_column(self.minima, "starts").sum(), len(self.minima)
        minima = f"{count} minima" if count > 1 else "1 minimum"
        is_updated = self.settings.weight == "normal"  # which is used only if it has converged
        outcome = "converged" if self.converged or is_updated else "not converged"
        n_dates, has_effects = len(self._factors), count_known(self.model.design.spec) > 0
        has_gaps = self.nobs < self.sample.entities_used * n_dates
        gaps = {"Missing rows": "taken as unrelated to the loadings"}
        return super()._header() | {
            **(gaps if has_gaps and (self.n_factors or has_effects) else {}),
            "Factors": f"{self.n_factors} ({self._rule})",
            "Steps": steps,
            "Instruments": f"{self.n_instruments:,} moments",
            "Search": f"{minima} from {plural(starts, 'start')}, {outcome}",
        }

    def _specification_tests(self) -> list[HypothesisTest]:
        return [self.hansen]

    def _main_tests(self) -> list[HypothesisTest]:
        return [] if self.hansen.df == 0 else [self.hansen]

    def _tests(self) -> list[HypothesisTest]:
        return [self.wald, self.hansen]

    def _details(self) -> list[Table]:
        tables = [frame_table(self.instruments, "Instruments", "lllr")]
        if self.factor_selection is not None:
            table = self.factor_selection.reset_index()
            table["pvalue"] = table["pvalue"].map(pvalue_text)
            tables.append(frame_table(table, "Number of factors"))
        if len(self.minima) > 1:
            title = "Minima" if self.settings.weight == "normal" else "Minima of the first step"
            tables.append(frame_table(self.minima.head(_SHOWN_MINIMA), title))
        if self.n_factors:
            n_known = count_known(self.model.design.spec)
            mean = ("", "mean zero and ", "mean zero, no trend and ")[n_known]
            dates = self._factors.index.map(str).rename(self._factors.index.name)
            table = self._factors.set_axis(dates).reset_index(allow_duplicates=True)
            title = f"Factors (orthogonal, with {mean}mean square one)"
            if not self._factors_seen:
                title = "Factors (unreliable: the instruments barely reveal one)"
            tables.append(frame_table(table, title))
        return tables
