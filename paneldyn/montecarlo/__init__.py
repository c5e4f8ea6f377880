"""Simulate the estimators: on the papers' designs, or on data like your own."""

from paneldyn.montecarlo.calibration import calibrate
from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.designs.calibrated import CalibratedDesign
from paneldyn.montecarlo.designs.factors import DynamicFactors, StaticFactors
from paneldyn.montecarlo.designs.fixed_effects import (
    Autoregression,
    EndogenousRegressor,
    HeterogeneousSlopes,
    PredeterminedRegressor,
)
from paneldyn.montecarlo.replication import printed_values, replicate
from paneldyn.montecarlo.results import SimulationResults
from paneldyn.montecarlo.simulation import Estimator, run

__all__ = [
    "Autoregression",
    "CalibratedDesign",
    "DynamicFactors",
    "EndogenousRegressor",
    "Estimator",
    "HeterogeneousSlopes",
    "PredeterminedRegressor",
    "SimulationDesign",
    "SimulationResults",
    "StaticFactors",
    "calibrate",
    "printed_values",
    "replicate",
    "run",
]
