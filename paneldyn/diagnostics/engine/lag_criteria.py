"""The rule that chooses one lag order for a whole panel.

Every candidate order is fitted to each entity, on the rows that the largest candidate leaves. The
chosen order minimises the sum of the entities' information criteria, and is then fitted on all the
rows that it can use. The rows are common to the candidates, so the choice does not depend on units.
"""

from __future__ import annotations

from typing import Literal, TypeAlias, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from paneldyn._options import one_of
from paneldyn._typing import BoolArray, FloatArray

Criterion: TypeAlias = Literal["aic", "bic", "hqic"]
# The largest order that is tried unless the user states another.
MAX_LAGS = 3
# With fewer rows for each column, Akaike's criterion drifts towards the largest order on offer.
ROWS_PER_COLUMN = 3


def read_criterion(option: str, value: object) -> Criterion:
    """Return the `value` of the keyword `option` if it names a criterion, else raise an error."""
    return cast(Criterion, one_of(option, value, get_args(Criterion)))


def summed_criterion(
    criterion: Criterion, rss: FloatArray, n_rows: ArrayLike, n_columns: ArrayLike
) -> FloatArray:
    """Return the sum over entities of n log(RSS / n) + c K, for K columns.

    The penalty c is 2 in AIC, log n in BIC, and 2 log log n in Hannan and Quinn's criterion.
    The arguments broadcast against each other, with entities along the last axis, so `rss` may hold
    one candidate or several. Pass only entities that have rows and do not fit exactly.
    """
    n = np.asarray(n_rows, dtype=float)
    penalty = {"aic": 2.0, "bic": np.log(n), "hqic": 2 * np.log(np.log(n))}[criterion]
    return np.sum(n * np.log(rss / n) + penalty * np.asarray(n_columns), axis=-1)


def has_room(n_rows: ArrayLike, n_columns: ArrayLike) -> BoolArray:
    """Say, element by element, whether a regression's columns are within a third of its rows."""
    return ROWS_PER_COLUMN * np.asarray(n_columns) <= np.asarray(n_rows)


def largest_order(n_rows: int, n_columns: int, columns_per_lag: int, limit: int = MAX_LAGS) -> int:
    """Return the most lags, from 0 to `limit`, that keep the columns within a third of the rows.

    `n_rows` and `n_columns` describe an entity's regression with no lags. Each lag costs one row,
    and adds `columns_per_lag` columns. The result is 0 if not even one lag has room.
    """
    lags = np.arange(1, limit + 1)
    return int(has_room(n_rows - lags, n_columns + columns_per_lag * lags).sum())
