"""A vector of estimates with its covariance: intervals, and tests of linear restrictions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults as PlainResults
from statsmodels.stats.contrast import WaldTestResults

from paneldyn._linalg import inverse_root
from paneldyn._options import probability
from paneldyn._statsmodels import LikelihoodModelResults
from paneldyn._typing import FloatArray
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.formula.constraints import (
    by_restriction,
    covariance_in_order,
    in_order,
    linear_restrictions,
)
from paneldyn.formula.names import find_name, term_of
from paneldyn.inference import HypothesisTest

TIDY_COLUMNS = ["estimate", "std_error", "stat", "pvalue", "lower", "upper"]


class Estimates(LikelihoodModelResults):
    """The part of `Results` that needs only the estimates and their covariance.

    Names may be spelt in any way that a formula accepts, and pandas objects are read by label.
    """

    normalized_cov_params: pd.DataFrame
    df_resid: int
    use_t: bool = False
    scale = 1.0

    @property
    def _vector(self) -> pd.Series:
        """All estimates in one Series, labelled as their covariance is."""
        raise NotImplementedError

    @property
    def _df_denominator(self) -> int:
        """The second degrees of freedom of an F test."""
        return self.df_resid

    @property
    def _standard_errors(self) -> FloatArray:
        with np.errstate(invalid="ignore"):  # the fit has warned of a negative variance
            return np.sqrt(np.diag(self.normalized_cov_params))

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return self.normalized_cov_params.copy()

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, of some (`column`) or of combinations of them."""
        names = list(self._vector.index)
        matrix = self.cov * (1.0 if scale is None else scale) if cov_p is None else cov_p
        if r_matrix is None and column is None:
            return matrix
        if column is not None and cov_p is None and r_matrix is None:
            places = self._places(column)
            return matrix.iloc[places, places]
        return self._plain().cov_params(
            in_order(r_matrix, names),
            None if column is None else self._places(column),
            None,
            np.asarray(covariance_in_order(matrix, names)),
            in_order(other, names),
        )

    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return intervals of coverage 1 - `alpha`, or `level`, in columns 0 and 1.

        `cols` chooses some of the coefficients, by name or by position.
        """
        if level is not None:
            alpha = 1 - probability("level", level)
        elif probability("alpha", alpha) > 0.5:
            warn(f"conf_int({alpha}) covers {1 - alpha:.0%}. For {alpha:.0%}, pass level={alpha}.")
        bounds = self.tidy(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
        return bounds if cols is None else bounds.iloc[np.atleast_1d(self._places(cols))]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, errors, statistics, p-values and intervals in one frame."""
        vector = self._vector
        return self._inference(vector.to_numpy(), self._standard_errors, vector.index, alpha)

    def _inference(
        self, estimates: FloatArray, errors: FloatArray, index: Any, alpha: float
    ) -> pd.DataFrame:
        """Return the columns of `tidy` for any figures with standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            stat = estimates / errors
        level = 1 - probability("alpha", alpha) / 2
        if self.use_t:
            tail = special.stdtr(self.df_resid, -abs(stat))
            critical = special.stdtrit(self.df_resid, level)
        else:
            tail, critical = special.ndtr(-abs(stat)), special.ndtri(level)
        bounds = estimates - critical * errors, estimates + critical * errors
        return pd.DataFrame(
            np.column_stack([estimates, errors, stat, 2 * tail, *bounds]), index, TIDY_COLUMNS
        )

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
        """Test linear restrictions jointly, as in ``wald_test("w = 0, k = 0")``.

        `value` and `formula` are linearmodels' spellings. The result is statsmodels', with `stat`,
        `pval` and `df` added.
        """
        if (r_matrix is None) == (formula is None) or np.ndim(cov_p) == 1:
            raise FormulaError("Give the restrictions once: as text, as R, or as R with value=.")
        names = list(self._vector.index)
        given = formula if r_matrix is None else r_matrix if value is None else (r_matrix, value)
        matrix, values = linear_restrictions(names, given)
        cov_p = covariance_in_order(cov_p, names)
        if isinstance(invcov, pd.DataFrame):
            rows = (by_restriction(labels, matrix, names) for labels in invcov.axes)
            invcov = invcov.to_numpy()[np.ix_(*rows)]
        if invcov is None:
            # statsmodels' pseudo-inverse would silently drop restrictions in small units.
            errors = np.sqrt(np.diag(self.cov_params(matrix, cov_p=cov_p)))
            errors = np.where(errors > 0, errors, 1.0)
            matrix, values = matrix / errors[:, None], values / errors
        test = self._plain().wald_test(
            (matrix, values), cov_p, invcov, use_f, df_constraints, scalar
        )
        test.stat, test.pval = float(np.squeeze(test.statistic)), float(test.pvalue)
        is_f = test.distribution == "F"
        test.df = (int(test.df_num), int(test.df_denom)) if is_f else int(test.df_denom)
        return test

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Return `wald_test` as an F test."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def joint_test(self, names: Sequence[str], name: str, null: str) -> HypothesisTest:
        """Test that the parameters in `names` are all zero; `name` and `null` label the test."""
        places = self._places(list(names))
        root = inverse_root(self.normalized_cov_params.to_numpy()[np.ix_(places, places)])
        if not len(names) or len(root) < len(names):
            reason = "the covariance of these coefficients is singular"
            return HypothesisTest.unavailable(name, null, reason)
        stat = float(np.sum((root @ self._vector.to_numpy()[places]) ** 2))
        if self.use_t:
            return HypothesisTest.f(name, null, stat / len(names), (len(names), self.df_resid))
        return HypothesisTest.chi2(name, null, stat, len(names))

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

    def _terms(self) -> Mapping[str, list[int]]:
        """Find the places of each term's columns among the estimates."""
        terms: dict[str, list[int]] = {}
        for place, name in enumerate(self._vector.index):
            terms.setdefault(self._term_of(name), []).append(place)
        return terms

    def _term_of(self, name: str) -> str:
        return term_of(name)

    def _places(self, chosen: Any) -> Any:
        """Return the position of one coefficient, or those of several; positions pass through."""
        names = self._vector.index
        if isinstance(chosen, str):
            if (name := find_name(chosen, names)) is None:
                raise FormulaError(f"There is no {chosen!r} among {listing(names, 12)}.")
            return names.get_loc(name)
        if isinstance(chosen, pd.Series) and chosen.dtype == bool:
            return np.flatnonzero(in_order(chosen, list(names))).tolist()
        if np.asarray(chosen).dtype.kind in "UO":
            return [self._places(item) for item in chosen]
        return list(chosen) if isinstance(chosen, tuple) else chosen

    def _plain(self) -> PlainResults:
        """Return the estimates without labels, as statsmodels' tests expect them."""
        names = list(self._vector.index)
        model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
        plain = PlainResults(model, self._vector.to_numpy(), self.cov.to_numpy())
        plain.use_t, plain.df_resid = self.use_t, self._df_denominator
        return plain
