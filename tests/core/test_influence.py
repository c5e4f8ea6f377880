"""Every robust covariance comes from the entities' influence, and a resample refits the same."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.core.influence import Clusters, Influence
from paneldyn.errors import IdentificationError
from paneldyn.inference.resampling import resample_entities
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=150, n_dates=6)
GAPPY = draw_panel(n_entities=300, n_dates=7, absent=0.1)


@given(st.lists(st.integers(-1, 4), min_size=1, max_size=12))
def test_clusters_pool_and_spread_as_pandas_does(codes):
    values = np.random.default_rng(0).normal(size=(2, len(codes)))
    clusters, groups = Clusters.of(np.array(codes)), pd.DataFrame(values.T).groupby(np.array(codes))
    assert_allclose(clusters.pool(values).T, groups.sum())
    assert_allclose(clusters.spread(clusters.pool(values)).T, groups.transform("sum"))
    sums = groups.sum().to_numpy()
    assert_allclose(Influence.of(values, np.array(codes)).covariance, sums.T @ sums)


def rebuilt(entities):
    """Make the frame of a resample of whole pairs, in which each drawn pair is a cluster."""
    parts = [
        DATA[DATA["id"] == old].assign(id=new, group=new // 2) for new, old in enumerate(entities)
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (pdyn.system_gmm, "y ~ L.y + x", {"collapse": True}),
        (pdyn.forward_system_gmm, "y ~ L.y + x", {"collapse": True}),
        (pdyn.fivr, "y ~ L.y + x", {"depth": 2}),
        (pdyn.granger_var, "y + x ~ 1", {"collapse": True}),
    ],
)
def test_each_draw_is_the_reported_estimator_on_that_resample(estimator, formula, options):
    def two_steps(data, **more):
        return quietly(estimator(formula, data, **KEYS, **options).fit, 2, clusters="group", **more)

    res = two_steps(DATA, cov_type="bootstrap", reps=2, seed=3)
    assert_allclose(res.params, two_steps(DATA, cov_type="clustered").params)
    drawn = resample_entities(lambda entities: entities, np.arange(150) // 2, reps=2, seed=3)
    for number, entities in drawn.values.items():
        refit = two_steps(rebuilt(entities), cov_type="clustered")
        assert_allclose(res.bootstrap_params.loc[number], refit.tidy()["estimate"], rtol=1e-6)


@pytest.mark.parametrize("estimator", [pdyn.within, pdyn.dfgmm, pdyn.fivu, pdyn.mean_group])
@pytest.mark.parametrize("cov_type", ["clustered", "bootstrap"])
def test_one_cluster_is_refused(estimator, cov_type):
    model = estimator("y ~ x", DATA.assign(all=1), **KEYS)
    with pytest.raises(IdentificationError, match="in one cluster of 'all'"):
        model.fit(cov_type=cov_type, clusters="all")
