"""The cross-section average of each date, for CCE, CIPS and the removal of date means.

The raw mean of a date jumps whenever an entity enters or leaves, by an amount that depends on the
entities' levels. The date effects of a regression on entity and date effects do not. With the date
dummies D, their counts n, and an orthonormal basis Q of all entities' own terms, they solve

    (diag(n) - D'QQ'D) c = D'(I - QQ') y.

That leaves c free in a few directions, such as its overall level. There c follows the raw means,
so the two kinds of average are equal in a balanced panel.
"""

from __future__ import annotations

from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from paneldyn._options import one_of
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.filters.deviations import within

Averages: TypeAlias = Literal["net", "raw"]
# A singular value this close to 1 marks a direction that the entities' own terms span.
_SPANNED = 1e-10


def own_terms(averages: Averages, has_trends: bool) -> int:
    """Check the option `averages`, and return the `n_terms` of `DateMeans` that it asks for."""
    return 0 if one_of("averages", averages, ("net", "raw")) == "raw" else 1 + has_trends


def is_balanced(known: BoolArray) -> bool:
    """Say whether all entities that have any cell, in dates by entities, have the same dates."""
    return bool(np.isin(known.sum(axis=1), (0, known.any(axis=0).sum())).all())


class DateMeans:
    """Averages by date over the cells that are `known`, which is dates by entities.

    `n_terms` is 0 for raw means, 1 for means net of each entity's level, and 2 for means net of
    its level and its trend.
    """

    def __init__(self, known: BoolArray, n_terms: int) -> None:
        self.known, self._counts = known, known.sum(axis=1)
        self._n_terms = 0 if is_balanced(known) else n_terms

    def __call__(self, values: FloatArray) -> FloatArray:
        """Average the last axis of (..., dates, entities), and keep it; NaN at an empty date."""
        values = np.where(self.known, values, 0.0)
        counts = np.maximum(self._counts, 1)
        means = values.sum(axis=-1) / counts
        if self._n_terms:
            # The step from the raw means solves the same equations, with y less those means.
            values -= self.known * means[..., None]
            right = values.sum(axis=-1)
            for basis in self._bases:
                right -= np.einsum("...tn,tn->...n", values, basis) @ basis.T
            axes, gains = self._inverse
            right /= np.sqrt(counts)
            means += (right + (right @ axes * gains) @ axes.T) / np.sqrt(counts)
        return np.where(self._counts > 0, means, np.nan)[..., None]

    @cached_property
    def _bases(self) -> list[FloatArray]:
        """Each entity's constant and centred trend at unit length, as dates by entities."""
        terms = [self.known.astype(float)]
        if self._n_terms == 2:
            dates = np.where(self.known, np.arange(len(self.known))[:, None], np.nan)
            terms.append(np.nan_to_num(within(dates)))
        lengths = [np.linalg.norm(term, axis=0) for term in terms]
        return [term / np.where(n > 0, n, 1.0) for term, n in zip(terms, lengths, strict=True)]

    @cached_property
    def _inverse(self) -> tuple[FloatArray, FloatArray]:
        """U and g in the pseudo-inverse I + U diag(g) U' of I - SS', for S = diag(n)^-1/2 D'Q."""
        scaled = np.hstack(self._bases) / np.sqrt(np.maximum(self._counts, 1))[:, None]
        axes, values, _ = np.linalg.svd(scaled, full_matrices=False)
        left = 1 - values**2
        return axes, 1 / np.where(left > _SPANNED, left, np.inf) - 1
