"""Read the covariance options of least squares, whose clusters need not nest entities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from paneldyn._options import whole_number
from paneldyn._typing import IntArray, Seed
from paneldyn.core.covariance import (
    CovarianceChoice,
    choose_covariance,
    cluster_column,
    cluster_dimensions,
)
from paneldyn.core.model import PanelModel
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.errors import PanelDataError, listing
from paneldyn.panel.frame import factorize
from paneldyn.panel.labels import label_doubts

LeastSquaresCov: TypeAlias = Literal[
    "robust", "unadjusted", "clustered", "driscoll_kraay", "bootstrap"
]


class Dimension(NamedTuple):
    """One way of grouping the rows into clusters.

    Attributes
    ----------
    codes : ndarray or None
        Each row's cluster, on the grid of dates by entities; one column if it depends on the date
        alone. None for the entities, or for the clusters of entities that the rows carry.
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


@dataclass(frozen=True, eq=False)
class Dependence:
    """Which rows' errors may be correlated, and how that is to be allowed for.

    Attributes
    ----------
    choice : CovarianceChoice
        The options that all estimators share, with the clusters that nest entities.
    lags : int or None
        Driscoll and Kraay's bandwidth; None for the rule of thumb.
    """

    choice: CovarianceChoice
    dimensions: tuple[Dimension, ...]
    lags: int | None = None
    small: bool = False

    @property
    def cov_type(self) -> str:
        """The covariance, as it was asked for."""
        return self.choice.cov_type

    @property
    def is_by_entity(self) -> bool:
        """Whether the only clusters are entities, or sets of them."""
        return len(self.dimensions) == 1 and self.dimensions[0].codes is None

    @property
    def spans_dates(self) -> bool:
        """Whether all errors of a date may be correlated."""
        return any(dimension.is_dates for dimension in self.dimensions)


def choose_dependence(
    model: PanelModel,
    cov_type: str,
    clusters: Any,
    lags: int | None,
    small: bool,
    reps: int | None,
    seed: Seed,
    n_jobs: int | None,
    available: Sequence[str] = get_args(LeastSquaresCov),
) -> Dependence:
    """Check the covariance options of `fit` against each other, and against the data."""
    if lags is not None:
        if cov_type != "driscoll_kraay":
            raise ValueError("lags= applies only to cov_type='driscoll_kraay'.")
        lags = whole_number("lags", lags, minimum=0)

    def choose(cov_type: str, clusters: Any) -> CovarianceChoice:
        return choose_covariance(
            model, cov_type, clusters, reps, seed, n_jobs, small=small, available=available
        )

    if cov_type != "clustered" or clusters is None:
        choice = choose(cov_type, clusters)
        only = _dates(model) if cov_type == "driscoll_kraay" else Dimension(choice.cluster_name)
        return Dependence(choice, (only,), lags, small)
    choice = replace(choose("robust", None), cov_type="clustered")
    read = _on_dask if isinstance(model.design, PartitionedDesign) else _in_memory
    choice, dimensions = read(model, choice, cluster_dimensions(clusters))
    return Dependence(choice, tuple(dimensions), None, small)


def _dates(model: PanelModel) -> Dimension:
    calendar = model.design.panel.calendar
    labels = dict(zip(calendar.positions.tolist(), calendar.labels, strict=True))
    return Dimension(str(calendar.name), np.arange(len(calendar))[:, None], False, labels)


def _on_dask(
    model: PanelModel, choice: CovarianceChoice, names: list[Any]
) -> tuple[CovarianceChoice, list[Dimension]]:
    """Take the dates, and one column whose clusters each fit into a partition."""
    if not all(isinstance(name, str) for name in names):
        raise PanelDataError("On Dask, clusters= must be the name of a column, or a list of names.")
    time = model._keys[1]
    others = [name for name in dict.fromkeys(names) if name != time]
    if len(others) > 1:
        raise PanelDataError(
            f"On Dask, clusters= takes the time column and one column that nests entities, not "
            f"both of {listing(others)}. Fit on data.compute()."
        )
    dimensions = [_dates(model) if n == time else Dimension(n) for n in dict.fromkeys(names)]
    if others:
        choice = replace(choice, clusters=others[0], cluster_name=others[0])
    return choice, dimensions


def _in_memory(
    model: PanelModel, choice: CovarianceChoice, clusters: list[Any]
) -> tuple[CovarianceChoice, list[Dimension]]:
    """Read the dimensions. The first that nests entities goes into `choice`."""
    design, dimensions = model.design, []
    for values in (cluster_column(model._frame, given) for given in clusters):
        codes, labels = factorize(values)
        name, grid = str(values.name), design.panel.to_grid(codes, -1)
        choice = replace(choice, doubts=(*choice.doubts, *label_doubts(labels, name, "clusters")))
        if choice.clusters is None and _is_constant(grid, axis=0):
            choice = replace(choice, clusters=grid.max(axis=0), cluster_name=name)
            dimensions.append(Dimension(name))
        elif _is_constant(grid, axis=1):
            dimensions.append(Dimension(name, grid.max(axis=1, keepdims=True), False, labels))
        else:
            nests = _is_constant(np.where(design.complete, grid, -1), axis=0)
            dimensions.append(Dimension(name, grid, nests, labels))
    return choice, dimensions


def _is_constant(grid: IntArray, axis: int) -> bool:
    """Say whether the codes that are not missing never change along an axis."""
    return bool(((grid == grid.max(axis=axis, keepdims=True)) | (grid < 0)).all())
