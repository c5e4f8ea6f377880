"""The pairs of an instrument and an equation that give moments, and their weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from paneldyn._linalg import independent_columns, inverse_root
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.factor.engine.cells import FEWEST_ENTITIES
from paneldyn.factor.engine.observations import Observations

# Below this many moments one dense product is faster than one for each equation.
_DENSE = 150


@dataclass(frozen=True)
class Weight:
    """A weight matrix B'B, as the diagonal blocks of B."""

    blocks: list[FloatArray]

    @cached_property
    def root(self) -> FloatArray:
        """The matrix B."""
        return block_diag(*self.blocks)

    def __call__(self, values: FloatArray) -> FloatArray:
        """Multiply a matrix, or a stack of them, by B."""
        if values.shape[-2] < _DENSE:
            return self.root @ values
        parts = np.split(values, np.cumsum([len(b) for b in self.blocks[:-1]], dtype=int), axis=-2)
        return np.concatenate([b @ part for b, part in zip(self.blocks, parts, strict=True)], -2)


class Moments:
    """The moments of the valid pairs, equation by equation.

    Each is a mean over the entities that have it. Filling the others with zeros would scale the
    moments unequally, and so break the factor structure.

    Parameters
    ----------
    valid : ndarray
        Cells by equations: whether the cell is uncorrelated with the equation's error.
    two_stage : bool
        Weight as two-stage least squares does, or else by the identity in the data's own units.

    Attributes
    ----------
    cell, equation : ndarray
        The pair of each moment. Empty and thin pairs, and collinear instruments, are left out.
    weight : Weight
        The first step's weight.
    """

    def __init__(self, data: Observations, valid: BoolArray, two_stage: bool = True) -> None:
        self.data = data
        enough = data.counts >= min(FEWEST_ENTITIES, data.n_entities)
        usable = valid & enough & (data.cell_units > 0)[:, None]
        chosen, roots = [], []
        for equation, column in enumerate(usable.T):
            cells: IntArray = np.flatnonzero(column)
            if two_stage:
                cells, root = _whiten(cells, self._gram(cells, equation))
            else:
                root = np.diag(data.cell_units[cells] / data.cell_units.max())
            chosen.append(cells)
            roots.append(root)
        self.cell = np.concatenate(chosen)
        self.equation = np.repeat(np.arange(len(chosen)), [len(cells) for cells in chosen])
        self.weight = Weight(roots)
        self._scale = data.n_entities / data.counts[self.cell, self.equation]

    @property
    def is_dynamic(self) -> bool:
        """Whether some date of the dependent variable is an instrument. If not, FIVR is FIVU."""
        return bool(np.isin(self.data.links[:, 0], self.cell).any())

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def is_balanced(self) -> bool:
        """Whether every entity has every moment."""
        return bool(np.all(self._scale == 1))

    def _gram(self, cells: IntArray, equation: int) -> FloatArray:
        data = self.data
        if data.is_balanced:
            return data.cell_gram[np.ix_(cells, cells)]
        scaled = data.cells[cells] * data.used[equation] / data.counts[cells, equation, None]
        return scaled @ scaled.T * data.n_entities

    def scores(self, errors: FloatArray, block: slice, fit: FloatArray | None = None) -> FloatArray:
        """Return each entity's term in the instruments times `errors`, less `fit`."""
        data = self.data
        scores = data.cells[self.cell, block]
        scores *= errors[self.equation]
        if fit is not None:
            scores -= fit[:, None]
        if not self.is_balanced:
            has_moment = data.known[self.cell, block] & data.used[self.equation, block]
            scores *= has_moment * self._scale[:, None]
        return scores


def _whiten(cells: IntArray, gram: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the cells that are not collinear, and the inverse root of their `gram`."""
    root = inverse_root(gram)
    if len(root) < len(cells):
        # In the order of the dates, so that the choice does not depend on rounding.
        kept = independent_columns(gram, range(len(cells)))
        cells, root = cells[kept], np.linalg.inv(np.linalg.cholesky(gram[np.ix_(kept, kept)]))
    return cells, root
