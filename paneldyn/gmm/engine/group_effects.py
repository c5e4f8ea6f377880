"""GMM with absorbed effects by group and date, for one dependent variable.

The slopes and the criterion need nothing but the absorbed problem. Windmeijer's correction and the
AR tests also depend on the error in the estimated effects, which is allowed for here, so that they
match the model with the dummies written out. The module `absorption` defines the notation.

The parameters are the slopes, then the *shift* of the effects from what W~ is already net of. The
moments are Z~'e, then U'e. No matrix over all of these is formed: only a few *contrasts*, linear
combinations of the parameters, are carried through the formulas.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from paneldyn._linalg import inner
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence, Scores, Sums
from paneldyn.errors import IdentificationError
from paneldyn.gmm.engine.absorption import Absorbed, Absorption, Dummies, SparseInverse
from paneldyn.gmm.engine.blocks import Block, Blocks
from paneldyn.gmm.engine.estimation import Estimation, Step, Steps
from paneldyn.gmm.engine.moments import Moments
from paneldyn.gmm.engine.scheme import TRANSFORMED, Scheme

_MOST_ROUNDS = 1000
_CONVERGED = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class _ShiftedStep(Step):
    """A step after the first, with the shift of its effects and the block Omega_UZ~ of its S."""

    shift: FloatArray
    coupling: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class _CoupledScores(Scores):
    """The scores Z~'e, whose pass for S also gives their products with U'e."""

    products: Callable[[Absorbed], tuple[FloatArray, FloatArray]]

    @cached_property
    def covariances(self) -> tuple[FloatArray, FloatArray]:
        return self.blocks.total(self.products)

    @cached_property
    def covariance(self) -> FloatArray:
        return self.covariances[0]


class AbsorbedEstimation(Estimation):
    """The steps of GMM on moments from which effects by group and date have been taken out."""

    absorbs_effects = True

    def __init__(self, moments: Moments) -> None:
        super().__init__(moments)
        assert moments.absorption is not None
        self._absorption: Absorption = moments.absorption
        fitted = self._absorption.inverse.matrix @ moments.loadings
        self._uw = self._absorption.uw - fitted  # U'W~

    def effects(self, steps: Steps) -> FloatArray:
        """Return the effect of each group and date, as the minimum-norm solution; NaN if empty."""
        step = self.step(steps)
        effects = self.moments.loadings @ self.residual_weights(step)[0]
        if isinstance(step, _ShiftedStep):
            effects += step.shift
        return self._absorption.inverse.smallest(effects)

    def at(self, step: Step, function: Callable[[Any], Sums]) -> Callable[[Any], Sums]:
        """Return `function` for blocks that are net of the effects as `step` estimates them."""
        if isinstance(step, _ShiftedStep):
            return partial(_on_shifted, step.shift, function)
        return function

    def scores(self, step: Step) -> _CoupledScores:
        """Return the entities' Z~'e at an estimate."""
        plain, products = super().scores(step), partial(_products, self.residual_weights(step))
        by_entity: Any = plain.by_entity
        return _CoupledScores(
            plain.blocks, self.at(step, by_entity), products=self.at(step, products)
        )

    def _efficient_step(self, scores: Any) -> Step:
        step, coupling = super()._efficient_step(scores), scores.covariances[1]
        excess = self._uw @ self.residual_weights(step)[0] - coupling @ step.weighted
        shift = self._absorption.inverse.solve(excess)
        return _ShiftedStep(**vars(step), shift=shift, coupling=coupling)

    def _corrected(self, steps: Steps) -> Influence:
        count = len(self.names)
        slopes = np.eye(count, count + len(self._uw))
        return self._influence_of(self._corrected_projection(slopes, steps), steps)

    def contrast(
        self, combinations: FloatArray, steps: Steps, robust: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Return the projection onto the moments, and the variance, of each line's combination.

        `combinations` has the scheme's columns, and then the cells.
        """
        cells = len(self.scheme.columns) + np.arange(len(self._uw))
        contrasts = combinations[:, np.r_[self.columns, cells]]
        projection = self._projection(contrasts, self.step(steps))
        if steps == 1 and not robust:
            absorption = self._absorption
            net, own = np.split(projection.T, [len(self.zy)])
            of_net = net * (absorption.gram @ net)
            of_own = own * (2 * absorption.coupling @ net + absorption.sums.uhu @ own)
            return projection, self.error_variance[0, 0] * (of_net.sum(axis=0) + of_own.sum(axis=0))
        is_corrected = robust and steps != 1
        total = self._corrected_projection(contrasts, steps) if is_corrected else projection
        return projection, np.diag(self._influence_of(total, steps).covariance)

    def _projection(self, contrasts: FloatArray, step: Step) -> FloatArray:
        """Return the contrasts' derivatives by the moments, for the step's weight A.

        With P the projection of the slopes, changes u and v in Z~'e and U'e change

            the slopes by  P u,
            the shift by   K^- (v - U'X~ P u - Omega_UZ~ A (I - Z~'X P) u).
        """
        of_slopes, of_shift = np.split(contrasts, [len(self.names)], axis=1)
        own = self._absorption.inverse.solve(of_shift.T).T
        coupling = step.coupling if isinstance(step, _ShiftedStep) else self._absorption.coupling
        direct = own @ coupling @ step.root.T @ step.root
        through_slopes = of_slopes - own @ self._uw[:, self.columns] + direct @ self.zx
        return np.hstack([through_slopes @ step.projection - direct, own])

    def _corrected_projection(self, contrasts: FloatArray, steps: Steps) -> FloatArray:
        """Return c (P2 + D P1), or c (I - D)^-1 P for iterated GMM, for each contrast c."""
        step = self.step(steps)
        total = self._projection(contrasts, step)
        if steps == 2:
            return total + self._projection(self._fed_back(total, step, self.first), self.first)
        term = total
        for _ in range(_MOST_ROUNDS):  # the series c P + c D P + c D D P + ...
            term = self._projection(self._fed_back(term, step, step), step)
            total = total + term
            if (np.abs(term) <= _CONVERGED * np.abs(total).max(axis=1, keepdims=True)).all():
                return total
        raise IdentificationError(
            "The correction of iterated GMM's standard errors did not converge. Use steps=2."
        )

    def _fed_back(self, projection: FloatArray, step: Step, previous: Step) -> FloatArray:
        """Return c D for each contrast c, given its `projection` c P."""
        weights = self.residual_weights(previous)
        task = partial(_feedback, weights, step.weighted, projection)
        of_columns, of_cells = self.moments.blocks.total(self.at(previous, task))
        return np.hstack([of_columns[:, self.columns], of_cells])

    def _influence_of(self, projection: FloatArray, steps: Steps) -> Influence:
        """Return the influence: `projection` times the scores that gave the step's weight."""
        step = self.iterated.step if steps == "iterate" else self.first
        projected: Any = partial(_projected, self.residual_weights(step), projection)
        return Influence(Scores(self.moments.blocks, self.at(step, projected)))


