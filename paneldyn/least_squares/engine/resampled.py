"""Least squares on many resamples at once, from each entity's own cross products.

M works within each entity. So a resample that holds entity i c_i times has the products

    [D V]'M[D V] = sum_i c_i [D_i V_i]'M_i[D_i V_i],

where V holds the fit's residual e, its regressors and its excluded instruments, all net of the
fit's shared effects. The regression of e on the others gives the resample's slopes and effects
less those of the fit, and no large sums cancel. A resample that comes near to a decision about
rank is not *regular*, and is left to a refit.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from paneldyn._linalg import NEARLY_SPANNED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import add_up
from paneldyn.inference.resampling import ByCounts, Counts
from paneldyn.least_squares.engine.coefficients import Coefficients
from paneldyn.least_squares.engine.jackknife import Half, Jackknifed
from paneldyn.least_squares.engine.regression import Regression, has_many_dates
from paneldyn.least_squares.engine.rows import Equation
from paneldyn.least_squares.engine.shared_effects import SPANNED, DateEffects

# A regular resample leaves each combination of the columns this share of the fit's squares.
_REGULAR = 1e-6
_BLOCK_VALUES = 2**20  # of the products of some entities
_FEWEST_ENTITIES = 32
_COPIES = 6  # of a resample's products, while it is solved


class Changes(NamedTuple):
    """How the regressions on some resamples differ from the fit. Each array has a line for each.

    Attributes
    ----------
    of_columns : ndarray
        The coefficients of the columns of V on the resample's shared effects.
    kept : ndarray
        The shared effects that the resample estimates.
    weight : ndarray
        The total weight of the resample's rows.
    """

    slopes: FloatArray
    of_columns: FloatArray
    kept: BoolArray
    weight: FloatArray
    is_regular: BoolArray


def floats_per_draw(equation: Equation, n_entities: int, n_dates: int) -> int | None:
    """Return the size of a resample's products; None if the effects are too many to write out."""
    if equation.shared == "groups" or has_many_dates(equation, n_entities, n_dates):
        return None
    return _COPIES * (len(equation.columns) + (n_dates if equation.shared == "dates" else 1)) ** 2


def changes(regression: Regression, counts: Counts) -> Changes:
    """Fit a regression to each resample, and return the changes from its own `slopes`."""
    products, k = regression.products, len(regression.names)
    columns = np.eye(len(products.gram))[products.places([*regression.names, *regression.excluded])]
    weights = np.vstack([regression.residual_weights, columns])
    lengths = np.linalg.norm(products.factor @ weights.T, axis=0)
    scale = np.where(lengths > 0, lengths, np.inf)
    terms = _EntityTerms(regression, weights / scale[:, None])
    vv, dv, dd, cells, weight = terms.sums(counts)

    of_columns, kept, is_regular = _shared_effects(dd, dv, cells, products.equation.order)
    gram, is_full = _regular_or_identity(vv - dv.swapaxes(1, 2) @ of_columns, _REGULAR)
    names = [*regression.names, *regression.excluded]
    z, x = [1 + names.index(name) for name in regression.instruments], slice(1, 1 + k)
    if regression.endogenous:  # the products of the columns' fits on the instruments
        gram = gram[:, :, z] @ np.linalg.solve(gram[:, z][:, :, z], gram[:, z])
        gram[:, x, x], is_identified = _regular_or_identity(gram[:, x, x], NEARLY_SPANNED)
        is_full &= is_identified
    slopes = np.linalg.solve(gram[:, x, x], gram[:, x, :1])[..., 0] * lengths[0] / scale[x]
    of_columns, kept = terms.on_all_effects(of_columns * lengths), terms.on_all_effects(kept)
    return Changes(slopes, of_columns, kept, weight, is_regular & is_full)


