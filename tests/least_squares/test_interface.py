"""What pooled and within refuse, warn of and print, and that they run on Dask and can be saved."""

import io
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import paneldyn as pdyn
from paneldyn.display.table import number
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from paneldyn.least_squares.engine import shared_effects as effects
from tests.least_squares.dense import draw
from tests.panels import KEYS, quietly

DATA = draw(n_entities=60)
RICH = "y ~ L.z + x + C(industry):TimeEffects + C(moving):TimeEffects | iv(L.z + v + u)"
CLUSTERED = {"cov_type": "clustered"}


@pytest.fixture(params=[pdyn.pooled, pdyn.within], ids=["pooled", "within"])
def estimator(request):
    return request.param


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ x | gmm(x, 1)", {}, FormulaError, r"only as iv.*not gmm\(x, 1\)"),
        ("y ~ x | endog(x)", {}, FormulaError, r"not endog\(x\)"),
        ("y ~ x | iv(v, transform=False)", {}, FormulaError, "without options"),
        ("y ~ x + z | iv(v)", {}, IdentificationError, "under-identified.*x, z.*list the exog"),
        ("y ~ L.y + x | iv(v)", {}, IdentificationError, "exactly the instruments written"),
        ("y ~ x + TimeEffects | iv(t)", {}, IdentificationError, "t is collinear"),
        ("y ~ x | iv(L9.v)", {}, PanelDataError, "sample is empty.*L9.v"),
        ("y ~ x", {"lags": 2}, ValueError, "only to cov_type='driscoll_kraay'"),
        ("y ~ x", {"cov_type": "driscoll_kraay", "lags": -1}, ValueError, "lags=-1"),
        ("y ~ x", {"cov_type": "driscoll_kraay", "clusters": "t"}, ValueError, "clusters= needs"),
        ("y ~ x", {"cov_type": "bootstrap", "clusters": "t"}, PanelDataError, "must nest"),
        ("y ~ x", {"cov_type": "bootstrap", "clusters": ["id", "t"]}, PanelDataError, "one column"),
        ("y ~ x", CLUSTERED | {"clusters": ["id", "z"]}, PanelDataError, "'z' is missing at"),
        ("y ~ x", CLUSTERED | {"clusters": ["id", "nowhere"]}, PanelDataError, "nowhere"),
        ("y ~ x", CLUSTERED | {"clusters": ["id", "one"]}, IdentificationError, "cluster of 'one'"),
    ],
)
def test_refusals_name_the_cause(estimator, formula, options, error, words):
    with pytest.raises(error, match=words):
        estimator(formula, DATA.assign(one=1), **KEYS).fit(**options)


@pytest.mark.parametrize("effects", ["", " + TimeEffects"])
def test_pooled_tells_a_large_mean_from_a_constant(effects):
    data = DATA.assign(far=DATA["x"] + 1e10, flat=1e10 / 3)
    res = quietly(pdyn.pooled("y ~ z + far + flat" + effects, data, **KEYS).fit)
    near = quietly(pdyn.pooled("y ~ z + x" + effects, data, **KEYS).fit)
    assert_allclose(res.params["far"], near.params["x"], rtol=1e-5)
    assert res.sample.dropped_columns == {"flat": "collinear with the other regressors"}


def test_a_date_that_lacks_its_instruments_has_no_effect(estimator):
    res = estimator("y ~ x + TimeEffects | iv(v + L2.u)", DATA, **KEYS).fit()
    assert res.sample.dropped_columns == {
        "TimeEffects[1]": "no row of that date has its instruments",
        "TimeEffects[2]": "collinear with the other regressors",
    }


def test_pooled_sends_entity_effects_to_within():
    with pytest.raises(FormulaError, match=r"cannot remove EntityEffects\. Use within"):
        pdyn.pooled("y ~ x + EntityEffects", DATA, **KEYS)


