"""A formula evaluated on the partitions of a Dask frame, with the same columns in each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial, wraps
from itertools import chain
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from paneldyn._options import flag
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.design.build import Levels, find_levels, time_effect_grids
from paneldyn.design.compiled import compiled
from paneldyn.design.conditions import check_labels, compared_labels
from paneldyn.design.design import Design, RowsOf
from paneldyn.design.doubts import Method, with_doubts
from paneldyn.design.partitioned_selection import selection_on_dask
from paneldyn.design.partitions import Partitions, empty_frame, showing_reads
from paneldyn.design.rowwise import rowwise_inputs
from paneldyn.design.selection import Selection
from paneldyn.errors import FormulaError, PanelDataError
from paneldyn.formula.spec import Specification, Variable
from paneldyn.panel import Frequency, Panel, column
from paneldyn.panel.frame import factorize, names_in, refuse_numbers_as_text
from paneldyn.panel.grid import shift
from paneldyn.panel.labels import label_doubts
from paneldyn.panel.survey import Survey

T = TypeVar("T")
Keys = tuple[Hashable | None, Hashable | None, Frequency]

_NO_ENTITIES = np.zeros(0, dtype=np.intp)
_MOST_NOTES = 8


@dataclass(frozen=True, eq=False)
class _Recipe:
    """How a worker turns a partition into a design."""

    build: Callable[[pd.DataFrame, Panel], Design]
    dummies: Mapping[str, FloatArray]
    lags: tuple[tuple[str, int], ...] = ()
    cluster: Hashable | None = None

    def run(self, function: Callable[..., T], frame: pd.DataFrame, panel: Panel) -> T:
        design = self.build(frame, panel)
        design = _with_time_effects(design, self.dummies).with_lags(self.lags)
        if self.cluster is None:
            return function(design, None)
        values = column(frame, self.cluster)
        codes, labels = factorize(values)
        # The shuffle sends twin labels to one partition, so a check of each partition finds all.
        label_doubts(labels, self.cluster, "clusters")
        if (codes < 0).any():
            raise PanelDataError(
                f"On Dask, the cluster {self.cluster!r} must be on every row. Fill in its missing "
                "values."
            )
        return function(design, panel.group_codes(values))


@dataclass(frozen=True)
class _Census:
    """Totals over all partitions. `template` is a design with the columns but no entities."""

    template: Design
    dates: BoolArray
    coded_dates: BoolArray  # those that need a time effect
    occupied: BoolArray
    known: dict[str, BoolArray]
    counts: Counter
    n_entities: int
    lost_entities: dict[str, pd.Index]
    survey: Survey


class _FirstLook(NamedTuple):
    """What the first pass finds, with each partition's categoricals coded by its own levels."""

    levels: dict[Variable, Levels | None]
    census: _Census | None  # None unless the partitions' codings agree
    texts: dict[str, pd.Series]  # the distinct values of each term that is a column of labels
    compared: pd.DataFrame  # the distinct rows of the labels that the subset reads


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
        """Build the design, with one calendar, levels and time effects for all partitions."""
        columns, borrowed = rowwise_inputs(spec, names_in(empty_frame(data)), namespace)
        data, selection, selectors, constants = selection_on_dask(selection, data, namespace)
        borrowed |= constants
        split = partial(Partitions.split, data, columns | selectors, keys, checksums={})
        partitions = split()
        build = partial(selection.build_part, spec, namespace=borrowed, full_dummies=full_dummies)
        look = partial(_first_look, spec, selection, borrowed, build)
        found, census, texts, compared = partitions.reduce(look, _merge_looks)
        for code, labels in texts.items():
            refuse_numbers_as_text(labels, code)
        if isinstance(selection.subset, str):
            check_labels(selection.subset, compared, borrowed)
        learned = {variable: levels.coded for variable, levels in found.items() if levels}
        build = partial(build, learned=learned)
        if census is None:
            census = partitions.reduce(partial(_census_of, build), _merge_counts)
        template = census.template
        memory = replace(template.memory, learned=template.memory.learned | learned)
        dummies = time_effect_grids(template.panel, census.coded_dates) if spec.time_effects else {}
        template = _with_time_effects(replace(template, memory=memory), dummies)
        template = with_doubts(template, census.survey)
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
        if design.reduce(_count_entities, lambda counts: sum(counts)) != self.n_entities:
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
        stages = super().row_counts()
        return {k: self.census.counts[k] for k in stages} | {"given": self.partitions.n_rows}

    @property
    def occupied_dates(self) -> BoolArray:
        """The dates at which any entity that has a complete row has data."""
        return self.census.occupied

    def known_dates(self, name: str) -> BoolArray:
        """Say at which dates a column may have a value in any partition."""
        return self.census.known[name] if name in self.census.known else super().known_dates(name)

    def lost_entities(self) -> dict[str, pd.Index]:
        """List the entities of all partitions that have no complete row, by cause."""
        return self.census.lost_entities

    def unused_entities(self, rows_of: RowsOf) -> pd.Index:
        """List the entities whose complete rows an estimator does not use. It takes a pass."""
        return self.reduce(partial(_unused_entities, rows_of), _merge_labels)

    def _mask(self, rows_of: RowsOf) -> None:
        return None

    def with_lags(self, lags: Iterable[tuple[str, int]]) -> Design:
        """Add lagged columns here, and have the partitions add them too."""
        wanted = tuple(lags)
        recipe = replace(self.recipe, lags=self.recipe.lags + wanted)
        known = {
            self.lagged_name(n, lag): shift(self.known_dates(n), lag, False) for n, lag in wanted
        }
        census = replace(self.census, known=known | self.census.known)
        changes: dict[str, Any] = {"recipe": recipe, "census": census}
        return replace(super().with_lags(wanted), **changes)

    def take(self, entities: IntArray) -> Design:
        """Return the columns without data, since the entities stay in the partitions."""
        return self.without_partitions().take(entities)

    def without_partitions(self) -> Design:
        """Return the columns alone: saved results must open without Dask, and without the files."""
        return Design(*self.__reduce__()[1])

    def __reduce__(self) -> tuple:
        return Design, tuple(getattr(self, member.name) for member in fields(Design))


