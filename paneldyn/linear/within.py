"""The within (fixed effects) estimator."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from paneldyn._typing import FloatArray, Namespace, Subset, Weights
from paneldyn.core.dynamics import read_dynamics
from paneldyn.core.entry import estimator
from paneldyn.core.influence import Influence
from paneldyn.core.model import DataOptions
from paneldyn.errors import IdentificationError
from paneldyn.filters import deviations
from paneldyn.formula import InstrumentTerm
from paneldyn.formula.partitioned import PartitionedDesign
from paneldyn.gmm import TRANSFORMED, Estimation, Instrument, Steps
from paneldyn.gmm.layout import Instrumented
from paneldyn.linear.model import LinearModel, Settings
from paneldyn.linear.results import LinearResults
from paneldyn.panel import Frequency, Sample


class Within(LinearModel[LinearResults]):
    """The model of `within`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog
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
        on_dask = isinstance(self.design, PartitionedDesign)
        used = estimation.moments.sums.instrumented_entities if on_dask else self.design.complete
        return self.design.sample({}, used, dropped_columns=estimation.dropped)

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
        if df is None:
            return factor, None
        return factor, df - 1 if settings.robust else df_resid

    def _influence(self, estimation: Estimation, steps: Steps) -> Influence:
        # By entity, forward deviations and deviations from the mean give the same scores. By date
        # they do not, and the latter are the ones that least squares with dummies has.
        influence = estimation.influence(steps)
        by_date = partial(_demeaned_by_date, estimation.residual_weights(estimation.first))
        return replace(influence, scores=replace(influence.scores, by_date=by_date))

    def _instrument_warnings(self, estimation: Estimation, settings: Settings) -> Iterator[str]:
        return iter(())

    def describe(self) -> dict[str, object]:
        """Return the effects, for the summary."""
        effects = "a linear trend" if self.design.spec.entity_trends else "a constant"
        line = f"{effects} for each entity"
        if read_dynamics(self.design).is_dynamic:
            line += "; with lags of the dependent variable the estimates have a bias of order 1/T"
        return {"Filter": line}


def _demeaned_by_date(weights: FloatArray, rows: Instrumented) -> FloatArray:
    """Return each date's products of the demeaned regressors and residuals, over the entities."""
    scheme, layout = rows.scheme, rows.layout
    values, known = rows.sample(scheme.required[TRANSFORMED])
    net = np.stack(
        [
            np.nan_to_num(deviations.within(np.where(known, grid, np.nan), scheme.order))
            for grid in values.swapaxes(0, 1)
        ]
    )
    regressors = [scheme.filtered.index(layout.instruments[i].column) for i in layout.origin]
    residuals = np.tensordot(weights[0], net[: len(scheme.columns)], 1)
    return np.einsum("jtn,tn->jt", net[regressors], residuals)


@estimator(Within)
def within(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> Within:
    """Create the within estimator: OLS with a fixed effect, or a linear trend, for each entity.

    It is the baseline. With a lag of the dependent variable it has a bias of order 1/T.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors``, such as ``"y ~ L.y + x + TimeEffects"``. ``EntityTrends`` gives
        each entity a trend.
    data : DataFrame
        One row for each entity and date, in any order: pandas, polars or Dask.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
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
        Its `fit` gives `LinearResults`.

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
    return Within.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        subset=subset,
        weights=weights,
        freq=freq,
        eval_env=eval_env,
    )
