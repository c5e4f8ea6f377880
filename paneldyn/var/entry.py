"""`granger_var`, which gives a VAR on series or on a panel."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal, overload

from paneldyn._options import flag
from paneldyn._typing import Namespace, Subset, Weights
from paneldyn.core.entry import estimator
from paneldyn.panel import Frequency
from paneldyn.var.model import GrangerVAR
from paneldyn.var.panel import PanelVAR
from paneldyn.var.series import SeriesVAR
from paneldyn.var.stata import StataVAR


@overload
def granger_var(
    formula: str,
    data: Any,
    *,
    stata: Literal[True],
    entity: Hashable | None = ...,
    time: Hashable | None = ...,
    lags: int | Sequence[int] | Literal["aic", "bic", "hqic"] = ...,
    max_lags: int | None = ...,
    transform: Literal["fod", "fd"] | None = ...,
    instlags: str | Sequence[int] | None = ...,
    gmmstyle: bool = ...,
    check_instruments: bool | None = ...,
    subset: Subset = ...,
    freq: Frequency = ...,
    eval_env: Namespace = ...,
) -> StataVAR: ...


@overload
def granger_var(
    formula: str,
    data: Any,
    *,
    entity: str | int,
    time: Hashable | None = ...,
    lags: int | Sequence[int] | Literal["aic", "bic", "hqic"] = ...,
    max_lags: int | None = ...,
    transform: Literal["fod", "fd"] | None = ...,
    depth: int | None = ...,
    collapse: bool | None = ...,
    instruments: Literal["levels", "bod"] | None = ...,
    check_instruments: bool | None = ...,
    subset: Subset = ...,
    weights: Weights = ...,
    freq: Frequency = ...,
    eval_env: Namespace = ...,
) -> PanelVAR: ...


@overload
def granger_var(
    formula: str,
    data: Any,
    *,
    time: str | int,
    lags: int | Sequence[int] | Literal["aic", "bic", "hqic", "lr"] = ...,
    max_lags: int | None = ...,
    fill: Literal["kalman"] | None = ...,
    subset: Subset = ...,
    freq: Frequency = ...,
    eval_env: Namespace = ...,
) -> SeriesVAR: ...


# With neither key the frame's index decides, which a type checker cannot see.
@overload
def granger_var(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = ...,
    time: Hashable | None = ...,
    lags: int | Sequence[int] | Literal["aic", "bic", "hqic", "lr"] = ...,
    max_lags: int | None = ...,
    fill: Literal["kalman"] | None = ...,
    transform: Literal["fod", "fd"] | None = ...,
    depth: int | None = ...,
    collapse: bool | None = ...,
    instruments: Literal["levels", "bod"] | None = ...,
    check_instruments: bool | None = ...,
    stata: bool = ...,
    instlags: str | Sequence[int] | None = ...,
    gmmstyle: bool = ...,
    subset: Subset = ...,
    weights: Weights = ...,
    freq: Frequency = ...,
    eval_env: Namespace = ...,
) -> GrangerVAR: ...


@estimator(GrangerVAR)
def granger_var(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int | Sequence[int] | Literal["aic", "bic", "hqic", "lr"] = 1,
    max_lags: int | None = None,
    fill: Literal["kalman"] | None = None,
    transform: Literal["fod", "fd"] | None = None,
    depth: int | None = None,
    collapse: bool | None = None,
    instruments: Literal["levels", "bod"] | None = None,
    check_instruments: bool | None = None,
    stata: bool = False,
    instlags: str | Sequence[int] | None = None,
    gmmstyle: bool = False,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> GrangerVAR:
    """Create a vector autoregression with Granger tests, on single series or on a panel.

    Series are fitted by least squares. With `entity`, or a frame indexed by (entity, time), it is
    a panel VAR with fixed effects, fitted by GMM.

    Parameters
    ----------
    formula : str
        ``system ~ exogenous terms``, such as ``"gdp + cons ~ 1"`` or, on a panel,
        ``"spend + tax ~ TimeEffects"``. The lags are added for you. On a panel a bar gives
        covariates other roles, as in ``"spend + tax ~ grants | pred(grants)"`` or ``endog()``.
    data : DataFrame
        One row for each date, or for each entity and date, in any order.
    entity, time : str, optional
        Columns or index levels; by default the index.
    lags : int, list of int, or {"aic", "bic", "hqic", "lr"}
        The number of lags; a list such as ``[1, 10]`` for those lags alone; or the criterion that
        chooses the number from 1 to `max_lags`. Panels use Andrews and Lu's moment selection
        criteria. "lr", for series, takes the longest lag that is significant at 5%.
    max_lags : int, optional
        The longest lag that a criterion considers; by default it follows the number of dates.
    fill : {None, "kalman"}
        Series only. Fill the system's gaps with the smoother of a second-order random walk.
    transform : {"fod", "fd"}
        Panels only. Forward orthogonal deviations, the default, or first differences.
    depth : int, optional
        Panels only. The number of lags of each variable that instrument an equation. If only
        `collapse` is given, all lags do. With ``instruments="bod"`` the default is 1.
    collapse : bool, optional
        Panels only. Give the instruments one column for each lag, not for each date and lag. If
        neither this nor `depth` is stated, the package chooses a few collapsed lags of the centred
        levels. False gives all lags by date.
    instruments : {"levels", "bod"}
        Panels only. Earlier levels of the system, the default, or the backward deviations of its
        lags, as in `dfgmm`.
    check_instruments : bool
        Panels only. False fits instruments that the formula shows to be invalid or empty.
    stata : bool
        Panels only. Follow Stata's pvar in the instruments, the weights, the standard errors, the
        covariance of the shocks and the criteria for the lags. ``TimeEffects`` is then its ``td``.
    instlags : str or list of int, optional
        With `stata`: the lags of the system that instrument, such as ``"1/4"`` or ``[1, 2, 4]``.
        By default 1 to p for p lags, or p + 1 to 2p under first differences.
    gmmstyle : bool
        With `stata`: put zero for a missing instrument, and so keep its row.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags and instruments.
    weights : str or Series, optional
        Panels only. Analytic or probability weights.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    SeriesVAR, PanelVAR or StataVAR
        Its `fit` gives `SeriesVARResults`, `PanelVARResults` or `StataVARResults`.

    References
    ----------
    Granger, C. W. J. (1969). Investigating causal relations by econometric models and
    cross-spectral methods. Econometrica 37, 424-438.

    Holtz-Eakin, D., W. Newey and H. S. Rosen (1988). Estimating vector autoregressions with
    panel data. Econometrica 56, 1371-1395.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> model = pdyn.granger_var("n + w ~ TimeEffects", firms, entity="firm", time="year", depth=2)
    >>> model.fit().granger(cause="w", effect="n")
    Granger: chi2(1) = ...
    H0: w does not help predict n
    """
    # These options suit only series or only panels, so only those given are passed on.
    own: dict[str, object] = {"fill": fill, "transform": transform, "depth": depth}
    own |= {"collapse": collapse, "instruments": instruments, "weights": weights}
    own |= {"check_instruments": check_instruments, "instlags": instlags}
    own |= {"stata": flag("stata", stata) or None, "gmmstyle": flag("gmmstyle", gmmstyle) or None}
    options = {name: value for name, value in own.items() if value is not None}
    shared = {"subset": subset, "freq": freq, "lags": lags, "max_lags": max_lags}
    return GrangerVAR.from_formula(
        formula, data, entity=entity, time=time, eval_env=eval_env, **shared, **options
    )
