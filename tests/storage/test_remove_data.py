"""Files without their data hold no id and no observation: planted ones are searched for."""

import copy
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError, silenced
from paneldyn.storage.saveable import to_record
from tests.panels import KEYS
from tests.storage.saved import CASES, PANEL

FIRST = 7_654_000
SPELLINGS = {"text": "secret {}".format, "numbers": lambda number: FIRST + number}


def bare(res):
    res.save(file := io.BytesIO(), remove_data=True)
    return file.getvalue()


def opened(content):
    return pdyn.load(io.BytesIO(content))


def holds(content, number):
    """Search for a number as arrays and as pickle write it."""
    kinds = ("<f8", ">f8") if isinstance(number, float) else ("<i4",)
    return any(np.array(number, kind).tobytes() in content for kind in kinds)


def arrays(node):
    if isinstance(node, dict) and node.get("type") == "array":
        yield node
    elif isinstance(node, dict | list):
        for part in node.values() if isinstance(node, dict) else node:
            yield from arrays(part)


def planted_fit(name, spell):
    """Fit a case with one entity outside the subset, one with a single row, and an outlier."""
    estimator, formula, options, fit_options, data = CASES[name]
    if data["id"].nunique() == 1:
        return getattr(pdyn, estimator)(formula, data, time="t", **options).fit(**fit_options), data
    data = data.assign(id=pd.factorize(data["id"])[0])
    data = pd.concat([data, data[data["id"] == 0].assign(id=98), data[:1].assign(id=99)])
    data = data.assign(x=data["x"] * np.where(data["id"] == 3, 30, 1), id=data["id"].map(spell))
    options = options | {"subset": f"id != {spell(98)!r}"}
    if estimator == "quasi_difference_gmm":
        options["balanced"] = True
    data = data.reset_index(drop=True)
    return getattr(pdyn, estimator)(formula, data, **KEYS, **options).fit(**fit_options), data


@pytest.mark.parametrize("name", CASES)
def test_no_estimator_keeps_an_id_or_an_observation(name):
    spell = SPELLINGS["text" if list(CASES).index(name) % 2 else "numbers"]
    with silenced():
        res, data = planted_fit(name, spell)
    res.warnings += (f"A later warning tells of {spell(5)}, and of {spell(99)!r}.",) * (
        data["id"].nunique() > 1
    )
    loaded = opened(bare(res))
    assert_allclose(loaded.bse, res.bse)
    assert str(loaded.summary(details=True))
    if isinstance(res, pdyn.MeanGroupResults):  # the one exception
        assert loaded.entity_params.equals(res.entity_params)
        del loaded.entity_params, loaded.entity_long_run, loaded.unstable_entities
        vars(loaded).pop("_uncorrected_entity_params", None)
    content = pickle.dumps(loaded)
    assert not re.search(rb"secret|7654\d\d\d", content)
    assert not any(holds(content, FIRST + number) for number in range(100))
    values = data[["y", "x", "z"]].dropna().to_numpy().ravel()
    found = [value for value in values if holds(content, value) or holds(content, -value)]
    assert len(found) == (3 if "bs(x" in res.model.formula else 0)  # a spline's knots
    if (n_entities := data["id"].nunique()) > 20:
        sizes = {size for node in arrays(to_record(loaded)) for size in node["shape"]}
        assert not sizes & {n_entities, len(data)}


@pytest.mark.parametrize(
    "sentence",
    [
        "Dropped 2 entities (id 17, 23) as too short.",
        "x is undefined at (id 17, t 3), (id 23, t 4).",
        "The entities 17, 23 are explosive.",
        "These are too short: 17, 23 and 4 more.",
        "Two are odd (17, 23).",
        "x (50% from the cluster of entity 17)",
    ],
)
def test_short_numbers_go_where_they_are_ids(sentence):
    res = pdyn.within("y ~ x", PANEL, **KEYS).fit()
    counts = "With few clusters (12) and 3 lags, 25% of 0.17 is lost."
    res.warnings = (sentence, counts)
    res.remove_data()
    assert not re.search("17|23", res.warnings[0])
    assert res.warnings[1] == counts


NAMED = PANEL.assign(id=PANEL["id"].map(SPELLINGS["text"]))


@pytest.mark.parametrize("estimator", [pdyn.within, pdyn.difference_gmm])
def test_a_fit_on_dask_keeps_no_id(estimator):
    data = PANEL.assign(id=PANEL["id"].map("secret ({})".format))
    data["x"] *= np.where(PANEL["id"] == 3, 300, 1)
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    with silenced():
        res = estimator("y ~ L.y + x", frame, **KEYS).fit(small=False)
    assert "secret (3)" in " ".join(res.warnings)
    assert b"secret" not in bare(res)


