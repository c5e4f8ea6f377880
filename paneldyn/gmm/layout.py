"""Which series, at which date, stands in which column of the instrument matrix Z.

Z has two kinds of columns. An *own* column (GMM style) is zero outside one row of the stacked
equations; these come first, in the order of their rows. A *shared* column runs through all rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from paneldyn._linalg import inner
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.filters.deviations import clear_rows
from paneldyn.gmm.blocks import Block
from paneldyn.gmm.equations import Equations
from paneldyn.gmm.limits import require_memory
from paneldyn.gmm.scheme import Form, Instrument, Scheme


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of Z, as places in a pool that stacks the `sources` date by date.

    Attributes
    ----------
    own, own_rows : ndarray
        The place in the pool, and the row, of each own column.
    spans : list
        Each row that has own columns, with their slice.
    shared : ndarray
        Rows by shared columns: places in the pool, or -1 for its last line, which is zero.
    origin : ndarray
        For each column, the position of its instrument in `instruments`.
    """

    instruments: tuple[Instrument, ...]
    sources: list[tuple[str, Form, int]]
    own: IntArray
    own_rows: IntArray
    spans: list[tuple[int, slice]]
    shared: IntArray
    origin: IntArray

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.origin)

    @classmethod
    def plan(
        cls, scheme: Scheme, instruments: Sequence[Instrument], observed: dict[str, BoolArray]
    ) -> Layout:
        """Lay out the columns that can hold data, from the dates at which each variable does."""
        ideal = _ideal_entity(scheme, observed)
        n_dates = ideal.n_dates
        sources = list(dict.fromkeys(i.source(e) for i in instruments for e in i.equations))
        exists = _pool(ideal, sources)[:-1, 0].reshape(-1, n_dates) != 0
        reaches = [
            [
                _Reach.of(item, e, sources.index(item.source(e)), exists, ideal.used[:, 0])
                for e in item.equations
            ]
            for item in instruments
        ]
        per_row = np.zeros(len(ideal.used))
        for item, (reach, *_) in zip(instruments, reaches, strict=True):
            per_row[reach.rows] += reach.counts * item.by_date
        require_memory(float(per_row @ per_row), int(per_row.sum()))

        own, shared, shared_origin = [np.zeros((3, 0), dtype=np.intp)], [], []
        for number, (item, parts) in enumerate(zip(instruments, reaches, strict=True)):
            rows, places, lags = np.hstack([part.cells() for part in parts])
            if item.by_date:
                own.append(np.array([rows, places, np.full_like(rows, number)]))
                continue
            distinct, column = np.unique(lags, return_inverse=True)
            shared.append(np.full((len(ideal.used), len(distinct)), -1))
            shared[-1][rows, column] = places
            shared_origin += [number] * len(distinct)
        cells = np.hstack(own)
        rows, places, origin = cells[:, np.argsort(cells[0], kind="stable")]
        ends = np.cumsum(per_row).astype(int).tolist()
        spans = [(r, slice(ends[r] - int(n), ends[r])) for r, n in enumerate(per_row) if n]
        return cls(
            tuple(instruments),
            sources,
            places,
            rows,
            spans,
            np.hstack([np.zeros((len(ideal.used), 0), dtype=np.intp), *shared]),
            np.concatenate([origin, shared_origin]).astype(np.intp),
        )


def _ideal_entity(scheme: Scheme, observed: dict[str, BoolArray]) -> Equations:
    """Filter an entity that has each variable whenever any entity does.

    A column that is empty for it is empty for all. Its values only need to be in no pattern.
    """
    n_dates = len(next(iter(observed.values())))
    noise = np.random.default_rng(0).uniform(1, 2, (len(observed), n_dates, 1))
    known = np.array(list(observed.values()))[..., None]
    grids = dict(zip(observed, np.where(known, noise, np.nan), strict=True))
    return Equations(scheme, Block(grids, np.ones((n_dates, 1), dtype=bool)))


