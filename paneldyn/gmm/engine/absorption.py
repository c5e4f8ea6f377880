"""Take the effects by group and date out of the instruments and the columns of a GMM problem.

The dummies D are regressors, and their rows U in the equations that they instrument are
instruments too. These moments are as many as the effects, so they tell nothing about the slopes,
and the other instruments Z can be replaced by

    Z~ = Z - U C,    C = K^- D'Z,    K = U'D,    for which Z~'D = 0.

GMM with Z~ and no dummies then has the slopes and the criterion of the whole model, for any
covariance Omega of the moments. The effects are those that satisfy

    U'e = Omega_UZ~ a,    a = Omega_Z~Z~^-1 Z~'e,

which holds whether or not Omega's block for U is singular. They are linear in the columns W, so
W~ = W - D Gamma has the whole model's residuals at the one-step estimate, where Omega is Z'HZ.

A *cell* is a group at a date: one column of D, which is never built. An entity has one dummy for
each date and term, so its rows of D are the filtered dummies of the dates, sent to its groups.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from paneldyn._linalg import COLLINEAR, inverse_root
from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import IdentificationError
from paneldyn.gmm.engine.blocks import Block
from paneldyn.gmm.engine.equations import Equations
from paneldyn.gmm.engine.layout import Instrumented, Layout
from paneldyn.gmm.engine.limits import fits_in_memory
from paneldyn.gmm.engine.scheme import Scheme

_CELLS_PER_CHUNK = 100


class Dummies:
    """One block's rows of D.

    Arrays have the shape rows by columns by entities, as in `Equations`. A method that takes `rows`
    uses only those rows of D.

    Attributes
    ----------
    cells : ndarray
        Terms by dates by entities: the column of D that is 1 there before filtering.
    """

    def __init__(self, scheme: Scheme, block: Block) -> None:
        self.scheme, self.block = scheme, block
        n_dates, self.n_entities = block.filled.shape
        self.n_cells = count_cells(scheme, n_dates)
        self.cells = np.empty((len(scheme.groups), n_dates, self.n_entities), dtype=np.intp)
        first = 0
        for cells, (name, n_groups) in zip(self.cells, scheme.groups, strict=True):
            # A row without a group is not used, so any group will do for it.
            cells[:] = (first + np.fmax(block.grids[name], 0)) * n_dates
            cells += np.arange(n_dates)[:, None]
            first += n_groups

    @cached_property
    def dates(self) -> Equations:
        """The filtered dummies of the dates, whose `values` are rows by dates by entities."""
        return Equations(self.scheme, self.block, list(np.eye(self.cells.shape[1])[..., None]))

    def spread(self, effects: FloatArray) -> FloatArray:
        """Return D times each line of `effects` before filtering, as lines by dates by entities."""
        return sum(effects.take(cells, axis=1) for cells in self.cells)  # type: ignore[return-value]

    def times(self, effects: FloatArray) -> Equations:
        """Return the rows whose `values` are D times each line of `effects`."""
        return Equations(self.scheme, self.block, list(self.spread(effects)))

    def by_date(self, values: FloatArray, rows: slice = slice(None)) -> FloatArray:
        """Return each entity's D_i'V_i, as columns by dates by entities."""
        return np.einsum("rtn,rmn->mtn", self.dates.values[rows], values[rows])

    def add_up(self, by_date: FloatArray) -> FloatArray:
        """Add figures like those of `by_date` within each cell, to cells by columns."""
        sums = np.zeros((self.n_cells, len(by_date)))
        for column, figures in zip(sums.T, by_date, strict=True):
            for cells in self.cells:
                column += np.bincount(cells.ravel(), figures.ravel(), self.n_cells)
        return sums

    def cross(self, values: FloatArray, rows: slice = slice(None)) -> FloatArray:
        """Return D'V, summed over the entities."""
        return self.add_up(self.by_date(values, rows))

    def matrix(self, by_date: FloatArray) -> Any:
        """Spread figures of dates by entities to a sparse array of entities by cells."""
        dates = np.flatnonzero(by_date.any(axis=1))
        cells = self.cells[:, dates].reshape(-1, self.n_entities).T
        figures = np.tile(by_date[dates].T, len(self.cells))
        starts = np.arange(self.n_entities + 1) * cells.shape[1]
        shape = (self.n_entities, self.n_cells)
        return sparse.csr_array((figures.ravel(), cells.ravel(), starts), shape=shape)


def count_cells(scheme: Scheme, n_dates: int) -> int:
    """Count the columns of D, empty ones included."""
    return n_dates * sum(n_groups for _, n_groups in scheme.groups)


