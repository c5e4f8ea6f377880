"""Blocks of entities, and sums over them: a block goes in, and a small addable value comes out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Clusters, Sums, add_up
from paneldyn.design import Design
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.gmm.engine.stand_ins import stand_in_grids
from paneldyn.panel.grid import of_entities

# Blocks are sized to stay in the processor's cache, and kept between passes if all are small.
_BLOCK_VALUES = 2**20
_FEWEST_ENTITIES = 128
_KEPT_VALUES = 2**22
_BUFFER_VALUES = 512
# The pilot is a subsample of about this many entities. A panel up to twice this size is used whole.
_PILOT_ENTITIES = 300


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
        The subset, if it applies before the filter (`eligible`) or after the filter (`kept`).
    weights : ndarray or None
        The weight of each row.
    entities : Index or None
        The entities' labels.
    """

    grids: Mapping[str, FloatArray]
    filled: BoolArray
    clusters: Clusters = field(default_factory=Clusters)
    eligible: BoolArray | None = None
    kept: BoolArray | None = None
    weights: FloatArray | None = None
    entities: pd.Index | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        entities: slice | IntArray = slice(None),
        clusters: Clusters = Clusters(),  # noqa: B008
    ) -> Block:
        """Take some entities of a design that is in memory."""
        whole = cls(
            design.grids,
            design.filled,
            eligible=None if design.subset_after_filter else design.subset,
            kept=design.subset if design.subset_after_filter else None,
            weights=design.weights,
            entities=design.panel.entities,
        )
        return whole.take(entities, clusters)

    def take(self, entities: slice | IntArray, clusters: Clusters) -> Block:
        """Return the block of some of these entities."""
        optional = (self.eligible, self.kept, self.weights)
        eligible, kept, weights = (g if g is None else of_entities(g, entities) for g in optional)
        grids = {name: of_entities(grid, entities) for name, grid in self.grids.items()}
        labels = None if self.entities is None else self.entities[entities]
        filled = of_entities(self.filled, entities)
        return Block(grids, filled, clusters, eligible, kept, weights, labels)

    @property
    def subset(self) -> BoolArray | None:
        """The rows that may be observations; None if all may."""
        return self.eligible if self.kept is None else self.kept

    def known(self, names: Iterable[str]) -> BoolArray:
        """Say which rows may enter the filter, and have all of some columns."""
        missing = ~self.filled if self.eligible is None else ~(self.filled & self.eligible)
        for name in names:
            missing |= np.isnan(self.grids[name])
        return ~missing

    def in_subset(self, rows: BoolArray) -> BoolArray:
        """Drop the filtered rows whose date is outside the subset."""
        return rows if self.kept is None else rows & self.kept


Prepare: TypeAlias = Callable[[Block], Any]


class Blocks(ABC):
    """A source of blocks, in memory or elsewhere. Each call of `total` is a pass over the data."""

    design: Design

    def __init__(self, prepare: Prepare | None, values_per_entity: int | None) -> None:
        self._prepare, self._values_per_entity = prepare, values_per_entity
        self._waiting: list[_Deferred] = []

    def total(self, function: Callable[[Any], Sums]) -> Sums:
        """Add up, item by item, the tuples that `function` gives for the blocks."""
        if not self._waiting:
            return self._total(function)
        waiting, self._waiting = self._waiting, []
        own, *others = self._total(partial(_each, [function, *(w.function for w in waiting)]))
        for deferred, parcel in zip(waiting, others, strict=True):
            deferred.sums = parcel.sums
        return own.sums

    def along(self, function: Callable[[Any], Sums]) -> Callable[[], Sums]:
        """Compute `function` during the next pass over the data. Call the result for its sums."""
        self._waiting.append(_Deferred(function))
        return partial(self._collect, self._waiting[-1])

    def _collect(self, deferred: _Deferred) -> Any:
        if deferred.sums is None:  # no pass has come
            self._waiting = [other for other in self._waiting if other is not deferred]
            deferred.sums = self.total(deferred.function)
        return deferred.sums

    @abstractmethod
    def _total(self, function: Callable[[Any], Sums]) -> Sums: ...

    @abstractmethod
    def prepared(self, prepare: Prepare, values_per_entity: int) -> Blocks:
        """Return the same entities, with `prepare` applied to each block before any function."""

    @property
    @abstractmethod
    def pilot(self) -> Any:
        """The blocks of a few hundred entities in whole clusters, the same in every run."""

    def sample(self, n_entities: int) -> ListedBlocks:
        """Return about `n_entities` in whole clusters, or none if that would read the data."""
        return ListedBlocks([], None)

    def stand_ins(self, names: Collection[str]) -> Block | None:
        """Return a few entities with the same mean cross products as all, if that saves a pass."""
        return None


@dataclass(eq=False)
class _Deferred:
    """A function that waits for a pass over the data, and then its sums."""

    function: Callable[[Any], tuple]
    sums: tuple | None = None


@dataclass(frozen=True)
class _Parcel:
    """The sums of one function, as one item among those of others."""

    sums: Any

    def __add__(self, other: _Parcel) -> _Parcel:
        return _Parcel(add_up([self.sums, other.sums]))


def _each(functions: Sequence[Callable[[Any], tuple]], block: Any) -> tuple[_Parcel, ...]:
    return tuple(_Parcel(function(block)) for function in functions)


