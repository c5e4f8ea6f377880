"""What the results of a VAR share, on series and on panels."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import permutations
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Results

from paneldyn._typing import FloatArray
from paneldyn.core.panel_results import Covariance, PanelResults
from paneldyn.display.summary import (
    Summary,
    coefficient_table,
    facts_table,
    frame_table,
    hypotheses_table,
    prose_table,
)
from paneldyn.display.table import Table, number
from paneldyn.errors import FormulaError, listing
from paneldyn.inference import HypothesisTest
from paneldyn.panel import Sample
from paneldyn.storage.saveable import Saveable
from paneldyn.var.engine.system import by_lag
from paneldyn.var.response_frame import variable_names
from paneldyn.var.responses import Responses

Names = str | Sequence[str] | None

_SIZES = ("r2_gain", "partial_r2")


def stacked_names(equations: Iterable[str], regressors: Collection[str]) -> list[str]:
    """Name all coefficients, equation after equation: 'gdp:L.cons'."""
    return [f"{equation}:{name}" for equation in equations for name in regressors]


def _by_equation(name: str, doc: str) -> Any:
    return property(lambda self: self._unstack(getattr(self._stacked, name)), doc=doc)


def _stacked(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._stacked, name), doc=doc)


class VARResults(Responses, Saveable, Results):
    """The estimates of a VAR, with its Granger tests and impulse responses.

    `params`, `bse`, `tvalues` and `pvalues` have a row for each regressor and a column for each
    equation. `cov_params`, `conf_int`, `tidy` and the tests of restrictions take all equations
    together, with names such as ``"gdp:L.cons"``.

    Attributes
    ----------
    lags : int
        The number of lags.
    lag_selection : DataFrame or None
        The criteria for each number of lags, if one of them chose.
    nobs : int
        The rows of each equation.
    sample : Sample
        The rows given, used and lost, by cause.
    warnings : tuple of str
        The warnings of the fit, which the summary repeats.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ k", firms, entity="firm", time="year", depth=2).fit()
    >>> list(res.params.index), list(res.params.columns)
    (['L.n', 'L.w', 'k'], ['n', 'w'])
    """

    _stored: ClassVar[tuple[str, ...]] = ("_system", "_system_covariance")
    _per_row: ClassVar[tuple[str, ...]] = ("resid", "fittedvalues")

    # statsmodels' constructor is not called: it would only set `model` and `params`.
    def __init__(
        self,
        model: Any,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str],
    ) -> None:
        self.model, self.lags, self.lag_selection = model, model.lags, model.lag_selection
        self._stacked = PanelResults(model.without_data(), params, covariance, sample, warnings)
        self._variables: list[str] = model.design.dependents
        first = params.index[: len(params) // len(self._variables)]
        self._regressors = [name.removeprefix(f"{self._variables[0]}:") for name in first]
        model.param_names = self._regressors
        self.sample, self.nobs, self.warnings = sample, sample.used, self._stacked.warnings
        self.cov_type, self.bootstrap_params = covariance.cov_type, covariance.draws
        self.df_resid = covariance.df or self.nobs - len(self._regressors)

    params = _by_equation("params", "The estimates: regressors by equations.")
    bse = std_errors = _by_equation("bse", "The standard errors.")
    tvalues = tstats = _by_equation("tvalues", "The estimates over their standard errors.")
    pvalues = _by_equation("pvalues", "Two-sided p-values.")
    cov = _stacked("cov", "The joint covariance of all equations' estimates.")
    cov_params = _stacked("cov_params", "Call it for `cov`, or a part of it.")
    conf_int = _stacked("conf_int", "Call it for the intervals of all coefficients.")
    tidy = _stacked("tidy", "Call it for the estimates and their inference in one frame.")
    t_test = _stacked("t_test", "Call it to test restrictions one by one.")
    wald_test = _stacked("wald_test", "Call it to test restrictions such as 'a:L.b = b:L.a'.")
    f_test = _stacked("f_test", "Call it for `wald_test` as an F test.")
    load = staticmethod(PanelResults.load)
    resids = property(lambda self: self.resid, doc="The same as `resid`.")
    fitted_values = property(lambda self: self.fittedvalues, doc="The same as `fittedvalues`.")

    def _unstack(self, values: Any) -> pd.DataFrame:
        table = np.reshape(np.array(values), (len(self._variables), -1)).T
        return pd.DataFrame(table, self._regressors, self._variables)

    @cached_property
    def fittedvalues(self) -> pd.DataFrame:
        """The regressors times the estimates, in levels and without entity effects."""
        return self.model.predict(self.params)

    @cached_property
    def resid(self) -> pd.DataFrame:
        """The variables less `fittedvalues`. On a panel it includes the entity effects."""
        design = self.model.design_with_data()
        return self.model.label(design.stack(self._variables), design.complete) - self.fittedvalues

    def predict(self, exog: Any = None, *, data: Any = None) -> pd.DataFrame:
        """Return `fittedvalues`, or the same for each row of a new frame that has its lags."""
        frame = exog if data is None else data
        return self.fittedvalues if frame is None else self.model.predict(self.params, frame)

    def granger(self, cause: Names = None, effect: Names = None) -> Any:
        """Test whether the lags of `cause` help predict `effect`, given all other regressors.

        Parameters
        ----------
        cause, effect : str or list of str, optional
            Variables of the system. Those in a list are tested jointly.

        Returns
        -------
        HypothesisTest or DataFrame
            One test if both are given. Otherwise a table by (cause, effect), in which the other
            runs through the system, with `stat`, `df` and `pvalue`. The statistic is Wald's
            chi-squared on a panel. On series it is F, and `r2_gain` and `partial_r2` say how
            much the cause helps.
        """
        causes, effects = self._groups("cause", cause), self._groups("effect", effect)
        pairs = [(c, e) for c in causes for e in effects if not set(c) & set(e)]
        if not pairs and (cause is not None or effect is not None):
            raise FormulaError(
                f"cause={cause!r} and effect={effect!r} leave nothing to test: a variable cannot "
                "be both. To test its own lags, use wald_test."
            )
        if cause is not None and effect is not None:
            return self._granger(*pairs[0])
        labels = [[", ".join(pair[side]) for pair in pairs] for side in (0, 1)]
        index = pd.MultiIndex.from_arrays(labels, names=["cause", "effect"])
        rows = [_granger_row(self._granger(*pair)) for pair in pairs]
        return pd.DataFrame(rows, index, None if rows else ["stat", "df", "pvalue"])

    def _groups(self, role: str, chosen: Names) -> list[list[str]]:
        names = variable_names(role, chosen, self._variables)
        return [[name] for name in names] if chosen is None else [names]

    def _lags_of(self, causes: Sequence[str]) -> list[int]:
        """Find the lags of some variables among all lags."""
        return [j for j, name in enumerate(self._variables * self.lags) if name in causes]

    def _granger(self, causes: list[str], effects: list[str]) -> HypothesisTest:
        verb = "does" if len(causes) == 1 else "do"
        null = f"{listing(causes, 20)} {verb} not help predict {listing(effects, 20)}"
        names = stacked_names(effects, [self.model.lag_names[j] for j in self._lags_of(causes)])
        return self._stacked.joint_test(names, "Granger", null)

    def _coefficient_covariance(self) -> FloatArray:
        """Return the covariance of the lags' coefficients, in the order of `System.coefs`."""
        places = self._unstack(np.arange(len(self._stacked.params))).loc[self.model.lag_names]
        order = by_lag(places.to_numpy()).ravel()
        return self.cov.to_numpy()[np.ix_(order, order)]

    @property
    def summary(self) -> Summary:
        """The equations, the Granger tests and the checks; call it, or print it as it is."""
        return Summary(self.model.title, self._tables)

    def _tables(self, alpha: float) -> list[Table]:
        size = len(self._regressors)
        tidy = self.tidy(alpha).set_axis(self._regressors * len(self._variables))
        equations = [
            coefficient_table(
                tidy[j * size : (j + 1) * size], alpha, self._stacked.use_t, self._heading(name)
            )
            for j, name in enumerate(self._variables)
        ]
        selection = pd.DataFrame() if self.lag_selection is None else self.lag_selection
        return [
            facts_table(self._facts()),
            *equations,
            self._granger_table(),
            hypotheses_table(self._tests()),
            frame_table(selection.reset_index(), "Choice of lags, on the same rows"),
            *self._details(),
            prose_table("Sample", self.sample.lines()),
            prose_table("Warnings", self.warnings),
        ]

    def _granger_table(self) -> Table:
        tests = {(c, e): self._granger([c], [e]) for c, e in permutations(self._variables, 2)}
        sizes = [name for name in _SIZES if any(hasattr(test, name) for test in tests.values())]
        rows = []
        for pair, test in tests.items():
            figures = (test.distribution, f"{test.stat:.3f}", f"{test.pvalue:.3f}")
            rows.append((*pair, *figures, *(number(getattr(test, name)) for name in sizes)))
        header = ["cause", "effect", "test", "stat", "pvalue", *sizes]
        title = "Granger tests (H0: the cause does not help predict the effect)"
        return Table(rows, header, title, "ll" + "r" * (len(header) - 2))

    def _facts(self) -> dict[str, object]:
        state = "stable" if self.is_stable() else "UNSTABLE"
        return {
            "Formula": self.model.formula,
            "Observations": f"{self.nobs:,}",
            "Calendar": self.model.design.panel.calendar,
            **self.model.describe(),
            "Covariance": self._stacked.cov_description,
            "Stability": f"{state}, largest modulus {self.stability()['modulus'].max():.3f}",
        }

    def _heading(self, equation: str) -> str:
        return f"Equation for {equation}"

    def _tests(self) -> list[HypothesisTest]:
        raise NotImplementedError

    def _details(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


def _granger_row(test: HypothesisTest) -> dict[str, Any]:
    df = (
        dict(zip(("df", "df_resid"), test.df, strict=True))
        if isinstance(test.df, tuple)
        else {"df": test.df}
    )
    sizes = {name: getattr(test, name) for name in _SIZES if hasattr(test, name)}
    return {"stat": test.stat, **df, "pvalue": test.pvalue, **sizes}
