"""comfac rests on the standard errors alone, so a default factor fit refuses it."""

import numpy as np
import pytest

import paneldyn as pdyn
from paneldyn.errors import NotApplicableError
from paneldyn.montecarlo import DynamicFactors
from tests.panels import quietly


def test_comfac_is_refused_after_the_default_fit_and_the_advice_works():
    model = pdyn.fivr("y ~ L.y + x + L.x", DynamicFactors(N=300, T=6).draw(seed=0))
    with pytest.raises(NotApplicableError, match="weight='2sls'"):
        quietly(model.fit).comfac()
    assert np.isfinite(quietly(quietly(model.fit, weight="2sls").comfac).bse).all()
