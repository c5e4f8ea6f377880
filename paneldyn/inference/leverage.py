"""Notice when a coefficient rests on so few entities that its robust standard error fails.

Robust standard errors measure the spread of the scores between entities or clusters. The scores add
up to zero, so an entity that holds nearly all of a regressor's variation has a score near zero, and
the standard error is far too small. With shares s_i of that variation, the effective number of
entities is 1 / sum(s_i^2).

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
    shares: FloatArray, names: Sequence[str], entities: Any, unit: str, count: int
) -> str | None:
    """Return the warning for the slopes whose variation sits in one entity or very few, if any.

    Parameters
    ----------
    shares : ndarray
        Coefficients by entities: each entity's share in the variance of the estimate if the errors
        were independent and alike. Entities with no share worth a look may be left out.
    entities : sequence
        The labels of the columns.
    unit : str
        What a column is, as it stands before its label: "entity" or "the cluster of entity".
    count : int
        The number of all entities or clusters.
    """
    if not shares.size or not count:
        return None
    # Among a handful of entities a large share is the rule, so both thresholds rise as N falls.
    has_leader = shares.max(axis=1) > MOST + 1 / count
    has_few = np.sum(shares**2, axis=1) * min(_FEWEST_EFFECTIVE, count / 4) > 1
    found = [j for j, name in enumerate(names) if (has_leader | has_few)[j] and not is_effect(name)]
    if not found:
        return None
    cases = (
        f"{names[j]} ({shares[j].max():.0%} from {unit} {entities[shares[j].argmax()]})"
        for j in found
    )
    kind = "entity" if unit == "entity" else "cluster"
    return (
        f"One {kind}, or very few, carry most of the variation in {listing(cases, 3)}. Robust and "
        "bootstrap standard errors are then far too small. Do not rely on such a "
        "coefficient's test or interval."
    )
