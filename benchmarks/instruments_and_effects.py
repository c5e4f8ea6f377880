"""Time GMM with effects by industry and year, and with thousands of instruments.

    python benchmarks/instruments_and_effects.py [effects] [instruments]

Times run from the frame to the text of the summary. Estimates are checked first.
"""

from functools import partial

import numpy as np
from common import KEYS, WORKLOAD, best_times, peak_bytes, run, simulate, with_industries
from scipy import linalg

import paneldyn as pdyn
from paneldyn.errors import silenced

COUNTRIES, YEARS, LAGS = 184, 51, 4
GROWTH = f"y ~ dem + L(1:{LAGS}).y + TimeEffects | gmm(y, 2) + gmm(dem, 1)"


def system_gmm(data, effects, instruments=""):
    formula = WORKLOAD.replace(" |", f" + {effects} |") + instruments
    with silenced():
        return pdyn.system_gmm(formula, data, **KEYS).fit()


def figures(res):
    slopes = ["L.y", "x", "z"]
    return [*res.params[slopes], *res.bse[slopes], res.hansen.stat, res.ar_test(2).stat]


def check_against_dummies(data):
    """Compare absorbed effects with a column for each industry and year."""
    dummies = {
        f"d{industry}_{year}": 1.0 * ((data["industry"] == industry) & (data["t"] == year))
        for industry in data["industry"].unique()
        for year in data["t"].unique()[1:]
    }
    names = " + ".join(dummies)
    written = system_gmm(data.assign(**dummies), names, f" + iv({names})")
    absorbed = system_gmm(data, "C(industry):TimeEffects")
    np.testing.assert_allclose(figures(absorbed), figures(written), 1e-6)


def effects():
    data = with_industries(20_000, 40)
    check_against_dummies(data[data["industry"] < 8])  # all forty take a minute and gigabytes

    def summary(effects):
        return str(system_gmm(data, effects).summary())

    by_industry = partial(summary, "C(industry):TimeEffects")
    ours, plain = best_times(by_industry, partial(summary, "TimeEffects"))
    peak = peak_bytes(by_industry) / data.memory_usage().sum()
    print(
        f"20,000 x 10, 40 industries by year: {ours / plain:.1f} times the time with TimeEffects "
        f"(target 5), and a peak of {peak:.1f} frames (target 10)"
    )


def countries():
    """Draw a panel like those on democracy and growth: long, unbalanced, with a sticky dummy.

    In a year in which no country changes its regime, two lags of the dummy are equal. So the
    first weight is singular, as it is in the real data.
    """
    rng, data = np.random.default_rng(0), simulate(COUNTRIES, YEARS)
    changes = rng.random((COUNTRIES, YEARS)) < 0.025
    changes[:, 0], changes[:, 7] = rng.random(COUNTRIES) < 0.4, False
    entry = np.where(rng.random(COUNTRIES) < 0.5, 0, rng.integers(1, 35, COUNTRIES))
    data["dem"] = (changes.cumsum(axis=1) % 2).ravel()
    data["y"] += data["dem"]
    return data[data["t"] >= entry[data["id"]]]


def textbook_slopes(data):
    """Return Arellano and Bond's one-step slopes, from a matrix Z that is written out."""
    y, dem = (data.pivot(index="id", columns="t", values=name).to_numpy() for name in ("y", "dem"))
    dates = range(LAGS + 1, YEARS)
    z, w = [], []  # for each date, countries by columns
    for t in dates:
        changes = [y[:, t - lag] - y[:, t - lag - 1] for lag in range(LAGS + 1)]
        changes.insert(1, dem[:, t] - dem[:, t - 1])
        used = np.isfinite(changes).all(axis=0)[:, None]
        dummies = np.tile(np.equal(dates, t), (COUNTRIES, 1))
        w.append(np.nan_to_num(np.column_stack([*changes, dummies])) * used)
        z.append(np.nan_to_num(np.c_[y[:, : t - 1], dem[:, :t], np.ones(COUNTRIES)]) * used)
    h = linalg.toeplitz([2, -1, *[0] * (len(z) - 2)])
    zhz = np.block([[h[i, j] * a.T @ b for j, b in enumerate(z)] for i, a in enumerate(z)])
    zw = np.vstack([a.T @ b for a, b in zip(z, w, strict=True)])
    values, vectors = linalg.eigh(zhz, driver="evd")
    kept = values > 1e-12 * values[-1]
    whitened = vectors[:, kept].T @ zw / np.sqrt(values[kept, None])
    return linalg.lstsq(whitened[:, 1:], whitened[:, 0])[0][: LAGS + 1]


def instruments():
    data = countries()

    def fit():
        with silenced():
            return pdyn.difference_gmm(GROWTH, data, **KEYS).fit(steps=1)

    res = fit()
    np.testing.assert_allclose(res.params[: LAGS + 1], textbook_slopes(data), 1e-6)
    size = res.n_instruments
    matrix = np.eye(size) + 1.0
    ours, cholesky = best_times(
        lambda: str(fit().summary()), partial(linalg.cholesky, matrix, check_finite=False), repeat=3
    )
    print(
        f"{COUNTRIES} x {YEARS} with {size:,} instruments: the time of {ours / cholesky:.1f} "
        "Cholesky factorisations of that size (target 12)"
    )


if __name__ == "__main__":
    run(effects, instruments)