@dataclass(frozen=True)
class _Reach:
    """The dates of its source that each row of one equation takes, as runs within `dates`."""

    rows: IntArray
    row_dates: IntArray
    dates: IntArray
    starts: IntArray
    counts: IntArray
    offset: int

    @classmethod
    def of(
        cls, item: Instrument, equation: int, source: int, exists: BoolArray, used: BoolArray
    ) -> _Reach:
        n_dates = exists.shape[1]
        row_dates = np.flatnonzero(used[equation * n_dates : (equation + 1) * n_dates])
        dates = np.flatnonzero(exists[source])
        starts = dates.searchsorted(row_dates - (n_dates if item.last is None else item.last))
        counts = np.maximum(dates.searchsorted(row_dates - item.first, "right") - starts, 0)
        rows = row_dates + equation * n_dates
        return cls(rows, row_dates, dates, starts, counts, source * n_dates)

    def cells(self) -> IntArray:
        """Return the row, the place in the pool and the lag of each entry."""
        owner = np.repeat(np.arange(len(self.rows)), self.counts)
        shifts = self.starts + self.counts - np.cumsum(self.counts)
        dates = self.dates[np.arange(len(owner)) + shifts[owner]]
        return np.array([self.rows[owner], self.offset + dates, self.row_dates[owner] - dates])


def _pool(equations: Equations, sources: Sequence[tuple[str, Form, int]]) -> FloatArray:
    n_dates = equations.n_dates
    pool = np.empty((len(sources) * n_dates + 1, equations.n_entities))
    pool[-1] = 0.0
    for number, source in enumerate(sources):
        equations.write_series(*source, pool[number * n_dates : (number + 1) * n_dates])
    return pool


class Instrumented(Equations):
    """A block's equations with the entries of Z that can be non-zero, and products with them.

    Arrays that multiply Z are rows by columns by entities, and zero in the unused rows.
    """

    def __init__(self, scheme: Scheme, layout: Layout, block: Block) -> None:
        super().__init__(scheme, block)
        self.layout = layout
        pool = _pool(self, layout.sources)
        self.own, self.shared = pool[layout.own], pool[layout.shared]
        if self.root_weights is not None:
            self.shared *= self.root_weights[:, None]
            for row, span in layout.spans:
                self.own[span] *= self.root_weights[row]

    def blank_unused_rows(self) -> None:
        """Zero Z itself in the unused rows, which only its products with itself need."""
        clear_rows(self.shared, self.used)
        is_full = np.all(self.used, axis=1)
        for row, span in self.layout.spans:
            if not is_full[row]:
                self.own[span] *= self.used[row].astype(float)

    def cross(self, values: FloatArray) -> FloatArray:
        """Return Z'V, summed over the entities."""
        product = np.empty((self.layout.size, values.shape[1]))
        for row, span in self.layout.spans:
            product[span] = inner(self.own[span], values[row])
        product[len(self.own) :] = inner(self.shared, values).sum(axis=0)
        return product

    def moments(self, errors: FloatArray) -> FloatArray:
        """Return each entity's Z'e in a column, with the dependent variables stacked."""
        moments = np.empty((errors.shape[1], self.layout.size, self.n_entities))
        for row, span in self.layout.spans:
            np.multiply(self.own[span], errors[row, :, None], out=moments[:, span])
        moments[:, len(self.own) :] = np.einsum("rsn,rmn->msn", self.shared, errors)
        return moments.reshape(-1, self.n_entities)

    def moments_by_date(self, errors: FloatArray) -> FloatArray:
        """Return each date's Z'e in a column, added up over the entities and the equations."""
        by_row = np.zeros((errors.shape[1], self.layout.size, len(self.used)))
        for row, span in self.layout.spans:
            by_row[:, span, row] = inner(errors[row], self.own[span])
        by_row[:, len(self.own) :] = np.einsum("rsn,rmn->msr", self.shared, errors)
        by_equation = by_row.reshape(-1, self.scheme.n_equations, self.n_dates)
        return by_equation.sum(axis=1)

    def combine(self, weights: FloatArray) -> FloatArray:
        """Return Z times each line of `weights`, for every row and entity."""
        combined = np.zeros((len(self.used), len(weights), self.n_entities))
        for row, span in self.layout.spans:
            np.matmul(weights[:, span], self.own[span], out=combined[row])
        if self.shared.size:
            combined += weights[:, len(self.own) :] @ self.shared
        return combined
