"""Difference GMM."""

from paneldyn.linear.lagged_levels import LaggedLevelsModel


class DifferenceGMM(LaggedLevelsModel):
    """Arellano and Bond's estimator: the transformed equation, instrumented by lagged levels.

    It follows the conventions of Stata's ``xtabond2, noleveleq``.

    Parameters
    ----------
    endog, exog, instruments, **options
        See `PanelModel` and `LinearModel`, or use
        ``difference_gmm(formula, data, entity=, time=)``.
    transform : {"fd", "fod"}
        First differences, or forward orthogonal deviations, which lose fewer rows to gaps.
    depth : int, optional
        The number of lags in each role and each ``gmm()`` that has no last lag; by default all.
    collapse : bool
        Give every GMM-style instrument one column for each lag, not for each date and lag.

    References
    ----------
    Arellano, M. and S. Bond (1991). Some tests of specification for panel data. Review of
    Economic Studies 58, 277-297.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> formula = "n ~ L.n + w + k | gmm(n, 2) + iv(w + k)"
    >>> res = pdyn.difference_gmm(formula, firms, entity="firm", time="year").fit()
    >>> round(float(res.params["L.n"]), 4), res.nobs
    (0.4327, 751)
    """

    title = "Difference GMM"


difference_gmm = DifferenceGMM.from_formula