def _on_shifted(shift: FloatArray, function: Callable[[Any], Sums], rows: Absorbed) -> Sums:
    return function(rows.shifted(shift))


def _products(weights: FloatArray, rows: Absorbed) -> tuple[FloatArray, FloatArray]:
    """Return one block's terms of S: those of Z~'e with itself, and those of U'e with it."""
    scores, (own,) = rows.both_moments(weights @ rows.values)
    pooled = rows.clusters.pool(scores)
    return pooled @ pooled.T, own.T @ rows.clusters.spread(pooled).T


def _instruments_times(projection: FloatArray, rows: Absorbed) -> FloatArray:
    return rows.combine(*np.split(projection, [rows.layout.size], axis=1))


def _projected(weights: FloatArray, projection: FloatArray, rows: Absorbed) -> FloatArray:
    errors = (weights @ rows.values)[:, 0]
    return np.einsum("rcn,rn->cn", _instruments_times(projection, rows), errors)


def _feedback(
    weights: FloatArray, multipliers: FloatArray, projection: FloatArray, rows: Absorbed
) -> tuple[FloatArray, FloatArray]:
    """Return one block's -p (dS / db_j) a, for each line p of `projection` and each column j.

    With g a cluster's scores and a the `multipliers`, its term is x_j'(Z a (p g) + Z p' (a'g)).
    The scheme's columns come first, and then the dummies.
    """
    lines = np.vstack([np.pad(multipliers, (0, rows.dummies.n_cells)), projection])
    combined = _instruments_times(lines, rows)
    scores = np.einsum("rcn,rn->cn", combined, (weights @ rows.values)[:, 0])
    scores = rows.clusters.spread(rows.clusters.pool(scores))
    series = combined[:, :1] * scores[1:] + combined[:, 1:] * scores[0]
    return inner(series, rows.values).sum(axis=0), rows.dummies.cross(series).T


def net_of_group_means(source: Blocks, scheme: Scheme, weights: Mapping[str, float]) -> Blocks:
    """Return the entities, changed so that a sum of columns has mean zero in each group and date.

    The means are taken out of the dependent variable, whose weight in the sum must be 1.
    """
    if not scheme.groups:
        return source
    counts, totals = source.total(partial(_cell_sums, scheme, dict(weights)))
    means = SparseInverse(counts).solve(totals)
    n_dates = len(source.design.panel.calendar)
    return source.prepared(partial(_less_means, scheme, means.T), 4 * n_dates)


def _cell_sums(scheme: Scheme, weights: dict[str, float], block: Block) -> tuple[Any, FloatArray]:
    dummies, used = Dummies(scheme, block), block.in_subset(block.known(scheme.own))
    total = np.where(used, sum(weight * block.grids[name] for name, weight in weights.items()), 0.0)
    dates = np.arange(len(used))[:, None]
    by_date = [dummies.matrix(1.0 * (used & (dates == date))) for date in range(len(used))]
    return sum(matrix.T @ matrix for matrix in by_date), dummies.add_up(total[None])


def _less_means(scheme: Scheme, means: FloatArray, block: Block) -> Block:
    name, has_groups = scheme.dependents[0], block.known(name for name, _ in scheme.groups)
    net = block.grids[name] - Dummies(scheme, block).spread(means)[0]
    return replace(block, grids={**block.grids, name: np.where(has_groups, net, np.nan)})


def count_lone_rows(moments: Moments) -> tuple[int, int]:
    """Count the singleton rows, alone in a group and date, and the clusters with only such rows."""
    (sizes,) = moments.blocks.total(_cell_sizes)
    return moments.blocks.total(partial(_lone_counts, sizes[:, 0] == 1))


def _cell_sizes(rows: Absorbed) -> tuple[FloatArray]:
    scheme, members = rows.scheme, rows.counted()
    if scheme.delay and not scheme.levels:  # an entity's last row is in its forward deviations
        members = rows.block.in_subset(rows.sample(scheme.required[TRANSFORMED])[1])
    return (rows.dummies.add_up(1.0 * members[None]),)


def _lone_counts(is_lone_cell: BoolArray, rows: Absorbed) -> tuple[int, int]:
    counted = rows.counted()
    is_lone = counted & is_lone_cell[rows.dummies.cells].any(axis=0)
    has_rows, has_others = (
        np.count_nonzero(rows.clusters.pool(np.any(found, axis=0)))
        for found in (counted, counted & ~is_lone)
    )
    return int(np.count_nonzero(is_lone)), int(has_rows - has_others)
