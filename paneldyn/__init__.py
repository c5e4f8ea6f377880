"""Dynamic panel econometrics for Python."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

from paneldyn import datasets, errors, filters
from paneldyn.comparison.adapters import register_stargazer, to_linearmodels, to_statsmodels
from paneldyn.comparison.descriptive import Description, describe
from paneldyn.comparison.table import Comparison, compare
from paneldyn.comparison.unit_roots import UnitRootTable, unit_root_table
from paneldyn.core.model import PanelModel
from paneldyn.core.panel_results import PanelResults
from paneldyn.core.results import Results
from paneldyn.design.build import evaluate
from paneldyn.diagnostics.cointegration import cointegration
from paneldyn.diagnostics.granger import dumitrescu_hurlin, juodis_karavias_sarafidis
from paneldyn.diagnostics.hausman import hausman
from paneldyn.diagnostics.integration import IntegrationTest
from paneldyn.diagnostics.pooling import pesaran_cd, pesaran_yamagata
from paneldyn.diagnostics.select_lags import LagSelection, select_lags
from paneldyn.diagnostics.unit_root import unit_root
from paneldyn.diagnostics.wooldridge import wooldridge
from paneldyn.display.latex import Latex
from paneldyn.dynamics.common_factor import CommonFactorResults
from paneldyn.factor.iv import FIVR, FIVU, fivr, fivu
from paneldyn.factor.quasi_difference import QuasiDifferenceGMM, quasi_difference_gmm
from paneldyn.factor.results import FactorResults
from paneldyn.gmm.difference import DifferenceGMM, difference_gmm
from paneldyn.gmm.double_filter import DFGMM, DFIV, dfgmm, dfiv
from paneldyn.gmm.forward_system import ForwardSystemGMM, forward_system_gmm
from paneldyn.gmm.level import LevelGMM, level_gmm
from paneldyn.gmm.results import (
    DoubleFilterResults,
    FilteredLevelResults,
    GMMResults,
    LinearResults,
    NonlinearGMMResults,
)
from paneldyn.gmm.system import SystemGMM, system_gmm
from paneldyn.gmm.weak.confidence_set import ConfidenceSet
from paneldyn.heterogeneous.cointegrating_regression import (
    CointegratingRegression,
    cointegrating_regression,
)
from paneldyn.heterogeneous.cointegrating_results import CointegratingResults
from paneldyn.heterogeneous.mean_group import MeanGroup, mean_group
from paneldyn.heterogeneous.mean_group_results import MeanGroupResults
from paneldyn.heterogeneous.pooled_cce import PooledCCE, PooledCCEResults, pooled_cce
from paneldyn.heterogeneous.pooled_mean_group import PooledMeanGroup, pooled_mean_group
from paneldyn.heterogeneous.pooled_mean_group_results import PooledMeanGroupResults
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.least_squares.event_results import LPDiDResults
from paneldyn.least_squares.event_study import LPDiD, lp_did
from paneldyn.least_squares.pooled import Pooled, pooled
from paneldyn.least_squares.projection_results import LocalProjectionResults
from paneldyn.least_squares.projections import LocalProjections, local_projections
from paneldyn.least_squares.results import LeastSquaresResults
from paneldyn.least_squares.threshold import Threshold, threshold
from paneldyn.least_squares.threshold_results import ThresholdResults
from paneldyn.least_squares.within import Within, within
from paneldyn.least_squares.within_results import (
    CorrectedMomentsResults,
    JackknifeResults,
    WithinResults,
)
from paneldyn.storage.files import File as _File
from paneldyn.storage.reading import from_record
from paneldyn.var.entry import granger_var
from paneldyn.var.model import GrangerVAR
from paneldyn.var.panel import PanelVAR, PanelVARResults
from paneldyn.var.results import VARResults
from paneldyn.var.series import SeriesVAR, SeriesVARResults
from paneldyn.var.stata import StataVAR, StataVARResults

if TYPE_CHECKING:
    from paneldyn import montecarlo, plots

    class _AnyResults(  # type: ignore[misc, override]
        NonlinearGMMResults,
        FilteredLevelResults,
        DoubleFilterResults,
        JackknifeResults,
        ThresholdResults,
        CorrectedMomentsResults,
        FactorResults,
        PooledMeanGroupResults,
        PooledCCEResults,
        LocalProjectionResults,
        LPDiDResults,
        SeriesVARResults,
        PanelVARResults,
    ):
        """What a type checker knows of loaded results: they may have any estimator's members."""


