"""Which series, at which date, stands in which column of the instrument matrix Z.

Z has two kinds of columns. An *own* column (GMM style) is zero outside one row of the stacked
equations; these come first, in the order of their rows. A *shared* column runs through all rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from paneldyn._linalg import FEW_LINES, inner
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.filters.deviations import clear_rows
from paneldyn.gmm.engine.blocks import Block
from paneldyn.gmm.engine.equations import Equations
from paneldyn.gmm.engine.limits import require_memory
from paneldyn.gmm.engine.scheme import Form, Instrument, Scheme


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of Z, as places in a pool that stacks the `sources` date by date.

    Attributes
    ----------
    own_rows : ndarray
        The row of each own column.
    spans : list
        Each row that has own columns, with their slice.
    lines, windows : ndarray, list
        Places in the pool, and for each span the slice of them that holds its columns. The
        windows overlap, as a row has most of the series that the row before it has.
    shared : ndarray
        Rows by shared columns: places in the pool, or -1 for its last line, which is zero.
    origin : ndarray
        For each column, the position of its instrument in `instruments`.
    bases : tuple of ndarray
        The matrices B by which Z is multiplied in turn, as `conditioning` explains. Each mixes an
        own column only with those of its row.
    """

    instruments: tuple[Instrument, ...]
    sources: list[tuple[str, Form, int]]
    own_rows: IntArray
    spans: list[tuple[int, slice]]
    lines: IntArray
    windows: list[slice]
    shared: IntArray
    origin: IntArray
    bases: tuple[FloatArray, ...] = ()

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.origin)

    @property
    def n_own(self) -> int:
        """The number of own columns."""
        return len(self.own_rows)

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
        require_memory(float(per_row @ per_row), int(per_row.sum()), scheme.remedy)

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
        order, lines, windows = _overlapped(places.tolist(), [span for _, span in spans])
        return cls(
            tuple(instruments),
            sources,
            rows,
            spans,
            np.array(lines, dtype=np.intp),
            windows,
            np.hstack([np.zeros((len(ideal.used), 0), dtype=np.intp), *shared]),
            np.concatenate([origin[order], shared_origin]).astype(np.intp),
        )


def _overlapped(places: list[int], spans: list[slice]) -> tuple[list[int], list[int], list[slice]]:
    """Order the columns so that each row starts with the series that ended the previous row.

    Returns the new order of the columns, and the `lines` and `windows` of a layout.
    """
    order: list[int] = []
    lines: list[int] = []
    windows = []
    for span in spans:
        waiting = dict(enumerate(places[span], span.start))
        column_of = {place: column for column, place in reversed(waiting.items())}
        start = len(lines)
        while start and lines[start - 1] in column_of:
            start -= 1
            order.insert(span.start, column_of.pop(lines[start]))
            del waiting[order[span.start]]
        order += waiting
        lines += waiting.values()
        windows.append(slice(start, len(lines)))
    return order, lines, windows


def _ideal_entity(scheme: Scheme, observed: dict[str, BoolArray]) -> Equations:
    """Filter an entity that has each variable whenever any entity does.

    A column of Z that is empty for this entity is empty for all. Its values are random numbers.
    """
    n_dates = len(next(iter(observed.values())))
    noise = np.random.default_rng(0).uniform(1, 2, (len(observed), n_dates, 1))
    known = np.array(list(observed.values()))[..., None]
    grids = dict(zip(observed, np.where(known, noise, np.nan), strict=True))
    return Equations(scheme, Block(grids, np.ones((n_dates, 1), dtype=bool)))


@dataclass(frozen=True)
class _Reach:
    """The dates of an instrument's series that each row uses, as runs within `dates`."""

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

    Attributes
    ----------
    lines : ndarray
        The series of `layout.lines`.
    own : list
        For each span, its row, its slice, and its columns by entities.
    shared : ndarray
        Rows by shared columns by entities.
    """

    def __init__(self, scheme: Scheme, layout: Layout, block: Block) -> None:
        super().__init__(scheme, block)
        self.layout = layout
        pool = _pool(self, layout.sources)
        self.lines, self.shared = pool[layout.lines], pool[layout.shared]
        self.own = [
            (row, span, self.lines[window])
            for (row, span), window in zip(layout.spans, layout.windows, strict=True)
        ]
        if (roots := self.root_weights) is not None:
            self.shared *= roots[:, None]
            self.own = [(row, span, series * roots[row]) for row, span, series in self.own]
        for basis in layout.bases:
            self.shared = Instrumented.combine(self, basis[:, layout.n_own :].T)
            self.own = [(row, span, basis[span, span].T @ series) for row, span, series in self.own]

    def blank_unused_rows(self) -> BoolArray:
        """Zero Z itself in the unused rows, which only its products with itself need.

        Returns the rows whose own columns are still a window of `lines`.
        """
        clear_rows(self.shared, self.used)
        is_full = np.all(self.used, axis=1)
        self.own = [
            (row, span, series if is_full[row] else series * self.used[row].astype(float))
            for row, span, series in self.own
        ]
        return is_full & (self.root_weights is None and not self.layout.bases)

    def cross(self, values: FloatArray) -> FloatArray:
        """Return Z'V, summed over the entities."""
        product = np.empty((values.shape[1], self.layout.size))
        # This is `inner` for each row, written out because the overhead of each call matters here.
        if len(product) <= FEW_LINES:
            columns, out = values[..., None], product[..., None]
            for row, span, series in self.own:
                np.matmul(series, columns[row], out=out[:, span])
        else:
            for row, span, series in self.own:
                np.matmul(values[row], series.T, out=product[:, span])
        product[:, self.layout.n_own :] = inner(values, self.shared).sum(axis=0)
        return product.T

    def moments(self, errors: FloatArray) -> FloatArray:
        """Return each entity's Z'e in a column, with the dependent variables stacked."""
        moments = np.empty((errors.shape[1], self.layout.size, self.n_entities))
        for row, span, series in self.own:
            np.multiply(series, errors[row, :, None], out=moments[:, span])
        np.einsum("rsn,rmn->msn", self.shared, errors, out=moments[:, self.layout.n_own :])
        return moments.reshape(-1, self.n_entities)

    def combine(self, weights: FloatArray) -> FloatArray:
        """Return Z times each line of `weights`, for every row and entity."""
        combined = weights[:, self.layout.n_own :] @ self.shared
        for row, span, series in self.own:
            combined[row] += weights[:, span] @ series
        return combined
