"""Ahn and Schmidt's moments and continuous updating, the slow and obvious way.

The moments are written out entity by entity and date by date, and every derivative is numerical.
"""

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from tests.gmm.dense import LEVEL, Dense, entity_series, first_weight, transformed


def gradient(function, b):
    return np.stack([function(b + 1e-20j * unit).imag * 1e20 for unit in np.eye(len(b))], axis=-1)


def derivative(function, b, step=1e-5):
    changes = [function(b + step * unit) - function(b - step * unit) for unit in np.eye(len(b))]
    return np.stack(changes, axis=-1) / (2 * step)


def minimum(criterion, start):
    b = optimize.minimize(criterion, start, jac=lambda b: gradient(criterion, b)).x
    for _ in range(2):
        hessian = derivative(lambda b: gradient(criterion, b), b)
        b = b - np.linalg.solve(hessian, gradient(criterion, b))
    return b


def ahn_schmidt(levels, centre, complete, iid, collapse, rescale):
    """Return an entity's level row, its differences by date, and the instruments of those."""
    n_dates, dates = len(levels), np.flatnonzero(complete)
    level, changes = np.zeros(levels.shape[1]), np.zeros(levels.shape)
    instruments = np.zeros((n_dates, n_dates))
    if len(dates):
        mean = (levels[dates].mean(axis=0) - centre) * (np.sqrt(len(dates)) if rescale else 1)
        level = mean if iid else levels[dates[-1]] - centre
    for t in dates:
        if t - 1 in dates and (iid or t + 1 in dates):
            changes[t] = levels[t] - levels[t - 1]
        if iid and t - 1 in dates and t - 2 in dates:
            instruments[[t - 1, t], t] = levels[t - 2, 0], -levels[t - 1, 0]
    products = instruments.T @ changes
    if collapse:
        return level, changes.sum(0)[None], instruments.sum(1)[:, None], products.sum(0)[None]
    return level, changes, instruments, products


class DenseNonlinear:
    """One model. `more` has the options of ahn_schmidt(), or is None."""

    def __init__(self, data, regressors, groups, equations, transform, more, clusters="id"):
        linear = Dense(data, regressors, groups, equations, transform, clusters=clusters)
        self.names, self.start, n_dates = linear.names, linear.first.b, linear.n_dates
        h, own, records = first_weight(n_dates, transform, 3), ["y", *regressors], data.to_records()
        parts, growth, entities = [], [], []
        for i in data["id"].unique():
            rows = records[records["id"] == i]
            series = entity_series(rows, n_dates, own)
            levels = np.column_stack([*series.values(), *[np.ones(n_dates)] * (LEVEL in equations)])
            known = ~np.isnan(levels).any(axis=1)
            chosen = rows["t"][rows["chosen"]] if "chosen" in data else rows["t"]
            complete = known & np.isin(np.arange(n_dates), chosen) & (more is not None)
            entities.append((levels, known, complete))
        pooled = np.vstack([levels[complete] for levels, _, complete in entities])
        centre = pooled.mean(axis=0) if len(pooled) and LEVEL not in equations else 0.0
        for e, (levels, known, complete) in zip(linear.entities, entities, strict=True):
            options = [(more or {}).get(key) for key in ("iid", "collapse", "rescale")]
            level, changes, z, products = ahn_schmidt(levels, centre, complete, *options)
            if transform == "fod":
                in_levels = z - np.roll(z, -1, axis=0)
                z = np.nan_to_num([transformed(v, known, "fod") for v in in_levels.T]).T
            z = np.hstack([e.z, np.vstack([z * e.used["diff"][:, None], 0 * z])])
            parts.append(
                (np.vstack([e.z.T @ e.w, products]), level, changes, z.T @ h @ z, complete)
            )
            growth += list(np.diff(levels[:, 0])[complete[1:] & complete[:-1]])
        products, self.level, changes, grams, complete = map(np.array, zip(*parts, strict=True))
        used = products.any(axis=(0, 2))
        self.products, self.grams = products[:, used], grams[:, used][:, :, used]
        self.changes, self.counts = changes[:, changes.any(axis=(0, 2))], complete.any(axis=1)
        self.weight = more and (1 / np.var(growth) if more["weight"] is None else more["weight"])
        codes = np.unique([e.cluster for e in linear.entities], return_inverse=True)[1]
        self.members = 1.0 * (codes == np.arange(codes.max() + 1)[:, None])
        self.ones = np.ones(len(self.members))

    def scores(self, b):
        t = np.r_[1, -b]
        products = (self.level @ t)[:, None] * (self.changes @ t)
        return self.members @ np.hstack([self.products @ t, products])

    def first_weight(self, f):
        f = f @ self.members
        nonlinear = np.eye(self.changes.shape[1]) * (self.weight or 0) / max(f @ self.counts, 1)
        return block_diag(np.linalg.inv(np.tensordot(f, self.grams, 1)), nonlinear)

    def efficient_weight(self, b, f):
        return np.linalg.inv(self.scores(b).T * f @ self.scores(b))

    def criterion(self, weight, f):
        """With no weight, it is updated continuously."""

        def value(b):
            g = f @ self.scores(b)
            return g @ (self.efficient_weight(b, f) if weight is None else weight) @ g

        return value

    def estimate(self, steps, f, start):
        """Return the estimate and its weight, when each cluster has the frequency in f."""
        weight = None if steps == "cue" else self.first_weight(f)
        b = minimum(self.criterion(weight, f), start)
        for _ in range({2: 1, "iterate": 200}.get(steps, 0)):
            previous, weight = b, self.efficient_weight(b, f)
            b = minimum(self.criterion(weight, f), b if steps == "iterate" else start)
            if np.abs(b - previous).max() < 1e-11:
                break
        return b, weight

    def projection(self, b, weight):
        """Return B G'A, where B inverts half the whole Hessian."""
        criterion = self.criterion(weight, self.ones)
        hessian = derivative(lambda b: gradient(criterion, b), b) / 2
        slopes, shares = gradient(self.scores, b), self.ones
        if weight is None:
            weight = self.efficient_weight(b, self.ones)
            shares = 1 - self.scores(b) @ weight @ self.scores(b).sum(axis=0)
        return np.linalg.solve(hessian, np.tensordot(shares, slopes, 1).T @ weight)

    def fit(self, steps, start):
        """Return the estimate, its criterion and its robust covariance."""
        b, weight = self.estimate(steps, self.ones, start)
        previous, projection = b, self.projection(b, weight)

        def next_step(previous):
            return minimum(self.criterion(self.efficient_weight(previous, self.ones), self.ones), b)

        if steps == 2:
            previous, first = self.estimate(1, self.ones, start)
            projection += derivative(next_step, previous) @ self.projection(previous, first)
        elif steps == "iterate":
            projection = np.linalg.solve(np.eye(len(b)) - derivative(next_step, b), projection)
        influence = self.scores(previous) @ projection.T
        return b, self.criterion(weight, self.ones)(b), influence.T @ influence

    def influence(self, steps, direction, start):
        """Differentiate the estimate as the clusters' frequencies move in some direction."""
        ends = [self.estimate(steps, self.ones + h * direction, start)[0] for h in (1e-4, -1e-4)]
        return (ends[0] - ends[1]) / 2e-4