__version__ = "0.1.0"

__all__ = [
    "DFGMM",
    "DFIV",
    "FIVR",
    "FIVU",
    "CointegratingRegression",
    "CointegratingResults",
    "CommonFactorResults",
    "Comparison",
    "ConfidenceSet",
    "CorrectedMomentsResults",
    "Description",
    "DifferenceGMM",
    "DoubleFilterResults",
    "FactorResults",
    "FilteredLevelResults",
    "ForwardSystemGMM",
    "GMMResults",
    "GrangerVAR",
    "HypothesisTest",
    "IntegrationTest",
    "JackknifeResults",
    "LPDiD",
    "LPDiDResults",
    "LagSelection",
    "Latex",
    "LeastSquaresResults",
    "LevelGMM",
    "LinearResults",
    "LocalProjectionResults",
    "LocalProjections",
    "MeanGroup",
    "MeanGroupResults",
    "NonlinearGMMResults",
    "PanelModel",
    "PanelResults",
    "PanelVAR",
    "PanelVARResults",
    "Pooled",
    "PooledCCE",
    "PooledCCEResults",
    "PooledMeanGroup",
    "PooledMeanGroupResults",
    "QuasiDifferenceGMM",
    "Results",
    "SeriesVAR",
    "SeriesVARResults",
    "StataVAR",
    "StataVARResults",
    "SystemGMM",
    "Threshold",
    "ThresholdResults",
    "UnitRootTable",
    "VARResults",
    "Within",
    "WithinResults",
    "cointegrating_regression",
    "cointegration",
    "compare",
    "datasets",
    "describe",
    "dfgmm",
    "dfiv",
    "difference_gmm",
    "dumitrescu_hurlin",
    "errors",
    "evaluate",
    "filters",
    "fivr",
    "fivu",
    "forward_system_gmm",
    "granger_var",
    "hausman",
    "juodis_karavias_sarafidis",
    "level_gmm",
    "load",
    "local_projections",
    "lp_did",
    "mean_group",
    "montecarlo",
    "pesaran_cd",
    "pesaran_yamagata",
    "plots",
    "pooled",
    "pooled_cce",
    "pooled_mean_group",
    "quasi_difference_gmm",
    "register_stargazer",
    "select_lags",
    "system_gmm",
    "threshold",
    "to_linearmodels",
    "to_statsmodels",
    "unit_root",
    "unit_root_table",
    "within",
    "wooldridge",
]


def load(fname: _File, trusted: bool = False) -> "_AnyResults":
    """Open results that `save` wrote, with this release or any earlier one.

    Parameters
    ----------
    fname : str, path or binary file
        The saved results.
    trusted : bool
        Whether code from the file may run. By default none does, at loading or later, and
        ordinary formulas still predict. Files of format 1, objects of your own classes, and
        formulas that call your own functions need True.

    Raises
    ------
    PanelDataError
        If the file is cut short, holds something else, is from a later release, or needs trust.

    Examples
    --------
    >>> import io
    >>> import paneldyn as pdyn
    >>> firms, file = pdyn.datasets.employment(), io.BytesIO()
    >>> pdyn.within("n ~ L.n + w", firms, entity="firm", time="year").fit().save(file)
    >>> pdyn.load(io.BytesIO(file.getvalue())).nobs
    891
    """
    return cast("_AnyResults", Results.load(fname, trusted))


def _restore(record: dict[str, Any]) -> Any:
    """Rebuild saved results. Every file names this function, so it must never move."""
    return from_record(record)


# A type checker that saw this would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        # No fit needs these two, so they load on first use.
        if name in ("montecarlo", "plots"):
            return import_module(f"paneldyn.{name}")
        raise AttributeError(f"module 'paneldyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
