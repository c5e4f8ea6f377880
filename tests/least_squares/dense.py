"""Least squares the slow and obvious way: every effect a dummy, and every cluster a loop."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import orth

from tests.panels import draw_panel


def draw(seed=0, n_entities=40, n_dates=7, absent=0.15):
    """Add weights, groups of entities, groups that entities move between, and an instrument."""
    data = draw_panel(seed, n_entities, n_dates, absent, missing=absent / 5)
    rng = np.random.default_rng(seed)
    return data.assign(
        w=rng.uniform(0.2, 5, len(data)),
        industry=data["id"] % 3,
        region=data["id"] // 2 % 2,
        moving=rng.integers(0, 3, len(data)),
        cell=rng.integers(0, 25, len(data)),
        u=data["x"] + rng.normal(size=len(data)),
    )


def with_lag(data, name, lag=1):
    """Add the column L<name>, or F<name> for a lead, by a merge on the dates."""
    moved = data[["id", "t", name]].assign(t=data["t"] + lag)
    moved = moved.rename(columns={name: ("L" if lag > 0 else "F") + name})
    return data.merge(moved, on=["id", "t"], how="left")


def dummies(rows, effects):
    """Write out the effects, each named as in a formula or as "id" or "1"."""
    parts = [np.zeros((len(rows), 0))]
    for effect in effects:
        keys = {"1": [0 * rows["t"]], "id": ["id"], "EntityTrends": ["id"], "TimeEffects": ["t"]}
        cells = rows.groupby(keys.get(effect) or [effect[2 : effect.index(")")], "t"]).ngroup()
        part = pd.get_dummies(cells).to_numpy(float)
        parts.append(part * rows[["t"]].to_numpy() if effect == "EntityTrends" else part)
    return np.hstack(parts)


class Dense:
    """2SLS on the given rows. `influence` has a line for each row, and a column for each slope."""

    def __init__(self, rows, y, x, z=None, effects=("id",), weights=None):
        self.rows, k = rows, len(x)
        root = np.sqrt(rows[[weights]].to_numpy()) if weights else np.ones((len(rows), 1))
        self.basis = basis = orth(root * dummies(rows, effects))
        self.y = root[:, 0] * rows[y].to_numpy()
        self.x, self.z = (np.hstack([root * rows[list(v)].to_numpy(), basis]) for v in (x, z or x))
        fitted = self.z @ np.linalg.lstsq(self.z, self.x, rcond=None)[0]
        self.loadings = np.linalg.pinv(fitted)
        params = self.loadings @ self.y
        self.params, self.resid = params[:k], self.y - self.x @ params
        self.influence = (self.loadings[:k] * self.resid).T
        self.bread = self.loadings[:k] @ self.loadings[:k].T
        self.df = len(rows) - self.x.shape[1]

    def net(self, values):
        return values - self.basis @ (self.basis.T @ values)


def clustered(rows, influence, names, small=False):
    total = 0
    for size in range(1, len(names) + 1):
        for subset in combinations(names, size):
            sums = pd.DataFrame(influence).groupby([rows[n].to_numpy() for n in subset]).sum()
            factor = len(sums) / (len(sums) - 1) if small else 1
            total -= (-1) ** size * factor * sums.to_numpy().T @ sums.to_numpy()
    return total


def driscoll_kraay(rows, influence, lags):
    apart = np.abs(np.subtract.outer(rows["t"].to_numpy(), rows["t"].to_numpy()))
    return influence.T @ np.maximum(1 - apart / (lags + 1), 0) @ influence
