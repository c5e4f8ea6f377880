"""What a panel statistic is, and its distribution on random walks of the panel's own shape.

Every statistic here is a function of the means of a few terms over entities. If entities are
independent, the terms of a few hundred simulated panels can therefore be recombined into thousands
of panels. The seed is fixed, so a test always gives the same p-value.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from paneldyn._progress import progress_bar
from paneldyn._typing import BoolArray, FloatArray, IntArray

DRAWS, JOINT_DRAWS = 4999, 1999
# The simulated mean under the null has an error of about sqrt(N / walks) standard deviations.
WALKS_PER_ENTITY, FEWEST_WALKS, MOST_WALKS = 200, 40_000, 1_000_000
_MOST_ENTITIES, _MOST_JOINT_ENTITIES = 500, 200
_BATCH_CELLS = 2**18
_SEED = 20030115


class Measured(NamedTuple):
    """What a statistic takes from each entity; entities run along the last axis.

    Attributes
    ----------
    terms : ndarray
        The terms whose means make up the statistic. NaN marks an entity that has none.
    innovations : ndarray
        Residuals that are serially uncorrelated under the null; NaN outside their rows.
    rows : ndarray
        The rows that count as observations.
    individual : dict
        Figures to show for each entity.
    """

    terms: FloatArray
    innovations: FloatArray
    rows: BoolArray
    individual: dict[str, np.ndarray]


@dataclass(frozen=True)
class Statistic:
    """A panel test with its settings.

    Attributes
    ----------
    names : tuple of str
        The statistics that it gives.
    headline : int
        The place in `names` of the statistic that the result leads with.
    is_joint : bool
        Whether an entity's terms depend on the other entities, which may share a factor.
    in_variance_units : tuple of int
        The terms that are proportional to an entity's variance.
    """

    names: ClassVar[tuple[str, ...]]
    headline: ClassVar[int] = 0
    is_joint: ClassVar[bool] = False
    in_variance_units: ClassVar[tuple[int, ...]] = ()

    trend: str

    @property
    def n_series(self) -> int:
        """The number of variables."""
        return 1

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Compute the terms of `series`, variables by dates by entities, in panels of `n`."""
        raise NotImplementedError

    def simulated_terms(self, walks: FloatArray, present: BoolArray) -> FloatArray:
        """Return the terms of `measure`, for variables by dates by panels by entities.

        Only the cells that are `present`, in dates by entities, count.
        """
        series = np.where(present[:, None], walks, np.nan).reshape(*walks.shape[:2], -1)
        return self.measure(series, ~np.isnan(series[0]), present.shape[1]).terms

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return the statistics along the first axis, from the `means` of the terms."""
        raise NotImplementedError

    def asymptotic_pvalues(self, values: FloatArray, n: int) -> FloatArray | None:
        """Return the p-values from the usual distribution, if the statistics have one."""
        return None

    @property
    def signs(self) -> FloatArray:
        """1 for each statistic whose small values reject, and -1 for the others."""
        return np.ones(len(self.names))


@dataclass(frozen=True)
class CointegrationStatistic(Statistic):
    """A statistic of y and `n_regressors` other series, with `lags` lags of their changes.

    Attributes
    ----------
    has_moments : bool
        Whether published moments standardise the statistics. Otherwise simulated moments do.
    """

    has_moments: ClassVar[bool] = False

    n_regressors: int
    lags: int

    @property
    def n_series(self) -> int:
        """The number of variables."""
        return 1 + self.n_regressors

    @property
    def fewest_dates(self) -> int:
        """The dates that an entity needs."""
        raise NotImplementedError

    def standardise(self, values: FloatArray, n: int) -> FloatArray:
        """Return the statistics as standard normal scores, by the published moments."""
        raise NotImplementedError

    def asymptotic_pvalues(self, values: FloatArray, n: int) -> FloatArray | None:
        """Return the tail of the normal distribution in which each statistic rejects."""
        if not self.has_moments:
            return None
        return special.ndtr(self.signs * self.standardise(values, n).T).T


def simulate(
    statistic: Statistic, present: BoolArray, innovations: FloatArray, progress: bool = True
) -> FloatArray:
    """Return the statistics by draws, for Gaussian random walks on the dates that are `present`.

    Statistics that pool entities get the same spread of variances as `innovations` has.
    """
    n, lengths = present.shape[1], present.sum(axis=0)
    starts = present.argmax(axis=0) if statistic.is_joint else np.zeros(n, dtype=np.intp)
    weights = _variances(innovations) if statistic.in_variance_units else np.ones(n)
    count = min(n, _MOST_JOINT_ENTITIES if statistic.is_joint else _MOST_ENTITIES)
    chosen = np.lexsort((weights, lengths, starts))[(2 * np.arange(count) + 1) * n // (2 * count)]
    spells = tuple((starts[chosen] - starts.min()).tolist()), tuple(lengths[chosen].tolist())
    if statistic.is_joint:
        return statistic.combine(_terms(statistic, *spells, JOINT_DRAWS, progress).mean(axis=2), n)

    walks = min(max(WALKS_PER_ENTITY * n, FEWEST_WALKS), MOST_WALKS)
    terms = _terms(statistic, *spells, min(-(-walks // count), DRAWS), progress)
    picks = _picks(terms.shape[1], count)
    means = np.empty((len(terms), picks.shape[0]))
    for j, values in enumerate(terms):
        everyone = weights if j in statistic.in_variance_units else np.ones(n)
        shares = everyone[chosen] / everyone[chosen].sum()
        centre = values.mean(axis=0) @ shares
        # The mean over all N entities varies less than the mean over the simulated subsample.
        shrinkage = np.linalg.norm(everyone) / everyone.sum() / np.linalg.norm(shares)
        means[j] = centre + shrinkage * (values.take(picks) @ shares - centre)
    return statistic.combine(means, n)


@lru_cache(maxsize=16)
def _terms(
    statistic: Statistic,
    starts: tuple[int, ...],
    lengths: tuple[int, ...],
    n_panels: int,
    progress: bool,
) -> FloatArray:
    """Return the terms by panels by entities."""
    rng, n, ends = np.random.default_rng(_SEED), len(starts), np.add(starts, lengths)
    dates = np.arange(ends.max())[:, None]
    present = (dates >= starts) & (dates < ends)
    size, batches = max(_BATCH_CELLS // present.size, 1), []
    with progress_bar("simulated null", n_panels, progress) as advance:
        for done in range(0, n_panels, size):
            shape = (statistic.n_series, len(dates), min(size, n_panels - done))
            walks = rng.standard_normal((*shape, n))
            if statistic.is_joint:
                walks += rng.standard_normal((*shape, 1))
            for date in range(1, len(dates)):  # several times as fast as cumsum along this axis
                walks[:, date] += walks[:, date - 1]
            batches.append(statistic.simulated_terms(walks, present))
            advance(shape[-1])
    terms = np.concatenate(batches, axis=1)
    # Among so many short walks, one may be collinear or fit exactly by chance.
    terms = np.where(np.isnan(terms), np.nanmedian(terms, axis=1, keepdims=True), terms)
    return terms.reshape(len(terms), n_panels, n)


@lru_cache(maxsize=2)
def _picks(n_panels: int, n: int) -> IntArray:
    """Draw a panel for each entity of each draw, as places in an array of panels by entities."""
    return np.random.default_rng(_SEED + 1).integers(n_panels, size=(DRAWS, n)) * n + np.arange(n)


def _variances(innovations: FloatArray) -> FloatArray:
    """Return the entities' relative variances, less the spread that chance alone would give."""
    logs = np.log(np.nanmean(innovations**2, axis=0))
    logs -= logs.mean()
    df = np.maximum(np.sum(~np.isnan(innovations), axis=0) - 2, 1)
    by_chance = special.polygamma(1, np.mean(df) / 2)  # the variance of a chi-squared's log
    if logs.var() <= by_chance:
        return np.ones(len(logs))
    return np.exp(logs * np.sqrt(1 - by_chance / logs.var()))
