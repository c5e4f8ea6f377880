"""Jochmans' portmanteau test: no serial correlation of any order in the errors.

With u the residual in levels, entity effect included, every product

    u_s (u_t - u_t-1),    for s <= t - 2 and s = t + 1,

has a mean of zero under the null, whatever the errors' variances. An entity's products s_i are
corrected for the estimate by G psi_i, where G is the derivative of their sum s and psi_i is the
entity's influence. The statistic is s' V^- s, with V the sum of the corrected outer products.

References
----------
Jochmans, K. (2020). Testing for correlation in error-component models. Journal of Applied
Econometrics 35, 860-878.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.engine.blocks import Blocks
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.limits import fits_in_memory
from paneldyn.inference.hypothesis import HypothesisTest

_NULL = "no serial correlation of any order in the errors"


def portmanteau(
    blocks: Blocks,
    weights: FloatArray,
    columns: list[int],
    influence_of: Callable[[Instrumented], FloatArray],
    collapse: bool,
    dates: BoolArray,
) -> HypothesisTest:
    """Return the test, from one pass over the data.

    Parameters
    ----------
    weights, columns
        The weights of the scheme's columns in the residual, and the places of those estimated.
    influence_of : callable
        Gives a block's influence, as parameters by entities.
    collapse : bool
        Add up the products that are equally far apart.
    dates : ndarray
        Which dates of the calendar to use.
    """
    name = "Portmanteau, collapsed" if collapse else "Portmanteau"
    cure = "" if collapse else " Use collapse=True."
    if not collapse and not fits_in_memory(len(dates) ** 4 / 4):
        return HypothesisTest.unavailable(name, _NULL, f"there are too many pairs of dates.{cure}")
    task = partial(_sums, weights, columns, influence_of, collapse, dates)
    total, slopes, gram, count = blocks.total(task)
    correction = np.hstack([np.eye(len(total)), slopes])
    root = inverse_root(correction @ gram @ correction.T)
    df = len(root)
    if not df:
        return HypothesisTest.unavailable(name, _NULL, "no entity has residuals at three dates")
    if df >= count - 1:
        reason = f"it has as many moments as the {count:,} entities or clusters.{cure}"
        return HypothesisTest.unavailable(name, _NULL, reason)
    note = (
        f"With {count:,} entities or clusters it has little power.{cure}" if df > count / 2 else ""
    )
    return HypothesisTest.chi2(name, _NULL, np.sum((root @ total) ** 2), df, note=note)


def _sums(
    weights: FloatArray,
    columns: list[int],
    influence_of: Callable[[Instrumented], FloatArray],
    collapse: bool,
    dates: BoolArray,
    rows: Instrumented,
) -> tuple[FloatArray, FloatArray, FloatArray, int]:
    """Return a block's s and G, the outer products of [s_i, psi_i], and the count of clusters."""
    values, known = rows.sample(rows.scheme.own)
    known = rows.block.in_subset(known) & dates[:, None]
    levels = values[:, : len(weights)] * known[:, None]
    changes = np.zeros_like(levels)
    changes[1:] = np.diff(levels, axis=0) * (known[1:] & known[:-1])[:, None]
    if rows.dated_root_weights is not None:
        changes *= rows.dated_root_weights[:, None] ** 2
    u, du, x, dx = weights @ levels, weights @ changes, levels[:, columns], changes[:, columns]

    products, slopes = [], []
    for gap in [-1, *range(2, len(dates))]:
        t = slice(max(gap, 0), len(dates) + min(gap, 0))
        s = slice(t.start - gap, t.stop - gap)
        product = u[s] * du[t]
        slope = -np.einsum("tkn,tn->tk", x[s], du[t]) - np.einsum("tkn,tn->tk", dx[t], u[s])
        products.append(product.sum(axis=0) if collapse else product)
        slopes.append(slope.sum(axis=0) if collapse else slope)
    stacked = np.vstack(products)
    pooled = rows.clusters.pool(np.vstack([stacked, influence_of(rows)]))
    count = int(np.count_nonzero(pooled.any(axis=0)))
    return stacked.sum(axis=1), np.vstack(slopes), pooled @ pooled.T, count
