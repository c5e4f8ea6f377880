"""Which rows' errors may be correlated: the covariance options of least squares, once checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import pandas as pd

from paneldyn._options import whole_number
from paneldyn._typing import IntArray, Seed
from paneldyn.core.clusters import Dimension, dates_dimension, read_clusters
from paneldyn.core.covariance import CovarianceChoice, check_covariance
from paneldyn.core.model import PanelModel
from paneldyn.errors import PanelDataError
from paneldyn.least_squares.engine.rows import Rows

LeastSquaresCov: TypeAlias = Literal[
    "robust", "unadjusted", "clustered", "cosine", "driscoll_kraay", "bootstrap"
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
    small : bool or None
        True for Stata's factor, False for no correction, and None for the CR2 correction.
    """

    choice: CovarianceChoice
    dimensions: tuple[Dimension, ...]
    lags: int | None = None
    small: bool | None = False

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

    @property
    def corrects_leverage(self) -> bool:
        """Whether the residuals are scaled up for the leverage of their cluster or date."""
        has_correction = self.cov_type in ("robust", "clustered", "cosine")
        return self.small is None and has_correction and len(self.dimensions) == 1


def choose_dependence(
    model: PanelModel,
    cov_type: str,
    clusters: Any,
    lags: int | None,
    small: bool | None,
    reps: int | None,
    seed: Seed,
    n_jobs: int | None,
    available: Sequence[str] = get_args(LeastSquaresCov),
    progress: bool = True,
) -> Dependence:
    """Check the covariance options of `fit` against each other, and against the data."""
    if lags is not None:
        if cov_type != "driscoll_kraay":
            raise ValueError("lags= applies only to cov_type='driscoll_kraay'.")
        lags = whole_number("lags", lags, minimum=0)
    factor = False if small is None else small
    choice = check_covariance(model, cov_type, clusters, reps, seed, n_jobs, factor, available)
    choice = choice.showing(progress)
    if clusters is None:
        is_by_date = cov_type in ("cosine", "driscoll_kraay")
        only = dates_dimension(model) if is_by_date else Dimension("entity")
        return Dependence(choice, (only,), lags, small)
    found = read_clusters(model, clusters, must_nest=cov_type == "bootstrap")
    return Dependence(choice.clustered(found), found.dimensions, lags, small)


def cluster_codes(rows: Rows, dimension: Dimension) -> IntArray:
    """Return each row's cluster in one dimension."""
    if dimension.codes is not None:
        codes = rows.read(dimension.codes)
    else:
        codes = rows.entity if rows.clusters is None else rows.clusters[rows.entity]
    if codes.min(initial=0) < 0:
        where = rows.design.panel.describe(rows.to_grid(codes, 0.0) < 0)
        raise PanelDataError(
            f"The cluster {dimension.name!r} is missing at {where}. Fill it in, or leave those "
            "rows out with subset=."
        )
    return codes


def intersection(codes: Sequence[IntArray]) -> IntArray:
    """Give one code to each combination of several codes."""
    joint = codes[0]
    for other in codes[1:]:
        joint = pd.factorize(joint * (other.max(initial=0) + 1) + other)[0]
    return joint
