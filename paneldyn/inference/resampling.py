"""Seeded replications in parallel: the runner behind the bootstrap and the simulations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypedDict, TypeVar

import numpy as np

from paneldyn._limits import MAX_REPS, within_limit
from paneldyn._options import whole_number
from paneldyn._progress import progress_bar
from paneldyn._typing import IntArray, Seed
from paneldyn.errors import IdentificationError, PanelDataError, silenced

T = TypeVar("T")

# What an unlucky sample can cause. Anything else is a mistake, and stops the run.
SAMPLE_FAILURES = (IdentificationError, PanelDataError, np.linalg.LinAlgError)

DEFAULT_REPS = 499
_MAX_BATCHES = 100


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


class BootstrapOptions(TypedDict):
    """The keywords of `repeat` that a user sets."""

    reps: int
    seed: Seed
    n_jobs: int | None


def bootstrap_options(
    is_chosen: bool, refusal: str, reps: int | None, seed: Seed, n_jobs: int | None
) -> BootstrapOptions:
    """Fill in the defaults of a bootstrap; without one, its options get the `refusal`."""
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
    from joblib import Parallel, delayed

    numbered = list(enumerate(_seed_sequence(seed).spawn(within_limit("reps", reps, MAX_REPS))))
    size = -(-reps // _MAX_BATCHES)
    jobs = (delayed(_run_batch)(task, numbered[i : i + size]) for i in range(0, reps, size))
    draws: Draws[T] = Draws({}, {})
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # some backends, such as "multiprocessing", give all results at once
        parallel = Parallel(n_jobs=n_jobs)
    with progress_bar(label, reps, progress) as advance:
        for batch in parallel(jobs):
            draws.values.update(batch.values)
            draws.failures.update(batch.failures)
            advance(len(batch.values) + len(batch.failures))
    return draws


def resample_entities(
    statistic: Callable[[IntArray], T],
    clusters: IntArray,
    *,
    reps: int,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Draws[T]:
    """Bootstrap `statistic`, which takes the positions of the entities in one resample.

    `clusters` has a code for each entity, and entities that share one are drawn together:
    ``np.arange(n_entities)`` draws each on its own. An entity coded -1 is never drawn.
    """
    eligible = np.flatnonzero(clusters >= 0)
    members = eligible[np.argsort(clusters[eligible], kind="stable")]
    sizes = np.unique(clusters[eligible], return_counts=True)[1]
    task = partial(_on_resample, statistic, members, sizes)
    return repeat(task, reps=reps, seed=seed, n_jobs=n_jobs, progress=progress, label="bootstrap")


def _on_resample(
    statistic: Callable[[IntArray], T], members: IntArray, sizes: IntArray, rng: np.random.Generator
) -> T:
    drawn = rng.integers(len(sizes), size=len(sizes))
    ends, drawn_sizes = np.cumsum(sizes)[drawn], sizes[drawn]
    offsets = np.repeat(ends - np.cumsum(drawn_sizes), drawn_sizes)
    return statistic(members[offsets + np.arange(len(offsets))])


def _run_batch(
    task: Callable[[np.random.Generator], T], seeds: Sequence[tuple[int, np.random.SeedSequence]]
) -> Draws[T]:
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
