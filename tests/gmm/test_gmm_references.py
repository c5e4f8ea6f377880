"""Difference, level and system GMM against a printed table and two other programs."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from tests.panels import FIRMS

# Written by scripts/gmm_references.py.
CASES = json.loads((Path(__file__).parents[1] / "data" / "gmm.json").read_text())

WIDE, NARROW = "L(0:1).w + L(0:2).k + L(0:2).ys", "L(0:1).w + k + L(0:1).ys"
# Arellano and Bond (1991), table 4: coefficients, standard errors and the Sargan statistic.
TABLE_4 = {
    "a1": (
        [0.686, -0.085, -0.608, 0.393, 0.357, -0.058, -0.020, 0.608, -0.711, 0.106],
        [0.145, 0.056, 0.178, 0.168, 0.059, 0.073, 0.033, 0.172, 0.232, 0.141],
        65.8,
    ),
    "a2": (
        [0.629, -0.065, -0.526, 0.311, 0.278, 0.014, -0.040, 0.592, -0.566, 0.101],
        [0.090, 0.027, 0.054, 0.094, 0.045, 0.053, 0.026, 0.116, 0.140, 0.113],
        31.4,
    ),
    "b": (
        [0.474, -0.053, -0.513, 0.225, 0.293, 0.610, -0.446],
        [0.085, 0.027, 0.049, 0.080, 0.039, 0.109, 0.125],
        30.1,
    ),
}


@pytest.mark.parametrize("column", TABLE_4)
def test_arellano_and_bond_table_4(column, firms):
    params, errors, sargan = TABLE_4[column]
    exogenous = NARROW if column == "b" else WIDE
    formula = f"n ~ L(1:2).n + {exogenous} + TimeEffects | gmm(n, 2) + iv({exogenous})"
    model = pdyn.difference_gmm(formula, firms, **FIRMS)
    res = model.fit(steps=1) if column == "a1" else model.fit(cov_type="unadjusted")
    # To one unit of the last printed digit.
    assert_allclose(res.params[: len(params)], params, atol=0.001)
    assert_allclose(res.bse[: len(params)], errors, atol=0.001)
    assert (res.nobs, res.hansen.df) == (611, 25)
    # Their one-step variance divides by n - k, and their two-step test is Hansen's.
    one_step = res.sargan.stat * (res.nobs - len(res.params)) / res.nobs
    assert (one_step if column == "a1" else res.hansen.stat) == pytest.approx(sargan, abs=0.1)


@pytest.mark.parametrize("name", CASES)
def test_plm_and_gretl(name, firms):
    case = CASES[name]
    model = getattr(pdyn, case["estimator"])(case["formula"], firms.query(case["rows"]), **FIRMS)
    res = model.fit(**case["fit"])
    # They put the intercept after the regressors, and plm does not print its time effects.
    names = sorted(res.params.index, key=lambda n: ("[" in n, n == "Intercept"))
    names = [n for n in names if "TimeEffects" not in n]
    assert_allclose(res.params[names], case["params"], rtol=1e-7)
    assert_allclose(res.bse[names], case["std_errors"], rtol=1e-7)
    if case["fit"].get("steps", 2) == 2:  # after one step they report other statistics
        assert res.hansen.stat == pytest.approx(case["hansen"], rel=1e-7)
    if name != "plm: system":  # plm's AR tests leave out the level equation's moments
        assert_allclose([res.ar_test(1).stat, res.ar_test(2).stat], case["ar"], rtol=1e-7)


def test_counts_follow_the_calendar(firms):
    formula = "n ~ L.n + w + k | gmm(n, 2) + iv(w + k)"
    for rows, nobs in [("year > 0", 751), ("year != 1980", 331)]:
        res = pdyn.difference_gmm(formula, firms.query(rows), **FIRMS).fit()
        assert res.nobs == nobs == res.sample.given - np.sum(list(res.sample.lost.values()))
