"""A large balanced panel gives the same fit from stand-ins as from its entities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.gmm.engine import blocks, stand_ins
from tests.panels import KEYS, draw_panel, figures_of, quietly


@pytest.fixture(scope="module")
def data():
    data = draw_panel(n_entities=700, n_dates=5)
    return data.assign(trait=np.sin(data["id"]), late=data["v"].where(data["t"] > 0))


def compare(monkeypatch, name, formula, data):
    """Fit with and without stand-ins, and say whether any were used."""
    model, found = getattr(pdyn, name)(formula, data, **KEYS), []
    expected = quietly(model.fit)

    def recorded(*args):
        found.append(stand_ins.stand_in_grids(*args))
        return found[-1]

    monkeypatch.setattr(stand_ins, "_FEWEST_ENTITIES", 0)
    monkeypatch.setattr(blocks, "stand_in_grids", recorded)
    res = quietly(model.fit)
    assert_allclose(figures_of(res), figures_of(expected), rtol=1e-8)
    assert res.sample == expected.sample
    assert list(res.params.index) == list(expected.params.index)
    return any(grids is not None for grids in found)


@pytest.mark.parametrize(
    "name", ["difference_gmm", "system_gmm", "level_gmm", "forward_system_gmm", "dfgmm"]
)
@pytest.mark.parametrize("formula", ["y ~ L.y + x + TimeEffects", "y ~ L.y + late + trait"])
def test_the_fit_is_that_of_the_entities(monkeypatch, data, name, formula):
    assert compare(monkeypatch, name, formula, data)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.iloc[1:],
        lambda data: data.assign(x=data["x"].mask(data.index == data.index[9])),
        lambda data: data.assign(x=data["x"] + 1e5 * data["trait"]),
        lambda data: data.assign(x=data["x"].where(data["t"] > 1, 0.1)),
    ],
    ids=["absent row", "missing value", "little variation over time", "constant dates"],
)
def test_entities_are_used_where_stand_ins_would_be_wrong(monkeypatch, data, change):
    assert not compare(monkeypatch, "difference_gmm", "y ~ L.y + x | exog(x)", change(data))
