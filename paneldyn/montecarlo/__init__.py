"""Simulate the estimators: on the papers' designs, or on data like your own."""

from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.designs.factors import DynamicFactors, StaticFactors
from paneldyn.montecarlo.designs.fixed_effects import (
    Autoregression,
    EndogenousRegressor,
    HeterogeneousSlopes,
    PredeterminedRegressor,
)

__all__ = [
    "Autoregression",
    "DynamicFactors",
    "EndogenousRegressor",
    "HeterogeneousSlopes",
    "PredeterminedRegressor",
    "SimulationDesign",
    "StaticFactors",
]