def _shared_effects(
    dd: FloatArray, dv: FloatArray, cells: FloatArray, order: int
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Solve A c = D'MV for the dates that `DateEffects` keeps. Return c, those, and if regular."""
    is_live = np.diagonal(dd, axis1=1, axis2=2) > SPANNED * cells
    kept = is_live & (np.cumsum(is_live, axis=1) > order)
    scale = (kept / np.sqrt(np.where(kept, cells, 1.0)))[..., None]
    scaled: FloatArray = scale * dd * scale.swapaxes(1, 2) + np.eye(dd.shape[1]) * ~kept[..., None]
    scaled, is_regular = _regular_or_identity(scaled, NEARLY_SPANNED)
    return scale * np.linalg.solve(scaled, scale * dv), kept, is_regular


def _regular_or_identity(matrices: FloatArray, least: float) -> tuple[FloatArray, BoolArray]:
    """Put the identity for each matrix with an eigenvalue below `least`, and mark the others."""
    is_regular = np.linalg.eigvalsh(matrices).min(axis=1, initial=1.0) > least
    return np.where(is_regular[:, None, None], matrices, np.eye(matrices.shape[1])), is_regular


class _EntityTerms:
    """Each entity's terms in the products of D and V. `weights` turns the columns into V."""

    def __init__(self, regression: Regression, weights: FloatArray) -> None:
        products = regression.products
        self._rows = rows = products.source.rows
        self._shared, self._n_effects = products.equation.shared, len(products.coefficients)
        self._dates = np.flatnonzero(products.totals.date_rows)
        self._lines = self._on_grid(products.combine(weights)(rows))
        self._roots = self._on_grid([rows.root])[0]
        # `basis` has one entry in each row for each of an entity's own effects.
        own = rows.basis.data.reshape(len(rows), -1).T if products.equation.order else []
        self._own_effects = self._on_grid(own if self._shared == "dates" else [])

    def _on_grid(self, lines: Sequence[FloatArray] | FloatArray) -> FloatArray:
        """Spread values of the rows over lines by the dates in use by entities."""
        grids = np.empty((len(lines), len(self._dates), self._rows.n_entities))
        for grid, line in zip(grids, lines, strict=True):
            grid[:] = self._rows.to_grid(line, 0.0)[self._dates]
        return grids

    def on_all_effects(self, values: np.ndarray) -> np.ndarray:
        """Give the dates that have no rows their places, as zeros, along the second axis."""
        if self._shared != "dates":
            return values
        full = np.zeros((len(values), self._n_effects, *values.shape[2:]), values.dtype)
        full[:, self._dates] = values
        return full

    def sums(self, counts: Counts) -> tuple[FloatArray, ...]:
        """Return each resample's V'V, D'MV, D'MD, the diagonal of D'D, and its weight."""
        width, n_dates, n_entities = self._lines.shape
        count = {"dates": n_dates, "constant": 1, "none": 0}[self._shared]
        size = max(_BLOCK_VALUES // ((width + count) ** 2 + len(counts)), _FEWEST_ENTITIES)
        blocks = (slice(start, start + size) for start in range(0, n_entities, size))
        vv, dv, oo, cells, weight = add_up(self._block_sums(counts, some) for some in blocks)
        dd = np.eye(count) * cells[..., None] - _symmetric(oo, count)
        dv = dv.reshape(len(counts), width, count).swapaxes(1, 2)
        return _symmetric(vv, width), dv, dd, cells, weight[:, 0]

    def _block_sums(self, counts: Counts, some: slice) -> tuple[FloatArray, ...]:
        lines, roots = self._lines[..., some], self._roots[:, some]
        dv, cells = lines * roots, roots**2
        overlap = self._own_effects[..., some] * roots  # O = Q'D, and D'MD = D'D - O'O
        weight = cells.sum(axis=0, keepdims=True)
        if self._shared != "dates":
            count = int(self._shared == "constant")
            dv, cells = dv.sum(axis=1, keepdims=True)[:, :count], weight[:count]
            overlap = overlap[:, :count]
        terms = _pairs(lines), np.vstack(dv), _pairs(overlap.swapaxes(0, 1)), cells, weight
        drawn = counts[:, some].astype(float)
        return tuple(drawn @ term.T for term in terms)


def _pairs(lines: FloatArray) -> FloatArray:
    """Return each entity's products of line j with the lines from j on, along the second axis."""
    pairs = [np.einsum("jtn,tn->jn", lines[j:], line) for j, line in enumerate(lines)]
    return np.vstack([np.zeros((0, lines.shape[2])), *pairs])


def _symmetric(pairs: FloatArray, size: int) -> FloatArray:
    """Turn the sums of `_pairs` into a matrix for each resample."""
    matrices, (first, second) = np.empty((len(pairs), size, size)), np.triu_indices(size)
    matrices[:, first, second] = matrices[:, second, first] = pairs
    return matrices


def resampled(regression: Regression, halves: Sequence[Half], counts: Counts) -> Changes:
    """Return `changes`, with the slopes of the jackknife if there are `halves`.

    The slopes are always measured from the `slopes` of `regression`.
    """
    whole = changes(regression, counts)
    if not halves:
        return whole
    parts = [changes(half.regression, counts) for half in halves]
    total = sum(part.weight for part in parts)
    slopes = regression.slopes + 2 * whole.slopes
    for half, part in zip(halves, parts, strict=True):
        share = part.weight / np.where(total > 0, total, 1.0)
        slopes -= share[:, None] * (half.regression.slopes + part.slopes)
    is_regular = np.all([found.is_regular for found in (whole, *parts)], axis=0)
    return whole._replace(slopes=slopes, is_regular=is_regular)


def coefficients_by_counts(coefficients: Coefficients) -> ByCounts[FloatArray] | None:
    """Return the coefficients of least squares, or of its jackknife, as a function of counts."""
    regression = coefficients.regression
    products = regression.products
    size = floats_per_draw(
        products.equation, products.totals.entities, len(products.totals.date_rows)
    )
    if size is None or type(regression) not in (Regression, Jackknifed):
        return None
    return ByCounts(partial(_coefficients, coefficients), size)


def _coefficients(coefficients: Coefficients, counts: Counts) -> list[FloatArray | None]:
    regression = coefficients.regression
    halves = regression.halves if isinstance(regression, Jackknifed) else ()
    found = resampled(regression, halves, counts)
    scores, is_regular = found.slopes.T, found.is_regular
    if coefficients.has_effects:
        dates = cast("DateEffects", regression.products.effects)
        is_regular &= np.all(found.kept == np.isin(range(len(dates.gram)), dates.kept), axis=1)
        of_e, of_x = found.of_columns[..., 0], found.of_columns[..., 1 : 1 + len(scores)]
        effects = of_e - np.einsum("dtk,dk->dt", of_x, found.slopes)
        scores = np.vstack([scores, dates.times(effects.T)])
    return where_regular(
        coefficients.params().to_numpy() + coefficients.errors(scores).T, is_regular
    )


def where_regular(estimates: FloatArray, is_regular: BoolArray) -> list[FloatArray | None]:
    """List the estimates of the resamples, with None for those that need a refit."""
    return [line if regular else None for line, regular in zip(estimates, is_regular, strict=True)]
