"""The results of the GMM estimators with one equation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from paneldyn._options import flag, whole_number
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.summary import facts_table, frame_table
from paneldyn.display.table import Table, number
from paneldyn.errors import IdentificationError, NotApplicableError, listing, plural
from paneldyn.filters import deviations
from paneldyn.gmm.checks.overidentification import LEVEL_GROUP
from paneldyn.gmm.checks.strength import Centre, FirstStage, error_components, first_stages
from paneldyn.gmm.engine.cluster_moments import ClusterMoments
from paneldyn.gmm.engine.group_effects import net_of_group_means
from paneldyn.gmm.fit import LinearFit
from paneldyn.gmm.iv_results import IVResults, has_alarm
from paneldyn.gmm.moment_model import LevelFilter, MomentModel
from paneldyn.gmm.nonlinear_fit import NonlinearFit, estimate_gmm
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.serial_correlation import HIGHEST_SAVED_ORDER, add_ar_tests

_SHOWN_MINIMA = 5


class LinearResults(IVResults):
    """The base of `GMMResults`: estimates from equations whose entity effects are filtered out.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.dfiv("n ~ w | exog(w)", firms, entity="firm", time="year").fit()
    >>> len(res.idiosyncratic), len(res.resid_transformed)
    (1031, 891)
    """

    model: MomentModel

    @cached_property
    def resid_transformed(self) -> pd.Series:
        """The residuals of the transformed equation, each dated by its row before filtering."""
        residuals = self.model.transformed_residuals(self.params)
        return self.model.design.panel.series(residuals, "resid")

    @cached_property
    def idiosyncratic(self) -> pd.Series:
        """`resid` less each entity's mean, or less its linear trend under `EntityTrends`."""
        design = self.model.design
        errors = deviations.within(self._residual_grid(), 1 + design.spec.entity_trends)
        return design.panel.series(errors, "idiosyncratic")

    @property
    def _errors(self) -> pd.Series:
        return self.idiosyncratic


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
        *PanelResults._stored,
        "hansen",
        "sargan",
        "instruments",
        "variance_ratio",
        "_ar_tests",
        "_diff_hansen",
        "_strength",
        "_step_count",
        "_bias",
        "_cluster_count",
    )

    _first_step_facts: dict[str, str] | None = None  # unless the level equation is filtered

    def __init__(self, fit: LinearFit) -> None:
        report = fit.report()
        super().__init__(fit.model, *report)
        self.settings, self._fit, self.n_instruments = fit.settings, fit, fit.n_moments
        if not fit.model.has_default_instruments:
            self._is_alarmed = has_alarm(report.warnings)
        if fit.model.level_filter is not None:
            self._keep_level_filter(fit.model.level_filter)

    def _keep_level_filter(self, found: LevelFilter) -> None:
        components = found.components
        dates = self.model.design.panel.calendar.label(np.flatnonzero(components.dates))
        self.first_step, self.levels_used = found.params, found.form
        self.sigma = pd.DataFrame(components.structured(found.form), dates, dates)
        self._first_step_facts = {
            "Estimator": found.estimator,
            "Estimates": ", ".join(f"{k} {number(v)}" for k, v in found.params.items()) or "none",
            "Variance ratio": number(components.ratio, 2) or "not positive",
            "Filter used": found.form,
        }

    @cached_property
    def _fit(self) -> LinearFit:
        """The estimation, which loaded results make again from their data."""
        self.model.require_data()
        return estimate_gmm(self.model, self.settings)

    @cached_property
    def hansen(self) -> HypothesisTest:
        """Hansen's J test of the overidentifying restrictions, robust to heteroskedasticity."""
        return self._fit.hansen()

    @cached_property
    def sargan(self) -> HypothesisTest:
        """Sargan's test of the overidentifying restrictions, which assumes homoskedastic errors.

        It uses the first step, and is not available with nonlinear moments.
        """
        return self._fit.sargan()

    @cached_property
    def _bias(self) -> FloatArray:
        return self._fit.bias()

    def _influence_by_entity(self) -> tuple[pd.DataFrame, IntArray | None]:
        return self._fit.influence_by_entity()

    def diff_hansen(self) -> pd.DataFrame:
        """Return difference-in-Hansen tests of each group of instruments and of the level equation.

        Returns
        -------
        DataFrame
            For each group: Hansen's statistic `excluding` it, and the difference as `stat`, `df`
            and `pvalue`. If any row is NaN, a column `reason` says why. After one step with
            ``cov_type="unadjusted"`` they are Sargan statistics.
        """
        return self._diff_hansen.copy()

    @cached_property
    def _diff_hansen(self) -> pd.DataFrame:
        return self._fit.diff_hansen()

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Test for serial correlation of any order in the differenced residuals.

        With serially uncorrelated errors, order 1 should reject and higher orders should not.
        Under `EntityTrends` the residuals are differenced twice, so order 2 should reject too.
        """
        add_ar_tests(self._ar_tests, [whole_number("order", order)], self._serial_correlation)
        return self._ar_tests[order]

    @cached_property
    def _ar_tests(self) -> dict[int, HypothesisTest]:
        return dict(zip(self._ar_orders, self._serial_correlation(self._ar_orders), strict=True))

    @property
    def _ar_orders(self) -> range:
        return range(1, 3 + self.model.design.spec.entity_trends)

    def _serial_correlation(self, orders: Sequence[int]) -> list[HypothesisTest]:
        return self._fit.ar_tests(orders)

    def _compute_stored(self) -> None:
        super()._compute_stored()
        if self.model.has_data:
            highest = min(len(self.model.design.panel.calendar), HIGHEST_SAVED_ORDER)
            add_ar_tests(self._ar_tests, range(1, highest + 1), self._serial_correlation)

    def portmanteau(self, collapse: bool = False) -> HypothesisTest:
        """Test for serial correlation of all orders at once, under any heteroskedasticity.

        Jochmans' test also uses the residuals in levels. So it detects errors close to a random
        walk, which `ar_test` misses.

        Parameters
        ----------
        collapse : bool
            Use one moment for each distance between dates, and not one for each pair of them. That
            has more power if the correlation does not change over time, or the panel is long.

        References
        ----------
        Jochmans, K. (2020). Testing for correlation in error-component models. Journal of Applied
        Econometrics 35, 860-878.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> res = pdyn.difference_gmm("n ~ L.n + w", firms, collapse=True).fit()
        >>> res.portmanteau().df, res.portmanteau(collapse=True).df
        (27, 7)
        """
        spec = self.model.design.spec
        if spec.entity_trends or spec.group_effects:
            raise NotApplicableError(
                "The portmanteau test needs residuals in levels that hold nothing but the entity "
                "effect, and these hold entity trends or effects by group and date. Use ar_test."
            )
        return self._fit.portmanteau(flag("collapse", collapse))

    @property
    def mmsc(self) -> pd.Series:
        """Andrews and Lu's criteria for choosing a model and its instruments; lower is better.

        With m overidentifying restrictions and N entities or clusters, `aic` is J - 2m, `bic` is
        J - m ln N, and `hqic` is J - 2.02 m ln ln N. Compare them only on one sample. They are
        NaN if the covariance of the moments is singular, as with more instruments than entities.

        References
        ----------
        Andrews, D. and B. Lu (2001). Consistent model and moment selection procedures for GMM
        estimation with application to dynamic panel data models. Journal of Econometrics 101,
        123-164.
        """
        test, count = self.hansen, self._cluster_count
        penalties = {"aic": 2.0, "bic": np.log(count), "hqic": 2.02 * np.log(np.log(count))}
        is_singular = test.df and (test.note or self.n_instruments >= count)
        return (np.nan if is_singular else test.stat) - test.df * pd.Series(penalties, name="mmsc")

    @cached_property
    def _cluster_count(self) -> int:
        return self._fit.n_clusters

    def _gather_moments(self) -> ClusterMoments:
        return self._fit.cluster_moments()

    @cached_property
    def instruments(self) -> pd.DataFrame:
        """The instruments: their `term`, `equation`, `lags` and count of usable `columns`."""
        return self._fit.instruments()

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
        return [tuple(stage) for stage in first_stages(self._fit.linear)]

    @cached_property
    def variance_ratio(self) -> float:
        """The variance of the entity effect over that of the error, from the level residuals.

        A higher ratio weakens the instruments of the level equation. The ratio is NaN under
        `EntityTrends`, and when the estimated variance of the error is not positive.
        """
        estimation, spec = self._fit.linear, self.model.design.spec
        weights = {estimation.scheme.dependents[0]: 1.0, **dict(-self.params)}
        source = net_of_group_means(estimation.moments.source, estimation.scheme, weights)
        centre: Centre = "by_date" if self.model.has_time_effects else "overall"
        parts = error_components(source, weights, estimation.scheme.columns, centre)
        return np.nan if spec.entity_trends else parts.ratio

    @cached_property
    def _step_count(self) -> str:
        steps = self.settings.steps
        return f"{self._fit.n_iterations} (iterated)" if steps == "iterate" else str(steps)

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        tests = {f"AR({order}) p-value": self.ar_test(order).pvalue for order in self._ar_orders}
        own = {"Steps": str(self.settings.steps), "Instruments": self.n_instruments}
        return super().facts() | own | {"Hansen p-value": self.hansen.pvalue} | tests

    def _header(self) -> dict[str, object]:
        more = {"Steps": self._step_count, "Instruments": f"{self.n_instruments:,}"}
        if self.model.takes_h:
            more["Steps"] += f", with h={self.settings.h} in the first"
        if self.hansen.df == 0:
            more["Instruments"] += ", exactly identified, so there is no Hansen test"
        if self._first_step_facts is not None:
            more["First step"] = self._first_step_facts["Estimator"]
        return super()._header() | more

    @property
    def _watched(self) -> list[str]:
        return self._dynamics.lag_columns or super()._watched

    def _specification_tests(self) -> list[HypothesisTest]:
        # Instruments that start at lag m of y allow for serial correlation below order m.
        y = self.model.design.spec.dependents[0].variables[0]
        nearest = [
            term.first + term.term.variables[0].lag - y.lag
            for term in self.model.terms
            if term.first is not None and term.term.variables[0].code == y.code
        ]
        order = max(self._ar_orders[-1], min(nearest, default=0))
        is_saved = order <= min(len(self.model.design.panel.calendar), HIGHEST_SAVED_ORDER)
        serial = [self.ar_test(order)] if is_saved else []
        return [self.hansen, *self._level_test(), *serial]

    def _main_tests(self) -> list[HypothesisTest]:
        hansen = [] if self.hansen.df == 0 else [self.hansen, *self._level_test()]
        return [*hansen, *map(self.ar_test, self._ar_orders)]

    def _main_notes(self) -> list[str]:
        return [note for note in super()._main_notes() if "time effects" not in note]

    def _tests(self) -> list[HypothesisTest]:
        serial = map(self.ar_test, self._ar_orders)
        return [self.wald, self.sargan, self.hansen, *self._level_test(), *serial]

    def _level_test(self) -> list[HypothesisTest]:
        """Test the level equation of a default system, where Hansen's test has little power."""
        is_default_system = self.model.has_default_instruments and len(self.model.equations) > 1
        if not (is_default_system and self.hansen.available and self.model.centres):
            return []
        row = self._diff_hansen.to_dict("index")[LEVEL_GROUP]
        name, null = "Difference-in-Hansen", "the level equation's instruments are valid"
        if reason := row.get("reason"):
            return [HypothesisTest.unavailable(name, null, reason, df=row["df"])]
        return [HypothesisTest.chi2(name, null, row["stat"], row["df"])]

    def _details(self) -> list[Table]:
        tables = [*super()._details(), frame_table(self.instruments, "Instruments", "lllr")]
        if self._first_step_facts is not None:
            title = "First step, for the covariance of the level errors"
            tables.append(facts_table(self._first_step_facts, title))
        return tables


