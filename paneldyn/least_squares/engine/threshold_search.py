"""The fall in a regression's sum of squares if some slopes change at each value of a variable.

Let u be the residuals, and z(g) = x 1(q <= g) the columns that a threshold g adds. With z~ for z
net of the regressors and all effects, the residual sum of squares falls by

    gain(g) = c' H^-1 c,    c = z'u,    H = z~'z~.

In the order of q, both c and H are running sums over the rows. H does not depend on the dependent
variable, so a bootstrap inverts it only once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import ceil
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from paneldyn._linalg import COLLINEAR
from paneldyn._typing import FloatArray, IntArray
from paneldyn.least_squares.engine.regression import Regression
from paneldyn.least_squares.engine.rows import Rows
from paneldyn.least_squares.engine.shared_effects import DateEffects

# The entries of the working arrays, for a block of rows or for a batch of bootstrap draws.
_BLOCK = 2**17
# Two figures that differ by less than this share are equal but for rounding.
_TIED = 1e-9
# A sum of squares is found by subtraction, so it is not known below this share of the linear one.
_EXACT = 1e-13


class Profile(NamedTuple):
    """The likelihood ratio (S(g) - min S) / s^2 at each candidate g, with the `best` one."""

    candidates: FloatArray
    ratios: FloatArray
    best: float


def net_residuals(regression: Regression) -> FloatArray:
    """Return each row's residual, net of all effects."""
    products = regression.products
    return products.combine(regression.residual_weights[None])(products.source.rows)[0]


