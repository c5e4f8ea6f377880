"""The covariance V of the cells, and the covariance that normal cells would give the moments.

A cell is one variable at one date.
With H mapping the cells to the residuals, the moments are entries of C = V H', less what the
factors account for. So all their sampling error is in V. H is linear in the `weights` of the
equations' columns, (1, -coefficients), which come as rows, one for each point of a search.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from paneldyn._linalg import independent_columns
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.errors import IdentificationError
from paneldyn.factor.engine.observations import Moments

# With gaps, the least observed cell needs this many entities for each cell of V.
ENTITIES_PER_CELL = 5
# With gaps, the work grows with the sixth power of the cells.
_MOST_CELLS = 100
_EM_TOLERANCE, _EM_CYCLES = 1e-8, 200
_SINGULAR = 1e-7


class CellCovariance(ABC):
    """An estimate of V, with each entity's part in its error.

    Attributes
    ----------
    moments : Moments
        The moments, with cross products that come from V.
    matrix : ndarray
        V, over all cells of the data.
    """

    moments: Moments
    matrix: FloatArray

    def independent_moments(self, moments: Moments) -> Moments:
        """Leave out the instruments that are collinear in V, if gaps hid that from `moments`."""
        return moments

    @abstractmethod
    def of_moments(self, weights: FloatArray) -> FloatArray:
        """Return S, the moments' covariance under normality, as points by moments by moments."""

    @abstractmethod
    def slopes(self, weights: FloatArray, vectors: FloatArray) -> FloatArray:
        """Return (dS / d weight) times a vector, as points by regressors by moments."""

    @abstractmethod
    def scores(self, weights: FloatArray, block: slice) -> FloatArray:
        """Return the entities' centred terms in the moments, as points by moments by entities."""


def cell_covariance(moments: Moments) -> CellCovariance:
    """Estimate V, or raise an `IdentificationError` that says why the gaps do not allow it."""
    data = moments.data
    cells = np.union1d(moments.cell, data.linked_cells)
    cells = cells[data.cell_units[cells] > 0]
    known = data.known.copy()
    # A row that subset= leaves out must not enter V as if its equation held.
    lacking = (data.selectors != 0).any(axis=0).astype(np.float32) @ ~known
    known[data.links[:, 0]] &= data.used | (lacking > 0)
    return Complete(moments) if known[cells].all() else WithGaps(moments, cells, known[cells])


