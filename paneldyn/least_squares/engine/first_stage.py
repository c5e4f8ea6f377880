"""The instruments of 2SLS: their strength, their validity, and the bias that they leave."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray
from paneldyn.core.influence import Clusters
from paneldyn.display.table import number
from paneldyn.errors import BiasWarning, IdentificationError, listing
from paneldyn.gmm.checks.bias import BEARABLE, one_step_bias
from paneldyn.gmm.engine.cluster_moments import ClusterMoments, absorbed_share, gather
from paneldyn.inference.first_stage import WEAK_F, Strength, first_stage_strength
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.least_squares.engine.dependence import Dependence
from paneldyn.least_squares.engine.regression import Combination, Regression
from paneldyn.least_squares.engine.rows import Rows
from paneldyn.least_squares.engine.sandwich import Sandwich, row_scores

_VALID = "the instruments are valid"


class Stage(NamedTuple):
    """The regression of one endogenous regressor on all instruments.

    The statistics concern the excluded instruments, given the exogenous regressors.
    """

    regressor: str
    instruments: int
    partial_r2: float
    f_stat: float
    conditional_f: float
    robust_f: float
    names: list[str]
    params: FloatArray
    errors: FloatArray

    @property
    def least_f(self) -> float:
        """The F statistic by which the instruments are judged."""
        return float(np.fmin(self.conditional_f, self.robust_f))

    @property
    def cells(self) -> list[str]:
        """The figures under `STAGE_HEADER`, for a summary."""
        statistics = (self.f_stat, self.conditional_f, self.robust_f)
        return [number(self.partial_r2), *(f"{value:.2f}" for value in statistics)]


STRENGTH_COLUMNS = ["regressor", "instruments", "partial_r2", "f_stat", "conditional_f", "robust_f"]
STAGE_HEADER = ["", "partial R2", "F", "conditional F", "robust F"]


def first_stages(regression: Regression, dependence: Dependence) -> list[Stage]:
    """Regress each endogenous regressor on the instruments, with the fit's kind of covariance."""
    found = zip(regression.endogenous, strengths(regression), strict=True)
    return [_stage(regression, name, strength, dependence) for name, strength in found]


def strengths(regression: Regression) -> list[Strength]:
    """Return the usual and the conditional F of each endogenous regressor."""
    if not regression.endogenous:
        return []
    products, n_exogenous = regression.products, len(regression.names) - len(regression.endogenous)
    places = products.places(regression.endogenous)
    # The exogenous regressors are the first instruments, so the other rows are net of them.
    whitened, own = regression.whitened[n_exogenous:, places], list(range(len(places)))
    left = (products.factor - products.factor @ regression.root.T @ regression.whitened)[:, places]
    explained, df = whitened.T @ whitened, _residual_df(regression)
    total = explained + left.T @ left
    return list(first_stage_strength(total, explained, own, own, len(whitened), df))


def _stage(regression: Regression, name: str, strength: Strength, dependence: Dependence) -> Stage:
    stage = Regression(regression.products, name, regression.instruments)
    count = strength.instruments
    if dependence.cov_type == "unadjusted":
        rows = _residual_df(regression) if dependence.small else stage.variance_rows
        covariance = stage.bread * stage.ssr / rows
    else:
        covariance = Sandwich.of(stage, dependence).known_matrix
    wald = _quadratic_form(stage.slopes[-count:], covariance[-count:, -count:])
    with np.errstate(invalid="ignore"):  # with several ways of clustering it can be negative
        errors = np.sqrt(np.diag(covariance))
    return Stage(
        name,
        count,
        strength.partial_r2,
        strength.f_stat,
        strength.conditional_f,
        wald / count,
        stage.names,
        stage.slopes,
        errors,
    )


def _residual_df(regression: Regression) -> float:
    with suppress(IdentificationError):  # too many linked effects to count
        effects = regression.products.effects.rank
        return regression.variance_rows - effects - len(regression.instruments)
    return np.nan


def _quadratic_form(vector: FloatArray, covariance: FloatArray) -> float:
    """Return v' V^-1 v, or NaN unless V is positive definite."""
    root = inverse_root(covariance)
    return float(np.sum((root @ vector) ** 2)) if len(root) == len(vector) else np.nan


