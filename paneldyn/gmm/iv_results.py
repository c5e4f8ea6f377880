"""What the results of 2SLS and of GMM share: the figures for weak or many instruments."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._optimiser import showing_steps
from paneldyn._options import flag, one_of, significance
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.entity_effects import entity_lines, lines_on_grid
from paneldyn.core.panel_results import PanelResults
from paneldyn.core.prediction import without_rows
from paneldyn.core.results import Results
from paneldyn.design import Design
from paneldyn.display.summary import facts_table
from paneldyn.display.table import Table, number
from paneldyn.errors import BiasWarning, FormulaError, IdentificationError, NotApplicableError, warn
from paneldyn.gmm.engine.cluster_moments import ClusterMoments
from paneldyn.gmm.weak.confidence_set import ConfidenceSet
from paneldyn.gmm.weak.robust_tests import ExactTest, ProfiledTest, underidentification
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.leverage import is_effect
from paneldyn.panel import as_frame

Method: TypeAlias = Literal["auto", "S", "KJ"]


# With more entities the summary omits the size of the bias, which would take as long as the fit.
_MOST_ENTITIES_FOR_FIGURE = 600


def has_alarm(warnings: Iterable[object]) -> bool:
    """Say whether a fit warned of its bias."""
    return any(isinstance(warning, BiasWarning) for warning in warnings)


def bias_table(results: Results, bias: FloatArray) -> pd.DataFrame:
    """Return the table of `finite_sample_bias`, less the effects whose `bias` is NaN."""
    labelled = pd.Series(bias, results._vector.index)
    frame = pd.DataFrame({"bias": labelled, "in_std_errors": labelled / results._standard_errors})
    return frame[labelled.notna()]


def bias_line(
    results: Results, is_alarmed: bool, names: list[str], bias: Callable[[], FloatArray]
) -> str:
    """Say whether the fit warned of bias and, in a small panel, give the largest among `names`."""
    verdict = "may be large (see the warnings)" if is_alarmed else "no alarm"
    is_at_hand = results.model.has_data or "_bias" in vars(results)
    if results.sample.entities_used > _MOST_ENTITIES_FOR_FIGURE or not is_at_hand or not names:
        return f"{verdict}; finite_sample_bias() estimates it"
    places = results._vector.index.get_indexer(pd.Index(names))
    with np.errstate(divide="ignore", invalid="ignore"):
        in_errors = bias()[places] / results._standard_errors[places]
    j = int(np.argmax(np.abs(in_errors)))
    return (
        f"{verdict}; to first order {number(bias()[places[j]])} for {names[j]}, or "
        f"{abs(in_errors[j]):.1f} standard errors"
    )


class IVResults(PanelResults):
    """Results of least squares and linear GMM, with their effects, bias and weak instruments."""

    _is_alarmed: bool | None = None  # None if the fit did not look for a bias

    @property
    def _has_entity_effects(self) -> bool:
        return True

    @cached_property
    def _entity_lines(self) -> pd.DataFrame:
        if not self._has_entity_effects:
            raise NotApplicableError(f"{self.model.title} has no entity effects. Use within.")
        design = self.model.design_with_data()
        values = self._residual_grid()
        values[self._cells_of(self._errors.index)] -= self._errors.to_numpy()
        return entity_lines(values, design.panel, design.spec.entity_trends)

    @property
    def entity_effects(self) -> pd.Series:
        """Each entity's estimated effect: the mean of its `resid`, weighted after `within`.

        Under `EntityTrends` it is the value of the entity's line at the first date of the data.
        Each effect rests on the entity's own few rows, so it is noisy and has no standard error.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> len(pdyn.within("n ~ w + k", firms).fit().entity_effects)
        140
        """
        return self._entity_lines["effect"].rename("entity_effects")

    def predict(
        self, exog: Any = None, transform: bool = True, *, data: Any = None, effects: bool = False
    ) -> pd.Series[float]:
        """Return `fittedvalues`, or the same for each row of a new frame.

        Lags are taken within the new frame, and a row that lacks one gets NaN. The result has
        the frame's own index. `data` is linearmodels' name for `exog`.

        With ``effects=True`` the predictions hold the entity effects, and any trends, beside all
        other effects. A row whose effects the fit does not determine gets NaN and a warning.
        """
        adds_entities = flag("effects", effects) and self._has_entity_effects
        frame, old = self._new_rows(exog, data, transform), self.model.design.panel
        if frame is None:
            if not adds_entities:
                return self.fittedvalues
            fitted = self._fitted_grid() + lines_on_grid(self._entity_lines, old, old)
            return pd.Series(self._under_row_labels(old.series(fitted, "fitted")))
        design = self.model.design_for(frame := as_frame(frame))
        own: FloatArray = np.zeros(design.panel.shape)
        if adds_entities:
            own = lines_on_grid(self._entity_lines, old, design.panel)
            design = without_rows(design, np.isnan(own), "The fit has no effect of the entity")
        if adds_entities or not self._has_entity_effects:
            cause = "No rows of the fit link the effects, whose sum is therefore unknown,"
            design = without_rows(design, self._unlinked_rows(design), cause)
        return self.model.predict_rows(self.params, frame, design) + design.panel.to_rows(own)

    def _unlinked_rows(self, design: Design) -> BoolArray:
        """Mark the new rows whose effects are each estimated, but not on a common scale."""
        return np.zeros(design.panel.shape, dtype=bool)

    @property
    def sargan(self) -> HypothesisTest:
        """Sargan's test of the overidentifying restrictions."""
        raise NotImplementedError

    @cached_property
    def _bias(self) -> FloatArray:
        """The first-order bias of each estimate; NaN for an effect that the fit absorbs."""
        raise NotImplementedError

    def finite_sample_bias(self) -> pd.DataFrame:
        """Estimate each coefficient's bias from many or weak instruments, to first order.

        The bias comes from the own-observation terms of the normal equations:
        (X'ZAZ'X)^-1 sum_i X_i'Z_i A Z_i'e_i for a step with the weight A. A second step also
        inherits the bias of the first, through its weight. The figure has the right sign, but is
        too small when the bias is large. So read it as a diagnostic, and do not subtract it.

        Returns
        -------
        DataFrame
            By coefficient: the `bias`, and the same `in_std_errors`. A bias of one standard error
            leaves a 95% interval with a coverage of 83%, and one of two with 48%.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> res = pdyn.difference_gmm("n ~ L.n + w + k | gmm(n, 2) + iv(w + k)", firms).fit()
        >>> res.finite_sample_bias().loc["L.n"].round(3).to_dict()
        {'bias': -0.053, 'in_std_errors': -0.437}
        """
        return bias_table(self, self._bias)

    def _details(self) -> list[Table]:
        if self._is_alarmed is None or not self.sargan.df:
            return []
        bias = bias_line(self, self._is_alarmed, self._watched, lambda: self._bias)
        return [facts_table({"Bias": bias})]

    @property
    def _watched(self) -> list[str]:
        """The coefficients among which the summary reports the largest bias."""
        return [name for name in self.params.index if not is_effect(name)]

    def _gather_moments(self) -> ClusterMoments:
        """Return each cluster's moments, from a pass over the data."""
        raise NotImplementedError

    @cached_property
    def _cluster_moments(self) -> ClusterMoments:
        return self._gather_moments()

    def robust_test(
        self, name: str, value: float = 0.0, method: Method = "auto", *, progress: bool = True
    ) -> HypothesisTest:
        """Test the value of one coefficient, with the right size under weak or many instruments.

        The other coefficients minimise the continuously updated criterion. The test allows for
        heteroskedasticity and for the fit's clusters, and is the same after any number of steps.

        Parameters
        ----------
        name : str
            The coefficient, such as ``"L.y"``.
        method : {"auto", "S", "KJ"}
            Stock and Wright's S is that minimum, and tests the instruments too. Kleibergen's KJ
            has more power, but needs the other coefficients to be well identified. "auto" takes KJ
            if they clearly are. An exactly identified model has one test, in closed form.
        progress : bool
            Show a progress bar once the search has run for two seconds.

        Returns
        -------
        HypothesisTest
            Its `stat` is S or K. The p-values come from F distributions that allow for the number
            of instruments. That of KJ is min(p_K / 0.8, p_J / 0.2), where J = S - K.

        References
        ----------
        Stock, J. and J. Wright (2000). GMM with weak identification. Econometrica 68, 1055-1096.

        Kleibergen, F. (2005). Testing parameters in GMM without assuming that they are identified.
        Econometrica 73, 1103-1123.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> res = pdyn.difference_gmm("n ~ L.n + w", firms, collapse=True).fit()
        >>> res.robust_test("w", 0).pvalue < 0.05
        True
        """
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"value={value!r}: give a finite number.")
        with showing_steps("Robust test", flag("progress", progress)):
            name, test = self._robust(name, method)
            found, null = test.outcome(float(value)), f"{name} = {value:g}"
        title = f"{test.method} test, robust to weak instruments"
        if test.method == "S":
            null += ", and the instruments are valid" if test.df > 1 else ""
            return HypothesisTest(title, null, found.s, test.df, found.pvalue, f"S({test.df})")
        note = (
            f"The p-value joins that of K, {found.p_k:.3f}, with that of J({test.df - 1}) = "
            f"{found.s - found.k:.3f}, {found.p_j:.3f}, which tests the instruments at this value."
        )
        return HypothesisTest(title, null, found.k, 1, found.pvalue, "K(1)", note=note)

    def robust_conf_int(
        self, name: str, alpha: float = 0.05, method: Method = "auto", *, progress: bool = True
    ) -> ConfidenceSet:
        """Return the values of one coefficient that `robust_test` does not reject at `alpha`.

        The whole line is searched. The set may be several intervals, unbounded (the instruments
        are weak) or empty (they are rejected). A narrow set can mean that they are nearly rejected.
        `method` and `progress` are as in `robust_test`.

        Returns
        -------
        ConfidenceSet
            With `intervals`, a list of pairs, and `plot()`.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> formula = "n ~ L.n + w + k | gmm(n, 2, 2, collapse=True) + iv(w + k)"
        >>> print(pdyn.difference_gmm(formula, firms).fit().robust_conf_int("L.n"))
        95% confidence set for L.n, by the S test: [0.7058, 1.8425]
        The usual interval is [0.6186, 1.5687].
        """
        significance(alpha)
        with showing_steps("Robust set", flag("progress", progress)):
            name, test = self._robust(name, method)
            intervals = test.intervals(alpha)
        low, high = (self.tidy(alpha)[bound][name].item() for bound in ("lower", "upper"))
        return ConfidenceSet(name, test.method, intervals, alpha, (low, high), test.curve)

    def _robust(self, name: object, method: str) -> tuple[str, ExactTest | ProfiledTest]:
        """Return the coefficient's own spelling, and its test."""
        one_of("method", method, ("auto", "S", "KJ"))
        if not isinstance(name, str):
            raise FormulaError(f"Name one coefficient, such as {self.params.index[-1]!r}.")
        name = str(self.params.index[self._places(name)])
        moments = self._cluster_moments.net_of_effects()
        if name not in moments.names:
            raise FormulaError(f"{name} is absorbed in this fit. Only a slope can be tested.")
        j = moments.names.index(name)
        moments = moments.apart_from(j)
        if moments.n_moments == len(moments.names):
            if moments.count < 2:
                raise IdentificationError("A robust test needs at least two entities or clusters.")
            return name, ExactTest(moments, j)
        moments.require_invertible("A robust test")
        if moments.n_moments > moments.count / 2:
            warn(
                f"With {moments.n_moments:,} instruments for {moments.count:,} entities or "
                f"clusters, a robust test has little power. {moments.remedy}"
            )
        return name, ProfiledTest(moments, j, method)

    def underidentification(self) -> pd.DataFrame:
        """Test, for each instrumented regressor, the null that its coefficient is not identified.

        The statistic is Hansen's, from two-step GMM of that regressor on the others with the
        model's instruments. So a small p-value is the good outcome. It shows only that there is
        some identification, and not that there is enough for the usual intervals.

        Returns
        -------
        DataFrame
            By regressor: `stat`, `df` and `pvalue`.

        References
        ----------
        Windmeijer, F. (2024). Testing underidentification in linear models, with applications to
        dynamic panel and asset pricing models. Journal of Econometrics 240.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> res = pdyn.difference_gmm("n ~ L.n + w + k | gmm(n, 2) + iv(w + k)", firms).fit()
        >>> res.underidentification()["df"].to_dict()
        {'L.n': 28}
        """
        moments = self._cluster_moments
        moments.require_invertible("The test of underidentification")
        stats = {moments.names[j]: underidentification(moments, j) for j in moments.instrumented}
        names = pd.Index([name for name in self.params.index if name in stats], name="regressor")
        stat, df = pd.Series(stats, names, float), moments.n_moments - len(moments.names) + 1
        return pd.DataFrame({"stat": stat, "df": df, "pvalue": special.chdtrc(df, stat)})
