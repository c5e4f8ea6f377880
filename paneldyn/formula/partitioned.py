"""A formula evaluated on the partitions of a Dask frame, with the same columns in each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.errors import PanelDataError
from paneldyn.formula.design import Design
from paneldyn.formula.evaluate import Levels, build_design, find_levels, time_effect_grids
from paneldyn.formula.rowwise import rowwise_inputs
from paneldyn.formula.selection import Selection
from paneldyn.formula.spec import Specification, Variable
from paneldyn.panel import Frequency, Panel, column
from paneldyn.panel.frame import factorize, names_in
from paneldyn.panel.partitions import Partitions, empty_frame

T = TypeVar("T")
Keys = tuple[Hashable | None, Hashable | None, Frequency]

_NO_ENTITIES = np.zeros(0, dtype=np.intp)
_MOST_NOTES = 3


@dataclass(frozen=True, eq=False)
class _Recipe:
    """How a worker turns a partition into a design."""

    build: Callable[[pd.DataFrame, Panel], Design]
    dummies: Mapping[str, FloatArray] = field(default_factory=dict)
    lags: tuple[tuple[str, int], ...] = ()
    cluster: Hashable | None = None

    def run(self, function: Callable[..., T], frame: pd.DataFrame, panel: Panel) -> T:
        design = self.build(frame, panel)
        design = _with_time_effects(design, self.dummies).with_lags(self.lags)
        if self.cluster is None:
            return function(design, None)
        values = column(frame, self.cluster)
        if (factorize(values)[0] < 0).any():
            raise PanelDataError(f"On Dask, the cluster {self.cluster!r} must be on every row.")
        return function(design, panel.group_codes(values))


@dataclass(frozen=True)
class _Census:
    """What the partitions have in all. `template` has the columns, and no entities."""

    template: Design
    dates: BoolArray
    known: frozenset[str]
    counts: Counter
    n_entities: int


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedDesign(Design):
    """A design with the columns and the counts of all partitions, and none of their entities."""

    partitions: Partitions
    recipe: _Recipe
    census: _Census
    resplit: Callable[[Hashable], Partitions]

    @classmethod
    def build(
        cls,
        spec: Specification,
        data: Any,
        keys: Keys,
        namespace: Mapping[str, Any],
        selection: Selection,
        full_dummies: bool,
    ) -> PartitionedDesign:
        """Agree the calendar, the levels of the categoricals and the time effects."""
        columns, borrowed = rowwise_inputs(spec, names_in(empty_frame(data)), namespace)
        if selection.subset is not None or selection.weights is not None:
            raise PanelDataError("subset= and weights= do not run on Dask.")
        split = partial(Partitions.split, data, columns, keys)
        partitions = split()
        found = partitions.reduce(partial(find_levels, spec, namespace=borrowed), _merge_levels)
        learned = {variable: levels.coded for variable, levels in found.items() if levels}
        build = partial(
            build_design, spec, namespace=borrowed, learned=learned, full_dummies=full_dummies
        )
        census = partitions.reduce(partial(_Recipe(build).run, _count), _merge_counts)
        template = census.template
        dummies = time_effect_grids(template.panel, census.dates) if spec.time_effects else {}
        template = _with_time_effects(template, dummies)
        recipe = _Recipe(build, dummies)
        return cls(
            **vars(template), partitions=partitions, recipe=recipe, census=census, resplit=split
        )

    def reduce(
        self, function: Callable[[Design, IntArray | None], T], combine: Callable[[Iterable[T]], T]
    ) -> T:
        """Combine the values of `function`, which takes a partition's design and its clusters."""
        return self.partitions.reduce(partial(self.recipe.run, function), combine)

    def clustered(self, name: Hashable) -> PartitionedDesign:
        """Return the same design, in partitions that hold whole clusters."""
        recipe = replace(self.recipe, cluster=name)
        design = replace(self, partitions=self.resplit(name), recipe=recipe)
        if design.reduce(_count, _merge_counts).n_entities != self.n_entities:
            raise PanelDataError(
                f"Clusters must nest entities, but {name!r} changes within an entity. Give each "
                "entity one cluster."
            )
        return design

    @property
    def n_entities(self) -> int:
        """The number of entities in all partitions."""
        return self.census.n_entities

    @property
    def n_complete(self) -> int:
        """The number of complete rows in all partitions."""
        return self.census.counts["complete"]

    @property
    def complete_dates(self) -> BoolArray:
        """The dates at which any partition has a complete row."""
        return self.census.dates

    def row_counts(self) -> dict[str, int]:
        """Count the rows of all partitions."""
        return {**self.census.counts, "given": self.partitions.n_rows}

    def is_ever_known(self, name: str) -> bool:
        """Say whether a column has a value in any partition."""
        return name in self.census.known

    def with_lags(self, lags: Iterable[tuple[str, int]]) -> Design:
        """Add lagged columns here, and have the partitions add them too."""
        wanted = tuple(lags)
        recipe = replace(self.recipe, lags=self.recipe.lags + wanted)
        return replace(super().with_lags(wanted), recipe=recipe)  # type: ignore[call-arg]

    def take(self, entities: IntArray) -> Design:
        """Return the columns without the data, which is all that can be taken."""
        return self.without_partitions().take(entities)

    def without_partitions(self) -> Design:
        """Return the columns alone: saved results must open without Dask, and without the files."""
        return Design(*self.__reduce__()[1])

    def __reduce__(self) -> tuple:
        return Design, tuple(getattr(self, member.name) for member in fields(Design))


