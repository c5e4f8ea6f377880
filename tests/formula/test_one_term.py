"""A product is one term, however it is spelt."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.formula import Term, Variable, parse
from paneldyn.formula.lags import read_lags
from paneldyn.storage.record import codec
from tests.panels import FIRMS, quietly


def within(formula, firms):
    return quietly(pdyn.within(formula, firms, **FIRMS).fit)


def test_terms_are_equal_in_any_order_and_keep_their_names():
    w, k = Variable("w"), Variable("k")
    assert len({Term((w, k)), Term((k, w))}) == 1
    assert Term((w, w)) != Term((w,))
    assert str(Term((k, w))) == "k:w"


def test_an_older_record_with_both_spellings_keeps_the_regressors():
    terms = [parse(f"y ~ {text}").regressors[0] for text in ("w:k", "k:w")]
    node = {"type": "dict", "keys": codec.encode(terms), "values": ["w:k", "k:w"]}
    assert list(codec.decode(node).values()) == ["w:k"]


def test_the_order_of_a_product_does_not_change_its_series():
    first, second = (read_lags(Variable(code)) for code in ("I(w * L.k)", "I(L2.k * L.w)"))
    assert first.series == second.series
    assert second.polynomial == first.polynomial.lagged(1)


@pytest.mark.parametrize("spelling", ["k:w", "I(w * k)", "I(k * w)"])
@pytest.mark.parametrize(
    ("estimator", "bar"), [(pdyn.within, "iv({} + ys)"), (pdyn.difference_gmm, "exog({} + ys)")]
)
def test_a_regressor_is_recognised_after_the_bar(estimator, bar, spelling, firms):
    same, other = (
        quietly(estimator(f"n ~ w:k + ys | {bar.format(term)}", firms, **FIRMS).fit)
        for term in ("w:k", spelling)
    )
    spec = other.model.design.spec
    assert [str(item.term) for item in spec.instruments] == ["w:k", "ys"]
    assert list(other.params.index) == list(same.params.index)
    assert_allclose(other.bse, same.bse)


@pytest.mark.parametrize(
    ("right", "weights"),
    [
        ("w:k + L.k:L.w", (1, 1)),
        ("I(w * k) + L.w:L.k", (1, 1)),
        ("w:k + L.I(k * w)", (1, 1)),
        ("I(w * k) + I(L.k * L.w)", (1, 1)),
        ("I(w * k) + I(w * L.k)", (1, 1)),
        ("I(w * k / 100) + L.w:L.k", (0.01, 1)),
        ("D.I(w * k) + L.w:L.k", (0, 1)),
        ("I(w**2) + L.I(w * w)", (1, 1)),
        ("I(w * k):ys + L.ys:L.w:L.k", (1, 1)),
    ],
)
def test_a_product_has_one_long_run(right, weights, firms):
    res = within(f"n ~ L.n + {right}", firms)
    lag, *slopes = res.params
    assert_allclose(res.long_run().iloc[:, 0], [np.dot(weights, slopes) / (1 - lag)])


def test_the_long_run_of_a_product_is_named_in_the_order_typed(firms):
    assert list(within("n ~ L.n + I(w * k) + L.w:L.k", firms).long_run().index) == ["w:k"]


def test_a_table_has_one_row_and_any_spelling_finds_it(firms):
    fits = [within(f"n ~ ys + {term}", firms) for term in ("w:k", "k:w", "I(k * w)")]
    table = pdyn.compare(fits).params
    assert list(table.index) == ["ys", "w:k"]
    assert table.notna().all(axis=None)
    for res in fits:
        assert res.t_test("I(w * k) = 0").tvalue == pytest.approx(fits[0].tvalues["w:k"])
