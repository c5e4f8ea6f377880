"""What least squares shares with the other families, and what it does not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, PanelDataError
from paneldyn.gmm.checks.overidentification import difference_table, hansen_test
from paneldyn.gmm.moment_model import MomentModel
from paneldyn.inference.first_stage import first_stage_strength
from paneldyn.inference.serial_correlation import ARSums, arellano_bond

pytestmark = pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")

FIRMS = pdyn.datasets.employment().set_index(["firm", "year"])
FIRMS["group"] = FIRMS.index.get_level_values("firm") % 31
MODELS = {
    "pooled": lambda: pdyn.pooled("n ~ w", FIRMS),
    "within": lambda: pdyn.within("n ~ w", FIRMS),
    "objects": lambda: pdyn.Within(FIRMS["n"], FIRMS[["w"]]),
    "projections": lambda: pdyn.local_projections("n ~ w", FIRMS, horizons=1),
    "gmm": lambda: pdyn.difference_gmm("n ~ L.n + w", FIRMS, collapse=True),
    "var": lambda: pdyn.granger_var("n + w ~ 1", FIRMS, depth=2, collapse=True),
    "mean_group": lambda: pdyn.mean_group("n ~ w", FIRMS),
}


def test_within_is_no_gmm():
    model = MODELS["within"]()
    assert not isinstance(model, MomentModel)
    assert not isinstance(model.fit(), pdyn.LinearResults)
    for option in ("steps", "h"):
        with pytest.raises(TypeError, match=option):
            model.fit(**{option: 1})


@pytest.mark.parametrize("name", MODELS)
def test_a_series_of_clusters_is_aligned_by_its_index(name):
    model, shuffled = MODELS[name](), FIRMS["group"].sample(frac=1, random_state=0)
    by_position = model.fit(cov_type="clustered", clusters=FIRMS["group"].to_numpy())
    assert_allclose(model.fit(cov_type="clustered", clusters=shuffled).bse, by_position.bse)
    assert not np.allclose(model.fit(cov_type="robust").bse, by_position.bse)
    with pytest.raises(PanelDataError, match="clusters= is a Series that is not indexed as"):
        model.fit(cov_type="clustered", clusters=shuffled.iloc[1:])


def test_a_frame_of_clusters_is_aligned_too():
    columns = FIRMS[["group"]].assign(date=FIRMS.index.get_level_values("year"))
    model = MODELS["within"]()
    found = model.fit(cov_type="clustered", clusters=columns.sample(frac=1, random_state=0))
    assert_allclose(found.bse, model.fit(cov_type="clustered", clusters=["group", "year"]).bse)


def test_the_ar_statistic_is_the_sum_over_the_length_of_its_net_terms():
    own, shifts = np.random.default_rng(0).normal(size=(2, 1, 30))
    terms = (np.sum(term, axis=1) for term in (own**2, own * shifts, shifts**2))
    sums = ARSums(own.sum(axis=1), np.array([30]), *terms)
    assert_allclose(arellano_bond([2], sums)[0].stat, own.sum() / np.linalg.norm(own - shifts))
    assert not arellano_bond([2], sums._replace(pairs=np.array([0])))[0].available


def test_hansen_and_its_differences_are_chi_squared_or_say_why_not():
    def singular():
        raise IdentificationError("singular")

    assert_allclose(hansen_test(2, lambda: 3.0).pvalue, np.exp(-1.5))
    assert not hansen_test(2, singular).available
    groups = [("a", np.array([True])), ("b", np.array([False]))]
    table = difference_table(5.0, groups, lambda removed: (2, 1.0 if removed[0] else "needed"))
    assert_allclose(table["pvalue"], [np.exp(-2), np.nan])
    assert table["reason"].equals(pd.Series(["", "needed"], table.index))


def test_the_first_stage_f_compares_two_regressions():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(50, 4))  # the first instrument is an exogenous regressor
    x = z @ [1.0, 0.5, 0.3, 0.0] + rng.normal(size=50)
    short, long = (np.linalg.lstsq(part, x, rcond=None)[1][0] for part in (z[:, :1], z))
    w = np.column_stack([z[:, 0], x])
    explained = w.T @ z @ np.linalg.solve(z.T @ z, z.T @ w)
    (found,) = first_stage_strength(w.T @ w, explained, [0, 1], [1], 4, 46)
    assert_allclose([found.f_stat, found.conditional_f], (short - long) / 3 / (long / 46))
    assert_allclose(found.partial_r2, 1 - long / short)
