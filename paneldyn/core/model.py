"""What all panel models share: construction from a formula or pandas objects, and prediction."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, Self, TypedDict

import numpy as np
import pandas as pd

from paneldyn._statsmodels import Model
from paneldyn._typing import BoolArray, FloatArray, IntArray, Subset, Weights
from paneldyn.core.prediction import (
    effects_on_grid,
    levels_on_grid,
    panel_of_new_rows,
    regressors_on,
    rows_with_effects,
    where_effects_are_known,
    where_levels_are_known,
)
from paneldyn.design import Design, caller_namespace
from paneldyn.design.doubts import naming_doubts
from paneldyn.design.partitioned import PartitionedDesign, counting_reads
from paneldyn.design.partitions import is_dask_frame
from paneldyn.design.selection import Selection
from paneldyn.dynamics.levels import with_levels, with_levels_on_dask
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing, silenced
from paneldyn.formula import Specification, parse
from paneldyn.formula.from_pandas import specify
from paneldyn.formula.names import find_name
from paneldyn.formula.spec import group_effects_name
from paneldyn.inference.constraints import has_labels, places_of
from paneldyn.panel import Frequency, Panel, as_frame
from paneldyn.storage.record import own_state, rebuilt, saved_if_ours


class DataOptions(TypedDict, total=False):
    """The keywords of every model that is given pandas objects."""

    subset: Subset
    weights: Weights
    freq: Frequency
    intercept: bool
    time_effects: bool
    entity_effects: bool
    entity_trends: bool


class PanelModel(Model):
    """A model on a panel, from a formula or from pandas objects.

    Parameters
    ----------
    endog : Series
        The dependent variable, indexed by (entity, time).
    exog : DataFrame, optional
        The regressors, with the same index.
    instruments : str or DataFrame, optional
        What would follow the bar in a formula, in terms of the names of `endog` and `exog`; or
        a frame of standard instruments, which must include the exogenous regressors.
    subset, weights : optional
        As in `from_formula`.
    freq : number or str, optional
        The step of the calendar, if it is not to be inferred.
    intercept, time_effects, entity_effects, entity_trends : bool
        The formula's terms of those names.

    Attributes
    ----------
    design : Design
        The formula's columns on the grid of dates by entities.

    Notes
    -----
    `fit` does not change a model, so it can be fitted in several ways. Results hold their own
    copy of it, which knows the names of their parameters.
    """

    title: str
    # Whether the estimator removes or models a constant even if the formula says `- 1`.
    absorbs_constant: ClassVar[bool] = True
    allows_trends: ClassVar[bool] = False
    allows_instruments: ClassVar[bool] = True
    allows_weights: ClassVar[bool] = False
    allows_group_effects: ClassVar[bool] = False
    allows_absorb: ClassVar[bool] = False
    allows_nonlinear_moments: ClassVar[bool] = False
    # Whether all rows are filtered before the subset is taken, as in xtabond2.
    subset_after_filter: ClassVar[bool] = False
    allows_several_dependents: ClassVar[bool] = False
    runs_on_dask: ClassVar[bool] = False
    # Whether the estimator takes no lags or differences beyond the formula's, as least squares
    # does.
    ignores_spacing: ClassVar[bool] = False

    # The estimated effects by group and date, in the model of some results.
    group_effects: dict[str, pd.DataFrame] | None = None
    # The estimated effects of each term in absorb(), by level.
    absorbed_effects: dict[str, pd.Series] | None = None

    # The time effects that a fit leaves unknown; None before any fit.
    unknown_effects: tuple[str, ...] | None = None

    _function: ClassVar[str] = ""  # the name of the estimator's lower-case function
    # The user's frame may hold much that the model never used, so it is not saved.
    _frame: pd.DataFrame | None = None
    _unsaved = ("_frame",)
    # The index of that frame, under which results give `resid` and `fittedvalues`.
    _row_labels: pd.Index | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        saved_if_ours(cls)
        for name in vars(cls).keys() & {"__init__", "fit"}:
            method = naming_doubts(vars(cls)[name])
            setattr(cls, name, counting_reads(method) if name == "fit" else method)

    # statsmodels' constructor is not called: it would copy every column into one matrix.
    def __init__(
        self,
        endog: pd.Series | Design,
        exog: pd.DataFrame | pd.Series | None = None,
        instruments: str | pd.DataFrame | None = None,
        *,
        subset: Subset = None,
        weights: Weights = None,
        freq: Frequency = None,
        intercept: bool = True,
        time_effects: bool = False,
        entity_effects: bool = False,
        entity_trends: bool = False,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(
                f"{type(self).__name__} has no option {listing(map(repr, unknown))}. Its options "
                f"are listed in help({self._function or type(self).__name__}); steps= and "
                "cov_type= belong to fit()."
            )
        self._keys: tuple[Hashable | None, Hashable | None, Frequency] = (None, None, freq)
        if isinstance(endog, Design):
            if not intercept or time_effects or entity_effects or entity_trends:
                raise TypeError(
                    "With a formula, write TimeEffects, EntityEffects, EntityTrends or - 1 in it."
                )
            if subset is not None or weights is not None:
                raise TypeError("With a formula, give subset= and weights= to from_formula().")
            self.design = endog
        else:
            effects = (intercept, time_effects, entity_effects, entity_trends)
            spec, self._frame = specify(endog, exog, instruments, *effects)
            selection = self._selection(subset, weights, spec, vars(self))
            self.design = self._evaluate(spec, self._frame, self._keys, {}, selection)
        self.formula = self.design.spec.formula
        self.param_names = self.design.regressors

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Hashable | None = None,
        time: Hashable | None = None,
        subset: Subset = None,
        weights: Weights = None,
        freq: Frequency = None,
        eval_env: int | Mapping[str, Any] = 0,
        **options: Any,
    ) -> Self:
        """Create the model from ``dependent ~ regressors | instruments`` and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ L.y + x | endog(x)"``.
        data : DataFrame
            One row for each entity and date, in any order. It is never changed. pandas and polars
            frames work everywhere, and Dask frames in the linear estimators.
        entity, time : str, optional
            Columns or index levels; by default the two levels of the index.
        subset : str or Series, optional
            Stata's ``if``: a condition as for `DataFrame.query`, or true or false for each row.
            Rows outside it are no observations, but still supply lags and instruments.
        weights : str or Series, optional
            Analytic or probability weights, in least squares and linear GMM.
        freq : number or str, optional
            The step of the calendar, such as 5 or 'Q', or 'rank' for irregular waves. By default
            it is inferred.
        eval_env : int or mapping
            Where to find names that are not columns: this many stack frames above the caller, or in
            this mapping.
        **options
            The estimator's own keywords, which its lower-case function describes.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment()
        >>> pdyn.Within.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit().nobs
        891
        """
        can_absorb = cls.allows_absorb and cls.allows_group_effects
        spec, keys = parse(formula, can_absorb=can_absorb), (entity, time, freq)
        cls._check_options(spec, options)
        on_dask = cls.runs_on_dask and is_dask_frame(data)
        frame = data if on_dask else as_frame(data)
        namespace = caller_namespace(eval_env)
        selection = cls._selection(subset, weights, spec, options)
        model = cls(cls._evaluate(spec, frame, keys, namespace, selection), **options)
        model._frame, model._keys = None if on_dask else _private_copy(frame), keys
        model._row_labels = None if on_dask else frame.index
        return model

    @classmethod
    def _check_options(cls, spec: Specification, options: Mapping[str, Any]) -> None:
        """Refuse a formula that conflicts with the estimator's own options, before any data."""

    @classmethod
    def _selection(
        cls, subset: Subset, weights: Weights, spec: Specification, options: Mapping[str, Any]
    ) -> Selection:
        if weights is not None and not cls.allows_weights:
            raise ValueError(
                f"weights= does not apply to {cls._function or cls.__name__}. Least squares and "
                "the linear GMM estimators take weights."
            )
        return Selection(subset, weights, cls._takes_subset_after_filter(spec, options))

    @classmethod
    def _takes_subset_after_filter(cls, spec: Specification, options: Mapping[str, Any]) -> bool:
        return cls.subset_after_filter

    @classmethod
    def _evaluate(
        cls,
        spec: Specification,
        frame: pd.DataFrame,
        keys: tuple,
        namespace: Mapping[str, Any],
        selection: Selection,
    ) -> Design:
        cls._check_formula(spec)
        if spec.ahn_schmidt is not None and not cls.allows_nonlinear_moments:
            raise FormulaError(
                f"{cls.__name__} has no nonlinear moments. For {spec.ahn_schmidt.group}, use "
                "difference_gmm or system_gmm."
            )
        full_dummies = cls._full_dummies(spec)
        design: Design
        if is_dask_frame(frame):
            if spec.absorbed:
                raise PanelDataError(
                    "absorb() needs all rows in memory, and the data are on Dask. Fit on "
                    "data.compute()."
                )
            build = partial(
                PartitionedDesign.build,
                data=frame,
                keys=keys,
                namespace=namespace,
                selection=selection,
                full_dummies=full_dummies,
            )
            design = build(spec)
            if cls.allows_instruments or spec.instruments:
                design = with_levels_on_dask(design, build)
        else:
            panel = Panel.from_frame(frame, *keys)
            design = selection.build(spec, frame, panel, namespace, full_dummies=full_dummies)
            if not cls.allows_several_dependents or spec.instruments:
                design = with_levels(design, frame, namespace)
        selection.require_rows(design)
        return design

    @classmethod
    def _full_dummies(cls, spec: Specification) -> bool:
        has_effects = spec.time_effects or spec.group_effects or spec.absorbed
        return not (cls.absorbs_constant or spec.intercept or has_effects)

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        """Refuse the parts of the formula language that this estimator cannot honour."""
        if len(spec.dependents) > 1 and not cls.allows_several_dependents:
            raise FormulaError(
                f"{cls.__name__} takes one dependent variable, not {listing(spec.dependents)}. "
                "Write I(a + b) for a sum, or use granger_var for a system."
            )
        if spec.entity_trends and not cls.allows_trends:
            raise FormulaError(
                f"{cls.__name__} cannot remove EntityTrends; dfiv and dfgmm can, as can within, "
                "mean_group and the factor models."
            )
        if spec.group_effects and not cls.allows_group_effects:
            names = listing(map(group_effects_name, spec.group_effects))
            raise FormulaError(
                f"{cls.__name__} cannot remove {names}; least squares and the linear GMM "
                "estimators can."
            )
        if spec.instruments is not None and not cls.allows_instruments:
            raise FormulaError(
                f"{cls.__name__} uses no instruments: remove the bar | and what follows it."
            )

    def describe(self) -> dict[str, object]:
        """Return the estimator's own lines for the head of the summary."""
        return {}

    @property
    def has_time_effects(self) -> bool:
        """Whether the estimator allows for time effects, even if it reports no coefficients."""
        spec = self.design.spec
        return spec.time_effects or bool(spec.group_effects) or self.design.absorbs_dates

    def fit(self, *args: Any, **options: Any) -> Any:
        """Estimate the model. Each estimator's own `fit` lists its options."""
        raise NotImplementedError

    @property
    def endog_names(self) -> Any:
        """The dependent variable, or a list if there are several."""
        names = self.design.dependents
        return names[0] if len(names) == 1 else names

    @property
    def exog_names(self) -> list[str]:
        """The regressors; in the model of some results, the columns that were estimated."""
        return list(self.param_names)

    @property
    def endog(self) -> FloatArray:
        """The dependent variable on the complete rows, entity by entity."""
        return np.squeeze(self._rows(self.design.dependents))

    @property
    def exog(self) -> FloatArray:
        """The regressors on the same rows."""
        return self._rows([name for name in self.param_names if name in self.design.grids])

    def _rows(self, names: Sequence[str]) -> FloatArray:
        design = self.design_with_data()
        return design.stack(names).transpose(2, 0, 1)[design.complete.T]

    @property
    def data(self) -> SimpleNamespace:
        """The names, where statsmodels' tools look for them."""
        names = self.exog_names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=names, ynames=self.endog_names
        )

    def predict(self, params: Any, exog: Any = None) -> Any:
        """Return the regressors times `params`, on the complete rows or on a new frame.

        A Series or a dict of `params` is read by its labels, and an array in the order of the fit.
        """
        is_column = np.ndim(params) == 2 and np.shape(params)[1] == 1
        labelled = self._labelled_params(pd.DataFrame(params).iloc[:, 0] if is_column else params)
        if exog is None:
            design = self.design_with_data()
            fitted = np.where(design.complete, self.fitted_grid(design, labelled.to_dict()), np.nan)
            return design.panel.series(fitted, "fitted")
        frame = as_frame(exog)
        return self.predict_rows(labelled, frame, self.design_for(frame))

    def predict_rows(self, params: pd.Series, frame: pd.DataFrame, design: Design) -> pd.Series:
        """Return the predictions for a new frame, on the complete rows of its design."""
        # The new rows need not have every date's effect.
        weights = {name: value for name, value in params.to_dict().items() if name in design.grids}
        fitted = np.where(design.complete, self.fitted_grid(design, weights), np.nan)
        return pd.Series(design.panel.to_rows(fitted), frame.index, name="fitted")

    def fitted_grid(self, design: Design, weights: Mapping[str, float]) -> FloatArray:
        """Return the regressors times `weights` and any effects; NaN where an effect is unknown."""
        return np.where(self.has_effect(design), self.normalised_fit(design, weights), np.nan)

    def has_effect(self, design: Design) -> BoolArray:
        """Mark the rows of a design whose time effect is known."""
        unknown = self.unknown_effects
        if unknown is None:
            can_tell = self.has_time_effects and not self.design.groups and self.has_data
            unknown = self._find_unknown_effects() if can_tell else ()
        return rows_with_effects(design, unknown, self.group_effects)

    def _find_unknown_effects(self) -> tuple[str, ...]:
        """Name the time effects that no row of the estimator determines."""
        return ()

    def normalised_fit(self, design: Design, weights: Mapping[str, float]) -> FloatArray:
        """Return `fitted_grid` with zero for the unknown effects, which the filter removes."""
        fitted = design.combine(weights)
        if design.spec.absorbed:
            fitted += levels_on_grid(self._known_levels(), design)
        if not design.spec.group_effects:
            return fitted
        if self.group_effects is None:
            raise PanelDataError(
                "The effects by group and date come from a fit. Call predict() on its results."
            )
        return fitted + effects_on_grid(self.group_effects, design)

    def _known_levels(self) -> dict[str, pd.Series]:
        """Return `absorbed_effects`, or explain why there are none."""
        if not self.has_data:
            raise PanelDataError(
                "The levels of absorb() may be ids, so they and their effects were removed with "
                "the data. Fit the model again, or save it with remove_data=False."
            )
        if self.absorbed_effects is None:
            raise PanelDataError(
                "The effects of absorb() come from a fit. Call predict() on its results."
            )
        return self.absorbed_effects

    def _labelled_params(self, params: Any) -> Any:
        """Index a vector or a frame of parameters by the columns that they multiply."""
        if not isinstance(params, pd.Series | pd.DataFrame):
            is_vector = isinstance(params, Mapping) or np.ndim(params) == 1
            params = pd.Series(params) if is_vector else pd.DataFrame(params)
        columns = list(self.design.grids)
        if has_labels(params.index):
            if not any(find_name(label, columns) for label in params.index):
                raise FormulaError(
                    f"The labels {listing(params.index)} name no coefficient. Use those of the "
                    f"fit, {listing(self.param_names, 12)}, or give an array in that order."
                )
            names = [columns[j] for j in places_of(params.index, columns) or ()]
            absent = [name for name in self.param_names if name not in names]
            if absent and (absent := [n for n in self._estimated_names() if n not in names]):
                raise FormulaError(
                    f"params has no value for {listing(absent)}. To leave out a regressor, give it "
                    "the value 0."
                )
            return params.set_axis(names)
        estimated = self._estimated_names()
        names = estimated if len(params) == len(estimated) else self.param_names
        if len(params) != len(names):
            raise FormulaError(f"params must have a value for each of {listing(estimated, 12)}.")
        return params.set_axis(names)

    def _estimated_names(self) -> list[str]:
        """List the parameters of a fit, which may add effects and drop collinear columns."""
        if self.param_names != self.design.regressors or not self.has_data:
            return self.param_names
        with silenced(), suppress(IdentificationError, PanelDataError):
            return self._find_estimated_names()
        return self.param_names

    def _find_estimated_names(self) -> list[str]:
        return list(self.fit().params.index)

    def design_for(self, frame: pd.DataFrame) -> Design:
        """Evaluate the regressors on new data, with the calendar and the levels of the old."""
        panel, is_new = panel_of_new_rows(self.design.panel.calendar, frame, *self._keys)
        design = self._regressors_on(frame, panel)
        design = where_effects_are_known(design, self.design, self.group_effects, is_new)
        if design.spec.absorbed:
            design = where_levels_are_known(design, self._known_levels())
        return design

    def _regressors_on(self, frame: pd.DataFrame, panel: Panel) -> Design:
        return regressors_on(self.design, frame, panel, self._full_dummies(self.design.spec))

    @property
    def has_data(self) -> bool:
        """Whether the observations are still here; `remove_data` drops them."""
        return bool(self.design.n_entities)

    def require_data(self) -> None:
        """Raise if the observations were removed."""
        if not self.has_data:
            raise PanelDataError(
                "This needs the observations, which these results do not hold. Fit the model "
                "again, or save it with remove_data=False."
            )

    def design_with_data(self) -> Design:
        """Return `design`, or explain why its observations are not in memory."""
        self.require_data()
        if isinstance(self.design, PartitionedDesign):
            raise PanelDataError(
                "This needs all rows in memory, and the data are on Dask. Fit on data.compute(), "
                "or call predict() on a pandas frame of whole entities."
            )
        return self.design

    def take(self, entities: IntArray) -> Self:
        """Return the same model on the entities at these positions, which may repeat."""
        return self._with(design=self.design.take(entities), _frame=None, _row_labels=None)

    def without_data(self) -> Self:
        """Return a copy that keeps the specification and no observations."""
        bare = self.take(np.zeros(0, dtype=np.intp))
        if not self.design.spec.absorbed:
            return bare
        return bare._with(design=replace(bare.design, absorbed_levels=None), absorbed_effects=None)

    def _with(self, **changes: Any) -> Self:
        """Return a copy with other attributes. A new design also clears the cached values."""
        state = own_state(self) if "design" in changes else vars(self)
        return rebuilt(type(self), state | changes)

    def _saved_state(self) -> dict[str, Any]:
        return {k: v for k, v in own_state(self).items() if k not in self._unsaved}

    def __copy__(self) -> Self:
        return self._with()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The design is never changed, and may hold the caller's modules, which cannot be copied.
        state = {name: value for name, value in own_state(self).items() if name != "design"}
        return self._with(design=self.design, **copy.deepcopy(state, memo))

    def __getstate__(self) -> dict[str, Any]:
        return self._saved_state()


def _private_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame that later edits of the user's do not reach. From pandas 3, a view is one."""
    return frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
