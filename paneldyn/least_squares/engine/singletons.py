"""Find the rows that effects by group and date fit exactly, which reghdfe drops before it counts.

A row that is alone in its group and date has no residual. Without it, another row may be alone in
its entity, and so on.

References
----------
Correia, S. (2015). Singletons, cluster-robust standard errors and fixed effects: a bad mix.
Technical note, Duke University.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from paneldyn._typing import BoolArray, IntArray
from paneldyn.least_squares.engine.rows import Rows, Source


class Singletons(NamedTuple):
    """The group-by-date `cells` with at most one row, and the `entities` that keep rows."""

    cells: BoolArray
    entities: int = 0
    rows: int = 0  # that are left

    @classmethod
    def of(cls, source: Source, n_cells: int) -> Singletons:
        """Take out lone rows until none is left."""
        cells = np.zeros(n_cells, dtype=bool)
        while True:
            sizes, entities, rows = source.total(partial(_count, cls(cells)))
            if not (sizes == 1).any():
                return cls(cells, entities, rows)
            cells = cells | (sizes == 1)

    def remaining(self, rows: Rows) -> BoolArray:
        """Mark the rows that are not alone in any effect."""
        is_left = rows.dummies @ self.cells.astype(float) == 0
        return is_left & (rows.by_entity(1.0 * is_left) > rows.equation.order)[rows.entity]


def _count(singletons: Singletons, rows: Rows) -> tuple[IntArray, int, int]:
    is_left = singletons.remaining(rows)
    sizes = np.bincount(rows.dummies[is_left].indices, minlength=len(singletons.cells))
    return sizes, int(np.count_nonzero(rows.by_entity(1.0 * is_left))), int(is_left.sum())
