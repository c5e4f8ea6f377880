"""Instruments that cannot be valid for the model as written, or that do nothing, are refused."""

import itertools

import numpy as np
import pytest

import paneldyn as pdyn
from paneldyn.errors import FormulaError
from tests.panels import GMM, KEYS, draw_panel, quietly

OWN, EFFECT = "an error of", "contains the entity effect"
IDLE, DOUBT = "gives no instrument at all", "does not apply if the error moves"
IN_WITHIN, IN_2SLS = "beside entity effects", "that it instruments"
FOD = {"transform": "fod"}


def with_extras(data):
    previous = data.groupby("id")["y"].shift()
    return data.assign(Y=np.exp(data["y"]), ylag=previous, g=data["id"] % 3, total=data.x + data.y)


DATA = with_extras(draw_panel(n_entities=150, n_dates=6))


def told(name, formula, data=DATA, **options):
    """Return the kinds of objection to the instruments. Only a doubt may be a mere warning."""
    try:
        text = " ".join(quietly(getattr(pdyn, name)(formula, data, **KEYS, **options).fit).warnings)
    except FormulaError as error:
        text = str(error)
        quietly(getattr(pdyn, name)(formula, data, **KEYS, **options, check_instruments=False).fit)
    else:
        assert DOUBT in text or not any(kind in text for kind in (OWN, EFFECT, IDLE))
    return {kind for kind in (OWN, EFFECT, IDLE, IN_WITHIN, IN_2SLS) if kind in text}


