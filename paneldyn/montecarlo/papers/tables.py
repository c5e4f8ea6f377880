"""The designs and estimators behind each paper's tables, with fixed effects and with factors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, RegressionResults

from paneldyn.core.results import Results
from paneldyn.factor.engine.specification_tests import CRITERIA
from paneldyn.factor.results import FactorResults
from paneldyn.montecarlo.designs.base import SimulationDesign, tidy
from paneldyn.montecarlo.designs.factors import DynamicFactors, StaticFactors
from paneldyn.montecarlo.designs.fixed_effects import (
    Autoregression,
    EndogenousRegressor,
    HeterogeneousSlopes,
    PredeterminedRegressor,
)
from paneldyn.montecarlo.simulation import Estimator, Figure, Fitter, read_coefficients

Row: TypeAlias = Mapping[str, Any]

QI = "Qi, M. (2017). Essays on dynamic panel data analysis. Dissertation, Hiroshima University"
_LONG_RUN = "long run"
_J_TEST, _FACTORS = "J", "factors"


class Paper(ABC):
    """A translation of the rows of a paper's file into designs, fits and parameters.

    Attributes
    ----------
    name : str
        The stem of the file.
    parameters : dict
        The name that the estimators give each of the file's parameters.
    counts : tuple of str
        The parameters whose estimates are whole numbers.
    """

    name: ClassVar[str]
    citation: ClassVar[str]
    parameters: ClassVar[dict[str, str]]
    counts: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def replications(self, row: Row) -> int:
        """Return the number of replications behind a printed value."""

    @abstractmethod
    def design(self, row: Row) -> SimulationDesign:
        """Return the design of a printed value."""

    @abstractmethod
    def fitter(self, row: Row, design: Any) -> Fitter:
        """Return the function that fits a row's estimator to a draw."""

    def fit_label(self, row: Row) -> str:
        """Name a row's fit. The rows of a design that share a name share the fit."""
        return row["estimator"]

    def figure_name(self, row: Row) -> str:
        """Name the figure, among those that `read` returns, that a row summarises."""
        return self.parameters[row["parameter"]]

    def true_value(self, row: Row, design: SimulationDesign) -> float:
        """Return the true value of a row's parameter."""
        return design.params[self.parameters[row["parameter"]]]

    def read(self, truth: Mapping[str, float], results: Any) -> dict[str, Figure]:
        """Take from a fit the figures that the tables summarise."""
        return read_coefficients(truth, results)


class Hayakawa(Paper):
    """IV and GMM with instruments in levels and in backward deviations, in an AR(1) and AR(2)."""

    name = "hayakawa2007"
    citation = (
        "Hayakawa, K. (2007). A simple efficient instrumental variable estimator in panel AR(p) "
        "models. Hi-Stat Discussion Paper 213, Hitotsubashi University."
    )
    parameters: ClassVar = {"alpha1": "L.y", "alpha2": "L2.y"}

    def replications(self, row: Row) -> int:
        """Return the paper's number of replications."""
        return 5000

    def design(self, row: Row) -> SimulationDesign:
        """Return the autoregression."""
        alpha2: float | None = None if pd.isna(row["alpha2"]) else row["alpha2"]
        return Autoregression(N=row["N"], T=row["T"], alpha1=row["alpha1"], alpha2=alpha2)

    def fitter(self, row: Row, design: Autoregression) -> Fitter:
        """Return one of the four estimators."""
        model, lags = design.formula, design.params.index
        # The printed AR(2) column reproduces only without the newest valid lag.
        all_lags = f"{model} | gmm(y, {1 + len(lags)})"
        return {
            "GMM_LEV": Estimator("difference_gmm", all_lags, transform="fod", fit={"steps": 1}),
            "GMM_BOD": Estimator("dfgmm", model, depth=1),
            "IV_LEV": Estimator("dfiv", f"{model} | iv({' + '.join(lags)}, transform=False)"),
            "IV_BOD": Estimator("dfiv", model),
        }[row["estimator"]]


