"""Linear GMM the slow and obvious way: entity by entity, with the whole matrix Z.

It shares no code with the package. The data have the columns id and t, with t from 0. They may
have `chosen` for a subset, and `weight`.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag, qr

DIFF, LEVEL = "diff", "level"


@dataclass(frozen=True)
class Gmm:
    name: str
    first: int
    last: int | None
    collapse: bool
    eq: str

    def __str__(self):
        return f"gmm({self.name}, {self.first}, {self.last}, {self.collapse}, '{self.eq}')"


@dataclass(frozen=True)
class Iv:
    name: str
    eq: str

    def __str__(self):
        return f"iv({self.name}, '{self.eq}')"


def lag(series, count):
    padding = np.full(abs(count), np.nan)
    return np.concatenate([padding, series, padding])[abs(count) - count :][: len(series)]


def transformed(series, complete, transform):
    if transform == "fd":
        return series - lag(series, 1)
    out = np.full(len(series), np.nan)
    for t in range(np.flatnonzero(complete).max(initial=0)):
        later = series[t + 1 :][complete[t + 1 :]]
        out[t + 1] = np.sqrt(len(later) / (len(later) + 1)) * (series[t] - later.mean())
    return out


def transform_matrix(n_dates, transform):
    full = np.ones(n_dates, dtype=bool)
    columns = [transformed(unit, full, transform) for unit in np.eye(n_dates)]
    return np.nan_to_num(np.column_stack(columns))


def entity_series(rows, n_dates, names):
    """Put an entity on the calendar. A lag exists only where the entity has a row."""
    grid = {}
    for column in {name.split(".")[-1] for name in names} & set(rows.dtype.names):
        grid[column] = np.full(n_dates, np.nan)
        grid[column][rows["t"]] = rows[column]
    present = ~np.isnan(list(grid.values())).all(axis=0)
    series = {}
    for name in names:
        if name.startswith("TimeEffects"):
            values = 1.0 * (np.arange(n_dates) == int(name[12:-1]))
        elif "." in name:
            values = lag(grid[name.split(".")[1]], int(name.split(".")[0][1:] or 1))
        else:
            values = grid[name]
        series[name] = np.where(present, values, np.nan)
    return series


def gmm_columns(group, series, equations):
    """Yield each column of a gmm() group as its equation and its values by date."""
    n_dates = len(series)
    lags = range(group.first, n_dates if group.last is None else group.last + 1)
    wanted = []
    if DIFF in equations and group.eq != LEVEL:
        wanted += [(DIFF, lag(series, count)) for count in lags]
    if LEVEL in equations and group.eq != DIFF:
        lags = lags if group.eq == LEVEL else [max(group.first - 1, 0)]
        wanted += [(LEVEL, lag(series - lag(series, 1), count)) for count in lags]
    for equation, values in wanted:
        values = np.where(np.isnan(values), 0.0, values)
        for column in [values] if group.collapse else np.diag(values):
            yield equation, column


def row_weights(weights, observed, transform):
    """Take the weight of the date where a row is stored, or else that of its own."""
    own = np.where(observed, weights, np.nan)
    stored = np.where(observed, own, lag(own, 1)) if transform == "fod" else own
    return np.nan_to_num(np.r_[stored, own])


def entity_matrices(series, regressors, groups, equations, transform):
    """Return [y, X] and Z with the transformed rows above the level rows, and more.

    Both are multiplied by the roots of the weights.
    """
    n_dates = len(series["y"])
    ivs = [group for group in groups if isinstance(group, Iv)]
    own = ["y", *regressors]
    complete = ~np.isnan([series[name] for name in own + [iv.name for iv in ivs]]).any(axis=0)
    forms = {
        DIFF: {name: transformed(values, complete, transform) for name, values in series.items()},
        LEVEL: series,
    }
    used = {}
    for equation, form in forms.items():
        needed = own + [iv.name for iv in ivs if iv.eq in ("both", equation)]
        needed = needed if equation in equations else own
        used[equation] = ~np.isnan([form[name] for name in needed]).any(axis=0)
    chosen = series["chosen"] == 1
    # Level GMM filters the subset's rows alone, and the others filter first.
    follows = lag(series["chosen"], 1) == 1
    paired = chosen & follows
    used[DIFF] &= paired if DIFF not in equations else chosen if transform == "fd" else follows
    used[LEVEL] &= chosen & (LEVEL in equations)

    def stacked(diff=0.0, level=0.0):
        column = np.empty(2 * n_dates)
        column[:n_dates], column[n_dates:] = diff, level
        return column

    w = [stacked(diff=forms[DIFF][name], level=series[name]) for name in own]
    z, origin = [], []
    for group in groups:
        if isinstance(group, Iv):
            parts = {e: forms[e][group.name] for e in equations if group.eq in ("both", e)}
            columns = [stacked(**parts)]
        else:
            found = gmm_columns(group, series[group.name], equations)
            columns = [stacked(**{equation: column}) for equation, column in found]
        z += columns
        origin += [str(group)] * len(columns)
    if LEVEL in equations:
        w.append(stacked(level=1.0))
        z.append(stacked(level=1.0))
        origin.append("Intercept")
    w, z = (np.where(np.r_[used[DIFF], used[LEVEL]], columns, 0.0).T for columns in (w, z))
    changes = w[:n_dates]
    if transform == "fod":
        changes = np.column_stack([series[name] - lag(series[name], 1) for name in own])
        changes[np.isnan(changes).any(axis=1) | ~paired] = 0.0
        changes = np.pad(changes, [(0, 0), (0, w.shape[1] - len(own))])
    observed = chosen & ~np.isnan([series[name] for name in own]).any(axis=0)
    weights = row_weights(series["weight"], observed, transform)
    w, z = np.sqrt(weights)[:, None] * w, np.sqrt(weights)[:, None] * z
    return SimpleNamespace(
        w=w, z=z, origin=origin, used=used, changes=changes, weights=weights[n_dates:]
    )


def first_weight(n_dates, transform, h):
    m, identity = transform_matrix(n_dates, transform), np.eye(n_dates)
    if h == 1:
        return np.eye(2 * n_dates)
    return block_diag(m @ m.T, identity) if h == 2 else np.block([[m @ m.T, m], [m.T, identity]])


def independent(matrix):
    _, r, pivots = qr(matrix, mode="economic", pivoting=True)
    return np.sort(pivots[: np.count_nonzero(np.abs(np.diag(r)) > 1e-8 * abs(r[0, 0]))])


class Dense:
    """One model. `condition` is large when a matrix is too near singular to compare on."""

    def __init__(self, data, regressors, groups, equations, transform, h=3, clusters="id"):
        self.n_dates, self.transform, self.h = data["t"].max() + 1, transform, h
        self.equations = equations
        names = list(dict.fromkeys(["y", *regressors, *(group.name for group in groups)]))
        self.names = regressors + ["Intercept"] * (LEVEL in equations)
        self.entities = []
        records = data.to_records()
        for rows in (records[records["id"] == i] for i in data["id"].unique()):
            series = entity_series(rows, self.n_dates, names)
            for name in ("chosen", "weight"):
                series[name] = np.zeros(self.n_dates)
                series[name][rows["t"]] = rows[name] if name in data else 1
            self.entities.append(entity_matrices(series, regressors, groups, equations, transform))
            self.entities[-1].cluster = rows[clusters][0]
        self.condition = np.inf
        if not any(e.used[DIFF].any() for e in self.entities):
            return
        self.all_z = np.vstack([e.z for e in self.entities])
        self.origin, self.kept = np.array(self.entities[0].origin), independent(self.all_z)
        for e in self.entities:
            e.z = e.z[:, self.kept]
        counted = [e for e in self.entities if e.used[equations[-1]].any()]
        self.nobs = sum(e.used[equations[-1]].sum() for e in counted)
        self.n_entities, self.n_clusters = len(counted), len({e.cluster for e in counted})

        weight = first_weight(self.n_dates, transform, h)
        self.gram = sum(e.z.T @ weight @ e.z for e in self.entities)
        self.cross_products = self.by_cluster(lambda e: e.z.T @ e.w)
        zw = self.cross_products.sum(axis=0)
        self.zy, self.zx = zw[:, 0], zw[:, 1:]
        self.condition = max(np.linalg.cond(self.gram), np.linalg.cond(self.zx.T @ self.zx))
        if self.condition < 1e8:
            self.first = self.solve(self.gram)
            self.condition = max(self.condition, np.linalg.cond(self.scores(self.first.b)))

    def by_cluster(self, function):
        totals = {}
        for e in self.entities:
            totals[e.cluster] = totals.get(e.cluster, 0) + function(e)
        return np.array(list(totals.values()))

    def moments(self, b):
        return self.cross_products @ np.r_[1, -b]

    def scores(self, b):
        g = self.moments(b)
        return g.T @ g

    def solve(self, covariance):
        a = np.linalg.inv(covariance)
        v = np.linalg.inv(self.zx.T @ a @ self.zx)
        p = v @ self.zx.T @ a
        misfit = self.zy - self.zx @ p @ self.zy
        return SimpleNamespace(b=p @ self.zy, v=v, p=p, j=misfit @ a @ misfit, a=a @ misfit)

    def variance(self):
        """Return the error variance and the count of its rows."""
        equation = LEVEL if self.h == 1 and LEVEL in self.equations else DIFF
        rows = slice(self.n_dates, None) if equation == LEVEL else slice(self.n_dates)
        squares = sum(np.sum((e.w[rows] @ np.r_[1, -self.first.b]) ** 2) for e in self.entities)
        count = sum(e.used[equation].sum() for e in self.entities)
        return squares / count / (2 if self.transform == "fd" and self.h > 1 else 1), count

    def slope(self, b):
        """Differentiate the next step's estimate with respect to this one's, numerically."""

        def after(step):
            return self.solve(self.scores(b + step)).b

        # A complex step has no rounding error.
        return np.column_stack([after(1e-20j * unit).imag * 1e20 for unit in np.eye(len(b))])

    def fit(self, steps, robust, small=False):
        first, (s2, n_rows), k = self.first, self.variance(), len(self.names)
        sandwich = first.p @ self.scores(first.b) @ first.p.T
        step = efficient = self.solve(self.scores(first.b))
        if steps == 1:
            step, cov = first, sandwich if robust else s2 * first.v
        elif steps == 2:
            d = self.slope(first.b) * robust
            cov = step.v + d @ step.v + step.v @ d.T + d @ sandwich @ d.T
        else:
            for _ in range(2000):
                previous, step = step, self.solve(self.scores(step.b))
                if np.abs(step.b - previous.b).max() < 1e-11:
                    break
            feedback = np.linalg.inv(np.eye(k) - self.slope(step.b) * robust)
            efficient, cov = step, feedback @ step.v @ feedback.T
        classical = steps == 1 and not robust
        factor = (self.nobs - 1) / (self.nobs - k) * self.n_clusters / (self.n_clusters - 1)
        factor = (n_rows / (n_rows - k) if classical else factor) if small else 1.0
        return SimpleNamespace(
            params=step.b,
            cov=factor * cov,
            sargan=first.j / s2,
            hansen=efficient.j,
            ar=[self.ar(m, step, cov, s2 * factor if classical else None) for m in (1, 2, 3)],
        )

    def ar(self, order, step, cov, s2):
        weights = np.r_[1, -step.b]

        def lagged(e):
            return np.nan_to_num(lag(e.changes @ weights, order)) * e.weights

        products = self.by_cluster(lambda e: lagged(e) @ e.changes @ weights)
        q = sum(lagged(e) @ e.changes[:, 1:] for e in self.entities)
        d, f = products @ products, products @ self.moments(step.b)
        if s2 is not None:
            difference = transform_matrix(self.n_dates, "fd")
            m = transform_matrix(self.n_dates, self.transform)
            if self.h == 1:
                difference = m = np.eye(self.n_dates)
            spread = [
                difference.T @ (lagged(e) * e.used[DIFF] / np.sqrt(e.weights + (e.weights == 0)))
                for e in self.entities
            ]
            d = s2 * np.sum(np.square(spread))
            pairs = zip(self.entities, spread, strict=True)
            f = s2 * sum(e.z[: self.n_dates].T @ m @ w for e, w in pairs)
        variance = d - 2 * q @ step.p @ f + q @ cov @ q
        return products.sum() / np.sqrt(variance) if variance > 0 else np.nan

    def hansen_without(self, group):
        """Return Hansen's statistic without a group, on the full model's S, and the rank lost."""
        rest = self.all_z[:, self.origin != group]
        rest = rest[:, independent(rest)]
        basis = np.linalg.lstsq(self.all_z[:, self.kept], rest, rcond=None)[0]
        zx, zy = basis.T @ self.zx, basis.T @ self.zy
        lost = len(self.kept) - rest.shape[1]
        if not lost or np.linalg.matrix_rank(zx, 1e-8) < len(self.names):
            return np.nan, lost
        a = np.linalg.inv(basis.T @ self.scores(self.first.b) @ basis)
        misfit = zy - zx @ np.linalg.solve(zx.T @ a @ zx, zx.T @ a @ zy)
        return misfit @ a @ misfit, lost
