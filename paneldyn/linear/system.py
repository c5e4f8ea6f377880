"""System GMM."""

from paneldyn.gmm import LEVEL, TRANSFORMED
from paneldyn.linear.lagged_levels import LaggedLevelsModel


class SystemGMM(LaggedLevelsModel):
    """Blundell and Bond's estimator: `DifferenceGMM` stacked on the equation in levels.

    Lagged differences instrument the level equation, which is valid if each variable's covariance
    with the entity effect is constant over time. It follows the conventions of Stata's xtabond2.

    Parameters
    ----------
    endog, exog, instruments, **options
        See `PanelModel` and `LinearModel`, or use ``system_gmm(formula, data, entity=, time=)``.
    transform, depth, collapse
        As in `DifferenceGMM`. `depth` concerns the transformed equation.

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
    38
    """

    title = "System GMM"
    equations = (TRANSFORMED, LEVEL)
    absorbs_constant = False

    def describe(self) -> dict[str, object]:
        """Return the two equations, for the summary."""
        return {"Filter": f"{super().describe()['Filter']}, stacked on levels"}


system_gmm = SystemGMM.from_formula
