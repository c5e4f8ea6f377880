"""The results of the estimators that run on the linear GMM engine."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from paneldyn._options import whole_number
from paneldyn._typing import FloatArray
from paneldyn.core.panel_results import Covariance, PanelResults
from paneldyn.display.summary import facts_table, frame_table
from paneldyn.display.table import Table, number
from paneldyn.filters import deviations
from paneldyn.gmm import TRANSFORMED, Estimation, Moments, overidentification
from paneldyn.gmm.blocks import Block
from paneldyn.gmm.equations import Equations
from paneldyn.gmm.scheme import EQUATION_NAMES, Instrument
from paneldyn.gmm.serial_correlation import ar_tests
from paneldyn.gmm.strength import FirstStage, error_components, first_stages
from paneldyn.inference import HypothesisTest
from paneldyn.panel import Sample
from paneldyn.panel.grid import shift


class LinearResults(PanelResults):
    """Results of an estimator that filters out the entity effects: `within`, and GMM."""

    _transient: ClassVar[tuple[str, ...]] = ("_estimation",)
    _per_row = (*PanelResults._per_row, "resid_transformed", "idiosyncratic")

    def __init__(
        self,
        model: Any,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str],
        *,
        estimation: Estimation,
        settings: Any,
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self.settings = settings
        self._estimation = estimation

    @cached_property
    def _estimation(self) -> Estimation:
        """The engine's state, which loaded results rebuild from their data."""
        self.model.require_data()
        return self.model.estimate(self.settings)

    @cached_property
    def resid_transformed(self) -> pd.Series:
        """The residuals of the transformed equation, each at the date that it stems from."""
        design, scheme = self.model.design_with_data(), self._estimation.scheme
        rows = Equations(scheme, Block(design.grids, design.filled))
        weights = self._estimation.residual_weights(self._estimation.step(self.settings.steps))
        part = rows.rows(TRANSFORMED)
        residuals = np.where(rows.used[part], (weights @ rows.values[part])[:, 0], np.nan)
        return design.panel.series(shift(residuals, -scheme.delay), "resid")

    @cached_property
    def idiosyncratic(self) -> pd.Series:
        """`resid` less each entity's mean, or its line under `EntityTrends`."""
        design = self.model.design
        errors = deviations.within(self._residual_grid(), 1 + design.spec.entity_trends)
        return design.panel.series(errors, "idiosyncratic")


