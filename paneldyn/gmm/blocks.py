"""Blocks of entities, and sums over them: a block goes in, and a small addable value comes out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from paneldyn._threads import in_threads
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Clusters, Sums, add_up
from paneldyn.formula import Design
from paneldyn.formula.partitioned import PartitionedDesign
from paneldyn.panel.grid import of_entities

# Blocks are sized to stay in the processor's cache, and kept between passes if all are small.
_BLOCK_VALUES = 2**20
_FEWEST_ENTITIES = 128
_KEPT_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Block:
    """The columns of some entities, each an array of dates by entities (or by 1, to broadcast).

    Attributes
    ----------
    filled : ndarray
        Where the entities have data at all.
    clusters : Clusters
        The entities' clusters. A cluster never spans two blocks.
    eligible, kept : ndarray or None
        The subset: as the rows that may enter the filter, or as those that are kept after it.
    """

    grids: Mapping[str, FloatArray]
    filled: BoolArray
    clusters: Clusters = field(default_factory=Clusters)
    eligible: BoolArray | None = None
    kept: BoolArray | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        entities: slice | IntArray = slice(None),
        clusters: Clusters = Clusters(),  # noqa: B008
    ) -> Block:
        """Take some entities of a design that is in memory."""
        grids = {name: of_entities(grid, entities) for name, grid in design.grids.items()}
        subset = None if design.subset is None else of_entities(design.subset, entities)
        masks = (None, subset) if design.subset_after_filter else (subset, None)
        return cls(grids, of_entities(design.filled, entities), clusters, *masks)

    def known(self, names: Iterable[str]) -> BoolArray:
        """Say where all of some columns are known."""
        missing = ~self.filled if self.eligible is None else ~(self.filled & self.eligible)
        for name in names:
            missing |= np.isnan(self.grids[name])
        return ~missing


class Blocks(Protocol):
    """A source of blocks, in memory or elsewhere."""

    def total(self, function: Callable[[Any], Sums]) -> Sums:
        """Add up, item by item, the tuples that `function` gives for the blocks."""

    def prepared(self, prepare: Callable[[Block], Any], values_per_entity: int) -> Blocks:
        """Return the same entities, with `prepare` applied to each block before any function."""


class EntityBlocks:
    """The blocks of a design that is in memory.

    `clusters` has a code for each entity; sums that pool by cluster need it.
    """

    def __init__(
        self,
        design: Design,
        clusters: IntArray | None = None,
        prepare: Callable[[Block], Any] | None = None,
        values_per_entity: int | None = None,
    ) -> None:
        self._design, self._clusters, self._prepare = design, clusters, prepare
        n_dates, n_entities = design.panel.shape
        values_per_entity = values_per_entity or 4 * n_dates
        size = max(_BLOCK_VALUES // values_per_entity, _FEWEST_ENTITIES)
        edges = np.arange(0, n_entities, size)
        if clusters is not None:
            self._order = np.argsort(clusters, kind="stable")
            self._starts = np.unique(clusters[self._order], return_index=True)[1]
            edges = np.unique(self._starts[np.searchsorted(self._starts, edges, "right") - 1])
        self._spans = list(pairwise([*edges, n_entities]))
        self._is_small = n_entities * values_per_entity <= _KEPT_VALUES
        self._kept: dict[int, Any] = {}

    def total(self, function: Callable[[Any], Sums]) -> Sums:
        """Add up, item by item, the tuples that `function` gives for the blocks."""
        if len(self._spans) == 1:
            return function(self._at(0))
        return add_up(in_threads(lambda n: function(self._at(n)), range(len(self._spans))))

    def prepared(self, prepare: Callable[[Block], Any], values_per_entity: int) -> EntityBlocks:
        """Return the same entities, with `prepare` applied to each block before any function."""
        return EntityBlocks(self._design, self._clusters, prepare, values_per_entity)

    def __iter__(self) -> Iterator[Any]:
        return map(self._at, range(len(self._spans)))

    def _at(self, number: int) -> Any:
        if number in self._kept:
            return self._kept[number]
        block = self._block(*self._spans[number])
        return self._kept.setdefault(number, block) if self._is_small else block

    def _block(self, start: int, stop: int) -> Any:
        entities: slice | IntArray = slice(start, stop)
        clusters = Clusters()
        if self._clusters is not None:
            entities = self._order[start:stop]
            starts = self._starts[slice(*np.searchsorted(self._starts, [start, stop]))]
            clusters = Clusters(np.diff(starts, append=stop))
        block = Block.of(self._design, entities, clusters)
        return self._prepare(block) if self._prepare else block


@dataclass(frozen=True, eq=False)
class PartitionBlocks:
    """The blocks of a design on Dask: each partition adds up its own, and Dask adds up those."""

    design: PartitionedDesign
    prepare: Callable[[Block], Any] | None = None
    values_per_entity: int | None = None

    def total(self, function: Callable[[Any], Sums]) -> Sums:
        """Add up, item by item, the tuples that `function` gives for the blocks."""
        task = partial(_partition_total, function, self.prepare, self.values_per_entity)
        return self.design.reduce(task, add_up)

    def prepared(self, prepare: Callable[[Block], Any], values_per_entity: int) -> PartitionBlocks:
        """Return the same entities, with `prepare` applied to each block before any function."""
        return PartitionBlocks(self.design, prepare, values_per_entity)


def _partition_total(
    function: Callable[[Any], Sums],
    prepare: Callable[[Block], Any] | None,
    values_per_entity: int | None,
    design: Design,
    clusters: IntArray | None,
) -> Sums:
    return EntityBlocks(design, clusters, prepare, values_per_entity).total(function)
