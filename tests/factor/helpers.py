"""Data for the tests of the factor models, and slow, obvious versions of their estimators."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from paneldyn.errors import silenced

DYNAMIC = "y ~ L.y + x | pred(x)"


def quiet(estimator, formula, data, *, fit=None, **options):
    """Fit without issuing warnings; `res.warnings` still lists them."""
    with silenced():
        return estimator(formula, data, **options).fit(**(fit or {}))


def published(estimator, formula, data, **options):
    """Fit the paper's estimator, with Wald's intervals and their warnings."""
    return quiet(estimator, formula, data, fit={"weight": "2sls"}, **options)


def estimates(res):
    """Return the estimates and their errors, without the slow scan for the default intervals."""
    return np.array([res.params, res.bse])


def warned(res, words):
    return any(words in message for message in res.warnings)


def frame(**grids):
    n_dates, n_entities = grids["y"].shape
    index = pd.MultiIndex.from_product([range(n_entities), range(n_dates)], names=["id", "t"])
    return pd.DataFrame({name: grid.T.ravel() for name, grid in grids.items()}, index)


def grid(data, name):
    return data[name].unstack(0).to_numpy()


def simulate(
    n_entities=300,
    n_dates=7,
    n_factors=1,
    *,
    seed=0,
    lags=(0.5,),
    beta=1.0,
    effect=0.0,
    noise=1.0,
    now=0.0,
    past=0.3,
    strong=False,
):
    """Draw y on its lags and x, which responds to the error `now` and to the `past` one.

    `strong` keeps the factors away from zero, where a general optimiser drifts off.
    """
    rng = np.random.default_rng(seed)
    dates = n_dates + 10
    loadings, others = rng.normal(size=(2, n_factors, n_entities))
    factors, eta = rng.normal(size=(dates, n_factors)) + 0.5, effect * rng.normal(size=n_entities)
    factors += strong * np.sign(factors)
    errors = noise * rng.normal(size=(dates, n_entities))
    y, x = np.zeros((2, dates, n_entities))
    for t in range(2, dates):
        x[t] = 0.5 * x[t - 1] + factors[t] @ (loadings + others) / 2 + eta / 2
        x[t] += now * errors[t] + past * errors[t - 1] + rng.normal(size=n_entities)
        y[t] = sum(a * y[t - 1 - j] for j, a in enumerate(lags)) + beta * x[t]
        y[t] += factors[t] @ loadings + eta + errors[t]
    return frame(y=y[10:], x=x[10:]), factors[10:]


def numerical_jacobian(function, point, step=1e-6):
    shifts = step * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in shifts]).T / (2 * step)


class SlowGMM:
    """Two-step GMM from `scores(params)`, of entities by moments, with a general optimiser."""

    def __init__(self, scores, first_weight, start):
        self.scores = scores
        self.first, root = self.minimise(first_weight, start)
        terms = scores(self.first)
        self.n, self.spread = len(terms), terms.T @ terms / len(terms)
        self.first_errors = self.errors(self.first, root)
        self.first_covariance = self.covariance(self.first, root)
        self.second, root = self.minimise(np.linalg.inv(self.spread), self.first)
        self.second_errors = self.errors(self.second, root)
        self.j = self.n * np.sum((root @ self.mean(self.second)) ** 2)

    def mean(self, params):
        return self.scores(params).mean(axis=0)

    def minimise(self, weight, start):
        root = np.linalg.cholesky(weight).T
        # Rows of zeros let MINPACK take more parameters than moments.
        found = least_squares(
            lambda params: np.r_[root @ self.mean(params), 0 * start],
            start,
            method="lm",
            x_scale=1.0,  # the default differs between versions of SciPy
            xtol=1e-13,
            ftol=1e-13,
            max_nfev=3000,
        )
        assert found.success
        return found.x, root

    def errors(self, params, root):
        return np.sqrt(np.diag(self.covariance(params, root)))

    def covariance(self, params, root):
        response = np.linalg.pinv(root @ numerical_jacobian(self.mean, params), 1e-7) @ root
        return response @ self.spread @ response.T / self.n


def slow_factor_iv(data, true_factors, restricted, fixed):
    """Fit y ~ L.y + x with one factor and all lags, on a panel that may have holes.

    `fixed` counts the known factors: a constant, and then a line.
    """
    y, x = grid(data, "y"), grid(data, "x")
    n_dates, n = y.shape
    cells = np.vstack([y, x])
    pairs = [
        (s, t) for t in range(1, n_dates) for s in [*range(t), *range(n_dates, n_dates + t + 1)]
    ]
    cell, date = np.array(pairs).T
    known = np.vander(np.arange(n_dates), fixed := int(fixed), increasing=True)
    has = ~np.isnan(cells[cell] + y[date] + y[date - 1] + x[date])
    share = has / has.mean(axis=1, keepdims=True)
    scaled = np.nan_to_num(cells[cell]) * share
    blocks = [scaled[date == t] @ scaled[date == t].T / n for t in range(1, n_dates)]

    def scores(params):
        (alpha, beta), g, rest = params[:2], params[2 : 2 + len(cells)], params[2 + len(cells) :]
        u = y[date] - alpha * y[date - 1] - beta * x[date]
        f = g[date] - alpha * g[date - 1] - beta * g[n_dates + date] if restricted else rest[date]
        h = rest[len(rest) - fixed * len(cells) :].reshape(len(cells), fixed).copy()
        if fixed and restricted:
            variance = np.triu(h[1 : 1 + fixed]) + np.triu(h[1 : 1 + fixed], 1).T
            for t in range(1, n_dates):
                h[t] = alpha * h[t - 1] + beta * h[n_dates + t] + known[t] @ variance
        fit = g[cell] * f + np.sum(h[cell] * known[date], axis=1)
        return (np.nan_to_num(cells[cell] * u - fit[:, None]) * share).T

    residuals = np.nan_to_num(y[1:] - 0.5 * y[:-1] - x[1:])
    f = (
        true_factors[1:, 0]
        - known[1:] @ np.linalg.lstsq(known[1:], true_factors[1:, 0], rcond=None)[0]
    )
    g = np.nan_to_num(cells) @ (f @ residuals) / (f @ f) / n
    start = [[0.5, 1.0], g, [] if restricted else true_factors[:, 0], np.ones(len(cells) * fixed)]
    return SlowGMM(scores, np.linalg.inv(block_diag(*blocks)), np.concatenate(start))