class GMMResults(LinearResults):
    """Results of the linear IV and GMM estimators, with the diagnostics that referees ask for.

    Attributes
    ----------
    n_instruments : int
        The rank of the instruments: empty and collinear columns do not count.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> formula = "n ~ L.n + w + k | gmm(n, 2) + iv(w + k)"
    >>> res = pdyn.difference_gmm(formula, firms, entity="firm", time="year").fit()
    >>> res.ar_test(2)
    AR(2): z = -0.481, p-value 0.630
    H0: no order-2 correlation in the first-differenced errors
    """

    _stored: ClassVar[tuple[str, ...]] = (
        "hansen",
        "sargan",
        "instruments",
        "variance_ratio",
        "_ar_tests",
        "_diff_hansen",
        "_strength",
        "_step_count",
    )

    def __init__(self, *args: Any, estimation: Estimation, settings: Any) -> None:
        super().__init__(*args, estimation=estimation, settings=settings)
        self.n_instruments = estimation.moments.n_instruments

    @cached_property
    def hansen(self) -> HypothesisTest:
        """Hansen's J test of the overidentifying restrictions, robust to heteroskedasticity."""
        return overidentification.hansen(self._estimation, self.settings.steps)

    @cached_property
    def sargan(self) -> HypothesisTest:
        """Sargan's test of the overidentifying restrictions, from the first step."""
        return overidentification.sargan(self._estimation)

    def diff_hansen(self) -> pd.DataFrame:
        """Test each group of instruments, and those of the level equation together.

        Returns
        -------
        DataFrame
            For each group: Hansen's statistic `excluding` it, and the difference as `stat`, `df`
            and `pvalue`. They are NaN if the model is not identified without the group. After
            one step with ``cov_type="unadjusted"`` they are Sargan statistics.
        """
        return self._diff_hansen.copy()

    @cached_property
    def _diff_hansen(self) -> pd.DataFrame:
        settings = self.settings
        return overidentification.difference_tests(
            self._estimation, settings.steps, settings.robust
        )

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Test for serial correlation of any order in the differenced residuals.

        With serially uncorrelated errors, order 1 should reject and higher orders should not.
        Under `EntityTrends` the residuals are differenced twice, so order 2 should reject too.
        """
        if whole_number("order", order) not in self._ar_tests:
            self._ar_tests[order] = self._serial_correlation([order])[0]
        return self._ar_tests[order]

    @cached_property
    def _ar_tests(self) -> dict[int, HypothesisTest]:
        return dict(zip(self._ar_orders, self._serial_correlation(self._ar_orders), strict=True))

    @property
    def _ar_orders(self) -> range:
        return range(1, 3 + self.model.design.spec.entity_trends)

    def _compute_stored(self) -> None:
        super()._compute_stored()
        if self.model.has_data:  # any order must still answer once the data are gone
            longest = min(len(self.model.design.panel.calendar), _STORED_ORDERS)
            if orders := [m for m in range(1, longest + 1) if m not in self._ar_tests]:
                self._ar_tests.update(zip(orders, self._serial_correlation(orders), strict=True))

    def _serial_correlation(self, orders: Sequence[int]) -> list[HypothesisTest]:
        estimation, settings = self._estimation, self.settings
        # xtabond2's homoskedastic form holds for one filter of order 1; the robust one always.
        has_classical_form = estimation.scheme.order == 1 and not estimation.scheme.needs_backward
        robust = settings.robust or (settings.steps == 1 and not has_classical_form)
        robust = robust and estimation.moments.sums.clusters > 1
        covariance: FloatArray = estimation.covariance(settings.steps, robust)
        variance = None
        if settings.steps == 1 and not robust:
            factor = self.model.small_sample(estimation, settings, self.nobs)[0]
            variance = float(estimation.error_variance[0, 0]) * factor
        return ar_tests(estimation, orders, settings.steps, covariance, variance)

    @cached_property
    def instruments(self) -> pd.DataFrame:
        """The instruments: their `term`, `equation`, `lags` and count of usable `columns`."""
        return instrument_table(self._estimation.moments)

    def instrument_strength(self) -> pd.DataFrame:
        """Return first-stage figures for each instrumented regressor in each equation.

        Returns
        -------
        DataFrame
            Indexed by (equation, regressor), net of the regressors that instrument themselves:
            the count of other `instruments`, the `partial_r2`, the `concentration` parameter
            n R2 / (1 - R2), the usual `f_stat`, and Sanderson and Windmeijer's `conditional_f`,
            which allows for the other instrumented regressors. All assume homoskedasticity. The
            concentration is about `instruments` even when these are useless.

        References
        ----------
        Sanderson, E. and F. Windmeijer (2016). A weak instrument F-test in linear IV models with
        multiple endogenous variables. Journal of Econometrics 190, 212-221.
        """
        frame = pd.DataFrame(self._strength, columns=FirstStage._fields)
        return frame.set_index(["equation", "regressor"])

    @cached_property
    def _strength(self) -> list[tuple]:
        return [tuple(stage) for stage in first_stages(self._estimation)]

    @cached_property
    def variance_ratio(self) -> float:
        """The variance of the entity effect over that of the error, from the level residuals.

        The higher it is, the weaker are the instruments of the level equation. It is NaN under
        `EntityTrends`, and when the estimated variance of the error is not positive.
        """
        estimation, spec = self._estimation, self.model.design.spec
        weights = {estimation.scheme.dependents[0]: 1.0, **(-self.params).to_dict()}
        source, columns = estimation.moments.source, estimation.scheme.columns
        parts = error_components(
            source, weights, columns, "by_date" if spec.time_effects else "overall"
        )
        return np.nan if spec.entity_trends else parts.ratio

    @cached_property
    def _step_count(self) -> str:
        steps = self.settings.steps
        return f"{self._estimation.iterated[2]} (iterated)" if steps == "iterate" else str(steps)

    def _facts(self) -> dict[str, object]:
        more = {"Steps": self._step_count, "Instruments": f"{self.n_instruments:,}"}
        if self.model.takes_h:
            more["Steps"] += f", with h={self.settings.h} in the first"
        return super()._facts() | more

    def _tests(self) -> list[HypothesisTest]:
        return [self.wald, self.sargan, self.hansen, *map(self.ar_test, self._ar_orders)]

    def _details(self) -> list[Table]:
        return [frame_table(self.instruments, "Instruments", "lllr")]


class DoubleFilterResults(GMMResults):
    """Results of `dfiv` and `dfgmm`, whose summary shows the strength of the first stage."""

    def _details(self) -> list[Table]:
        stages = map(FirstStage._make, self._strength)
        rows = [
            (s.regressor, number(s.partial_r2), f"{s.f_stat:.2f}", f"{s.conditional_f:.2f}")
            for s in stages
        ]
        return [
            *super()._details(),
            Table(rows, ["", "partial R2", "F", "conditional F"], "First stage"),
        ]


class FilteredLevelResults(GMMResults):
    """Results of the estimators whose level equation is filtered (FRE or KR).

    Attributes
    ----------
    first_step : Series
        The preliminary estimates whose residuals give `sigma`.
    levels_used : str
        'fre' or 'kr', or 'pooled' if neither covariance was positive definite.
    sigma : DataFrame
        The covariance of the level errors by date, in the units of the dependent variable.
    """

    def __init__(self, model: Any, *args: Any, estimation: Estimation, settings: Any) -> None:
        super().__init__(model, *args, estimation=estimation, settings=settings)
        level_filter = model.level_filter
        components = level_filter.components
        dates = model.design.panel.calendar.label(np.flatnonzero(components.dates))
        self.first_step, self.levels_used = level_filter.params, level_filter.form
        self.sigma = pd.DataFrame(components.structured(level_filter.form), dates, dates)
        self._first_step_facts = {
            "Estimator": level_filter.estimator,
            "Estimates": ", ".join(f"{k} {number(v)}" for k, v in self.first_step.items())
            or "none",
            "Variance ratio": number(components.ratio, 2) or "not positive",
            "Filter used": self.levels_used,
        }

    def _details(self) -> list[Table]:
        title = "First step, for the covariance of the level errors"
        return [*super()._details(), facts_table(self._first_step_facts, title)]


_STORED_ORDERS = 12
_FORMS = {
    "level": "{}",
    "sample_level": "{}",
    "difference": "D.{}",
    "sample_difference": "D.{}",
    "filtered": "{}",
    "unfiltered": "{}, unfiltered",
    "backward": "bod({})",
}


def instrument_table(moments: Moments) -> pd.DataFrame:
    """Describe the instruments of a fit. The counts add up to its number of instruments."""
    layout = moments.layout
    counts = np.bincount(layout.origin[moments.kept_columns()], minlength=len(layout.instruments))
    rows: dict[tuple[str, str, str], int] = {}
    for item, count in zip(layout.instruments, counts, strict=True):
        name = "TimeEffects" if item.group == "TimeEffects" else item.column
        style = "gmm" if item.by_date else "iv" if item.last == item.first == 0 else "collapsed"
        equation = "both" if len(item.equations) > 1 else EQUATION_NAMES[item.equations[0]]
        key = (f"{style}({_FORMS[item.form].format(name)})", equation, _lags(item))
        rows[key] = rows.get(key, 0) + int(count)
    columns = ["term", "equation", "lags", "columns"]
    return pd.DataFrame([(*key, count) for key, count in rows.items()], columns=columns)


def _lags(item: Instrument) -> str:
    if item.last is None:
        return f"{item.first} and up"
    return str(item.first) if item.first == item.last else f"{item.first} to {item.last}"
