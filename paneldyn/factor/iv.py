"""Robertson and Sarafidis' factor IV estimators."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, ClassVar, Literal

from paneldyn._options import flag, one_of
from paneldyn._typing import FloatArray, Namespace, Seed, Subset
from paneldyn.core.covariance import CovType, choose_covariance
from paneldyn.core.entry import estimator
from paneldyn.errors import Note
from paneldyn.factor.candidates import Candidates, FactorSettings
from paneldyn.factor.cautions import disagreement_warnings
from paneldyn.factor.engine.estimator import Estimator
from paneldyn.factor.engine.gmm import NonlinearGMM
from paneldyn.factor.engine.observations import Moments
from paneldyn.factor.engine.specification_tests import SEQUENTIAL
from paneldyn.factor.engine.structures import Restricted, Structure, Unrestricted
from paneldyn.factor.instruments import Depth
from paneldyn.factor.model import FactorModel, Start, require_room_for
from paneldyn.factor.results import FactorResults, fit_factor_model
from paneldyn.panel import Frequency


class FactorIV(FactorModel):
    """IV on the moments E[z_is u_it] = g_s'f_t, with g_s = cov(z_is, loadings)."""

    automatic_rule = SEQUENTIAL
    default_max_factors = 3
    in_levels = True
    structure: ClassVar[type[Structure]]
    default_weight: ClassVar[str]

    def _estimator(
        self,
        in_levels: bool,
        moments: Moments,
        n_factors: int,
        n_known: int,
        start: FloatArray | None,
    ) -> Estimator:
        require_room_for(moments, n_factors + n_known)
        # With no effects there is nothing to restrict, and the unrestricted form is linear.
        structure = self.structure if n_factors or n_known else Unrestricted
        return NonlinearGMM(structure, moments, n_factors, n_known, start)

    def fit(
        self,
        steps: Literal[1, 2] | None = None,
        *,
        cov_type: CovType = "robust",
        clusters: Any = None,
        weight: Literal["2sls", "identity"] | None = None,
        start: Start = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> FactorResults:
        """Estimate the model.

        By default FIVR has a normal-theory weight that is updated continuously. FIVU, and FIVR
        with entity effects or trends, use the 2SLS weight. The p-values and intervals come
        from a test that allows for weak identification. Stating `steps` or `weight` gives Robertson
        and Sarafidis' estimator, with Wald's intervals.

        Parameters
        ----------
        steps : {1, 2}, optional
            A second step gains little in samples of a few hundred. J always comes from it.
        cov_type : {"robust", "clustered", "bootstrap", "unadjusted"}
            "robust" clusters by entity, with Windmeijer's correction after two steps.
            "unadjusted" omits that correction, as the papers do. "bootstrap" resamples entities,
            and holds the number of factors fixed.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities.
        weight : {"2sls", "identity"}, optional
            The first step's weight. The identity is the paper's, and makes the estimates depend
            on the units of the variables.
        start : array_like or mapping, optional
            Search from one point, not from the grid: the principal components of the residuals at
            these coefficients. FIVU solves for the coefficients again before its first move, so
            it need not end at the minimum that is nearest to them.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the search, the bootstrap or the later scan for the intervals
            has run for two seconds.

        Returns
        -------
        FactorResults
        """
        choice = choose_covariance(self, cov_type, clusters, reps, seed, n_jobs)
        is_published = steps is not None or weight is not None
        chosen = one_of("steps", 1 if steps is None else steps, (1, 2))
        if chosen == 1 and cov_type == "unadjusted":
            raise ValueError("One step has no classical covariance here. Pass steps=2.")
        first = one_of("weight", "2sls" if weight is None else weight, ("2sls", "identity"))
        settings = FactorSettings(
            chosen,
            choice,
            first if is_published else self.default_weight,
            self._read_start(start),
            is_published,
            inverts_test=not is_published,
            progress=flag("progress", progress),
        )
        return fit_factor_model(self, settings)


class FIVU(FactorIV):
    """The model of `fivu`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `fivu`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.StaticFactors(N=500).draw(seed=1)
    >>> pdyn.FIVU(data["y"], data[["x1", "x2"]], factors=2).fit().n_factors
    2
    """

    title = "Factor IV, unrestricted (FIVU)"
    structure = Unrestricted
    default_weight = "2sls"

    def _own_warnings(self, candidates: Candidates, fitted: Estimator) -> Iterator[str]:
        """Check Wald's intervals against FIVR, which seldom has the same spurious minimum."""
        if candidates.settings.inverts_test:
            return
        if fitted.n_factors and fitted.moments.is_dynamic and not fitted.fits_exactly:
            counts = fitted.n_factors, fitted.n_known
            restricted = NonlinearGMM(Restricted, fitted.moments, *counts, fitted.start)
            yield from disagreement_warnings(candidates, fitted, restricted)


class FIVR(FactorIV):
    """The model of `fivr`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `fivr`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> regressors = data[["x"]].assign(lag=data["y"].groupby("entity").shift())
    >>> pdyn.FIVR(data["y"], regressors).fit().params.round(1).to_dict()
    {'x': 0.5, 'lag': 0.5}
    """

    title = "Factor IV, restricted (FIVR)"
    structure = Restricted
    default_weight = "normal"
    advice_if_unbounded = ""

    def _advice_on_rejection(self) -> str:
        return (
            f"{super()._advice_on_rejection()} If fivu's J test passes, what fails is FIVR's extra "
            "assumption, that the loadings are fixed and uncorrelated with the errors."
        )

    def _own_warnings(self, candidates: Candidates, fitted: Estimator) -> Iterator[str]:
        if not fitted.moments.is_dynamic and fitted.n_factors + fitted.n_known:
            name = self.endog_names
            yield Note(
                f"FIVR restricts nothing here and equals FIVU, because no lag of {name} is an "
                f"instrument. If the errors are serially uncorrelated, add endog({name}) to the "
                "roles after the bar."
            )


@estimator(FIVU)
def fivu(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    factors: int | str = 1,
    max_factors: int | None = None,
    depth: Depth = None,
    demean: bool = True,
    balanced: bool = False,
    auto_instruments: bool = True,
    check_instruments: bool = True,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> FIVU:
    """Create the unrestricted factor IV estimator, for short panels with common shocks.

    It estimates the factors, and each instrument's covariances with the loadings, beside the
    coefficients. With a lag of the dependent variable `fivr` is far more precise, and the
    intervals here are often wide or unbounded.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors | roles``, such as ``"y ~ L.y + x | exog(x)"``. With no bar every
        regressor is predetermined. ``EntityEffects`` adds a fixed effect beside the factors, and
        ``EntityTrends`` a linear trend too.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    factors : int or str
        The number of factors, without entity effects and trends; Ahn, Lee and Schmidt's criterion
        "aic", "bic1", "bic2", "j1" or "j2"; or "auto", which takes the first number that the J
        test does not reject at level min(0.1, 10 / N), each with its own default depth.
    max_factors : int, optional
        The most factors that a rule may choose; by default 3. A criterion then stops sooner where
        the instruments for more factors would outnumber half of the entities.
    depth : int or "all", optional
        The number of lags of each ``pred()`` and ``endog()`` variable that instrument an equation.
        By default 2n + 2 for the dependent variable and 2n + 1 for the others, where n is the
        number of factors, plus 1 for ``EntityEffects`` or 2 for ``EntityTrends``.
    demean : bool
        Allow for time effects, by subtracting each date's mean from every variable. If False,
        time effects or an intercept in the true model count as one more factor.
    balanced : bool
        Leave out the entities that are not observed at every date.
    auto_instruments : bool
        Take the lags of y as predetermined, unless y itself has instruments after the bar.
    check_instruments : bool
        Refuse an instrument that the formula shows to be invalid or empty, and two roles for one
        variable. False fits the model as it is written.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags and instruments.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    FIVU
        Its `fit` gives `FactorResults`.

    References
    ----------
    Robertson, D. and V. Sarafidis (2015). IV estimation of panels with factor residuals. Journal
    of Econometrics 185, 526-541.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> res = pdyn.fivu("y ~ L.y + x", data, factors="auto").fit()
    >>> res.n_factors, res.params.round(1).to_dict()
    (1, {'L.y': 0.5, 'x': 0.5})
    """
    return FIVU.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        factors=factors,
        max_factors=max_factors,
        depth=depth,
        demean=demean,
        balanced=balanced,
        auto_instruments=auto_instruments,
        check_instruments=check_instruments,
        subset=subset,
        freq=freq,
        eval_env=eval_env,
    )


@estimator(FIVR)
def fivr(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    factors: int | str = 1,
    max_factors: int | None = None,
    depth: Depth = None,
    demean: bool = True,
    balanced: bool = False,
    auto_instruments: bool = True,
    check_instruments: bool = True,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> FIVR:
    """Create the restricted factor IV estimator, for short dynamic panels with common shocks.

    If the loadings are uncorrelated with the errors, the model itself ties the factors to the
    variables' covariances with the loadings. Imposing that makes the estimates more precise than
    those of `fivu`, and much less prone to spurious minima.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors | roles``, such as ``"y ~ L.y + x | exog(x)"``. With no bar every
        regressor is predetermined. ``EntityEffects`` adds a fixed effect beside the factors, and
        ``EntityTrends`` a linear trend too.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    factors : int or str
        The number of factors, without entity effects and trends; Ahn, Lee and Schmidt's criterion
        "aic", "bic1", "bic2", "j1" or "j2"; or "auto", which takes the first number that the J
        test does not reject at level min(0.1, 10 / N), each with its own default depth.
    max_factors : int, optional
        The most factors that a rule may choose; by default 3. A criterion then stops sooner where
        the instruments for more factors would outnumber half of the entities.
    depth : int or "all", optional
        The number of lags of each ``pred()`` and ``endog()`` variable that instrument an equation.
        By default 2n + 2 for the dependent variable and 2n + 1 for the others, where n is the
        number of factors, plus 1 for ``EntityEffects`` or 2 for ``EntityTrends``.
    demean : bool
        Allow for time effects, by subtracting each date's mean from every variable. If False,
        time effects or an intercept in the true model count as one more factor.
    balanced : bool
        Leave out the entities that are not observed at every date.
    auto_instruments : bool
        Take the lags of y as predetermined, unless y itself has instruments after the bar.
    check_instruments : bool
        Refuse an instrument that the formula shows to be invalid or empty, and two roles for one
        variable. False fits the model as it is written.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags and instruments.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    FIVR
        Its `fit` gives `FactorResults`.

    References
    ----------
    Robertson, D. and V. Sarafidis (2015). IV estimation of panels with factor residuals. Journal
    of Econometrics 185, 526-541.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> res = pdyn.fivr("y ~ L.y + x", data).fit()
    >>> res.n_instruments, res.hansen.df
    (56, 34)
    """
    return FIVR.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        factors=factors,
        max_factors=max_factors,
        depth=depth,
        demean=demean,
        balanced=balanced,
        auto_instruments=auto_instruments,
        check_instruments=check_instruments,
        subset=subset,
        freq=freq,
        eval_env=eval_env,
    )
