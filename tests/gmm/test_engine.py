"""The engine against the dense version, on random specifications and patterns of gaps."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import IdentificationError
from paneldyn.gmm.engine import blocks, moments
from tests.gmm.dense import DIFF, LEVEL, Dense, Gmm, Iv
from tests.panels import KEYS, draw_panel, figures_of, quietly

ESTIMATORS = {
    (DIFF,): pdyn.difference_gmm,
    (DIFF, LEVEL): pdyn.system_gmm,
    (LEVEL,): pdyn.level_gmm,
}


@st.composite
def instrument_groups(draw, equations):
    def eq():
        return draw(st.sampled_from(["both", *equations]))

    def gmm(name, firsts):
        first, depth = draw(st.sampled_from(firsts)), draw(st.sampled_from([None, 0, 1, 2]))
        last = None if depth is None else max(first + depth, 1)
        # Without a transformed equation, lags are stated for the level equation itself.
        return Gmm(name, first, last, draw(st.booleans()), eq() if DIFF in equations else LEVEL)

    groups = [gmm(draw(st.sampled_from(["y", "L.y"])), [1, 2]), gmm("x", [-1, 0, 1, 2])]
    ivs = draw(st.lists(st.sampled_from(["z", "v", "L.v"]), unique=True))
    return groups + [Iv(name, eq()) for name in ivs]


@st.composite
def problems(draw):
    equations = draw(st.sampled_from(list(ESTIMATORS)))
    data = draw_panel(
        seed=draw(st.integers(0, 10**6)),
        n_entities=140,
        n_dates=draw(st.integers(5, 7)),
        absent=draw(st.sampled_from([0, 0.05, 0.15])),
        missing=draw(st.sampled_from([0, 0.03])),
    )
    if draw(st.integers(0, 5)) == 0:
        data = data[data["t"] != 1]
    rng = np.random.default_rng(len(data))
    if draw(st.booleans()):
        data = data.assign(weight=rng.uniform(0.2, 5, len(data)))
    if draw(st.booleans()):
        data = data.assign(chosen=rng.random(len(data)) < 0.9)
    regressors = ["L.y", "x", *draw(st.lists(st.sampled_from(["z", "L2.y", "L.x"]), unique=True))]
    transform = draw(st.sampled_from(["fd", "fod"])) if DIFF in equations else "fd"
    return data, regressors, draw(instrument_groups(equations)), equations, transform


@st.composite
def fits(draw):
    options = {
        "steps": draw(st.sampled_from([1, 2, 2, "iterate"])),
        "cov_type": draw(st.sampled_from(["robust", "unadjusted", "clustered"])),
        "small": draw(st.booleans()),
        "h": draw(st.sampled_from([3, 2, 1])),
    }
    return options | ({"clusters": "group"} if options["cov_type"] == "clustered" else {})


def model_of(data, regressors, groups, equations, transform, time_effects=False):
    right = " + ".join(regressors + ["TimeEffects"] * time_effects)
    formula = f"y ~ {right} | {' + '.join(map(str, groups))}"
    options = {"transform": transform} if DIFF in equations else {}
    options |= {"subset": "chosen"} if "chosen" in data else {}
    options |= {"weights": "weight"} if "weight" in data else {}
    return ESTIMATORS[equations](formula, data, **KEYS, **options, check_instruments=False)


@settings(max_examples=2 * settings().max_examples)
@given(problems(), fits(), st.sampled_from([None, None, "both", LEVEL]))
def test_engine_agrees_with_dense_version(problem, options, time_effects):
    data, regressors, groups, equations, transform = problem
    eq = time_effects if LEVEL in equations else "both"
    written = [Iv("TimeEffects", eq)] if eq == LEVEL else []
    model = model_of(data, regressors, groups + written, equations, transform, bool(time_effects))
    dummies = list(model.design.time_effects[1:])
    dense = Dense(
        data,
        regressors + dummies,
        groups + [Iv(name, eq) for name in dummies],
        equations,
        transform,
        options["h"],
        options.get("clusters", "id"),
    )
    assume(dense.condition < 1e8)
    try:
        res = quietly(model.fit, **options)
    except IdentificationError as error:
        assume("did not converge" not in str(error))
        raise
    expected = dense.fit(options["steps"], options["cov_type"] != "unadjusted", options["small"])

    counts = (res.nobs, res.n_entities, res.n_instruments)
    assert counts == (dense.nobs, dense.n_entities, len(dense.kept))
    assert_allclose(res.params[dense.names], expected.params, rtol=1e-6, atol=1e-7)
    assert_allclose(res.cov.loc[dense.names, dense.names], expected.cov, rtol=1e-5, atol=1e-8)
    tests = [res.sargan, res.hansen, *map(res.ar_test, (1, 2, 3))]
    figures = [expected.sargan, expected.hansen, *expected.ar]
    assert_allclose([test.stat for test in tests], figures, rtol=1e-5, atol=1e-6)
    assert res.hansen.df == len(dense.kept) - len(dense.names)


@settings(max_examples=settings().max_examples // 2)
@given(problems())
def test_difference_in_hansen_agrees_with_dense_version(problem):
    dense = Dense(*problem)
    assume(dense.condition < 1e8)
    table = quietly(model_of(*problem).fit).diff_hansen()
    for group in map(str, problem[2]):
        excluding, lost = dense.hansen_without(group)
        assert table.loc[group, "df"] == lost
        assert_allclose(table.loc[group, "excluding"], excluding, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["dfiv", "dfgmm", "system_gmm", "forward_system_gmm"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "clustered", "clusters": "group"}])
def test_the_size_of_the_blocks_changes_nothing(name, options, monkeypatch):
    data = draw_panel(n_entities=300, absent=0.1).assign(group=lambda d: d["id"] % 97)
    model = getattr(pdyn, name)("y ~ L.y + x + z + TimeEffects | endog(x) + exog(z)", data, **KEYS)
    whole = figures_of(quietly(model.fit, **options))
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(blocks, "_FEWEST_ENTITIES", 37)
    monkeypatch.setattr(blocks, "_KEPT_VALUES", 0)
    assert_allclose(figures_of(quietly(model.fit, **options)), whole, rtol=1e-8)


@pytest.mark.parametrize("extra", ["", " + z + TimeEffects"])
def test_a_weight_kept_in_blocks_gives_the_dense_result(extra, monkeypatch):
    data = draw_panel(n_entities=400, n_dates=13, absent=0.05)
    formula = f"y ~ L.y + x{extra} | gmm(y, 2) + gmm(x, 1) + iv(z) + iv(v)"
    model = pdyn.difference_gmm(formula, data, **KEYS, transform="fod")
    in_blocks = model.fit(steps=1)
    assert in_blocks._fit.linear.moments.in_blocks
    monkeypatch.setattr(moments, "_DENSE_COLUMNS", 10**6)
    dense = model.fit(steps=1)
    assert_allclose(figures_of(in_blocks), figures_of(dense), rtol=1e-8)
    assert_allclose(*(res.diff_hansen().select_dtypes("number") for res in (in_blocks, dense)))
    assert_allclose(in_blocks.instrument_strength(), dense.instrument_strength(), rtol=1e-7)
