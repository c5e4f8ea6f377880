"""Influence in, covariance out: the one sandwich behind every robust standard error.

To first order, an estimate's error is a sum over entities of their *influence*, psi_i = P g_i.
The *scores* g_i are an entity's terms in the moments, and the projection P turns moments into
parameters. For clusters c that are independent of each other,

    V = sum_c psi_c psi_c' = P S P',    S = sum_c g_c g_c',

where psi_c and g_c add up the entities of a cluster. The sums run over blocks of entities, so the
scores of all entities are never in memory at once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from paneldyn._typing import FloatArray, IntArray

Sums = TypeVar("Sums", bound=tuple)


@dataclass(frozen=True, eq=False)
class Clusters:
    """The clusters of one block of entities. By default each entity is its own.

    Attributes
    ----------
    sizes : ndarray or None
        The number of entities in each cluster.
    order : ndarray or None
        The entities, sorted by cluster; None if they already are.
    """

    sizes: IntArray | None = None
    order: IntArray | None = None

    @classmethod
    def of(cls, codes: IntArray | None) -> Clusters:
        """Group the entities that share a code."""
        if codes is None:
            return cls()
        return cls(np.unique(codes, return_counts=True)[1], np.argsort(codes, kind="stable"))

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Add up the last axis, which runs over the entities, within each cluster."""
        if self.sizes is None:
            return values
        ordered = values if self.order is None else values.take(self.order, axis=-1)
        return np.add.reduceat(ordered, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def spread(self, values: FloatArray) -> FloatArray:
        """Give each entity the value of its cluster."""
        if self.sizes is None:
            return values
        repeated = np.repeat(values, self.sizes, axis=-1)
        return repeated if self.order is None else repeated.take(np.argsort(self.order), axis=-1)


class Summable(Protocol):
    """A source of blocks of entities. Each block has `clusters`, and none spans two blocks."""

    def total(self, function: Callable[[Any], Sums]) -> Sums:
        """Add up, item by item, the tuples that `function` gives for the blocks."""


class Part(NamedTuple):
    """A block of entities whose data are in memory."""

    entities: slice
    clusters: Clusters = Clusters()


@dataclass(frozen=True, eq=False)
class Parts:
    """The blocks of an estimator that holds its data in arrays."""

    parts: tuple[Part, ...]

    def total(self, function: Callable[[Part], Sums]) -> Sums:
        """Add up, item by item, the tuples that `function` gives for the blocks."""
        return add_up(map(function, self.parts))


def add_up(parts: Iterable[Sums]) -> Sums:
    """Add tuples item by item, in order. Boolean arrays add as `or`."""
    iterator = iter(parts)
    first = next(iterator)
    total = list(first)
    for part in iterator:
        total = [a + b for a, b in zip(total, part, strict=True)]
    return getattr(first, "_make", tuple)(total)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Scores:
    """The terms of an estimator's moments, block by block.

    Attributes
    ----------
    by_entity : callable
        Gives a block's scores, as moments by entities.
    """

    blocks: Summable
    by_entity: Callable[[Any], FloatArray]

    @cached_property
    def covariance(self) -> FloatArray:
        """S, the sum over clusters of the outer products of their scores."""
        return self.blocks.total(partial(_outer_products, self.by_entity, None))[0]

    def sandwich(self, projection: FloatArray) -> FloatArray:
        """Return P S P'. S can be far larger than the result, so it is used only if cached."""
        if "covariance" in vars(self):
            matrix = projection @ self.covariance @ projection.T
            # In a perfect fit, rounding can push a variance of zero below it.
            np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0.0))
            return matrix
        return self.blocks.total(partial(_outer_products, self.by_entity, projection))[0]


@dataclass(frozen=True, eq=False)
class Influence:
    """How each entity moves an estimate.

    Attributes
    ----------
    projection : ndarray or None
        P, as parameters by moments; None if the scores are the influence itself.
    offset : ndarray or None
        What the convention of another program adds to P S P'.

    Examples
    --------
    The influence of a value on a mean is its deviation from the mean, divided by N.

    >>> values = np.array([[1.0, 2.0, 3.0, 6.0]])
    >>> Influence.of((values - 3) / 4, clusters=np.array([0, 0, 1, 1])).covariance
    array([[1.125]])
    """

    scores: Scores
    projection: FloatArray | None = None
    offset: FloatArray | None = None

    @classmethod
    def of(cls, values: FloatArray, clusters: IntArray | None = None) -> Influence:
        """Take an influence that is in memory, with a code of its cluster for each entity.

        `values` is parameters by entities.
        """
        blocks = Parts((Part(slice(None), Clusters.of(clusters)),))
        return cls(Scores(blocks, lambda _: values))

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance of the estimate for independent clusters, with no small-sample factor."""
        if self.projection is None:
            return self.scores.covariance
        matrix = self.scores.sandwich(self.projection)
        matrix = matrix if self.offset is None else matrix + self.offset
        return (matrix + matrix.T) / 2


def _outer_products(
    scores_of: Callable[[Any], FloatArray], projection: FloatArray | None, block: Any
) -> tuple[FloatArray]:
    scores = scores_of(block)
    pooled = block.clusters.pool(scores if projection is None else projection @ scores)
    return (pooled @ pooled.T,)
