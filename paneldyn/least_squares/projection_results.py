"""The results of local projections."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn

import pandas as pd

from paneldyn._limits import within_limit
from paneldyn.core.covariance import Covariance
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.pyplot import pyplot
from paneldyn.display.table import Table
from paneldyn.errors import FormulaError, NotApplicableError, PanelWarning
from paneldyn.formula.names import find_name
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.least_squares.engine.first_stage import STAGE_HEADER, STRENGTH_COLUMNS, Stage
from paneldyn.least_squares.model import LeastSquares
from paneldyn.panel import Sample


class ShockRegressions(LeastSquares):
    """What the results need to know of `LocalProjections`: the shock, and the last horizon."""

    shock: str
    horizons: int


class LocalProjectionResults(PanelResults):
    """Results of `local_projections`: the response at each horizon, with their joint covariance.

    Attributes
    ----------
    params : Series
        The responses, called h0, h1 and so on. So ``nlcom("h0 + h1 + h2")`` is a cumulative one,
        and ``wald_test("h1 = h2")`` compares two.
    nobs, n_entities, sample
        Those of horizon 0.
    by_horizon : DataFrame
        The `nobs` and the `entities` of each horizon.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.local_projections("n ~ w + L.n + TimeEffects", firms, horizons=2).fit()
    >>> list(res.params.index), list(res.response().columns)
    (['h0', 'h1', 'h2'], ['estimate', 'std_error', 'lower', 'upper'])
    """

    model: ShockRegressions
    _stored: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        model: ShockRegressions,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
        *,
        counts: Sequence[tuple[int, int]],
        stages: Sequence[Sequence[Stage]],
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self.by_horizon = pd.DataFrame(counts, columns=["nobs", "entities"]).rename_axis("horizon")
        self._stages = [(h, *stage) for h, found in enumerate(stages) for stage in found]

    def response(
        self,
        regressor: str | None = None,
        periods: int | None = None,
        *,
        permanent: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the response to a unit of the shock, with pointwise intervals.

        Parameters
        ----------
        regressor : str, optional
            The shock, which is the only one that has a response.
        periods : int, optional
            The last horizon; by default that of the fit.
        permanent : bool
            Only False: the shock goes on as it does in the data.

        Returns
        -------
        DataFrame
            By horizon: `estimate`, `std_error`, `lower` and `upper`.
        """
        shock, last = self.model.shock, self.model.horizons
        if regressor is not None and not find_name(regressor, [shock, shock.partition("[")[0]]):
            raise FormulaError(f"These are responses to {shock}. Fit with shock={regressor!r}.")
        if permanent:
            raise FormulaError(
                "A projection lets the shock go on as it does in the data, so permanent=True does "
                "not apply. For a lasting rise, use response() after within or GMM."
            )
        count = 1 + (last if periods is None else within_limit("periods", periods, last, 0))
        path = self.tidy(alpha).set_axis(self.by_horizon.index)
        path.attrs["alpha"] = alpha  # `compare` reads the stars from the interval
        return path.drop(columns=["stat", "pvalue"]).iloc[:count]

    def plot(self, *, alpha: float = 0.05, figsize: tuple[float, float] | None = None) -> Any:
        """Draw the response with its pointwise intervals, and return the figure."""
        path, model = self.response(alpha=alpha), self.model
        figure, ax = pyplot().subplots(figsize=figsize or (6.5, 3.9), layout="constrained")
        ax.plot(path["estimate"], "o-", markersize=3, label="estimate")
        label = f"{100 * (1 - alpha):g}% interval"
        ax.fill_between(path.index, path["lower"], path["upper"], alpha=0.2, lw=0, label=label)
        ax.axhline(0, color="0.4", linewidth=0.6, zorder=1)
        title = f"Response of {model.design.dependents[0]} to a unit of {model.shock}"
        ax.set_title(title, parse_math=False, size="medium")
        ax.set_xlabel("horizon")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend(frameon=False)
        return figure

    def instrument_strength(self) -> pd.DataFrame:
        """Return the figures of `LeastSquaresResults.instrument_strength` at each horizon."""
        frame = pd.DataFrame(self._stages, columns=["horizon", *Stage._fields])
        return frame[["horizon", *STRENGTH_COLUMNS]].set_index(["horizon", "regressor"])

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the first stage at each horizon, indexed by (horizon, regressor, instrument).

        It is the within regression on that horizon's rows, with no correction.
        """
        if not self._stages:
            raise NotApplicableError("No regressor is instrumented, so there is no first stage.")
        stages = ((horizon, Stage._make(stage)) for horizon, *stage in self._stages)
        tables = {
            (horizon, stage.regressor): self._inference(
                stage.params, stage.errors, stage.names, alpha
            )
            for horizon, stage in stages
        }
        return pd.concat(tables, names=["horizon", "regressor", "instrument"])

    @property
    def wald(self) -> HypothesisTest:
        """The joint test that there is no response at any horizon."""
        return self.joint_test(list(self.params.index), "Wald", "all responses are zero")

    @property
    def _names_in_model(self) -> dict[str, str]:
        """The coefficients of the formula that these estimate, for the Monte Carlo laboratory."""
        return {"h0": self.model.shock}

    @property
    def _dynamics(self) -> NoReturn:
        raise NotApplicableError(
            "Local projections estimate each horizon apart, and no model of the dynamics. Use "
            "response() and plot(), or nlcom for sums and ratios of the responses."
        )

    def _fitted_grid(self) -> NoReturn:
        raise NotApplicableError(
            "Local projections keep only the shock's coefficient, so they have no fitted values. "
            "Fit the horizon with within, as in F2.y ~ x + L.y."
        )

    def predict(self, exog: Any = None, transform: bool = True, *, data: Any = None) -> NoReturn:
        """Say why there are no predictions."""
        self._fitted_grid()

    def _details(self) -> list[Table]:
        counts = [(str(h), f"{n:,}", f"{count:,}") for h, n, count in self.by_horizon.itertuples()]
        stages = ((horizon, Stage._make(stage)) for horizon, *stage in self._stages)
        rows = [(f"{stage.regressor} at horizon {h}", *stage.cells) for h, stage in stages]
        return [
            Table(counts, ["Horizon", "Observations", "Entities"]),
            Table(rows, STAGE_HEADER, "First stage"),
        ]