class DoubleFilterResults(GMMResults):
    """Results of `dfiv` and `dfgmm`, whose summary shows the strength of the first stage.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.dfgmm("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> "First stage" in str(res.summary())
    True
    """

    def _header(self) -> dict[str, object]:
        stages = map(FirstStage._make, self._strength)
        strength = listing(f"{s.conditional_f:.1f} for {s.regressor}" for s in stages)
        return super()._header() | (
            {"First stage": f"conditional F {strength}"} if strength else {}
        )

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

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> pdyn.forward_system_gmm("n ~ L.n + w", firms, entity="firm", time="year").fit().sigma.shape
    (7, 7)
    """


class NonlinearGMMResults(GMMResults):
    """Results of a fit with ``ahn_schmidt()`` in its formula, or with ``steps="cue"``.

    If the level equation is filtered, they also have the attributes of `FilteredLevelResults`.

    Attributes
    ----------
    n_instruments, n_nonlinear : int
        All the moments, and the nonlinear ones among them.
    minima : DataFrame
        The distinct minima of the last step, the lowest first: the coefficients, the `objective`,
        the number of `starts` that ended there, whether the search `converged`, and whether it is
        a `rival`: one that fits about as well, and lies over two standard errors away.
    converged : bool
        Whether the search converged at the estimate.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> formula = "n ~ L.n + w + k | gmm(n, 2, 4) + gmm(w + k, 1, 3)"
    >>> res = pdyn.difference_gmm(formula, firms, collapse=True).fit(steps="cue")
    >>> round(float(res.params["L.n"]), 3), res.converged
    (0.585, True)
    """

    def __init__(self, fit: NonlinearFit) -> None:
        super().__init__(fit)
        self.minima, self.converged = fit.minima, fit.solution.minima[0].converged
        self.n_nonlinear = fit.moments.n_nonlinear
        if fit.steps == "cue":
            self._is_alarmed = None

    def _gather_moments(self) -> ClusterMoments:
        if self.model.design.spec.ahn_schmidt is not None:
            raise IdentificationError(
                "This test needs moments that are linear, and those of ahn_schmidt() are not. "
                "Run the test on a fit without ahn_schmidt()."
            )
        return super()._gather_moments()

    @cached_property
    def _bias(self) -> FloatArray:
        if self.settings.steps == "cue":
            raise IdentificationError(
                "finite_sample_bias measures the own-observation terms, and continuous updating "
                "leaves those out. Call it on a fit with steps=2."
            )
        return self._fit.bias()

    def _header(self) -> dict[str, object]:
        header, starts = super()._header(), self.minima.iloc[:, len(self.params) :]["starts"].sum()
        if self.settings.steps == "cue":
            header["Steps"] = "continuous updating"
        if self.model.design.spec.ahn_schmidt is not None:
            header["Instruments"] = f"{self.n_instruments:,} moments, {self.n_nonlinear} nonlinear"
        found = f"{len(self.minima)} minima" if len(self.minima) > 1 else "1 minimum"
        outcome = "converged" if self.converged else "not converged"
        return header | {"Search": f"{found} from {plural(starts, 'start')}, {outcome}"}

    def _tests(self) -> list[HypothesisTest]:
        is_linear = self.model.design.spec.ahn_schmidt is None
        return [test for test in super()._tests() if is_linear or test.name != "Sargan"]

    def _details(self) -> list[Table]:
        shown = self.minima.head(_SHOWN_MINIMA if len(self.minima) > 1 else 0)
        about = shown.iloc[:, len(self.params) :]
        table = pd.concat([shown.iloc[:, : len(self.params)][self._watched[:3]], about], axis=1)
        return [*super()._details(), frame_table(table, "Minima")]
