"""Ahn, Lee and Schmidt's quasi-differencing GMM."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Literal, Unpack

from paneldyn._options import flag, one_of
from paneldyn._typing import FloatArray, Namespace, Seed, Subset
from paneldyn.core.covariance import CovType, choose_covariance
from paneldyn.core.entry import estimator
from paneldyn.design import Design
from paneldyn.dynamics.roles import instrument_terms
from paneldyn.errors import FormulaError, listing
from paneldyn.factor.candidates import Candidates, FactorSettings
from paneldyn.factor.cautions import normalisation_warnings, sees_factors
from paneldyn.factor.engine.concentrated import ConcentratedGMM
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.engine.gmm import NonlinearGMM
from paneldyn.factor.engine.observations import Moments, has_room_for
from paneldyn.factor.engine.structures import QuasiDifferences, Unrestricted
from paneldyn.factor.instruments import Depth
from paneldyn.factor.model import FactorModel, FactorOptions, Start, require_room_for
from paneldyn.factor.results import FactorResults, fit_factor_model
from paneldyn.factor.sample import FactorSample
from paneldyn.formula import InstrumentTerm
from paneldyn.panel import Frequency


class QuasiDifferenceGMM(FactorModel):
    """The model of `quasi_difference_gmm`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `quasi_difference_gmm`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.StaticFactors(N=500).draw(seed=1)
    >>> pdyn.QuasiDifferenceGMM(data["y"], data[["x1", "x2"]], factors="auto").fit().n_factors
    2
    """

    title = "Quasi-differencing GMM"
    automatic_rule = "bic2"
    default_max_factors = 4
    in_levels = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        method: Literal["concentrated", "general"] | None = None,
        **options: Unpack[FactorOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        dated = [item.column for item in self.terms if item.first is not None]
        default = "general" if dated else "concentrated"
        chosen = default if method is None else method
        self.method = one_of("method", chosen, ("concentrated", "general"))
        if dated and self.method == "concentrated":
            raise FormulaError(
                f"The concentrated form needs strictly exogenous instruments, unlike "
                f"{listing(dated)}. Use method='general'."
            )

    def _terms(self, automatic: bool) -> Sequence[InstrumentTerm]:
        return instrument_terms(self.design, "exog", automatic)

    def _sample(self, design: Design, settings: FactorSettings) -> FactorSample:
        sample = super()._sample(design, settings)
        sample.require_balance(self.title)
        return sample

    def _estimator(
        self,
        in_levels: bool,
        moments: Moments,
        n_factors: int,
        n_known: int,
        start: FloatArray | None,
    ) -> Estimator:
        if self.method == "concentrated":
            return ConcentratedGMM(moments, n_factors, n_known, start)
        require_room_for(moments, n_factors + n_known)
        return NonlinearGMM(
            Unrestricted if in_levels else QuasiDifferences, moments, n_factors, n_known, start
        )

    def _unrestricted(self, candidates: Candidates, fitted: Estimator) -> Estimator | None:
        """Return FIVU, started at the `fitted` estimate; None if the comparison does not apply."""
        if candidates.in_levels or not fitted.n_factors or fitted.fits_exactly:
            return None
        counts = fitted.n_factors, fitted.n_known
        moments = candidates.level_moments(fitted.n_factors)
        if not has_room_for(moments, sum(counts)):
            return None
        start = fitted.solution(1).params[: fitted.k]
        unrestricted = NonlinearGMM(Unrestricted, moments, *counts, start)
        return unrestricted if unrestricted.is_identified else None

    def _own_warnings(self, candidates: Candidates, fitted: Estimator) -> Iterator[str]:
        """Check the general form against FIVU."""
        if self.method == "general" and (unrestricted := self._unrestricted(candidates, fitted)):
            yield from normalisation_warnings(candidates, fitted, unrestricted)

    def _sees_factors(self, candidates: Candidates, fitted: Estimator) -> bool:
        """Judge the general form by FIVU, whose moments do not vary with the number of factors."""
        if self.method == "concentrated" or candidates.in_levels or fitted.moments.is_dynamic:
            return sees_factors(fitted)
        unrestricted = self._unrestricted(candidates, fitted)
        return unrestricted is None or sees_factors(unrestricted)

    def fit(
        self,
        steps: Steps | None = None,
        *,
        cov_type: CovType = "robust",
        clusters: Any = None,
        weight: Literal["2sls"] | None = None,
        start: Start = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> FactorResults:
        """Estimate the model.

        By default the general form is fitted as FIVU on the same instruments, with a normal-theory
        weight that is updated continuously, and with intervals that allow for weak identification.
        Stating `steps` or `weight` gives Ahn, Lee and Schmidt's own form.

        Parameters
        ----------
        steps : {1, 2, "iterate"}
            The concentrated form weights the dates equally in its first step, and then by the
            residuals' covariance; by default it iterates. The general form takes 1 or 2.
        cov_type : {"robust", "unadjusted", "clustered", "bootstrap"}
            "robust" clusters by entity. "unadjusted" is the paper's: for homoskedastic entities
            in the concentrated form, and two steps without Windmeijer's correction in the general
            one. "bootstrap" resamples entities, and holds the number of factors fixed.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities.
        weight : {"2sls"}, optional
            The paper's weight for the instruments.
        start : array_like or mapping, optional
            Search from these coefficients alone, not from the grid.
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
        allowed: tuple[Steps, ...] = (1, 2) if self.method == "general" else ("iterate", 1, 2)
        is_published = steps is not None or weight is not None
        one_of("weight", "2sls" if weight is None else weight, ("2sls",))
        steps = one_of("steps", allowed[0] if steps is None else steps, allowed)
        if self.method == "general" and steps == 1 and cov_type == "unadjusted":
            raise ValueError("One step has no classical covariance here. Pass steps=2.")
        as_fivu = self.method == "general" and not is_published
        settings = FactorSettings(
            steps,
            choice,
            "normal" if as_fivu else "2sls",
            self._read_start(start),
            is_published,
            inverts_test=as_fivu,
            progress=flag("progress", progress),
        )
        return fit_factor_model(self, settings)

    def describe(self) -> dict[str, object]:
        """Return the form and the effects, for the summary."""
        return {"Method": self.method, **super().describe()}


