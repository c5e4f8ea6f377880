"""Each entity's terms in the engine's sums, and each cluster's moments in one array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from paneldyn._linalg import inverse_root, orthogonal_basis
from paneldyn._typing import FloatArray
from paneldyn.core.influence import Summable
from paneldyn.errors import IdentificationError
from paneldyn.gmm.engine.estimation import Estimation, Step, Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.limits import CURES, require_memory
from paneldyn.gmm.engine.scheme import LEVEL


def loadings(estimation: Estimation, steps: Steps) -> list[tuple[FloatArray, Step]]:
    """Return the steps behind an estimate, each with the matrix that passes its error on.

    The second step inherits the first step's estimation error through its weight, by Windmeijer's
    derivative D. In iterated GMM the error feeds back on itself, which gives (I - D)^-1.
    """
    step = estimation.step(steps)
    identity = np.eye(len(step.params))
    if steps == 1:
        return [(identity, step)]
    if steps == 2:
        return [(identity, step), (estimation.derivative(2), estimation.first)]
    return [(estimation.feedback(), step)]


def combined(rows: Instrumented, weights: FloatArray) -> FloatArray:
    """Return Z times each line of `weights`, as rows by lines by entities; zero in unused rows."""
    return rows.combine(weights) * rows.used[:, None]


def times_error_covariance(
    h: FloatArray | None, rows: Instrumented, values: FloatArray
) -> FloatArray:
    """Multiply each entity's rows by H, the covariance that the first step assumes for them."""
    return values if h is None else np.tensordot(h, values, axes=1) * rows.used[:, None]


def cluster_products(rows: Instrumented, values: FloatArray) -> FloatArray:
    """Return each cluster's Z'V, as columns of V by instruments by clusters."""
    products = rows.moments(values).reshape(values.shape[1], -1, rows.n_entities)
    return rows.clusters.pool(products)


def instrumented_columns(estimation: Estimation) -> list[int]:
    """Return the places in `estimation.names` of the regressors that are not their own instrument.

    A regressor is its own instrument if Z holds it unchanged for some equation.
    """
    own = {
        item.column
        for item in estimation.scheme.instruments
        if item.form == "filtered" or (item.form == "unfiltered" and LEVEL in item.equations)
    }
    return [j for j, name in enumerate(estimation.names) if name not in own]


@dataclass(frozen=True, eq=False)
class ClusterMoments:
    """The products C_i = Z_i'[e X] of one equation, where e is the one-step residual.

    At the coefficients `estimate` + d, the scores are g_i = C_i [1, -d]. The instruments are
    recombined so that none is collinear and the first weight is the identity.

    Every statistic needs only the sum of the C_i and of their squares. So when the clusters far
    outnumber the entries of C_i, fewer stand-ins with the same sums take their place.

    Attributes
    ----------
    products : ndarray
        Moments by columns by clusters.
    ones : ndarray
        The weights with which these add up to Z'[e X]: all 1, except for stand-ins.
    count : int
        The real number of clusters.
    names, instrumented : list
        The regressors, and the places of those that are not their own instruments.
    absorbed : float
        The share of the clusters' degrees of freedom that effects by group and date have taken.
    remedy : str
        As in `Scheme`.
    """

    products: FloatArray
    ones: FloatArray
    count: int
    estimate: FloatArray
    names: list[str]
    instrumented: list[int]
    absorbed: float = 0.0
    remedy: str = CURES

    @classmethod
    def of(cls, estimation: Estimation) -> ClusterMoments:
        """Gather the products of a fit on the linear engine, in one pass over the data."""
        moments, first = estimation.moments, estimation.first
        regressors = estimation.basis.T @ np.eye(len(estimation.scheme.columns))[estimation.columns]
        weights = np.vstack([estimation.residual_weights(first), regressors])
        count, lines = moments.sums.clusters, partial(_lines, moments.root, weights)
        (products,), ones = gather(moments.blocks, lines, count, [(first.rank, len(weights))])
        products[:, 1:] = _inverse(estimation.basis).T @ products[:, 1:]
        absorbed = absorbed_share(moments.n_effects, moments.nobs, count, moments.sums.entities)
        names, instrumented = estimation.names, instrumented_columns(estimation)
        remedy = estimation.scheme.remedy
        return cls(products, ones, count, first.params, names, instrumented, absorbed, remedy)

    def net_of_effects(self) -> ClusterMoments:
        """Reduce the effective number of clusters, to allow for the absorbed effects.

        Residuals net of the mean of a group of n have 1 - 1/n of the errors' variance. So S is too
        small by that factor, and a test of many moments would reject far too often.
        """
        count = round(self.count * (1 - self.absorbed))
        ones = self.ones * np.sqrt(count / self.count)
        return replace(self, ones=ones, count=count, absorbed=0.0)

    def apart_from(self, j: int) -> ClusterMoments:
        """Orthogonalise the regressors in a way that leaves coefficient j unchanged."""
        order = [*(i for i in range(len(self.names)) if i != j), j]
        basis, inverse = np.zeros((2, len(order), len(order)))
        triangle = orthogonal_basis(self.sums[:, 1:][:, order])
        basis[np.ix_(order, order)], inverse[np.ix_(order, order)] = triangle, _inverse(triangle)
        products = np.hstack([self.products[:, :1], basis.T @ self.products[:, 1:]])
        return replace(self, products=products, estimate=inverse @ self.estimate)

    @property
    def n_moments(self) -> int:
        """The rank of the instruments."""
        return len(self.products)

    @cached_property
    def sums(self) -> FloatArray:
        """Z'[e X]."""
        return self.products @ self.ones

    def one_step(self, left: FloatArray, regressors: list[int]) -> FloatArray:
        """Fit a weighted sum of columns on some columns, and return the weights of its residual."""
        return _residual(self.sums, left, regressors)

    def two_step_criterion(self, left: FloatArray, regressors: list[int]) -> float:
        """Return Hansen's statistic for two-step GMM of the combination `left` on `regressors`."""
        scores = self.one_step(left, regressors) @ self.products
        root = inverse_root(scores @ scores.T)
        whitened = root @ self.sums
        return float(np.sum((whitened @ _residual(whitened, left, regressors)) ** 2))

    def require_invertible(self, purpose: str) -> None:
        """Raise unless S, the covariance of the moments, is invertible at the estimate."""
        require_more_clusters(purpose, self.n_moments, self.count, self.remedy)
        scores = self.products[:, 0]
        if (rank := len(inverse_root(scores @ scores.T))) < self.n_moments:
            raise IdentificationError(
                f"{purpose} needs the inverse of the covariance of the moments, which is singular: "
                f"it has rank {rank:,} for {self.n_moments:,} instruments. Some date may have "
                f"fewer entities than instruments, or a dummy may concern one entity. {self.remedy}"
            )


