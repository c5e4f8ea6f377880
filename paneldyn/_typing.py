"""Type aliases shared by the package."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = pd.Index | Sequence[Hashable]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
# Where a formula finds the names that are not columns: frames above the caller, or a mapping.
Namespace: TypeAlias = int | Mapping[str, Any]
# A condition as for DataFrame.query, or true or false for each row in any library's array.
Subset: TypeAlias = Any
# The name of a column, or a number for each row in any library's array.
Weights: TypeAlias = Any

if TYPE_CHECKING:

    class TidyFrame(pd.DataFrame):
        """A table of estimates. Its columns are known, so a misspelt attribute is an error."""

        __getattr__: None  # type: ignore[assignment, misc]
        estimate: pd.Series[float]
        std_error: pd.Series[float]
        stat: pd.Series[float]
        pvalue: pd.Series[float]
        lower: pd.Series[float]
        upper: pd.Series[float]

else:
    TidyFrame = pd.DataFrame
