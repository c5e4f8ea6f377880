"""Solve for the effects that entities share, from A = D'MD and never from the dummies' rows.

A is singular whenever the entity effects, or other terms, span some of the dummies. Every solution
of A c = D'Mw leaves the same residual M(w - Dc), so the slopes do not depend on the choice.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from paneldyn._linalg import COLLINEAR, independent_columns, inverse_root
from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import IdentificationError
from paneldyn.least_squares.engine.rows import dense

# Conjugate gradients stop when the dummies explain this share of a column's length, at most.
_CONVERGED = 1e-11
MOST_ITERATIONS = 20_000
# A is a difference of sums over all rows, so a pivot that should be zero keeps their rounding.
SPANNED = 1e-9
MOST_LINKED_EFFECTS = 10_000


class DateEffects:
    """The constant, or an effect for each date. They are few enough to invert A.

    Parameters
    ----------
    gram, weights : ndarray
        A, and the diagonal of D'D.
    order : int
        The number of each entity's own effects. That many of the earliest dates are the base.
    overlap : ndarray, optional
        O = Q'D, if the entity effects are far fewer than the dates. With A = W - O'O for the
        diagonal W, Woodbury's identity then needs only the small inverse of I - O W^-1 O'.

    Attributes
    ----------
    kept : ndarray
        The dates whose effects are estimated.
    """

    def __init__(
        self, gram: Any, weights: FloatArray, order: int, overlap: FloatArray | None = None
    ) -> None:
        self.gram = gram = dense(gram)
        live = np.flatnonzero(np.diag(gram) > SPANNED * weights)
        self.kept = live[order:]
        # The inverse of the kept dates' part of A is diag(_diagonal) + _root'_root.
        self._diagonal = np.zeros(len(gram))
        if overlap is None or not self._invert_by_entities(overlap, weights):
            self._invert(live, weights)
        self.rank = self.most_rank = len(self.kept)

    def _invert_by_entities(self, overlap: FloatArray, weights: FloatArray) -> bool:
        """Apply Woodbury's identity, unless more dates than the earliest must be the base."""
        diagonal = np.zeros(len(weights))
        diagonal[self.kept] = 1 / weights[self.kept]
        scaled, count = overlap * diagonal, len(overlap)
        root = inverse_root(np.eye(count) - scaled @ overlap.T, np.ones(count))
        if is_regular := len(root) == count:
            self._diagonal, self._root = diagonal, root @ scaled
        return is_regular

    def _invert(self, live: IntArray, weights: FloatArray) -> None:
        gram, kept = self.gram, self.kept
        root = inverse_root(gram[np.ix_(kept, kept)], weights[kept])
        if len(root) < len(kept):
            kept = np.delete(live, _base_dates(gram[np.ix_(live, live)], weights[live]))
            root = inverse_root(gram[np.ix_(kept, kept)], weights[kept])
        self.kept, self._root = kept, np.zeros((len(root), len(gram)))
        self._root[:, kept] = root

    @cached_property
    def inverse(self) -> FloatArray:
        """The inverse of the kept dates' part of A, with zeros for the other dates."""
        return np.diag(self._diagonal) + self._root.T @ self._root

    def solve(self, right: FloatArray, lengths: FloatArray | None = None) -> FloatArray:
        """Return c with A c = `right`, which is effects by columns; zero at the other dates."""
        root = self._root
        # Of the two orders of the product, take the one with fewer operations.
        solution = np.linalg.multi_dot([root.T, root, right]) if root.size else 0.0 * right
        if self._diagonal.any():
            solution += self._diagonal[:, None] * right
        return np.asarray(solution)

    def times(self, effects: FloatArray) -> FloatArray:
        """Return A c, for effects by columns."""
        return self.gram @ effects


