"""The tests that say when pooling fails: cross-sectional dependence, and slopes that differ."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray, Subset
from paneldyn.core.model import PanelModel
from paneldyn.core.results import Results
from paneldyn.design import Design, caller_namespace
from paneldyn.design.doubts import notes_that_bear
from paneldyn.design.selection import Selection
from paneldyn.errors import FormulaError, PanelDataError, listing, warn
from paneldyn.factor.results import FactorResults
from paneldyn.formula import parse
from paneldyn.formula.syntax import quote
from paneldyn.heterogeneous.engine.date_means import Averages
from paneldyn.heterogeneous.engine.dependence import OFF_CENTRE, DependenceTest, cd_test
from paneldyn.heterogeneous.engine.pooled_slopes import SlopeTest, slope_test
from paneldyn.heterogeneous.mean_group import MeanGroup
from paneldyn.heterogeneous.model import Averaged, AverageLags, LongPanelModel
from paneldyn.panel import Frequency, Panel, as_frame
from paneldyn.panel.frame import as_numbers, names_in
from paneldyn.var.results import VARResults


@overload
def pesaran_cd(values: VARResults) -> pd.DataFrame: ...
@overload
def pesaran_cd(
    values: Any,
    data: Any = ...,
    *,
    entity: Hashable | None = ...,
    time: Hashable | None = ...,
    subset: Subset = ...,
    freq: Frequency = ...,
) -> DependenceTest: ...
def pesaran_cd(
    values: Any,
    data: Any = None,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    subset: Subset = None,
    freq: Frequency = None,
) -> DependenceTest | pd.DataFrame:
    """Test a variable, or the residuals of a fit, for correlation between entities.

    Parameters
    ----------
    values : results, Series or str
        Results of paneldyn, linearmodels or statsmodels; a Series indexed by (entity, time) or
        like `data`; or a column of `data` or an expression such as ``"D.y"``.
    data : DataFrame, optional
        The frame for a name or an expression, or for values that lack an (entity, time) index.
    entity, time, subset, freq
        As in the estimators. Leave them out if `values` is a paneldyn result.

    Returns
    -------
    DependenceTest
        `stat` and a two-sided `pvalue`, with `mean_rho`, `mean_abs_rho` and `n_pairs`.
        Correlations of opposite sign cancel in `stat`, so read `mean_abs_rho` too. A panel VAR
        gives a frame, with a row for each equation.

    References
    ----------
    Pesaran, M. H. (2004). General diagnostic tests for cross section dependence in panels.
    Cambridge Working Papers in Economics 0435.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.within("n ~ w + k", firms, entity="firm", time="year").fit()
    >>> pdyn.pesaran_cd(res)
    Pesaran CD: z = 22.941, p-value <0.001
    H0: no cross-section dependence
    Mean correlation 0.091 over 9,730 pairs
    """
    if isinstance(values, str):
        grid = _expression_grid(values, data, entity=entity, time=time, subset=subset, freq=freq)
        return cd_test(grid, grid)
    if freq is not None:
        raise ValueError("freq= applies only when the variable is given as text. Remove freq=.")
    if isinstance(values, Results):
        _refuse_data(data=data, entity=entity, time=time, subset=subset)
        return _cd_of_results(values)
    residuals = getattr(values, "resids", getattr(values, "resid", None))
    is_fit = residuals is not None and not isinstance(values, pd.Series | pd.DataFrame)
    grid = _series_grid(residuals if is_fit else values, data, entity, time, subset)
    has_time_effects = is_fit and getattr(values.model, "time_effects", False)
    return cd_test(grid, grid, OFF_CENTRE if has_time_effects else "")


def pesaran_yamagata(
    model: str | Results,
    data: Any = None,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    subset: Subset = None,
    freq: Frequency = None,
    cce: Averaged = False,
    cce_lags: AverageLags = 0,
    averages: Averages = "net",
) -> SlopeTest:
    """Test that all entities have the same slopes, while their intercepts may differ.

    The test assumes serially uncorrelated errors, whose variance may differ between entities, and
    regressors that are strictly exogenous or lags of the dependent variable.

    Parameters
    ----------
    model : str or results
        A formula without instruments, or the results of fitting one.
    data, entity, time, subset, freq
        For a formula: as in the estimators.
    cce, cce_lags, averages
        For a formula: first remove cross-section averages, as `mean_group` does.

    Returns
    -------
    SlopeTest
        The adjusted statistic as `stat`, its two-sided `pvalue`, and the plain one as `delta`.

    References
    ----------
    Pesaran, M. H. and T. Yamagata (2008). Testing slope homogeneity in large panels. Journal of
    Econometrics 142, 50-93.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> pdyn.pesaran_yamagata("n ~ w + k", firms, entity="firm", time="year")
    Pesaran-Yamagata: z = 16.266, p-value <0.001
    H0: all entities have the same slopes
    """
    keys: dict[str, Any] = {"entity": entity, "time": time, "subset": subset, "freq": freq}
    if isinstance(model, str):
        tested = MeanGroup.from_formula(
            model, data, **keys, cce=cce, cce_lags=cce_lags, averages=averages
        )
    elif isinstance(model, Results):
        _refuse_data(
            data=data,
            **keys,
            cce=None if cce is False else cce,
            cce_lags=cce_lags or None,
            averages=None if averages == "net" else averages,
        )
        if isinstance(model.model, LongPanelModel):
            return slope_test(model.model.regressions())
        tested = _as_mean_group(model.model)
    else:
        raise TypeError(
            f"Give a formula and its data, or paneldyn's results, not a {type(model).__name__}."
        )
    for message in notes_that_bear(tested.design, tested.ignores_spacing):
        warn(message)
    regressions = tested.regressions()
    omissions = regressions.omissions()
    for message in omissions:
        warn(message)
    test = slope_test(regressions)
    return replace(test, note=" ".join([*omissions, test.note]).strip())


def _as_mean_group(model: PanelModel) -> MeanGroup:
    design = model.design_with_data()
    spec = design.spec
    is_plain = spec.instruments is None and design.weights is None and not model.has_time_effects
    if not is_plain or len(spec.dependents) > 1:
        raise FormulaError(
            "The test compares least squares slopes, in one equation without instruments, weights "
            "or TimeEffects. Pass such a formula and the data, with cce=True in place of any "
            "TimeEffects."
        )
    # The pooled estimators remove entity effects even if the formula says `- 1`.
    return MeanGroup(replace(design, spec=replace(spec, entity_effects=True)))


def _refuse_data(**options: object) -> None:
    if given := [f"{name}=" for name, value in options.items() if value is not None]:
        raise ValueError(f"Results carry their own data and options: remove {', '.join(given)}.")


def _cd_of_results(results: Results) -> DependenceTest | pd.DataFrame:
    model = results.model
    design = model.design_with_data()
    if design.n_entities < 2:
        raise PanelDataError("The CD test compares entities, and these results have only one.")
    has_averages = isinstance(model, LongPanelModel) and model.cce
    note = OFF_CENTRE if model.has_time_effects or has_averages else ""
    if isinstance(results, FactorResults):
        note = "These residuals still hold the common factors and the time effects."
    residuals = pd.DataFrame(results._errors)
    panel, calendar = design.panel, design.panel.calendar
    dates = calendar.positions[calendar.labels.get_indexer(residuals.index.get_level_values(1))]
    entities = panel.entities.get_indexer(residuals.index.get_level_values(0))
    tests = []
    for name, values in zip(design.dependents, residuals.to_numpy().T, strict=True):
        grid = np.full(panel.shape, np.nan)
        grid[dates, entities] = values
        tests.append(cd_test(grid, design.grids[name], note))
    if len(tests) == 1:
        return tests[0]
    rows = [(test.stat, test.pvalue, test.mean_rho) for test in tests]
    return pd.DataFrame(rows, design.dependents, ["stat", "pvalue", "mean_rho"])


def expression_design(text: str | Design, data: Any, **keys: Any) -> Design:
    """Evaluate a column or an expression, as the dependent variable of a design."""
    if isinstance(text, Design):  # the tests of one table share their variable's design
        return text
    if not isinstance(text, str):
        raise TypeError(
            f"Give a column's name or an expression, and its frame, not a {type(text).__name__}."
        )
    if data is None:
        raise PanelDataError(f"Give the frame that holds {text!r} as the second argument.")
    frame = as_frame(data)
    if text in names_in(frame):
        text = quote(text)
    elif "~" in text:
        raise FormulaError(
            f"The test takes one variable or expression, and {text!r} is a formula. Give one "
            "column's name. (pesaran_cd also takes a fit, and cointegration takes a formula.)"
        )
    if len(parse(f"{text} ~ 1").dependents) > 1:
        raise FormulaError(f"The test takes one variable. For a sum, write I({text}).")
    return PanelModel.from_formula(f"{text} ~ 1", frame, **keys).design


def _expression_grid(text: str, data: Any, **keys: Any) -> FloatArray:
    design = expression_design(text, data, **keys)
    for message in notes_that_bear(design, ignores_spacing=True):
        warn(message)
    grid = np.where(design.complete, design.grids[design.dependents[0]], np.nan)
    _warn_if_most_are_empty(grid, design.panel, design.subset)
    return grid


def _warn_if_most_are_empty(grid: FloatArray, panel: Panel, subset: BoolArray | None) -> None:
    asked = np.any(panel.present if subset is None else subset, axis=0)
    empty, labels = asked & np.isnan(grid).all(axis=0), panel.entities
    if 2 * empty.sum() > asked.sum():
        warn(
            f"Dropped {empty.sum():,} of {asked.sum():,} entities ({labels.name} "
            f"{listing(labels[empty])}), since they have no values."
        )


def _one_column(values: object) -> pd.Series:
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise PanelDataError(
                "The CD test takes one variable. Give one column, or a "
                "name and its frame: pesaran_cd('y', data, entity=, time=)."
            )
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        raise PanelDataError(
            f"Give results, a Series, or a column's name and its frame, not a "
            f"{type(values).__name__}, which has no entities and dates."
        )
    return values


def _series_grid(
    values: Any, data: Any, entity: Hashable | None, time: Hashable | None, subset: Subset
) -> FloatArray:
    series = _one_column(values)
    numbers = as_numbers(series)
    if numbers is None or np.isinf(numbers).any():
        raise PanelDataError(
            "The CD test needs finite numbers. Replace text and infinite values with NaN."
        )
    frame = pd.DataFrame(index=series.index) if data is None else as_frame(data)
    if not frame.index.equals(series.index):
        is_key = frame.index.is_unique and frame.index.nlevels == series.index.nlevels
        if not (is_key and series.index.isin(frame.index).all()):
            raise PanelDataError(
                "The values cannot be matched to rows of data by their index. Give both the same "
                "index, without duplicates."
            )
        frame = frame.loc[series.index]
    # Correlations pair up dates, and do not depend on their spacing.
    panel = Panel.from_frame(frame, entity, time, "rank").checked(takes_lags=False)
    chosen, grid = Selection(subset).grid(frame, panel, caller_namespace()), panel.to_grid(numbers)
    if chosen is not None:
        grid = np.where(chosen, grid, np.nan)
    _warn_if_most_are_empty(grid, panel, chosen)
    return grid