class Search:
    """The search for one more threshold in a regression with entity effects.

    Parameters
    ----------
    regression : Regression
        The fit without that threshold. Its only shared effects may be those of the dates.
    switching, by : list of str, str
        The columns x and q of its design.
    trim : float
        The least share of the rows in each regime.
    held : list of float
        The thresholds that the regression already has.

    Attributes
    ----------
    n_splits : int
        The number of values of q that leave enough rows in each regime.
    candidates : ndarray
        Those values, in order, without any at which the slopes of a regime are not identified.
    """

    def __init__(
        self,
        regression: Regression,
        switching: Sequence[str],
        by: str,
        trim: float,
        held: Sequence[float] = (),
    ) -> None:
        products, rows = regression.products, regression.products.source.rows
        q = rows.read(rows.design.grids[by])
        order = np.argsort(q, kind="stable")
        self._entity, self._df = rows.entity[order], regression.variance_rows
        self._residuals = net_residuals(regression)[order]
        self._x = _orthonormal_columns(rows, switching)[order]
        self._entity_basis = rows.basis[order]
        self._slope_basis = products.combine(regression.basis)(rows).T[order]
        # An orthonormal basis of the time effects, net of the entity effects, is M D R.
        self._dummies = None
        if products.equation.shared == "dates":
            self._dummies, self._overlap = rows.dummies[order], rows.overlap
            effects = cast("DateEffects", products.effects)
            kept, inverse = effects.kept, effects.inverse
            self._date_root = np.zeros((rows.n_dates, len(kept)))
            self._date_root[kept] = np.linalg.cholesky(inverse[np.ix_(kept, kept)])

        ends = _admissible_ends(q[order], trim, held)
        self.n_splits = len(ends)
        self._ends, self._inverses = self._invert(ends)
        self.candidates: FloatArray = q[order[self._ends]]

    def _invert(self, ends: IntArray) -> tuple[IntArray, FloatArray]:
        """Return the rows among `ends` at which H is regular, and H^-1 at each of them.

        H = sum of x x', less r r' for each entity effect, less B B'. Here r and B are the running
        sums of x times an orthonormal basis: of the entity effects, and of all other columns.
        """
        n, k = self._x.shape
        # For each entity effect, the row's term d in r, and the middle m of the step that r takes.
        # The row raises r r' by m d' + d m'.
        steps = self._entity_basis.data.reshape(n, -1, 1) * self._x[:, None]
        sums = pd.DataFrame(steps.reshape(n, -1)).groupby(self._entity).cumsum()
        middles = sums.to_numpy().reshape(steps.shape) - steps / 2

        width, entity_part = self._slope_basis.shape[1], np.zeros(0)
        if self._dummies is not None:
            width, entity_part = width + self._date_root.shape[1], self._overlap @ self._date_root
        size = max(_BLOCK // (k * max(width, k)), 1)
        within, explained = np.zeros((1, k, k)), np.zeros((1, k, width))
        inverses, is_regular = np.empty((len(ends), k, k)), np.zeros(len(ends), dtype=bool)
        for start in range(0, ends.max(initial=-1) + 1, size):
            block = slice(start, start + size)
            x, basis = self._x[block, :, None], self._slope_basis[block]
            if self._dummies is not None:
                dates = self._dummies[block] @ self._date_root
                basis = np.hstack([basis, dates - self._entity_basis[block] @ entity_part])
            rise = np.einsum("nei,nej->nij", middles[block], steps[block])
            rise = x * x.swapaxes(1, 2) - rise - rise.swapaxes(1, 2)
            within = within[-1] + np.cumsum(rise, axis=0)
            explained = explained[-1] + np.cumsum(x * basis[:, None], axis=0)

            found = slice(*np.searchsorted(ends, [start, start + size]))
            b = explained[ends[found] - start]
            h = within[ends[found] - start] - np.einsum("nip,njp->nij", b, b)
            is_regular[found] = np.linalg.eigvalsh(h)[:, 0] > COLLINEAR
            inverses[found] = np.linalg.inv(np.where(is_regular[found, None, None], h, np.eye(k)))
        return ends[is_regular], inverses[is_regular]

    def _gains(self, residuals: FloatArray) -> FloatArray:
        """Return c' H^-1 c, as draws by candidates, from residuals as draws by rows."""
        c = [np.cumsum(residuals * x, axis=1).take(self._ends, axis=1) for x in self._x.T]
        gains = np.zeros_like(c[0])
        for i, j in zip(*np.triu_indices(len(c)), strict=True):
            gains += (1 if i == j else 2) * self._inverses[:, i, j] * c[i] * c[j]
        return gains

    def _sup_f(self, residuals: FloatArray) -> FloatArray:
        """Return (S0 - min S) / s^2 for each draw, where s^2 = min S / (n - N)."""
        before, gain = np.einsum("dn,dn->d", residuals, residuals), self._gains(residuals).max(1)
        return np.asarray(self._df * gain / np.maximum(before - gain, _EXACT * before))

    @property
    def statistic(self) -> float:
        """Hansen's F statistic against the regression without this threshold."""
        return float(self._sup_f(self._residuals[None])[0])

    def profile(self) -> Profile:
        """Return the likelihood ratios. Of candidates that fit equally well, the lowest is best."""
        gains = self._gains(self._residuals[None])[0]
        losses = gains.max() - gains
        losses[losses <= _TIED * gains.max()] = 0.0
        ratios = losses / gains.max() * self.statistic
        return Profile(self.candidates, ratios, float(self.candidates[np.argmin(losses)]))

    def _net(self, outcomes: FloatArray) -> FloatArray:
        """Return the residuals of draws by rows that are already net of the entity effects."""
        residuals = outcomes - (outcomes @ self._slope_basis) @ self._slope_basis.T
        if self._dummies is not None:
            effects = self._date_root @ (self._date_root.T @ (self._dummies.T @ outcomes.T))
            fitted = self._dummies @ effects - self._entity_basis @ (self._overlap @ effects)
            residuals -= fitted.T
        return residuals

    def count_clusters(self, clusters: IntArray | None) -> int:
        """Count the entities, or the `clusters` of entities, that have rows."""
        entities = np.flatnonzero(np.bincount(self._entity))
        return len(entities if clusters is None else np.unique(clusters[entities]))

    def pvalue(
        self,
        clusters: IntArray | None,
        reps: int,
        rng: np.random.Generator,
        advance: Callable[[int], object],
    ) -> float:
        """Bootstrap `statistic`: each draw gives every entity's residuals a random sign.

        `clusters` has a code for each entity, and entities that share one share their sign.
        """
        cluster = self._entity if clusters is None else clusters[self._entity]
        # Signs go to the clusters by the size of their residuals, so that labels do not matter.
        squares = np.bincount(cluster, self._residuals**2)
        place = np.argsort(np.argsort(-squares, kind="stable"))[cluster]
        n_clusters, size = place.max() + 1, max(_BLOCK // len(place), 1)
        observed, as_large = self.statistic * (1 - _TIED), 0
        for start in range(0, reps, size):
            signs = np.where(rng.random((min(size, reps - start), n_clusters)) < 0.5, -1.0, 1.0)
            draws = self._sup_f(self._net(signs.take(place, axis=1) * self._residuals))
            as_large += int(np.count_nonzero(draws >= observed))
            advance(len(draws))
        return (1 + as_large) / (1 + reps)


def _orthonormal_columns(rows: Rows, names: Sequence[str]) -> FloatArray:
    """Return an orthonormal basis of some columns, which fits as they do in any units."""
    x = np.column_stack([rows.read(rows.design.grids[name]) for name in names])
    lengths = np.linalg.norm(x, axis=0)
    basis, singular, _ = np.linalg.svd(x / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    # Columns that are all zero stay so, and then no candidate is identified.
    return np.asarray(basis[:, singular > COLLINEAR] if singular[0] else x)


def _admissible_ends(q: FloatArray, trim: float, held: Sequence[float]) -> IntArray:
    """Find the last row of each value of a sorted q that leaves enough rows in every regime."""
    ends = np.flatnonzero(q[:-1] < q[1:])
    fewest = ceil(trim * len(q) * (1 - _TIED))
    for boundary in (0, *np.searchsorted(q, held, side="right"), len(q)):
        ends = ends[np.abs(ends + 1 - boundary) >= fewest]
    return ends


def variance_ratio(q: FloatArray, at: float, jumps: FloatArray, residuals: FloatArray) -> float:
    """Return the variance of the errors that locate a threshold, over that of all errors.

    A row is informative if its q is near the threshold and its fitted value `jumps` there. So its
    weight is its squared jump times a normal kernel in q, with Silverman's bandwidth.
    """
    bandwidth = 1.06 * q.std() * len(q) ** -0.2
    weights = jumps**2 * np.exp(-0.5 * ((q - at) / bandwidth) ** 2)
    total = weights.sum() * np.mean(residuals**2)
    return float(weights @ residuals**2 / total) if total > 0 else 1.0
