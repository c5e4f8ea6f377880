"""The rows of a regression, net of the entity effects, with the other effects as sparse dummies.

Every row is multiplied by the square root of its weight, so all later algebra is unweighted. With
Q an orthonormal basis of the entity effects, M = I - QQ' removes them. D holds the dummies of the
effects that entities share: the constant, the dates, the cells of groups by dates, or the levels of
absorb().
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Sums, add_up
from paneldyn.design import Design
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.dynamics.roles import stated_terms
from paneldyn.errors import PanelDataError, listing
from paneldyn.formula.spec import INTERCEPT
from paneldyn.least_squares.engine.levels import singleton_rows

# From this share of entries that are not zero, a dense product is faster than a sparse one.
_DENSE = 0.1
# The columns of so many rows stay in the processor's cache.
_ROWS_PER_PART = 2**17


@dataclass(frozen=True)
class Equation:
    """The columns and the effects of one regression.

    Attributes
    ----------
    instruments : tuple of str or None
        All of them, the exogenous regressors included; None for ordinary least squares.
    order : int
        Each entity's own effects: 0 for none, 1 for a constant, and 2 for a linear trend too.
    shared : {"none", "constant", "dates", "groups"}
        The effects in D. "groups" are those by group and date and those of absorb().
    dummies : tuple of str
        The regressors that code the levels of a category, those of the widest term first.
    """

    dependent: str
    regressors: tuple[str, ...]
    instruments: tuple[str, ...] | None
    order: int
    shared: str
    dummies: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, order: int) -> Equation:
        """Read the equation that a formula states."""
        spec, instruments = design.spec, None
        if spec.instruments is not None:
            instruments = tuple(design.names(item.term for item in stated_terms(design)))
        if spec.group_effects or spec.absorbed:
            shared = "groups"
        elif spec.time_effects:
            shared = "dates"
        else:
            shared = "constant" if spec.intercept and not order else "none"
        levels = design.memory.learned
        categories = [t for t in spec.regressors if all(v in levels for v in t.variables)]
        categories.sort(key=lambda term: -len(design.columns[term]))
        regressors, dummies = tuple(design.regressors), tuple(design.names(categories))
        return cls(design.dependents[0], regressors, instruments, order, shared, dummies)

    @property
    def has_effects(self) -> bool:
        """Whether anything is absorbed, be it only a constant."""
        return self.order > 0 or self.shared != "none"

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The dependent variable, the regressors and the other instruments."""
        # R-squared must know whether the regressors of a model without a constant span one.
        ones = () if self.has_effects else (INTERCEPT,)
        names = (self.dependent, *self.regressors, *(self.instruments or ()), *ones)
        return tuple(dict.fromkeys(names))

    def used(self, design: Design) -> BoolArray:
        """Mark the complete rows that have their instruments too."""
        used = design.complete
        for name in set(self.instruments or ()) - set(self.regressors):
            used = used & ~np.isnan(design.grids[name])
        return used

    def without_singletons(self, design: Design) -> Design:
        """Drop the rows that are alone in a level of any effect, if the formula has absorb()."""
        return Rows(self, design).without_singletons().design if design.spec.absorbed else design