def counting_reads(fit: Method) -> Method:
    """Give a model's `fit` a progress bar for its passes over a Dask frame."""

    @wraps(fit)
    def run(model: Any, *args: Any, **options: Any) -> Any:
        if not isinstance(model.design, PartitionedDesign):
            return fit(model, *args, **options)
        with showing_reads(flag("progress", options.get("progress", True))):
            return fit(model, *args, **options)

    return cast(Method, run)


def _with_time_effects(design: Design, dummies: Mapping[str, FloatArray]) -> Design:
    return replace(design, grids={**design.grids, **dummies}, time_effects=tuple(dummies))


def _first_look(
    spec: Specification,
    selection: Selection,
    namespace: Mapping[str, Any],
    build: Callable[..., Design],
    frame: pd.DataFrame,
    panel: Panel,
) -> _FirstLook:
    chosen = selection.grid(frame, panel, namespace)
    found = find_levels(spec, frame, panel, namespace, chosen, selection.after_filter)
    query = selection.subset if isinstance(selection.subset, str) else ""
    census = None
    # A partition can be too small to code on its own. A real error is raised again in the next
    # pass.
    with suppress(FormulaError, PanelDataError):
        census = _census_of(build, frame, panel)
    return _FirstLook(found, census, _texts(spec, frame), compared_labels(query, frame))


def _texts(spec: Specification, frame: pd.DataFrame) -> dict[str, pd.Series]:
    names, texts = names_in(frame), {}
    for code in {variable.code for variable in spec.variables}:
        name = code if code in names else compiled(code).column
        if name in names and (values := column(frame, name)).dtype.kind == "O":
            texts[code] = values.drop_duplicates()
    return texts


