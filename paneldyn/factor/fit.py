"""The fit of a factor model: its estimates, their covariance and the warnings."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import pandas as pd

from paneldyn._typing import IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.factor.candidates import Candidates, FactorSettings
from paneldyn.factor.cautions import (
    estimate_warnings,
    rejection_warnings,
    trait_warnings,
)
from paneldyn.factor.engine.estimator import Estimator
from paneldyn.factor.engine.specification_tests import constant_factor_test
from paneldyn.factor.model import FactorModel
from paneldyn.factor.results import FactorResults, FactorStatistics


def fit_factor_model(model: FactorModel, settings: FactorSettings) -> FactorResults:
    """Choose the number of factors if a rule was given, and estimate the model."""
    candidates = model._candidates(settings)
    selection = None
    if isinstance(model.factors, str):
        rule = model.automatic_rule if model.factors == "auto" else model.factors
        selection = candidates.select(rule, model.max_factors, model.default_max_factors)
    n_factors = int(model.factors) if selection is None else selection.n_factors
    sample, estimator = candidates.sample, candidates.identified(n_factors)
    params = candidates.coefficients(estimator)
    covariance = _covariance(model, candidates, estimator, params)
    unidentified = candidates.traits(estimator).unidentified
    account, _ = sample.account(estimator.moments if model.in_levels else None, unidentified)
    minima = candidates.minima(estimator)
    warnings = [
        *(selection.warnings if selection else ()),
        *model._instrument_warnings(),
        *estimate_warnings(sample, estimator, settings.steps, minima),
        *rejection_warnings(estimator, model._advice_on_rejection()),
        *trait_warnings(unidentified),
        *model._own_warnings(candidates, estimator),
    ]
    statistics = FactorStatistics(
        n_factors,
        candidates.factors(estimator),
        estimator.hansen,
        candidates.instruments(estimator),
        minima,
        estimator.has_converged and estimator.solution(settings.steps).converged,
        None if selection is None else selection.table,
        "given" if selection is None else selection.description,
        constant_factor_test(estimator, settings.steps),
        model._sees_factors(candidates, estimator),
    )
    return FactorResults(model, params, covariance, account, warnings, statistics, settings)


def _covariance(
    model: FactorModel, candidates: Candidates, estimator: Estimator, params: pd.Series
) -> Covariance:
    steps, choice = candidates.settings.steps, candidates.settings.covariance
    corrected = steps == 2 and estimator.corrects_for_weight
    if choice.cov_type == "bootstrap":
        estimator.classical_covariance(steps)  # which checks identification
    if choice.cov_type == "unadjusted" and candidates.sample.traits:
        raise ValueError(
            "The date-specific coefficients of a fixed trait have no classical covariance "
            "here: use cov_type='robust'."
        )
    return choice.covariance(
        model._with(design=replace(model.design, complete=candidates.sample.used)),
        params,
        influence=partial(candidates.influence, estimator),
        refit=partial(_refit, candidates.settings, estimator.n_factors),
        classical=partial(candidates.classical_covariance, estimator),
        n_clusters=estimator.data.n_clusters,
        remark="with Windmeijer's correction" if corrected else "",
    )


def _refit(
    settings: FactorSettings, n_factors: int, model: FactorModel, clusters: IntArray | None
) -> pd.Series:
    covariance = replace(settings.covariance, clusters=clusters)
    candidates = model._candidates(replace(settings, covariance=covariance))
    return candidates.coefficients(candidates.identified(n_factors))
