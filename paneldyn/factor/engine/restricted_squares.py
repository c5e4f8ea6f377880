"""FIVR's first-step objective, whose normal equations are formed without the Jacobian."""

from __future__ import annotations

import numpy as np

from paneldyn._optimiser import Points
from paneldyn._typing import FloatArray, IntArray
from paneldyn.factor.engine.structures import Restricted


class RestrictedSquares:
    """The weighted sum of squared moments of FIVR with no known factor.

    The first step's weight has a block W_t for each equation. With f_t = G'h_t, the equation's
    moments have the slopes C_t in the coefficients, and -(I x f_t' + h_t' x G) in the rows of G,
    where x is Kronecker's product. So the Hessian in G is the sum over t of

        W_t x f_t f_t' + L_t (h_t' x I) + (h_t x I) L_t',   L_t = W_t G x f_t + h_t x G'W_t G / 2.

    W_t has zeros for the cells that are no instruments of the equation.
    """

    def __init__(self, structure: Restricted) -> None:
        moments, n = structure.moments, structure.n_factors
        self.structure, self.n_coefficients = structure, structure.k
        self.free: IntArray = np.arange(structure.size)
        self.entries = len(moments) * structure.size
        # The entries of each W_t, for the pairs of cells that meet in some equation.
        first, second = np.nonzero(moments.equation[:, None] == moments.equation)
        n_cells, cell = len(structure.cells), structure.instrument_rows
        pairs, pair = np.unique(cell[first] * n_cells + cell[second], return_inverse=True)
        self._weights = np.zeros((moments.data.n_equations, len(pairs)))
        self._weights[moments.equation[first], pair] = np.concatenate(
            [(block.T @ block).ravel() for block in moments.weight.blocks]
        )
        rows, columns = structure.k + n * np.array(np.divmod(pairs, n_cells))
        down, across = np.indices((n, n))[..., None]
        self._places = ((rows + down) * structure.size + columns + across).ravel()

    def __call__(self, params: FloatArray) -> Points:
        """Evaluate each row of `params`."""
        structure, k, n = self.structure, self.n_coefficients, self.structure.n_factors
        (count, size), moments, weight = params.shape, structure.moments, structure.moments.weight
        h, g = structure.unpack(params)
        f, n_equations = h @ g, h.shape[1]
        columns = [
            structure.misfit(params)[..., None],
            structure.coefficient_slopes(g),
            g[:, structure.instrument_rows],
        ]
        whitened = weight(np.concatenate(columns, axis=2))
        # W_t times the moments and C_t, and W_t G, as points by equations by cells by columns.
        weighted = np.zeros((*h.shape, 1 + k + n))
        weighted[:, moments.equation, structure.instrument_rows] = weight.transposed(whitened)
        with_g = g.swapaxes(1, 2)[:, None] @ weighted

        # Minus the slopes in G, times W_t times the moments and C_t.
        through_f = f.swapaxes(1, 2) @ weighted.reshape(count, n_equations, -1)
        through_f = through_f.reshape(count, n, -1, 1 + k + n).swapaxes(1, 2)
        through_h = h.swapaxes(1, 2) @ with_g.reshape(count, n_equations, -1)
        products = (through_f + through_h.reshape(through_f.shape)).reshape(count, size - k, -1)
        own = whitened[..., : 1 + k].swapaxes(1, 2) @ whitened[..., : 1 + k]
        border = np.concatenate([own[:, 1:], -products[..., : 1 + k]], axis=1)

        sides = np.zeros((count, 3, n_equations, n, size))  # L', h' x I, and L' again
        weighted_g, half_g_weighted_g = weighted[..., -n:].swapaxes(2, 3), with_g[..., -n:] / 2
        for factor in range(n):
            of_factor = slice(k + factor, None, n)
            sides[:, 0, :, :, of_factor] = (
                weighted_g * f[:, :, factor, None, None]
                + half_g_weighted_g[..., factor, None] * h[:, :, None]
            )
            sides[:, 1, :, factor, of_factor] = h
        sides[:, 2] = sides[:, 0]
        first, last = (part.reshape(count, -1, size) for part in (sides[:, :2], sides[:, 1:]))
        curvature = first.swapaxes(1, 2) @ last
        by_pair = np.einsum("sta,stb->sabt", f, f).reshape(-1, n_equations) @ self._weights
        for flat, values in zip(
            curvature.reshape(count, -1), by_pair.reshape(count, -1), strict=True
        ):
            flat[self._places] += values
        curvature[:, :, :k] = border[..., 1:]
        curvature[:, :k] = border[..., 1:].swapaxes(1, 2)
        return Points(params, own[:, 0, 0].copy(), border[..., 0].copy(), curvature)
