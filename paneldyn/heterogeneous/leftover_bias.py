"""Standard errors that allow for the bias which a default correction leaves.

Where a fit can estimate the size of a bias b but cannot remove it, its covariance V becomes the
mean squared error V + b b'. The rules for b are this package's own, and docs/trust.md measures
their coverage. Each b is a difference of two estimates, so it does not depend on how the model is
written.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.heterogeneous.automatic import can_split
from paneldyn.heterogeneous.engine.estimates import (
    EntityEstimates,
    adjustment_speed,
    estimate_entities,
)
from paneldyn.heterogeneous.engine.regressions import Regressions

# The bias that remains after a jackknife, as a share of the jackknife's correction.
_JACKKNIFE_SHARE = 1 / 3
# The bias that remains after "dbc2", as a share of its correction, is this multiple of the change
# that "dbc2" makes to the sum of the lag coefficients.
_ANALYTIC_SHARE = 3.5


@dataclass(frozen=True, eq=False)
class Widened(Covariance):
    """A covariance that includes b b' for each row b of its `biases`."""

    biases: FloatArray = field(kw_only=True)


def yardsticks(
    regressions: Regressions,
    correction: str | None,
    corrected: EntityEstimates,
    uncorrected: EntityEstimates,
) -> list[tuple[float, EntityEstimates]]:
    """Return (share, other estimates) for each bias that a mean group's `correction` may leave.

    Each bias is estimated as share * (corrected estimates - other estimates). The second-order
    jackknife needs no such allowance, unless there are cross-section averages. The averages give
    every entity nearly the same error in the lag of y, which the entities' spread does not show and
    more entities do not reduce.
    """
    if correction == "dbc2":
        after, before = (
            adjustment_speed(regressions.dynamics, each.mean_params().to_numpy())
            for each in (corrected, uncorrected)
        )
        found = [(min(_ANALYTIC_SHARE * abs(float(after - before)), 1.0), uncorrected)]
        # Halves do not assume strictly exogenous regressors, so they show the bias from feedback.
        if can_split(regressions, 2):
            found.append((1.0, estimate_entities(regressions, "jackknife")))
        return found
    if correction == "jackknife":
        return [(_JACKKNIFE_SHARE, uncorrected)]
    if regressions.averages:
        return [(_JACKKNIFE_SHARE, uncorrected), (1.0, estimate_entities(regressions, "jackknife"))]
    return []


def with_bias(covariance: Covariance, biases: Sequence[FloatArray]) -> Covariance:
    """Add b b' to a covariance for each b among the `biases`."""
    rows = np.where(np.isfinite(biases), biases, 0.0)
    if not rows.any():
        return covariance
    changes = {
        "matrix": covariance.matrix + rows.T @ rows,
        "description": f"{covariance.description}; widened for the bias that may remain",
    }
    return Widened(**vars(covariance) | changes, biases=rows)
