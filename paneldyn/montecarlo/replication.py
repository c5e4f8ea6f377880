"""Simulate the papers' tables again, and set the results beside the printed values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib.resources import files
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of, whole_number
from paneldyn._typing import Seed
from paneldyn.errors import listing, warn
from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.papers import tables
from paneldyn.montecarlo.papers.tables import Paper, Row
from paneldyn.montecarlo.results import measure, share_error
from paneldyn.montecarlo.simulation import simulate

_PAPERS: dict[str, Paper] = {
    paper.name: paper
    for paper in (
        tables.Hayakawa(),
        tables.QiChapter2(),
        tables.QiChapter3(),
        tables.QiChapter4(),
        tables.RobertsonSarafidis(),
        tables.AhnLeeSchmidt(),
    )
}

# The papers' names for statistics, and the names that `measure` uses.
_SYNONYMS = {
    "mean": "bias",
    "median": "median_bias",
    "bias_percent": "bias",
    "mae": "median_abs_error",
    "z_size": "size",
    "j_reject": "size",
    "size_percent": "size",
}
_ROUNDING_ERROR = 0.001 / np.sqrt(12)  # the tables print three decimals
_TEXT_COLUMNS = ("table", "period", "parameter", "note")


def printed_values(
    paper: str, table: str | Sequence[str] | None = None, **cell: Any
) -> pd.DataFrame:
    """Return a paper's Monte Carlo results as it prints them, one value in each row.

    Parameters
    ----------
    paper, table, **cell
        As in `replicate`.

    Returns
    -------
    DataFrame
        The `table`, the columns that describe the design, the `estimator`, `parameter` and
        `statistic`, and the `printed` value. ``attrs["citation"]`` names the source.

    Examples
    --------
    >>> cell = {"N": 100, "T": 10, "var_eta": 1, "estimator": "FE", "parameter": "alpha"}
    >>> printed_values("qi2017_ch2", "2.1", statistic="median_bias", **cell)["printed"].tolist()
    [-0.114]
    """
    source = _PAPERS[one_of("paper", paper, list(_PAPERS))]
    with files("paneldyn.montecarlo.papers").joinpath(f"{paper}.csv").open() as file:
        values = pd.read_csv(file, dtype=dict.fromkeys(_TEXT_COLUMNS, str))
    values = values.fillna(dict.fromkeys(_TEXT_COLUMNS, "")).rename(columns={"value": "printed"})
    columns = [name for name in values if name not in ("printed", "note")]
    if table is not None:
        values = _narrow(values, "table", table)
    for key, wanted in cell.items():
        name = key.removesuffix("_")  # lambda is a keyword of Python
        if name not in columns:
            raise ValueError(f"{paper} has no column {key!r}: choose from {listing(columns, 20)}.")
        values = _narrow(values, name, wanted)
    values = values.reset_index(drop=True)
    values.attrs["citation"] = source.citation
    return values


def _narrow(values: pd.DataFrame, name: str, wanted: Any) -> pd.DataFrame:
    column = values[name]
    choices = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if name in _TEXT_COLUMNS:
        choices = [str(choice) for choice in choices]
    known = column.dropna().unique().tolist()
    if not choices or any(choice not in known for choice in choices):
        there = f"choose from {listing(map(repr, known), 20)}" if known else "it does not apply"
        raise ValueError(f"No printed value here has {name}={wanted!r}: {there}.")
    return values[column.isin(choices)]


def replicate(
    paper: str,
    table: str | Sequence[str] | None = None,
    reps: int = 1000,
    seed: Seed = None,
    n_jobs: int | None = None,
    *,
    progress: bool = True,
    **cell: Any,
) -> pd.DataFrame:
    """Simulate a paper's printed values with this package's estimators.

    Parameters
    ----------
    paper : str
        "hayakawa2007", "qi2017_ch2", "qi2017_ch3", "qi2017_ch4", "robertson_sarafidis" or
        "ahn_lee_schmidt".
    table : str or list of str, optional
        The label of a table, such as "2.1"; by default all.
    reps, seed, n_jobs, progress
        As in `run`. Each design has its own stream, so narrowing the cells changes no figure.
    **cell
        A value, or a list of values, for any column of `printed_values`, as in ``N=200`` or
        ``estimator=["FE", "IV_BOD"]``. The column `lambda` is spelt ``lambda_``.

    Returns
    -------
    DataFrame
        The rows of `printed_values`, with the `simulated` value and its standard error
        `mc_error`; `combined_error`, the standard error of the difference, which adds the
        paper's own Monte Carlo error and its rounding; whether the two values `agree` within three
        such standard errors; and the numbers of `fits` and of fits that `failed`.
        Robertson and Sarafidis' one-step `j_reject` is not
        a test, and is left NaN.

    Examples
    --------
    >>> cell = {"N": 100, "T": 10, "alpha1": 0.6, "estimator": "GMM_BOD"}
    >>> found = replicate("hayakawa2007", "1", reps=50, seed=1, **cell)
    >>> found[["statistic", "printed", "simulated", "mc_error"]].round(2)
      statistic  printed  simulated  mc_error
    0    median     0.59       0.60      0.02
    1       iqr     0.10       0.14      0.02
    2       mae     0.05       0.07      0.01
    """
    values = printed_values(paper, table, **cell)
    source, progress = _PAPERS[paper], flag("progress", progress)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence) or seed is None:
        seed = int(np.random.default_rng(seed).integers(2**63))
    entropy = whole_number("seed", seed, 0)

    designs: dict[SimulationDesign, dict[int, Row]] = {}
    for position, record in enumerate(values.to_dict("records")):
        row: Row = dict(zip(values.columns, record.values(), strict=True))
        designs.setdefault(source.design(row), {})[position] = row
    compared: dict[int, dict[str, Any]] = {}
    reasons: list[str] = []
    for number, (design, rows) in enumerate(designs.items(), 1):
        fits = {source.fit_label(row): row for row in rows.values()}
        draws, failures = simulate(
            design,
            {label: source.fitter(row, design) for label, row in fits.items()},
            partial(source.read, dict(design.params)),
            reps,
            np.random.SeedSequence([entropy, crc32(repr(design).encode())]),
            n_jobs,
            progress,
            f"design {number} of {len(designs)}",
        )
        compared.update(_compare_rows(source, design, rows, draws, reps))
        reasons += failures["reason"].tolist()
    if reasons:
        warn(f"{len(reasons):,} fits failed; see the column `failed`. The first: {reasons[0]}")
    found = values.join(pd.DataFrame.from_dict(compared, orient="index"))
    found.attrs["citation"] = source.citation
    return found


def _compare_rows(
    paper: Paper, design: SimulationDesign, rows: Mapping[int, Row], draws: pd.DataFrame, reps: int
) -> Iterator[tuple[int, dict[str, Any]]]:
    groups = draws.groupby(["estimator", "parameter"]).indices
    n_fits = draws.groupby("estimator")["rep"].nunique()
    estimates, pvalues = (draws[name].to_numpy(float) for name in ("estimate", "pvalue"))
    for position, row in rows.items():
        own = groups.get((paper.fit_label(row), paper.figure_name(row)), [])
        true = paper.true_value(row, design)
        kind: str = row["statistic"]
        statistic = _SYNONYMS.get(kind, kind)
        value, error = measure(statistic, estimates[own] - true, pvalues[own])

        # The printed figure is origin + unit * the statistic.
        origin = true if kind in ("mean", "median") else 0.0
        unit = {"bias_percent": 100 / (true or 1), "size_percent": 100}.get(kind, 1)
        printed = (row["printed"] - origin) / unit
        counts = len(own), paper.replications(row)
        is_count = row["parameter"] in paper.counts
        gap_error = _error_of_gap(statistic, is_count, value, error, printed, *counts)
        simulated, combined = origin + unit * value, np.hypot(unit * gap_error, _ROUNDING_ERROR)
        yield (
            position,
            {
                "simulated": simulated,
                "mc_error": unit * error,
                "combined_error": combined,
                "agree": bool(abs(simulated - row["printed"]) <= 3 * combined),
                "fits": len(own),
                # A figure that no fit gives is one that the estimator does not compute.
                "failed": reps - (len(own) or n_fits.get(paper.fit_label(row), 0)),
            },
        )


def _error_of_gap(
    statistic: str, is_count: bool, ours: float, error: float, theirs: float, n: int, m: int
) -> float:
    """Return the standard error of the gap between two simulations of `n` and `m` draws."""
    if np.isnan(ours):
        return np.nan
    pooled = (n * ours + m * theirs) / (n + m)
    if statistic == "size":
        error = share_error(pooled, n + m) * np.sqrt((n + m) / n)
    elif is_count:
        # A count, such as the number of factors, may never be wrong in a short run, whose standard
        # error is then zero.
        # These are the smallest standard errors that whole-number estimates allow.
        least = share_error(abs(pooled) % 1, n) if statistic == "bias" else 0.5 / np.sqrt(n)
        error = max(error, least)
    return error * np.sqrt(1 + n / m)
