"""System GMM."""

from collections.abc import Hashable
from typing import Any, Literal

from paneldyn._typing import Namespace, Subset, Weights
from paneldyn.core.entry import estimator
from paneldyn.gmm.engine import LEVEL, TRANSFORMED
from paneldyn.gmm.model import LaggedLevelsModel
from paneldyn.gmm.results import GMMResults
from paneldyn.panel import Frequency


class SystemGMM(LaggedLevelsModel[GMMResults]):
    """The model of `system_gmm`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `system_gmm`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.SystemGMM(firms["n"], firms[["w", "k"]], "exog(w + k)").fit().nobs
    1031
    """

    title = "System GMM"
    allows_nonlinear_moments = True
    equations = (TRANSFORMED, LEVEL)
    absorbs_constant = False
    subset_after_filter = True

    def describe(self) -> dict[str, object]:
        """Return the two equations, for the summary."""
        facts = super().describe()
        return facts | {"Filter": f"{facts['Filter']}, stacked on levels"}


@estimator(SystemGMM)
def system_gmm(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    transform: Literal["fd", "fod"] | None = None,
    depth: int | None = None,
    collapse: bool | None = None,
    auto_instruments: bool = True,
    check_instruments: bool = True,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> SystemGMM:
    """Create Blundell and Bond's estimator: difference GMM stacked on the equation in levels.

    Lagged differences instrument the level equation, which is valid if each variable's covariance
    with the entity effect is constant over time. Written instruments follow Stata's xtabond2.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors | instruments``, such as ``"y ~ L.y + x | gmm(y, 2) + iv(x)"``.
        With no bar every regressor is predetermined.
    data : DataFrame
        One row for each entity and date, in any order: pandas, polars or Dask.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    transform : {"fd", "fod"}
        First differences, or forward orthogonal deviations, which lose fewer rows to gaps. By
        default "fod" where the package chooses the instruments, and otherwise "fd".
    depth : int, optional
        The number of lags in each role and each ``gmm()`` that has no last lag. It concerns the
        transformed equation.
    collapse : bool, optional
        Give every GMM-style instrument one column for each lag, not for each date and lag. If
        neither this nor `depth` is stated, and the formula has no bar or only roles, the package
        chooses up to four collapsed lags of centred variables. False gives all lags by date.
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
    SystemGMM
        Its `fit` gives `GMMResults`.

    References
    ----------
    Blundell, R. and S. Bond (1998). Initial conditions and moment restrictions in dynamic panel
    data models. Journal of Econometrics 87, 115-143.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> formula = "n ~ L.n + w + k | exog(w + k)"
    >>> pdyn.system_gmm(formula, firms, entity="firm", time="year").fit().n_instruments
    8
    """
    return SystemGMM.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        transform=transform,
        depth=depth,
        collapse=collapse,
        auto_instruments=auto_instruments,
        check_instruments=check_instruments,
        subset=subset,
        weights=weights,
        freq=freq,
        eval_env=eval_env,
    )
