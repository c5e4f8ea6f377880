"""A vector of estimates with its covariance: intervals, and functions of the estimates."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults as PlainResults

from paneldyn._options import one_of, probability
from paneldyn._statsmodels import LikelihoodModelResults
from paneldyn._typing import FloatArray
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.formula.names import find_name, term_of
from paneldyn.inference.arithmetic import Coefficients
from paneldyn.inference.constraints import covariance_in_order, in_order
from paneldyn.inference.delta import Function, Linearised, linearise
from paneldyn.inference.functions import Figures, Requests, has_pole, read_figures

TIDY_COLUMNS = ["estimate", "std_error", "stat", "pvalue", "lower", "upper"]


class Estimates(LikelihoodModelResults):
    """The part of `Results` that needs only the estimates and their covariance.

    Names may be spelt in any way that a formula accepts, and pandas objects are read by label.
    """

    params: Any
    normalized_cov_params: pd.DataFrame
    df_resid: int
    bootstrap_params: pd.DataFrame | None = None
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
    def bse(self) -> Any:
        """The standard errors."""
        return pd.Series(self._standard_errors, self._vector.index)

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors."""
        return self._vector / self.bse

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values: normal, or Student's after ``small=True``."""
        return self.tidy()["pvalue"].rename(None)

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
        tail = special.stdtr(self.df_resid, -abs(stat)) if self.use_t else special.ndtr(-abs(stat))
        critical = self._critical_value(alpha)
        bounds = estimates - critical * errors, estimates + critical * errors
        return pd.DataFrame(
            np.column_stack([estimates, errors, stat, 2 * tail, *bounds]), index, TIDY_COLUMNS
        )

    def _critical_value(self, alpha: float) -> float:
        level = 1 - probability("alpha", alpha) / 2
        return special.stdtrit(self.df_resid, level) if self.use_t else special.ndtri(level)

    def _estimate_function(self, function: Function, *, takes_complex: bool = True) -> Linearised:
        """Estimate a function of the parameters, by its value at the estimates.

        Every such figure comes from here: `nlcom`, nonlinear restrictions, the long run, responses
        and margins. An estimator that does better, as a jackknife does, overrides it and
        `_draws_of`.
        """
        estimate, covariance = self._vector.to_numpy(), self.normalized_cov_params.to_numpy()
        return linearise(function, estimate, covariance, takes_complex=takes_complex)

    def _draws_of(self, figures: Figures) -> FloatArray:
        """Estimate some figures in each of the bootstrap's draws, as `_estimate_function` would."""
        return figures.on_draws(np.asarray(self.bootstrap_params))

    def _delta(self, function: Function, labels: Any, alpha: float) -> pd.DataFrame:
        """Return the columns of `tidy` for arithmetic on the parameters."""
        found = self._estimate_function(function)
        return self._inference(found.value, found.errors, labels, alpha)

    def _warn_if_near_zero(self, denominators: Function, labels: Any, alpha: float) -> None:
        """Warn of each denominator whose interval holds zero: Fieller's set is then unbounded."""
        estimate, covariance = self._vector.to_numpy(), self.normalized_cov_params.to_numpy()
        found = linearise(denominators, estimate, covariance, takes_complex=True)
        is_near = np.abs(found.value) < self._critical_value(alpha) * found.errors
        near = [
            f"{labels[j]} ({found.value[j]:.3g}, standard error {found.errors[j]:.3g})"
            for j in np.flatnonzero(is_near)
        ]
        if near:
            warn(
                f"The denominator {listing(near, 3)} is near zero, so the ratio could be of any "
                "size, and its standard error and interval mislead. To test a value, multiply the "
                "ratio out in wald_test."
            )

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
            "delta" gives the errors J V J' of the delta method. "bootstrap" takes the standard
            deviation of the function over `bootstrap_params`, and is the default for a fit that
            has them. "percentile" takes the interval and the p-value from those draws too.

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
            raise ValueError(f"method={method!r} needs a fit with cov_type='bootstrap'.")
        estimate = self._vector.to_numpy()
        asked = list(read_figures(expressions, self._coefficients, self._as_params, estimate))
        return pd.concat([self._figure_rows(figures, alpha, method) for figures in asked])

    def _figure_rows(self, figures: Figures, alpha: float, method: str) -> pd.DataFrame:
        estimate, function = self._vector.to_numpy(), figures.function
        figures.require_finite(estimate)
        found = self._estimate_function(function, takes_complex=figures.denominators is not None)
        if figures.denominators:
            parts = Figures.of(figures.denominators)
            self._warn_if_near_zero(parts.function, parts.labels, alpha)
        elif figures.denominators is None:
            poles = has_pole(function, estimate, found, self._critical_value(alpha))
            if poles.any():
                warn(
                    f"{listing(figures.labels[j] for j in np.flatnonzero(poles))} has a "
                    "denominator near zero, or another break close to the estimates, so its "
                    "standard error and interval mislead."
                )
        labels = pd.Index(figures.labels, tupleize_cols=False)
        if method == "delta" or self.bootstrap_params is None:
            return self._inference(found.value, found.errors, labels, alpha)
        draws = self._draws_of(figures)
        table = self._inference(found.value, draws.std(axis=0, ddof=1), labels, alpha)
        if method == "percentile":
            table[["lower", "upper"]] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
            beyond = np.minimum(np.sum(draws <= 0, axis=0), np.sum(draws >= 0, axis=0))
            table["pvalue"] = np.minimum(2 * (beyond + 1) / (len(draws) + 1), 1.0)
        return table

    def _as_params(self, vector: FloatArray) -> Any:
        """Label a vector as `params` is labelled, which in a VAR has a column by equation."""
        own = self.params
        return type(own)(vector.reshape(own.shape, order="F"), *own.axes, copy=True)

    @property
    def _coefficients(self) -> Coefficients:
        equations = list(self.params.columns) if self.params.ndim == 2 else []
        return Coefficients(list(self._vector.index), self._terms(), equations)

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

    def _plain(self, vector: pd.Series | None = None, covariance: Any = None) -> PlainResults:
        """Return the estimates, or other figures, without labels, as statsmodels' tests expect."""
        if vector is None:
            vector, covariance = self._vector, self.cov.to_numpy()
        names = list(map(str, vector.index))
        model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
        plain = PlainResults(model, vector.to_numpy(), covariance)
        plain.use_t, plain.df_resid = self.use_t, self._df_denominator
        return plain
