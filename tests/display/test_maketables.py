"""Our fits in the tables of maketables."""

import pytest
import statsmodels.formula.api as smf

import paneldyn as pdyn
from tests.panels import KEYS, draw_panel

DATA = draw_panel(n_entities=100)


@pytest.fixture
def rows_of():
    from maketables import ETable  # slow, so only the process that runs these tests imports it

    def rows(*fits, **options):
        frame = ETable(list(fits), **options).df
        return dict(zip(frame.index.get_level_values(-1), frame.to_numpy().tolist(), strict=True))

    return rows


def test_a_gmm_column_has_its_tests_beside_another_librarys_fit(rows_of):
    ols, res = smf.ols("y ~ x", DATA).fit(), pdyn.difference_gmm("y ~ L.y + x", DATA, **KEYS).fit()
    rows = rows_of(ols, res, coef_fmt="b:.4f se:.4f ci90l:.4f")
    expected = res.params["x"], res.bse["x"], res.conf_int(0.1).loc["x", 0]
    assert rows["x"][1].split() == [f"{figure:.4f}" for figure in expected]
    assert rows["Hansen p-value"] == ["-", f"{res.hansen.pvalue:.3f}"]
    assert rows["AR(1) p-value"] == ["-", "<0.001"] and res.ar_test(1).pvalue < 0.001
    assert rows["AR(2) p-value"] == ["-", f"{res.ar_test(2).pvalue:.3f}"]
    assert rows["Instruments"] == ["-", str(res.n_instruments)]
    assert rows["Observations"] == [f"{len(DATA):,}", f"{res.nobs:,}"]


def test_a_var_has_its_equations_stacked(rows_of):
    res = pdyn.granger_var("y + x ~ 1", DATA, depth=2, **KEYS).fit()
    cells = [row[0] for row in rows_of(res, coef_fmt="b:.4f").values()]
    assert cells[:4] == [f"{figure:.4f}" for figure in res.params.unstack()]