@estimator(QuasiDifferenceGMM)
def quasi_difference_gmm(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    method: Literal["concentrated", "general"] | None = None,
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
) -> QuasiDifferenceGMM:
    """Create GMM on combinations of each entity's residuals from which the factors cancel.

    It needs a balanced panel. With no bar every regressor is strictly exogenous, except those
    made from the dependent variable, which are predetermined.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors | roles``, such as ``"y ~ x1 + x2"``. ``EntityEffects`` adds a
        fixed effect beside the factors, and ``EntityTrends`` a linear trend too. ``trait:C(year)``
        gives a fixed trait a coefficient for each date.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    method : {"concentrated", "general"}, optional
        The concentrated form solves for the factors as eigenvectors, allows any serial
        correlation, and is the default if all instruments are strictly exogenous. The general
        form also takes ``pred()`` and ``endog()``, and its J test allows heteroskedasticity.
    factors : int or str
        The number of factors, without entity effects and trends; Ahn, Lee and Schmidt's criterion
        "aic", "bic1", "bic2", "j1" or "j2"; or "auto", which is "bic2".
    max_factors : int, optional
        The most factors that a rule may choose; by default 4. A criterion then stops sooner where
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
    QuasiDifferenceGMM
        Its `fit` gives `FactorResults`.

    References
    ----------
    Ahn, S. C., Y. H. Lee and P. Schmidt (2013). Panel data models with multiple time-varying
    individual effects. Journal of Econometrics 174, 1-14.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.StaticFactors(N=500).draw(seed=1)
    >>> res = pdyn.quasi_difference_gmm("y ~ x1 + x2", data, factors="auto").fit()
    >>> res.n_factors, res.params.round(1).to_dict()
    (2, {'x1': 1.0, 'x2': 1.0})
    """
    return QuasiDifferenceGMM.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        method=method,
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
