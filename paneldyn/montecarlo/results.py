"""The results of a simulation: bias, RMSE and test size, with Monte Carlo standard errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.regression.quantile_regression import hall_sheather

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.display.summary import Summary, facts_table, prose_table
from paneldyn.display.table import Table
from paneldyn.montecarlo.designs.base import SimulationDesign

_HEADS = {"bias": "bias", "median_bias": "med. bias", "rmse": "RMSE", "iqr": "IQR", "size": "size"}
_SILENT = "silent_misses"
_LEGEND = (
    "Monte Carlo standard errors are in brackets. Size is the share of two-sided 5% tests that "
    "reject the true value. Silent is the share of fits that reject it and give no warning."
)
_TEST_LEVEL = 0.05


class SimulationResults:
    """What `run` found. Print it for a summary.

    Attributes
    ----------
    design : SimulationDesign
        The design that was drawn.
    reps : int
        The replications asked for.
    draws : DataFrame
        A row for each `rep`, `estimator` and `parameter`: the `estimate`, its `std_error`, the
        `pvalue` of the test of the true value, and whether the fit `warned`.
    failures : DataFrame
        A row for each fit that failed: its `rep`, `estimator` and `reason`.

    Examples
    --------
    >>> from paneldyn import montecarlo as mc
    >>> study = mc.run(mc.PredeterminedRegressor(), "dfgmm", reps=20, seed=1)
    >>> study.table[["true", "fits", "failed"]].reset_index()
      estimator parameter  true  fits  failed
    0     dfgmm       L.y   0.4    20       0
    1     dfgmm         x   1.0    20       0
    """

    def __init__(
        self,
        design: SimulationDesign,
        labels: Sequence[str],
        reps: int,
        draws: pd.DataFrame,
        failures: pd.DataFrame,
    ) -> None:
        self.design, self.reps, self.draws, self.failures = design, reps, draws, failures
        self._labels = list(labels)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each estimator and parameter.

        The columns are the `true` value; `bias`, `median_bias`, `rmse`, `iqr` and `size`, each
        followed by its Monte Carlo standard error, as in `bias_mc_error`; and the counts of the
        `fits` behind them, of those that `warned`, and of the replications that `failed` to give
        this parameter. Then come `share_warned`, and `silent_misses` with its standard error:
        the share of the fits
        whose 95% interval misses the true value although they gave no warning.
        """
        rows = {}
        for label in self._labels:
            own = self.draws[self.draws["estimator"] == label]
            for name, true in self.design.params.items():
                fits = own[own["parameter"] == name]
                if fits.empty and not own.empty:
                    continue  # this estimator's model does not have it
                errors = fits["estimate"].to_numpy(float) - true
                pvalues, row = fits["pvalue"].to_numpy(float), {"true": true}
                for statistic in _HEADS:
                    measured = measure(statistic, errors, pvalues)
                    row[statistic], row[f"{statistic}_mc_error"] = measured
                counts = len(fits), int(fits["warned"].sum()), self.reps - len(fits)
                row |= dict(zip(("fits", "warned", "failed"), counts, strict=True))
                row["share_warned"] = fits["warned"].astype(float).mean()
                silent = silent_misses(pvalues, fits["warned"].to_numpy(bool))
                row[_SILENT], row[f"{_SILENT}_mc_error"] = silent
                rows[label, name] = row
        index = pd.MultiIndex.from_tuples(rows, names=["estimator", "parameter"])
        return pd.DataFrame(rows.values(), index)

    def describe_failures(self) -> list[str]:
        """Return a sentence for each estimator that lost replications, with the main reason."""
        lines = []
        for label, failed in self.table["failed"].groupby("estimator", sort=False).max().items():
            if failed:
                reasons = self.failures.loc[self.failures["estimator"] == label, "reason"]
                reason = reasons.mode()[0] if len(reasons) else "a regressor was dropped."
                lines.append(
                    f"{label} failed in {failed:,} of {self.reps:,} replications, which its "
                    f"figures leave out. Most often: {reason}"
                )
        return lines

    @property
    def summary(self) -> Summary:
        """The table, the failures and the design, as text, HTML, LaTeX or CSV."""
        return Summary("Monte Carlo simulation", self._tables)

    def _tables(self, alpha: float) -> list[Table]:
        if alpha != 0.05:
            raise ValueError("The sizes are those of 5% tests. For others, use draws['pvalue'].")
        tables = [facts_table({"Design": self.design, "Replications": f"{self.reps:,}"})]
        heads = _HEADS | {_SILENT: "silent"}
        for name, part in self.table.groupby("parameter", sort=False):
            rows = []
            for label, row in part.droplevel("parameter").iterrows():
                values, errors = row[list(heads)], row[[f"{s}_mc_error" for s in heads]]
                counts = (f"{int(row[count]):,}" for count in ("warned", "failed"))
                rows.append((str(label), *(_figure(value) for value in values), *counts))
                rows.append(("", *(_figure(error, "({})") for error in errors), "", ""))
            title = f"{name} (true value {part['true'].iloc[0]:.4g})"
            tables.append(Table(rows, ["", *heads.values(), "warned", "failed"], title))
        return [
            *tables,
            prose_table("Failed fits", self.describe_failures()),
            prose_table("The design assumes", self.design.assumptions),
            prose_table("", [_LEGEND]),
        ]

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


