"""The specification tests of an estimate that was found by search."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from paneldyn._linalg import inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence
from paneldyn.gmm.checks.overidentification import difference_table, hansen_test
from paneldyn.gmm.checks.serial_correlation import lagged_products
from paneldyn.gmm.engine.estimation import Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.nonlinear.search import NonlinearEstimation
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.serial_correlation import ARSums, arellano_bond

_VALID = "the moments are valid"


def hansen(estimation: NonlinearEstimation, steps: Steps) -> HypothesisTest:
    """Test the restrictions from the efficient step, which is run for this after one step."""
    df = estimation.moments.size - len(estimation.moments.origin)
    efficient = 2 if steps == 1 else steps
    return hansen_test(df, lambda: estimation.solution(efficient).criterion, _VALID)


def difference_tests(
    estimation: NonlinearEstimation, steps: Steps, groups: Iterable[tuple[str, BoolArray]]
) -> pd.DataFrame:
    """Test each group of moments, given that the others are valid.

    After steps, the full model's S serves throughout. Under continuous updating, the criterion
    without the group is updated too. Either way the difference cannot be negative.
    """
    moments, full = estimation.moments, estimation.solution(2 if steps == 1 else steps)
    covariance = np.linalg.inv(full.root) @ np.linalg.inv(full.root).T
    slopes = moments.sums.slopes(full.t)[:, 1:, 0]
    squares = np.sum((full.root @ slopes) ** 2, axis=0)

    def without(removed: BoolArray) -> tuple[int, float | str]:
        df, root = int(removed.sum()), inverse_root(covariance, np.diag(covariance) * ~removed)
        whitened = root @ slopes
        if not df or len(inverse_root(whitened.T @ whitened, squares)) < len(squares):
            return df, "not identified without it" if df else "it adds no moment to the others"
        if steps == "cue":
            starts = np.vstack([full.t, estimation.updated_starts])
            return df, estimation.updated_minima(starts, ~removed)[0].value
        return df, estimation.minima(root, full.x)[0].value

    return difference_table(full.criterion, groups, without)


def ar_tests(
    influence: Influence,
    weights: FloatArray,
    columns: list[int],
    orders: Sequence[int],
    differences: int,
) -> list[HypothesisTest]:
    """Return Arellano and Bond's tests, from the influence psi_i on the coefficients.

    `weights` turn the scheme's columns into the residual, and the regressors are at the places
    `columns` among the scheme's.
    """
    task = partial(_ar_sums, influence.scores.by_entity, weights, tuple(orders))
    products, pairs, squares, slopes, scores = influence.scores.blocks.total(task)
    slopes = slopes[:, columns]
    assert influence.projection is not None
    cross = np.sum(slopes * (influence.projection @ scores).T, axis=1)
    of_estimate = np.sum(slopes @ influence.covariance * slopes, axis=1)
    return arellano_bond(orders, ARSums(products, pairs, squares, cross, of_estimate), differences)


def _ar_sums(
    scores_of: Callable[[Instrumented], FloatArray],
    weights: FloatArray,
    orders: tuple[int, ...],
    rows: Instrumented,
) -> tuple[FloatArray, ...]:
    _, products, slopes = lagged_products(weights, orders, rows)
    scores = rows.clusters.pool(scores_of(rows)) @ products.T
    pairs, squares = np.count_nonzero(products, axis=1), np.sum(products**2, axis=1)
    return products.sum(axis=1), pairs, squares, slopes, scores
