"""Import paths of earlier releases, which users' programs and format-1 files still name."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

FORMER_PACKAGES = ("models", "results")

# Each former module, and the module that it is now. One that was split lists its parts.
MOVED = {
    "factor.cells": "factor.engine.cells",
    "factor.concentrated": "factor.engine.concentrated",
    "factor.estimator": "factor.engine.estimator",
    "factor.gmm": "factor.engine.gmm",
    "factor.moments": "factor.engine.moments",
    "factor.normalisation": "factor.engine.normalisation",
    "factor.observations": "factor.engine.observations",
    "factor.optimiser": "gmm.optimiser",
    "factor.selection": "factor.engine.selection",
    "factor.starts": "factor.engine.starts",
    "factor.structures": "factor.engine.structures",
    "formula.dynamics": "core.dynamics formula.lags",
    "heterogeneous.autoregression": "core.dynamics core.stability formula.lags",
    "heterogeneous.averages": "heterogeneous.engine.averages",
    "heterogeneous.bias": "heterogeneous.engine.bias",
    "heterogeneous.dependence": "heterogeneous.engine.dependence",
    "heterogeneous.estimates": "heterogeneous.engine.estimates",
    "heterogeneous.least_squares": "heterogeneous.engine.least_squares",
    "heterogeneous.regressions": "heterogeneous.engine.regressions",
    "heterogeneous.slopes": "heterogeneous.engine.slopes",
    "models.base": "core.model",
    "models.covariance": "core.covariance",
    "models.difference": "linear.difference",
    "models.double_filter": "linear.double_filter",
    "models.factor_base": "factor.model",
    "models.factor_instruments": "factor.instruments",
    "models.factor_iv": "factor.iv",
    "models.factor_sample": "factor.sample",
    "models.factor_warnings": "factor.cautions",
    "models.filtered_levels": "linear.filtered_levels",
    "models.forward_system": "linear.forward_system",
    "models.granger_tests": "diagnostics.granger",
    "models.granger_var": "var.model var.entry",
    "models.heterogeneity_tests": "diagnostics.pooling",
    "models.instruments": "linear.instruments",
    "models.lagged_levels": "linear.lagged_levels",
    "models.level": "linear.level",
    "models.linear": "linear.model",
    "models.mean_group": "heterogeneous.mean_group",
    "models.quasi_difference": "factor.quasi_difference",
    "models.system": "linear.system",
    "models.var_frames": "var.frames",
    "models.var_panel": "var.panel",
    "models.var_series": "var.series",
    "models.within": "linear.within",
    "results.adapters": "comparison.adapters",
    "results.base": "core.panel_results core.estimates",
    "results.compare": "comparison.table",
    "results.compare_layout": "comparison.layout",
    "results.compare_linearmodels": "comparison.for_linearmodels",
    "results.factor": "factor.results",
    "results.granger": "diagnostics.granger_results var.results",
    "results.impulse": "var.response_frame var.labels",
    "results.linear": "linear.results",
    "results.mean_group": "heterogeneous.results",
    "results.multipliers": "core.multipliers",
    "results.plotting": "display.pyplot",
    "results.storage": "storage.saveable storage.migrations",
    "results.summary": "display.summary",
    "results.table": "display.table",
    "results.var": "var.results",
    "results.var_panel": "var.panel_results",
    "results.var_responses": "var.responses",
    "results.var_series": "var.series_results",
    "var.causality": "diagnostics.causality",
    "var.dates": "var.engine.dates",
    "var.diagnostics": "var.engine.diagnostics",
    "var.gaps": "var.engine.gaps",
    "var.least_squares": "var.engine.least_squares",
    "var.shocks": "var.engine.shocks",
    "var.system": "var.engine.system",
}


class _FormerPaths(MetaPathFinder, Loader):
    """Answer for a former path with today's module, so that both give the same objects."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package != "paneldyn" or not (name in MOVED or name in FORMER_PACKAGES):
            return None
        return ModuleSpec(fullname, self, is_package=name in FORMER_PACKAGES)

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__.removeprefix("paneldyn.")
        if name in FORMER_PACKAGES:
            vars(module)["__getattr__"] = lambda member: _submodule(name, member)
            return
        parts = [import_module(f"paneldyn.{part}") for part in MOVED[name].split()]
        if len(parts) == 1:
            sys.modules[module.__name__] = parts[0]
        else:
            _join(parts, module)


def _submodule(package: str, name: str) -> ModuleType:
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module 'paneldyn.{package}' has no attribute {name!r}")
    return import_module(f"paneldyn.{package}.{name}")


def _join(parts: Sequence[ModuleType], module: ModuleType) -> None:
    for part in reversed(parts):
        vars(module).update({k: v for k, v in vars(part).items() if not k.startswith("__")})


sys.meta_path.append(_FormerPaths())