class QiChapter2(Paper):
    """The double filter estimators and their rivals, under entity effects and entity trends."""

    name = "qi2017_ch2"
    citation = f"{QI}, chapter 2."
    parameters: ClassVar = {"alpha": "L.y", "beta": "x"}

    def replications(self, row: Row) -> int:
        """Return the thesis's number of replications."""
        return 2000

    def design(self, row: Row) -> SimulationDesign:
        """Return the design that gives the tables, in which x is strictly exogenous."""
        fields = ("N", "T", "alpha", "beta", "var_eta", "model")
        return PredeterminedRegressor(**{field: row[field] for field in fields})

    def fitter(self, row: Row, design: PredeterminedRegressor) -> Fitter:
        """Return one of the seven estimators."""
        model = design.formula.partition(" |")[0]
        estimator = {
            "FE": Estimator("within", model, fit={"small": False}),
            "IV_LEV": Estimator("dfiv", f"{model} | iv(L.y + x, transform=False)"),
            "GMM_LEV1": Estimator("dfgmm", f"{model} | gmm(L.y + x, 1, 1)"),
            "GMM_LEV3": Estimator("dfgmm", f"{model} | gmm(L.y + x, 1, 3)"),
            "IV_BOD": Estimator("dfiv", model),
            "GMM_BOD1": Estimator("dfgmm", model, depth=1),
            "GMM_BOD3": Estimator("dfgmm", model, depth=3),
        }[row["estimator"]]
        return partial(_without_initial_x, estimator) if "LEV3" in row["estimator"] else estimator


def _without_initial_x(estimator: Estimator, data: pd.DataFrame) -> Results:
    """Fit without x at date 0, since the thesis takes instruments from the estimation rows."""
    return estimator(data.assign(x=data["x"].where(data.index.get_level_values("time") > 0)))


# For each of chapter 3's estimators, less any star: the function, and its filters.
_CHAPTER_3: dict[str, tuple[str, dict[str, Any]]] = {
    "DIF": ("difference_gmm", {}),
    "FOD": ("difference_gmm", {"transform": "fod"}),
    "LEV": ("level_gmm", {}),
    "FRE": ("level_gmm", {"levels": "fre"}),
    "SYS(DIF&LEV)": ("system_gmm", {}),
    "SYS(FOD&LEV)": ("system_gmm", {"transform": "fod"}),
    "SYS(FOD&FRE)": ("forward_system_gmm", {}),
}


class QiChapter3(Paper):
    """Difference, level and system GMM, with and without forward filters."""

    name = "qi2017_ch3"
    citation = f"{QI}, chapter 3."
    parameters: ClassVar = {"alpha": "L.y", "beta": "x"}

    def replications(self, row: Row) -> int:
        """Return the number of replications. Tables 3.4 to 3.6 give none, so assume 1,000."""
        return 5000 if pd.isna(row["vr"]) else 1000

    def design(self, row: Row) -> SimulationDesign:
        """Return the AR(1) of Tables 3.1 to 3.3, or the design with an endogenous x."""
        size = {"N": row["N"], "T": row["T"]}
        if pd.isna(row["vr"]):
            return Autoregression(alpha1=row["alpha"], var_eta=row["var_eta"], **size)
        return EndogenousRegressor(alpha=row["alpha"], vr=row["vr"], **size)

    def fit_label(self, row: Row) -> str:
        """Name a fit by its estimator and by the period that it uses, which may be "all"."""
        return f"{row['estimator']}, period {row['period']}"

    def fitter(self, row: Row, design: Autoregression | EndogenousRegressor) -> Fitter:
        """Return an estimator. A star in its name means that FRE uses the true variances."""
        name = row["estimator"]
        function, options = _CHAPTER_3[name.replace("*", "")]
        takes_h = "FRE" not in name
        if isinstance(design, EndogenousRegressor):
            known = {"sigma": design.sigma} if "*" in name else {}
            fit = {"h": 2} if takes_h else {}
            formula = "y ~ L.y + x - 1 | endog(x)"
            return Estimator(function, formula, fit=fit, depth=3, **options, **known)

        options = options | ({"variance_ratio": design.var_eta} if "*" in name else {})
        fit = {"steps": 1, "h": 1} if takes_h else {"steps": 1}
        equations = {"difference_gmm": ["diff"], "level_gmm": ["level"]}.get(
            function, ["diff", "level"]
        )
        if row["period"] == "all":
            # The tables reproduce with all lags in every block, the systems' level block too.
            terms = [f"gmm(y, {1 + (eq == 'diff')}, eq='{eq}')" for eq in equations]
            return Estimator(function, f"y ~ L.y - 1 | {' + '.join(terms)}", fit=fit, **options)
        period = int(row["period"])
        names = {eq: " + ".join(f"{eq}{j}" for j in range(period)) for eq in equations}
        terms = [f"iv({names[eq]}, eq='{eq}', transform=False)" for eq in equations]
        formula = f"y ~ L.y - 1 | {' + '.join(terms)}"
        estimator = Estimator(function, formula, fit=fit, auto_instruments=False, **options)
        return partial(_on_one_row, estimator, design, period, period + ("FOD" not in name))


