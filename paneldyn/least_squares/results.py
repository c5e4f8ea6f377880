"""The results of pooled and within regressions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from paneldyn._linalg import COLLINEAR
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.entity_effects import entity_lines, lines_on_grid
from paneldyn.core.panel_results import PanelResults
from paneldyn.core.prediction import effect_tables, effects_on_grid, level_tables, levels_on_grid
from paneldyn.design import Design
from paneldyn.display.table import Table
from paneldyn.errors import IdentificationError, NotApplicableError, listing, plural
from paneldyn.formula.spec import INTERCEPT
from paneldyn.gmm.checks.bias import one_step_bias
from paneldyn.gmm.engine.cluster_moments import ClusterMoments
from paneldyn.gmm.iv_results import IVResults, has_alarm
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.least_squares.engine.absorbed_effects import AbsorbedEffects
from paneldyn.least_squares.engine.coefficients import Coefficients
from paneldyn.least_squares.engine.first_stage import (
    STAGE_HEADER,
    STRENGTH_COLUMNS,
    Stage,
    cluster_moments,
    overidentification,
)
from paneldyn.least_squares.engine.regression import Regression
from paneldyn.least_squares.engine.rows import Rows, cross, dense, indicators
from paneldyn.least_squares.engine.sandwich import row_scores
from paneldyn.least_squares.model import Fit, LeastSquares, has_bias_check

# The moments of each cluster grow with the square of this number.
_MOST_CONTROLS = 50
_UNLINKED = 1e-5  # the free direction of the effects has entries near 1


class LeastSquaresResults(IVResults):
    """Results of `pooled`, and the base of those of `within`: OLS, or 2SLS with its first stage.

    Attributes
    ----------
    rsquared : float
        After `pooled`, the usual R-squared, as in statsmodels. After `within`, the R-squared
        once all effects are removed, as in linearmodels' `PanelOLS`. After 2SLS it can be negative.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.pooled("n ~ w + k | iv(L.w + k)", firms, entity="firm", time="year").fit()
    >>> round(res.rsquared, 3), list(res.instrument_strength().index)
    (0.835, ['w'])
    """

    model: LeastSquares
    _stored: ClassVar[tuple[str, ...]] = (*PanelResults._stored, "rsquared_adj", "_bias")
    _level_counts: dict[str, int] | None = None

    def __init__(self, model: LeastSquares, fit: Fit) -> None:
        super().__init__(model, fit.params, fit.covariance, fit.sample, fit.warnings)
        regression, products = fit.regression, fit.regression.products
        self._entity_clusters = fit.dependence.choice.clusters
        self._is_by_entity = fit.dependence.is_by_entity
        self._stages = [tuple(stage) for stage in fit.stages]
        self._overidentification = None
        if regression.excluded:
            self._overidentification = overidentification(regression, fit.dependence)
        if has_bias_check(regression, fit.dependence):
            self._is_alarmed = has_alarm(fit.warnings)
        self.rsquared = explained(regression, _total_squares(regression))
        if products.equation.shared == "groups":
            values = products.coefficients @ regression.residual_weights
            values[products.totals.cell_weights == 0] = np.nan
            self.model.group_effects = effect_tables(model.design, values) or None
            if model.design.spec.absorbed:
                self.model.absorbed_effects = level_tables(model.design, values)
                self._level_counts = {k: len(v) for k, v in self.model.absorbed_effects.items()}

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """For each term in ``absorb()``, its effects by level.

        If the model has other effects too, only differences between levels in the same connected
        set are identified.
        """
        return self.model._known_levels() if self.model.design.spec.absorbed else {}

    @property
    def _has_entity_effects(self) -> bool:
        return self.model._entity_order > 0

    def _unlinked_rows(self, design: Design) -> BoolArray:
        """Mark the new rows whose sum of effects the estimation sample does not identify.

        Such a row's prediction moves when the effects shift in a way that leaves the fit unchanged.
        """
        old = self.model.design
        if not old.spec.absorbed:
            return super()._unlinked_rows(design)
        fitted = self._regress().products.source.rows
        # Weights do not change what the rows link, and unequal ones would blur the solution.
        rows = Rows(fitted.equation, replace(fitted.design, weights=None))
        free = AbsorbedEffects(rows, rows.dummies.T @ rows.root).free_direction()
        shift = levels_on_grid(level_tables(old, free), design)
        shift += effects_on_grid(effect_tables(old, free), design)
        if self._has_entity_effects:
            taken_up = rows.to_grid(rows.dummies @ free)
            lines = entity_lines(taken_up, old.panel, old.spec.entity_trends)
            shift -= lines_on_grid(lines, old.panel, design.panel)
        return np.abs(shift) > _UNLINKED

    def _regress(self, clusters: IntArray | None = None) -> Regression:
        """Fit again. The rows are not kept, as they take more memory than the design does."""
        self.model.require_data()
        return self.model._regress(clusters)

    @cached_property
    def rsquared_adj(self) -> float:
        """`rsquared`, with each sum of squares divided by its degrees of freedom."""
        regression = self._regress()
        df_resid = regression.variance_rows - regression.n_coefficients
        df_total = df_resid + len(regression.names)
        if not regression.products.equation.order:
            df_total = self.nobs - _has_constant(regression)
        return 1 - (1 - self.rsquared) * df_total / df_resid

    def _fitted_grid(self) -> FloatArray:
        fitted = super()._fitted_grid()
        design, equation = self.model.design, self.model._equation
        if design.spec.absorbed:
            return np.where(self._used_grid, fitted, np.nan)
        return np.where(equation.used(design), fitted, np.nan)

    @property
    def _used_grid(self) -> BoolArray:
        return self.model.design.panel.to_grid(self.sample.mask.to_numpy(), False)

    def joint_test(self, names: Sequence[str], name: str, null: str) -> HypothesisTest:
        """Test that the parameters in `names` are all zero; `name` and `null` label the test."""
        is_clustered = self._is_by_entity and self.cov_type in ("robust", "clustered")
        # The counts settle the rank, which for thousands of time effects is slow to compute.
        if is_clustered and not self._withheld and len(names) > (self._n_clusters or np.inf):
            self._places(list(names))  # which refuses an unknown name
            reason = "the covariance of these coefficients is singular"
            return HypothesisTest.unavailable(name, null, reason)
        return super().joint_test(names, name, null)

    def _require_instruments(self) -> tuple[HypothesisTest, HypothesisTest]:
        if self._overidentification is None:
            raise NotApplicableError(
                "This concerns 2SLS, and the fit has no excluded instruments. Write them after a "
                "bar with the exogenous regressors, as in y ~ x + w | iv(z + w)."
            )
        return self._overidentification

    @property
    def sargan(self) -> HypothesisTest:
        """After 2SLS: Sargan's test of the overidentifying restrictions, for independent errors."""
        return self._require_instruments()[0]

    @property
    def hansen(self) -> HypothesisTest:
        """After 2SLS: Hansen's J test of overidentification, robust to the fit's clusters."""
        return self._require_instruments()[1]

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the regression of each endogenous regressor on all instruments.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (regressor, instrument). The effects are absorbed.
            The standard errors follow the fit's `cov_type`; after a bootstrap they are clustered.
        """
        self._require_instruments()
        tables = {
            stage.regressor: self._inference(stage.params, stage.errors, stage.names, alpha)
            for stage in map(Stage._make, self._stages)
        }
        if not tables:
            raise NotApplicableError("Every regressor is its own instrument, so there is no stage.")
        return pd.concat(tables, names=["regressor", "instrument"])

    def instrument_strength(self) -> pd.DataFrame:
        """Return first-stage figures for each endogenous regressor, net of the exogenous ones.

        Returns
        -------
        DataFrame
            The count of excluded `instruments`, their `partial_r2`, and three F statistics: the
            usual `f_stat`; Sanderson and Windmeijer's `conditional_f`, which allows for the other
            endogenous regressors; and `robust_f`, the Wald statistic under the fit's `cov_type`
            divided by the number of instruments. The first two assume independent errors. After
            OLS the frame is empty.

        References
        ----------
        Sanderson, E. and F. Windmeijer (2016). A weak instrument F-test in linear IV models with
        multiple endogenous variables. Journal of Econometrics 190, 212-221.
        """
        frame = pd.DataFrame(self._stages, columns=Stage._fields)
        return frame[STRENGTH_COLUMNS].set_index("regressor")

    def _require_independent_entities(self) -> None:
        if not self._is_by_entity:
            raise IdentificationError(
                "This needs errors that are independent between entities, or between clusters of "
                f"them, and the covariance is {self.cov_description}. Use cov_type='robust'."
            )

    def _gather_moments(self) -> ClusterMoments:
        self._require_instruments()
        self._require_independent_entities()
        regression = self._regress(self._entity_clusters)
        return cluster_moments(regression, regression.names)

    @property
    def _has_many_controls(self) -> bool:
        """Whether the exogenous regressors are partialled out of the estimate of the bias."""
        stages = map(Stage._make, self._stages)
        return any(len(stage.names) - stage.instruments > _MOST_CONTROLS for stage in stages)

    @property
    def _watched(self) -> list[str]:
        names = [str(stage[0]) for stage in self._stages] if self._has_many_controls else None
        return [name for name in names or super()._watched if name not in self._withheld]

    @cached_property
    def _bias(self) -> FloatArray:
        if self._has_many_controls:
            self._require_independent_entities()
            regression = self._regress(self._entity_clusters)
            moments = cluster_moments(regression, regression.endogenous)
        else:
            moments = self._cluster_moments
        bias = one_step_bias(moments, self.bse[moments.names].to_numpy())[0]
        return pd.Series(bias, moments.names).reindex(self.params.index).to_numpy()

    def _influence_by_entity(self) -> tuple[pd.DataFrame, IntArray | None]:
        """Return each entity's influence on the coefficients, and the entities' clusters."""
        self._require_independent_entities()
        design = self.model.design_with_data()
        regression = self._regress()
        coefficients, rows = Coefficients(regression, design), regression.products.source.rows
        loadings, residuals = row_scores(regression)(rows)
        weighted = indicators([rows.entity], rows.n_entities, [residuals])
        scores = cross(weighted, loadings)
        if coefficients.has_effects:
            scores = np.vstack([scores, dense(rows.dummies.T @ weighted)])
        influence = coefficients.errors(scores).T
        frame = pd.DataFrame(influence, design.panel.entities, self.params.index)
        return frame, self._entity_clusters

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        facts = super().facts()
        if not np.isnan(self.rsquared):
            facts["R-squared"] = self.rsquared
        if self._stages:
            facts["First-stage F"] = min(Stage._make(stage).robust_f for stage in self._stages)
        if self._overidentification is not None and self.hansen.available:
            facts["Hansen p-value"] = self.hansen.pvalue
        return facts

    def _header(self) -> dict[str, object]:
        more: dict[str, object] = {}
        if counts := self._level_counts:
            more["Absorbed"] = ", ".join(f"{k}: {plural(n, 'level')}" for k, n in counts.items())
        if not np.isnan(self.rsquared):
            more["R-squared"] = self._describe_rsquared()
        if self._stages:
            stages = list(map(Stage._make, self._stages))
            excluded = stages[0].names[-stages[0].instruments :]
            more["Instrumented"] = listing((stage.regressor for stage in stages), 10)
            more["Excluded instruments"] = listing(excluded, 10)
        return super()._header() | more

    def _describe_rsquared(self) -> str:
        return f"{self.rsquared:.4f}"

    def _specification_tests(self) -> list[HypothesisTest]:
        return [] if self._overidentification is None else [self.hansen]

    def _tests(self) -> list[HypothesisTest]:
        return [*super()._tests(), *(t for t in self._overidentification or () if t.available)]

    def _main_tests(self) -> list[HypothesisTest]:
        return [test for test in super()._main_tests() if test.name != "Sargan"]

    def _body(self, alpha: float) -> list[Table]:
        rows = [(stage.regressor, *stage.cells) for stage in map(Stage._make, self._stages)]
        return [*super()._body(alpha), Table(rows, STAGE_HEADER, "First stage")]


def explained(regression: Regression, total_squares: float) -> float:
    """Return an R-squared: one less the share of the residuals in a total sum of squares."""
    return float(1 - regression.ssr / total_squares) if total_squares > 0 else np.nan


def _total_squares(regression: Regression) -> float:
    products = regression.products
    if not products.equation.order and _has_constant(regression):
        return products.total_squares
    return products.gram[0, 0]


def _has_constant(regression: Regression) -> bool:
    """Say whether the effects, or else the regressors, span a constant."""
    products = regression.products
    if products.equation.has_effects:
        return True
    return Regression(products, INTERCEPT, regression.names).ssr < COLLINEAR * products.weight
