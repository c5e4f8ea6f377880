"""Results whose p-values and intervals come from the robust test of a factor model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from paneldyn._optimiser import showing_steps
from paneldyn._options import probability, significance
from paneldyn._typing import FloatArray, TidyFrame
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.summary import prose_table
from paneldyn.display.table import Table
from paneldyn.dynamics.common_factor import CommonFactorResults
from paneldyn.errors import NotApplicableError, listing
from paneldyn.factor.engine.profile import Profile
from paneldyn.factor.engine.robust_test import Ratio
from paneldyn.factor.figures import FormulaTest, along, as_ratio, coefficient, is_same
from paneldyn.inference.constraints import linear_restrictions
from paneldyn.inference.delta import Function, Linearised
from paneldyn.inference.estimate_table import Frame
from paneldyn.inference.hypothesis import HypothesisTest

_JOINT = "It rejects only if the robust test of some restriction does too, by Bonferroni's rule."
_ONLY_WALD = "from the standard errors alone, which can be far too small beside a factor"


class RobustResults(PanelResults):
    """Results whose confidence intervals allow for weak identification.

    An interval spans the values that the Wald test or the robust test accepts. A p-value is the
    highest level at which the interval contains the tested value. If `_inverts_test` is False,
    the intervals are the usual ones of `PanelResults`.
    """

    _stored: ClassVar[tuple[str, ...]] = (*PanelResults._stored, "_profiles")
    _inverts_test = False
    # The coefficients that the robust test does not cover.
    _untested: tuple[str, ...] = ()

    @cached_property
    def _formula_test(self) -> FormulaTest:
        raise NotImplementedError

    @property
    def _progress(self) -> bool:
        """Whether a long scan shows a progress bar."""
        raise NotImplementedError

    @cached_property
    def _profiles(self) -> dict[int, Profile]:
        """The profiles found so far, by their figure's place among `_usual_figures`."""
        return {}

    @cached_property
    def _usual_figures(self) -> list[Ratio]:
        """The coefficients, and then the long runs. Their profiles are saved."""
        count, dynamics = len(self.params), self._dynamics
        figures = [coefficient(place, count) for place in range(count)]
        if dynamics.lag_columns and not dynamics.nonlinear:
            denominator = np.r_[dynamics.own.sum(), -dynamics.feedback.sum(axis=0)]
            figures += [Ratio(np.r_[0.0, sums], denominator) for sums in dynamics.sums]
        return figures

    def _is_testable(self, slopes: FloatArray) -> bool:
        return bool(slopes.any()) and not self.params.index[slopes != 0].isin(self._untested).any()

    def _usual_profile(self, place: int) -> Profile:
        if place not in self._profiles:
            self._profiles[place] = self._formula_test.profile(self._usual_figures[place])
        return self._profiles[place]

    def _compute_stored(self) -> None:
        if self._inverts_test and self.model.has_data:
            with showing_steps("intervals", self._progress):
                for place, figure in enumerate(self._usual_figures):
                    if self._is_testable(figure.numerator[1:]):
                        self._usual_profile(place)
        super()._compute_stored()

    def _profile(self, function: Function, found: Linearised) -> Profile | None:
        """Return the profile of a function with one value, or None if it cannot be tested."""
        estimate, slopes = self.params.to_numpy(), found.jacobian
        if not self._is_testable(slopes):
            return None
        for place, usual in enumerate(self._usual_figures):
            if is_same(function, usual, estimate, found):
                return self._usual_profile(place)
        involved = np.flatnonzero(slopes).tolist()
        figure = as_ratio(function, estimate, found)
        if figure is not None and len(involved) == 1 and not figure.denominator[1:].any():
            own = self._usual_profile(involved[0])  # a coefficient, rescaled or less a constant
            order = slice(None, None, int(np.sign(slopes[involved[0]])))
            path = own.coefficients[order]
            return Profile(figure(path), own.scores[order], path)
        if figure is not None and self.model.has_data:
            return self._formula_test.profile(figure)
        return along(function, [self._usual_profile(place) for place in involved])

    def _profiles_of(
        self, function: Function, takes_complex: bool = True
    ) -> tuple[Linearised, list[Profile | None]]:
        """Linearise a function with several values, and find the profile of each."""
        # The paths lead far from the estimate, where the function may overflow.
        with np.errstate(all="ignore"), showing_steps("intervals", self._progress):
            found = self._estimate_function(function, takes_complex=takes_complex)
            profiles = [
                self._profile(
                    lambda b, j=j: function(b)[j],  # type: ignore[misc]
                    Linearised(found.value[j], found.jacobian[j], found.covariance),
                )
                if np.isfinite(found.errors[j])
                else None
                for j in range(len(found.value))
            ]
        return found, profiles

    def _robustly(
        self, table: Frame, function: Function, alpha: float, takes_complex: bool = True
    ) -> Frame:
        """Widen the intervals of a table, and raise its p-values, as the robust test requires."""
        if not self._inverts_test:
            return table
        found, profiles = self._profiles_of(function, takes_complex)
        table[["lower", "upper"]] = _spanned(table[["lower", "upper"]].to_numpy(), profiles, alpha)
        table["pvalue"] = np.maximum(table["pvalue"].to_numpy(), _pvalues(found.value, profiles))
        return table

    def tidy(self, alpha: float = 0.05) -> TidyFrame:
        """Return the estimates, standard errors, statistics, p-values and intervals in a frame."""
        return self._robustly(super().tidy(alpha), lambda b: b, alpha)

    @property
    def tvalues(self) -> pd.Series[float]:
        """The estimates over their standard errors."""
        return self._as_params(super().tidy()["stat"].to_numpy())

    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return intervals of coverage 1 - `alpha`, or `level`, in columns 0 and 1.

        An end is infinite if the data do not bound the coefficient on that side. `cols` chooses
        some of the coefficients, by name or by position.
        """
        if not self._inverts_test:
            return super().conf_int(alpha, cols, level=level)
        alpha = significance(alpha) if level is None else 1 - probability("level", level)
        table = self.tidy(alpha)
        bounds = pd.DataFrame({0: table["lower"], 1: table["upper"]})
        return bounds if cols is None else bounds.iloc[np.atleast_1d(self._places(cols))]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, as in ``t_test("L.y + L2.y = 1")``."""
        test = super().t_test(r_matrix, cov_p, use_t)
        if not self._inverts_test or cov_p is not None:
            return test
        matrix, values = linear_restrictions(list(self.params.index), r_matrix)
        found, profiles = self._profiles_of(lambda b: matrix @ b)
        return _RobustContrasts(test, _pvalues(found.value, profiles, values), profiles)

    def _joint_pvalue(self, misfit: Function) -> float:
        """Test that all values of `misfit` are zero, by Bonferroni's rule."""
        if not self._inverts_test:
            return 0.0
        found, profiles = self._profiles_of(misfit)
        return min(len(profiles) * float(_pvalues(found.value, profiles).min()), 1.0)

    def joint_test(self, names: Sequence[str], name: str, null: str) -> HypothesisTest:
        """Test that the parameters in `names` are all zero; `name` and `null` label the test."""
        test = super().joint_test(names, name, null)
        if not (self._inverts_test and test.available):
            return test
        places = self._places(list(names))
        pvalue = max(self._joint_pvalue(lambda b: b[places]), 1e-300)
        stat = min(test.stat, float(special.chdtri(len(names), pvalue)))
        return HypothesisTest.chi2(name, null, stat, len(names), note=test.note or _JOINT)

    def comfac(self) -> CommonFactorResults:
        """Impose and test the common factor restriction, by optimal minimum distance."""
        if self._inverts_test:
            raise NotApplicableError(
                f"comfac's intervals and test would come {_ONLY_WALD}. Test the restriction with "
                "wald_test, or call comfac after fit(weight='2sls') for the published figures."
            )
        return super().comfac()

    def _body(self, alpha: float) -> list[Table]:
        tables = super()._body(alpha)
        if not self._inverts_test:
            return tables
        lines = [
            "The p-values and intervals come from a test that allows for weak identification, so "
            "they need not match z."
        ]
        bounds = self.conf_int(alpha)
        if len(unbounded := bounds.index[np.isinf(bounds.to_numpy()).sum(axis=1) > 0]):
            lines.append(f"The data do not bound {listing(unbounded, 12)}. {self._if_unbounded}")
        if self._untested:
            lines.append(f"The intervals of {listing(self._untested, 3)} come {_ONLY_WALD}.")
        return [*tables, prose_table("", [line.strip() for line in lines])]

    @property
    def _if_unbounded(self) -> str:
        """What to try if the data do not bound a coefficient."""
        return ""