def _on_one_row(
    estimator: Estimator, design: Autoregression, period: int, date: int, data: pd.DataFrame
) -> Results:
    """Fit by 2SLS on one row of each equation, through instruments that are zero elsewhere.

    The transformed equation's row is dated `date`, and the level equation's ``period + 1``.
    """
    y = data["y"].to_numpy().reshape(design.N, -1).T
    at = np.eye(len(y))[:, :, None]
    grids = {"y": y}
    for j in range(period):
        grids[f"diff{j}"] = at[date] * y[j]
        grids[f"level{j}"] = at[period + 1] * (y[j + 1] - y[j])
    return estimator(tidy(grids))


class QiChapter4(Paper):
    """The mean group estimator, and the corrections of its short and its long run."""

    name = "qi2017_ch4"
    citation = f"{QI}, chapter 4."
    parameters: ClassVar = {"lambda": "L.y", "beta": "x", "theta": _LONG_RUN}

    def replications(self, row: Row) -> int:
        """Return the thesis's number of replications."""
        return 20_000

    def design(self, row: Row) -> SimulationDesign:
        """Return the design with heterogeneous slopes."""
        fields = {field: row[field] for field in ("N", "T", "sigma_s2", "rho")}
        return HeterogeneousSlopes(lambda_=row["lambda"], **fields)

    def fitter(self, row: Row, design: HeterogeneousSlopes) -> Fitter:
        """Return the mean group with one of its corrections."""
        correction = None if row["estimator"] == "OLS" else row["estimator"].lower()
        return Estimator("mean_group", "y ~ L.y + x", correction=correction)

    def true_value(self, row: Row, design: SimulationDesign) -> float:
        """Return the mean of a coefficient, or of the long-run effect."""
        return 1.0 if row["parameter"] == "theta" else super().true_value(row, design)

    def read(self, truth: Mapping[str, float], results: Any) -> dict[str, Figure]:
        """Add the long-run effect to the coefficients."""
        long_run = Figure(results.long_run().at["x", "estimate"])
        return super().read(truth, results) | {_LONG_RUN: long_run}


