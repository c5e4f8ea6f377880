"""Forward system GMM: SYS(FOD&FRE) and SYS(FOD&KR)."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from paneldyn._options import one_of
from paneldyn._typing import Namespace, Subset, Weights
from paneldyn.core.covariance import CovType
from paneldyn.core.entry import estimator
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm.default_instruments import ENTITIES_PER_MOMENT, count_instrumented
from paneldyn.gmm.engine import LEVEL, TRANSFORMED, Instrument, Steps
from paneldyn.gmm.filtered_levels import FILTER_NAMES, FilteredLevelModel
from paneldyn.gmm.instruments import require_role_for_depth
from paneldyn.gmm.model import LinearOptions
from paneldyn.panel import Frequency

_DEPTH = 3


class ForwardSystemGMM(FilteredLevelModel):
    """The model of `forward_system_gmm`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `forward_system_gmm`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> model = pdyn.ForwardSystemGMM(firms["n"], firms["w"], "exog(w)", variance_ratio=2.0)
    >>> model.fit().n_entities
    140
    """

    title = "Forward system GMM"
    equations = (TRANSFORMED, LEVEL)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        levels: Literal["fre", "kr"] = "fre",
        depth: int | Literal["auto"] | None = "auto",
        collapse: bool | None = None,
        first_step: Literal["dfiv", "dfgmm"] | None = None,
        variance_ratio: float | None = None,
        sigma: pd.DataFrame | None = None,
        **options: Unpack[LinearOptions],
    ) -> None:
        self.levels = one_of("levels", levels, ("fre", "kr"))
        if depth != "auto" and collapse is None:
            collapse = False  # even depth=None, which asks for all lags, is the user's choice
        lags = None if depth == "auto" else depth
        super().__init__(endog, exog, instruments, depth=lags, collapse=collapse, **options)
        if depth == "auto" and not self.has_default_instruments:
            self.depth = _DEPTH
        if "transform" in options:
            raise TypeError(
                "ForwardSystemGMM always filters forward: it has no option 'transform'."
            )
        self.transform = "fod"
        self._use_filter(first_step, variance_ratio, sigma)

    def _check_depth(self) -> None:
        if self.depth not in (_DEPTH, None):
            require_role_for_depth(self.terms, self.depth)

    def _default_lags(self, n_entities: int) -> tuple[int, bool]:
        # Each date but the first has up to three lags, and a difference for the level equation.
        earlier = np.arange(1, np.count_nonzero(self.design.complete_dates))
        n_slopes = count_instrumented(self.design, self.terms)
        by_date = n_slopes * np.sum(np.minimum(earlier, _DEPTH) + 1)
        if by_date * ENTITIES_PER_MOMENT <= n_entities:
            return _DEPTH, False
        return super()._default_lags(n_entities)

    def _default_cov_type(self, steps: Steps) -> CovType:
        is_by_date = self.has_default_instruments and not self.collapse
        return self._doubly_corrected_if_known(steps) if is_by_date else "robust"

    def _translate(self, item: InstrumentTerm) -> Iterable[Instrument]:
        return self._filtered_instruments(item, level_depth=1)

    def describe(self) -> dict[str, object]:
        """Return the two filters, for the summary."""
        levels = FILTER_NAMES[self.levels]
        name = f"forward orthogonal deviations, stacked on {levels} levels"
        return super().describe() | {"Filter": name}


@estimator(ForwardSystemGMM)
def forward_system_gmm(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    levels: Literal["fre", "kr"] = "fre",
    depth: int | Literal["auto"] | None = "auto",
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
) -> ForwardSystemGMM:
    """Create system GMM whose level equation is filtered forward, to keep its instruments strong.

    When the entity effects vary much more than the errors, the level equation of `system_gmm` has
    weak instruments and a large bias. Here forward orthogonal deviations are stacked on a level
    equation from which a forward GLS filter has removed most of the effect.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors | instruments``, such as ``"y ~ L.y + x | endog(x)"``. With no bar
        every regressor is predetermined.
    data : DataFrame
        One row for each entity and date, in any order: pandas, polars or Dask.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    levels : {"fre", "kr"}
        The covariance of the level errors: random effects with a variance for each date, or
        unrestricted. If that estimate is not positive definite, the fit takes the other form, or
        failing that one variance for all dates. The summary and `levels_used` say which.
    depth : int, None or "auto"
        The lags of each role in the transformed equation; None for all. The level equation has one.
    collapse : bool, optional
        Give every GMM-style instrument one column for each lag, not for each date and lag. If
        neither this nor `depth` is stated, and the formula has no bar or only roles, the package
        chooses three lags by date if those give at most one column for ten entities, and otherwise
        the collapsed lags of `system_gmm`. Both are centred. False gives three lags by date.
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
    ForwardSystemGMM
        Its `fit` gives `FilteredLevelResults`.

    References
    ----------
    Qi, M. (2017). Essays on dynamic panel data analysis, chapter 3. Hiroshima University.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.forward_system_gmm("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.nobs, res.levels_used, list(res.first_step.index)
    (751, 'fre', ['L.n', 'w'])
    """
    return ForwardSystemGMM.from_formula(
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
