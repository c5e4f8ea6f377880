"""How often 5% tests after `within` reject a true null, by covariance, under common shocks.

python scripts/cluster_simulations.py [draws]

There are 50 entities. The regressor and the error each have an AR(1) part of the entity's own, and
an AR(1) common shock on which the entities load differently, so time effects do not remove it.
All four have the root 0.5, and the true slope and time effects are zero.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import paneldyn as pdyn

N_ENTITIES, BURN_IN = 50, 20
COVARIANCES = {
    "by entity": {},
    "entity and date": {"cov_type": "clustered", "clusters": ["id", "t"]},
    "Driscoll-Kraay": {"cov_type": "driscoll_kraay"},
}


def draw(rng, n_dates, loadings):
    def series(count):
        return lfilter([1], [1, -0.5], rng.normal(size=(count, BURN_IN + n_dates)))[:, BURN_IN:]

    columns = {name: (series(N_ENTITIES) + loadings * series(1)).ravel() for name in "yx"}
    index = pd.MultiIndex.from_product([range(N_ENTITIES), range(n_dates)], names=["id", "t"])
    return pd.DataFrame(columns, index)


def outcomes(data):
    model = pdyn.within("y ~ x + TimeEffects", data)
    for name, options in COVARIANCES.items():
        res = model.fit(small=True, **options)
        effects = res.joint_test(res.params.index[1:], "TimeEffects", "they are zero")
        yield {
            "covariance": name,
            "slope": not res.pvalues["x"] >= 0.05,
            "one time effect": res.pvalues.iloc[-1] < 0.05,
            "all time effects": effects.pvalue < 0.05,
            "with no note": effects.pvalue < 0.05 and not effects.note,
            "warned": bool(res.warnings),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", pdyn.errors.PanelWarning)
    draws, rng = int(sys.argv[1]) if sys.argv[1:] else 1000, np.random.default_rng(0)
    for n_dates in (10, 25, 45):
        panels = (draw(rng, n_dates, rng.normal(size=(N_ENTITIES, 1))) for _ in range(draws))
        table = pd.DataFrame(row for data in panels for row in outcomes(data))
        shares = 100 * table.groupby("covariance", sort=False).mean()
        print(f"{n_dates} dates, per cent of {draws} draws\n{shares.round(1)}", flush=True)