def _merge_looks(values: Iterable[_FirstLook]) -> _FirstLook:
    looks = list(values)
    levels = _merge_levels(look.levels for look in looks)
    counted = [look.census for look in looks if look.census is not None]
    agree = len(counted) == len(looks) and all(
        census.template.columns == counted[0].template.columns
        and all(
            census.template.memory.learned.get(v) == coded for v, coded in _coding(census, levels)
        )
        for census in counted
    )
    texts = {
        code: _distinct([look.texts[code] for look in looks if code in look.texts])
        for code in sorted({code for look in looks for code in look.texts})
    }
    compared = _distinct([look.compared for look in looks])
    return _FirstLook(levels, _merge_counts(counted) if agree else None, texts, compared)


def _distinct(parts: Sequence[Any]) -> Any:
    """Stack the rows of some partitions, without repeats. A categorical stays one."""
    rows = pd.concat(parts, ignore_index=True).drop_duplicates()
    is_coded = parts[0].ndim == 1 and isinstance(parts[0].dtype, pd.CategoricalDtype)
    return rows.astype("category") if is_coded else rows


def _coding(
    census: _Census, levels: Mapping[Variable, Levels | None]
) -> list[tuple[Variable, list[Any]]]:
    """List the common levels of the categoricals that give dummies. Group effects give none."""
    with_columns = {variable for term in census.template.columns for variable in term.variables}
    return [(v, found.coded) for v, found in levels.items() if found and v in with_columns]


def _count_entities(design: Design, _: IntArray | None) -> int:
    return design.n_entities


def _census_of(build: Callable[..., Design], frame: pd.DataFrame, panel: Panel) -> _Census:
    design = build(frame, panel)
    coded_dates = np.zeros(len(design.panel.calendar), dtype=bool)
    for name in design.time_effects:
        coded_dates |= design.grids[name][:, 0] > 0
    return _Census(
        design.take(_NO_ENTITIES),
        design.complete_dates,
        coded_dates,
        design.occupied_dates,
        {name: design.known_dates(name) for name in design.grids.keys() - design.time_effects},
        Counter(design.row_counts()),
        design.n_entities,
        design.lost_entities(),
        panel.survey(design.filled),
    )


def _merge_counts(values: Iterable[_Census]) -> _Census:
    parts = list(values)
    magnitudes: dict[str, float] = {}
    for name, size in chain.from_iterable(part.template.magnitudes.items() for part in parts):
        magnitudes[name] = max(size, magnitudes.get(name, 0.0))
    notes = dict.fromkeys(note for part in parts for note in part.template.notes)
    # A partition wholly inside the subset has `subset=None`, so prefer another as the template.
    template = next((p.template for p in parts if p.template.subset is not None), parts[0].template)
    return _Census(
        replace(template, magnitudes=magnitudes, notes=tuple(notes)[:_MOST_NOTES]),
        np.any([part.dates for part in parts], axis=0),
        np.any([part.coded_dates for part in parts], axis=0),
        np.any([part.occupied for part in parts], axis=0),
        {name: np.any([part.known[name] for part in parts], axis=0) for name in parts[0].known},
        sum((part.counts for part in parts), Counter()),
        sum(part.n_entities for part in parts),
        {
            cause: _merge_labels(part.lost_entities[cause] for part in parts)
            for cause in parts[0].lost_entities
        },
        sum((part.survey for part in parts[1:]), parts[0].survey),
    )


def _unused_entities(rows_of: RowsOf, design: Design, _: IntArray | None) -> pd.Index:
    return design.unused_entities(rows_of)


def _merge_labels(values: Iterable[pd.Index]) -> pd.Index:
    return pd.Index([label for labels in values for label in labels]).sort_values()


def _merge_levels(values: Iterable[dict[Variable, Levels | None]]) -> dict[Variable, Levels | None]:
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
