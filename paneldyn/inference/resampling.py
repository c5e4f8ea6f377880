"""Seeded replications in parallel: the runner behind the bootstrap and the simulations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray

from paneldyn._limits import MAX_REPS, within_limit
from paneldyn._options import whole_number
from paneldyn._progress import progress_bar
from paneldyn._typing import IntArray, Seed
from paneldyn.errors import IdentificationError, PanelDataError, silenced

T = TypeVar("T")
# How often each resample holds each entity, as resamples by entities.
Counts: TypeAlias = NDArray[np.uint8]
_Stream: TypeAlias = tuple[int, np.random.SeedSequence]  # a replication's number and its seed

# What an unlucky sample can cause. Anything else is a mistake, and stops the run.
SAMPLE_FAILURES = (IdentificationError, PanelDataError, np.linalg.LinAlgError)

DEFAULT_REPS = 499
_MAX_BATCHES = 100
_BATCH_BYTES = 2**28  # for the counts and the sums of resamples that are taken together


@dataclass(frozen=True)
class Draws(Generic[T]):
    """The outcome of each replication, by its number: a value, or the reason that it failed."""

    values: dict[int, T]
    failures: dict[int, str]

    def describe_failures(self) -> str:
        """Say how many replications failed and why; empty if none did."""
        if not self.failures:
            return ""
        reason, _ = Counter(self.failures.values()).most_common(1)[0]
        total = len(self.values) + len(self.failures)
        return f"{len(self.failures):,} of {total:,} draws failed and were left out: {reason}"

    def require_most(self) -> None:
        """Raise unless at least half of a bootstrap's draws, and two, have a value."""
        if len(self.values) < max(2, len(self.failures)):
            raise IdentificationError(f"The bootstrap failed. {self.describe_failures()}")


@dataclass(frozen=True)
class ByCounts(Generic[T]):
    """A statistic that depends on the data through sums over entities, on many resamples at once.

    A resample's sum is that of the entities' own terms, each times the entity's count. So one
    product of matrices gives the sums of all resamples.

    Attributes
    ----------
    statistics : callable
        Returns the statistic for each row of `Counts`, or None for a resample that needs a refit.
    floats_per_draw : int
        About how many numbers `statistics` holds in memory for each resample. It limits the batch
        size.
    """

    statistics: Callable[[Counts], Sequence[T | None]]
    floats_per_draw: int


class BootstrapOptions(TypedDict):
    """The keywords of `repeat` that a user sets."""

    reps: int
    seed: Seed
    n_jobs: int | None


def bootstrap_options(
    is_chosen: bool, refusal: str, reps: int | None, seed: Seed, n_jobs: int | None
) -> BootstrapOptions:
    """Fill in a bootstrap's defaults. Raise `refusal` if its options are given without one."""
    if not is_chosen and not (reps is None and seed is None and n_jobs is None):
        raise ValueError(refusal)
    reps = DEFAULT_REPS if reps is None else within_limit("reps", reps, MAX_REPS, 2)
    return {"reps": reps, "seed": seed, "n_jobs": n_jobs}


def repeat(
    task: Callable[[np.random.Generator], T],
    *,
    reps: int,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    label: str = "replications",
) -> Draws[T]:
    """Call `task` `reps` times, each with a random stream of its own.

    The streams depend on `seed` and the replication's number alone, so the result is the same
    for any `n_jobs` and any joblib backend. Without `n_jobs`, `joblib.parallel_config` decides. A
    progress bar appears if the run is long.
    """
    with progress_bar(label, reps, progress) as advance:
        return _one_by_one(task, _streams(seed, reps), n_jobs, advance)


def resample_entities(
    statistic: Callable[[IntArray], T],
    clusters: IntArray,
    *,
    reps: int,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    by_counts: ByCounts[T] | None = None,
) -> Draws[T]:
    """Bootstrap `statistic`, which takes the positions of the entities in one resample.

    `clusters` has a code for each entity, and entities that share one are drawn together:
    ``np.arange(n_entities)`` draws each on its own. An entity coded -1 is never drawn. With
    `by_counts` the draws are the same, and `statistic` is called only for the resamples for which
    `by_counts` returns None.
    """
    units, streams = _Units.of(clusters), _streams(seed, reps)
    found: dict[int, T] = {}
    with progress_bar("bootstrap", reps, progress) as advance:
        if by_counts is not None:
            size = _BATCH_BYTES // (len(clusters) + 8 * by_counts.floats_per_draw)
            task = partial(_count_batch, by_counts.statistics, units)
            found = _in_batches(task, streams, max(size, 1), n_jobs, advance).values
        left = [stream for stream in streams if stream[0] not in found]
        rest = _one_by_one(partial(_on_resample, statistic, units), left, n_jobs, advance)
    return Draws(dict(sorted((found | rest.values).items())), rest.failures)


