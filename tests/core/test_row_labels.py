"""Residuals can be assigned to the frame that was fitted."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from tests.panels import KEYS, draw_panel

pytestmark = pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
DATA = draw_panel(n_entities=60, n_dates=20, absent=0.02).sample(frac=1, random_state=0)
FRAMES = {
    "numbers": DATA,
    "text": DATA.set_axis([f"row {j}" for j in DATA.index]),
    "repeated": DATA.set_axis(np.arange(len(DATA)) % 7),
    "swapped": DATA.set_index(["t", "id"], drop=False).rename_axis(["a", "b"]),
}


def reopened(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return pdyn.load(io.BytesIO(file.getvalue())), file.getvalue()


@pytest.mark.parametrize("labels", FRAMES)
@pytest.mark.parametrize("estimator", [pdyn.within, pdyn.dfiv, pdyn.mean_group, pdyn.pooled_cce])
def test_each_residual_lands_on_its_row(estimator, labels):
    frame = FRAMES[labels]
    res = estimator("y ~ L.y + x", frame, **KEYS, subset="t > 2").fit()
    expected = res.resids.reindex(pd.MultiIndex.from_frame(frame[["id", "t"]])).to_numpy()
    assert np.isfinite(expected).sum() == len(res.resids) > 500
    for each in (res, reopened(res)[0]):
        found = frame.assign(e=each.resid, fitted=each.fittedvalues)
        assert_allclose(found["e"], expected)
        assert_allclose(found["fitted"], frame["y"] - expected, atol=1e-12)


def test_a_var_labels_its_rows_too():
    series = DATA.query("id == 3")
    for frame, keys in [(DATA, KEYS | {"depth": 1}), (series, {"time": "t"})]:
        res = pdyn.granger_var("y + x ~ 1", frame, **keys, lags=1).fit()
        assert_allclose(res.resid + res.fittedvalues, frame.loc[res.resid.index, ["y", "x"]])


def test_the_labels_go_with_the_data():
    res = pdyn.within("y ~ L.y + x", FRAMES["text"], **KEYS).fit()
    assert b"row 17" in reopened(res)[1]
    assert b"row 17" not in reopened(res, remove_data=True)[1]