@pytest.mark.parametrize(
    "options", [{"cov_type": "driscoll_kraay"}, CLUSTERED | {"clusters": ["id", "t"]}]
)
def test_gmm_says_which_estimators_cluster_by_date(options):
    with pytest.raises(ValueError, match="only in pooled, within and local_projections"):
        pdyn.dfgmm("y ~ L.y", DATA, **KEYS).fit(**options)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", CLUSTERED | {"clusters": ["id", "t"]}, "few clusters, only 7 of t"),
        ("y ~ x", CLUSTERED | {"clusters": "industry"}, "few clusters, only 3 of industry"),
        ("y ~ x", {"cov_type": "driscoll_kraay"}, "7 are too few"),
        ("y ~ x | iv(z)", {}, r"weak for x \(F = "),
        ("y ~ x | iv(v + I(2 * v))", {}, "Dropped .*: collinear with the other instruments"),
        ("y ~ x + I(t * (id == 7))", {}, "from entity 7"),
        ("y ~ x + I(t * (id == 7))", CLUSTERED | {"clusters": "group"}, "the cluster of entity 6"),
        ("y ~ x + np.sqrt(t) + C(industry):TimeEffects", {}, r"Dropped np.sqrt\(t\): collinear"),
    ],
)
def test_warnings_name_the_cause(estimator, formula, options, words):
    with pytest.warns(PanelWarning, match=words):
        estimator(formula, DATA, **KEYS).fit(small=False, **options)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + I(z * (t == 9))", CLUSTERED | {"clusters": ["id", "t"]}, "from t 9"),
        ("y ~ x + I(1 * (t == 9))", {"cov_type": "driscoll_kraay"}, "from t 9"),
        ("y ~ x + C(t)", CLUSTERED | {"clusters": "t"}, r"variation in C\(t\)\[T.1\]"),
        ("y ~ x + I(1 * (cell == 3))", CLUSTERED | {"clusters": "cell"}, "from cell 3"),
        ("y ~ x", {"cov_type": "driscoll_kraay", "lags": 12}, "lags=12 is long for 25 dates"),
    ],
)
def test_many_clusters_do_not_always_suffice(estimator, formula, options, words):
    data = draw(n_entities=30, n_dates=25, absent=0)
    assert (
        not estimator("y ~ x + TimeEffects", data, **KEYS).fit(**options | {"lags": None}).warnings
    )
    with pytest.warns(PanelWarning) as caught:
        estimator(formula, data, **KEYS).fit(small=False, **options)
    assert any(re.search(words, str(warning.message)) for warning in caught)


def test_twin_labels_of_clusters_are_reported(estimator):
    data = DATA.assign(state=DATA["cell"].map("state {}".format).replace("state 1", "State 2"))
    with pytest.raises(pdyn.errors.PanelDataError, match="State 2"):
        estimator("y ~ x", data, **KEYS).fit(clusters="state", **CLUSTERED)


def test_clusters_may_be_given_as_values(estimator):
    model = estimator("y ~ x", DATA, **KEYS)
    expected = model.fit(clusters=["group", "cell"], **CLUSTERED).cov
    for clusters in (DATA[["group", "cell"]], ("cell", DATA["group"]), ["group", "cell", "cell"]):
        assert_allclose(model.fit(clusters=clusters, **CLUSTERED).cov, expected)


@pytest.mark.parametrize(
    ("formula", "is_biased"),
    [
        ("y ~ L.y + x", True),
        ("D.y ~ L.y + x | iv(L.y + v)", True),
        ("y ~ L.y | iv(L.x + L.z)", False),
        ("y ~ L.x", False),
    ],
)
def test_the_summary_says_when_a_lag_is_biased(estimator, formula, is_biased):
    model = estimator(formula, DATA, **KEYS)
    res = quietly(model.fit) if "iv(L.y" in formula else model.fit()  # only that instrument warns
    assert ("a lag's coefficient is biased" in str(res)) == is_biased


