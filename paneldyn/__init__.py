"""Dynamic panel econometrics for Python."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from paneldyn import _legacy, datasets, errors, filters
from paneldyn.comparison.table import compare
from paneldyn.diagnostics.granger import dumitrescu_hurlin, juodis_karavias_sarafidis
from paneldyn.diagnostics.pooling import pesaran_cd, pesaran_yamagata
from paneldyn.factor.iv import FIVR, FIVU, fivr, fivu
from paneldyn.factor.quasi_difference import QuasiDifferenceGMM, quasi_difference_gmm
from paneldyn.heterogeneous.mean_group import MeanGroup, mean_group
from paneldyn.linear.difference import DifferenceGMM, difference_gmm
from paneldyn.linear.double_filter import DFGMM, DFIV, dfgmm, dfiv
from paneldyn.linear.forward_system import ForwardSystemGMM, forward_system_gmm
from paneldyn.linear.level import LevelGMM, level_gmm
from paneldyn.linear.system import SystemGMM, system_gmm
from paneldyn.linear.within import Within, within
from paneldyn.var.model import GrangerVAR, granger_var

if TYPE_CHECKING:
    from paneldyn import montecarlo, plots

__version__ = "0.1.0"

__all__ = [
    "DFGMM",
    "DFIV",
    "FIVR",
    "FIVU",
    "DifferenceGMM",
    "ForwardSystemGMM",
    "GrangerVAR",
    "LevelGMM",
    "MeanGroup",
    "QuasiDifferenceGMM",
    "SystemGMM",
    "Within",
    "compare",
    "datasets",
    "dfgmm",
    "dfiv",
    "difference_gmm",
    "dumitrescu_hurlin",
    "errors",
    "filters",
    "fivr",
    "fivu",
    "forward_system_gmm",
    "granger_var",
    "juodis_karavias_sarafidis",
    "level_gmm",
    "mean_group",
    "montecarlo",
    "pesaran_cd",
    "pesaran_yamagata",
    "plots",
    "quasi_difference_gmm",
    "system_gmm",
    "within",
]


def __getattr__(name: str) -> ModuleType:
    # No fit needs these two, so they load on first use.
    if name in ("montecarlo", "plots", *_legacy.FORMER_PACKAGES):
        return import_module(f"paneldyn.{name}")
    raise AttributeError(f"module 'paneldyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
