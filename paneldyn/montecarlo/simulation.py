"""Fit estimators to many draws of a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from math import isfinite
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._options import flag, whole_number
from paneldyn._typing import Seed
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.inference.resampling import repeat
from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.estimators import Fitter, labelled_fitters
from paneldyn.montecarlo.results import SimulationResults


class Figure(NamedTuple):
    """One estimate in one replication, with the p-value of the test of its true value."""

    estimate: float
    std_error: float = np.nan
    pvalue: float = np.nan


Reader: TypeAlias = Callable[[Any], dict[str, Figure]]


def run(
    design: SimulationDesign,
    estimators: Any,
    reps: int = 1000,
    seed: Seed = None,
    n_jobs: int = 1,
    *,
    progress: bool = True,
) -> SimulationResults:
    """Fit each estimator to `reps` draws of a design, and compare the estimates with the truth.

    Parameters
    ----------
    design : SimulationDesign
        One of the papers' designs, one from `calibrate`, or your own.
    estimators : list or dict
        Each is a name such as ``"dfgmm"``, a function such as ``pdyn.dfgmm``, an `Estimator`
        with options, or a function of the frame alone that returns results. The keys of a dict
        are labels. All estimators see the same draws.
    reps : int
        The number of replications.
    seed : int or Generator, optional
        The same seed gives the same result with any `n_jobs` and any joblib backend.
    n_jobs : int
        The worker processes; -1 for one on each core. Inside
        ``joblib.parallel_config(backend="dask")``, pass -1 to use the cluster.
    progress : bool
        Show a progress bar once the run has lasted two seconds.

    Returns
    -------
    SimulationResults
        The `table`, the `draws` and the `failures`. Failed fits also raise a warning.

    Examples
    --------
    >>> from paneldyn import montecarlo as mc
    >>> design = mc.Autoregression(N=100, T=10, alpha1=0.6)
    >>> study = mc.run(design, ["within", "dfiv"], reps=50, seed=1)
    >>> bias = study.table["bias"]
    >>> bool(bias["within", "L.y"] < -0.15), bool(abs(bias["dfiv", "L.y"]) < 0.03)
    (True, True)
    """
    if not isinstance(design, SimulationDesign):
        raise TypeError(
            f"run takes a design, such as Autoregression(N=100, T=10), not {type(design).__name__}."
            " To make one from a fit, use calibrate(results)."
        )
    fitters = labelled_fitters(estimators, design.formula)
    read = partial(read_coefficients, dict(design.params))
    found = simulate(design, fitters, read, reps, seed, n_jobs, flag("progress", progress))
    results = SimulationResults(design, list(fitters), reps, *found)
    if lines := results.describe_failures():
        warn(" ".join(lines))
    return results


def read_coefficients(truth: Mapping[str, float], results: Any) -> dict[str, Figure]:
    """Take from a fit the coefficients that have a true value, and test each against it."""
    params = results.params
    if isinstance(params, pd.Series):  # a local projection names its coefficients by horizon
        params = params.rename(getattr(results, "_names_in_model", {}))
    if not isinstance(params, pd.Series) or not any(name in params.index for name in truth):
        raise TypeError(
            f"An estimator's params must be a Series with some of the design's: {listing(truth)}."
        )
    bse = getattr(results, "bse", None)
    errors = np.full(len(params), np.nan) if bse is None else np.asarray(bse)
    df = results.df_resid if getattr(results, "use_t", False) else None
    figures = {}
    for name, estimate, error in zip(params.index, params.to_numpy(), errors, strict=True):
        if name in truth:
            if not isfinite(estimate) or (bse is not None and not 0 < error < np.inf):
                raise FloatingPointError(f"{name} has no finite estimate and standard error.")
            distance = -abs(estimate - truth[name]) / error
            below = special.ndtr(distance) if df is None else special.stdtr(df, distance)
            figures[name] = Figure(estimate, error, 2 * below)
    return figures


def simulate(
    design: SimulationDesign,
    fitters: Mapping[str, Fitter],
    read: Reader,
    reps: int,
    seed: Seed,
    n_jobs: int,
    progress: bool,
    label: str = "replications",
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the figures that `read` takes from every fit, and the fits that failed."""
    task = partial(_replication, design, fitters, read)
    reps = whole_number("reps", reps, 2)
    outcomes = repeat(task, reps=reps, seed=seed, n_jobs=n_jobs, progress=progress, label=label)
    draws = [(rep, *row) for rep, (rows, _) in outcomes.values.items() for row in rows]
    failures = [(rep, *row) for rep, (_, rows) in outcomes.values.items() for row in rows]
    # A draw that could not be made is a failure of every estimator.
    failures += [(rep, name, why) for rep, why in outcomes.failures.items() for name in fitters]
    return (
        pd.DataFrame(draws, columns=["rep", "estimator", "parameter", *Figure._fields, "warned"]),
        pd.DataFrame(failures, columns=["rep", "estimator", "reason"]),
    )


def _replication(
    design: SimulationDesign, fitters: Mapping[str, Fitter], read: Reader, rng: np.random.Generator
) -> tuple[list[tuple], list[tuple[str, str]]]:
    data = design.draw(rng)
    rows: list[tuple] = []
    failures = []
    for label, fit in fitters.items():
        try:
            results = fit(data.copy())  # a user's function may write to the frame
            figures = read(results)
        except FormulaError:
            raise  # a mistake in the call, like a TypeError: no other draw would fare better
        except (ValueError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            failures.append((label, f"{type(error).__name__}: {error}"))
        else:
            warned = bool(getattr(results, "warnings", ()))
            rows += [(label, name, *figure, warned) for name, figure in figures.items()]
    return rows, failures
