"""The options of `fit` that choose a covariance, and the path from an influence to the matrix."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of
from paneldyn._typing import BoolArray, FloatArray, IntArray, Seed
from paneldyn.core.clusters import LEAST_SQUARES_ONLY, Clustering, read_clusters
from paneldyn.core.influence import Influence
from paneldyn.core.model import PanelModel
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, listing
from paneldyn.inference.cr2 import CombinationDf
from paneldyn.inference.resampling import (
    DEFAULT_REPS,
    ByCounts,
    Draws,
    bootstrap_options,
    resample_entities,
)
from paneldyn.storage.record import saved

T = TypeVar("T")
# An estimator, as a function of a model and of its entities' clusters (or None).
Refit: TypeAlias = Callable[[Any, IntArray | None], T]
CovType: TypeAlias = Literal["robust", "unadjusted", "clustered", "bootstrap", "doubly_corrected"]

# The covariances that an estimator offers unless it lists others.
COV_TYPES: tuple[str, ...] = ("robust", "unadjusted", "clustered", "bootstrap")
FEW_CLUSTERS = 20
FITS_EXACTLY = "The model fits exactly, so its standard errors and tests are rounding error."


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of the estimates, and how to use and describe it.

    Attributes
    ----------
    df : int or None
        The degrees of freedom of t and F tests; None for normal and chi-squared ones.
    draws : DataFrame or None
        The bootstrap's estimates.
    warnings : tuple of str
        The warnings that the fit issues about this covariance.
    why_negative : str
        How a variance can come out below zero, and what to do then.
    n_clusters, n_effect_clusters : int or None
        The number of entities or clusters behind a robust covariance. `n_effect_clusters` is the
        number behind the standard errors of the time effects, if it differs.
    coefficient_df : ndarray or None
        Degrees of freedom that differ by coefficient, as Bell and McCaffrey's do.
    combination_df : tuple or None
        The terms that give degrees of freedom for weighted sums of the coefficients; see
        `inference.cr2`.
    hotelling : bool
        Whether joint tests refer W (df - q + 1) / (q df) to F(q, df - q + 1).
    withheld : dict
        For each coefficient that has an estimate but no standard error, the reason.
    df_resid : int or None
        The rows less all estimated and absorbed effects, if that is not the rows less the
        coefficients.
    """

    matrix: FloatArray
    cov_type: str
    description: str
    df: int | None = None
    draws: pd.DataFrame | None = None
    warnings: tuple[str, ...] = field(default=())
    why_negative: str = (
        "Windmeijer's correction can fail in this way if the weight matrix is singular: use fewer "
        "instruments, or one step."
    )
    n_clusters: int | None = None
    n_effect_clusters: int | None = None
    coefficient_df: FloatArray | None = None
    hotelling: bool = False
    withheld: Mapping[str, str] = field(default_factory=dict)
    df_resid: int | None = None
    combination_df: CombinationDf | None = None

    @classmethod
    def of_draws(
        cls, draws: Draws[FloatArray], names: pd.Index, kind: str, df: int | None = None
    ) -> Covariance:
        """Take the spread of a bootstrap's estimates, with a warning about any that failed."""
        draws.require_most()
        table = pd.DataFrame(np.array(list(draws.values.values())), list(draws.values), names)
        description = f"bootstrap, {len(table):,} {kind}"
        failures = (draws.describe_failures(),) if draws.failures else ()
        return cls(table.cov().to_numpy(), "bootstrap", description, df, table, failures)


