"""Number the levels of the terms in absorb(), which get a grid of numbers and no dummies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray


def number_levels(
    categories: Sequence[pd.Categorical], names: Sequence[str]
) -> tuple[FloatArray, pd.Index]:
    """Return each row's level number (NaN if missing), and the levels that the numbers index.

    For crossed categories, only the combinations that occur in the data are levels.
    """
    first, *others = categories
    if not others:
        return np.where(first.codes < 0, np.nan, first.codes), first.categories.rename(names[0])
    rows = np.flatnonzero(np.all([each.codes >= 0 for each in categories], axis=0))
    codes = first.codes[rows].astype(np.int64)
    for each in others:
        codes = pd.factorize(codes * len(each.categories) + each.codes[rows], sort=True)[0]
    numbers = np.full(len(first), np.nan)
    numbers[rows] = codes
    examples = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)  # a row of each level
    examples[codes] = rows
    labels = [each.categories[each.codes[examples]] for each in categories]
    return numbers, pd.MultiIndex.from_arrays(labels, names=list(names))
