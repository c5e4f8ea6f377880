"""Tests of restrictions on a vector of estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from paneldyn._linalg import inverse_root
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.formula.names import find_name
from paneldyn.inference.constraints import (
    by_restriction,
    covariance_in_order,
    is_text,
    linear_restrictions,
)
from paneldyn.inference.delta import Function, Linearised
from paneldyn.inference.estimates import Estimates
from paneldyn.inference.functions import Figures
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.leverage import is_effect
from paneldyn.inference.restrictions import (
    distinct_restrictions,
    spell_restrictions,
    testable_inverse,
    too_many_restrictions,
)


class WaldTests(Estimates):
    """Estimates with statsmodels' tests, which here also take nonlinear restrictions and terms."""

    _n_clusters: int | None = None
    _n_effect_clusters: int | None = None

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, as in ``t_test("L.y + L2.y = 1")``."""
        names = list(self._vector.index)
        restrictions = linear_restrictions(names, r_matrix)
        return self._plain().t_test(restrictions, covariance_in_order(cov_p, names), use_t)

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

        They may be nonlinear, as ``"L.w = -w * L.n"`` is, in the language of `nlcom`; the test
        then rests on the delta method. A whole term, such as ``"TimeEffects"`` or ``"L(2:4).n"``,
        stands for each of its coefficients. `value` and `formula` are linearmodels' spellings.
        The result is statsmodels', with `stat`, `pval` and `df` added.
        """
        if (r_matrix is None) == (formula is None) or np.ndim(cov_p) == 1:
            raise FormulaError("Give the restrictions once: as text, as R, or as R with value=.")
        names = list(self._vector.index)
        given = formula if r_matrix is None else r_matrix if value is None else (r_matrix, value)
        found, labels, function = self._misfit(given)
        if cov_p is not None:
            found = found._replace(covariance=np.asarray(covariance_in_order(cov_p, names)))
        if isinstance(invcov, pd.DataFrame):
            rows = (by_restriction(axis, found.jacobian, names) for axis in invcov.axes)
            invcov = invcov.to_numpy()[np.ix_(*rows)]
        if invcov is None:
            kept = distinct_restrictions(found, labels, function, self._vector.to_numpy())
            found = found._replace(value=found.value[kept], jacobian=found.jacobian[kept])
            invcov, rank = testable_inverse(found.joint_covariance, [labels[j] for j in kept])
            stat, places = found.value @ invcov @ found.value, found.jacobian.any(axis=0)
            is_own = cov_p is None and rank == len(kept)
            if is_own and (doubt := self._doubt(stat, rank, np.flatnonzero(places))):
                warn(doubt)
            df_constraints = rank if df_constraints is None else df_constraints
        plain = self._plain(pd.Series(found.value), found.joint_covariance)
        identity = np.eye(len(found.value))
        test = plain.wald_test(identity, None, invcov, use_f, df_constraints, scalar)
        test.stat, test.pval = float(np.squeeze(test.statistic)), float(test.pvalue)
        is_f = test.distribution == "F"
        test.df = (int(test.df_num), int(test.df_denom)) if is_f else int(test.df_denom)
        return test

    def _misfit(self, restrictions: Any) -> tuple[Linearised, list[str], Function | None]:
        """Estimate how far each restriction is from holding, and spell it.

        The misfit also comes as a function of the parameters, unless it is Rb - q.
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
        if figures.denominators:
            parts = Figures.of(figures.denominators)
            self._warn_if_near_zero(parts.function, parts.labels, 0.05)
        labels = list(map(str, figures.labels))
        return self._estimate_function(figures.function), labels, figures.function

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Return `wald_test` as an F test."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def joint_test(self, names: Sequence[str], name: str, null: str) -> HypothesisTest:
        """Test that the parameters in `names` are all zero; `name` and `null` label the test."""
        places = self._places(list(names))
        root = inverse_root(self.normalized_cov_params.to_numpy()[np.ix_(places, places)])
        if not len(names):
            return HypothesisTest.unavailable(name, null, "there are no such coefficients")
        if len(root) < len(names):
            reason = "the covariance of these coefficients is singular"
            return HypothesisTest.unavailable(name, null, reason)
        stat = float(np.sum((root @ self._vector.to_numpy()[places]) ** 2))
        count = len(names)
        note = self._doubt(stat, count, places)
        if self.use_t:
            return HypothesisTest.f(name, null, stat / count, (count, self.df_resid), note=note)
        return HypothesisTest.chi2(name, null, stat, count, note=note)

    def _doubt(self, stat: float, count: int, places: Any) -> str:
        """Say if `count` restrictions on the estimates at `places` are many for the clusters."""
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
                raise FormulaError(f"No term holds {text!r}: they are {listing(terms, 12)}.")
            rows.append((text, identity[places]))
        rows += extra_constraints or ()
        tests = [self.wald_test(restrictions, scalar=scalar) for _, restrictions in rows]
        columns = ["statistic", "pvalue", "df_constraint", *(["df_denom"] if self.use_t else [])]
        figures = [(test.statistic, test.pvalue, *np.atleast_1d(test.df)) for test in tests]
        table = pd.DataFrame(figures, [label for label, _ in rows], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)
