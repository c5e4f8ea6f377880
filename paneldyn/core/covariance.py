"""The options of `fit` that choose a covariance, and the covariance of bootstrap draws."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of
from paneldyn._typing import FloatArray, IntArray, Seed
from paneldyn.core.model import PanelModel
from paneldyn.core.panel_results import Covariance
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.formula import Design
from paneldyn.formula.partitioned import PartitionedDesign
from paneldyn.panel import column
from paneldyn.resampling import DEFAULT_REPS, Draws, bootstrap_reps, resample_entities

COV_TYPES = ("robust", "unadjusted", "clustered", "bootstrap")


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """The checked options of `fit` that concern the covariance.

    Attributes
    ----------
    clusters : ndarray, str or None
        A code for each entity, or on Dask the column's name; None if each is its own cluster.
    """

    cov_type: str = "robust"
    clusters: Any = None
    cluster_name: str = "entity"
    reps: int = DEFAULT_REPS
    seed: Seed = None
    n_jobs: int = 1

    def units(self, design: Design) -> IntArray:
        """Code each entity by the unit that is resampled, or -1 if it has no complete row."""
        in_sample = np.any(design.complete, axis=0)
        codes = np.arange(len(in_sample)) if self.clusters is None else self.clusters
        return np.where(in_sample, codes, -1)

    def describe(self, n_clusters: int, corrected: bool) -> str:
        """Word a GMM covariance, which if robust may be `corrected` for its estimated weight."""
        if self.cov_type == "unadjusted":
            return "unadjusted"
        parts = [f"robust, clustered by {self.cluster_name}"]
        parts += [f"{n_clusters:,} clusters"] * (self.clusters is not None)
        return ", ".join(parts + ["with Windmeijer's correction"] * corrected)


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
    """Check the covariance options of `fit` against each other, and against the data."""
    one_of("cov_type", cov_type, available)
    model.require_data()
    if flag("small", small) and cov_type == "bootstrap":
        raise ValueError("small=True does not apply to cov_type='bootstrap'.")
    if cov_type == "bootstrap":
        model.design_with_data()
    elif not (reps is None and seed is None and n_jobs is None):
        raise ValueError("reps=, seed= and n_jobs= apply only to cov_type='bootstrap'.")
    if cov_type == "clustered" and clusters is None:
        raise ValueError(
            "cov_type='clustered' needs clusters=, a column that nests entities. To cluster "
            "by entity, use cov_type='robust'."
        )
    if clusters is not None and cov_type not in ("clustered", "bootstrap"):
        raise ValueError("clusters= needs cov_type='clustered' or cov_type='bootstrap'.")
    reps = bootstrap_reps(reps)
    choice = CovarianceChoice(cov_type, reps=reps, seed=seed, n_jobs=n_jobs or 1)
    if clusters is None:
        return choice
    codes, name = _read_clusters(model, clusters)
    return replace(choice, clusters=codes, cluster_name=name)


def _read_clusters(model: PanelModel, clusters: Any) -> tuple[IntArray | str, str]:
    design = model.design
    if isinstance(design, PartitionedDesign):
        if not isinstance(clusters, str):
            raise PanelDataError("On Dask, clusters= must be the name of a column.")
        return clusters, clusters
    values = _cluster_column(model._frame, clusters)
    codes = design.panel.group_codes(values)
    if (unplaced := (codes < 0) & design.complete.any(axis=0)).any():
        raise PanelDataError(
            f"The cluster {values.name!r} is missing for the entities "
            f"{listing(design.panel.entities[unplaced])}. Fill it in or drop them."
        )
    return codes, str(values.name)


def _cluster_column(frame: pd.DataFrame | None, clusters: Any) -> pd.Series:
    if frame is None:
        raise PanelDataError("A loaded model has no frame to take clusters from. Create it anew.")
    if isinstance(clusters, Hashable):
        return column(frame, clusters)
    if isinstance(clusters, pd.DataFrame):
        clusters = clusters.squeeze(axis=1)
    if np.shape(clusters) != (len(frame),) or (
        isinstance(clusters, pd.Series) and not clusters.index.equals(frame.index)
    ):
        raise PanelDataError("clusters= must name one column, or be a Series indexed as the data.")
    values = pd.Series(clusters)
    return values.reset_index(drop=True).rename(values.name or "clusters")


def bootstrap(
    model: PanelModel,
    estimate: Callable[[Any], pd.Series],
    names: pd.Index,
    choice: CovarianceChoice,
) -> Covariance:
    """Resample entities or clusters; `estimate` gives the parameters of a resampled model."""
    draws = resample_entities(
        partial(_reestimate, copy.copy(model), estimate, names),
        choice.units(model.design),
        reps=choice.reps,
        seed=choice.seed,
        n_jobs=choice.n_jobs,
    )
    return covariance_of_draws(draws, names, f"resamples by {choice.cluster_name}")


def covariance_of_draws(
    draws: Draws[FloatArray], names: pd.Index, kind: str, df: int | None = None
) -> Covariance:
    """Return the spread of a bootstrap's estimates, with a warning about any that failed."""
    draws.require_most()
    table = pd.DataFrame(np.array(list(draws.values.values())), list(draws.values), names)
    description = f"bootstrap, {len(table):,} {kind}"
    failures = (draws.describe_failures(),) if draws.failures else ()
    return Covariance(table.cov().to_numpy(), "bootstrap", description, df, table, failures)


def _reestimate(
    model: PanelModel, estimate: Callable[[Any], pd.Series], names: pd.Index, entities: IntArray
) -> FloatArray:
    params = estimate(model.take(entities))
    if not params.index.equals(names):
        lost = listing(names.symmetric_difference(params.index))
        raise IdentificationError(f"the resample does not identify the same columns ({lost}).")
    return params.to_numpy()