class EntityBlocks(Blocks):
    """The blocks of a design that is in memory.

    `clusters` has a code for each entity; sums that pool by cluster need it.
    """

    def __init__(
        self,
        design: Design,
        clusters: IntArray | None = None,
        prepare: Prepare | None = None,
        values_per_entity: int | None = None,
    ) -> None:
        super().__init__(prepare, values_per_entity)
        self.design, self._clusters = design, clusters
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

    def _total(self, function: Callable[[Any], Sums]) -> Sums:
        # A small buffer stops NumPy from copying the short rows of a broadcast through the buffer.
        before = np.setbufsize(_BUFFER_VALUES)
        try:
            return add_up(map(function, self))
        finally:
            np.setbufsize(before)

    def prepared(self, prepare: Prepare, values_per_entity: int) -> EntityBlocks:
        """Return the same entities, with `prepare` applied to each block before any function."""
        return EntityBlocks(self.design, self._clusters, prepare, values_per_entity)

    @property
    def pilot(self) -> Blocks | ListedBlocks:
        """The blocks of a few hundred entities in whole clusters, the same in every run."""
        return self if _pilot_rate(self.design.n_entities) == 1 else self._drawn

    @cached_property
    def _drawn(self) -> ListedBlocks:
        return self.sample(_PILOT_ENTITIES)

    def sample(self, n_entities: int) -> ListedBlocks:
        """Return about `n_entities` in whole clusters, the same in every run."""
        rate = n_entities / self.design.n_entities
        codes = np.arange(self.design.n_entities) if self._clusters is None else self._clusters + 1
        chosen = np.flatnonzero(np.random.default_rng(0).random(codes.max() + 1)[codes] < rate)
        chosen = chosen[np.argsort(codes[chosen], kind="stable")]
        sizes = None if self._clusters is None else np.unique(codes[chosen], return_counts=True)[1]
        found = [Block.of(self.design, chosen, Clusters(sizes))] if len(chosen) else []
        return ListedBlocks(found, self._prepare)

    def stand_ins(self, names: Collection[str]) -> Block | None:
        """Return a few entities with the same mean cross products as all, if that saves a pass."""
        if self._clusters is not None or (grids := stand_in_grids(self.design, names)) is None:
            return None
        count = max(grid.shape[1] for grid in grids.values())
        return Block(grids, self.design.filled[:, :count])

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
        block = Block.of(self.design, entities, clusters)
        return self._prepare(block) if self._prepare else block


class PartitionBlocks(Blocks):
    """The blocks of a design on Dask: each partition adds up its own, and Dask adds up those."""

    design: PartitionedDesign

    def __init__(
        self,
        design: PartitionedDesign,
        prepare: Prepare | None = None,
        values_per_entity: int | None = None,
    ) -> None:
        super().__init__(prepare, values_per_entity)
        self.design = design
        # Collect the pilot during the first pass, to avoid reading the partitions once more.
        self._caught = _Deferred(partial(_thinned, _pilot_rate(design.n_entities)))
        self._waiting.append(self._caught)

    def _total(self, function: Callable[[Any], Sums]) -> Sums:
        task = partial(_partition_total, function, self._prepare, self._values_per_entity)
        return self.design.reduce(task, add_up)

    def prepared(self, prepare: Prepare, values_per_entity: int) -> PartitionBlocks:
        """Return the same entities, with `prepare` applied to each block before any function."""
        return PartitionBlocks(self.design, prepare, values_per_entity)

    @cached_property
    def pilot(self) -> ListedBlocks:
        """The blocks of a few hundred entities in whole clusters, the same in every run."""
        return ListedBlocks(self._collect(self._caught)[0], self._prepare)


class ListedBlocks:
    """A few small blocks. There may be none, if clusters are large; `total` then cannot be used."""

    def __init__(self, blocks: Sequence[Block], prepare: Prepare | None) -> None:
        self.blocks = [prepare(block) if prepare else block for block in blocks]

    def total(self, function: Callable[[Any], Sums]) -> Sums:
        """Add up, item by item, the tuples that `function` gives for the blocks."""
        return add_up(map(function, self.blocks))

    def __bool__(self) -> bool:
        return bool(self.blocks)


def _pilot_rate(n_entities: int) -> float:
    return 1.0 if n_entities <= 2 * _PILOT_ENTITIES else _PILOT_ENTITIES / n_entities


def _thinned(rate: float, rows: Any) -> tuple[list[Block]]:
    """Keep each cluster with the chance `rate`, by the hash of its first entity's label."""
    block = getattr(rows, "block", rows)
    sizes = block.clusters.sizes
    leaders = block.entities if sizes is None else block.entities[np.cumsum(sizes) - sizes]
    is_drawn = pd.util.hash_array(leaders.to_numpy()) / 2.0**64 <= rate
    chosen = np.flatnonzero(block.clusters.spread(is_drawn))
    clusters = Clusters(None if sizes is None else sizes[is_drawn])
    return ([block.take(chosen, clusters)] if len(chosen) else [],)


def _partition_total(
    function: Callable[[Any], Sums],
    prepare: Prepare | None,
    values_per_entity: int | None,
    design: Design,
    clusters: IntArray | None,
) -> Sums:
    return EntityBlocks(design, clusters, prepare, values_per_entity).total(function)
