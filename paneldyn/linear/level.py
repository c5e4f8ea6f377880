"""Level GMM."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, Unpack

import pandas as pd

from paneldyn._options import one_of
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm import LEVEL, Instrument
from paneldyn.linear.filtered_levels import FILTER_NAMES, FilteredLevelModel
from paneldyn.linear.instruments import in_levels
from paneldyn.linear.model import LinearOptions


class LevelGMM(FilteredLevelModel):
    """The level equation alone, instrumented by lagged differences.

    ``gmm(x, 2)`` means the level part of what it means in `SystemGMM`: the difference at lag 1.

    Parameters
    ----------
    endog, exog, instruments, **options
        See `PanelModel` and `LinearModel`, or use ``level_gmm(formula, data, entity=, time=)``.
    levels : {"level", "fre", "kr"}
        Leave the equation as it is, or filter it as `ForwardSystemGMM` does.
    depth : int, optional
        The number of lagged differences in each role and each ``gmm()`` that has no last lag.
        By default one, or all under ``eq="level"``.
    collapse : bool
        Give every GMM-style instrument one column for each lag, not for each date and lag.
    first_step, variance_ratio, sigma
        For "fre" and "kr", as in `ForwardSystemGMM`.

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
        collapse: bool = False,
        first_step: Literal["dfiv", "dfgmm"] | None = None,
        variance_ratio: float | None = None,
        sigma: pd.DataFrame | None = None,
        **options: Unpack[LinearOptions],
    ) -> None:
        self.levels = one_of("levels", levels, ("level", "fre", "kr"))
        super().__init__(endog, exog, instruments, depth=depth, collapse=collapse, **options)
        if "transform" in options:
            raise TypeError("LevelGMM has no transformed equation, so no option 'transform'.")
        if levels != "level":
            self.transform = "fod"
            self._use_filter(first_step, variance_ratio, sigma)
        elif not (first_step is None and variance_ratio is None and sigma is None):
            raise ValueError("first_step=, variance_ratio= and sigma= need levels='fre' or 'kr'.")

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
        return {"Filter": FILTER_NAMES.get(self.levels, "none: the equation in levels")}


level_gmm = LevelGMM.from_formula
