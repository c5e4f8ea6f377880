"""The reader of `clusters=`, for every estimator."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray
from paneldyn.core.model import PanelModel
from paneldyn.design import Design
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.design.selection import by_row
from paneldyn.errors import PanelDataError, listing
from paneldyn.panel import column
from paneldyn.panel.frame import factorize
from paneldyn.panel.labels import label_doubts

_MOST_DIMENSIONS = 3
LEAST_SQUARES_ONLY = (
    "only in pooled, within and local_projections. The other estimators filter or weigh each "
    "entity's dates together, so their clusters must hold whole entities."
)


class Dimension(NamedTuple):
    """One way of grouping the rows into clusters.

    Attributes
    ----------
    codes : ndarray or None
        Each row's cluster, on the grid of dates by entities; one column if it depends on the date
        alone. None if the clusters are the entities, or the groups of entities in
        `Clustering.nested`.
    nests : bool
        Whether all rows of an entity in the sample are in one cluster.
    labels : sequence or dict
        The name of each code.
    """

    name: str
    codes: IntArray | None = None
    nests: bool = True
    labels: Any = ()

    @property
    def is_dates(self) -> bool:
        """Whether each cluster is a set of whole dates."""
        return self.codes is not None and self.codes.shape[1] == 1


class Clustering(NamedTuple):
    """All dimensions of `clusters=`, with any warnings about their labels.

    `nested` and `name` belong to the first dimension that nests entities. `nested` has a code for
    each entity, or on Dask is the column's name.
    """

    dimensions: tuple[Dimension, ...]
    nested: IntArray | str | None = None
    name: str = "entity"
    doubts: tuple[str, ...] = ()


def read_clusters(model: PanelModel, clusters: Any, *, must_nest: bool = True) -> Clustering:
    """Read columns' names, Series or arrays. A Series is aligned by its index, as `weights=` is.

    With `must_nest` there may be only one dimension, and its clusters must hold whole entities.
    """
    given = _split(clusters)
    if must_nest and len(given) > 1:
        raise PanelDataError(
            "clusters= must name one column here. Multiway clustering needs cov_type='clustered', "
            "and is available " + LEAST_SQUARES_ONLY
        )
    design = model.design
    if isinstance(design, PartitionedDesign):
        return _on_dask(model, given, must_nest)
    dimensions, nested, nested_name, doubts = [], None, "entity", []
    for values in (_row_values(model._frame, each) for each in given):
        codes, labels = factorize(values)
        name = str(values.name)
        doubts += list(label_doubts(labels, name, "clusters"))
        grid = _entity_codes(design, values)[None] if must_nest else design.panel.to_grid(codes, -1)
        if nested is None and _is_constant(grid, axis=0):
            nested, nested_name = grid.max(axis=0), name
            dimensions.append(Dimension(name))
        elif _is_constant(grid, axis=1):
            dimensions.append(Dimension(name, grid.max(axis=1, keepdims=True), False, labels))
        else:
            nests = _is_constant(np.where(design.complete, grid, -1), axis=0)
            dimensions.append(Dimension(name, grid, nests, labels))
    return Clustering(tuple(dimensions), nested, nested_name, tuple(doubts))


def dates_dimension(model: PanelModel) -> Dimension:
    """Return the dimension in which each date is a cluster."""
    calendar = model.design.panel.calendar
    labels = dict(zip(calendar.positions.tolist(), calendar.labels, strict=True))
    return Dimension(str(calendar.name), np.arange(len(calendar))[:, None], False, labels)


def _split(clusters: Any) -> list[Any]:
    """Split `clusters=` into its dimensions: each is a column's name, or a value for each row."""
    if isinstance(clusters, pd.DataFrame) and clusters.shape[1]:
        return [values for _, values in clusters.items()]
    # A longer list holds the rows' values.
    if isinstance(clusters, list | tuple) and 0 < len(clusters) <= _MOST_DIMENSIONS:
        return list(clusters)
    return [clusters]


def _row_values(frame: pd.DataFrame | None, clusters: Any) -> pd.Series:
    """Return each row's cluster in one dimension."""
    if frame is None:
        raise PanelDataError(
            "A loaded model has no frame to take clusters from. Create the model again from the "
            "data."
        )
    if isinstance(clusters, Hashable):
        return column(frame, clusters, "clusters")
    if not isinstance(clusters, pd.Series) and np.shape(clusters) == (len(frame),):
        clusters = pd.Series(clusters, frame.index)  # keeps categories and nullable integers
    values = by_row("clusters", clusters, frame)
    return values if values.name else values.rename("clusters")


def _entity_codes(design: Design, values: pd.Series) -> IntArray:
    """Return each entity's cluster, and raise if an entity in the sample has none or several."""
    codes = design.panel.group_codes(values, design.subset)
    if (unplaced := (codes < 0) & design.complete.any(axis=0)).any():
        raise PanelDataError(
            f"The cluster {values.name!r} is missing for the entities "
            f"{listing(design.panel.entities[unplaced])}. Give each of them a value."
        )
    return codes


def _on_dask(model: PanelModel, names: list[Any], must_nest: bool) -> Clustering:
    """Take the dates, and one column whose clusters each fit into a partition."""
    if not all(isinstance(name, str) for name in names):
        raise PanelDataError("On Dask, clusters= must be the name of a column, or a list of names.")
    names, time = list(dict.fromkeys(names)), None if must_nest else model._keys[1]
    others = [name for name in names if name != time]
    if len(others) > 1:
        raise PanelDataError(
            f"On Dask, clusters= takes the time column and one column that nests entities, not "
            f"both of {listing(others)}. Fit on data.compute()."
        )
    dimensions = tuple(dates_dimension(model) if n == time else Dimension(n) for n in names)
    return Clustering(dimensions, others[0], others[0]) if others else Clustering(dimensions)


def _is_constant(grid: IntArray, axis: int) -> bool:
    """Say whether the codes that are not missing never change along an axis."""
    return bool(((grid == grid.max(axis=axis, keepdims=True)) | (grid < 0)).all())
