"""Functions of the estimates, and tests of restrictions on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.tools import recipr

from paneldyn._linalg import inverse_root
from paneldyn._options import one_of
from paneldyn._typing import FloatArray
from paneldyn.errors import FormulaError, IdentificationError, listing, plural, warn
from paneldyn.formula.names import find_name, term_of
from paneldyn.inference.arithmetic import Coefficients
from paneldyn.inference.constraints import (
    by_restriction,
    covariance_in_order,
    is_text,
    linear_restrictions,
)
from paneldyn.inference.cr2 import joint_degrees_of_freedom
from paneldyn.inference.delta import Function, Linearised, has_variance
from paneldyn.inference.estimate_table import EstimateTable, Labelled
from paneldyn.inference.fieller import mend_near_poles, multiplied_out
from paneldyn.inference.functions import Figures, Requests, read_figures
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.leverage import is_effect
from paneldyn.inference.poles import WELL_DETERMINED, Poles, find_poles
from paneldyn.inference.restrictions import (
    LACKS_DIGITS,
    distinct_restrictions,
    lacks_digits,
    spell_restrictions,
    testable_inverse,
    too_many_restrictions,
)


class Estimates(EstimateTable[Labelled]):
    """The part of `Results` that needs only the estimates and their covariance."""

    def nlcom(
        self,
        expressions: Requests,
        alpha: float = 0.05,
        *,
        method: Literal["auto", "delta", "bootstrap", "percentile"] = "auto",
    ) -> pd.DataFrame:
        """Estimate functions of the coefficients, as Stata's nlcom does.

        Parameters
        ----------
        expressions : str, callable, or a list or dict of those
            Text such as ``"x / (1 - L.y)"`` may hold numbers, coefficients, ``+ - * / **``, `exp`,
            `log`, `sqrt`, `abs`, and the `sum` of a whole term, as in ``"sum(L(1:4).y)"``, or
            ``"sum(L(1:).y)"`` for all the lags in the fit. A function takes `params` and returns
            one number or several. A dict names the rows.
        method : {"auto", "delta", "bootstrap", "percentile"}
            "delta" gives the covariance J V J' of the delta method. "bootstrap" takes the standard
            deviation of the function over `bootstrap_params`, and is the default for a fit that
            has them. "percentile" takes the interval and the p-value from those draws too.
            By default a ratio of linear functions gets Fieller's interval and test if its
            denominator has a t statistic below 3.16. Another function that is near a pole gets no
            interval. "delta" gives Stata's figures even then.
            After a factor model's default fit, "auto" adds that fit's robust test.

        Returns
        -------
        DataFrame
            The columns of `tidy`, with a row for each figure.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment()
        >>> res = pdyn.within("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.nlcom({"half-life": "log(0.5) / log(L.n)"})["estimate"].round(2).to_dict()
        {'half-life': 3.41}
        """
        one_of("method", method, ("auto", "delta", "bootstrap", "percentile"))
        if self.bootstrap_params is None and method in ("bootstrap", "percentile"):
            raise ValueError(
                f"method={method!r} needs bootstrap draws. Fit the model with cov_type='bootstrap'."
            )
        estimate = self._vector.to_numpy()
        asked = list(read_figures(expressions, self._coefficients, self._as_params, estimate))
        tables = [self._figure_rows(figures, alpha, method) for figures in asked]
        reason = next((str(table.columns.name) for table in tables if table.columns.name), None)
        return pd.concat(tables).rename_axis(columns=reason) if reason else pd.concat(tables)

    def _figure_rows(self, figures: Figures, alpha: float, method: str) -> pd.DataFrame:
        figures.require_finite(self._vector.to_numpy())
        takes_complex = figures.singular_parts is not None
        found = self._estimate_function(figures.function, takes_complex=takes_complex)
        poles = self._poles(figures, found, alpha, WELL_DETERMINED if method == "auto" else 0.0)
        fails = poles.is_weak_ratio | poles.is_near
        table = self._usual_rows(figures, found, alpha, "delta" if fails.all() else method)
        if method != "delta":
            table = mend_near_poles(self, table, poles, alpha)
            if method == "auto":
                return self._robustly(table, figures.function, alpha, takes_complex)
            return table
        if fails.any():
            warn(
                f"{listing(table.index[fails])} is near a pole, such as a denominator of zero, "
                "where the delta method fails. Leave out method='delta'."
            )
        return table

    def _poles(self, figures: Figures, found: Linearised, alpha: float, least_t: float) -> Poles:
        reach = self._critical_value(alpha, np.min(self._df_of(found.jacobian)))
        return find_poles(figures, self._vector.to_numpy(), found, reach, least_t)

    def _usual_rows(
        self, figures: Figures, found: Linearised, alpha: float, method: str
    ) -> pd.DataFrame:
        labels = pd.Index(figures.labels, tupleize_cols=False)
        df = self._df_of(found.jacobian)
        if method == "delta" or self.bootstrap_params is None:
            return self._inference(found.value, found.errors, labels, alpha, df)
        draws = figures.on_draws(np.asarray(self.bootstrap_params))
        draws = np.where(found.is_withheld, np.nan, draws)
        table = self._inference(found.value, draws.std(axis=0, ddof=1), labels, alpha, df)
        if method == "percentile":
            table[["lower", "upper"]] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
            beyond = np.minimum(np.sum(draws <= 0, axis=0), np.sum(draws >= 0, axis=0))
            table["pvalue"] = np.minimum(2 * (beyond + 1) / (len(draws) + 1), 1.0)
            table.loc[found.is_withheld, "pvalue"] = np.nan
        return table

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, as in ``t_test("L.y + L2.y = 1")``."""
        names = list(self._vector.index)
        matrix, values = linear_restrictions(names, r_matrix)
        covariance = self.cov if cov_p is None else covariance_in_order(cov_p, names)
        found = Linearised(matrix @ self._vector.to_numpy(), matrix, np.asarray(covariance))
        # As in statsmodels, the standard error of a single restriction is a matrix.
        errors = found.errors if len(matrix) > 1 else found.errors[:, None]
        stat, df = (found.value - values) * recipr(errors), self._df_of(matrix)
        figures = {"effect": found.value, "sd": errors, "df_denom": np.squeeze(df)[()]}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=stat, **figures)
        return ContrastResults(statistic=stat, distribution="norm", **figures)

    def wald_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
        *,
        value: Any = None,
        formula: str | Sequence[str] | None = None,
    ) -> Any:
        """Test restrictions jointly, as in ``wald_test("w = 0, k = 0")``.

        A restriction may be nonlinear, such as ``"L.w = -w * L.n"``, in the syntax of `nlcom`. The
        test then uses the delta method, or Fieller's method for a ratio with a weak denominator. A
        whole term, such as ``"TimeEffects"`` or ``"L(2:4).n"``, stands for each of its
        coefficients. `value` and `formula` are linearmodels' spellings. The result is statsmodels',
        with `stat`, `pval` and `df` added.
        """
        if (r_matrix is None) == (formula is None) or np.ndim(cov_p) == 1:
            raise FormulaError("Give the restrictions once: as text, as R, or as R with value=.")
        names = list(self._vector.index)
        given = formula if r_matrix is None else r_matrix if value is None else (r_matrix, value)
        found, labels, figures = self._misfit(given)
        if cov_p is not None:
            found = found._replace(covariance=np.asarray(covariance_in_order(cov_p, names)))
        if isinstance(invcov, pd.DataFrame):
            rows = (by_restriction(axis, found.jacobian, names) for axis in invcov.axes)
            invcov = invcov.to_numpy()[np.ix_(*rows)]
        is_f = self.use_t or self._hotelling if use_f is None else use_f
        count, involved, least_pvalue = len(labels), found.jacobian.any(axis=0), 0.0
        slopes = found.jacobian  # a ratio keeps its own degrees of freedom, as in its interval
        if invcov is None:
            estimate, function = self._vector.to_numpy(), None
            if figures is not None:
                poles = self._poles(figures, found, 0.05, WELL_DETERMINED)
                found, function = multiplied_out(figures.function, estimate, poles, labels)
            kept = distinct_restrictions(found, labels, function, estimate)
            slopes = slopes[kept]
            found = found._replace(value=found.value[kept], jacobian=found.jacobian[kept])
            count, invcov = len(kept), np.full((len(kept), len(kept)), np.nan)
            if not found.is_withheld.any():
                tested = [labels[j] for j in kept]
                invcov = testable_inverse(found.joint_covariance, tested, self._most_rank)
                if cov_p is None:
                    least_pvalue = self._joint_pvalue(self._kept_misfit(found, function, kept))
            stat = found.value @ invcov @ found.value
            if cov_p is None and (doubt := self._doubt(stat, count, np.flatnonzero(involved))):
                warn(doubt)
        stat = float(found.value @ np.atleast_2d(invcov) @ found.value)
        count = count if df_constraints is None else df_constraints
        if least_pvalue > 0:
            stat = min(stat, float(special.chdtri(count, least_pvalue)))
        if is_f:
            stat, df = self._as_f(stat, count, slopes)
        statistic = stat if scalar else np.array([[stat]])
        if is_f:
            test = ContrastResults(F=statistic, df_denom=df, df_num=count)
        else:
            test = ContrastResults(
                chi2=statistic,
                df_denom=count,
                statistic=statistic,
                distribution="chi2",
                distargs=(count,),
            )
        test.stat, test.pval = stat, float(test.pvalue)
        test.df = (count, df) if is_f else count
        return test

    def _kept_misfit(self, found: Linearised, function: Function | None, kept: Any) -> Function:
        """Return the misfit of the `kept` restrictions, which `found` linearises, as a function."""
        if function is not None:
            return lambda params: function(params)[kept]
        return lambda params: found.value + found.jacobian @ (params - self._vector.to_numpy())

    @property
    def _most_rank(self) -> float:
        """The largest rank that the covariance can have, given its clusters or cosine terms."""
        return self.df_resid_inference if self._n_clusters else np.inf

    def _as_f(self, wald: float, count: int, jacobian: FloatArray) -> tuple[float, Any]:
        """Turn Wald's W for q restrictions into F, and give its second degrees of freedom.

        The usual F is W / q. Hotelling's allows for the noise in a covariance with df degrees of
        freedom: W (df - q + 1) / (q df) is F(q, df - q + 1).
        """
        each = np.atleast_1d(self._df_of(jacobian))
        if not self._hotelling:
            return wald / count, each.min().item()
        df = joint_degrees_of_freedom(each)
        spare = df - count + 1
        if spare < min(1, df) and not np.isnan(wald):
            raise IdentificationError(
                f"{plural(count, 'restriction')} are too many for a covariance with {df:.3g} "
                "degrees of freedom. Test fewer restrictions."
            )
        return wald * spare / (count * df), spare

    def _misfit(self, restrictions: Any) -> tuple[Linearised, list[str], Figures | None]:
        """Return each restriction's misfit (left side less right side), and its text.

        The third value is the misfit as a function of the parameters; None for linear restrictions.
        """
        names, estimate = list(self._vector.index), self._vector.to_numpy()
        try:
            matrix, values = linear_restrictions(names, restrictions)
        except FormulaError:
            if not is_text(restrictions):
                raise
        else:
            covariance = self.normalized_cov_params.to_numpy()
            found = Linearised(matrix @ estimate - values, matrix, covariance)
            return found, spell_restrictions(matrix, values, names), None
        text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        figures = Figures.of(self._coefficients.restrictions(text))
        figures.require_finite(estimate)
        labels = list(map(str, figures.labels))
        return self._estimate_function(figures.function), labels, figures

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Return `wald_test` as an F test."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def joint_test(self, names: Sequence[str], name: str, null: str) -> HypothesisTest:
        """Test that the parameters in `names` are all zero; `name` and `null` label the test."""
        places = self._places(list(names))
        covariance = self.normalized_cov_params.to_numpy()[np.ix_(places, places)]
        if not len(names):
            return HypothesisTest.unavailable(name, null, "there are no such coefficients")
        if not (known := has_variance(covariance)).all():
            reason = f"there is no standard error for {listing(self._vector.index[places][~known])}"
            return HypothesisTest.unavailable(name, null, reason)
        root, count = inverse_root(covariance), len(names)
        if len(root) < count:
            reason = "the covariance of these coefficients is singular"
            if lacks_digits(covariance, self._most_rank):
                reason = LACKS_DIGITS
            return HypothesisTest.unavailable(name, null, reason)
        stat = float(np.sum((root @ self._vector.to_numpy()[places]) ** 2))
        note = self._doubt(stat, count, places)
        if not (self.use_t or self._hotelling):
            return HypothesisTest.chi2(name, null, stat, count, note=note)
        try:
            stat, df = self._as_f(stat, count, np.eye(len(self._vector))[places])
        except IdentificationError as error:
            return HypothesisTest.unavailable(name, null, str(error))
        return HypothesisTest.f(name, null, stat, (count, df), note=note)

    def _doubt(self, stat: float, count: int, places: Any) -> str:
        """Return a caution if there are too few clusters to test `count` restrictions."""
        if self._hotelling:
            return ""
        clusters = self._n_clusters
        if self._n_effect_clusters and all(map(is_effect, self._vector.index[places])):
            clusters = self._n_effect_clusters
        return too_many_restrictions(stat, count, clusters, self.use_t)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula, with all its columns together, as statsmodels does.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (str, restrictions), optional
            Further rows, each with its label.
        combine_terms : list of str, optional
            For each, a row that tests all the terms whose names hold that text.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row for each test.
        """
        terms, identity = self._terms(), np.eye(len(self._vector))
        rows = [
            (term, identity[places])
            for term, places in terms.items()
            if len(places) > 1 or not skip_single
        ]
        for text in combine_terms or ():
            spelling = find_name(text, terms) or text
            places = [j for term, own in terms.items() if spelling in term for j in own]
            if not places:
                raise FormulaError(
                    f"No term contains {text!r}. The terms are {listing(terms, 12)}."
                )
            rows.append((text, identity[places]))
        rows += extra_constraints or ()
        is_f = self.use_t or self._hotelling
        columns = ["statistic", "pvalue", "df_constraint", *(["df_denom"] if is_f else [])]
        figures: list[tuple[Any, ...]] = []
        for _, restrictions in rows:
            try:
                test = self.wald_test(restrictions, scalar=scalar)
                figures.append((test.statistic, test.pvalue, *(test.df if is_f else [test.df])))
            except IdentificationError:  # the term has more columns than can be tested
                figures.append((np.nan,) * len(columns))
        table = pd.DataFrame(figures, [label for label, _ in rows], columns)
        return WaldTestResults(None, "F" if is_f else "chi2", None, table=table)

    @property
    def _coefficients(self) -> Coefficients:
        equations = list(self.params.columns) if isinstance(self.params, pd.DataFrame) else []
        return Coefficients(list(self._vector.index), self._terms(), equations)

    def _terms(self) -> Mapping[str, list[int]]:
        """Find the places of each term's columns among the estimates."""
        terms: dict[str, list[int]] = {}
        for place, name in enumerate(self._vector.index):
            terms.setdefault(self._term_of(name), []).append(place)
        return terms

    def _term_of(self, name: str) -> str:
        return term_of(name)
