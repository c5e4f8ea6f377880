"""Read the `lags` of a VAR: a number of them, or a list."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import pandas as pd

from paneldyn._limits import MAX_LAG
from paneldyn._options import whole_number
from paneldyn.errors import listing

_POSSIBLE = (
    "List different whole numbers of at least 1, such as lags=[1, 10] for those lags alone, or "
    "give one number for all lags up to it."
)


def read_lags(lags: Any) -> Sequence[int]:
    """Return the lags that `lags` stands for, the shortest first."""
    if not pd.api.types.is_list_like(lags):
        return range(1, whole_number("lags", lags) + 1)
    listed = list(islice(lags, MAX_LAG + 1))
    if not listed:
        raise ValueError(f"lags= is empty, and a VAR needs at least one lag. {_POSSIBLE}")
    if wrong := [n for n in listed if isinstance(n, bool) or not isinstance(n, Integral) or n < 1]:
        raise ValueError(f"lags= holds {listing(map(repr, wrong))}. {_POSSIBLE}")
    if repeated := [lag for lag, count in Counter(listed).items() if count > 1]:
        raise ValueError(f"lags= repeats {listing(repeated)}. {_POSSIBLE}")
    return sorted(map(int, listed))