@saved
@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """The checked options of `fit` that concern the covariance.

    Attributes
    ----------
    clusters : ndarray, str or None
        A code for each entity, or on Dask the column's name; None if each is its own cluster.
    doubts : tuple of str
        Warnings about the clusters' labels.
    """

    cov_type: str = "robust"
    clusters: Any = None
    cluster_name: str = "entity"
    reps: int = DEFAULT_REPS
    seed: Seed = None
    n_jobs: int | None = None
    doubts: tuple[str, ...] = ()
    progress: bool = True

    def clustered(self, found: Clustering) -> CovarianceChoice:
        """Return the same options, with the clusters that nest entities."""
        return replace(self, clusters=found.nested, cluster_name=found.name, doubts=found.doubts)

    def showing(self, progress: bool) -> CovarianceChoice:
        """Return the same options, with or without a progress bar for a long run."""
        return replace(self, progress=flag("progress", progress))

    def units(self, design: Design) -> IntArray:
        """Code each entity by the unit that is resampled, or -1 if it has no complete row."""
        in_sample = np.any(design.complete, axis=0)
        codes = np.arange(len(in_sample)) if self.clusters is None else self.clusters
        return np.where(in_sample, codes, -1)

    def count(self, design: Design) -> int:
        """Count the entities or clusters that have a complete row."""
        return len(set(self.units(design).tolist()) - {-1})

    def covariance(
        self,
        model: PanelModel,
        params: pd.Series,
        *,
        influence: Callable[[], Influence],
        refit: Refit[pd.Series],
        classical: Callable[[], FloatArray] | None = None,
        n_clusters: int | None = None,
        remark: str = "",
        by_counts: Callable[[], ByCounts[FloatArray] | None] | None = None,
    ) -> Covariance:
        """Return the chosen covariance of `params`. Only the functions that it needs are called.

        Parameters
        ----------
        influence : callable
            Gives the influence of the entities, grouped by `clusters`.
        refit : callable
            The estimator that gave `params`, as a function of a model and its clusters.
        classical : callable, optional
            Gives the "unadjusted" covariance, if the estimator has one.
        n_clusters : int, optional
            The clusters in the estimation, if not all that have a complete row.
        remark : str
            Text to append to the description of a robust covariance.
        by_counts : callable, optional
            Gives the faster form of `refit`, if this fit has one.
        """
        if self.cov_type == "unadjusted" and classical is not None:
            return Covariance(classical(), self.cov_type, "unadjusted")
        if n_clusters is None:
            n_clusters = self.count(model.design)
        self.require_two(n_clusters)
        few: tuple[str, ...] = ()
        if self.clusters is not None and n_clusters < FEW_CLUSTERS:
            few = (few_clusters(f"{n_clusters} of {self.cluster_name}"),)
        if self.cov_type == "bootstrap":
            found = self.bootstrap(model, params, refit, by_counts() if by_counts else None)
            return replace(found, warnings=(*few, *found.warnings))
        counted = "" if self.clusters is None else f"{n_clusters:,} clusters"
        words = (f"robust, clustered by {self.cluster_name}", counted, remark)
        description = ", ".join(filter(None, words))
        matrix = influence().covariance
        return Covariance(
            matrix, self.cov_type, description, warnings=(*self.doubts, *few), n_clusters=n_clusters
        )

    def bootstrap(
        self,
        model: PanelModel,
        params: pd.Series,
        refit: Refit[pd.Series],
        by_counts: ByCounts[FloatArray] | None = None,
    ) -> Covariance:
        """Return the spread of the estimates that `refit` gives on resamples."""
        draws = self.resample(model, partial(_same_columns, refit, params.index), by_counts)
        found = Covariance.of_draws(draws, params.index, f"resamples by {self.cluster_name}")
        warnings = (*self.doubts, *found.warnings)
        return replace(found, warnings=warnings, n_clusters=self.count(model.design))

    def resample(
        self, model: PanelModel, refit: Refit[T], by_counts: ByCounts[T] | None = None
    ) -> Draws[T]:
        """Call `refit` on resamples of the entities, or of whole clusters.

        Each resample gets its own clusters, so that a weight matrix which depends on them is
        estimated as it was in the fit. A cluster that is drawn twice counts as two. `by_counts`
        gives the same values faster, for the resamples that it can take.
        """
        units, leaders = self.units(model.design_with_data()), None
        if self.clusters is not None:
            leaders = np.zeros(len(units), dtype=bool)
            leaders[np.unique(units, return_index=True)[1]] = True
        task = partial(_on_resample, model, refit, leaders)
        return resample_entities(
            task,
            units,
            reps=self.reps,
            seed=self.seed,
            n_jobs=self.n_jobs,
            progress=self.progress,
            by_counts=by_counts,
        )

    def require_two(self, n_clusters: int) -> None:
        """Raise unless there are two entities or clusters to compare."""
        if n_clusters >= 2:
            return
        if self.clusters is None:
            raise IdentificationError(
                "Robust standard errors need at least two entities or clusters, and the sample "
                "has one. Use cov_type='unadjusted'."
            )
        raise IdentificationError(
            f"All entities are in one cluster of {self.cluster_name!r}, and standard errors need "
            "at least two entities or clusters. Use smaller clusters."
        )


