"""Old files open as today's classes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.storage.reading import from_record
from paneldyn.storage.saveable import to_record
from tests.storage.saved import FOLDER


@pytest.mark.parametrize("folder", ["format1", "format2", "format3"])
def test_old_within_results_lose_what_belonged_to_gmm(folder):
    res = pdyn.load(FOLDER / folder / "within.pickle", trusted=True)
    assert type(res) is pdyn.WithinResults
    assert not hasattr(res, "settings")
    assert not hasattr(res.model, "terms")
    fresh = res.model.fit()
    assert_allclose(res.resid_transformed, fresh.resid_transformed, atol=1e-9)
    influence = res._influence_by_entity()[0]
    assert_allclose(influence.T @ influence, res.cov_params(), atol=1e-12)
    # Formats 1 and 2 held no R-squared, and the summary makes none up.
    assert ("R-squared" in str(res.summary())) == (folder == "format3")
    assert "rows used" in str(res.summary(details=True))
    assert np.isnan(pickle.loads(pickle.dumps(res)).rsquared) == (folder != "format3")


@pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
def test_continuous_updating_with_a_level_filter_opens_from_format_3():
    firms = pdyn.datasets.employment().set_index(["firm", "year"])
    res = pdyn.forward_system_gmm("n ~ L.n + w", firms, collapse=True).fit(steps="cue")
    node = to_record(res)["results"] | {"class": "UpdatedFilteredLevelResults"}
    opened = from_record({"format": 3, "results": node})
    assert type(opened) is pdyn.NonlinearGMMResults
    assert opened.sigma.equals(res.sigma)
    assert "First step, for the covariance" in str(opened.summary(details=True))
