"""Saving with the data leaves the dear diagnostics until they are asked for."""

import io

import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from tests.panels import KEYS, draw_panel, quietly


def reopened(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return pdyn.load(io.BytesIO(file.getvalue()))


def diagnostics(res):
    tables = res.diff_hansen()["stat"], res.instrument_strength(), res.finite_sample_bias()
    return [res.variance_ratio, res.ar_test(3).stat, *(x for t in tables for x in t.values.flat)]


@pytest.mark.parametrize("remove_data", [False, True])
def test_diagnostics_come_from_the_saved_data(remove_data):
    model = pdyn.system_gmm("y ~ L.y + x", draw_panel(absent=0.05), **KEYS)
    loaded = reopened(quietly(model.fit))
    assert "_strength" not in vars(loaded)
    loaded = reopened(loaded, remove_data=remove_data)
    assert_allclose(diagnostics(loaded), diagnostics(quietly(model.fit)), rtol=1e-12)


def test_a_figure_that_was_seen_is_saved():
    res = quietly(pdyn.system_gmm("y ~ L.y + x", draw_panel(), **KEYS).fit)
    seen = res.variance_ratio
    assert vars(reopened(res))["variance_ratio"] == seen
