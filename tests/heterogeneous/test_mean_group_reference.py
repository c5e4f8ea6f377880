"""Mean groups and the CD test against plm, and the corrections against Qi's tables."""

from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from tests.panels import quietly

DATA = Path(__file__).parents[1] / "data"
PLM = pd.read_csv(DATA / "mean_group.csv", comment="#")


def load(name):
    """Return the panels of scripts/mean_group.R."""
    if name == "produc":
        return pd.read_csv(DATA / "produc.csv").set_index(["state", "year"])
    if name == "employment":
        path = files("paneldyn.datasets") / "employment.csv"
        return pd.read_csv(path).set_index(["firm", "year"])
    data = pd.read_csv(DATA / "grunfeld.csv")
    kept = {
        "grunfeld": "firm > 0",
        "unbalanced": "~(firm <= 3 & year < 1935 + firm) & ~(firm >= 9 & year > 1952)",
        "gaps": "(7 * firm + year) % 11 != 0",
    }
    return data.query(kept[name]).set_index(["firm", "year"])


def cases(*names):
    groups = PLM[PLM["case"].isin(names)].groupby(["case", "data", "formula"])
    return [pytest.param(*key, rows, id=f"{key[0]}-{key[1]}") for key, rows in groups]


@pytest.mark.parametrize(("case", "data", "formula", "rows"), cases("mg", "cce", "pcce", "trend"))
def test_estimates_match_plm(case, data, formula, rows):
    formula += " + EntityTrends" * (case == "trend")
    res = quietly(
        pdyn.mean_group(formula, load(data), cce="cce" in case, averages="raw", correction=None).fit
    )
    ours = {"params": res.params, "bse": res.bse, "first_entity": res.entity_params.iloc[0]}
    # pcce inverts cross products of nearly collinear averages, and is 3e-7 from plm's own pmg.
    tolerance = 1e-6 if case == "pcce" else 1e-8
    for row in rows.itertuples():
        found = res.nobs if row.figure == "nobs" else ours[row.figure][row.name]
        assert found == pytest.approx(row.value, abs=tolerance), row


@pytest.mark.parametrize(
    ("case", "data", "formula", "rows"), cases("amg", "amg_trend", "amg_imposed")
)
def test_the_augmented_mean_group_matches_plm(case, data, formula, rows):
    formula += " + EntityTrends" * (case == "amg_trend")
    model = pdyn.mean_group(formula, load(data), amg="imposed" if "imposed" in case else True)
    res = quietly(model.fit)
    assert len(rows) == 2 * len(res.params)
    found = [getattr(res, row.figure)[row.name] for row in rows.itertuples()]
    assert_allclose(found, rows["value"], rtol=1e-9)


@pytest.mark.parametrize(("case", "data", "formula", "rows"), cases("entity_bse"))
def test_an_entitys_standard_errors_match_plm(case, data, formula, rows):
    res = quietly(pdyn.mean_group(formula, load(data)).fit)
    assert_allclose(res.entity_bse.iloc[0][rows["name"]], rows["value"], rtol=1e-9)


@pytest.mark.parametrize(
    ("case", "data", "formula", "rows"), cases("cd_mg", "cd_cce", "cd_variable", "cd_within")
)
def test_cd_matches_plm(case, data, formula, rows):
    if case == "cd_variable":
        test = pdyn.pesaran_cd(formula, load(data))
    elif case == "cd_within":
        test = pdyn.pesaran_cd(pdyn.within(formula, load(data)).fit())
    else:
        test = pdyn.pesaran_cd(
            pdyn.mean_group(formula, load(data), cce=case == "cd_cce", averages="raw").fit()
        )
    found = [getattr(test, name) for name in rows["name"]]
    assert_allclose(found, rows["value"], atol=1e-5 if case == "cd_cce" else 1e-9)


ESTIMATORS = {"OLS": None, "KP1": "kp1", "KP2": "kp2", "DBC1": "dbc1", "DBC2": "dbc2"}
PRINTED = pd.read_csv(files("paneldyn.montecarlo.papers") / "qi2017_ch4.csv")
PRINTED = PRINTED.query("statistic == 'median_bias'").rename(columns={"lambda": "lambda_"})
PRINTED_REPS = 20_000


def standardised_gaps(cell, reps):
    """Compare the median biases of one design with the printed ones, in standard errors.

    Entities are independent and estimated one by one, so one wide panel holds all replications.
    """
    design = mc.HeterogeneousSlopes(**cell | {"N": cell["N"] * reps})
    data, gaps = design.draw(seed=0), {}
    printed = PRINTED.merge(pd.DataFrame([cell]))
    # Near a unit root the long run has such heavy tails that its medians are fragile.
    printed = printed[(printed["parameter"] != "theta") | (cell["lambda_"] < 0.8)]
    for estimator, rows in printed.groupby("estimator"):
        res = quietly(pdyn.mean_group("y ~ L.y + x", data, correction=ESTIMATORS[estimator]).fit)
        errors = res.entity_params - design.params
        errors = {"lambda": errors["L.y"], "beta": errors["x"], "theta": res.entity_long_run - 1}
        for row in rows.itertuples():
            draws = errors[row.parameter].to_numpy().reshape(reps, -1).mean(axis=1)
            low, median, high = np.quantile(draws, [0.25, 0.5, 0.75])
            spread = 1.2533 * (high - low) / 1.349  # of a median, from a robust deviation
            variance = spread**2 * (1 / reps + 1 / PRINTED_REPS) + 0.001**2 / 12
            gaps[estimator, row.parameter] = (median - row.value) / np.sqrt(variance)
    return pd.Series(gaps)


@pytest.mark.parametrize(
    "cell",
    [
        {"lambda_": 0.4, "sigma_s2": 2, "rho": 0.6, "N": 20, "T": 15},
        {"lambda_": 0.4, "sigma_s2": 8, "rho": 0.95, "N": 20, "T": 25},
        {"lambda_": 0.8, "sigma_s2": 2, "rho": 0.95, "N": 20, "T": 20},
    ],
    ids=str,
)
def test_printed_biases_reproduce(cell):
    gaps = standardised_gaps(cell, reps=500)
    assert len(gaps) >= 6
    assert gaps.abs().max() < 3.5, gaps


@pytest.mark.slow
def test_printed_biases_reproduce_in_all_short_designs():
    grid = PRINTED.query("N == 20 & T <= 25")[["lambda_", "sigma_s2", "rho", "N", "T"]]
    cells = grid.drop_duplicates().to_dict("records")
    gaps = pd.concat([standardised_gaps(cell, reps=2000) for cell in cells]).abs()
    print(f"{(gaps < 3).sum()} of {len(gaps)} within 3 standard errors; largest {gaps.max():.2f}")
    assert (gaps < 3).mean() >= 0.97
