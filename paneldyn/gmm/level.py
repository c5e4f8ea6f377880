"""Level GMM."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, Literal, Unpack

import pandas as pd

from paneldyn._options import one_of
from paneldyn._typing import Namespace, Subset, Weights
from paneldyn.core.entry import estimator
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm.engine import LEVEL, Instrument
from paneldyn.gmm.filtered_levels import FILTER_NAMES, FilteredLevelModel
from paneldyn.gmm.instruments import in_levels
from paneldyn.gmm.model import LinearOptions
from paneldyn.panel import Frequency


class LevelGMM(FilteredLevelModel):
    """The model of `level_gmm`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `level_gmm`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.LevelGMM(firms["n"], firms[["w", "k"]], "exog(w + k)").fit().nobs
    1031
    """

    title = "Level GMM"
    equations = (LEVEL,)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        levels: Literal["level", "fre", "kr"] = "level",
        depth: int | None = None,
        collapse: bool | None = None,
        first_step: Literal["dfiv", "dfgmm"] | None = None,
        variance_ratio: float | None = None,
        sigma: pd.DataFrame | None = None,
        **options: Unpack[LinearOptions],
    ) -> None:
        self.levels = one_of("levels", levels, ("level", "fre", "kr"))
        super().__init__(endog, exog, instruments, depth=depth, collapse=collapse, **options)
        if "transform" in options:
            raise TypeError("LevelGMM has no transformed equation, so no option 'transform'.")
        self.transform = "fd" if levels == "level" else "fod"
        if levels != "level":
            self._use_filter(first_step, variance_ratio, sigma)
        elif not (first_step is None and variance_ratio is None and sigma is None):
            raise ValueError(
                "first_step=, variance_ratio= and sigma= need a level filter. Add levels='fre'."
            )

    def _default_lags(self, n_entities: int) -> tuple[int, bool]:
        return 2, True  # one collapsed lag would leave nothing to test

    def _translate(self, item: InstrumentTerm) -> Iterable[Instrument]:
        depth = item.depth or self.depth
        if item.kind in ("pred", "endog") and self.levels != "level":
            return self._filtered_instruments(item, depth or 1)
        is_open, item = item.last is None, in_levels(item, self.depth)
        if item.kind == "gmm" and item.eq == "both" and is_open and depth and not item.backward:
            first = max(item.first - 1, 0)
            item = replace(item, eq="level", first=first, last=first + depth - 1)
        return self._with_lags(item)

    def describe(self) -> dict[str, object]:
        """Return the filter, for the summary."""
        name = FILTER_NAMES.get(self.levels, "none: the equation in levels")
        return super().describe() | {"Filter": name}


@estimator(LevelGMM)
def level_gmm(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    levels: Literal["level", "fre", "kr"] = "level",
    depth: int | None = None,
    collapse: bool | None = None,
    first_step: Literal["dfiv", "dfgmm"] | None = None,
    variance_ratio: float | None = None,
    sigma: pd.DataFrame | None = None,
    auto_instruments: bool = True,
    check_instruments: bool = True,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> LevelGMM:
    """Create level GMM: the level equation alone, instrumented by lagged differences.

    ``gmm(x, 2)`` means the level part of what it means in `system_gmm`: the difference at lag 1.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors | instruments``, such as ``"y ~ L.y + x | endog(x)"``. With no bar
        every regressor is predetermined.
    data : DataFrame
        One row for each entity and date, in any order: pandas, polars or Dask.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    levels : {"level", "fre", "kr"}
        Leave the equation as it is, or filter it by the covariance of its errors, as
        `forward_system_gmm` does.
    depth : int, optional
        The number of lagged differences in each role and each ``gmm()`` that has no last lag.
        With ``collapse=`` or a written ``gmm()`` the default is one, or all with ``eq="level"``.
    collapse : bool, optional
        Give every GMM-style instrument one column for each lag, not for each date and lag. If
        neither this nor `depth` is stated, and the formula has no bar or only roles, the package
        chooses two collapsed lags. False gives one lag by date.
    first_step : {"dfiv", "dfgmm"}, optional
        The estimator whose residuals give the covariance of the level errors. The default is DFIV,
        which can be very imprecise in a short panel.
    variance_ratio : float, optional
        Skip the first step, and state the variance of the entity effect over that of the error.
        Estimates stay consistent if it is wrong, but tests over-reject if it is far too low.
    sigma : DataFrame, optional
        Skip the first step, and take this covariance of the level errors, labelled by date.
    auto_instruments : bool
        Treat the lags of y as predetermined, unless the formula gives y instruments after the bar.
    check_instruments : bool
        Refuse an instrument that the formula shows to be invalid or empty, and two roles for one
        variable. False fits the model as it is written.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags and instruments.
    weights : str or Series, optional
        Analytic or probability weights.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    LevelGMM
        Its `fit` gives `GMMResults`, and with a filter `FilteredLevelResults`.

    References
    ----------
    Arellano, M. and O. Bover (1995). Another look at the instrumental variable estimation of
    error-components models. Journal of Econometrics 68, 29-51.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> pdyn.level_gmm("n ~ L.n + w | endog(w)", firms, entity="firm", time="year").fit().nobs
    891
    """
    return LevelGMM.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        levels=levels,
        depth=depth,
        collapse=collapse,
        first_step=first_step,
        variance_ratio=variance_ratio,
        sigma=sigma,
        auto_instruments=auto_instruments,
        check_instruments=check_instruments,
        subset=subset,
        weights=weights,
        freq=freq,
        eval_env=eval_env,
    )