class Rows:
    """The rows of whole entities, date by date.

    Attributes
    ----------
    used : ndarray
        Their grid of dates by entities.
    date, entity : ndarray
        Each row's place on it.
    root : ndarray
        The square root of each row's weight.
    clusters : ndarray or None
        A code for each entity, if clusters nest entities.
    """

    def __init__(
        self, equation: Equation, design: Design, clusters: IntArray | None = None
    ) -> None:
        self.equation, self.design, self.clusters = equation, design, clusters
        self.used = equation.used(design)
        self.n_dates, self.n_entities = self.used.shape
        self._cells = np.flatnonzero(self.used)
        self.date = np.repeat(np.arange(self.n_dates), np.count_nonzero(self.used, axis=1))
        self.entity = self._cells - self.date * self.n_entities
        self.sizes = np.bincount(self.entity, minlength=self.n_entities)
        self.root = np.ones(len(self._cells))
        if design.weights is not None:
            self.root = np.sqrt(self.read(design.weights))

    def __len__(self) -> int:
        return len(self._cells)

    def read(self, grid: np.ndarray) -> np.ndarray:
        """Return the rows' values of a grid, which may have one row or column for all."""
        if grid.shape == self.used.shape:
            return grid.ravel().take(self._cells)
        return grid.ravel().take(self.date if grid.shape[1] == 1 else self.entity)

    def to_grid(self, values: FloatArray, fill: float = np.nan) -> FloatArray:
        """Spread one value for each row over the grid."""
        grid = np.full(self.used.size, fill)
        grid[self._cells] = values
        return grid.reshape(self.used.shape)

    @cached_property
    def basis(self) -> Any:
        """Q, of rows by entity effects: each entity's constant, and then its centred trend."""
        constant = self._unit_length(self.root)
        if self.equation.order == 1:
            return indicators([self.entity], self.n_entities, [constant])
        trend: FloatArray = self.root * self.date
        trend -= constant * self.by_entity(constant * trend)[self.entity]
        trend = self._unit_length(trend * (self.sizes > 1)[self.entity])
        places = [self.entity, self.n_entities + self.entity]
        return indicators(places, 2 * self.n_entities, [constant, trend])

    def _unit_length(self, line: FloatArray) -> FloatArray:
        lengths = np.sqrt(self.by_entity(line * line))
        return line / np.where(lengths > 0, lengths, 1.0)[self.entity]

    def by_entity(self, line: FloatArray) -> FloatArray:
        """Add up one value for each row within each entity."""
        return np.asarray(np.bincount(self.entity, line, self.n_entities), dtype=float)

    def demean(self, line: FloatArray) -> FloatArray:
        """Apply M to one value for each row, in place."""
        if self.equation.order:
            line -= self.basis @ (self._basis_transposed @ line)
        return line

    @cached_property
    def _basis_transposed(self) -> Any:
        return self.basis.T

    @cached_property
    def values(self) -> FloatArray:
        """MW, as the equation's columns by rows."""
        values = np.empty((len(self.equation.columns), len(self)))
        for line, name in zip(values, self.equation.columns, strict=True):
            np.multiply(self.read(self.design.grids[name]), self.root, out=line)
            # The second sweep removes the rounding error that a large mean leaves in the first.
            self.demean(self.demean(line))
        return values

    @cached_property
    def levels(self) -> list[tuple[IntArray, int]]:
        """For each term of the design's groups, every row's level and the number of levels."""
        design = self.design
        found: list[tuple[IntArray, int]] = []
        for name, grid in design.groups.items():
            groups = self.read(grid).astype(np.intp)
            if design.absorbed_levels and name in design.absorbed_levels:
                found.append((groups, len(design.absorbed_levels[name])))
            else:  # group by group, then date by date
                count = len(design.group_labels(name)) * self.n_dates
                found.append((groups * self.n_dates + self.date, count))
        return found

    @property
    def terms(self) -> list[IntArray]:
        """Every row's level in the entity effects, if any, and in each term of the groups."""
        return [self.entity][: self.equation.order] + [levels for levels, _ in self.levels]

    def without_singletons(self) -> Rows:
        """Drop the rows that are alone in a level of any effect."""
        if not len(self) or not (is_lone := singleton_rows(self.terms)).any():
            return self
        design = self.design
        if is_lone.all():
            raise PanelDataError(
                f"The sample is empty: beside {listing(design.groups)} every row is a singleton, "
                "which the effects fit exactly. Absorb wider categories, and no continuous "
                "variable."
            )
        design = replace(design, complete=design.complete & (self.to_grid(1.0 * is_lone) != 1))
        return Rows(self.equation, design, self.clusters)

    @cached_property
    def dummies(self) -> Any:
        """D, of rows by shared effects."""
        places: list[IntArray] = [self.date]
        count = self.n_dates
        if self.equation.shared == "constant":
            places, count = [np.zeros_like(self.date)], 1
        elif self.equation.shared == "groups":
            places, count = [], 0
            for levels, size in self.levels:
                places.append(count + levels)
                count += size
        return indicators(places, count, [self.root] * len(places))

    @cached_property
    def overlap(self) -> Any:
        """Q'D, of entity effects by shared effects."""
        if self.design.spec.absorbed:  # an entity may repeat a level, and SciPy adds up unsorted
            return self._basis_transposed.tocsr() @ self.dummies
        return _product(self.basis, self.dummies)

    @property
    def dummy_products(self) -> Any:
        """D'D, which is sparse."""
        if self.dummies.nnz > len(self):
            return _product(self.dummies, self.dummies)
        weights = cross(self.dummies, self.root[None])[0]  # one term's dummies never meet
        return indicators([np.arange(len(weights))], len(weights), [weights])


