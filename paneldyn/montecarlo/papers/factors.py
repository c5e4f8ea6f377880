"""The tables of the factor models: Robertson and Sarafidis, and Ahn, Lee and Schmidt."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import pandas as pd
from statsmodels.regression.linear_model import OLS, RegressionResults

from paneldyn.factor.engine.selection import CRITERIA
from paneldyn.factor.results import FactorResults
from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.designs.factors import DynamicFactors, StaticFactors
from paneldyn.montecarlo.estimators import Estimator, Fitter
from paneldyn.montecarlo.papers.base import Paper, Row
from paneldyn.montecarlo.simulation import Figure

_J_TEST, _FACTORS = "J", "factors"


class RobertsonSarafidis(Paper):
    """FIVU and FIVR in one and two steps, beside difference and system GMM."""

    name = "robertson_sarafidis"
    citation = (
        "Robertson, D. and V. Sarafidis. IV estimation of panels with factor residuals. Working "
        "paper."
    )
    parameters: ClassVar = {"alpha": "L.y", "beta": "x", "": _J_TEST}

    def replications(self, row: Row) -> int:
        """Return the paper's number."""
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
        """Return the paper's number."""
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
            "Within": Estimator("within", "y ~ x1 + x2"),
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
