"""The results that all panel estimators share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from paneldyn._linalg import inverse_root
from paneldyn._options import probability
from paneldyn._typing import FloatArray
from paneldyn.display.summary import (
    Summary,
    coefficient_table,
    facts_table,
    hypotheses_table,
    prose_table,
)
from paneldyn.display.table import Table
from paneldyn.errors import FormulaError, warn
from paneldyn.formula.constraints import linear_restrictions
from paneldyn.formula.dynamics import read_dynamics
from paneldyn.formula.spec import INTERCEPT
from paneldyn.inference import HypothesisTest
from paneldyn.panel import Sample
from paneldyn.storage.saveable import Saveable

TIDY_COLUMNS = ["estimate", "std_error", "stat", "pvalue", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of the estimates, and how to use and describe it.

    Attributes
    ----------
    df : int or None
        The degrees of freedom of t and F tests; None for normal and chi-squared ones.
    draws : DataFrame or None
        The bootstrap's estimates.
    warnings : tuple of str
        What the user should know about it.
    """

    matrix: FloatArray
    cov_type: str
    description: str
    df: int | None = None
    draws: pd.DataFrame | None = None
    warnings: tuple[str, ...] = field(default=())


class PanelResults(Saveable, LikelihoodModelResults):
    """Estimates with their inference, under the names of statsmodels and of linearmodels.

    Attributes
    ----------
    params : Series
        The estimates. `bse`, `tvalues` and `pvalues` have the same labels.
    nobs, n_entities : int
        The rows and the entities in the estimation.
    sample : Sample
        The rows given, used and lost, by cause.
    warnings : tuple of str
        The warnings of the fit, which the summary repeats.
    bootstrap_params : DataFrame or None
        The estimates in each resample, after ``cov_type="bootstrap"``.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.within("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.params.round(3).to_dict()
    {'L.n': 0.816, 'w': -0.604}
    """

    _per_row: ClassVar[tuple[str, ...]] = ("resid", "fittedvalues")

    def __init__(
        self,
        model: Any,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str] = (),
    ) -> None:
        model.param_names = list(params.index)
        labelled = pd.DataFrame(covariance.matrix, params.index, params.index)
        super().__init__(model, params, labelled, use_t=covariance.df is not None)
        self.cov_type, self.cov_description = covariance.cov_type, covariance.description
        self.bootstrap_params = covariance.draws
        self.sample, self.nobs, self.n_entities = sample, sample.used, sample.entities_used
        self.k_constant = int(INTERCEPT in model.param_names)
        self.df_model = len(params) - self.k_constant
        self.df_resid = self.nobs - len(params) if covariance.df is None else covariance.df
        self.warnings = (*model.design.notes, *warnings, *covariance.warnings)
        for message in self.warnings:
            warn(message)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.normalized_cov_params)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or Student's after ``small=True``."""
        return self.tidy()["pvalue"].rename(None)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return self.normalized_cov_params.copy()

    std_errors = property(lambda self: self.bse, doc="The same as `bse`.")
    tstats = property(lambda self: self.tvalues, doc="The same as `tvalues`.")
    resids = property(lambda self: self.resid, doc="The same as `resid`.")
    fitted_values = property(lambda self: self.fittedvalues, doc="The same as `fittedvalues`.")

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, of some (`column`) or of combinations of them."""
        matrix = self.cov * (1.0 if scale is None else scale) if cov_p is None else cov_p
        if column is not None and cov_p is None and r_matrix is None:
            by_name = np.asarray(column).dtype.kind in "UO"
            return (matrix.loc if by_name else matrix.iloc)[column, column]
        if r_matrix is None and column is None:
            return matrix
        return self._plain().cov_params(r_matrix, column, None, np.asarray(matrix), other)

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Return intervals of coverage 1 - `alpha`, or `level`, in columns 0 and 1."""
        if level is not None:
            alpha = 1 - probability("level", level)
        elif probability("alpha", alpha) > 0.5:
            warn(f"conf_int({alpha}) covers {1 - alpha:.0%}. For {alpha:.0%}, pass level={alpha}.")
        return self.tidy(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, errors, statistics, p-values and intervals in one frame."""
        errors = np.sqrt(np.diag(self.normalized_cov_params))
        return self._inference(self.params.to_numpy(), errors, self.params.index, alpha)

    def _inference(
        self, estimates: FloatArray, errors: FloatArray, index: Any, alpha: float
    ) -> pd.DataFrame:
        with np.errstate(divide="ignore", invalid="ignore"):
            stat = estimates / errors
        tail = 1 - probability("alpha", alpha) / 2
        if self.use_t:
            below, critical = (
                special.stdtr(self.df_resid, -abs(stat)),
                special.stdtrit(self.df_resid, tail),
            )
        else:
            below, critical = special.ndtr(-abs(stat)), special.ndtri(tail)
        bounds = estimates - critical * errors, estimates + critical * errors
        return pd.DataFrame(
            np.column_stack([estimates, errors, stat, 2 * below, *bounds]), index, TIDY_COLUMNS
        )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, as in ``t_test("L.y + L2.y = 1")``."""
        return self._plain().t_test(linear_restrictions(self.params.index, r_matrix), cov_p, use_t)

    def _plain(self) -> LikelihoodModelResults:
        """Return the estimates without labels, as statsmodels' tests expect them."""
        model = SimpleNamespace(data=self.model.data)
        plain = LikelihoodModelResults(model, self.params.to_numpy(), self.cov.to_numpy())
        plain.use_t, plain.df_resid = self.use_t, self.df_resid
        return plain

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
        given = formula if r_matrix is None else r_matrix if value is None else (r_matrix, value)
        matrix, values = linear_restrictions(self.params.index, given)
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

    def joint_test(self, names: Sequence[str], name: str, null: str) -> HypothesisTest:
        """Test that the parameters in `names` are all zero."""
        positions = self.params.index.get_indexer(names)
        root = inverse_root(self.normalized_cov_params.to_numpy()[np.ix_(positions, positions)])
        if not len(names) or len(root) < len(names):
            reason = "the covariance of these coefficients is singular"
            return HypothesisTest.unavailable(name, null, reason)
        stat = float(np.sum((root @ self.params.to_numpy()[positions]) ** 2))
        if self.use_t:
            return HypothesisTest.f(name, null, stat / len(names), (len(names), self.df_resid))
        return HypothesisTest.chi2(name, null, stat, len(names))

    @property
    def wald(self) -> HypothesisTest:
        """The joint test that all coefficients but the intercept are zero."""
        names = [name for name in self.params.index if name != INTERCEPT]
        return self.joint_test(
            names, "Wald", f"all coefficients{' but the intercept' * self.k_constant} are zero"
        )

    def long_run(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each regressor's long-run effect, with delta-method errors.

        The effect is the sum of a variable's coefficients at all lags, over one minus the sum of
        those of the lagged dependent variable.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `pvalue`, `lower` and `upper`.
        """
        names, params = self.params.index, self.params.to_numpy()
        dynamics = read_dynamics(self.model.design, names)
        feedback = names.isin(dynamics.feedback)
        adjustment = dynamics.own - params @ feedback
        if not 0 < adjustment < 2 ** max(feedback.sum(), 1):
            warn("The estimated dynamics are not stable, so these long-run effects mean nothing.")
        sums = np.array([names.isin(group) for group in dynamics.effects.values()], dtype=float)
        sums = sums.reshape(-1, len(names))
        effects = sums @ params / adjustment
        gradient = (sums + np.outer(effects, feedback)) / adjustment
        errors = np.sqrt(np.diag(gradient @ self.cov.to_numpy() @ gradient.T))
        return self._inference(effects, errors, list(dynamics.effects), alpha).drop(columns="stat")

    def _fitted_grid(self) -> FloatArray:
        """Return the fitted values on the grid, NaN outside the sample."""
        design = self.model.design_with_data()
        return np.where(design.complete, design.combine(self.params.to_dict()), np.nan)

    def _residual_grid(self) -> FloatArray:
        design = self.model.design_with_data()
        return design.grids[design.dependents[0]] - self._fitted_grid()

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The regressors times the estimates, in levels, by (entity, time); no entity effects."""
        return self.model.design.panel.series(self._fitted_grid(), "fitted")

    @cached_property
    def resid(self) -> pd.Series:
        """The dependent variable less `fittedvalues`. It includes the entity effects."""
        return self.model.design.panel.series(self._residual_grid(), "resid")

    def predict(self, exog: Any = None, *, data: Any = None) -> pd.Series:
        """Return `fittedvalues`, or the same for each row of a new frame.

        Lags are taken within the new frame, and a row that lacks one gets NaN. The result has
        the frame's own index. `data` is linearmodels' name for `exog`.
        """
        frame = exog if data is None else data
        return self.fittedvalues if frame is None else self.model.predict(self.params, frame)

    @property
    def summary(self) -> Summary:
        """The tables of the fit; call it, or print it as it is."""
        return Summary(self.model.title, self._tables)

    def _tables(self, alpha: float) -> list[Table]:
        return [
            facts_table(self._facts()),
            coefficient_table(self.tidy(alpha), alpha, self.use_t),
            hypotheses_table(self._tests()),
            *self._details(),
            prose_table("Sample", self.sample.lines()),
            prose_table("Warnings", self.warnings),
        ]

    def _facts(self) -> dict[str, object]:
        """Return the head of the summary."""
        return {
            "Formula": self.model.formula,
            "Observations": f"{self.nobs:,}",
            "Entities": f"{self.n_entities:,} ({self.model.design.panel.entities.name})",
            "Calendar": self.model.design.panel.calendar,
            **self.model.describe(),
            "Covariance": self.cov_description,
        }

    def _tests(self) -> list[HypothesisTest]:
        """Return the tests that the summary shows."""
        return [self.wald]

    def _details(self) -> list[Table]:
        """Return the summary's tables that belong to one family of estimators."""
        return []

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()