class Complete(CellCovariance):
    """The sample covariance. For the moments (j, t) and (k, s), S is V_jk O_ts + C_js C_kt.

    O = H V H' is the residuals' covariance.
    """

    def __init__(self, moments: Moments) -> None:
        data = moments.data
        self.moments, self.matrix = moments, data.cell_gram
        self._of_instruments = self.matrix[np.ix_(moments.cell, moments.cell)]
        self._with_columns = self.matrix @ data.selectors.swapaxes(1, 2)
        self._of_columns = data.selectors[:, None] @ self._with_columns
        self._per_equation = np.bincount(moments.equation, minlength=data.n_equations)

    def _parts(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return C, and the residuals' covariance with each column."""
        return (
            np.einsum("sr,rjt->sjt", weights, self._with_columns),
            np.einsum("sr,rqtu->sqtu", weights, self._of_columns),
        )

    def of_moments(self, weights: FloatArray) -> FloatArray:
        """Return S."""
        cross, with_columns = self._parts(weights)
        residual = np.einsum("sq,sqtu->stu", weights, with_columns)
        covariance = residual[:, self.moments.equation].repeat(self._per_equation, axis=2)
        covariance *= self._of_instruments
        cross = cross[:, self.moments.cell].repeat(self._per_equation, axis=2)
        covariance += cross * cross.swapaxes(1, 2)
        return covariance

    def slopes(self, weights: FloatArray, vectors: FloatArray) -> FloatArray:
        """Differentiate S w = V W O + C W'C, where W holds w as cells by equations."""
        cell, equation = self.moments.cell, self.moments.equation
        cross, with_columns = self._parts(weights)
        spread = np.zeros_like(cross)
        spread[:, cell, equation] = vectors
        spread, cross, by_weight = spread[:, None], cross[:, None], self._with_columns[1:]
        across = spread.swapaxes(2, 3)
        change = self.matrix @ spread @ (with_columns + with_columns.swapaxes(2, 3))[:, 1:]
        change += by_weight @ (across @ cross) + cross @ (across @ by_weight)
        return change[:, :, cell, equation]

    def scores(self, weights: FloatArray, block: slice) -> FloatArray:
        """Return each instrument times its residual, less the mean of that product."""
        data, cell, equation = self.moments.data, self.moments.cell, self.moments.equation
        residuals = (weights @ data.equations[:, :, block]).swapaxes(0, 1)
        means = weights @ data.cross[cell, equation].T
        return data.cells[cell, block] * residuals[:, equation] - means[..., None]


class WithGaps(CellCovariance):
    """The normal maximum likelihood estimate from the cells that each entity has.

    Let K_i invert entity i's part of V, padded with zeros, and r_i be its centred cells. Over the
    distinct pairs of cells, its score is K_i r_i r_i'K_i - K_i, and the information is the mean of
    K_ac K_bd + K_ad K_bc. The influence on V is the score over the information.
    """

    def __init__(self, moments: Moments, cells: IntArray, known: BoolArray) -> None:
        data = moments.data
        kept, loadings = _independent_cells(data.cells[cells], known, data.demeaned)
        known = known[kept]
        _require_enough(known)
        values = data.cells[cells[kept]] * known
        patterns = _Patterns(values, known)
        mean, matrix = patterns.maximum_likelihood(data.demeaned)
        self._centred, self._pattern = values - mean[:, None], patterns.of_entity
        self._inverses = patterns.inverses(matrix)
        basis = np.zeros((len(data.cells), len(kept)))
        basis[cells] = loadings
        self.matrix = basis @ matrix @ basis.T
        self.moments = copy.copy(moments)
        self.moments.data = copy.copy(data)
        self.moments.data.cross = (data.selectors @ self.matrix).T

        # No moment holds a pair of cells that no entity has.
        self._pairs = a, b = np.nonzero(np.triu(patterns.known.T @ patterns.known))
        left, right = basis[moments.cell], (data.selectors @ basis)[:, moments.equation]
        by_pair = left[:, a] * right[..., b] + left[:, b] * right[..., a]
        flat = by_pair.reshape(-1, len(a))
        solved = linalg.cho_solve(linalg.cho_factor(self._information(patterns)), flat.T).T
        self._projection = solved.reshape(by_pair.shape)
        blocks = (solved @ flat.T).reshape(by_pair.shape[:2] * 2).swapaxes(1, 2)
        self._blocks = np.ascontiguousarray(blocks + blocks.swapaxes(2, 3))

    def independent_moments(self, moments: Moments) -> Moments:
        """Leave out the instruments that are collinear in V."""
        valid = np.zeros(moments.data.counts.shape, dtype=bool)
        for equation in np.unique(moments.equation):
            cells = moments.cell[moments.equation == equation].tolist()
            valid[independent_columns(self.matrix, cells), equation] = True
        return moments if valid.sum() == len(moments) else Moments(moments.data, valid)

    def _information(self, patterns: _Patterns) -> FloatArray:
        (a, b), size = self._pairs, len(self._centred)
        rows, columns = np.triu_indices(size)
        place = np.zeros((size, size), dtype=np.int32)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        entries = self._inverses[:, rows, columns] * np.sqrt(patterns.shares)[:, None]
        products = entries.T @ entries
        return products[place[a][:, a], place[b][:, b]] + products[place[a][:, b], place[b][:, a]]

    def of_moments(self, weights: FloatArray) -> FloatArray:
        """Return S, which is quadratic in the weights."""
        return np.tensordot(weights[:, :, None] * weights[:, None] / 2, self._blocks, 2)

    def slopes(self, weights: FloatArray, vectors: FloatArray) -> FloatArray:
        """Return (dS / d weight) times a vector."""
        return np.einsum("sq,rqcs->src", weights, self._blocks[1:] @ vectors.T)

    def scores(self, weights: FloatArray, block: slice) -> FloatArray:
        """Return each entity's influence on V, as it enters the moments."""
        (a, b), inverses = self._pairs, self._inverses[self._pattern[block]]
        weighted = np.einsum("iab,bi->ai", inverses, self._centred[:, block])
        on_pairs = weighted[a] * weighted[b] - inverses[:, a, b].T
        return np.tensordot(weights, self._projection, 1) @ on_pairs


def _require_enough(known: BoolArray) -> None:
    rarest, needed = int(known.sum(axis=1).min()), ENTITIES_PER_CELL * len(known)
    if rarest < needed:
        raise IdentificationError(
            f"the panel has gaps, and only {rarest:,} entities have its rarest variable and date. "
            f"Intervals were found to cover only with {needed:,} or more. Pass balanced=True to "
            "drop the incomplete entities"
        )
    if len(known) > _MOST_CELLS:
        raise IdentificationError(
            f"the panel has gaps, and its variables times its dates are {len(known)}, where the "
            f"robust test can take {_MOST_CELLS}. Pass balanced=True"
        )


def _independent_cells(
    values: FloatArray, known: BoolArray, demeaned: bool
) -> tuple[IntArray, FloatArray]:
    """Choose cells of which all others are sums, as with an age squared, and give the sums."""
    whole = values[:, known.all(axis=0)]
    everything = np.arange(len(values)), np.eye(len(values))
    if whole.shape[1] <= 2 * len(values):
        return everything
    whole = whole - demeaned * whole.mean(axis=1, keepdims=True)
    gram = whole @ whole.T
    kept = np.sort(
        independent_columns(gram, np.argsort(-known.sum(axis=1), kind="stable").tolist())
    )
    if len(kept) == len(values):
        return everything
    return kept, np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept]).T


