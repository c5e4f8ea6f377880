"""Ahn, Lee and Schmidt's quasi-differencing GMM."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, Unpack

from paneldyn._options import one_of
from paneldyn._typing import FloatArray, Seed
from paneldyn.core.covariance import (
    choose_covariance,
)
from paneldyn.errors import FormulaError, listing
from paneldyn.factor.engine.concentrated import ConcentratedGMM
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.engine.gmm import NonlinearGMM
from paneldyn.factor.engine.moments import Moments
from paneldyn.factor.engine.structures import QuasiDifferences
from paneldyn.factor.instruments import with_predetermined_lags
from paneldyn.factor.model import FactorModel, FactorOptions, FactorSettings, require_memory
from paneldyn.factor.results import FactorResults
from paneldyn.factor.sample import FactorSample
from paneldyn.formula import InstrumentTerm


class QuasiDifferenceGMM(FactorModel):
    """GMM on combinations of each entity's residuals from which the factors cancel.

    It needs a balanced panel. With no bar every regressor is strictly exogenous, except those
    made from the dependent variable, which are predetermined.

    Parameters
    ----------
    endog, exog, instruments, **options
        See `PanelModel` and `FactorModel`, or use
        ``quasi_difference_gmm(formula, data, entity=, time=)``. ``factors="auto"`` is "bic2".
    method : {"concentrated", "general"}, optional
        The concentrated form solves for the factors as eigenvectors, allows any serial
        correlation, and is the default if all instruments are strictly exogenous. The general
        form also takes ``pred()`` and ``endog()``, and its J test allows heteroskedasticity, but
        it needs factors that are far from zero at the last dates.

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
                f"{listing(dated)}. Use method='general', or list only those that are, in exog(), "
                "and pass auto_instruments=False."
            )

    def _terms(self, automatic: bool) -> Sequence[InstrumentTerm]:
        terms = self.design.instruments("exog", automatic)
        has_bar = self.design.spec.instruments is not None
        return terms if has_bar else with_predetermined_lags(self.design, terms)

    def _sample(self, settings: FactorSettings) -> FactorSample:
        sample = super()._sample(settings)
        sample.require_balance(self.title)
        return sample

    def _n_instrumented(self, n_equations: int, n_factors: int) -> int:
        return n_equations - n_factors - self.design.spec.entity_effects

    def _estimator(self, moments: Moments, n_factors: int, start: FloatArray | None) -> Estimator:
        fixed = self.design.spec.entity_effects
        if self.method == "concentrated":
            return ConcentratedGMM(moments, n_factors, fixed, start)
        require_memory(moments, n_factors)
        return NonlinearGMM(QuasiDifferences, moments, n_factors, fixed, start)

    def fit(
        self,
        steps: Steps | None = None,
        *,
        cov_type: str = "robust",
        clusters: Any = None,
        start: Any = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
    ) -> FactorResults:
        """Estimate the model.

        Parameters
        ----------
        steps : {1, 2, "iterate"}
            The concentrated form weights the dates equally in its first step, and then by the
            residuals' covariance; by default it iterates. The general form takes 1 (the default)
            or 2.
        cov_type : {"robust", "unadjusted", "clustered", "bootstrap"}
            "robust" clusters by entity. "unadjusted" is the paper's: for homoskedastic entities
            in the concentrated form, and two steps without Windmeijer's correction in the general
            one. "bootstrap" resamples entities, and holds the number of factors fixed.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities.
        start : array_like or mapping, optional
            Search from these coefficients alone, for the nearest minimum, not from the grid.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.

        Returns
        -------
        FactorResults
        """
        choice = choose_covariance(self, cov_type, clusters, reps, seed, n_jobs)
        allowed: tuple[Steps, ...] = (1, 2) if self.method == "general" else ("iterate", 1, 2)
        steps = one_of("steps", allowed[0] if steps is None else steps, allowed)
        if self.method == "general" and steps == 1 and cov_type == "unadjusted":
            raise ValueError("One step has no classical covariance here: use steps=2 or 'robust'.")
        return self._fit(FactorSettings(steps, choice, start=self._read_start(start)))

    def describe(self) -> dict[str, object]:
        """Return the form and the effects, for the summary."""
        return {"Method": self.method, **super().describe()}


quasi_difference_gmm = QuasiDifferenceGMM.from_formula
