"""What summaries and comparisons point out: rejected specifications, and weights."""

import pickle

import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS

import paneldyn as pdyn
from tests.panels import KEYS, draw_panel

pytestmark = pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
FIRMS = pdyn.datasets.employment().set_index(["firm", "year"])
ROW = "Rejected at 5% by"
DATA = draw_panel(n_entities=300)
# The error then has a part that lasts, and that moves with the instruments.
WRONG = DATA.assign(y=DATA["y"] + DATA.groupby("id")["z"].cumsum() * 2, x=DATA["x"] + DATA["z"])


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (pdyn.system_gmm, "y ~ L.y + x | gmm(y, 2, 3) + iv(x + z + L.z)", {}),
        (pdyn.pooled, "y ~ x | iv(z + L.z + L2.z)", {}),
        (pdyn.granger_var, "y + I(x + 3 * L3.z) ~ 1", {"depth": 4}),
        (pdyn.fivu, "y ~ x | exog(x) + exog(z)", {}),
    ],
)
def test_a_rejection_is_shown_even_without_the_data(estimator, formula, options):
    res = estimator(formula, WRONG, **KEYS, **options).fit()
    assert res.hansen.pvalue < 0.05
    bare = pickle.loads(pickle.dumps(res))
    bare.remove_data()
    for each in (res, bare):
        assert "rejected at 5% by Hansen" in str(each.summary())
    clean = pdyn.within("y ~ x", DATA, **KEYS).fit()
    marks = pdyn.compare([clean, bare], equations=False).statistics.loc[ROW].tolist()
    assert marks[0] is None and "Hansen" in marks[1]
    assert ROW not in pdyn.compare([clean]).statistics.index


@pytest.mark.parametrize("nearest", [2, 3])
def test_only_the_ar_test_that_the_instruments_need_counts(nearest):
    res = pdyn.system_gmm(f"n ~ L.n + w | gmm(n, {nearest}) + pred(w)", FIRMS).fit()
    found = res.facts().get(ROW, "")
    assert res.ar_test(1).pvalue < 0.05 and res.ar_test(2).pvalue < 0.05 < res.ar_test(3).pvalue
    assert ("AR(1)" in found, "AR(2)" in found) == (False, nearest == 2)


def test_other_libraries_weights_are_seen():
    weights = FIRMS["k"] ** 2 + 1
    fits = [
        PanelOLS.from_formula("n ~ w + EntityEffects", FIRMS, weights=weights).fit(),
        smf.wls("n ~ w", FIRMS, weights=weights).fit(),
        PanelOLS.from_formula("n ~ w + EntityEffects", FIRMS).fit(),
        smf.ols("n ~ w", FIRMS).fit(),
    ]
    assert pdyn.compare(fits).statistics.loc["Weighted"].tolist() == ["Yes", "Yes", None, None]
