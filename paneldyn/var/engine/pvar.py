"""The two-step GMM of Stata's pvar, whose weight matrix treats the rows as independent.

Every equation has the same regressors X and instruments Z. With G = I kron Z'X, m = vec(Z'Y), and
the scores g = u kron z of each row,

    b1 = (G'G)^-1 G'm,     W = (sum g g')^-1 at b1,     b = (G'W G)^-1 G'W m.

References
----------
Abrigo, M. R. M. and I. Love (2016). Estimation of panel vector autoregression in Stata. Stata
Journal 16, 778-804.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Influence
from paneldyn.errors import IdentificationError

_BLOCK_ROWS = 2048  # so that the work on a block stays within the processor's cache


class Rows(NamedTuple):
    """The transformed variables `y` and `x` and the instruments `z`, as rows by columns.

    Attributes
    ----------
    used : ndarray
        The rows' places on the grid of dates by entities.
    transformed : ndarray
        The places that the transform leaves, whether or not they have their instruments.
    """

    y: FloatArray
    x: FloatArray
    z: FloatArray
    used: BoolArray
    transformed: BoolArray

    def blocks(self) -> Iterator[Rows]:
        """Yield the rows a few at a time. The grids of places stay whole."""
        for start in range(0, len(self.z), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            yield self._replace(y=self.y[block], x=self.x[block], z=self.z[block])

    def condensed(self) -> Rows:
        """Return a few rows with the same cross products, so that rank checks are cheap."""
        blocks = (np.hstack([block.y, block.x, block.z]) for block in self.blocks())
        factor = np.vstack([np.asarray(np.linalg.qr(block, mode="r")) for block in blocks])
        y, x, z = np.hsplit(factor, np.cumsum([self.y.shape[1], self.x.shape[1]]))
        return self._replace(y=y, x=x, z=z)

    def scores(self, params: FloatArray) -> FloatArray:
        """Return u kron z for each row. `params` is regressors by equations."""
        residuals = self.y - self.x @ params
        return (residuals[:, :, None] * self.z[:, None]).reshape(len(self.z), -1)


@dataclass(frozen=True, eq=False)
class TwoStep:
    """The estimates of pvar.

    Attributes
    ----------
    params : ndarray
        Regressors by equations. The other attributes run equation after equation.
    covariance : ndarray
        V = (G'W G)^-1.
    projection : ndarray
        V G'W, which turns moments into coefficients.
    criterion : float
        Hansen's J = (m - G b)' W (m - G b).
    """

    rows: Rows
    params: FloatArray
    covariance: FloatArray
    projection: FloatArray
    criterion: float

    @classmethod
    def fit(cls, rows: Rows) -> TwoStep:
        """Weigh the moments by the identity, and then by the inverse of their covariance."""
        zx, zy, n_equations = rows.z.T @ rows.x, rows.z.T @ rows.y, rows.y.shape[1]
        first_step = _least_squares(zx) @ zy
        scores = (block.scores(first_step) for block in rows.blocks())
        root = inverse_root(np.sum([g.T @ g for g in scores], axis=0))  # W = root' root
        if len(root) < zy.size:
            raise IdentificationError(
                f"The covariance of the {zy.size:,} moments (instruments times equations) is "
                f"singular on {len(rows.z):,} rows. List fewer lags in instlags=."
            )
        slopes, moments = root @ np.kron(np.eye(n_equations), zx), root @ zy.T.ravel()
        solver = _least_squares(slopes)
        params = solver @ moments
        criterion = float(np.sum((moments - slopes @ params) ** 2))
        return cls(
            rows, params.reshape(n_equations, -1).T, solver @ solver.T, solver @ root, criterion
        )

    @property
    def n_restrictions(self) -> int:
        """The moments less the coefficients."""
        return self.projection.shape[1] - self.params.size

    def influence(self, clusters: IntArray | None) -> Influence:
        """Return the rows' influence. `clusters` codes the entities; None keeps the rows."""
        codes = None if clusters is None else clusters[np.nonzero(self.rows.used)[1]]
        return Influence.of(self.projection @ self.rows.scores(self.params).T, codes)


def _least_squares(matrix: FloatArray) -> FloatArray:
    """Return (A'A)^-1 A'. Taking the largest rows first keeps the digits of the smallest."""
    order = np.argsort(-np.abs(matrix).max(axis=1))
    q, r = np.linalg.qr(matrix[order])
    return np.linalg.solve(r, q[np.argsort(order)].T)
