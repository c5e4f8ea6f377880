"""The results of a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from paneldyn.display.summary import Summary, facts_table, prose_table
from paneldyn.display.table import Table
from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.statistics import measure, silent_misses

_HEADS = {
    "bias": "bias",
    "median_bias": "med. bias",
    "rmse": "RMSE",
    "iqr": "IQR",
    "size": "size",
}
_SILENT = "silent_misses"
_LEGEND = (
    "Monte Carlo standard errors are in brackets. Size is the share of two-sided 5% tests that "
    "reject the true value. Silent is the share of fits that reject it and give no warning."
)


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
        this parameter. Then come `share_warned`, and `silent_misses` with its error: the share of
        the fits whose 95% interval misses the true value although they gave no warning.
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
