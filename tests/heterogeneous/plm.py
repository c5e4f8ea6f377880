"""The figures that scripts/long_panels.R took from plm, and its panels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

DATA = Path(__file__).parents[1] / "data"
FIGURES = pd.read_csv(DATA / "long_panels.csv", comment="#", dtype={"lags": str}).fillna("")


def load(name):
    if name == "produc":
        data = pd.read_csv(DATA / "produc.csv").set_index(["state", "year"])
        return data.assign(y=np.log(data["gsp"]), k=np.log(data["pc"]), n=np.log(data["emp"]))
    data = pd.read_csv(DATA / "grunfeld.csv")
    if name == "unbalanced":
        data = data.query("~(firm <= 3 & year < 1935 + firm) & ~(firm >= 9 & year > 1952)")
    return data.set_index(["firm", "year"])


def cases(*names):
    """List each call to plm, as its first row and all its rows."""
    groups = FIGURES[FIGURES["case"].isin(names)].groupby(["case", "data", "trend", "lags"])
    return [pytest.param(rows.iloc[0], rows, id="-".join(key)) for key, rows in groups]