class _Units(NamedTuple):
    """What a bootstrap draws: the entities, listed cluster by cluster, and the clusters' sizes."""

    members: IntArray
    sizes: IntArray
    n_entities: int

    @classmethod
    def of(cls, clusters: IntArray) -> _Units:
        eligible = np.flatnonzero(clusters >= 0)
        members = eligible[np.argsort(clusters[eligible], kind="stable")]
        return cls(members, np.unique(clusters[eligible], return_counts=True)[1], len(clusters))

    def draw(self, rng: np.random.Generator) -> IntArray:
        """Return the positions of the entities in one resample."""
        sizes = self.sizes
        drawn = rng.integers(len(sizes), size=len(sizes))
        if len(sizes) == len(self.members):
            return self.members[drawn]
        ends, drawn_sizes = np.cumsum(sizes)[drawn], sizes[drawn]
        offsets = np.repeat(ends - np.cumsum(drawn_sizes), drawn_sizes)
        return self.members[offsets + np.arange(len(offsets))]


def _on_resample(statistic: Callable[[IntArray], T], units: _Units, rng: np.random.Generator) -> T:
    return statistic(units.draw(rng))


def _streams(seed: Seed, reps: int) -> list[_Stream]:
    return list(enumerate(_seed_sequence(seed).spawn(within_limit("reps", reps, MAX_REPS))))


def _one_by_one(
    task: Callable[[np.random.Generator], T],
    streams: Sequence[_Stream],
    n_jobs: int | None,
    advance: Callable[[int], object],
) -> Draws[T]:
    size = max(-(-len(streams) // _MAX_BATCHES), 1)
    return _in_batches(partial(_run_batch, task), streams, size, n_jobs, advance)


def _in_batches(
    run: Callable[[Sequence[_Stream]], Draws[T]],
    streams: Sequence[_Stream],
    size: int,
    n_jobs: int | None,
    advance: Callable[[int], object],
) -> Draws[T]:
    """Give `run` the streams in batches of `size`, and gather the outcomes."""
    from joblib import Parallel, delayed, effective_n_jobs

    jobs = [delayed(run)(streams[i : i + size]) for i in range(0, len(streams), size)]
    n_jobs = min(effective_n_jobs(n_jobs), max(len(jobs), 1))
    draws: Draws[T] = Draws({}, {})
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # some backends, such as "multiprocessing", give all results at once
        parallel = Parallel(n_jobs=n_jobs)
    for batch in parallel(jobs):
        draws.values.update(batch.values)
        draws.failures.update(batch.failures)
        advance(len(batch.values) + len(batch.failures))
    return draws


def _count_batch(
    statistics: Callable[[Counts], Sequence[T | None]], units: _Units, streams: Sequence[_Stream]
) -> Draws[T]:
    # A count has mean 1, and a chance below 1 / 256! of passing what a byte holds.
    counts = np.empty((len(streams), units.n_entities), dtype=np.uint8)
    for line, (_, seed) in zip(counts, streams, strict=True):
        line[:] = np.bincount(units.draw(np.random.default_rng(seed)), minlength=len(line))
    with silenced():
        numbered = zip(streams, statistics(counts), strict=True)
    return Draws({number: value for (number, _), value in numbered if value is not None}, {})


def _run_batch(task: Callable[[np.random.Generator], T], seeds: Sequence[_Stream]) -> Draws[T]:
    draws: Draws[T] = Draws({}, {})
    with silenced():
        for number, seed in seeds:
            try:
                draws.values[number] = task(np.random.default_rng(seed))
            except SAMPLE_FAILURES as error:
                draws.failures[number] = str(error)
    return draws


def _seed_sequence(seed: Seed) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    if isinstance(seed, np.random.SeedSequence):
        # Spawning changes a sequence, and the caller's must give the same draws next time.
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    return np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))
