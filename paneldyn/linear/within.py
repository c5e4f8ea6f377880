"""The within (fixed effects) estimator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Unpack

from paneldyn.core.model import DataOptions
from paneldyn.errors import IdentificationError
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm import Estimation, Instrument
from paneldyn.linear.model import LinearModel, Settings
from paneldyn.linear.results import LinearResults
from paneldyn.panel import Sample


class Within(LinearModel):
    """OLS with a fixed effect, or a linear trend, for each entity.

    It is the baseline. With a lag of the dependent variable it has a bias of order 1/T.

    Parameters
    ----------
    endog, exog, **options
        See `PanelModel`, or use ``within(formula, data, entity=, time=)``.

    References
    ----------
    Nickell, S. (1981). Biases in dynamic models with fixed effects. Econometrica 49, 1417-1426.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.within("n ~ w + k + TimeEffects", firms, entity="firm", time="year").fit()
    >>> res.nobs, res.n_entities
    (1031, 140)
    """

    title = "Within (fixed effects) OLS"
    allows_trends = True
    allows_instruments = False
    allowed_steps = (1,)
    results_class = LinearResults

    def __init__(self, endog: Any, exog: Any = None, **options: Unpack[DataOptions]) -> None:
        if "auto_instruments" in options:
            raise TypeError("Within uses no instruments, so it has no option 'auto_instruments'.")
        super().__init__(endog, exog, **options)

    def _translate(self, item: InstrumentTerm) -> Iterator[Instrument]:
        # OLS on forward deviations is the within estimator, since F'F is the within projection.
        return (Instrument(name, item.group, "filtered") for name in self.design.columns[item.term])

    def _sample(self, estimation: Estimation) -> Sample:
        # Every complete row counts, as in linearmodels, though each effect uses one up.
        entities = estimation.moments.sums.instrumented_entities
        return self.design.sample({}, entities, dropped_columns=estimation.dropped)

    def small_sample(
        self, estimation: Estimation, settings: Settings, nobs: int
    ) -> tuple[float, int | None]:
        """Return the factor for the covariance, and degrees of freedom net of the effects."""
        df_resid = estimation.variance_rows - len(estimation.names)
        if df_resid < 1:
            raise IdentificationError(
                "The entity effects and the regressors leave no degrees of freedom. Use fewer "
                "regressors or more dates."
            )
        factor, df = super().small_sample(estimation, settings, nobs)
        return factor, df and (df - 1 if settings.robust else df_resid)

    def _instrument_warnings(self, estimation: Estimation, settings: Settings) -> Iterator[str]:
        return iter(())

    def describe(self) -> dict[str, object]:
        """Return the effects, for the summary."""
        effects = "a linear trend" if self.design.spec.entity_trends else "a constant"
        bias = "; with lags of the dependent variable the estimates have a bias of order 1/T"
        return {"Filter": f"{effects} for each entity{bias * self.design.is_dynamic()}"}


within = Within.from_formula