def weak_instruments(stages: Sequence[Stage]) -> Iterator[str]:
    """Say which regressors' instruments are weak."""
    if weak := [f"{s.regressor} (F = {s.least_f:.1f})" for s in stages if s.least_f < WEAK_F]:
        yield (
            f"The instruments are weak for {listing(weak)}. Below an F of {WEAK_F} in the first "
            "stage, 2SLS leans towards OLS and its intervals mislead. Find stronger instruments."
        )


def overidentification(
    regression: Regression, dependence: Dependence
) -> tuple[HypothesisTest, HypothesisTest]:
    """Return Sargan's test, and Hansen's, whose weight allows for the fit's clusters.

    Both are quadratic forms in the moments that the slopes do not use up. Hansen's equals the
    criterion of two-step GMM.
    """
    moments, df = regression.misfit, len(regression.misfit)
    if not df or not regression.ssr:
        reason = "the model fits exactly" if df else "the model is exactly identified"
        sargan, hansen = (
            HypothesisTest.unavailable(n, _VALID, reason) for n in ("Sargan", "Hansen")
        )
        return sargan, hansen
    stat = moments @ moments * regression.variance_rows / regression.ssr
    sargan = HypothesisTest.chi2("Sargan", f"{_VALID} (assumes independent errors)", stat, df)
    reason = "the covariance of the moments is not positive definite"
    try:
        scores = row_scores(regression, regression.surplus)
        sandwich = Sandwich.of(regression, replace(dependence, small=False), scores)
        stat = _quadratic_form(moments, sandwich.known_matrix)
    except IdentificationError:
        stat, reason = np.nan, "it needs two entities or more"
    if np.isnan(stat):
        return sargan, HypothesisTest.unavailable("Hansen", _VALID, reason)
    return sargan, HypothesisTest.chi2("Hansen", _VALID, stat, df)


def cluster_moments(regression: Regression, names: Sequence[str]) -> ClusterMoments:
    """Gather each cluster's moments for the regressors `names`; the others are partialled out.

    `names` are all regressors, or the endogenous ones.
    """
    products = regression.products
    n_out = len(regression.names) - len(names)
    net = np.eye(len(products.gram)) - regression.whitened[:n_out].T @ regression.root[:n_out]
    instruments = regression.root[n_out:]
    columns = np.vstack([regression.residual_weights, net[products.places(names)]])

    count, n_entities = products.source.total(_count)
    lines = partial(_lines, products.combine(instruments), products.combine(columns))
    (by_cluster,), ones = gather(products.source, lines, count, [(len(instruments), len(columns))])
    has_groups = products.equation.shared == "groups"
    n_effects = np.count_nonzero(products.totals.cell_weights) if has_groups else 0
    return ClusterMoments(
        by_cluster,
        ones,
        count,
        regression.slopes[[regression.names.index(name) for name in names]],
        list(names),
        [j for j, name in enumerate(names) if name in regression.endogenous],
        absorbed_share(int(n_effects), products.nobs, count, n_entities),
    )


def bias_warning(regression: Regression, errors: pd.Series) -> Iterator[BiasWarning]:
    """Warn if the bias of overidentified 2SLS may be large beside its standard `errors`."""
    names = regression.endogenous
    size = one_step_bias(cluster_moments(regression, names), errors[names].to_numpy())[1]
    if biased := [name for name, reach in zip(names, size, strict=True) if reach > BEARABLE]:
        yield BiasWarning(
            f"The finite-sample bias of {listing(biased, 4)} may be large: the instruments are too "
            "many or too weak for this sample, so the usual intervals can miss far more often than "
            f"they say. Report robust_conf_int({biased[0]!r}), which allows for that."
        )


def _count(rows: Rows) -> tuple[int, int]:
    """Count the clusters and the entities that have residuals."""
    has_residuals = rows.sizes > rows.equation.order
    pooled = Clusters.of(rows.clusters).pool(has_residuals)
    return int(np.count_nonzero(pooled)), int(np.count_nonzero(has_residuals))


def _lines(instruments: Combination, columns: Combination, rows: Rows) -> FloatArray:
    """Return a column for each cluster: a 1, and its products of instruments and columns."""
    values = columns(rows)
    by_entity = np.array([rows.by_entity(z * w) for z in instruments(rows) for w in values])
    pooled = Clusters.of(rows.clusters).pool(by_entity)
    return np.vstack([np.ones(pooled.shape[1]), pooled])
