"""The doubly corrected influence of linear GMM, which holds even if the moments are wrong.

An entity's influence is the derivative of the estimate with respect to how often the entity is
counted. The entity enters through its scores g_i = Z_i'e_i, through Z'X, and through the weight
A = (sum of Omega_i)^-1. With the step's bread B, projection P and multipliers a = A Z'e,

    phi_i = P g_i + B X_i'Z_i a - P Omega_i a.

The last two terms vanish in an exactly identified model, and with valid moments in the limit.

==========  ======================  =============================
steps       Omega_i                 influence
==========  ======================  =============================
1           Z_i'H Z_i               phi_i
2           g_i g_i' at step one    phi_i + D (that of step one)
"iterate"   g_i g_i' at the limit   (I - D)^-1 phi_i
==========  ======================  =============================

D is Windmeijer's derivative of a step's estimate by the previous one.

References
----------
Hwang, J., B. Kang and S. Lee (2022). A doubly corrected robust variance estimator for linear GMM.
Journal of Econometrics 229, 276-298.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.core.influence import Influence, Scores
from paneldyn.errors import IdentificationError
from paneldyn.gmm.engine.cluster_moments import combined, loadings, times_error_covariance
from paneldyn.gmm.engine.estimation import Estimation, Step, Steps
from paneldyn.gmm.engine.layout import Instrumented


@dataclass(frozen=True, eq=False)
class _Term:
    """One step's phi_i, and the matrix by which it enters the influence.

    `residual` and `weight_residual` turn a block's columns into the residuals of this step, and
    into the residuals that gave its weight. The first step's weight comes from `h` instead.
    """

    loading: FloatArray
    step: Step
    columns: list[int]
    residual: FloatArray
    weight_residual: FloatArray | None
    h: FloatArray | None

    def of(self, rows: Instrumented) -> FloatArray:
        """Return the term for one block, as parameters by entities."""
        fitted = combined(rows, self.step.weighted.reshape(len(self.residual), -1))  # Z a
        a_zw = np.einsum("rmn,rcn->mcn", fitted, rows.values)
        if self.weight_residual is None:
            omega_a = rows.moments(times_error_covariance(self.h, rows, fitted))
        else:
            a_g = np.einsum("mc,mcn->n", self.weight_residual, a_zw)
            a_g = rows.clusters.spread(rows.clusters.pool(a_g))
            omega_a = rows.moments(self.weight_residual @ rows.values) * a_g
        scores = rows.moments(self.residual @ rows.values)
        xz_a = a_zw[:, self.columns].reshape(-1, rows.n_entities)
        return self.loading @ (self.step.projection @ (scores - omega_a) + self.step.bread @ xz_a)


def doubly_corrected(estimation: Estimation, steps: Steps) -> Influence:
    """Return each entity's influence on the estimate after so many steps."""
    if estimation.absorbs_effects and steps != 1:
        raise IdentificationError(
            "With effects by group and date, the doubly corrected influence (which hausman needs "
            "too) is known only after one step. Use steps=1."
        )
    weight_step = estimation.first if steps == 2 else estimation.step(steps)
    terms = [
        _Term(
            loading,
            step,
            estimation.columns,
            estimation.residual_weights(step),
            None if step is estimation.first else estimation.residual_weights(weight_step),
            estimation.moments.h,
        )
        for loading, step in loadings(estimation, steps)
    ]
    return Influence(Scores(estimation.moments.blocks, partial(_added, terms)))


def _added(terms: list[_Term], rows: Instrumented) -> FloatArray:
    return np.sum([term.of(rows) for term in terms], axis=0)
