"""The results of local projections."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NoReturn

import numpy as np
import pandas as pd

from paneldyn._limits import within_limit
from paneldyn._options import one_of
from paneldyn.core.covariance import Covariance
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.responses import band_levels, draw_response, figure_and_axes
from paneldyn.display.table import Table
from paneldyn.errors import (
    FormulaError,
    IdentificationError,
    NotApplicableError,
    PanelWarning,
    listing,
    silenced,
)
from paneldyn.formula.names import find_name, term_of
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.simultaneous import with_simultaneous_band
from paneldyn.least_squares.engine.first_stage import STAGE_HEADER, STRENGTH_COLUMNS, Stage
from paneldyn.least_squares.model import LeastSquares
from paneldyn.least_squares.projection_outcomes import Outcome
from paneldyn.panel import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Bands = Literal["pointwise", "simultaneous"]


class ShockRegressions(LeastSquares):
    """What the results need to know of `LocalProjections`: its shocks, horizons and outcome."""

    shock: str | tuple[str, ...]
    horizons: int  # the last one
    long_difference: bool
    correction: str | None
    # The defaults are for models in files that were saved without these options.
    first_horizon: int = 0
    cumulative: bool = False
    multiplier: str | None = None

    @property
    def shocks(self) -> tuple[str, ...]:
        """The regressors that have a response."""
        return (self.shock,) if isinstance(self.shock, str) else self.shock

    @property
    def horizon_range(self) -> range:
        """All horizons, from the first to the last."""
        return range(self.first_horizon, self.horizons + 1)

    @property
    def _outcome(self) -> Outcome:
        return Outcome(self.long_difference, self.cumulative, self.multiplier)

    def _name(self, shock: str, horizon: int) -> str:
        """Name one response. A minus sign in the name would read as a subtraction in `nlcom`."""
        name = f"h{horizon}" if horizon >= 0 else f"lead{-horizon}"
        return name if isinstance(self.shock, str) else f"{shock}:{name}"

    def _names(self, horizons: Iterable[int]) -> list[str]:
        return [self._name(shock, horizon) for horizon in horizons for shock in self.shocks]


class LocalProjectionResults(PanelResults):
    """Results of `local_projections`: the response at each horizon, with their joint covariance.

    Attributes
    ----------
    params : Series
        The responses, called h0, h1 and so on. So ``nlcom("h0 + h1 + h2")`` is a cumulative one,
        and ``wald_test("h1 = h2")`` compares two. Horizon -2 is called lead2. With
        ``shock=["a", "b"]`` the names are a:h0, b:h0, a:h1 and so on.
    nobs, n_entities, sample
        The observations, the entities and the sample's account at horizon 0.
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
    _zeros: Sequence[int] = ()  # the leads that are zero by construction

    def __init__(
        self,
        model: ShockRegressions,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
        *,
        counts: Sequence[tuple[int, int]],
        stages: Mapping[int, Sequence[Stage]],
        zeros: Sequence[int],
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        horizons = pd.RangeIndex.from_range(model.horizon_range, "horizon")
        self.by_horizon = pd.DataFrame(counts, horizons, ["nobs", "entities"])
        self._stages = [(h, *stage) for h, found in stages.items() for stage in found]
        self._zeros = zeros

    def response(
        self,
        regressor: str | None = None,
        periods: int | None = None,
        *,
        permanent: bool = False,
        alpha: float = 0.05,
        bands: Bands = "pointwise",
    ) -> pd.DataFrame:
        """Return the response to a unit of a shock, with its confidence intervals.

        Parameters
        ----------
        regressor : str, optional
            The shock. If the fit has several and none is named, the table has them all, indexed
            by (shock, horizon).
        periods : int, optional
            The last horizon; by default the last one that was fitted.
        permanent : bool
            Must be False, since a projection takes the shock's persistence from the data.
        bands : {"pointwise", "simultaneous"}
            A pointwise interval covers its own horizon. The simultaneous, or sup-t, band covers
            all rows of the table at once; ``attrs["critical_value"]`` is its half-width in
            standard errors.

        Returns
        -------
        DataFrame
            By horizon: `estimate`, `std_error`, `lower` and `upper`. They are all 0 for a lead
            that is zero by construction.
        """
        model, shocks = self.model, self._chosen_shocks(regressor)
        if permanent:
            raise FormulaError(
                "A projection lets the shock go on as it does in the data, so permanent=True does "
                "not apply. For a lasting rise, use response() after within or GMM."
            )
        first, last = model.first_horizon, model.horizons
        if periods is not None:
            last = within_limit("periods", periods, last, first)
        horizons = self.by_horizon.index[: last - first + 1]
        names = [model._name(shock, horizon) for shock in shocks for horizon in horizons]
        path: pd.DataFrame = self.tidy(alpha).loc[names].drop(columns=["stat", "pvalue"])
        path.loc[path.index.isin(model._names(self._zeros))] = 0.0
        path.attrs["alpha"] = alpha  # `compare` reads the stars from the interval
        if one_of("bands", bands, ("pointwise", "simultaneous")) == "simultaneous":
            # With the fewest degrees of freedom, the band holds every pointwise interval.
            df = self.coefficient_df[names][path["std_error"] > 0].min() if self.use_t else None
            path = with_simultaneous_band(path, self.cov.loc[names, names].to_numpy(), alpha, df)
        if len(shocks) == 1:
            return path.set_axis(horizons)
        return path.set_axis(
            pd.MultiIndex.from_product([shocks, horizons], names=["shock", "horizon"])
        )

    def _chosen_shocks(self, typed: str | None) -> list[str]:
        shocks = self.model.shocks
        if typed is None:
            return list(shocks)
        if name := find_name(typed, shocks):
            return [name]
        # A true-or-false variable has one column, which carries the name of its level.
        if columns := [shock for shock in shocks if find_name(typed, [term_of(shock)])]:
            return columns
        if any(find_name(typed, [name]) for name in self._instruments_of_multiplier):
            return list(shocks)
        raise FormulaError(f"These are responses to {listing(shocks)}. Fit with shock={typed!r}.")

    @property
    def _instruments_of_multiplier(self) -> list[str]:
        if not self.model.multiplier:
            return []
        stage = Stage._make(self._stages[0][1:])
        return stage.names[-stage.instruments :]

    def plot(
        self,
        shock: str | Sequence[str] | None = None,
        *,
        alpha: float | Sequence[float] = 0.05,
        bands: Bands | Literal["both"] = "pointwise",
        label: str | None = None,
        ax: Axes | None = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw the responses with their bands on one panel, and return the figure.

        Parameters
        ----------
        shock : str or list of str, optional
            The responses to draw; by default all.
        alpha : float or (float, float)
            Two levels, as in ``(0.32, 0.1)``, give an inner and an outer band.
        bands : {"pointwise", "simultaneous", "both"}
            "both" draws the pointwise intervals inside the simultaneous band.
        label : str, optional
            The name of this fit in the legend.
        ax : matplotlib Axes, optional
            Where to draw. Responses that are already there stay, so that fits can be overlaid.
        """
        one_of("bands", bands, ("pointwise", "simultaneous", "both"))
        kinds: list[Bands] = ["pointwise", "simultaneous"] if bands == "both" else [bands]
        levels = band_levels(alpha)
        if len(kinds) * len(levels) > 2:
            raise ValueError("bands='both' makes two bands already. Give one level of alpha.")
        typed = [shock] if isinstance(shock, str | None) else shock
        shocks = [name for each in typed for name in self._chosen_shocks(each)]
        figure, ax = figure_and_axes(ax, figsize)
        for name in shocks:
            paths = [self.response(name, alpha=a, bands=kind) for a in levels for kind in kinds]
            own = f"{label}: {name}" if label and len(shocks) > 1 else label
            if len(self.model.shocks) > 1:
                own = own or name
            draw_response(ax, *paths, label=own, title=self._title)
        return figure

    @property
    def _title(self) -> str:
        model, y = self.model, self.model.design.dependents[0]
        if model.multiplier:
            return f"Cumulative multiplier of {model.multiplier} on {y}"
        kind = "Cumulative response" if model.cumulative else "Response"
        shock = model.shocks[0] if len(model.shocks) == 1 else "each shock"
        return f"{kind} of {y} to a unit of {shock}"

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
        """The joint test that there is no response to any shock, at horizon 0 or later."""
        names = self.model._names(self._later_horizons)
        return self.joint_test(names, "Wald", "all responses are zero")

    @property
    def pretrend_test(self) -> HypothesisTest:
        """The joint test that all leads are zero, apart from those that are so by construction."""
        name, null = "Pre-trends", "all leads are zero"
        leads = [h for h in self.model.horizon_range if h < 0 and h not in self._zeros]
        if not leads:
            reason = "no lead is estimated. Fit with earlier horizons, as in horizons=(-4, 8)"
            return HypothesisTest.unavailable(name, null, reason)
        names = self.model._names(leads)
        if reasons := [self._withheld[lead] for lead in names if lead in self._withheld]:
            return HypothesisTest.unavailable(name, null, reasons[0].removesuffix("."))
        if self.model.correction is None:
            note = (
                "Without the jackknife the entity means create a pre-trend, so this test can "
                "reject far too often."
            )
        else:
            note = "The jackknife leaves some bias in the leads, so this test can reject too often."
        test = self.joint_test(names, name, null)
        return replace(test, note=f"{test.note} {note}".strip()) if test.available else test

    @property
    def equality_test(self) -> HypothesisTest:
        """The joint test that all shocks have the same response, at horizon 0 and later."""
        name, null = "Equal responses", "all shocks have the same response"
        model, (base, *others) = self.model, self.model.shocks
        pairs = [(shock, horizon) for horizon in self._later_horizons for shock in others]
        if not pairs:
            reason = "it needs two shocks, and a horizon of 0 or more"
            return HypothesisTest.unavailable(name, null, reason)
        unit = pd.DataFrame(np.eye(len(self.params)), self.params.index)
        contrasts = np.array(
            [unit.loc[model._name(s, h)] - unit.loc[model._name(base, h)] for s, h in pairs]
        )
        try:
            with silenced():  # its doubt goes into the note
                test = self.wald_test(contrasts)
        except IdentificationError as error:
            return HypothesisTest.unavailable(name, null, str(error))
        if np.isnan(test.stat):
            return HypothesisTest.unavailable(name, null, "some responses have no standard error")
        is_f, places = isinstance(test.df, tuple), np.flatnonzero(contrasts.any(axis=0))
        note = self._doubt(test.stat * len(pairs) if is_f else test.stat, len(pairs), places)
        refer = HypothesisTest.f if is_f else HypothesisTest.chi2
        return refer(name, null, test.stat, test.df, note=note)

    @property
    def _later_horizons(self) -> range:
        return range(max(self.model.first_horizon, 0), self.model.horizons + 1)

    def _header(self) -> dict[str, object]:
        header = super()._header()
        if self._stages:
            lowest = np.fmin.reduce([Stage._make(stage).least_f for _, *stage in self._stages])
            header["First stage"] = f"the lowest F over the horizons is {lowest:.1f}"
        return header

    def _tests(self) -> list[HypothesisTest]:
        model, tests = self.model, []
        if self._later_horizons:
            tests.append(self.wald)
        if self._later_horizons and len(model.shocks) > 1:
            for shock in model.shocks:
                names = [model._name(shock, horizon) for horizon in self._later_horizons]
                tests.append(self.joint_test(names, f"Wald, {shock}", "its responses are zero"))
            tests.append(self.equality_test)
        return [*tests, self.pretrend_test] if model.first_horizon < 0 else tests

    def _term_of(self, name: str) -> str:
        """Let a shock stand for its responses from horizon 0 on, as in ``wald_test("a")``."""
        shock, _, horizon = name.rpartition(":")
        return shock if shock and horizon.startswith("h") else name

    @property
    def _names_in_model(self) -> dict[str, str]:
        """The coefficients of the formula that these estimate, for the Monte Carlo laboratory."""
        return {self.model._name(shock, 0): shock for shock in self.model.shocks}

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