def _with_time_effects(design: Design, dummies: Mapping[str, FloatArray]) -> Design:
    return replace(design, grids={**design.grids, **dummies}, time_effects=tuple(dummies))


def _count(design: Design, _: IntArray | None) -> _Census:
    known = frozenset(filter(design.is_ever_known, design.grids))
    counts = Counter(design.row_counts())
    template = design.take(_NO_ENTITIES)
    return _Census(template, design.complete_dates, known, counts, design.n_entities)


def _merge_counts(values: Iterable[_Census]) -> _Census:
    parts = list(values)
    magnitudes: dict[str, float] = {}
    for name, size in chain.from_iterable(part.template.magnitudes.items() for part in parts):
        magnitudes[name] = max(size, magnitudes.get(name, 0.0))
    notes = tuple(note for part in parts for note in part.template.notes)[:_MOST_NOTES]
    return _Census(
        replace(parts[0].template, magnitudes=magnitudes, notes=notes),
        np.logical_or.reduce([part.dates for part in parts]),
        frozenset().union(*(part.known for part in parts)),
        sum((part.counts for part in parts), Counter()),
        sum(part.n_entities for part in parts),
    )


def _merge_levels(
    values: Iterable[dict[Variable, Levels | None]],
) -> dict[Variable, Levels | None]:
    parts = list(values)
    merged: dict[Variable, Levels | None] = {}
    for variable in dict.fromkeys(chain.from_iterable(parts)):
        found = [part[variable] for part in parts if variable in part]
        coded = [levels for levels in found if levels is not None]
        if coded and len(coded) < len(found):
            raise PanelDataError(
                f"{variable} holds numbers in some partitions and text in others. Give it one type."
            )
        merged[variable] = _union(coded) if coded else None
    return merged


def _union(parts: Sequence[Levels]) -> Levels:
    """Keep an order that all partitions declare, or else sort the levels as pandas does."""
    declared = parts[0].declared
    if any(part.declared != declared for part in parts):
        labels = pd.Series([label for part in parts for label in part.declared], dtype=object)
        declared = pd.Categorical(labels).categories.tolist()
    seen = {label for part in parts for label in part.seen}
    return Levels(declared, [label for label in declared if label in seen])