def _spanned(bounds: FloatArray, profiles: list[Profile | None], alpha: float) -> FloatArray:
    """Widen each row of lower and upper `bounds` to the values that its profile accepts."""
    critical = -special.ndtri(alpha / 2)
    lower, upper = ([p.reach(s, critical) if p else np.nan for p in profiles] for s in (-1, 1))
    spanned = np.column_stack([np.fmin(bounds[:, 0], lower), np.fmax(bounds[:, 1], upper)])
    return np.where(np.isnan(bounds), np.nan, spanned)


def _pvalues(
    estimates: FloatArray, profiles: list[Profile | None], values: FloatArray | float = 0.0
) -> FloatArray:
    """Return the robust test's p-value for the value of each figure; zero if it has no profile."""
    rows = zip(estimates, profiles, np.broadcast_to(np.ravel(values), len(profiles)), strict=True)
    scores = [p.score(1 if v > b else -1, v) if p else np.inf for b, p, v in rows]
    return 2 * special.ndtr(-np.array(scores))


class _RobustContrasts(ContrastResults):
    """statsmodels' table of restrictions, with the robust test's p-values and intervals."""

    def __init__(
        self, wald: ContrastResults, pvalues: FloatArray, profiles: list[Profile | None]
    ) -> None:
        self.__dict__ = dict(vars(wald))
        self.pvalue = np.maximum(wald.pvalue, pvalues.reshape(np.shape(wald.pvalue)))
        self._profiles = profiles

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        return _spanned(super().conf_int(alpha), self._profiles, alpha)
