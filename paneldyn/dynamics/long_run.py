"""The table of long-run effects B(1) / A(1), for `long_run` and `margins`."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._options import one_of
from paneldyn._typing import BoolArray, FloatArray, Labels
from paneldyn.inference.delta import Linearised
from paneldyn.inference.estimates import Estimates
from paneldyn.inference.fieller import fieller_table

Interval: TypeAlias = Literal["fieller", "delta"]

UNSTABLE = "no long run: the dynamics are not stable"


def long_run_table(
    estimates: Estimates,
    effects: FloatArray,
    own: float,
    feedback: FloatArray,
    is_stable: BoolArray,
    labels: Labels,
    alpha: float,
    interval: Interval,
) -> pd.DataFrame:
    """Estimate (`effects` @ params) / (`own` - `feedback` @ params), with a row for each label.

    A row whose dynamics are not stable is NaN, and `columns.name` says why. The row's bounds
    stay infinite if Fieller's set is unbounded, since the true dynamics may then well be stable.
    """
    one_of("interval", interval, ("fieller", "delta"))
    params = estimates._vector.to_numpy()
    table: pd.DataFrame

    def long_runs(b: FloatArray) -> FloatArray:
        return effects @ b / (own - feedback @ b)

    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = estimates._estimate_function(long_runs)
        if interval == "fieller":
            denominators = Linearised(own - feedback @ params, -feedback, ratios.covariance)
            table = fieller_table(estimates, ratios, denominators, labels, alpha)
            table = estimates._robustly(table, long_runs, alpha)
        else:
            df = estimates._df_of(ratios.jacobian)
            table = estimates._inference(ratios.value, ratios.errors, labels, alpha, df)
    if interval == "delta" and is_stable.all():
        distinct = np.unique(feedback, axis=0)
        names = ["of the long run"] * len(distinct)
        estimates._warn_if_near_zero(lambda b: own - distinct @ b, names, alpha)
    if is_stable.all():
        return table
    is_bound = table.columns.isin(["lower", "upper"]) & np.isinf(table.to_numpy())
    return table.where(is_stable[:, None] | is_bound).rename_axis(columns=UNSTABLE)


def with_remark(table: pd.DataFrame, remark: str) -> pd.DataFrame:
    """Add a remark to the name of a table's columns, which prints in its corner."""
    remarks = [str(each) for each in (remark, table.columns.name) if each]
    return table.rename_axis(columns="; ".join(remarks) or None)