def _figure(value: float, form: str = "{}") -> str:
    if np.isnan(value):
        return ""
    return form.format(f"{value:.4f}" if 1e-4 <= abs(value) < 1e4 or not value else f"{value:.1e}")


def measure(statistic: str, errors: FloatArray, pvalues: FloatArray) -> tuple[float, float]:
    """Return a statistic of the replications and its standard error; NaN with fewer than two.

    `errors` are the estimates less the true value. 'size' is the share of p-values below 5%.
    """
    values = pvalues[~np.isnan(pvalues)] if statistic == "size" else errors
    if len(values) < 2:
        return np.nan, np.nan
    value, error = _STATISTICS[statistic](values)
    return float(value), float(error)


def silent_misses(pvalues: FloatArray, warned: BoolArray) -> tuple[float, float]:
    """Return the share of fits that reject the true value unwarned, and its standard error."""
    return measure("size", pvalues, np.where(warned & ~np.isnan(pvalues), 1.0, pvalues))


def share_error(share: float, count: int) -> float:
    """Return the binomial standard error. It stays positive for a share of 0 or 1."""
    share = min(max(share, 1 / count), 1 - 1 / count)
    return float(np.sqrt(share * (1 - share) / count))


def _size(pvalues: FloatArray) -> tuple[float, float]:
    share = float(np.mean(pvalues < _TEST_LEVEL))
    return share, share_error(share, len(pvalues))


def _mean(values: FloatArray) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _root_mean_square(values: FloatArray) -> tuple[float, float]:
    square, error = _mean(values**2)
    return np.sqrt(square), error / (2 * np.sqrt(square)) if square else 0.0


def _standard_deviation(values: FloatArray) -> tuple[float, float]:
    return _root_mean_square((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))


def _quantiles(
    values: FloatArray, levels: Sequence[float], weights: Sequence[float]
) -> tuple[float, float]:
    """Return a weighted sum of quantiles, and its asymptotic standard error.

    The slope of the quantile function is taken over Hall and Sheather's bandwidth. In short runs
    that gives a steadier standard error than resampling does.
    """
    p, count = np.array(levels), len(values)
    width = np.minimum(hall_sheather(count, p), np.minimum(p, 1 - p))
    below, at, above = np.quantile(values, [p - width, p, p + width])
    slopes = np.multiply(weights, above - below) / (2 * width)
    covariance = np.minimum.outer(p, p) - np.outer(p, p)
    return at @ weights, np.sqrt(slopes @ covariance @ slopes / count)


_STATISTICS: dict[str, Callable[[FloatArray], tuple[float, float]]] = {
    "bias": _mean,
    "median_bias": lambda errors: _quantiles(errors, [0.5], [1]),
    "sd": _standard_deviation,
    "rmse": _root_mean_square,
    "iqr": lambda errors: _quantiles(errors, [0.25, 0.75], [-1, 1]),
    "median_abs_error": lambda errors: _quantiles(np.abs(errors), [0.5], [1]),
    "size": _size,
}
