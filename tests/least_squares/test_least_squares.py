"""pooled and within against statsmodels, linearmodels and the version with every dummy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS, IVGMM, PanelOLS
from numpy.testing import assert_allclose

import paneldyn as pdyn
from tests.least_squares.dense import Dense, clustered, draw, driscoll_kraay, with_lag
from tests.panels import KEYS, quietly

SEEDS = st.integers(0, 10**6)
GROUPS = ["C(industry):TimeEffects", "C(region):TimeEffects", "C(moving):TimeEffects"]
COVARIANCES = [
    {},
    {"cov_type": "unadjusted", "small": True},
    {"cov_type": "clustered", "clusters": ["group"]},
    {"cov_type": "clustered", "clusters": ["cell"]},
    {"cov_type": "clustered", "clusters": ["t"]},
    {"cov_type": "clustered", "clusters": ["id", "t"]},
    {"cov_type": "clustered", "clusters": ["industry", "group"]},
    {"cov_type": "clustered", "clusters": ["cell", "t", "group"]},
    {"cov_type": "driscoll_kraay", "lags": 2},
]


def fit(name, formula, data, weights=None, subset=None, **options):
    model = getattr(pdyn, name)(formula, data, **KEYS, weights=weights, subset=subset)
    return quietly(model.fit, **{"small": False} | options)


@settings(max_examples=max(60, settings.default.max_examples))
@given(
    seed=SEEDS,
    name=st.sampled_from(["pooled", "within", "within + EntityTrends"]),
    effects=st.lists(st.sampled_from(["TimeEffects", *GROUPS]), max_size=3, unique=True),
    is_iv=st.booleans(),
    weights=st.sampled_from([None, "w"]),
    subset=st.sampled_from([None, "t != 3 and id % 7 > 0"]),
    options=st.sampled_from(COVARIANCES),
)
def test_every_option_equals_the_dummies_written_out(
    seed, name, effects, is_iv, weights, subset, options
):
    name, *trends = name.split(" + ")
    data, effects = draw(seed, n_entities=50, n_dates=9), [*effects, *trends]
    bar = " | iv(L.y + v + u + z)" if is_iv else ""
    formula = " + ".join(["y ~ L.y + x + z", *effects]) + bar
    res = fit(name, formula, data, weights, subset, **options)

    x, z = ["Ly", "x", "z"], ["Ly", "v", "u", "z"] if is_iv else []
    rows = with_lag(data, "y").dropna(subset=["y", *x, *z]).query(subset or "t >= 0")
    dense = Dense(rows, "y", x, z, ["1" if name == "pooled" else "id", *effects], weights)
    if options.get("cov_type") == "unadjusted":
        expected = dense.bread * (dense.resid @ dense.resid) / dense.df
        assert res.df_resid_inference == dense.df
    elif "lags" in options:
        expected = driscoll_kraay(rows, dense.influence, options["lags"])
    else:
        expected = clustered(rows, dense.influence, options.get("clusters", ["id"]))
    slopes, has_variance = ["L.y", "x", "z"], np.diag(expected) > 0  # several ways may give none
    expected = np.where(np.outer(has_variance, has_variance), expected, np.nan)
    assert np.flatnonzero(res.sample.mask).tolist() == rows.index.tolist()
    assert_allclose(res.params[slopes], dense.params, rtol=1e-8)
    assert_allclose(res.cov.loc[slopes, slopes], expected, rtol=1e-7, atol=1e-11)
    errors = res.resid if name == "pooled" else res.idiosyncratic
    assert_allclose(
        errors * np.sqrt(rows[weights].to_numpy() if weights else 1), dense.resid, atol=1e-7
    )
    assert_allclose(res.fittedvalues + res.resid, rows["y"])


@settings(max_examples=15)
@given(
    seed=SEEDS,
    rest=st.sampled_from(["", " - 1", " + TimeEffects", " + TimeEffects - 1", " + C(moving) - 1"]),
    weights=st.sampled_from([None, "w"]),
    clusters=st.sampled_from([None, "id", "cell", ["group", "cell"]]),
)
def test_pooled_equals_statsmodels_in_every_coefficient(seed, rest, weights, clusters):
    data = draw(seed).dropna()
    ours, theirs = {"cov_type": "unadjusted"}, {}
    if clusters:
        ours = {"cov_type": "clustered", "clusters": clusters}
        theirs = {"cov_type": "cluster", "cov_kwds": {"groups": data[clusters].to_numpy()}}
    res = fit("pooled", "y ~ x + z" + rest, data, weights, small=True, **ours)
    written = "y ~ x + z" + rest.replace("TimeEffects", "C(t)")
    expected = smf.wls(written, data, weights=data[weights] if weights else 1).fit(
        use_t=True, **theirs
    )
    names = [
        n.replace("TimeEffects[", "C(t)[" + "T." * ("- 1" not in rest)) for n in res.params.index
    ]
    assert sorted(names) == sorted(expected.params.index)
    assert_allclose(res.params, expected.params[names])
    assert_allclose(res.cov, expected.cov_params().loc[names, names], atol=1e-12)
    assert_allclose(res.pvalues["z"], expected.pvalues["z"])
    assert_allclose([res.rsquared, res.rsquared_adj], [expected.rsquared, expected.rsquared_adj])


@settings(max_examples=10)
@given(
    seed=SEEDS,
    time_effects=st.booleans(),
    weights=st.sampled_from([None, "w"]),
    kind=st.sampled_from(["date", "two ways", "kernel"]),
)
def test_within_equals_panel_ols(seed, time_effects, weights, kind):
    data = draw(seed).dropna()
    ours, theirs = {
        "date": ({"clusters": "t"}, {"cluster_time": True}),
        "two ways": ({"clusters": ["id", "t"]}, {"cluster_time": True, "cluster_entity": True}),
        "kernel": ({"cov_type": "driscoll_kraay"}, {"cov_type": "kernel"}),
    }[kind]
    formula = "y ~ x + z" + " + TimeEffects" * time_effects
    res = fit("within", formula, data, weights, **{"cov_type": "clustered"} | ours)
    rows = data.set_index(["id", "t"])
    expected = PanelOLS(
        rows["y"],
        rows[["x", "z"]],
        weights=rows[weights] if weights else None,
        entity_effects=True,
        time_effects=time_effects,
    ).fit(debiased=False, auto_df=False, count_effects=False, **{"cov_type": "clustered"} | theirs)
    assert_allclose(res.params[:2], expected.params)
    assert_allclose(res.cov.iloc[:2, :2], expected.cov)
    assert_allclose(res.rsquared, expected.rsquared)


@pytest.mark.parametrize("clusters", ["cell", "group"])
def test_within_equals_statsmodels_with_dummies_in_the_time_effects_too(clusters):
    data = draw(absent=0.1).dropna()
    options = {"cov_type": "clustered", "clusters": clusters, "small": clusters == "cell"}
    res = fit("within", "y ~ x + TimeEffects", data, "w", **options)
    correction = {"groups": data[clusters], "use_correction": options["small"]}
    expected = smf.wls("y ~ x + C(t) + C(id)", data, weights=data["w"]).fit(
        cov_type="cluster", cov_kwds=correction
    )
    names = ["x", *(f"C(t)[T.{t}]" for t in range(1, 7))]
    assert_allclose(res.params, expected.params[names])
    assert_allclose(res.cov, expected.cov_params().loc[names, names])
    entity_only, effects_only = (
        smf.wls(f"y ~ {terms}", data, weights=data["w"]).fit()
        for terms in ("C(id)", "C(id) + C(t)")
    )
    assert_allclose(res.rsquared_inclusive, expected.rsquared)
    assert_allclose(res.rsquared_within, 1 - expected.ssr / entity_only.ssr)
    assert_allclose(res.rsquared_adj, 1 - expected.scale / effects_only.scale)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("name", ["pooled", "within"])
def test_2sls_and_its_first_stage_equal_linearmodels(name, weights):
    data = draw(n_entities=30, absent=0).dropna()
    res = fit(name, "y ~ x + z + TimeEffects | iv(v + u + z)", data, weights)
    written = "y ~ 1 + z + C(t) + [x ~ v + u]" + " + C(id)" * (name == "within")
    options = {"weights": data[weights] if weights else None}
    model = IV2SLS.from_formula(written, data, **options)
    expected = model.fit(cov_type="clustered", clusters=data["id"], debiased=False)
    assert_allclose(res.params[["x", "z"]], expected.params[["x", "z"]])
    assert_allclose(res.bse[["x", "z"]], expected.std_errors[["x", "z"]])
    stage, theirs = res.first_stage().loc["x"], expected.first_stage.individual["x"]
    assert_allclose(stage["estimate"], theirs.params[stage.index])
    assert_allclose(stage["std_error"], theirs.std_errors[stage.index])
    strength, theirs = res.instrument_strength().loc["x"], expected.first_stage.diagnostics.loc["x"]
    assert_allclose(strength["partial_r2"], theirs["partial.rsquared"])
    assert_allclose(2 * strength["robust_f"], theirs["f.stat"])
    terms = "z + C(t) + v + u" + " + C(id)" * (name == "within")
    classical = smf.wls(f"x ~ {terms}", data, weights=data[weights] if weights else 1).fit()
    assert_allclose(strength[["f_stat", "conditional_f"]], classical.f_test("v = u = 0").fvalue)
    assert all(words in str(res) for words in ("2SLS", "First stage", "Hansen", "v, u"))
    if name == "pooled" and not weights:
        assert_allclose([res.sargan.stat, res.rsquared], [expected.sargan.stat, expected.rsquared])
        gmm = IVGMM.from_formula(written, data, weight_type="clustered", clusters=data["id"])
        assert_allclose(res.hansen.stat, gmm.fit().j_stat.stat)


def test_the_conditional_f_is_sanderson_and_windmeijers():
    data = with_lag(draw(absent=0), "z").dropna()
    res = fit("pooled", "y ~ x + z | iv(v + u + Lz)", data)
    data["rest"] = IV2SLS.from_formula("x ~ 1 + [z ~ v + u + Lz]", data).fit().resids
    expected = smf.ols("rest ~ v + u + Lz", data).fit().fvalue * 3 / 2
    assert_allclose(res.instrument_strength().loc["x", "conditional_f"], expected)


@pytest.mark.parametrize("trends", [[], ["EntityTrends"]])
def test_dates_that_no_entity_links_each_get_a_base(trends):
    data = draw(n_entities=30, n_dates=10, absent=0)
    data = data[(data["t"] < 5) == (data["id"] < 15)]
    res = fit("within", " + ".join(["y ~ x + TimeEffects", *trends]), data)
    base = [1, 5, 6] if trends else [5]
    assert list(res.sample.dropped_columns) == [f"TimeEffects[{date}]" for date in base]
    dense = Dense(data, "y", ["x"], effects=["id", "TimeEffects", *trends])
    assert_allclose(res.idiosyncratic, dense.resid, atol=1e-10)


def test_a_rotating_panel_with_group_effects():
    data = draw(n_entities=160, n_dates=40, absent=0)
    data = data[(data["t"] - data["id"] // 4).between(0, 3)]
    res = fit("within", "y ~ x + C(region):TimeEffects", data, cov_type="unadjusted", small=True)
    dense = Dense(data, "y", ["x"], effects=["id", "C(region):TimeEffects"])
    assert res.df_resid_inference == dense.df
    assert_allclose(res.idiosyncratic, dense.resid, atol=1e-7)


@pytest.mark.parametrize("effects", ["", " + TimeEffects", " + C(industry):TimeEffects"])
@pytest.mark.parametrize("name", ["pooled", "within"])
def test_units_origins_order_and_labels_change_nothing(name, effects):
    data = draw()
    changed = data.assign(
        x=data["x"] * 1e-9,
        z=data["z"] + 1e6,
        w=data["w"] * 1e12,
        industry=data["industry"].map({0: "c", 1: "a", 2: "b"}),
    ).sample(frac=1, random_state=0)
    res, twin = (fit(name, "y ~ x + z" + effects, frame, "w") for frame in (data, changed))
    columns = ["estimate", "std_error"]
    assert_allclose(
        twin.tidy().loc[["x", "z"], columns].to_numpy() * [[1e-9], [1]],
        res.tidy().loc[["x", "z"], columns],
        rtol=1e-5,
    )
    if "industry" in effects:
        twin = fit(name, "y ~ x + z" + effects, data.assign(industry=changed["industry"]), "w")
        (ours,), (theirs,) = res.group_effects.values(), twin.group_effects.values()
        assert_allclose(ours, theirs[["c", "a", "b"]], atol=1e-9)


def test_the_errors_of_time_effects_come_from_the_entities_when_dates_are_clusters():
    data = draw(n_dates=25, absent=0)
    two_ways = pdyn.within("y ~ TimeEffects", data, **KEYS).fit(
        cov_type="clustered", clusters=["id", "t"]
    )
    assert_allclose(two_ways.bse, fit("within", "y ~ TimeEffects", data).bse)
    assert two_ways.cov_description.endswith("time effects clustered by id")


@pytest.mark.parametrize("effects", ["", " + TimeEffects", " + C(moving):TimeEffects"])
@pytest.mark.parametrize("name", ["pooled", "within"])
def test_the_entities_influences_add_up_to_the_covariance(name, effects):
    res = fit(name, f"y ~ x + z{effects} | iv(v + u + z)", draw(), "w")
    influence, clusters = res._influence_by_entity()
    assert clusters is None
    assert_allclose(influence.T @ influence, res.cov, atol=1e-14)


def test_a_resample_keeps_its_weights_groups_and_subset():
    data, formula = draw(absent=0), "y ~ L.y + x + C(industry):TimeEffects | iv(L.y + v)"
    res = fit("within", formula, data, "w", "t != 3", cov_type="bootstrap", reps=2, seed=5)
    drawn = pdyn.inference.resampling.resample_entities(
        lambda ids: ids, np.arange(40), reps=2, seed=5
    )
    for number, ids in drawn.values.items():
        frame = pd.concat([data[data["id"] == old].assign(id=new) for new, old in enumerate(ids)])
        expected = fit("within", formula, frame, "w", "t != 3")
        assert_allclose(res.bootstrap_params.loc[number], expected.params)