def test_twin_labels_and_codes_for_missing_values_are_not_quoted():
    data = NAMED.assign(town=np.where(PANEL["id"] < 20, "qzx", "Qzx"))
    data.loc[5, "x"] = 987654e9
    with silenced():
        res = pdyn.within("y ~ x", data, **KEYS).fit(cov_type="clustered", clusters="town")
    assert "Qzx" in " ".join(res.warnings)
    assert not re.search(rb"[qQ]zx|9\.88e|987654", bare(res))


@pytest.mark.parametrize("estimator", [pdyn.pooled, pdyn.within])
@pytest.mark.parametrize("term", ["C(id)", "id", "C(id, Sum):z", "C(copy)", "id.where(t > 3)"])
def test_dummies_of_the_entities_are_numbered(estimator, term):
    data = NAMED.assign(copy=NAMED["id"])
    with silenced():
        res = estimator(f"y ~ x + {term}", data, **KEYS).fit()
    content = bare(res)
    assert b"secret" not in content
    assert_allclose(opened(content).params, res.params)
    assert str(opened(content).summary(details=True))
    with pytest.raises(PanelDataError, match="remove_data=False"):
        opened(content).predict(data)


def test_dummies_of_dates_stay_though_ids_look_like_them():
    data = PANEL.assign(id=PANEL["id"] + 2000, t=PANEL["t"] + 2000)
    res = pdyn.within("y ~ x + C(t)", data, **KEYS).fit()
    assert opened(bare(res)).predict(data).equals(res.predict(data))


def test_what_the_formula_borrows_is_asked_for_again():
    names = {"size": {label: len(label) for label in NAMED["id"]}, "treated": "secret 3"}
    formula = "y ~ x:id.map(size) + I(z * (id == treated))"
    with silenced():
        res = pdyn.within(formula, NAMED, **KEYS, eval_env=names).fit()
        content = bare(res)
        assert b"secret" not in content
        with pytest.raises(FormulaError, match="your own size, treated"):
            opened(content).predict(NAMED)
        found = eval("res.predict(data)", names | {"res": opened(content), "data": NAMED})
    assert_allclose(found, res.predict(NAMED))


def test_a_formula_that_spells_out_an_id_is_refused():
    with silenced():
        res = pdyn.within("y ~ I(x * (id == 'secret 3'))", NAMED, **KEYS).fit()
    with pytest.raises(PanelDataError, match="spells out an id"):
        copy.copy(res).remove_data()


@pytest.mark.parametrize(
    "term",
    ["I(id == 17)", "I(17 == id)", "id.isin([3, 17])", "C(id, Treatment(17))", "I(name == 'Q17x')"],
)
def test_a_short_id_or_one_in_a_copy_of_the_column_is_refused_too(term):
    data = PANEL.assign(name="Q" + PANEL["id"].astype(str) + "x")
    with silenced():
        res = pdyn.pooled(f"y ~ x + {term}", data, entity="name" if "Q" in term else "id", time="t")
        with pytest.raises(PanelDataError, match="spells out an id"):
            bare(res.fit())


def test_arithmetic_on_ids_names_none():
    res = pdyn.pooled("y ~ x + I(id % 2 == 1)", PANEL, **KEYS).fit()
    assert opened(bare(res)).params.equals(res.params)


def test_ids_among_the_levels_of_another_column_go():
    data = PANEL.assign(id="Q" + PANEL["id"].astype(str) + "x")
    data["big"] = data["id"].where(data["id"].isin(["Q2x", "Q5x"]), "other")
    with silenced():
        assert b"Q5x" not in bare(pdyn.pooled("y ~ x + C(big)", data, **KEYS).fit())


def test_ids_that_are_words_leave_the_sentences_whole():
    words = dict(enumerate(["no", "in", "be", "L", "y", "first", "the", "sweden", "chile"]))
    data = PANEL.assign(id=[words.get(number, f"Q{number}") for number in PANEL["id"]])
    data.loc[data["id"].isin(["sweden", "chile", "be"]), "x"] = np.nan
    with silenced():
        res = pdyn.system_gmm("y ~ L.y + x | gmm(y, 2, 4) + iv(x)", data, **KEYS).fit()
    content = bare(res)
    summaries = (each.summary(details=True) for each in (res, opened(content)))
    whole, found = (" ".join(str(summary).split()) for summary in summaries)
    assert "be, chile, sweden" in whole
    assert found == whole.replace("be, chile, sweden", "ids removed")
    assert b"sweden" not in content
