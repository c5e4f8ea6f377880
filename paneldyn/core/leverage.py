"""Notice when a coefficient rests on so few entities that its robust error means little.

Robust errors measure the spread between entities or clusters. The fit makes their scores add up
to zero, so one that holds nearly all of a regressor's variation has a score near zero, and the
error is far too small. With shares s_i of that variation, 1 / sum(s_i^2) counts the entities that
the error really rests on.

References
----------
Carter, A., K. Schnepel and D. Steigerwald (2017). Asymptotic behavior of a t-test robust to
cluster heterogeneity. Review of Economics and Statistics 99, 698-709.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.errors import listing
from paneldyn.formula.spec import INTERCEPT

MOST = 0.5
_FEWEST_EFFECTIVE = 4


def is_effect(name: str) -> bool:
    """Say whether a coefficient is the intercept or the effect of a date, and not a slope."""
    return name == INTERCEPT or "TimeEffects[" in name


def concentration_warning(
    shares: FloatArray,
    names: Sequence[str],
    entities: Any,
    unit: str = "entity",
    count: int | None = None,
) -> str | None:
    """Return the warning for the slopes whose variation sits in one entity or very few, if any.

    Parameters
    ----------
    shares : ndarray
        Coefficients by entities: each entity's part in the variance of the estimate if the errors
        were independent and alike, in any scale.
    entities : sequence
        The labels of the columns.
    unit : str
        What a column is, as it stands before its label: "entity" or "cluster".
    count : int, optional
        The number of entities, if `shares` has only those that matter. It must then be in
        fractions of the total.
    """
    if count is None:
        count = int(np.count_nonzero(shares.any(axis=0)))
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    if not shares.size or not count:
        return None
    # Among a handful of entities a large share is the rule, so both bars rise as they get fewer.
    has_leader = shares.max(axis=1) > MOST + 1 / count
    has_few = np.sum(shares**2, axis=1) * min(_FEWEST_EFFECTIVE, count / 4) > 1
    found = [j for j in np.flatnonzero(has_leader | has_few) if not is_effect(names[j])]
    if not found:
        return None
    cases = (
        f"{names[j]} ({shares[j].max():.0%} from {unit} {entities[shares[j].argmax()]})"
        for j in found
    )
    kind = "entity" if unit == "entity" else "cluster"
    return (
        f"One {kind}, or very few, carry most of the variation in {listing(cases, 3)}. Robust and "
        "bootstrap errors are then far too small. Check those data, and do not rely on such a "
        "coefficient's test or interval."
    )