@pytest.mark.parametrize("name", ["pooled", "within", "difference_gmm", "system_gmm"])
def test_the_summary_tells_of_weights_and_lists_group_effects_if_asked(name):
    formula, term = "y ~ x + C(industry):TimeEffects", "C(industry):TimeEffects"
    res = quietly(getattr(pdyn, name)(formula, DATA, **KEYS, weights="w").fit)
    (table,) = (t for t in res.summary(effects=True).tables if t.title.startswith(term))
    effects = res.group_effects[term]
    assert len(table.rows) == effects.count().sum()
    assert table.rows[-1] == ("2", "6", number(effects.loc[6, 2]))
    assert "an effect for each group and date" in str(res)
    res.remove_data()
    assert "Weights:" in str(res)
    assert res.facts()["Weighted"] == "Yes"
    assert "Weights:" not in str(quietly(getattr(pdyn, name)("y ~ x", DATA, **KEYS).fit))


def test_ols_has_no_first_stage(estimator):
    res = estimator("y ~ x", DATA, **KEYS).fit()
    assert not hasattr(res, "hansen")
    with pytest.raises(FormulaError, match="no excluded instruments"):
        res.first_stage()


def test_too_many_linked_effects_refuse_only_their_degrees_of_freedom(monkeypatch):
    model = pdyn.within(RICH, DATA, **KEYS)
    expected = model.fit()
    monkeypatch.setattr(effects, "MOST_LINKED_EFFECTS", 10)
    assert_allclose(model.fit().bse, expected.bse)
    with pytest.raises(IdentificationError, match=r"past the limit of 10\. Pass small=False"):
        model.fit(small=True)


def test_a_group_without_an_effect_at_a_date_is_not_predicted(estimator):
    subset = "not (industry == 0 and t == 4)"
    res = estimator("y ~ x + C(industry):TimeEffects", DATA, **KEYS, subset=subset).fit()
    later = DATA[DATA["t"] >= 3].dropna()
    with pytest.warns(PanelWarning, match="no effect of the date"):
        predicted = res.predict(DATA)
    assert_allclose(predicted[res.sample.mask], res.fittedvalues)
    assert predicted.drop(DATA.query(subset).index).isna().all()
    with pytest.raises(PanelDataError, match="no effect of"):
        res.predict(later.assign(t=later["t"] + 1))
    assert_allclose(
        res.predict(later.query(subset)), res.predict(DATA.query(subset))[later.query(subset).index]
    )


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_keep_their_figures(estimator, remove_data):
    model = estimator(RICH, DATA, **KEYS, weights="w", subset="t != 3")
    res, file = model.fit(clusters=["group", "cell"], **CLUSTERED), io.BytesIO()
    res.save(file, remove_data=remove_data)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    summary = str(res).replace("27, 39, 46", "ids removed") if remove_data else str(res)
    assert (str(loaded), loaded.rsquared_adj) == (summary, res.rsquared_adj)
    assert_frame_equal(loaded.first_stage(), res.first_stage())
    assert_allclose(loaded.predict(DATA[DATA["t"] < 3]), res.predict(DATA[DATA["t"] < 3]))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (RICH, {"small": True}),
        ("y ~ L.y + x + TimeEffects", CLUSTERED | {"clusters": ["group", "t"], "small": True}),
        ("y ~ x + I(t * (id == 47))", {}),
        ("y ~ x | iv(v + u)", {"cov_type": "driscoll_kraay"}),
    ],
)
def test_dask_gives_the_same(estimator, formula, options):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    # No row of the first partition is in the subset.
    parts = [rows for _, rows in DATA.groupby(np.digitize(DATA["id"], [4, 30]))]
    on_dask = dd.from_map(lambda number: parts[number], range(3), meta=DATA.iloc[:0])
    with dask.config.set(scheduler="synchronous"):
        res, expected = (
            quietly(estimator(formula, data, **KEYS, weights="w", subset="id > 3").fit, **options)
            for data in (on_dask, DATA)
        )
        assert_allclose(res.tidy(), expected.tidy(), rtol=1e-7, atol=1e-12)
        assert str(res) == str(expected)
        with pytest.raises(PanelDataError, match="On Dask, clusters= takes the time column"):
            res.model.fit(clusters=["group", "cell"], **CLUSTERED)