def test_the_error_names_two_ways_out():
    data, formula = draw_panel(n_entities=1000), "y ~ L.y + x + z | gmm(y) + iv(x + z)"
    with pytest.raises(FormulaError, match=r"gmm\(y\) is not valid.*endog\(y\).*check_instr"):
        pdyn.difference_gmm(formula, data, **KEYS).fit()
    unchecked = pdyn.difference_gmm(formula, data, **KEYS, check_instruments=False).fit()
    assert unchecked.params["L.y"] < 0.4
    cured = pdyn.difference_gmm("y ~ L.y + x + z | endog(y) + iv(x + z)", data, **KEYS).fit()
    assert cured.params["L.y"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("name", GMM)
@pytest.mark.parametrize(
    ("formula", "kinds"),
    [
        ("y ~ L.y + x | endog(y) + exog(x)", set()),
        ("D.y ~ L.y + x", set()),
        ("y ~ F.y + x", {OWN}),
        ("y ~ L.y + x | pred(y) + exog(x)", {OWN}),
        ("y ~ L.y + x + L.y:z | exog(x) + pred(L.y:z + L.y:v)", set()),
    ],
)
def test_in_every_estimator(name, formula, kinds):
    assert told(name, formula) == kinds


@pytest.mark.parametrize(
    ("name", "instruments", "options", "kinds"),
    [
        ("difference_gmm", "exog(L.y)", {}, {OWN}),
        ("difference_gmm", "iv(L.y)", FOD, {OWN}),
        ("difference_gmm", "iv(L2.y)", {}, set()),
        ("difference_gmm", "iv(L2.y)", FOD, {OWN}),
        ("difference_gmm", "iv(L.y, transform=False)", {}, {OWN}),
        ("difference_gmm", "iv(L.y, transform=False)", FOD, set()),
        ("difference_gmm", "gmm(D.y, 1)", {}, {OWN}),
        ("difference_gmm", "gmm(I(y - D.y), 1)", {}, set()),
        ("difference_gmm", "gmm(y, 2) + iv(L.y:z)", {}, {OWN}),
        ("difference_gmm", "gmm(y, 2) + iv(I(L.y**2))", {}, {OWN}),
        ("difference_gmm", "gmm(y, 2) + iv(I(y > 0))", {}, {OWN}),
        ("difference_gmm", "gmm(y, 2) + iv(ylag)", {}, {OWN}),
        ("difference_gmm", "gmm(y, 2) + iv(y.groupby([g, t]).transform('mean'))", {}, set()),
        ("difference_gmm", "gmm(I(y**2), 2)", {}, set()),
        ("difference_gmm", "gmm(I(y**2), 2)", {"auto_instruments": False}, set()),
        ("difference_gmm", "gmm(y:C(g), 2, 2)", {}, set()),
        ("difference_gmm", "gmm(y, 20) + iv(L.x)", {}, {IDLE}),
        ("difference_gmm", "iv(z + g)", {}, {IDLE}),
        ("system_gmm", "iv(z + g)", {}, set()),
        ("system_gmm", "iv(L2.y)", {}, {EFFECT}),
        ("system_gmm", "gmm(y, 2) + iv(LD.y, eq='level')", {}, set()),
        ("system_gmm", "gmm(y, 2) + iv(np.abs(LD.y), eq='level')", {}, set()),
        ("system_gmm", "gmm(y, 2) + iv(np.abs(L.y), eq='level')", {}, {EFFECT}),
        ("system_gmm", "gmm(y, 1, 1, eq='level')", {}, set()),
        ("system_gmm", "gmm(y, 0, 1, eq='level')", {}, {OWN}),
        ("level_gmm", "iv(LD.y)", {}, set()),
        ("level_gmm", "iv(LD.y)", {"levels": "fre"}, {OWN}),
        ("dfiv", "iv(bod(L.y))", {}, set()),
        ("dfgmm", "gmm(bod(y))", {}, {OWN}),
        ("pooled", "iv(L2.y)", {}, set()),
        ("pooled", "iv(D.y)", {}, {IN_2SLS}),
        ("within", "iv(L2.y)", {}, {IN_WITHIN}),
        ("within", "iv(L.y + z)", {}, set()),  # a control, with the bias that it has in OLS
        ("within", "iv(L.x)", {}, set()),
        ("fivu", "pred(L.y) + exog(L.y:z)", {"factors": 0}, {OWN}),
        ("fivu", "pred(y)", {}, {OWN}),
        ("fivr", "pred(y)", {}, {OWN}),
        ("fivu", "gmm(z, 20)", {"factors": 0}, {IDLE}),
        ("fivu", "pred(L.y:z)", {"factors": 0}, set()),
    ],
)
def test_each_form_of_instrument(name, instruments, options, kinds):
    assert told(name, f"y ~ L.y + x | iv(x) + {instruments}", **options) == kinds


@pytest.mark.parametrize(
    ("name", "formula", "kinds"),
    [
        ("difference_gmm", "F.y ~ y + x | gmm(y, 1)", set()),
        ("difference_gmm", "L.y ~ L2.y + L.x | gmm(y, 2)", {OWN}),
        ("difference_gmm", "np.log(Y) ~ np.log(L.Y) + x | gmm(Y, 1, 2)", {OWN}),
        ("difference_gmm", "np.log(Y / L.Y) ~ np.log(L.Y) + x | gmm(Y, 2, 2)", set()),
        ("difference_gmm", "I(total - x) ~ L(total - x) + x | iv(x) + gmm(I(total - x), 2)", set()),
        ("difference_gmm", "I(total - x) ~ L(total - x) + x | iv(x) + gmm(I(total - x))", {OWN}),
        ("difference_gmm", "total - x ~ L.total + z | gmm(total, 1) + iv(z)", {OWN}),
        ("difference_gmm", "total - x ~ L.total + z | gmm(total, 2) + iv(z + x)", set()),
        ("difference_gmm", "I(-x + total) ~ L.total + z | gmm(total, 1) + iv(z)", {OWN}),
        ("difference_gmm", "y - L.y - x ~ L.y + z | gmm(y, 1) + iv(z)", {OWN}),
        ("difference_gmm", "I(y / Y) ~ L.I(y / Y) + x | gmm(y, 1) + iv(x)", {OWN}),
        ("difference_gmm", "y ~ ylag + x | iv(ylag + x)", {OWN}),
        ("difference_gmm", "y ~ L.y + x + g | iv(x + g)", set()),  # g is told as a regressor
        ("system_gmm", "D.y ~ LD.y + x | iv(x + L2D.y)", {EFFECT}),
        ("system_gmm", "D.y ~ L.y + x | iv(x + L2D.y)", set()),
        ("granger_var", "y + x ~ z", set()),
        ("granger_var", "np.log(Y) + x ~ L.Y", {OWN}),
    ],
)
def test_however_the_dependent_variable_is_written(name, formula, kinds):
    assert told(name, formula) == kinds


def test_a_long_panel_may_take_its_lag_as_exogenous_in_2sls():
    data = draw_panel(n_entities=30, n_dates=40)
    assert not told("within", "y ~ L.y + x | iv(L.y + v)", data)


@pytest.mark.slow
def test_the_objection_comes_exactly_where_a_large_sample_rejects_the_instrument():
    # A moment that sums over dates can vanish by chance for one length of panel, so take two.
    panels = [draw_panel(n_entities=20_000, n_dates=n_dates) for n_dates in (7, 9)]
    forms = ["iv({})", "iv({}, transform=False)", "gmm({}, 1, 2, collapse=True)"]
    variables = ["F.y", "y", "L.y", "L2.y", "L3.y", "D.y", "LD.y", "L2D.y"]
    wrong = []
    for form, variable, eq, transform in itertools.product(
        forms, variables, ["diff", "level", "both"], ["fd", "fod"]
    ):
        instrument = f"{form.format(variable)[:-1]}, eq={eq!r})"
        valid = "gmm(x, 0, 2, collapse=True, eq='diff') + iv(z + L.z)"
        formula = f"y ~ L.y + x + z | {valid} + {instrument}"
        options = {"transform": transform, "check_instruments": False}
        models = (pdyn.system_gmm(formula, data, **KEYS, **options) for data in panels)
        fits = [quietly(model.fit) for model in models]
        is_told = any("is not valid" in text for text in fits[0].sample.notes)
        if is_told != any(res.hansen.pvalue < 1e-4 for res in fits):
            wrong.append((instrument, transform, is_told))
    assert not wrong
