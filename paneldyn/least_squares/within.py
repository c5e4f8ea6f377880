"""The within (fixed effects) estimator."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Unpack, get_args

from paneldyn._typing import Namespace, Seed, Subset, Weights
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.design.gaps import Gaps
from paneldyn.least_squares.corrections import CorrectedLeastSquares, Correction
from paneldyn.least_squares.engine.dependence import LeastSquaresCov, choose_dependence
from paneldyn.least_squares.within_results import (
    CorrectedMomentsResults,
    JackknifeResults,
    WithinResults,
)
from paneldyn.panel import Frequency

_TITLES = {
    "moments": "Within, with bias-corrected moments",
    "jackknife": "Within, with the half-panel jackknife",
}


class Within(CorrectedLeastSquares):
    """The model of `within`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `within`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.Within(firms["n"], firms[["w", "k"]]).fit().nobs
    1031
    """

    title = "Within (fixed effects) OLS"
    allows_trends = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        correction: Correction = None,
        gaps: Gaps = "raise",
        check_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        if self.design.spec.instruments is not None:
            self.title = "Within (fixed effects) 2SLS"
        self._choose_correction(correction, gaps)
        self._check_instruments(check_instruments)
        if correction is not None:
            self.title = _TITLES[correction]

    @property
    def ignores_spacing(self) -> bool:  # type: ignore[override]
        """Whether the order of the dates matters only to the formula's own lags."""
        return self.correction is None

    def fit(
        self,
        *,
        cov_type: LeastSquaresCov = "robust",
        clusters: Any = None,
        lags: int | None = None,
        small: bool | None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> WithinResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "unadjusted", "clustered", "cosine", "driscoll_kraay", "bootstrap"}
            "robust" clusters by entity, and "unadjusted" is the classical form. "cosine" and
            "driscoll_kraay" allow for any correlation within a date and between nearby dates; the
            second needs many dates. "bootstrap" resamples entities.
        clusters : str, Series or list
            For "clustered": any column, or a list of up to three, as in ``["state", "year"]``.
            For "bootstrap": one that nests entities.
        lags : int, optional
            For "driscoll_kraay": the last lag of Bartlett's kernel. By default, with T dates, it
            is the whole part of 4 (T / 100)^(2/9).
        small : bool, optional
            By default, one-way clustered standard errors have the CR2 correction and Bell and
            McCaffrey's degrees of freedom. True applies Stata's small-sample factor instead, with
            t and F tests. False applies no correction.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap has run for two seconds.
        """
        available = [
            c for c in get_args(LeastSquaresCov) if c != "unadjusted" or not self.correction
        ]
        dependence = choose_dependence(
            self, cov_type, clusters, lags, small, reps, seed, n_jobs, available, progress
        )
        fit = self._least_squares(dependence)
        if self.correction == "moments":
            return CorrectedMomentsResults(self, fit)
        return JackknifeResults(self, fit) if self.correction else WithinResults(self, fit)

    def describe(self) -> dict[str, object]:
        """Return the effects, and the caution about a lag, for the summary."""
        effects = "a linear trend" if self.design.spec.entity_trends else "a constant"
        lines: dict[str, object] = {"Filter": f"{effects} for each entity"}
        if self.correction is None and self._has_uninstrumented_lag():
            lines["Note"] = "a lag's coefficient is biased: Nickell's bias of order 1/T"
        return lines


@estimator(Within)
def within(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    correction: Correction = None,
    gaps: Gaps = "raise",
    check_instruments: bool = True,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> Within:
    """Create the within estimator: OLS or 2SLS with a fixed effect, or a trend, for each entity.

    With a lag of the dependent variable it has Nickell bias, which is of order 1/T.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors``, such as ``"y ~ L.y + x + TimeEffects"``. ``EntityTrends`` gives
        each entity a trend, and ``C(group):TimeEffects`` each group an effect at each date.
        ``absorb(g)`` or ``absorb(g:h)`` removes the effect of any category. For 2SLS, list all
        instruments after a bar, the exogenous regressors too: ``"y ~ x + w | iv(z + w)"``.
    data : DataFrame
        One row for each entity and date, in any order: pandas, polars or Dask.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    correction : {None, "moments", "jackknife"}
        How to remove Nickell bias without instruments. "moments" subtracts it from the normal
        equations. It works with few dates, but needs strictly exogenous regressors, errors that
        are uncorrelated and equally variable over time, and no gaps. "jackknife" compares the
        two halves of each entity's rows. It allows for predetermined regressors, but needs
        about 20 dates.
    gaps : {"raise", "longest"}
        "longest" keeps each entity's longest run of consecutive rows, and the latest of equally
        long runs. Otherwise "moments" refuses a gap, and the other estimators use all rows.
    check_instruments : bool
        Refuse an instrument that is made from the dependent variable and cannot be valid.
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
    Within
        Its `fit` gives `WithinResults`, or with a correction `CorrectedMomentsResults` or
        `JackknifeResults`.

    References
    ----------
    Nickell, S. (1981). Biases in dynamic models with fixed effects. Econometrica 49, 1417-1426.

    Breitung, J., S. Kripfganz and K. Hayakawa (2022). Bias-corrected method of moments estimators
    for dynamic panel data models. Econometrics and Statistics 24, 116-132.

    Dhaene, G. and K. Jochmans (2015). Split-panel jackknife estimation of fixed-effect models.
    Review of Economic Studies 82, 991-1030.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.within("n ~ w + k + TimeEffects", firms, entity="firm", time="year").fit()
    >>> res.nobs, res.n_entities
    (1031, 140)
    """
    return Within.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        correction=correction,
        gaps=gaps,
        check_instruments=check_instruments,
        subset=subset,
        weights=weights,
        freq=freq,
        eval_env=eval_env,
    )