def few_clusters(counted: str) -> str:
    """Word the warning about fewer than `FEW_CLUSTERS` clusters."""
    return (
        f"There are few clusters, only {counted}, so the standard errors tend to be too small. Use "
        f"smaller clusters, so that there are {FEW_CLUSTERS} or more."
    )


def choose_covariance(
    model: PanelModel,
    cov_type: str,
    clusters: Any,
    reps: int | None,
    seed: Seed,
    n_jobs: int | None,
    *,
    small: bool = False,
    available: Sequence[str] = COV_TYPES,
) -> CovarianceChoice:
    """Check the covariance options of `fit`, and read clusters that must nest entities."""
    choice = check_covariance(model, cov_type, clusters, reps, seed, n_jobs, small, available)
    return choice if clusters is None else choice.clustered(read_clusters(model, clusters))


def check_covariance(
    model: PanelModel,
    cov_type: str,
    clusters: Any,
    reps: int | None,
    seed: Seed,
    n_jobs: int | None,
    small: bool,
    available: Sequence[str],
) -> CovarianceChoice:
    """Check the covariance options against each other. The clusters are still to be read."""
    if cov_type in ("cosine", "driscoll_kraay") and cov_type not in available:
        raise ValueError(f"cov_type={cov_type!r} is available {LEAST_SQUARES_ONLY}")
    one_of("cov_type", cov_type, available)
    model.require_data()
    if flag("small", small) and cov_type == "bootstrap":
        raise ValueError("small=True does not apply to cov_type='bootstrap'. Remove small=True.")
    if cov_type == "bootstrap":
        model.design_with_data()
    refusal = "reps=, seed= and n_jobs= apply only to cov_type='bootstrap'. Remove them."
    options = bootstrap_options(cov_type == "bootstrap", refusal, reps, seed, n_jobs)
    if cov_type == "clustered" and clusters is None:
        raise ValueError(
            "cov_type='clustered' needs clusters=, a column that nests entities. To cluster "
            "by entity, use cov_type='robust'."
        )
    if clusters is not None and cov_type not in ("clustered", "bootstrap", "doubly_corrected"):
        raise ValueError(
            f"clusters= needs a clustered covariance, not cov_type={cov_type!r}. Pass "
            "cov_type='clustered'."
        )
    return CovarianceChoice(cov_type, **options)


def _on_resample(
    model: PanelModel, refit: Refit[T], leaders: BoolArray | None, entities: IntArray
) -> T:
    # A resample lists each cluster's entities together, and the first of them is its leader.
    clusters = None if leaders is None else leaders[entities].cumsum() - 1
    return refit(model.take(entities), clusters)


def _same_columns(
    refit: Refit[pd.Series], names: pd.Index, model: PanelModel, clusters: IntArray | None
) -> FloatArray:
    params = refit(model, clusters)
    if not params.index.equals(names):
        lost = listing(names.symmetric_difference(params.index))
        raise IdentificationError(f"the resample does not identify the same columns ({lost}).")
    return params.to_numpy()
