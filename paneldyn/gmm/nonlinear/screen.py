"""A cheap form of the continuously updated criterion, on which a large panel tries its starts.

Time effects can be most of the coefficients, but they make no minima of their own: their moments
hold each near the mean residual of its date. So the screen lets the effects follow the slopes, as
they would under a fixed weight. What remains is the criterion itself, of all entities, on a small
subspace. Each of its minima lies a little above one of the whole criterion, and a Newton step or
two away from it.

That holds only if the coefficients are clearly identified. Otherwise the criterion is flat, and has
shallow minima that the subspace misses. Such a panel gets no screen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from paneldyn._optimiser import Minimum, descend, distinct_minima
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.nonlinear.criteria import (
    OnSphere,
    Polynomials,
    Updated,
    column_squares,
    root_of_inverse,
    updated_from_sums,
)

# With fewer entries in the clusters' moments, a search of the whole criterion is quick anyway.
_FEWEST_ENTRIES = 2**18
# With fewer clusters to a moment, the weight is so noisy that the effects stray from the slopes.
_CLUSTERS_PER_MOMENT = 8
# Identification is clear if Q rises to so many times its least value, and by so much more.
_CLEAR_RATIO, _CLEAR_EXCESS = 3.0, 50.0
_GAIN, _MOST_STEPS = 1e-4, 60


@dataclass(frozen=True, eq=False)
class Screen:
    """Q on a subspace of the sphere. Its methods take and give points of the whole sphere.

    Attributes
    ----------
    axes : ndarray
        Orthonormal rows that span the subspace.
    onto : ndarray
        The matrix that takes a point to the one with the same slopes, in terms of those axes.
    """

    evaluate: Callable[[FloatArray], Updated]
    axes: FloatArray
    onto: FloatArray

    @classmethod
    def of(
        cls,
        clusters: Polynomials,
        ones: FloatArray,
        basis: FloatArray,
        estimate: FloatArray,
        is_effect: BoolArray,
    ) -> Screen | None:
        """Return the screen, or None if it would save no work or could mislead.

        Parameters
        ----------
        clusters : Polynomials
            The moments of the columns that the rows of `basis` make.
        estimate : ndarray
            The t at which the weight is evaluated that ties the effects to the slopes.
        is_effect : ndarray
            Marks the entries of t that belong to the intercept and the time effects.
        """
        products, n_moments = clusters.linear, len(clusters.linear)
        n_squares = (n_moments * int(np.count_nonzero(~is_effect))) ** 2
        saves_work = products.size >= max(_FEWEST_ENTRIES, 2 * n_squares)
        is_crowded = ones @ ones < _CLUSTERS_PER_MOMENT * n_moments
        if len(clusters.quadratic) or is_crowded or not saves_work:
            return None

        to_sphere = np.linalg.inv(basis)
        scores = clusters.scores(estimate @ to_sphere)
        whitened = np.tensordot(root_of_inverse(scores @ scores.T), products, axes=1)
        if not _is_clearly_identified(whitened, ones):
            return None
        sums = whitened @ ones @ to_sphere.T
        effects = np.linalg.lstsq(sums[:, is_effect], sums[:, ~is_effect], rcond=None)[0]
        followed = to_sphere[~is_effect] - effects.T @ to_sphere[is_effect]
        axes = np.linalg.qr(followed.T)[0].T
        onto = basis[:, ~is_effect] @ followed @ axes.T
        return cls(_FromSquares(axes @ whitened, ones), axes, onto)

    def minima(self, starts: FloatArray, normal: FloatArray) -> list[Minimum]:
        """Return the distinct minima that are orthogonal to `normal`, the lowest first."""
        normal = self.axes @ normal
        objective = OnSphere(self.evaluate, normal / (np.linalg.norm(normal) or 1.0), 1)
        ends = descend(objective, starts @ self.onto, _GAIN, _MOST_STEPS)[0]
        # A point and its opposite are the same coefficients.
        signs = np.copysign(1.0, ends.params @ ends.params[np.nanargmin(ends.value)])
        found = map(Minimum, ends.params * signs[:, None], ends.value.tolist())
        distinct = distinct_minima([m for m in found if np.isfinite(m.value)], len(normal))
        return [replace(m, params=m.params @ self.axes) for m in distinct]


def _is_clearly_identified(whitened: FloatArray, ones: FloatArray) -> bool:
    """Say whether Q is low in one direction alone, from C_i whose S at the estimate is I.

    If each S(t) were a multiple of I, Q would be the ratio of two quadratic forms, as in LIML.
    The first root of those is the minimum, and the second the lowest pass around the sphere.
    """
    sums, n_moments = whitened @ ones, len(whitened)
    roots = linalg.eigvalsh(sums.T @ sums, column_squares(whitened) / n_moments)
    return bool((roots[1:] > _CLEAR_RATIO * max(roots[0], n_moments) + _CLEAR_EXCESS).all())


class _FromSquares:
    """Q of linear moments g_i = C_i t, from the sums of the products of the entries of the C_i.

    An evaluation takes the same time for any number of clusters.
    """

    def __init__(self, products: FloatArray, ones: FloatArray) -> None:
        self._sums = products @ ones
        lines = products.reshape(-1, len(ones))
        self._squares = lines @ lines.T

    def __call__(self, t: FloatArray) -> Updated:
        n_moments, n_columns = self._sums.shape
        # sum g_i G_i', as moments by moments by columns
        crossed = (t @ self._squares.reshape(n_moments, n_columns, -1)).reshape(-1, n_columns)
        root = root_of_inverse((crossed @ t).reshape(n_moments, -1))
        whitened = root @ (self._sums @ t)
        multipliers = root.T @ whitened
        along = (multipliers @ self._squares.reshape(n_moments, -1)).reshape(-1, *self._sums.shape)
        return updated_from_sums(
            root,
            whitened,
            jacobian=self._sums
            - (multipliers @ crossed.reshape(n_moments, -1)).reshape(-1, n_columns),
            scores_along=multipliers @ crossed.reshape(n_moments, n_moments, -1),
            along_squares=multipliers @ along,
        )
