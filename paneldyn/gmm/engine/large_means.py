"""Tell when columns were dropped as collinear only because a variable is far from zero.

Cross products square the ratio of a variable's size to its variation. Past a ratio of some
hundred thousand, or far less for its powers, what tells its columns apart is lost in rounding. The
rows themselves keep it. So the combination of columns that the cross products took to be zero is
formed on the rows, and if it is not small beside the variation, the size is to blame.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from paneldyn._linalg import VANISHED, inverse_root
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.errors import listing, plural
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.moments import Moments

_LARGE = 300  # size over variation; below it, columns that look collinear are so in effect
# A combination is small beside the variation, or the size, below these shares of their squares.
_OF_VARIATION = 1e-14
_OF_SIZE = 1e-8
# A variable takes part in a combination if it has this share of its largest term's squares.
_INVOLVED = 1e-6


class Blame(NamedTuple):
    """The variables whose size cost columns, with their ratios of size to variation."""

    ratios: dict[str, float]
    regressors: list[str]
    n_instruments: int

    def __str__(self) -> str:
        lost = [listing(self.regressors, 10)] if self.regressors else []
        lost += [plural(self.n_instruments, "instrument")] if self.n_instruments else []
        sizes = listing(f"{name} is {ratio:,.0f}" for name, ratio in self.ratios.items())
        return (
            f"A large mean, not collinearity, cost the model {' and '.join(lost)}: {sizes} times "
            "as large as its variation, which is then lost in rounding. Centre the variable by "
            "subtracting a constant near its mean, before any power, as in I((year - 2000)**2)."
        )


class _Combinations(NamedTuple):
    """Weights that the cross products take to give zero, and what each column is made of."""

    weights: FloatArray  # combinations by columns
    names: Sequence[str]
    counts: FloatArray  # the weight of the rows that each column covers


def blame_large_means(
    moments: Moments, columns: list[int], second: tuple[FloatArray, FloatArray] | None = None
) -> Blame | None:
    """Find the columns that a large mean has cost, if any.

    Parameters
    ----------
    columns : list of int
        The regressors that were kept, as places in the scheme's columns.
    second : tuple, optional
        S and the root of its inverse, if a second step has used them.
    """
    scheme, layout, kept = moments.scheme, moments.layout, moments.kept_columns()
    regressors = [j for j in range(len(scheme.dependents), len(scheme.columns)) if j not in columns]
    times: Callable[..., FloatArray]
    times, root, lost = moments.times_gram, moments.root, moments.live & ~kept
    if scheme.groups:  # which may seem to span a column whole
        lost = moments.filled & ~kept
    if second is not None and not lost.any():
        times, root = second[0].__matmul__, second[1]
        lost = kept & ~root.any(axis=0)
    if not (regressors or lost.any()):
        return None
    names = list(dict.fromkeys([*scheme.columns, *(item.column for item in layout.instruments)]))
    sizes, variations = _sizes_and_variations(moments, names)
    if all(sizes[name] <= _LARGE**2 * variations[name] for name in names):
        return None

    items = np.unique(layout.origin[lost])
    of_w = _of_regressors(moments, columns, regressors)
    of_z = _of_instruments(moments, lost, items, times, root)
    task = partial(_squares, of_w.weights, of_z.weights, _factor(moments.h))
    blamed_w, blamed_z = (
        [
            _blamed(line, found, left, sizes, variations)
            for line, left in zip(found.weights, squares, strict=True)
        ]
        for found, squares in zip((of_w, of_z), moments.blocks.total(task), strict=True)
    )
    culprits = dict.fromkeys(name for found in blamed_w + blamed_z for name in found)
    if not culprits:
        return None
    return Blame(
        {name: float(np.sqrt(sizes[name] / variations[name])) for name in culprits},
        [scheme.columns[j] for j, found in zip(regressors, blamed_w, strict=True) if found],
        int(np.isin(layout.origin[lost], items[list(map(bool, blamed_z))]).sum()),
    )


def _sizes_and_variations(
    moments: Moments, names: list[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each variable's mean square, and that of its changes or else its variance."""
    sums = (moments.pilot or moments.blocks).total(partial(_variable_sums, names))
    (count, total, squares), (n_changes, _, change_squares) = sums
    sizes, changes = squares / np.maximum(count, 1), change_squares / np.maximum(n_changes, 1)
    variances = sizes - (total / np.maximum(count, 1)) ** 2
    variations = np.where(variances > VANISHED * sizes, variances, sizes)
    variations = np.where(changes > VANISHED**2 * sizes, changes, variations)
    return dict(zip(names, sizes, strict=True)), dict(zip(names, variations, strict=True))


