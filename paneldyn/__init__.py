"""Dynamic panel econometrics for Python."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from paneldyn import datasets, errors, filters
from paneldyn.models.difference import DifferenceGMM, difference_gmm
from paneldyn.models.double_filter import DFGMM, DFIV, dfgmm, dfiv
from paneldyn.models.factor_iv import FIVR, FIVU, fivr, fivu
from paneldyn.models.forward_system import ForwardSystemGMM, forward_system_gmm
from paneldyn.models.granger_tests import dumitrescu_hurlin, juodis_karavias_sarafidis
from paneldyn.models.granger_var import GrangerVAR, granger_var
from paneldyn.models.heterogeneity_tests import pesaran_cd, pesaran_yamagata
from paneldyn.models.level import LevelGMM, level_gmm
from paneldyn.models.mean_group import MeanGroup, mean_group
from paneldyn.models.quasi_difference import QuasiDifferenceGMM, quasi_difference_gmm
from paneldyn.models.system import SystemGMM, system_gmm
from paneldyn.models.within import Within, within
from paneldyn.results.compare import compare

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
    if name in ("montecarlo", "plots"):
        return import_module(f"paneldyn.{name}")
    raise AttributeError(f"module 'paneldyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