class SparseInverse:
    """A generalised inverse of a sparse matrix K such as D'D.

    Only cells that entities link can have a product. With one term, and entities that stay in
    their group, those are the dates of one group. So K is inverted in chunks of linked cells.

    Attributes
    ----------
    rank : int
        The rank of K, which is the number of effects that can be estimated.
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)
        self._chunks = [
            (cells, inverse_root(self.matrix[cells][:, cells].toarray()))
            for cells in _linked_cells(self.matrix)
        ]
        self.rank = sum(len(root) for _, root in self._chunks)

    def solve(self, right: FloatArray) -> FloatArray:
        """Return a solution of K c = `right`, which is cells by columns."""
        solution = np.zeros(right.shape)
        for cells, root in self._chunks:
            solution[cells] = root.T @ (root @ right[cells])
        return solution

    def smallest(self, effects: FloatArray) -> FloatArray:
        """Return the shortest c with K c = K `effects`, which does not depend on the cells' order.

        The result is NaN in the empty cells.
        """
        shortest = np.full(len(effects), np.nan)
        for cells, root in self._chunks:
            spanned = ~root.any(axis=0)
            null = np.eye(len(cells))[:, spanned]
            null -= root.T @ (root @ (self.matrix[cells][:, cells] @ null))
            shortest[cells] = effects[cells] - null @ np.linalg.solve(
                null.T @ null, null.T @ effects[cells]
            )
        return shortest


def _linked_cells(matrix: Any) -> list[IntArray]:
    """Split the cells that are not empty into chunks with no product between any two."""
    cells = np.flatnonzero(matrix.diagonal() > 0)
    if not len(cells):
        return []
    # Unlike csr_array, csr_matrix takes 32-bit indices, which SciPy 1.11 needs here.
    graph = sparse.csr_matrix((np.ones(matrix.count_nonzero()), matrix.nonzero()), matrix.shape)
    labels = connected_components(graph, directed=False)[1][cells]
    order = np.argsort(labels, kind="stable")
    starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)[1:]
    if not fits_in_memory(float(sizes.max()) ** 2):
        raise IdentificationError(
            f"{sizes.max():,} effects by group and date are linked to each other, by several terms "
            "or by entities that change group, which is too many for this memory. Use wider groups."
        )
    edges = starts[np.unique(starts // _CELLS_PER_CHUNK, return_index=True)[1]]
    return np.split(cells[order], edges[1:])


class DummyProducts(NamedTuple):
    """Sums over entities. Those of the dummies with themselves are sparse."""

    dz: FloatArray
    uhz: FloatArray
    uhu: Any
    dw: FloatArray  # for each equation
    transformed_dd: Any
    level_dd: Any


def dummy_products(h: FloatArray | None, instrumented: slice, rows: Instrumented) -> DummyProducts:
    """Return one block's sums. Its unused rows must be blank; U has the rows `instrumented`."""
    dummies, n_dates = Dummies(rows.scheme, rows.block), rows.n_dates
    dates = dummies.dates.values
    if h is None:
        weighted = np.zeros(dates.shape)
        weighted[instrumented] = dates[instrumented]
    else:
        weighted = np.tensordot(h[:, instrumented], dates[instrumented], axes=1)
    d, hu = list(map(dummies.matrix, dates)), list(map(dummies.matrix, weighted))
    equations = [rows.rows(equation) for equation in range(rows.scheme.n_equations)]
    dd = [_gram(d[part], d[part]) for part in equations]
    return DummyProducts(
        dz=_with_instruments(d, rows),
        uhz=_with_instruments(hu, rows),
        uhu=_gram(d[instrumented], hu[instrumented]),
        dw=np.stack([dummies.cross(rows.values, part) for part in equations]),
        transformed_dd=dd[0],
        level_dd=dd[1] if len(dates) > n_dates else 0 * dd[0],
    )


def _gram(left: list[Any], right: list[Any]) -> Any:
    return sparse.vstack(left, format="csr").T @ sparse.vstack(right, format="csr")


def _with_instruments(by_row: list[Any], rows: Instrumented) -> FloatArray:
    """Return the product with Z of a matrix that is sparse in each row, as cells by instruments."""
    product = np.empty((by_row[0].shape[1], rows.layout.size))
    for row, span, series in rows.own:
        product[:, span] = by_row[row].T @ series.T
    shared = rows.shared.transpose(0, 2, 1).reshape(rows.used.size, -1)
    product[:, rows.layout.n_own :] = sparse.vstack(by_row, format="csr").T @ shared
    return product


@dataclass(frozen=True, eq=False)
class Netting:
    """What a block needs to net the effects out: the rows of U, C, and Gamma."""

    instrumented: slice
    of_instruments: FloatArray
    of_columns: FloatArray


