"""The first pass over the data: cross products, counts, and the weight of the first step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from paneldyn._linalg import COLLINEAR, NEARLY_SPANNED, VANISHED, inverse_root, own_inner
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.gmm.engine import conditioning
from paneldyn.gmm.engine.absorption import (
    Absorbed,
    Absorption,
    Netting,
    count_cells,
    dummy_products,
)
from paneldyn.gmm.engine.blocks import Blocks
from paneldyn.gmm.engine.layout import Instrumented, Layout
from paneldyn.gmm.engine.limits import require_memory
from paneldyn.gmm.engine.scheme import Instrument, Scheme

# With more own columns than this, a block-diagonal weight is kept in its blocks.
_DENSE_COLUMNS = 100


class CrossProducts(NamedTuple):
    """Sums over entities. W holds the dependent variables and the regressors."""

    zw: FloatArray
    own_gram: FloatArray  # Z'Z of the own columns, for each pair of linked rows, end to end
    shared_gram: FloatArray  # Z'HZ of all columns with the shared ones
    ww: FloatArray  # for each equation
    row_counts: IntArray  # equations by dates
    weight: float  # of all used rows; without weights, their count
    instrumented_rows: int  # rows with every required variable, before filtering
    instrumented_entities: int
    entities: int
    clusters: int

    def scaled(self, n_entities: int, n_stand_ins: int) -> CrossProducts:
        """Turn the sums over stand-ins into those over all entities. Counts stay whole."""
        totals: list[Any] = [
            total // n_stand_ins * n_entities
            if np.asarray(total).dtype.kind == "i"
            else total * n_entities / n_stand_ins
            for total in self
        ]
        return CrossProducts(*totals)


class Moments:
    """The data of one GMM problem, reduced to sums.

    Parameters
    ----------
    magnitudes : mapping
        The largest absolute value of each variable.
    instruments : sequence, optional
        Use these in place of the scheme's, on the scheme's sample and with H the identity.
    dense : bool
        Keep Z'HZ whole even if it is block diagonal, as a second step will need that much room.

    Attributes
    ----------
    blocks : Blocks
        The entities, as `Instrumented` blocks for further passes.
    filled, live : ndarray
        `filled` marks the columns of Z that are neither empty nor removed by their filter. `live`
        marks the filled columns that the absorbed effects do not span.
    root : ndarray or sparse array
        R such that R'R is the first weight.
    absorption : Absorption or None
        Set if there are effects by group and date. `blocks`, `gram`, `root`, `sums.zw` and
        `sums.ww` are then net of those effects, so later steps can ignore them.
    floors : dict or None
        The result of `conditioning.noise_floors`, if cross products would lose too many digits.
    factors : list of ndarray or None
        If `floors` is set, each equation's triangular factor F of its columns, with F'F = W'W.
    is_swamped : bool
        Whether GMM-style columns have such large means that they nearly span a shared column.
    """

    is_swamped = False
    absorption: Absorption | None = None
    floors: dict[str, float] | None = None
    factors: list[FloatArray] | None = None

    def __init__(
        self,
        source: Blocks,
        scheme: Scheme,
        magnitudes: Mapping[str, float],
        instruments: Sequence[Instrument] | None = None,
        dense: bool = False,
    ) -> None:
        self.source, self.scheme, self.magnitudes = source, scheme, magnitudes
        names = variables_of(scheme)
        observed = {name: source.design.known_dates(name) for name in names}
        occupied = source.design.occupied_dates
        if source.design.subset is not None and not source.design.subset_after_filter:
            occupied = source.design.complete_dates  # later rows enter no filter
        self.n_dates, self.span = len(occupied), int(np.flatnonzero(occupied).max(initial=0)) + 1
        chosen = scheme.instruments if instruments is None else instruments
        self.layout = layout = Layout.plan(scheme, chosen, observed)

        self.h = scheme.error_covariance(self.n_dates, self.span) if instruments is None else None
        is_diagonal = self.h is None and not scheme.groups
        self.in_blocks = is_diagonal and not dense and layout.n_own > _DENSE_COLUMNS
        n_moments = layout.size * len(scheme.dependents)
        entries = n_moments * (layout.shared.shape[1] if self.in_blocks else n_moments)
        require_memory(
            entries + n_moments * count_cells(scheme, self.n_dates), n_moments, scheme.remedy
        )

        width = 2 * len(scheme.columns) + (self.n_dates if scheme.groups else 0)
        per_entity = n_moments + len(layout.lines) + layout.shared.size + len(layout.shared) * width
        self._per_entity, self._is_restricted = per_entity, instruments is not None
        self._links = _linked_spans(layout, self.h)
        self._gross: FloatArray | float = 1.0
        self._lay_out(layout)
        self._reduce()
        if self._loses_digits():
            self.floors = conditioning.noise_floors(self.pilot or self.blocks, names)
        if self.floors is not None:
            self._recondition()

    def _lay_out(self, layout: Layout, netting: Netting | None = None) -> None:
        """Prepare the blocks with these instruments, and net of any absorbed effects."""
        self.layout = layout
        prepare: Any = partial(Instrumented, self.scheme, layout)
        if netting is not None:
            prepare = partial(Absorbed, self.scheme, layout, netting)
        self.blocks = self.source.prepared(prepare, self._per_entity)

    def _reduce(self) -> None:
        """Add up the cross products, and find the first weight."""
        if self.scheme.groups:
            self._lay_out(self.layout, self._absorb())
            return
        self._add_up()
        self.root = self._block_root() if self.in_blocks else self.inverse_root(self.gram)

    def _add_up(self) -> None:
        sums = self._total_products()
        if len(self.layout.bases) > 1:
            squares = conditioning.shared_squares(self.blocks, self.layout, self.h)
            sums.shared_gram[self.layout.n_own :] = squares
        self._take_sums(sums)

    def _take_sums(self, sums: CrossProducts) -> None:
        self.sums = sums
        for stale in ("gram", "_own_blocks"):
            vars(self).pop(stale, None)
        self._column_squares = np.diag(self.regressor_gram)  # before any effects are absorbed
        self.filled = self.live = ~self.has_vanished(self._squares, self._variables)

    def _total_products(self) -> CrossProducts:
        products, scheme = partial(_cross_products, self.h, self._links), self.scheme
        is_plain = self.floors is None and not scheme.groups
        if is_plain and (block := self.source.stand_ins(variables_of(scheme))):
            rows = Instrumented(scheme, self.layout, block)
            return products(rows).scaled(self.source.design.n_entities, rows.n_entities)
        return self.blocks.total(products)

    def _loses_digits(self) -> bool:
        """Say whether some instrument or regressor is nearly collinear with the others."""
        weights = np.asarray((self.root**2).sum(axis=0)).ravel()
        of_instruments = (weights * self._squares)[self.filled]
        is_filled = ~self.has_vanished(self._column_squares, self.scheme.columns)
        weights = np.sum(inverse_root(self.regressor_gram) ** 2, axis=0)
        inflation = np.r_[of_instruments, (weights * self._column_squares)[is_filled]]
        return bool(((inflation == 0) | (inflation * NEARLY_SPANNED > 1)).any())

    def _recondition(self) -> None:
        """Make the sums again, with instruments that are far from collinear."""
        plain = self.layout
        self.is_swamped = self._separate(plain, NEARLY_SPANNED)
        if self.is_swamped:
            # What is left of a shared column is small. Beside it, the rounding in own columns that
            # are only close to collinear would pass for an instrument.
            self._separate(plain, np.sqrt(NEARLY_SPANNED))
        self._reduce()
        self.factors = conditioning.column_factors(self.blocks)
        self.sums = self.sums._replace(ww=np.array([f.T @ f for f in self.factors]))

    def _separate(self, plain: Layout, share: float) -> bool:
        """Change the bases of the own and of the shared columns; say if a shared one changed."""
        floors, n_own = self.floors_of(self._variables), plain.n_own
        self._lay_out(plain)
        self._change_basis(conditioning.own_basis(self.blocks, plain, floors, share))
        if self.scheme.groups or plain.size == n_own:
            return False
        self._add_up()
        own = self.gram[:n_own, :n_own]
        root = inverse_root(own, np.diag(own) * self.live[:n_own])
        fitted = root.T @ (root @ self.gram[:n_own, n_own:])
        sizes = floors, self._roundings(self._variables)
        basis = conditioning.shared_basis(self.blocks, self.layout, self.h, fitted, *sizes)
        self._change_basis(basis)
        return bool(basis[:n_own, n_own:].any())

    def _change_basis(self, basis: FloatArray) -> None:
        self._lay_out(replace(self.layout, bases=(*self.layout.bases, basis)))

    def floors_of(self, names: Sequence[str]) -> FloatArray:
        """Return the sums of squares below which residuals of these variables count as zero."""
        assert self.floors is not None
        return self.sums.weight * np.array([self.floors[name] for name in names])

    def _absorb(self) -> Netting:
        """Make the first pass, and take the effects by group and date out of its sums."""
        equations = self.scheme.effect_equations
        if self._is_restricted:
            wanted = {equation for item in self.layout.instruments for equation in item.equations}
            equations = tuple(equation for equation in equations if equation in wanted)
        rows = slice(min(equations, default=0), max(equations, default=-1) + 1)
        rows = slice(rows.start * self.n_dates, rows.stop * self.n_dates)
        products = self.blocks.along(partial(dummy_products, self.h, rows))
        self._add_up()
        self.absorption = found = Absorption(products(), equations, self.gram, self.sums.zw)
        if self.floors is None:
            gross, net = np.diag(self.gram), np.diag(found.gram)
            self.live = self.filled & (net > COLLINEAR * gross)
            # The net sums keep the gross sums' rounding error, so judge collinearity by the gross.
            self._gross = gross / np.where(self.live, net, 1.0)
        else:  # the effects take out a large mean, which must be done on the rows
            netting = Netting(rows, found.of_instruments, found.inverse.solve(found.uw))
            self._lay_out(self.layout, netting)
            found.gram, found.zw = self.blocks.total(partial(conditioning.net_products, self.h))
            self.live = self.filled & (np.diag(found.gram) > self.floors_of(self._variables))
            self._gross = 1.0
        self.gram, self.root = found.gram, self.inverse_root(found.gram)
        self.loadings = found.loadings(self.root)
        ww = found.net_squares(self.sums.ww, self.loadings)
        self.sums = self.sums._replace(zw=found.zw, ww=ww)
        return Netting(rows, found.of_instruments, self.loadings)

    @property
    def n_effects(self) -> int:
        """The rank of the absorbed effects, each of which is a regressor and an instrument."""
        return 0 if self.absorption is None else self.absorption.inverse.rank

    @property
    def nobs(self) -> int:
        """The level rows if there are any, else the transformed rows, as xtabond2 counts."""
        return int(self.sums.row_counts[-1].sum())

    @property
    def pilot(self) -> Any:
        """The blocks of a few hundred entities in whole clusters; falsy if no cluster was drawn."""
        return self.blocks.pilot

    @property
    def n_instruments(self) -> int:
        """The rank of the instruments of one dependent variable, without absorbed effects."""
        return int(self.root.shape[0])

    @cached_property
    def gram(self) -> FloatArray:
        """Z'HZ as one matrix."""
        size, n_own = self.layout.size, self.layout.n_own
        require_memory(size**2, size, self.scheme.remedy)
        gram = np.zeros((size, size))
        for left, right, block in self._own_blocks:
            gram[left, right], gram[right, left] = block, block.T
        gram[:, n_own:], gram[n_own:] = self.sums.shared_gram, self.sums.shared_gram.T
        return gram

    @property
    def regressor_gram(self) -> FloatArray:
        """W'W. An equation without instruments tells no columns apart, so it is left out."""
        return self.sums.ww[self.scheme.first_instrumented :].sum(axis=0)

    def inverse_root(self, matrix: FloatArray, among: BoolArray | None = None) -> FloatArray:
        """Return R with R'R the inverse of `matrix`, on the live columns that `among` marks."""
        if among is not None and self.mixes(among):
            return self._root_among_mixed(matrix, self.live & among)
        wanted = self.live if among is None else self.live & among
        reference = np.diag(matrix) * np.resize(wanted * self._gross, len(matrix))
        return inverse_root(matrix, reference, np.resize(self.layout.origin, len(matrix)))

    def mixes(self, among: BoolArray) -> bool:
        """Say whether a change of basis mixed other instruments into the columns `among` marks."""
        return any(basis[np.ix_(~among, among)].any() for basis in self.layout.bases)

    def _root_among_mixed(self, matrix: FloatArray, wanted: BoolArray) -> FloatArray:
        """Invert on the span of some of the instruments as the formula gave them."""
        given = np.eye(self.layout.size)[:, wanted]
        for basis in self.layout.bases:
            given = linalg.solve_triangular(basis, given, unit_diagonal=True)
        lengths = np.sqrt(np.where(self.live, np.diag(self.gram), 1.0))[:, None]
        span = np.linalg.qr(given * lengths * self.live[:, None])[0] / lengths
        span = np.kron(np.eye(len(matrix) // len(span)), span)
        return inverse_root(span.T @ matrix @ span, np.diag(matrix) @ span**2) @ span.T

    def kept_columns(self) -> BoolArray:
        """Say which columns of Z count as instruments."""
        return np.asarray(abs(self.root).sum(axis=0)).ravel() > 0

    def weight_is_arbitrary(self) -> bool:
        """Say whether the choice of the first weight's generalised inverse changes the estimate.

        Collinear instruments are harmless. But a system's H is singular itself, and can hide
        moments that the data do not satisfy by construction.
        """
        if self.h is None or self.n_instruments == np.count_nonzero(self.live):
            return False
        zw = self.sums.zw[self.live]
        lost = zw - (self.gram @ (self.root.T @ (self.root @ self.sums.zw)))[self.live]
        scale = np.outer(np.diag(self.gram)[self.live], np.diag(self.sums.ww.sum(axis=0)))
        return bool((lost**2 > 100 * COLLINEAR * scale).any())

    def has_vanished(self, squares: FloatArray, names: Sequence[str]) -> BoolArray:
        """Say which sums of squares are only the rounding error of a filter."""
        return squares <= self._roundings(names)

    def _roundings(self, names: Sequence[str]) -> FloatArray:
        magnitudes = np.array([self.magnitudes[name] for name in names])
        return (VANISHED * magnitudes) ** 2 * self.sums.weight

    @cached_property
    def _own_blocks(self) -> list[tuple[slice, slice, FloatArray]]:
        """The blocks of Z'HZ on and above the diagonal, with their rows and columns."""
        blocks, start, spans = [], 0, self.layout.spans
        for (row, left), (other, right) in ((spans[i], spans[j]) for i, j in self._links):
            shape = left.stop - left.start, right.stop - right.start
            block = self.sums.own_gram[start : start + shape[0] * shape[1]].reshape(shape)
            blocks.append((left, right, block if self.h is None else self.h[row, other] * block))
            start += block.size
        return blocks

    @property
    def _squares(self) -> FloatArray:
        """The diagonal of Z'HZ, before any effects are absorbed."""
        blocks = [block for left, right, block in self._own_blocks if left == right]
        blocks.append(self.sums.shared_gram[self.layout.n_own :])
        return np.concatenate([np.diag(block) for block in blocks])

    @property
    def _variables(self) -> list[str]:
        """The variable of each column of Z."""
        return [self.layout.instruments[i].column for i in self.layout.origin]

    def _block_root(self) -> Any:
        """Invert each date's block, then what the shared columns add to them."""
        n_own = self.layout.n_own
        roots = [
            inverse_root(block, np.diag(block) * self.live[span], self.layout.origin[span])
            for span, _, block in self._own_blocks
        ]
        own = sparse.csr_array(sparse.block_diag([sparse.coo_array(root) for root in roots]))
        border, corner = self.sums.shared_gram[:n_own], self.sums.shared_gram[n_own:]
        explained = own @ border
        rest = inverse_root(corner - explained.T @ explained, np.diag(corner) * self.live[n_own:])
        last = np.hstack([-rest @ (own.T @ explained).T, rest])
        shape = (own.shape[0], self.layout.size)
        own = sparse.csr_array((own.data, own.indices, own.indptr), shape)
        return sparse.csr_array(sparse.vstack([own, sparse.csr_array(last)]))


def variables_of(scheme: Scheme) -> list[str]:
    """Name the variables of the equation and of its instruments."""
    return sorted(scheme.own.union(item.column for item in scheme.instruments))


def _linked_spans(layout: Layout, h: FloatArray | None) -> list[tuple[int, int]]:
    """List the pairs of the layout's spans, each once, whose rows H links."""
    rows = [row for row, _ in layout.spans]
    linked = np.eye(len(rows)) if h is None else np.triu(h[np.ix_(rows, rows)])
    return list(zip(*(places.tolist() for places in np.nonzero(linked)), strict=True))


def _own_products(links: list[tuple[int, int]], rows: Instrumented) -> FloatArray:
    """Return the products of the own columns of linked rows, and blank the unused rows."""
    is_window, windows = rows.blank_unused_rows(), rows.layout.windows
    own = [series for _, _, series in rows.own]
    # Rows that every entity has share their series, so one product of all series serves them.
    shares = [is_window[rows.own[i][0]] and is_window[rows.own[j][0]] for i, j in links]
    saved = sum(len(own[i]) * len(own[j]) for i, j in compress(links, shares))
    if len(rows.lines) ** 2 < 2 * saved:
        whole = rows.lines @ rows.lines.T
    else:
        shares = [False] * len(links)
    products = [
        (whole[windows[i], windows[j]] if is_shared else own[i] @ own[j].T).ravel()
        for (i, j), is_shared in zip(links, shares, strict=True)
    ]
    return np.concatenate([np.zeros(0), *products])


def _cross_products(
    h: FloatArray | None, links: list[tuple[int, int]], rows: Instrumented
) -> CrossProducts:
    own_gram = _own_products(links, rows)
    shared, scheme = rows.shared, rows.scheme
    by_row = own_inner(rows.values)
    counted = np.any(rows.used[-rows.n_dates :], axis=0)
    instrumented = rows.block.in_subset(rows.sample(scheme.required[scheme.n_equations - 1])[1])
    row_counts, roots = np.array(list(map(np.count_nonzero, rows.used))), rows.root_weights
    return CrossProducts(
        zw=rows.cross(rows.values),
        own_gram=own_gram,
        shared_gram=rows.cross(shared if h is None else np.tensordot(h, shared, axes=1)),
        ww=by_row.reshape(scheme.n_equations, rows.n_dates, *by_row.shape[1:]).sum(axis=1),
        row_counts=row_counts.reshape(scheme.n_equations, -1),
        weight=float(row_counts.sum() if roots is None else np.sum(roots[rows.used] ** 2)),
        instrumented_rows=int(np.count_nonzero(instrumented)),
        instrumented_entities=int(np.count_nonzero(instrumented.any(axis=0))),
        entities=int(np.count_nonzero(counted)),
        clusters=int(np.count_nonzero(rows.clusters.pool(counted))),
    )
