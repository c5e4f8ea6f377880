"""What the estimators for long panels share: each entity has coefficients of its own."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of, whole_number
from paneldyn._typing import FloatArray, Namespace, Subset
from paneldyn.core.covariance import Covariance, CovarianceChoice, Refit
from paneldyn.core.influence import Influence
from paneldyn.core.model import PanelModel
from paneldyn.design import Design, build_design, caller_namespace
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import FormulaError, IdentificationError, listing
from paneldyn.formula import Specification, parse
from paneldyn.formula.names import find_name
from paneldyn.formula.spec import INTERCEPT, TREND
from paneldyn.formula.syntax import quote
from paneldyn.heterogeneous import automatic
from paneldyn.heterogeneous.engine.averages import AverageChoice
from paneldyn.heterogeneous.engine.bias import has_lag_bias
from paneldyn.heterogeneous.engine.common_process import augmented_regressions
from paneldyn.heterogeneous.engine.date_means import Averages, is_balanced, own_terms
from paneldyn.heterogeneous.engine.entity_errors import entity_covariances
from paneldyn.heterogeneous.engine.estimates import PARTS
from paneldyn.heterogeneous.engine.regressions import Regressions, select_regressions
from paneldyn.inference.resampling import ByCounts
from paneldyn.panel import Frequency
from paneldyn.panel.frame import names_in

# Whether to add cross-section averages, or the variables to average.
Averaged: TypeAlias = bool | Sequence[str]
# Whether the common process is a regressor, or "imposed" with a coefficient of 1.
Augmented: TypeAlias = bool | Literal["imposed"]
AverageLags: TypeAlias = int | Literal["auto"]


class LongPanelModel(PanelModel):
    """The base of `MeanGroup`, `PooledMeanGroup` and `PooledCCE`.

    Attributes
    ----------
    correction : str or None
        As the user chose it. In the model of a fit, "auto" is replaced by what it led to.
    cce, cce_lags : bool, int
        Whether each entity's regression has cross-section averages, and how many lags of them.
    averaged : tuple of str or None
        The columns that the user chose to average; None for all those of the formula.
    averages : {"net", "raw"}
        Whether the averages are net of the entities' levels.
    amg, robust_mean
        As in `mean_group` and its `fit`.
    """

    absorbs_constant = False
    allows_trends = True
    allows_instruments = False

    correction: str | None = None
    # Whether "auto" chose the correction, and the reason if the fit has no confidence intervals.
    _is_automatic = False
    _no_interval = ""
    cce = False
    cce_lags = 0
    amg: Augmented = False
    robust_mean = False
    _is_balanced = True
    _needs_variances = False
    averaged: tuple[str, ...] | None = None
    averages: Averages = "raw"  # the value for saved results that lack the attribute

    def __init__(self, endog: Any, exog: Any = None, **options: Any) -> None:
        super().__init__(endog, exog, **options)
        self.design = _with_trend(self.design, int(self.design.complete_dates.argmax()))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Hashable | None = None,
        time: Hashable | None = None,
        subset: Subset = None,
        freq: Frequency = None,
        eval_env: Namespace = 0,
        **options: Any,
    ) -> Self:
        """Create the model from a formula and a frame; see `PanelModel.from_formula`."""
        options |= {"entity": entity, "time": time, "subset": subset, "freq": freq}
        model = super().from_formula(formula, data, eval_env=eval_env, **options)
        model._evaluate_averaged(caller_namespace(eval_env))
        return model

    @classmethod
    def _full_dummies(cls, spec: Specification) -> bool:
        has_constant = spec.intercept or spec.entity_effects or spec.entity_trends
        return not (cls.absorbs_constant or has_constant)

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        super()._check_formula(spec)
        if spec.time_effects:
            raise FormulaError(
                "An entity's own regression has one row for each date, so it cannot have "
                "TimeEffects. Remove TimeEffects. pooled_cce, and mean_group with cce=True, "
                "absorb common shocks without them."
            )

    def _choose_correction(self, correction: str | None, offered: Sequence[str] = ()) -> None:
        """Check the option `correction`. Without a lag of y, "auto" has nothing to correct."""
        self.correction = one_of("correction", correction, ["auto", None, *offered])
        if correction == "auto" and not has_lag_bias(read_dynamics(self.design)):
            self.correction = None

    def _chosen(self, correction: str | None, no_interval: str = "", **changes: Any) -> Self:
        """Return the model with the correction that "auto" chose, which resamples then keep."""
        return self._with(
            correction=correction, _is_automatic=True, _no_interval=no_interval, **changes
        )

    @property
    def _parts(self) -> int:
        """The most parts into which the correction splits an entity's rows."""
        return PARTS.get(self.correction, 1)

    def _narrowed(self, whole: Regressions) -> Regressions:
        """Return the regressions for this correction, reusing `whole` if it loses no entity."""
        return whole if automatic.splits_all(whole, self._parts) else self.regressions()

    def _choose_averages(self, cce: Averaged, lags: AverageLags, averages: Averages) -> None:
        """Check the options `cce`, `cce_lags` and `averages`, and keep them."""
        self.averages = one_of("averages", averages, ("net", "raw"))
        if isinstance(cce, bool | np.bool_):
            self.cce = flag("cce", cce)
        else:
            self.cce, self.averaged = True, variable_names("cce", cce, "True or False, or ")
        if isinstance(lags, str):
            one_of("cce_lags", lags, ["auto"])
            lags = int(np.cbrt(np.count_nonzero(self.design.complete_dates) + 0.5))
        if whole_number("cce_lags", lags, 0) and not self.cce:
            raise ValueError("cce_lags= applies only to cross-section averages. Add cce=True.")
        if lags >= len(self.design.panel.calendar):
            raise IdentificationError(f"cce_lags={lags} leaves no date. Use fewer lags.")
        self.cce_lags = int(lags)
        self._is_balanced = is_balanced(self.design.complete)
        self._evaluate_averaged({})

    def _evaluate_averaged(self, namespace: Mapping[str, Any]) -> None:
        """Give the design a column for each variable to average, once there is a frame."""
        if self.averaged is None or self._frame is None:
            return
        design, columns = self.design, []
        for text in self.averaged:
            if (name := find_name(text, [*design.dependents, *design.regressors])) is not None:
                columns.append(name)
                continue
            code = quote(text) if text in names_in(self._frame) else text
            spec = replace(design.spec, regressors=parse(f"_ ~ {code}").regressors)
            found = build_design(spec, self._frame, design.panel, namespace, subset=design.subset)
            if not found.regressors or not all(map(found.is_ever_known, found.regressors)):
                raise FormulaError(
                    f"cce= lists {text!r}, which has no values to average. Remove it."
                )
            design = replace(
                design,
                grids=found.grids | design.grids,
                magnitudes=found.magnitudes | design.magnitudes,
            )
            columns += found.regressors
        self.design, self.averaged = design, tuple(dict.fromkeys(columns))

    def design_for(self, frame: pd.DataFrame) -> Design:
        """Evaluate the regressors on new data, and continue the trend to its dates."""
        design = super().design_for(frame)
        if not design.spec.entity_trends:
            return design
        old, new = self.design.panel.calendar, design.panel.calendar
        earlier = int(new.positions[new.labels.get_loc(old.labels[0])])
        return _with_trend(design, earlier + 1 - int(self.design.grids[TREND][0, 0]))

    @property
    def ignores_spacing(self) -> bool:  # type: ignore[override]
        """Whether the estimator takes no lags beyond those of its formula."""
        return not (self.cce_lags or self.amg)

    @property
    def _fixed(self) -> list[str]:
        """The intercept and the trend, where each entity has one."""
        spec = self.design.spec
        intercept = [] if self._full_dummies(spec) else [INTERCEPT]
        return [*intercept, TREND] if spec.entity_trends else intercept

    @property
    def _averages(self) -> AverageChoice | None:
        n_terms = own_terms(self.averages, self.design.spec.entity_trends)
        return AverageChoice(self.cce_lags, self.averaged, n_terms) if self.cce else None

    def regressions(self) -> Regressions:
        """Return the entities' own regressions, before any correction or pooling."""
        if self.amg:
            is_imposed = self.amg == "imposed"
            return augmented_regressions(
                self.design_with_data(), self._fixed, is_imposed, self._parts
            )
        return select_regressions(
            self.design_with_data(), self._fixed, self._averages, self._parts, self._needs_variances
        )

    def _own_covariances(
        self, params: pd.DataFrame, long_run: pd.Series, of_long_run: FloatArray
    ) -> FloatArray:
        """Return the covariance of each entity's `params`, as entities by terms by terms.

        The mean `long_run` and its covariance matter only if the entities share that long run.
        """
        return entity_covariances(self.regressions(), self._parts)

    def _entity_covariance(
        self,
        choice: CovarianceChoice,
        regressions: Regressions,
        figures: pd.Series,
        influence: FloatArray,
        refit: Refit[pd.Series],
        *,
        words: str,
        small: bool,
        by_counts: Callable[[], ByCounts[FloatArray] | None] | None = None,
    ) -> Covariance:
        """Return G / (G - 1) times the sandwich over G entities or clusters, or the bootstrap's.

        `influence` has a row for each of `figures` and a column for each entity in use. `words`
        describes the covariance in the summary.
        """
        used = regressions.used
        clusters = None if choice.clusters is None else choice.clusters[used]
        count = int(used.sum()) if clusters is None else len(np.unique(clusters))
        covariance = replace(choice, clusters=clusters).covariance(
            self.take(np.flatnonzero(used)) if choice.cov_type == "bootstrap" else self,
            figures,
            influence=lambda: Influence.of(influence, clusters),
            refit=refit,
            n_clusters=count,
            by_counts=by_counts,
        )
        if choice.cov_type == "bootstrap":
            return covariance
        if clusters is not None:
            words += f", clustered by {choice.cluster_name}, {count:,} clusters"
        matrix, df = (
            covariance.matrix * count / (count - 1),
            count - 1 if small or self._is_automatic else None,
        )
        return replace(covariance, matrix=matrix, description=words, df=df)

    def describe(self) -> dict[str, object]:
        """Return the averages, for the summary."""
        if not self.cce:
            return {}
        lags = f", and up to lag {self.cce_lags}" if self.cce_lags else ""
        if read_dynamics(self.design).is_dynamic and not lags:
            lags = "; cce_lags= adds the further lags that a dynamic model may need"
        variables = listing(self.averaged or ["the dependent variable and the regressors"], 10)
        is_net = self.averages == "net" and not self._is_balanced
        net = ", net of the entities' levels" if is_net else ""
        return {"Averages": f"of {variables}{net}{lags}"}


def variable_names(option: str, value: Sequence[str], alternatives: str = "") -> tuple[str, ...]:
    """Return an option's list of variables, or raise an error that shows how to write one."""
    is_list = isinstance(value, list | tuple | pd.Index | np.ndarray)
    if not (is_list and len(value) and all(isinstance(name, str) for name in value)):
        raise ValueError(f"{option}={value!r}: give {alternatives}a list such as ['x', 'z'].")
    return tuple(map(str, value))


def _with_trend(design: Design, first_date: int) -> Design:
    """Add the column of `EntityTrends`, which is 1 at the position `first_date`."""
    if not design.spec.entity_trends:
        return design
    trend = np.arange(1.0, len(design.panel.calendar) + 1)[:, None] - first_date
    magnitudes = design.magnitudes | {TREND: float(len(trend))}
    return replace(design, grids=design.grids | {TREND: trend}, magnitudes=magnitudes)
