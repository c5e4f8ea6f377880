"""Absorbed effects by group and date, against the same dummies written out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from paneldyn.gmm.engine import blocks
from tests.panels import KEYS, draw_panel, figures_of, quietly

SLOPES = ["L.y", "x", "z"]
ROLES = "gmm(y, 2, 3) + gmm(x, 1, 1) + iv(z)"
MODELS = [
    ("difference_gmm", ROLES, {}),
    ("difference_gmm", ROLES, {"transform": "fod"}),
    ("system_gmm", ROLES, {}),
    ("system_gmm", ROLES, {"transform": "fod"}),
    ("level_gmm", ROLES, {}),
    ("dfiv", "pred(x) + iv(z + v)", {}),
    ("dfgmm", "pred(x) + exog(z)", {"depth": 1}),
    ("forward_system_gmm", "pred(x) + exog(z)", {"variance_ratio": 2.0, "depth": 1}),
]


def grouped(seed=0, n_entities=200, n_dates=5, absent=0.05, n_groups=3):
    """Add industries, regions between which some entities move, and effects of both."""
    data, rng = draw_panel(seed, n_entities, n_dates, absent), np.random.default_rng(seed)
    data["industry"] = (data["id"] % n_groups).where(rng.random(len(data)) > absent / 2)
    data["region"] = ((data["id"] // 7 % 2 == 0) ^ (rng.random(len(data)) < 0.1)).astype(int)
    data["y"] += np.sin(data["t"] * (data["id"] % n_groups + data["region"]))
    return data.assign(weight=rng.uniform(0.5, 2, len(data)), chosen=rng.random(len(data)) < 0.93)


def both_ways(name, bar, data, terms, eq="both", **options):
    """Return the model with absorbed effects, and with a column for each group and date."""
    dummies = {
        f"{term}{group:.0f}at{date}": (1.0 * ((data[term] == group) & (data["t"] == date))).where(
            data[term].notna()
        )
        for term in terms
        for group in data[term].dropna().unique()
        for date in data["t"].unique()
    }
    absorbed, written = " + ".join(f"C({term}):TimeEffects" for term in terms), " + ".join(dummies)
    stated = "" if eq == "both" else f" + iv({absorbed}, eq='{eq}')"
    formulas = [
        (f"y ~ L.y + x + z + {absorbed} | {bar}{stated}", data),
        (f"y ~ L.y + x + z + {written} | {bar} + iv({written}, eq='{eq}')", data.assign(**dummies)),
    ]
    return [getattr(pdyn, name)(*pair, **KEYS, **options) for pair in formulas]


def figures(res):
    tests = [res.sargan, res.hansen, *map(res.ar_test, (1, 2))]
    counts = [res.nobs, res.n_entities, res.n_instruments, res.hansen.df]
    cov = res.cov.loc[SLOPES, SLOPES].to_numpy().ravel()
    return [*res.params[SLOPES], *res.pvalues[SLOPES], *cov, *counts, *(t.stat for t in tests)]


@settings(max_examples=settings().max_examples)
@given(st.data())
def test_absorbed_effects_equal_dummies(random):
    def choice(*values):
        return random.draw(st.sampled_from(values))

    name, bar, options = choice(*MODELS)
    data = grouped(random.draw(st.integers(0, 10**6)), 300, absent=choice(0.05, 0.0))
    options = options | choice({}, {"weights": "weight"}) | choice({}, {}, {"subset": "chosen"})
    eq = choice("both", "level") if name == "system_gmm" else "both"
    terms = choice(["industry"], ["region"], ["industry", "region"])
    fit = {"steps": choice(2, 1, "iterate"), "small": choice(False, True)}
    fit |= choice({}, {"cov_type": "unadjusted"}, {"cov_type": "clustered", "clusters": "group"})
    absorbed, written = both_ways(name, bar, data, terms, eq, **options)
    fit |= {"h": choice(3, 2, 1)} if absorbed.takes_h else {}
    try:
        expected = quietly(written.fit, **fit)
    except IdentificationError as error:
        assume("did not converge" not in str(error))
        raise
    assume(not any("singular" in message for message in expected.warnings))
    res = quietly(absorbed.fit, **fit)
    # With written dummies, the double filters' AR tests depend on which dummy is the base.
    last = -2 if name.startswith("df") else None
    assert_allclose(figures(res)[:last], figures(expected)[:last], rtol=1e-5, atol=1e-8)
    assert_allclose(res.resid_transformed, expected.resid_transformed, atol=1e-6)


def test_the_diagnostics_and_the_fitted_values_equal_those_of_dummies():
    data = grouped()
    res, expected = (quietly(m.fit) for m in both_ways("system_gmm", ROLES, data, ["industry"]))
    table = res.diff_hansen()[["excluding", "stat", "df"]]
    assert_allclose(table, expected.diff_hansen().loc[table.index, table.columns], rtol=1e-6)
    assert_allclose(res.instrument_strength(), expected.instrument_strength(), rtol=1e-6)
    assert_allclose(res.resid, expected.resid, atol=1e-8)
    assert res.variance_ratio == pytest.approx(expected.variance_ratio, rel=0.02)
    late = data[data["t"] >= 2]
    predicted = res.predict(late).dropna()
    fitted = expected.fitted_values.loc[
        pd.MultiIndex.from_frame(late.loc[predicted.index, ["id", "t"]])
    ]
    assert_allclose(predicted, fitted, atol=1e-8)
    with pytest.raises(PanelDataError, match="no effect of"):
        res.predict(data.assign(t=data["t"] + 1))


@pytest.mark.parametrize("name", ["difference_gmm", "system_gmm", "forward_system_gmm"])
def test_two_steps_work_with_more_dummies_than_entities(name):
    data = grouped(n_entities=150, n_dates=8, absent=0.0, n_groups=30)
    formula = "y ~ L.y + x + z + C(industry):TimeEffects | pred(x) + exog(z)"
    res = quietly(getattr(pdyn, name)(formula, data, **KEYS, collapse=True, depth=2).fit)
    assert res.n_instruments > res.n_entities
    assert not [message for message in res.warnings if "singular" in message or "outnum" in message]
    assert abs(res.params["z"] - 0.5) < 3 * res.bse["z"] < 0.2


@pytest.mark.parametrize("name", ["difference_gmm", "dfgmm", "forward_system_gmm"])
def test_labels_blocks_and_time_effects_change_nothing(name, monkeypatch):
    data, formula = grouped(), "y ~ L.y + x + C(industry):TimeEffects + C(region):TimeEffects"
    expected = quietly(getattr(pdyn, name)(formula, data, **KEYS, depth=2).fit)
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(blocks, "_FEWEST_ENTITIES", 67)
    data["industry"] = -data["industry"]
    res = quietly(getattr(pdyn, name)(formula + " + TimeEffects", data, **KEYS, depth=2).fit)
    assert_allclose(figures_of(res), figures_of(expected), rtol=1e-7)
    assert_allclose(res.resid, expected.resid, atol=1e-8)


@pytest.mark.parametrize("formula", ["y ~ x + {}", "y ~ x + EntityTrends + {}"])
def test_the_size_of_the_effects_changes_nothing(formula):
    data, formula = grouped(n_dates=8), formula.format("C(industry):TimeEffects")
    moved = data.assign(y=data["y"] + 50 * np.cos(data["t"] + data["industry"].fillna(0) ** 2))
    fits = [quietly(pdyn.dfgmm(formula, frame, **KEYS).fit, 2) for frame in (data, moved)]
    assert_allclose(*map(figures_of, fits), rtol=1e-7)


def test_a_regressor_that_the_effects_span_is_dropped_and_named():
    data = grouped().assign(price=lambda d: np.cos(d["industry"] * d["t"]))
    formula = "y ~ L.y + price + C(industry):TimeEffects | gmm(y, 2, 2) + iv(price)"
    with pytest.warns(PanelWarning, match="Dropped price: absorbed by"):
        res = pdyn.system_gmm(formula, data, **KEYS).fit()
    expected = quietly(
        pdyn.system_gmm(
            formula.replace("+ price", "", 1).removesuffix(" + iv(price)"), data, **KEYS
        ).fit
    )
    assert_allclose(figures_of(res), figures_of(expected), rtol=1e-8)


def test_effects_without_instruments_of_their_own_are_refused():
    formula = "y ~ L.y + C(industry):TimeEffects | gmm(y, 2) + iv(C(industry):TimeEffects, eq='{}')"
    with pytest.raises(FormulaError, match="Write the effects as dummies"):
        pdyn.system_gmm(formula.format("diff"), grouped(), **KEYS).fit()
    with pytest.raises(IdentificationError, match="at the edge of a subset"):
        pdyn.system_gmm(formula.format("level"), grouped(), **KEYS, subset="t >= 3").fit()
