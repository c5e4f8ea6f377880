"""Read the covariance options of least squares, whose clusters need not nest entities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from paneldyn._options import whole_number
from paneldyn._typing import Seed
from paneldyn.core.clusters import Dimension, dates_dimension, read_clusters
from paneldyn.core.covariance import CovarianceChoice, check_covariance
from paneldyn.core.model import PanelModel

LeastSquaresCov: TypeAlias = Literal[
    "robust", "unadjusted", "clustered", "driscoll_kraay", "bootstrap"
]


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
    choice = check_covariance(model, cov_type, clusters, reps, seed, n_jobs, small, available)
    if clusters is None:
        only = dates_dimension(model) if cov_type == "driscoll_kraay" else Dimension("entity")
        return Dependence(choice, (only,), lags, small)
    found = read_clusters(model, clusters, must_nest=cov_type == "bootstrap")
    return Dependence(choice.clustered(found), found.dimensions, lags, small)