def _base_dates(gram: FloatArray, weights: FloatArray) -> list[int]:
    """Find the earliest dates that pin A down, if no entity links some dates to the others."""
    values, vectors = np.linalg.eigh(gram / np.sqrt(np.outer(weights, weights)))
    null = vectors[:, values < COLLINEAR]
    return independent_columns(null @ null.T, range(len(gram)))


class GroupEffects:
    """Effects for groups and dates, of any number of terms. A stays sparse.

    Conjugate gradients give the solution whose effects have the least sum of squares over the
    rows. So it does not depend on the groups' labels.
    """

    def __init__(self, gram: Any, weights: FloatArray) -> None:
        self.gram = sparse.csr_array(gram)
        self._live = np.flatnonzero(self.gram.diagonal() > SPANNED * weights)
        self._scale = weights[self._live, None] ** -0.5
        part = self.gram[self._live][:, self._live]
        self._scaled = sparse.csr_array(part.multiply(self._scale).multiply(self._scale.T))
        self.most_rank = len(self._live)

    def solve(self, right: FloatArray, lengths: FloatArray) -> FloatArray:
        """Return c with A c = `right`, which is D'Mw for columns Mw of these `lengths`."""
        solution = np.zeros_like(right)
        right = self._scale * right[self._live]
        scaled = conjugate_gradients(self._scaled.dot, right, lengths, MOST_ITERATIONS)
        if scaled is None:
            raise IdentificationError(
                f"The effects by group and date did not converge in {MOST_ITERATIONS:,} "
                "iterations: few entities link their dates to each other. Use wider groups, or "
                "TimeEffects."
            )
        solution[self._live] = self._scale * scaled
        return solution

    def times(self, effects: FloatArray) -> FloatArray:
        """Return A c, for effects by columns."""
        return np.asarray(self.gram @ effects)

    @cached_property
    def rank(self) -> int:
        """The number of effects that the entity effects and the other terms do not span."""
        if not self.most_rank:
            return 0
        labels = connected_components(self._scaled, directed=False)[1]
        sizes = np.bincount(np.asarray(labels, dtype=np.intp))
        if sizes.max(initial=0) > MOST_LINKED_EFFECTS:
            raise IdentificationError(
                f"Degrees of freedom need the rank of the effects, and {sizes.max():,} of them are "
                f"linked to each other, past the limit of {MOST_LINKED_EFFECTS:,}. Pass "
                "small=False."
            )
        order = np.argsort(labels, kind="stable")
        blocks = self._scaled[order][:, order]
        spans = (slice(*ends) for ends in pairwise([0, *np.cumsum(sizes)]))
        return sum(lapack.dpstrf(blocks[span, span].toarray(), tol=SPANNED)[2] for span in spans)


def conjugate_gradients(
    times: Callable[[FloatArray], FloatArray],
    right: FloatArray,
    lengths: FloatArray,
    iterations: int,
    near_inverse: Callable[[FloatArray], FloatArray] | None = None,
) -> FloatArray | None:
    """Solve a singular but consistent system for all columns at once; SciPy's takes one.

    `times` multiplies by its matrix, and `near_inverse` is the preconditioner. The result is None
    if the iterations do not suffice, or break down.
    """
    solution, direction, residual = np.zeros_like(right), np.zeros_like(right), right.copy()
    products = np.ones(right.shape[1])
    for _ in range(iterations):
        squares = np.einsum("ij,ij->j", residual, residual)
        if not np.isfinite(squares).all():  # NaN would pass the next test for converged
            return None
        is_open = squares > (_CONVERGED * lengths) ** 2
        if not is_open.any():
            return solution
        guess = residual if near_inverse is None else near_inverse(residual)
        before, products = products, np.einsum("ij,ij->j", residual, guess)
        direction = guess + is_open * products / np.where(is_open, before, 1.0) * direction
        image = times(direction)
        step = is_open * products / np.where(is_open, np.einsum("ij,ij->j", direction, image), 1.0)
        solution += step * direction
        residual -= step * image
    return None
