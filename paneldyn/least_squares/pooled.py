"""Pooled least squares: one regression on all rows, with no entity effects."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Unpack

from paneldyn._typing import Namespace, Seed, Subset, Weights
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.errors import FormulaError
from paneldyn.formula import Specification
from paneldyn.least_squares.engine.dependence import LeastSquaresCov, choose_dependence
from paneldyn.least_squares.model import LeastSquares
from paneldyn.least_squares.results import LeastSquaresResults
from paneldyn.panel import Frequency


class Pooled(LeastSquares):
    """The model of `pooled`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `pooled`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> list(pdyn.Pooled(firms["n"], firms[["w", "k"]]).fit().params.index)
    ['Intercept', 'w', 'k']
    """

    title = "Pooled OLS"
    absorbs_constant = False
    ignores_spacing = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        check_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self._check_instruments(check_instruments)
        if self.design.spec.instruments is not None:
            self.title = "Pooled 2SLS"

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        if spec.entity_effects or spec.entity_trends:
            effects = "EntityTrends" if spec.entity_trends else "EntityEffects"
            raise FormulaError(f"Pooled cannot remove {effects}. Use within.")
        super()._check_formula(spec)

    @property
    def _entity_order(self) -> int:
        return 0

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
    ) -> LeastSquaresResults:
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
        dependence = choose_dependence(
            self, cov_type, clusters, lags, small, reps, seed, n_jobs, progress=progress
        )
        return LeastSquaresResults(self, self._least_squares(dependence))

    def describe(self) -> dict[str, object]:
        """Return the caution about a lag, for the summary."""
        if not self._has_uninstrumented_lag():
            return {}
        return {"Note": "a lag's coefficient is biased upward if there are entity effects"}


@estimator(Pooled)
def pooled(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    check_instruments: bool = True,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> Pooled:
    """Create pooled OLS or 2SLS: one regression on all rows, with an intercept.

    If entities have effects of their own, the coefficient of a lag of the dependent variable is
    biased upward. The `within` estimate is biased downward, so the two bracket a credible one.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors``, with ``TimeEffects``, ``C(group):TimeEffects`` or
        ``absorb(g)`` if wanted.
        For 2SLS, list all instruments after a bar, the exogenous regressors too:
        ``"y ~ x + w | iv(z + w)"``. The intercept and the effects instrument themselves.
    data : DataFrame
        One row for each entity and date, in any order: pandas, polars or Dask.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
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
    Pooled
        Its `fit` gives `LeastSquaresResults`.

    References
    ----------
    Bond, S. (2002). Dynamic panel data models: a guide to micro data methods and practice.
    Portuguese Economic Journal 1, 141-162.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.pooled("n ~ L.n + w + k", firms, entity="firm", time="year").fit()
    >>> round(float(res.params["L.n"]), 3)
    0.931
    """
    return Pooled.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        check_instruments=check_instruments,
        subset=subset,
        weights=weights,
        freq=freq,
        eval_env=eval_env,
    )