def _variable_sums(names: list[str], rows: Instrumented) -> tuple[FloatArray, FloatArray]:
    def powers(grid: FloatArray) -> tuple[Any, ...]:
        values = grid[~np.isnan(grid)]
        return len(values), values.sum(), values @ values

    grids = [rows.block.grids[name] for name in names]
    changes = [np.diff(grid, axis=0) for grid in grids]
    return np.transpose(list(map(powers, grids))), np.transpose(list(map(powers, changes)))


def _of_regressors(moments: Moments, kept: list[int], lost: list[int]) -> _Combinations:
    """Take from each lost regressor its fit on those that were kept."""
    gram = moments.regressor_gram
    root, weights = inverse_root(gram[np.ix_(kept, kept)]), np.eye(len(gram))[lost]
    weights[:, kept] = -gram[np.ix_(lost, kept)] @ root.T @ root
    return _Combinations(weights, moments.scheme.columns, np.full(len(gram), moments.sums.weight))


def _of_instruments(
    moments: Moments, lost: BoolArray, items: IntArray, times: Any, root: Any
) -> _Combinations:
    """Mix the lost columns of each instrument, and take out their fit on the kept ones."""
    layout, rows = moments.layout, moments.sums.row_counts.ravel()
    mix = lost * np.random.default_rng(0).uniform(1, 2, layout.size)
    weights = mix * (layout.origin == items[:, None])
    weights -= (root.T @ (root @ times(weights.T))).T
    counts = np.r_[rows[layout.own_rows], np.full(layout.shared.shape[1], rows.sum())]
    names = [layout.instruments[i].column for i in layout.origin]
    return _Combinations(weights, names, counts * moments.sums.weight / rows.sum())


def _factor(h: FloatArray | None) -> FloatArray | None:
    """Return F with F'F = H. A system's H is singular, and v'Hv itself would keep rounding."""
    if h is None:
        return None
    values, vectors = np.linalg.eigh(h)
    is_kept = values > VANISHED * values[-1]
    return (vectors[:, is_kept] * np.sqrt(values[is_kept])).T


def _squares(
    of_columns: FloatArray,
    of_instruments: FloatArray,
    factor: FloatArray | None,
    rows: Instrumented,
) -> tuple[FloatArray, FloatArray]:
    combined = rows.combine(of_instruments) * rows.used[:, None]
    if factor is not None:
        combined = np.tensordot(factor, combined, axes=1)
    of_rows = (of_columns @ rows.values)[rows.rows(rows.scheme.first_instrumented).start :]
    return np.sum(of_rows**2, axis=(0, 2)), np.sum(combined**2, axis=(0, 2))


def _blamed(
    weights: FloatArray,
    found: _Combinations,
    squares: float,
    sizes: dict[str, float],
    variations: dict[str, float],
) -> list[str]:
    """Name the large variables of one combination, unless its sum of `squares` clears them."""
    size, variation = (
        weights**2 * found.counts * [figures[name] for name in found.names]
        for figures in (sizes, variations)
    )
    is_large = (size > _LARGE**2 * variation) & (size > _INVOLVED * size.max())
    if _OF_VARIATION * variation[is_large].sum() < squares < _OF_SIZE * size[is_large].sum():
        return list(np.asarray(found.names)[is_large].tolist())
    return []
