"""The text of `subset=` chooses the rows that it says, whatever the types, or is refused."""

import re

import numpy as np
import pytest

import paneldyn as pdyn
from paneldyn.errors import PanelDataError
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=30).sample(frac=1, random_state=0)
DATA = DATA.assign(
    kind=np.array(["bank", "shop", "R&D | lab"])[DATA["id"] % 3],
    year=(2000 + DATA["t"]).astype(str),
    late=DATA["t"] > 3,
    **{"odd name": DATA["z"]},
)
CALLER = {"chosen": ["bank", "mine"], "texts": ("1", "2")}


def mask(subset, data=DATA):
    model = pdyn.pooled("y ~ x", data, **KEYS, subset=subset, eval_env=CALLER)
    return quietly(model.fit).sample.mask


@pytest.mark.parametrize(
    "query",
    [
        "t > 1 & kind != 'R&D | lab' | late",
        "kind in @chosen",
        "kind not in ['Bank', 'bank']",
        "year != '2003' and `odd name` > 0",
        "1 * late + 1 * (z > 0) == 2",
        "x.groupby(id).shift() > 0",
    ],
)
def test_a_sound_condition_is_that_of_pandas(query):
    assert mask(query).equals(DATA.eval(query, engine="python", local_dict=CALLER))


def test_a_condition_may_span_lines():
    assert mask("t > 1\n    and z > 0").equals((DATA["t"] > 1) & (DATA["z"] > 0))


@pytest.mark.parametrize(
    ("name", "dtype", "query"),
    [
        ("t", "uint8", "t - 3 > 0"),
        ("t", "int8", "t * 100 > 250"),
        ("level", "Int64", "level != 3"),
        ("level", "Float64", "not level > 3"),
        ("label", "string", "label != 'bank'"),
    ],
)
def test_the_type_of_a_column_changes_nothing(name, dtype, query):
    data = DATA.assign(level=DATA["t"].mask(DATA["z"] > 1), label=DATA["kind"].mask(DATA["z"] > 1))
    assert mask(query, data.astype({name: dtype})).equals(data.eval(query, engine="python"))


@pytest.mark.parametrize(
    ("query", "advice"),
    [
        ("t != '3'", "t holds numbers"),
        ("t not in @texts", "'1' is text"),
        ("z > 0 | 2003 == year", "year holds text"),
        ("kind != 'Bank '", "spell it 'bank'"),
        ("z != None", "z.notna()"),
        ("t & late", "t != 0"),
        ("late + (z > 0) < 2", "counts nothing"),
        ("x > x.shift()", "runs across entities"),
        ("L.x > 0", "paneldyn.evaluate"),
        ("D(x) > 0", "paneldyn.evaluate"),
        ("!missing(z)", "notna()"),
        ("z < .", "notna()"),
        ("inlist(t, 1, 2)", "in [1, 2]"),
        ("t > 1 && z > 0", "'and'"),
        ("z^2 > 1", "x**2"),
    ],
)
def test_a_condition_that_cannot_mean_what_it_says_is_refused(query, advice):
    with pytest.raises(PanelDataError, match=re.escape(advice)):
        mask(query)
