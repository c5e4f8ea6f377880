"""A bootstrap whose draws are computed together, as arrays."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.inference.resampling import BootstrapOptions, Draws, repeat

_BATCH_CELLS = 2**17


def repeat_in_batches(
    task: Callable[[int, np.random.Generator], FloatArray],
    cells: int,
    failure: str,
    options: BootstrapOptions,
    progress: bool,
) -> Draws[FloatArray]:
    """Call `task` on batches of about 2^17 values, where one draw has `cells` values.

    The task takes a count and returns that many draws along the first axis. A draw with NaN has
    failed, for the reason `failure`. The batches do not depend on `n_jobs`, so nor does the result.
    """
    reps = options["reps"]
    # The last batch is drawn whole. A power of two wastes little of it with 499 or 999 draws.
    size = min(2 ** max((_BATCH_CELLS // cells).bit_length() - 1, 0), reps)
    batches = repeat(
        partial(task, size),
        reps=-(-reps // size),
        seed=options["seed"],
        n_jobs=options["n_jobs"],
        progress=progress,
        label="bootstrap, in batches",
    )
    if not batches.values:
        return Draws({}, dict.fromkeys(range(reps), failure))
    values = np.concatenate(list(batches.values.values()))[:reps]
    has_failed = np.isnan(values).reshape(len(values), -1).any(axis=1)
    return Draws(
        {number: values[number] for number in np.flatnonzero(~has_failed).tolist()},
        dict.fromkeys([*np.flatnonzero(has_failed).tolist(), *range(len(values), reps)], failure),
    )
