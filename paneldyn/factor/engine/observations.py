"""The standardised data of a factor model, its moments, and their weights.

A cell is one variable at one date. It has one covariance with the loadings, whether it appears as
y at t, as L.y at t + 1, or as a trait that never changes, and that is what identifies the factor
models. Cells are matched by their values, so a lag that the user made by hand is found too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from paneldyn._linalg import VANISHED, independent_columns, inverse_root
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Clusters, Influence, Part, Parts
from paneldyn.factor.engine.factors import known_factors
from paneldyn.gmm.engine.limits import fits_in_memory
from paneldyn.panel.grid import is_constant

# Among fewer entities than this, two cells can be proportional by chance.
FEWEST_ENTITIES = 10
_PROBE = 256
_SAME = 1e-12
_BLOCK = 2048
# With fewer multiplications than this, one dense product is faster than a loop over the blocks.
_DENSE = 400_000


class Cells(NamedTuple):
    """Distinct cells, with ``columns[t, j] = ratio[t, j] * values[place[t, j]]``.

    `place` is -1 where no entity has the column at that date.
    """

    values: FloatArray
    place: IntArray
    ratio: FloatArray


def find_cells(columns: FloatArray) -> Cells:
    """Merge the rows of an array of dates by columns by entities that are multiples of another."""
    n_dates, n_columns, n_entities = columns.shape
    rows = columns.reshape(-1, n_entities)
    probe = rows[:, :: -(-n_entities // _PROBE)]
    alike = _may_be_proportional(probe)
    # Dummies for dates give many rows of zeros, which are multiples of nothing.
    blank = [j for j in np.flatnonzero(~(np.abs(probe) > 0).any(axis=1)) if _is_zero(rows[j])]
    alike[blank] = alike[:, blank] = False
    place, ratio = np.full(len(rows), -1), np.ones(len(rows))
    values: list[FloatArray] = []
    for position, row in enumerate(rows):
        if np.isnan(row).all():
            continue
        for other in range(position - position % n_columns, position):
            # Merging must not fill in values that are missing from one of the two cells.
            if alike[position, other]:
                alike[position, other] = np.array_equal(np.isnan(row), np.isnan(rows[other]))
        earlier = place[:position][alike[position, :position]]
        for cell in dict.fromkeys(earlier[earlier >= 0].tolist()):
            if multiple := _multiple(row, values[cell]):
                place[position], ratio[position] = cell, multiple
                if (missing := np.isnan(values[cell])).any():
                    values[cell] = np.where(missing, row / multiple, values[cell])
                break
        else:
            place[position] = len(values)
            values.append(row)
    shape = (n_dates, n_columns)
    return Cells(np.array(values), place.reshape(shape), ratio.reshape(shape))


def without_date_constants(column: FloatArray) -> FloatArray:
    """Return a column of dates by entities, less its date constants if it is otherwise fixed.

    An age is the date less the year of birth. Beside time effects it is a fixed trait, with one
    cell for all dates, and `find_cells` must see that.
    """
    rounding = _SAME * max(np.fmax.reduce(column, axis=None), -np.fmin.reduce(column, axis=None))
    if (_spread(np.diff(column[:, :_PROBE], axis=0)) > rounding).any():  # as most columns do
        return column
    known = ~np.isnan(column)
    reference = column[np.argmax(known.sum(axis=1))]
    steps = column - reference
    constants = np.fmin.reduce(steps, axis=1)
    is_unlinked = np.isnan(constants) & known.any(axis=1)
    if is_constant(reference) or is_unlinked.any() or (_spread(steps) > rounding).any():
        return column
    return np.where(np.isnan(steps), column - constants[:, None], reference)


def _spread(rows: FloatArray) -> FloatArray:
    return np.fmax.reduce(rows, axis=1) - np.fmin.reduce(rows, axis=1)


def _is_zero(row: FloatArray) -> bool:
    return not (np.abs(row) > 0).any()


def _may_be_proportional(rows: FloatArray) -> np.ndarray:
    """Rule out most pairs at once, by the Cauchy-Schwarz inequality on a few entities."""
    known = ~np.isnan(rows)
    filled = np.where(known, rows, 0.0)
    squares = filled**2 @ known.T
    return (filled @ filled.T) ** 2 >= (1 - 1e-9) * squares * squares.T


def _multiple(row: FloatArray, other: FloatArray) -> float:
    """Return `row` over `other` if that is one number wherever both are known, or else zero."""
    fewest = min(FEWEST_ENTITIES, len(row))
    if not (both := ~np.isnan(row + other)).all():
        row, other = row[both], other[both]
    if len(row) < fewest or not other.any():
        return 0.0
    largest = np.argmax(np.abs(other))
    multiple = float(row[largest] / other[largest])
    return multiple if np.abs(row - multiple * other).max() <= _SAME * abs(row[largest]) else 0.0


class Observations:
    """The equations and the cells, with unit mean squares and zeros where they are missing.

    Parameters
    ----------
    equations : ndarray
        The dependent variable and the regressors, as equations by columns by entities.
    used : ndarray
        The complete rows, as equations by entities.
    dates : ndarray
        The equations' places on the calendar.
    cells : Cells
        With the place and the ratio of each column of `equations`.
    demean : bool
        Subtract each date's mean.
    clusters : ndarray, optional
        A code for each entity.
    traits : ndarray, optional
        Traits by entities, which a regression at each date takes out of every variable.

    Attributes
    ----------
    units, cell_units : ndarray
        What each column and each cell was divided by; zero if nothing is left of it.
    selectors : ndarray
        Columns by equations by cells: each column at each date, in terms of the cells.
    cross, counts : ndarray
        The mean product of each cell with each column of each equation, over the entities that
        have both, and the number of those.
    trait_weights, trait_slopes : ndarray
        (Z'Z)^-1 Z' of those regressions, as equations by traits by entities; and their slopes, as
        equations by standardised columns by traits.
    """

    def __init__(
        self,
        equations: FloatArray,
        used: BoolArray,
        dates: IntArray,
        cells: Cells,
        demean: bool,
        clusters: IntArray | None = None,
        traits: FloatArray | None = None,
    ) -> None:
        self.used, self.known, self.links = used, ~np.isnan(cells.values), cells.place
        self.n_equations, n_columns, self.n_entities = equations.shape
        self.n_coefficients, self.demeaned = n_columns - 1, demean
        self.dates = dates
        self.equations, self.units = _standardise(equations, used[:, None], demean, traits)
        scaled, self.cell_units = _standardise(cells.values[None], self.known[None], demean, traits)
        self.cells = scaled[0]
        self.clusters = None if clusters is None else np.unique(clusters, return_inverse=True)[1]

        self.selectors = np.zeros((n_columns, self.n_equations, len(self.cells)))
        rows, columns = np.indices(cells.place.shape)
        divisors = np.where(self.units > 0, self.units, np.inf)
        sizes = cells.ratio * self.cell_units[cells.place] / divisors
        self.selectors[columns, rows, cells.place] = sizes
        self._cells_of_columns = list(cells.place.T)
        if traits is not None:
            self.trait_weights = _regression_on(traits, used, demean)[1]
            slopes = np.where(used[:, None], equations, 0.0) @ self.trait_weights.swapaxes(1, 2)
            self.trait_slopes = slopes / divisors[:, None]

        self.is_balanced = bool(used.all() and self.known.all())
        self.counts = np.full((len(self.cells), self.n_equations), float(self.n_entities))
        if not self.is_balanced:
            self.counts = self.known.astype(float) @ used.T.astype(float)
        sums = self.cells @ self.equations.reshape(-1, self.n_entities).T
        self.cross = sums.reshape(*self.counts.shape, -1) / np.maximum(self.counts, 1)[..., None]

    def link_to_levels(self, column: int, levels: Cells, weights: FloatArray) -> None:
        """Express a column such as D.x by the cells of its `levels`, x and L.x, times `weights`."""
        sizes = weights * levels.ratio * self.cell_units[levels.place]
        rows = np.arange(self.n_equations)[:, None]
        self.selectors[column] = 0.0
        np.add.at(self.selectors[column], (rows, levels.place), sizes / (self.units[column] or 1.0))
        self._cells_of_columns[column] = levels.place.ravel()
        if column == 0:
            self.links = np.column_stack([levels.place[:, 0], self.links[:, 1:]])

    @property
    def linked_cells(self) -> IntArray:
        """The cells of which the equations' columns are made."""
        return np.unique(np.concatenate(self._cells_of_columns))

    @property
    def n_clusters(self) -> int:
        """The number of independent units."""
        return self.n_entities if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def cell_gram(self) -> FloatArray:
        """The mean products of the cells, for a balanced panel."""
        return self.cells @ self.cells.T / self.n_entities

    def known_factors(self, n_known: int) -> FloatArray:
        """Return the first `n_known` known factors at the equations' dates."""
        return known_factors(self.dates, n_known)

    def by_entity(self, influence: Influence) -> FloatArray:
        """Return an influence as one array, of estimates by entities."""
        parts = map(influence.scores.by_entity, self.blocks.parts)
        projection = influence.projection
        return np.hstack([part if projection is None else projection @ part for part in parts])

    def residuals(self, coefficients: FloatArray, block: slice) -> FloatArray:
        """Return the residuals of some entities, as equations by entities."""
        return residual_weights(coefficients) @ self.equations[:, :, block]

    def residual_gram(self, coefficients: FloatArray) -> FloatArray:
        """Return the mean products of the residuals by date, for one or more coefficients."""
        weights = residual_weights(coefficients)
        with_cells = np.einsum("jtr,...r->...jt", self.cross, weights)
        gram = np.tensordot(weights, self.selectors, 1) @ with_cells
        return (gram + gram.swapaxes(-1, -2)) / 2

    def column_gram(self, n_known: int = 0) -> FloatArray:
        """Return the mean products of the columns over all dates, net of known factors."""
        gram = np.einsum("rsj,jtq->rsqt", self.selectors, self.cross)
        known = self.known_factors(n_known)
        centring = np.eye(self.n_equations) - known @ known.T / self.n_equations
        total = np.einsum("rsqt,st->rq", gram, centring)
        return (total + total.T) / (2 * self.n_equations)

    @cached_property
    def blocks(self) -> Parts:
        """The entities, in blocks that fit the cache. Clusters never span blocks."""
        if self.clusters is not None:
            return Parts((Part(slice(None), Clusters.of(self.clusters)),))
        firsts = range(0, self.n_entities, _BLOCK)
        return Parts(tuple(Part(slice(first, first + _BLOCK)) for first in firsts))


def residual_weights(coefficients: FloatArray) -> FloatArray:
    """Return the weights (1, -coefficients) that turn the columns into the residual."""
    return np.concatenate([np.ones((*coefficients.shape[:-1], 1)), -coefficients], axis=-1)


def _regression_on(
    traits: FloatArray, known: BoolArray, demean: bool
) -> tuple[FloatArray, FloatArray]:
    """Return Z' and (Z'Z)^-1 Z' for each row of `known`; each is traits by entities."""
    known = known[..., None, :]
    centred = traits * known
    if demean:
        counts = np.maximum(known.sum(axis=-1, keepdims=True), 1)
        centred = (centred - centred.sum(axis=-1, keepdims=True) / counts) * known
    scale = np.sqrt(np.sum(centred**2, axis=-1, keepdims=True))
    scale = np.where(scale > VANISHED * np.linalg.norm(traits, axis=1)[:, None], scale, np.inf)
    return centred, np.linalg.pinv(centred / scale).swapaxes(-1, -2) / scale


def _standardise(
    values: FloatArray, known: BoolArray, demean: bool, traits: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """Scale each column of dates by columns by entities, net of each date's mean and traits."""
    is_full = known.all()
    values = values.copy() if is_full else np.where(known, values, 0.0)
    counts = np.count_nonzero(known, axis=2)
    before = after = np.einsum("tji,tji->j", values, values)
    if demean:
        values -= (values.sum(axis=2) / np.maximum(counts, 1))[..., None]
        if not is_full:
            values *= known
    if traits is not None:
        centred, weights = _regression_on(traits, known, demean)
        values -= (np.sum(weights * values[:, :, None], axis=3)[:, :, None] @ centred)[:, :, 0]
    if demean or traits is not None:
        after = np.einsum("tji,tji->j", values, values)
    is_left = after > VANISHED**2 * before
    units = np.sqrt(np.where(is_left, after, 0.0) / np.maximum(counts.sum(axis=0), 1))
    values /= np.where(is_left, units, np.inf)[:, None]
    return values, units


@dataclass(frozen=True)
class Weight:
    """A weight matrix B'B, as the diagonal blocks of B."""

    blocks: list[FloatArray]

    @cached_property
    def root(self) -> FloatArray:
        """The matrix B."""
        return block_diag(*self.blocks)

    @cached_property
    def transposed(self) -> Weight:
        """The blocks of B', with which a product with B becomes one with the weight."""
        return Weight([block.T for block in self.blocks])

    def __call__(self, values: FloatArray) -> FloatArray:
        """Multiply a matrix, or a stack of them, by B."""
        if values.shape[-2] * values.size < _DENSE:
            return self.root @ values
        product, first = np.empty(values.shape), 0
        for block in self.blocks:
            rows = slice(first, first := first + len(block))
            np.matmul(block, values[..., rows, :], out=product[..., rows, :])
        return product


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
        The pair of each moment. Pairs with too few entities, and collinear instruments, are left
        out.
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
            scores *= self._has_moment(block)
            scores *= self._scale[:, None]
        return scores

    def _has_moment(self, block: slice) -> BoolArray:
        return self.data.known[self.cell, block] & self.data.used[self.equation, block]

    def score_gradient(self, weights: FloatArray, slopes: FloatArray, block: slice) -> FloatArray:
        """Differentiate the sum of `weights` times `scores` by the coefficients.

        `slopes` holds the derivatives of the mean moments, as moments by coefficients. A score is
        z (y - x'b) - fit, so the derivative of its fit is -mean(z x) less that slope.
        """
        data = self.data
        if not self.is_balanced:
            weights = weights * self._has_moment(block) * self._scale[:, None]
        of_equation = np.arange(data.n_equations)[:, None] == self.equation
        on_errors = of_equation @ (weights * data.cells[self.cell, block])
        through_fit = weights.sum(axis=1) @ (data.cross[self.cell, self.equation, 1:] + slopes)
        return through_fit - np.einsum("tn,tkn->k", on_errors, data.equations[:, 1:, block])


def has_room_for(moments: Moments, n_factors: int) -> bool:
    """Say whether the Jacobian and the covariance of the moments fit in memory."""
    size = (len(moments.data.cells) + moments.data.n_equations) * (n_factors + 1)
    return fits_in_memory(len(moments) * (len(moments) + size))


def _whiten(cells: IntArray, gram: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the cells that are not collinear, and the inverse root of their `gram`."""
    root = inverse_root(gram)
    if len(root) < len(cells):
        # In the order of the dates, so that the choice does not depend on rounding.
        kept = independent_columns(gram, range(len(cells)))
        cells, root = cells[kept], np.linalg.inv(np.linalg.cholesky(gram[np.ix_(kept, kept)]))
    return cells, root
