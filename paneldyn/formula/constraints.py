"""Linear restrictions on named parameters, such as 'L.y + L2.y = 1'."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy

from paneldyn._typing import FloatArray
from paneldyn.errors import FormulaError, listing


def linear_restrictions(names: Sequence[str], restrictions: Any) -> tuple[FloatArray, FloatArray]:
    """Return R and q of the hypothesis Rb = q, from text, a matrix, or a pair (R, q)."""
    if hasattr(restrictions, "to_numpy"):
        restrictions = restrictions.to_numpy()
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(restrictions)
    except (patsy.PatsyError, ValueError) as error:
        raise FormulaError(
            f"Cannot read the restriction {restrictions!r}: {getattr(error, 'message', error)}. "
            f"The parameters are {listing(names, 12)}."
        ) from None
    return np.asarray(parsed.coefs), np.ravel(parsed.constants)