class _Patterns:
    """The sums of the entities that have the same cells, which are all that EM needs."""

    def __init__(self, values: FloatArray, known: BoolArray) -> None:
        _, first, codes, counts = np.unique(np.packbits(known, axis=0).T, True, True, True, axis=0)
        self.known, self.of_entity, n = known.T[first], codes.ravel(), len(codes)
        groups = np.split(values.T[np.argsort(self.of_entity)], np.cumsum(counts)[:-1])
        self.shares = counts / n
        self._sums = np.array([group.sum(axis=0) for group in groups]) / n
        self._squares = np.array([group.T @ group for group in groups]) / n
        self._both = self.known[:, :, None] & self.known[:, None]

    def inverses(self, matrix: FloatArray) -> FloatArray:
        """Return K for each pattern."""
        return np.linalg.inv(np.where(self._both, matrix, np.eye(len(matrix)))) * self._both

    def _em_step(self, state: FloatArray, has_mean: bool) -> FloatArray:
        """Update the mean, which is the first row of `state`, and V, which is the rest."""
        mean, matrix = state[0], state[1:]
        inverses = self.inverses(matrix)
        sums = self._sums - self.shares[:, None] * mean
        squares = self._squares - sums[:, :, None] * mean - mean[:, None] * self._sums[:, None]
        score = (inverses @ squares @ inverses).sum(axis=0) - np.tensordot(self.shares, inverses, 1)
        shift = has_mean * matrix @ np.einsum("gab,gb->a", inverses, sums)
        change = matrix @ score @ matrix - np.outer(shift, shift)
        return state + np.vstack([shift, (change + change.T) / 2])

    def maximum_likelihood(self, has_mean: bool) -> tuple[FloatArray, FloatArray]:
        """Return the mean and V by EM, sped up as in Varadhan and Roland's (2008) SQUAREM."""
        state = np.vstack([np.zeros(self.known.shape[1]), self._squares.sum(axis=0)])
        for _ in range(_EM_CYCLES):
            if not _is_regular(state[1:]):
                break
            once = self._em_step(state, has_mean)
            step = once - state
            if np.abs(step).max() < _EM_TOLERANCE:
                return once[0], once[1:]
            twice = self._em_step(once, has_mean)
            bend = twice - once - step
            length = max(float(np.linalg.norm(step) / np.linalg.norm(bend)), 1.0)
            leap = state + 2 * length * step + length**2 * bend
            state = self._em_step(leap, has_mean) if _is_regular(leap[1:]) else twice
        raise IdentificationError(
            "the panel has gaps, and the entities' dates overlap too little to give the "
            "covariance of the variables. Pass balanced=True"
        )


def _is_regular(matrix: FloatArray) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > _SINGULAR)
