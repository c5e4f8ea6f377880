"""Arellano and Bond's (1991) test, from the sums that any estimator can supply.

Cluster c has s_c, its sum of products of differenced residuals that are m dates apart, and psi_c,
its influence on the estimate. With d minus the derivative of sum s_c by the coefficients,

    z = sum s_c / sqrt(V),    V = sum (s_c - d'psi_c)^2 = sum s_c^2 - 2 d' sum psi_c s_c + d'Cd,

where C is the covariance of the estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.inference.hypothesis import HypothesisTest

# Saved results hold the tests up to this order, so that they are available without the data.
HIGHEST_SAVED_ORDER = 12


class ARSums(NamedTuple):
    """The terms of the statistic, with one entry for each order."""

    products: FloatArray  # sum s_c
    pairs: np.ndarray  # the count of clusters whose s_c is not zero
    squares: FloatArray  # sum s_c^2
    cross: FloatArray  # d' sum psi_c s_c
    of_estimate: FloatArray  # d'Cd


def arellano_bond(
    orders: Sequence[int], sums: ARSums, differences: int = 1
) -> list[HypothesisTest]:
    """Return the test of each order, for residuals that were differenced once or twice."""
    residuals = "first-differenced" if differences == 1 else "twice-differenced"
    variances = sums.squares - 2 * sums.cross + sums.of_estimate
    tests = []
    for order, total, count, variance in zip(
        orders, sums.products, sums.pairs, variances, strict=True
    ):
        name, null = ar_hypothesis(order, residuals)
        if count and variance > 0:
            tests.append(HypothesisTest.normal(name, null, total / np.sqrt(variance)))
            continue
        reason = f"too few dates: no entity has two {residuals} residuals {order} apart"
        if count:
            reason = "the statistic's estimated variance is not positive"
        tests.append(HypothesisTest.unavailable(name, null, reason))
    return tests


def ar_hypothesis(order: int, residuals: str = "first-differenced") -> tuple[str, str]:
    """Return the name and the null hypothesis of a test."""
    return f"AR({order})", f"no order-{order} correlation in the {residuals} errors"


def add_ar_tests(
    known: dict[int, HypothesisTest],
    orders: Iterable[int],
    compute: Callable[[Sequence[int]], list[HypothesisTest]],
) -> None:
    """Add to `known` the tests of the orders that it lacks, in one pass over the data."""
    if missing := [order for order in orders if order not in known]:
        known.update(zip(missing, compute(missing), strict=True))
