"""Type aliases shared by the package."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
# Where a formula finds the names that are not columns: frames above the caller, or a mapping.
Namespace: TypeAlias = int | Mapping[str, Any]
# A condition as for DataFrame.query, or true or false for each row.
Subset: TypeAlias = Any
# The name of a column, or a number for each row.
Weights: TypeAlias = Any