def require_more_clusters(purpose: str, n_moments: int, count: int, remedy: str) -> None:
    """Raise unless the clusters outnumber the moments."""
    if n_moments >= count:
        raise IdentificationError(
            f"{purpose} needs more entities or clusters than moments, and there are {count:,} for "
            f"{n_moments:,} instruments. {remedy}"
        )


def absorbed_share(n_effects: int, nobs: int, n_clusters: int, n_entities: int) -> float:
    """Return `ClusterMoments.absorbed`. Larger clusters may hold whole groups, and lose nothing."""
    return n_effects / nobs if n_clusters == n_entities else 0.0


def gather(
    blocks: Summable, lines: Any, count: int, shapes: Sequence[tuple[int, ...]]
) -> tuple[list[FloatArray], FloatArray]:
    """Gather some arrays for each of `count` clusters, or for stand-ins if those are far fewer.

    Parameters
    ----------
    lines : callable
        Gives a column for each cluster of a block: a 1, and then the entries of its arrays.
    shapes : list of tuple
        The shape of each array for one cluster, with the moments first.

    Returns
    -------
    The arrays, with the clusters on a last axis, and the weights with which they add up.
    """
    ends = np.cumsum([1, *map(math.prod, shapes)])
    entries = int(ends[-1]) - 1
    require_memory(entries * min(count, 2 * entries), sum(shape[0] for shape in shapes))
    if count > 2 * entries:
        stacked = _root(blocks.total(partial(_gram, lines))[0])
    else:
        stacked = np.hstack(blocks.total(partial(_listed, lines))[0])
    (ones,), *parts = np.split(np.ascontiguousarray(stacked), ends[:-1])
    return [p.reshape(*shape, len(ones)) for p, shape in zip(parts, shapes, strict=True)], ones


def _inverse(basis: FloatArray) -> FloatArray:
    return linalg.solve_triangular(basis, np.eye(len(basis)), unit_diagonal=True)


def _residual(sums: FloatArray, left: FloatArray, regressors: list[int]) -> FloatArray:
    weights, x = left.copy(), sums[:, regressors]
    norms = np.linalg.norm(x, axis=0)
    weights[regressors] -= np.linalg.lstsq(x / norms, sums @ left, rcond=None)[0] / norms
    return weights


def _lines(root: Any, weights: FloatArray, rows: Instrumented) -> FloatArray:
    """Return a column for each cluster of a block: a 1, and the entries of its C_i."""
    products = cluster_products(rows, weights @ rows.values).swapaxes(0, 1)
    n_clusters = products.shape[-1]
    whitened = root @ products.reshape(len(products), -1)
    return np.vstack([np.ones(n_clusters), whitened.reshape(-1, n_clusters)])


def _listed(lines: Any, rows: Instrumented) -> tuple[list[FloatArray]]:
    found = lines(rows)
    return ([found[:, found[1:].any(axis=0)]],)


def _gram(lines: Any, rows: Instrumented) -> tuple[FloatArray]:
    found = lines(rows)
    return (found @ found.T,)


def _root(gram: FloatArray) -> FloatArray:
    """Return L with as few columns as can be, such that L L' is `gram`."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    factor, pivots, rank, _ = lapack.dpstrf(gram / scale / scale[:, None], lower=True)
    return np.tril(factor)[np.argsort(pivots), :rank] * scale[:, None]
