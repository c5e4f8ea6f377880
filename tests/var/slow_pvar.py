"""Stata's pvar in the slow and obvious way: pandas, row by row, with the full matrices."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from numpy.linalg import inv


def lagged(frame, lag):
    """Look up each row's entity `lag` dates earlier."""
    return frame.reindex([(i, t - lag) for i, t in frame.index]).set_axis(frame.index)


def forward_deviations(frame):
    rows = {}
    for _, own in frame.dropna().groupby("id"):
        values = own.to_numpy()
        for j, label in enumerate(own.index[:-1]):
            later = values[j + 1 :]
            rows[label] = np.sqrt(len(later) / (len(later) + 1)) * (values[j] - later.mean(axis=0))
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows)).reindex(frame.index)


def slow_pvar(data, lags, instlags, *, td=False, fd=False, gmmstyle=False, exog=False, keep=None):
    """Fit the system (y, x). `exog` adds z and its lag, and `keep` is Stata's if."""
    data = data.set_index(["id", "t"]).sort_index()
    system = data[["y", "x"]]
    covariates = [data[["z"]], lagged(data[["z"]], 1)] if exog else []

    def join(parts):
        return pd.concat(parts, axis=1, ignore_index=True)

    def centre(frame):
        return frame - frame.groupby("t").transform("mean") if td else frame

    levels = centre(join([lagged(system, lag) for lag in range(lags + 1)] + covariates))
    changes = levels - lagged(levels, 1) if fd else forward_deviations(levels)
    earlier = join([lagged(centre(system), lag) for lag in instlags])
    instruments = join([earlier.fillna(0) if gmmstyle else earlier, *covariates])
    used = changes.notna().all(axis=1) & instruments.notna().all(axis=1)
    used &= True if keep is None else keep(data)
    y, x = np.hsplit(changes[used].to_numpy(), [2])
    z = instruments[used].to_numpy()

    def scores(b):
        residuals = y - x @ b.reshape(2, -1).T
        return np.array([np.kron(u, row) for u, row in zip(residuals, z, strict=True)])

    G, m = np.kron(np.eye(2), z.T @ x), (z.T @ y).T.ravel()
    first = scores(inv(G.T @ G) @ G.T @ m)
    W = inv(first.T @ first)
    V = inv(G.T @ W @ G)
    b = V @ G.T @ W @ m
    influence = pd.DataFrame(scores(b) @ W @ G @ V, data.index[used])
    by_entity = influence.groupby("id").sum()

    regressors = join([lagged(centre(system), lag) for lag in range(1, lags + 1)] + covariates)
    errors = (centre(system) - regressors.to_numpy() @ b.reshape(2, -1).T)[used]
    return SimpleNamespace(
        params=b.reshape(2, -1).T,
        unadjusted=V,
        robust=influence.T @ influence,
        clustered=by_entity.T @ by_entity,
        J=(m - G @ b) @ W @ (m - G @ b),
        df=len(m) - len(b),
        sigma=(errors - errors.groupby("id").transform("mean")).cov(),
        used=used,
        spread=system[used].cov(),
    )