class Absorption:
    """The sums of a GMM problem with the effects taken out, in the notation of this module.

    Parameters
    ----------
    equations : tuple of int
        The equations that the dummies instrument.
    gram, zw : ndarray
        Z'HZ and Z'W.

    Attributes
    ----------
    inverse : SparseInverse
        The generalised inverse of K = U'D.
    gram, zw, coupling : ndarray
        Z~'HZ~, Z~'W and U'HZ~.
    """

    def __init__(
        self, sums: DummyProducts, equations: tuple[int, ...], gram: FloatArray, zw: FloatArray
    ) -> None:
        self.sums, self.dd = sums, (sums.transformed_dd, sums.level_dd)
        self.inverse = SparseInverse(sum((self.dd[e] for e in equations), 0 * self.dd[0]))
        self.uw = sums.dw[list(equations)].sum(axis=0)
        self.of_instruments = fit = self.inverse.solve(sums.dz)
        self.coupling = sums.uhz - sums.uhu @ fit
        net = gram - sums.uhz.T @ fit - fit.T @ self.coupling
        self.gram, self.zw = (net + net.T) / 2, zw - fit.T @ self.uw

    def loadings(self, root: FloatArray) -> FloatArray:
        """Return Gamma, the columns' coefficients on the dummies, from the first weight's root."""
        return self.inverse.solve(self.uw - self.coupling @ (root.T @ (root @ self.zw)))

    def net_squares(self, ww: FloatArray, loadings: FloatArray) -> FloatArray:
        """Return W~'W~ for each equation, with exact zeros for a column that the effects span."""
        net = ww.copy()
        for squares, raw, dw, dd in zip(net, ww, self.sums.dw, self.dd, strict=False):
            cross = loadings.T @ dw
            squares += loadings.T @ (dd @ loadings) - cross - cross.T
            is_left = np.diag(squares) > COLLINEAR * np.diag(raw)
            squares *= np.outer(is_left, is_left)
        return net


class Absorbed(Instrumented):
    """A block with W~ for its columns and Z~ for its instruments.

    `own` and `shared` still hold Z, so only the methods give the products with Z~.
    """

    def __init__(self, scheme: Scheme, layout: Layout, netting: Netting, block: Block) -> None:
        super().__init__(scheme, layout, block)
        self.netting, self.dummies = netting, Dummies(scheme, block)
        self._removed = netting.of_columns.T
        self.values = self.values - self.dummies.times(self._removed).values

    def shifted(self, effects: FloatArray) -> Absorbed:
        """Return the same block with further `effects` taken out of the dependent variable."""
        twin = copy.copy(self)
        twin._removed, twin.values = self._removed.copy(), self.values.copy()
        twin._removed[0] += effects
        twin.values[:, :1] -= self.dummies.times(effects[None]).values
        return twin

    def differenced(self) -> FloatArray:
        """Return the columns in differences, on which serial correlation is tested."""
        if self.scheme.transform == "fd":
            return super().differenced()
        return super().differenced() - self.dummies.times(self._removed).differenced()

    def differenced_dummies(self, series: FloatArray) -> FloatArray:
        """Return the products of some `series` with the dummies in differences, by cells."""
        by_date = np.einsum("rtn,rmn->mtn", self.dummies.dates.differenced(), series)
        return self.dummies.add_up(by_date).T

    def cross(self, values: FloatArray) -> FloatArray:
        """Return Z~'V, summed over the entities."""
        return self.both_crosses(values)[0]

    def both_crosses(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return Z~'V and U'V, summed over the entities."""
        own = self.dummies.cross(values, self.netting.instrumented)
        return super().cross(values) - self.netting.of_instruments.T @ own, own

    def moments(self, errors: FloatArray) -> FloatArray:
        """Return each entity's Z~'e in a column, with the columns of `errors` stacked."""
        return self.both_moments(errors)[0]

    def both_moments(self, errors: FloatArray) -> tuple[FloatArray, list[Any]]:
        """Return `moments`, and for each column of `errors` U'e, as sparse entities by cells."""
        moments = super().moments(errors)
        by_date = self.dummies.by_date(errors, self.netting.instrumented)
        own = list(map(self.dummies.matrix, by_date))
        for part, matrix in zip(np.split(moments, len(own)), own, strict=True):
            part -= (matrix @ self.netting.of_instruments).T
        return moments, own

    def combine(self, weights: FloatArray, of_dummies: FloatArray | float = 0.0) -> FloatArray:
        """Return Z~ times each line of `weights`, plus U times each line `of_dummies`."""
        combined, rows = super().combine(weights), self.netting.instrumented
        effects = of_dummies - weights @ self.netting.of_instruments.T
        combined[rows] += self.dummies.times(effects).values[rows]
        return combined