class RobertsonSarafidis(Paper):
    """FIVU and FIVR in one and two steps, beside difference and system GMM."""

    name = "robertson_sarafidis"
    citation = (
        "Robertson, D. and V. Sarafidis. IV estimation of panels with factor residuals. Working "
        "paper."
    )
    parameters: ClassVar = {"alpha": "L.y", "beta": "x", "": _J_TEST}

    def replications(self, row: Row) -> int:
        """Return the paper's number of replications."""
        return 2000

    def design(self, row: Row) -> SimulationDesign:
        """Return the dynamic design."""
        fields = ("N", "T", "n_factors", "alpha", "rho", "snr", "f_lambda")
        return DynamicFactors(**{field: row[field] for field in fields})

    def fitter(self, row: Row, design: DynamicFactors) -> Fitter:
        """Return an estimator with the paper's instruments and first weight.

        The paper searches from one start, and so do we: from the principal components of the true
        residuals. The search may still end far from the truth.
        """
        family, variant = row["estimator"][:-1], row["estimator"][-1]
        formula = "y ~ L.y + x - 1"
        if family in ("DIF", "SYS"):
            function = "difference_gmm" if family == "DIF" else "system_gmm"
            return Estimator(function, formula, depth={"a": 2, "b": 4}[variant])
        fit: dict[str, Any] = {"steps": int(variant), "weight": "identity", "start": design.params}
        if variant == "2":
            fit["cov_type"] = "unadjusted"
        return Estimator(family.lower(), formula, fit=fit, depth=2, demean=False)

    def true_value(self, row: Row, design: SimulationDesign) -> float:
        """Return a coefficient; the J test has none."""
        return super().true_value(row, design) if row["parameter"] else 0.0

    def read(self, truth: Mapping[str, float], results: Any) -> dict[str, Figure]:
        """Add the J test of a two-step fit to the coefficients.

        For one step the paper prints how often the objective exceeds the critical value. That is
        not a test, and the estimators do not compute it.
        """
        figures, test = super().read(truth, results), results.hansen
        if test.available and results.settings.steps == 2:
            figures[_J_TEST] = Figure(test.stat, pvalue=test.pvalue)
        return figures


class AhnLeeSchmidt(Paper):
    """Quasi-differencing GMM under five rules for the number of factors."""

    name = "ahn_lee_schmidt"
    citation = (
        "Ahn, S. C., Y. H. Lee and P. Schmidt (2006). Panel data models with multiple "
        "time-varying individual effects. Working paper."
    )
    parameters: ClassVar = {"beta1": "x1", "beta2": "x2", "p": _FACTORS}
    counts = ("p",)

    def replications(self, row: Row) -> int:
        """Return the paper's number of replications."""
        return 5000

    def design(self, row: Row) -> SimulationDesign:
        """Return the static design."""
        fields = ("N", "T", "phi_x", "phi_f", "instruments")
        return StaticFactors(**{field: row[field] for field in fields})

    def fit_label(self, row: Row) -> str:
        """Let the five rules share their fits."""
        return "rules" if row["estimator"].lower() in CRITERIA else row["estimator"]

    def figure_name(self, row: Row) -> str:
        """Tell the rules' figures apart."""
        name = super().figure_name(row)
        return f"{row['estimator'].lower()} {name}" if self.fit_label(row) == "rules" else name

    def fitter(self, row: Row, design: StaticFactors) -> Fitter:
        """Return the estimator under all rules, or one of the two that ignore the factors."""
        fitters: dict[str, Fitter] = {
            "rules": partial(_fit_by_rule, design.formula),
            "OLS": _pooled_ols,
            "Within": Estimator("within", "y ~ x1 + x2", fit={"small": False}),
        }
        return fitters[self.fit_label(row)]

    def true_value(self, row: Row, design: SimulationDesign) -> float:
        """Return a coefficient, or the number of factors."""
        return 2.0 if row["parameter"] == "p" else super().true_value(row, design)

    def read(self, truth: Mapping[str, float], results: Any) -> dict[str, Figure]:
        """Take the coefficients, and the chosen number of factors, under each rule."""
        if not isinstance(results, dict):
            return super().read(truth, results)
        figures: dict[str, Figure] = {}
        for rule, fit in results.items():
            own = super().read(truth, fit) | {_FACTORS: Figure(fit.n_factors)}
            figures |= {f"{rule} {name}": figure for name, figure in own.items()}
        return figures


def _fit_by_rule(formula: str, data: pd.DataFrame) -> dict[str, FactorResults]:
    """Compare the numbers of factors once, and fit each number that some rule chooses."""
    estimator = partial(
        Estimator, "quasi_difference_gmm", formula, fit={"cov_type": "unadjusted"}, demean=False
    )
    first = estimator(factors="bic2")(data)
    choices, fits = first.factor_selection.attrs["choices"], {first.n_factors: first}
    for count in set(choices.values()) - set(fits):
        fits[count] = estimator(factors=count)(data)
    return {rule: fits[count] for rule, count in choices.items()}


def _pooled_ols(data: pd.DataFrame) -> RegressionResults:
    return OLS(data["y"], data[["x1", "x2"]]).fit()
