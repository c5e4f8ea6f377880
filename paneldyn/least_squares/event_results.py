"""The results of an event study by local projections."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from paneldyn._limits import within_limit
from paneldyn._options import one_of
from paneldyn.core.covariance import Covariance
from paneldyn.core.model import PanelModel
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.responses import band_levels, draw_response, figure_and_axes
from paneldyn.display.summary import coefficient_table
from paneldyn.display.table import Table
from paneldyn.errors import FormulaError, NotApplicableError, PanelWarning
from paneldyn.formula.names import find_name
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.simultaneous import with_simultaneous_band
from paneldyn.least_squares.projection_results import Bands
from paneldyn.panel import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def horizon_name(horizon: int) -> str:
    """Name the coefficient of a horizon, in a way that `nlcom` and `wald_test` can read."""
    return f"h{horizon}" if horizon >= 0 else f"lead{-horizon}"


class EventRegressions(PanelModel):
    """What the results need to know of `LPDiD`: the treatment, and the first and last horizons."""

    treatment: str
    horizons: tuple[int, int]


class PooledEffect(NamedTuple):
    """The pooled effect, with its standard error and the degrees of freedom of its t test."""

    estimate: float
    std_error: float
    df: float


class LPDiDResults(PanelResults):
    """Results of `lp_did`: the effect of entering treatment at each horizon.

    Attributes
    ----------
    params : Series
        The effects h0, h1 and so on, after the leads: lead2 is horizon -2. Horizon -1 is zero by
        construction, and so is a lead that the covariates fit exactly. Only `response` lists those.
    nobs, n_entities, sample
        The observations, the entities and the sample's account at horizon 0.
    by_horizon : DataFrame
        The `nobs`, the `entities` and the `events` behind each estimate.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from linearmodels.datasets import wage_panel
    >>> men = wage_panel.load().set_index(["nr", "year"])
    >>> res = pdyn.lp_did("lwage ~ married", men, horizons=(-2, 1), first_entry=True).fit()
    >>> list(res.params.index), list(res.response().index)
    (['lead2', 'h0', 'h1'], [-2, -1, 0, 1])
    """

    model: EventRegressions
    _stored: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        model: EventRegressions,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
        *,
        by_horizon: pd.DataFrame,
        pooled: PooledEffect,
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self.by_horizon, self._pooled = by_horizon, tuple(pooled)

    @property
    def pooled_effect(self) -> pd.Series:
        """The effect on the mean of y from horizon 0 to the last, with the columns of `tidy`.

        It uses only the events that reach the last horizon, so it is not the mean of the responses.
        """
        return self._pooled_table(0.05).iloc[0]

    def _pooled_table(self, alpha: float) -> pd.DataFrame:
        estimate, error, df = np.array(self._pooled)[:, None]
        return self._inference(estimate, error, pd.Index(["pooled"]), alpha, df)

    @property
    def pretrend_test(self) -> HypothesisTest:
        """The joint F test that all leads are zero, as they are if trends are parallel."""
        name, null = "Pre-trends", "all leads are zero"
        if leads := [horizon_name(h) for h in self.by_horizon.index if h < 0]:
            return self.joint_test(leads, name, null)
        return HypothesisTest.unavailable(
            name, null, "no lead is estimated; start horizons= earlier"
        )

    @property
    def wald(self) -> HypothesisTest:
        """The joint test that there is no effect at any horizon from 0 on."""
        names = [horizon_name(h) for h in self.by_horizon.index if h >= 0]
        return self.joint_test(names, "Wald", "all effects from horizon 0 on are zero")

    def response(  # type: ignore[override]
        self,
        regressor: str | None = None,
        periods: int | None = None,
        *,
        alpha: float = 0.05,
        bands: Bands = "pointwise",
    ) -> pd.DataFrame:
        """Return the effect at each horizon, with its confidence interval.

        Parameters
        ----------
        regressor : str, optional
            The treatment, which is the only regressor that has a response.
        periods : int, optional
            The last horizon; by default the last one that was fitted.
        bands : {"pointwise", "simultaneous"}
            A simultaneous (sup-t) band covers all horizons together, the leads included.

        Returns
        -------
        DataFrame
            By horizon: `estimate`, `std_error`, `lower` and `upper`. `by_horizon` has the events.
        """
        one_of("bands", bands, ("pointwise", "simultaneous"))
        treatment, (first, last) = self.model.treatment, self.model.horizons
        if regressor is not None and not find_name(regressor, [treatment]):
            raise FormulaError(f"These are responses to {treatment}. Call response() with no name.")
        last = last if periods is None else within_limit("periods", periods, last, 0)
        is_shown = self.by_horizon.index <= last
        table: pd.DataFrame = self.tidy(alpha).set_axis(self.by_horizon.index)
        path = table[is_shown].drop(columns=["stat", "pvalue"])
        if bands == "simultaneous":
            # With the fewest degrees of freedom, the band holds every pointwise interval.
            df = self.coefficient_df[is_shown & (self.bse > 0)].min()
            covariance = self.cov.to_numpy()[np.ix_(is_shown, is_shown)]
            path = with_simultaneous_band(path, covariance, alpha, df)
        path = path.reindex(pd.RangeIndex(first, last + 1, name="horizon"), fill_value=0.0)
        path.attrs["alpha"] = alpha  # `compare` reads the stars from the interval
        return path

    def plot(
        self,
        *,
        alpha: float | Sequence[float] = 0.05,
        bands: Bands | Literal["both"] = "pointwise",
        ax: Axes | None = None,
        label: str | None = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw the event study, and return the figure.

        Parameters
        ----------
        alpha : float, or a pair of them
            Two levels give an inner and an outer band.
        bands : {"pointwise", "simultaneous", "both"}
            "both" draws the pointwise intervals inside the simultaneous band.
        ax : Axes, optional
            Where to draw, over any responses that are there already.
        label : str, optional
            The name of this response in the legend.
        """
        one_of("bands", bands, ("pointwise", "simultaneous", "both"))
        kinds: list[Bands] = ["pointwise", "simultaneous"] if bands == "both" else [bands]
        paths = [self.response(alpha=a, bands=kind) for a in band_levels(alpha) for kind in kinds]
        figure, ax = figure_and_axes(ax, figsize)
        title = f"Effect of {self.model.treatment} on {self.model.design.dependents[0]}"
        draw_response(ax, *paths, label=label, title=title)
        if self.model.horizons[0] < 0:
            ax.axvline(-0.5, color="0.4", linewidth=0.6, linestyle=":", zorder=1)
        return figure

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        facts = super().facts() | {"Events": int(self.by_horizon["events"].loc[0])}
        if (test := self.pretrend_test).available:
            facts["Pre-trends p-value"] = test.pvalue
        return facts

    @property
    def _dynamics(self) -> NoReturn:
        raise NotApplicableError(
            "lp_did estimates each horizon apart, and no model of the dynamics. Use response(), "
            "pooled_effect, or nlcom for sums and ratios of the effects."
        )

    def _fitted_grid(self) -> NoReturn:
        raise NotApplicableError(
            "lp_did keeps only the effects of the treatment, so it has no fitted values or "
            "residuals. Use response()."
        )

    def predict(self, exog: Any = None, transform: bool = True, *, data: Any = None) -> NoReturn:
        """Say why there are no predictions."""
        self._fitted_grid()

    def _body(self, alpha: float) -> list[Table]:
        title = f"Mean effect over horizons 0 to {self.model.horizons[1]}"
        return [
            coefficient_table(self.tidy(alpha), alpha, self.use_t),
            coefficient_table(self._pooled_table(alpha), alpha, self.use_t, title),
        ]

    def _tests(self) -> list[HypothesisTest]:
        return [self.pretrend_test, self.wald]

    def _details(self) -> list[Table]:
        figures = self.by_horizon.assign(df=self.coefficient_df.to_numpy(dtype=int))
        rows = [[f"{count:,}" for count in row] for row in figures.itertuples()]
        return [Table(rows, ["Horizon", "Observations", "Entities", "Events", "df of t"])]
