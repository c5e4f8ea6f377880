"""Dynamic panel econometrics for Python."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = ("datasets", "errors", "filters", "montecarlo", "plots")
_HOMES = {
    "models.within": ("Within", "within"),
    "models.double_filter": ("DFIV", "DFGMM", "dfiv", "dfgmm"),
    "models.difference": ("DifferenceGMM", "difference_gmm"),
    "models.level": ("LevelGMM", "level_gmm"),
    "models.system": ("SystemGMM", "system_gmm"),
    "models.forward_system": ("ForwardSystemGMM", "forward_system_gmm"),
    "models.factor_iv": ("FIVU", "FIVR", "fivu", "fivr"),
    "models.quasi_difference": ("QuasiDifferenceGMM", "quasi_difference_gmm"),
    "models.mean_group": ("MeanGroup", "mean_group"),
    "models.heterogeneity_tests": ("pesaran_cd", "pesaran_yamagata"),
    "models.granger_var": ("GrangerVAR", "granger_var"),
    "models.granger_tests": ("dumitrescu_hurlin", "juodis_karavias_sarafidis"),
    "results.compare": ("compare",),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"paneldyn.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"paneldyn.{home}"), name)
    raise AttributeError(f"module 'paneldyn' has no attribute {name!r}")
