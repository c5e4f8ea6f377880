"""Robust tests, influences and the portmanteau test, from the dense version's cross products."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, stats

import paneldyn as pdyn
from tests.gmm.dense import DIFF, LEVEL, Dense, Gmm, Iv, first_weight
from tests.gmm.dense_nonlinear import gradient
from tests.panels import KEYS, draw_panel, quietly

REGRESSORS = ["L.y", "x", "z"]
GROUPS = (Gmm("y", 2, 3, False, "both"), Gmm("x", 1, 2, True, "both"), Iv("z", "both"))
FORMULA = f"y ~ L.y + x + z | {' + '.join(map(str, GROUPS))}"


@dataclass
class Case:
    """One model on a panel with gaps, for the package and for the dense version."""

    levels: bool = False
    transform: str = "fd"
    clusters: str = "id"
    weights: bool = False
    subset: bool = False
    seed: int = 0
    groups: tuple = GROUPS

    def __post_init__(self):
        data, rng = draw_panel(self.seed, 120, 6, absent=0.04), np.random.default_rng(self.seed)
        options = {"transform": self.transform}
        if self.weights:
            data["weight"], options["weights"] = rng.uniform(0.5, 2, len(data)), "weight"
        if self.subset:
            data["chosen"], options["subset"] = rng.random(len(data)) < 0.95, "chosen"
        estimator = pdyn.system_gmm if self.levels else pdyn.difference_gmm
        formula = f"y ~ L.y + x + z | {' + '.join(map(str, self.groups))}"
        self.data, self.model = data, estimator(formula, data, **KEYS, **options)
        equations = (DIFF, LEVEL) if self.levels else (DIFF,)
        self.dense = dense = Dense(
            data, REGRESSORS, self.groups, equations, self.transform, clusters=self.clusters
        )
        h = first_weight(dense.n_dates, self.transform, 3)
        self.grams = dense.by_cluster(lambda e: e.z.T @ h @ e.z)

    def fit(self, steps=2, cov_type="clustered"):
        return quietly(self.model.fit, steps, cov_type=cov_type, clusters=self.clusters)

    def estimate(self, steps, frequencies):
        """Return the estimate when each cluster is in the sample so many times."""
        dense = self.dense
        zw, weight = (np.tensordot(frequencies, a, 1) for a in (dense.cross_products, self.grams))
        for _ in range(40 if steps == "iterate" else steps):
            xa = np.linalg.solve(weight, zw[:, 1:]).T
            b = np.linalg.solve(xa @ zw[:, 1:], xa @ zw[:, 0])
            weight = dense.moments(b).T * frequencies @ dense.moments(b)
        return b

    def influence(self, steps):
        """Differentiate the estimate by each cluster's frequency: clusters by coefficients."""
        return gradient(lambda f: self.estimate(steps, f), np.ones(len(self.grams))).T


def crossed(test):
    """Run a test on models that between them have every option, each with every other."""
    options = [
        {},
        {"levels": True, "transform": "fod", "clusters": "group", "weights": True, "subset": True},
        {"levels": True, "subset": True},
        {"transform": "fod", "weights": True},
    ]
    return pytest.mark.parametrize("options", options, ids=lambda o: "-".join(o) or "plain")(test)


def robust_tests(products, j, value, start):
    """Return S and K, each with its p-value, from each cluster's Z'[y X]."""
    products = products[products.any(axis=(1, 2))]
    n, q, k = len(products), products.shape[1], products.shape[2] - 1

    def scores(others):
        return products @ np.r_[1, -np.insert(others, j, value)]

    def criterion(others):
        g = scores(others)
        return g.sum(axis=0) @ np.linalg.solve(g.T @ g, g.sum(axis=0))

    others = np.delete(start, j)
    if len(others):
        others = optimize.minimize(
            criterion, others, jac=lambda b: gradient(criterion, b), options={"gtol": 1e-8}
        ).x
    s, g, d = criterion(others), scores(others), q - k + 1
    # Kleibergen's own form: the Jacobian less its regression on the scores.
    weight, x = np.linalg.inv(g.T @ g), products[:, :, 1:]
    net = x.sum(axis=0) - np.einsum("iak,ib,b->ak", x, g, weight @ g.sum(axis=0))
    score = net.T @ weight @ g.sum(axis=0)
    kleibergen = score @ np.linalg.solve(net.T @ weight @ net, score)
    rest = s - kleibergen
    p_k = stats.f.sf((n - q) * kleibergen / (n - s), 1, n - q)
    p_j = stats.f.sf((n - q + 1) * rest / ((d - 1) * (n - rest)), d - 1, n - q + 1)
    p_s = stats.f.sf((n - q) * s / (d * (n - s)), d, n - q)
    return {"S": (s, p_s), "KJ": (kleibergen, min(1, p_k / 0.8, p_j / 0.2))}


def underidentification(products, gram, j):
    """Return Hansen's statistic for two-step GMM of regressor j on the others."""
    y, x = products[:, :, 1 + j], np.delete(products[:, :, 1:], j, axis=2)
    covariance = gram
    for _ in range(2):
        weight, zx = np.linalg.inv(covariance), x.sum(axis=0)
        g = y - x @ np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ y.sum(axis=0))
        covariance = g.T @ g
    return g.sum(axis=0) @ weight @ g.sum(axis=0)


def portmanteau(case, steps, collapse):
    """Return Jochmans' statistic and its degrees of freedom, pair of dates by pair of dates."""
    data, dates = case.data.set_index(["id", "t"]), range(case.dense.n_dates)
    wide = {name: data[name].astype(float).unstack().to_numpy() for name in data}
    y, ones = wide["y"], np.ones_like(wide["y"])
    x = np.stack([np.c_[y[:, :1] * np.nan, y[:, :-1]], wide["x"], wide["z"], ones], axis=-1)
    x = x[:, :, : len(case.dense.names)]
    known = ~np.isnan(y + x.sum(axis=-1)) & (wide.get("chosen", ones) == 1)
    labels = np.array([entity.cluster for entity in case.dense.entities])
    members, weights = 1.0 * (np.unique(labels)[:, None] == labels), wide.get("weight", ones)

    def products(b):
        u, found = np.nan_to_num(y) - np.nan_to_num(x) @ b, {}
        if len(b) < 4:  # without an intercept, the residuals are centred
            u = u - np.average(u[known], weights=weights[known])
        for t in dates[1:]:
            for s in (s for s in dates if s <= t - 2 or s == t + 1):
                product = u[:, s] * (u[:, t] - u[:, t - 1]) * weights[:, t]
                product = np.where(known[:, [s, t, t - 1]].all(axis=1), product, 0.0)
                key = t - s if collapse else (s, t)
                found[key] = found.get(key, 0) + members @ product
        return np.column_stack([column for column in found.values() if column.any()])

    b = case.estimate(steps, np.ones(len(members)))
    corrected = products(b) + case.influence(steps) @ gradient(products, b).sum(axis=0).T
    total = products(b).sum(axis=0)
    return total @ np.linalg.solve(corrected.T @ corrected, total), len(total)
