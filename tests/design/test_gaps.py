"""`gaps="longest"` equals the same call on a frame that was cut by hand."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.design.gaps import longest_run
from paneldyn.errors import PanelDataError
from tests.var.samples import draw_heterogeneous

pytestmark = pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")

KEYS = {"entity": "id", "time": "t"}
CAUSE, NO_LAG = "outside the longest run of dates", "no lag or lead on the calendar"
WHOLE = draw_heterogeneous(np.random.default_rng(0), 12, 31, effect=0.3).query("t != 1")
# Every entity lacks date 1. Entity 1 has two runs of 14 dates, and keeps the later one.
IS_HOLE = WHOLE.eval("(id == 0 & t == 25) | (id == 1 & t == 16) | (id == 2 & t in (5, 27))")
CUT = WHOLE.query(
    "t > 1 & ~(id == 0 & t >= 25) & ~(id == 1 & t <= 16) & ~(id == 2 & (t <= 5 | t >= 27))"
)
FRAMES = {
    "absent": WHOLE[~IS_HOLE].sample(frac=1, random_state=0),
    "missing y": WHOLE.assign(y=WHOLE["y"].mask(IS_HOLE)),
}


def test_the_longest_run_is_that_of_a_slow_search():
    rows = np.random.default_rng(0).random((9, 200)) < np.linspace(0, 1, 200)
    for column, found in zip(rows.T, longest_run(rows).T, strict=True):
        runs = [list(run) for is_row, run in groupby(range(9), column.__getitem__) if is_row]
        assert np.flatnonzero(found).tolist() == max(reversed(runs), key=len, default=[])


@pytest.mark.parametrize("holes", FRAMES)
@pytest.mark.parametrize("formula", ["y ~ L.y + F.x", "D.y ~ L(1:2).y + x + TimeEffects"])
def test_corrected_moments(formula, holes):
    data, options = FRAMES[holes], {"correction": "moments", **KEYS}
    if holes == "missing y":  # there x is known in the hole, and is a true lead
        formula = formula.replace("F.x", "x")
    with pytest.raises(PanelDataError, match="gaps='longest'"):
        pdyn.within(formula, data, **options)
    res = pdyn.within(formula, data, gaps="longest", **options).fit()
    expected = pdyn.within(formula, CUT, **options).fit()
    pd.testing.assert_frame_equal(res.tidy(), expected.tidy())
    # A stretch that is too short to hold a row with its lags makes no gap among the rows.
    lost = res.sample.lost[CAUSE] + res.sample.lost[NO_LAG] - expected.sample.lost[NO_LAG]
    assert lost == len(FRAMES["absent"]) - len(CUT)
    assert set(data.index[res.sample.mask]) == set(CUT.index[expected.sample.mask])


@pytest.mark.parametrize("holes", FRAMES)
@pytest.mark.parametrize("test", [pdyn.dumitrescu_hurlin, pdyn.juodis_karavias_sarafidis])
def test_granger_tests(test, holes):
    found = test("y ~ x", FRAMES[holes], **KEYS, lags=2, gaps="longest", reps=19)
    expected = test("y ~ x", CUT, **KEYS, lags=2, reps=19)
    assert_allclose(found.stat, expected.stat)
    assert_allclose(found.bootstrap_stats, expected.bootstrap_stats)
    assert found.sample.lost[CAUSE] == len(FRAMES["absent"]) - len(CUT)
    assert found.nobs == expected.nobs


def test_the_run_is_chosen_within_the_subset():
    options = {"correction": "moments", "subset": "t <= 28", **KEYS}
    res = pdyn.within("y ~ L.y + x", FRAMES["absent"], gaps="longest", **options).fit()
    cut = pd.concat([CUT.query("id != 1"), WHOLE.query("id == 1 & 1 < t < 16")])
    assert_allclose(res.params, pdyn.within("y ~ L.y + x", cut, **options).fit().params)
    assert res.sample.lost["outside the subset"] == 2 * 12


def test_the_cut_sample_is_resampled_and_saved(tmp_path):
    options = {"correction": "moments", **KEYS}
    draws = {"cov_type": "bootstrap", "reps": 5, "seed": 0}
    res = pdyn.within("y ~ L.y + x", FRAMES["absent"], gaps="longest", **options).fit(**draws)
    expected = pdyn.within("y ~ L.y + x", CUT, **options).fit(**draws)
    assert_allclose(res.bse, expected.bse)
    res.save(tmp_path / "fit", remove_data=False)
    loaded = pdyn.load(tmp_path / "fit")
    assert loaded.model.fit().sample == res.sample
    assert_allclose(loaded.resids, expected.resids)


def test_an_unknown_rule_is_refused():
    with pytest.raises(ValueError, match="'raise', 'longest'"):
        pdyn.within("y ~ x", CUT, **KEYS, gaps="drop")
