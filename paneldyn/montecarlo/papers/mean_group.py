"""The tables of the mean group estimators: Qi (2017), chapter 4."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.designs.fixed_effects import HeterogeneousSlopes
from paneldyn.montecarlo.estimators import Estimator, Fitter
from paneldyn.montecarlo.papers.base import QI, Paper, Row
from paneldyn.montecarlo.simulation import Figure

_LONG_RUN = "long run"


class QiChapter4(Paper):
    """The mean group estimator, and the corrections of its short and its long run."""

    name = "qi2017_ch4"
    citation = f"{QI}, chapter 4."
    parameters: ClassVar = {"lambda": "L.y", "beta": "x", "theta": _LONG_RUN}

    def replications(self, row: Row) -> int:
        """Return the thesis's number."""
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