def _product(left: Any, right: Any) -> Any:
    """Return A'B for two results of `indicators`, by adding up the products within each row.

    SciPy's product would jump about the rows, which is slow once they outgrow the cache.
    """
    count, shape = left.shape[0], (left.shape[1], right.shape[1])
    if not count:
        return sparse.csr_array(shape)
    entries = left.data.reshape(count, -1, 1) * right.data.reshape(count, 1, -1)
    places = np.broadcast_arrays(
        left.indices.reshape(count, -1, 1), right.indices.reshape(count, 1, -1)
    )
    return sparse.csr_array((entries.ravel(), tuple(map(np.ravel, places))), shape)


def indicators(places: Sequence[IntArray], width: int, entries: Sequence[FloatArray]) -> Any:
    """Return the sparse matrix whose row r has `entries[j][r]` in the column `places[j][r]`."""
    count, each = len(places[0]), len(places)
    index = np.int32 if max(count * each, width) < 2**31 else np.int64
    columns = np.stack(places, axis=1, dtype=index).ravel()
    values = entries[0] if each == 1 else np.column_stack(entries).ravel()
    starts = np.arange(0, count * each + 1, each, dtype=index)
    return sparse.csr_array((values, columns, starts), (count, width))


def cross(matrix: Any, lines: FloatArray) -> FloatArray:
    """Return `lines` @ `matrix` for a sparse matrix, without a transposed copy of the lines."""
    transposed = matrix.T
    return np.reshape([transposed @ line for line in lines], (len(lines), matrix.shape[1]))


def gram(matrix: Any) -> Any:
    """Return A'A for a sparse A: as an array if A is rather full, and else as a sparse matrix."""
    if matrix.nnz < _DENSE * matrix.shape[0] * matrix.shape[1]:
        return matrix.T @ matrix
    full = matrix.toarray()
    return full.T @ full


def dense(matrix: Any) -> FloatArray:
    """Return an array, whether or not the matrix is sparse."""
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


class Source:
    """The rows of a design: in memory, or partition by partition on Dask.

    `clusters` has a code for each entity, or on Dask is the name of a column that nests entities.
    With `in_parts`, a large design in memory is added up in parts too, which is faster.
    Beside absorb(), singletons are dropped from the design unless it `keeps_singletons`.
    """

    def __init__(
        self,
        equation: Equation,
        design: Design,
        clusters: Any = None,
        in_parts: bool = False,
        keeps_singletons: bool = False,
    ) -> None:
        if isinstance(design, PartitionedDesign) and clusters is not None:
            design = design.clustered(clusters)
        if design.spec.absorbed and not keeps_singletons:
            self.rows = Rows(equation, design, clusters).without_singletons()
            design = self.rows.design
        self.equation, self.design, self._clusters = equation, design, clusters
        self._in_parts = in_parts and clusters is None and not design.spec.absorbed

    @cached_property
    def rows(self) -> Rows:
        """All rows, if the design is in memory."""
        return Rows(self.equation, self.design, self._clusters)

    @cached_property
    def _parts(self) -> list[Rows]:
        design = self.design
        count = min(design.n_complete // _ROWS_PER_PART, design.n_entities)
        if count < 2:
            return [self.rows]
        parts = []
        for entities in np.array_split(np.arange(design.n_entities), count):
            part = design.take(entities)
            labelled = replace(part.panel, entities=design.panel.entities[entities])
            parts.append(Rows(self.equation, replace(part, panel=labelled)))
        return parts

    def total(self, function: Callable[[Rows], Sums], at_once: bool = False) -> Sums:
        """Add up, item by item, the tuples that `function` gives for the rows.

        `at_once` is for a function that needs all rows of a design in memory together.
        """
        if isinstance(self.design, PartitionedDesign):
            return self.design.reduce(partial(_on_partition, function, self.equation), add_up)
        return add_up(map(function, self._parts if self._in_parts and not at_once else [self.rows]))


def _on_partition(
    function: Callable[[Rows], Sums], equation: Equation, design: Design, clusters: IntArray | None
) -> Sums:
    return function(Rows(equation, design, clusters))
