"""The results of a threshold regression."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from paneldyn._options import flag, probability, significance
from paneldyn._typing import FloatArray, TidyFrame
from paneldyn.display.responses import figure_and_axes
from paneldyn.display.summary import prose_table
from paneldyn.display.table import Table
from paneldyn.errors import NotApplicableError
from paneldyn.inference.constraints import linear_restrictions
from paneldyn.inference.delta import Function
from paneldyn.inference.estimate_table import Frame
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.least_squares.engine.threshold_search import Profile
from paneldyn.least_squares.model import Fit
from paneldyn.least_squares.regimes import REGIMES
from paneldyn.least_squares.rival_fits import Rival, SpanningContrasts, highest_pvalue, spanning
from paneldyn.least_squares.threshold_model import RegimeRegression
from paneldyn.least_squares.within_results import WithinResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The thresholds' intervals at these levels are stored, so they remain after `remove_data`.
_USUAL_ALPHAS = (0.1, 0.05, 0.01)
# Hansen (2000) joins the slopes' intervals over the 80% confidence set of the threshold.
_RIVAL_ALPHA = 0.2


class ThresholdResults(WithinResults):
    """Results of `threshold`.

    A switching regressor x has the coefficients ``x[below]`` and ``x[above]``, and with two
    thresholds ``x[between]``. Their standard errors take the thresholds as known. Where a
    threshold is poorly located, the intervals and p-values allow for that: see `Threshold.fit`.

    Attributes
    ----------
    thresholds : ndarray
        The estimates, lowest first. A row at a threshold belongs to the lower regime.
    regime_nobs : Series
        The number of rows in each regime.
    ssr : float
        The residual sum of squares, net of the effects.
    linearity_test : HypothesisTest
        The bootstrap test of no threshold against one.
    second_threshold_test : HypothesisTest
        The bootstrap test of one threshold against two, after ``thresholds=2``.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.threshold("n ~ w + k", firms, by="L.k", switching="w").fit()
    >>> list(res.params.index), res.threshold_conf_int().shape
    (['w[below]', 'w[above]', 'k'], (1, 2))
    """

    model: RegimeRegression
    _stored: ClassVar[tuple[str, ...]] = (*WithinResults._stored, "_usual_intervals")
    _rivals: tuple[Rival, ...] = ()  # the fits at other thresholds that fit about as well

    def __init__(
        self,
        model: RegimeRegression,
        fit: Fit,
        profiles: list[Profile],
        tests: Sequence[HypothesisTest],
        widen: bool,
    ) -> None:
        super().__init__(model, fit)
        self.thresholds = np.array(model._split_at)
        self.ssr = float(fit.regression.ssr)
        regimes = model._regimes.of_cells(model.design, model._split_at)[model.design.complete]
        self.regime_nobs = pd.Series(np.bincount(regimes), REGIMES[model.thresholds], name="rows")
        self.linearity_test, self.second_threshold_test = tests
        self._variance_ratios = model._variance_ratios(fit.regression)
        self._profiles = profiles
        self._rivals = tuple(self._fit_rivals(fit)) if widen else ()

    def _fit_rivals(self, fit: Fit) -> Iterator[Rival]:
        """Yield the estimates and their covariance at other thresholds that fit about as well."""
        limits = self._critical_values(_RIVAL_ALPHA, adjust=True)
        for thresholds in self.model._rival_thresholds(self._profiles, limits):
            rival = self.model._at(thresholds)._least_squares(fit.dependence)
            if rival.params.index.equals(self.params.index):  # or else other columns were dropped
                yield rival.params.to_numpy(), np.asarray(rival.covariance.matrix)

    def _robustly(
        self, table: Frame, function: Function, alpha: float, takes_complex: bool = True
    ) -> Frame:
        """Widen the intervals of a table, and raise its p-values, to allow for the rival fits."""
        if self._rivals:
            spans = spanning(self, self._rivals, function, alpha, takes_complex)
            outermost = {"pvalue": np.maximum, "lower": np.minimum, "upper": np.maximum}
            for column, outer in outermost.items():
                table[column] = outer(table[column].to_numpy(), spans[column].to_numpy())
        return table

    def _joint_pvalue(self, misfit: Function) -> float:
        return highest_pvalue(self.params.to_numpy(), self._rivals, misfit)

    def tidy(self, alpha: float = 0.05) -> TidyFrame:
        """Return the estimates, standard errors, statistics, p-values and intervals in a frame."""
        return self._robustly(super().tidy(alpha), lambda b: b, alpha)

    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return confidence intervals of coverage 1 - `alpha`, or `level`, in columns 0 and 1.

        `cols` chooses some of the coefficients, by name or by position.
        """
        rows = super().conf_int(alpha, cols, level=level).index
        table = self.tidy(alpha if level is None else 1 - probability("level", level))
        return pd.DataFrame({0: table["lower"], 1: table["upper"]}).loc[rows]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, as in ``t_test("x[above] = x[below]")``."""
        test = super().t_test(r_matrix, cov_p, use_t)
        if not self._rivals or cov_p is not None:
            return test
        matrix, values = linear_restrictions(list(self.params.index), r_matrix)
        return SpanningContrasts(test, self, self._rivals, matrix, values)

    @cached_property
    def _profiles(self) -> list[Profile]:
        """The profiles list the values of the threshold variable, so they are never saved."""
        return self.model._locate().profiles

    def likelihood_ratio(self) -> pd.DataFrame:
        """Return the likelihood ratio at each candidate, with a column for each threshold.

        It is (S(g) - min S) / s^2, where S(g) is the residual sum of squares with the threshold at
        g, and s^2 is min S over the rows less the entity effects. With two thresholds the other
        one is held, and a candidate that is too near to it has NaN.
        """
        columns = [pd.Series(found.ratios, found.candidates) for found in self._profiles]
        table = pd.concat(columns, axis=1).sort_index()
        return table.rename_axis(index=self.model.by, columns="threshold")

    def _critical_values(self, alpha: float, adjust: bool) -> FloatArray:
        """Return -2 ln(1 - sqrt(1 - alpha)), scaled up for heteroskedasticity if `adjust`."""
        factors = (
            np.maximum(self._variance_ratios, 1.0) if adjust else np.ones(len(self.thresholds))
        )
        return np.asarray(-2 * np.log(1 - np.sqrt(1 - alpha)) * factors)

    def _interval_bounds(self, alpha: float, adjust: bool) -> list[list[float]]:
        bounds = []
        for found, limit in zip(self._profiles, self._critical_values(alpha, adjust), strict=True):
            first, last = np.flatnonzero(found.ratios <= limit)[[0, -1]]
            if adjust:  # the ratio keeps its value up to the next candidate
                last = min(last + 1, len(found.candidates) - 1)
            bounds.append(found.candidates[[first, last]].tolist())
        return bounds

    @cached_property
    def _usual_intervals(self) -> dict[tuple[float, bool], list[list[float]]]:
        cases = [(alpha, adjust) for alpha in _USUAL_ALPHAS for adjust in (True, False)]
        return {case: self._interval_bounds(*case) for case in cases}

    def threshold_conf_int(self, alpha: float = 0.05, *, adjust: bool = True) -> pd.DataFrame:
        """Return each threshold's confidence interval, from the likelihood ratio.

        The interval spans all values that the ratio does not reject, within the range that was
        searched. That set may have holes, which `plot` shows.

        Parameters
        ----------
        alpha : float
            The level. After `remove_data`, only 0.1, 0.05 and 0.01 remain.
        adjust : bool
            Raise the critical value if the errors near the threshold are more variable than the
            others, and end the interval at the next observed value, since every threshold short
            of it splits the rows alike. False gives Hansen's interval for homoskedastic errors,
            from the first to the last candidate that is not rejected.

        Returns
        -------
        DataFrame
            `lower` and `upper`, with a row for each of `thresholds`.
        """
        case = significance(alpha), flag("adjust", adjust)
        bounds = self._usual_intervals.get(case) or self._interval_bounds(*case)
        return pd.DataFrame(bounds, columns=["lower", "upper"]).rename_axis("threshold")

    def plot(
        self,
        *,
        alpha: float = 0.05,
        adjust: bool = True,
        ax: Axes | None = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw each threshold's likelihood ratio with its critical value, and return the figure.

        The confidence set is where the curve is below the dashed line. `alpha` and `adjust` are
        those of `threshold_conf_int`. With `ax`, the plot goes on those matplotlib axes.
        """
        limits = self._critical_values(significance(alpha), flag("adjust", adjust))
        profiles, table = self._profiles, self.likelihood_ratio()
        figure, ax = figure_and_axes(ax, figsize)
        for found, limit, (_, ratios) in zip(profiles, limits, table.items(), strict=True):
            label = f"threshold at {found.best:.4g}"
            (curve,) = ax.plot(ratios, drawstyle="steps-post", linewidth=1, label=label)
            label = f"its {100 * (1 - alpha):g}% critical value"
            ax.axhline(limit, color=curve.get_color(), linestyle="--", linewidth=0.8, label=label)
        ax.set_xlabel(self.model.by, parse_math=False)
        ax.set_ylabel("likelihood ratio")
        ax.set_ylim(0, 1.25 * ax.dataLim.ymax)  # with room for the legend
        ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small")
        return figure

    @property
    def _equation(self) -> NoReturn:
        """Refuse long runs, responses and margins, which would add up the regimes' slopes."""
        raise NotApplicableError(
            "In a threshold regression a regressor's effect depends on the regime. Read it from "
            "params, or combine the coefficients of one regime with nlcom."
        )

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        facts = super().facts() | {"Threshold variable": self.model.by}
        intervals = self._usual_intervals[0.05, True]
        for label, value, (lower, upper) in zip(
            ("Threshold", "Second threshold"), self.thresholds, intervals, strict=False
        ):
            facts |= {label: float(value), f"{label}, 95% interval": f"[{lower:.4g}, {upper:.4g}]"}
        tests = (test for test in self._bootstrap_tests if test.available)
        return facts | {f"{test.name} p-value": test.pvalue for test in tests}

    @property
    def _bootstrap_tests(self) -> list[HypothesisTest]:
        return [self.linearity_test, self.second_threshold_test][: len(self.thresholds)]

    def _tests(self) -> list[HypothesisTest]:
        return [*super()._tests(), *self._bootstrap_tests]

    def _body(self, alpha: float) -> list[Table]:
        intervals, counts = self._usual_intervals[0.05, True], self.regime_nobs.tolist()
        rows = [
            (*(f"{value:.6g}" for value in (at, *bounds)), f"{below:,}", f"{above:,}")
            for at, bounds, below, above in zip(
                self.thresholds, intervals, counts, counts[1:], strict=False
            )
        ]
        header = ["Estimate", "95% lower", "95% upper", "Rows in lower regime", "In upper regime"]
        remarks = [
            f"The test does not reject at 5% that {test.null}. If that is so, the regimes' "
            "standard errors do not hold, and a difference between their slopes may be chance."
            for test in self._bootstrap_tests
            if test.pvalue > 0.05
        ]
        remarks = remarks[:1]
        if self._rivals:
            remarks.append(
                "Other thresholds fit about as well. The coefficients' intervals and p-values "
                "allow for them, so they need not match the standard errors."
            )
        thresholds = Table(rows, header, f"Thresholds in {self.model.by}", "rrrrr")
        return [*super()._body(alpha), thresholds, prose_table("", remarks)]
