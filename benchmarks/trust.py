"""What the alarm for finite-sample bias and a robust confidence set cost, beside the fit.

python benchmarks/trust.py [entities]
"""

import sys
from functools import partial
from unittest.mock import patch

from common import KEYS, WORKLOAD, best_times, simulate

import paneldyn as pdyn
from paneldyn.gmm import cautions

EMPLOYMENT = "n ~ L.n + w + k | gmm(n, 2) + iv(w + k)"
SETS = {
    "dfiv": partial(pdyn.dfiv, "n ~ L.n + w + k"),
    "dfgmm": partial(pdyn.dfgmm, "n ~ L.n + w + k"),
    "difference_gmm": partial(pdyn.difference_gmm, EMPLOYMENT),
    "system_gmm": partial(pdyn.system_gmm, EMPLOYMENT),
    "system_gmm, w and k predetermined": partial(
        pdyn.system_gmm, "n ~ L.n + w + k", collapse=False
    ),
    "system_gmm, with time effects": partial(
        pdyn.system_gmm, EMPLOYMENT.replace("|", "+ TimeEffects |")
    ),
}
RARE = "y ~ L.y + x + z + rare | gmm(y, 2) + gmm(x, 1) + iv(z + rare)"
BY_STATE = {"cov_type": "clustered", "clusters": "state"}
FITS = {
    "system_gmm": (pdyn.system_gmm, WORKLOAD, {}),
    "difference_gmm": (pdyn.difference_gmm, WORKLOAD, {}),
    "dfgmm": (partial(pdyn.dfgmm, depth=1), "y ~ L.y + x + z | pred(x) + exog(z)", {}),
    "system_gmm, with a rare dummy": (pdyn.system_gmm, RARE, {}),
    "system_gmm, with 400 clusters": (pdyn.system_gmm, WORKLOAD, BY_STATE),
}


def robust_set(create, firms):
    """Return the times of the fit, from the frame, and of what a set adds to it."""
    fit, both = best_times(
        lambda: create(firms).fit(), lambda: create(firms).fit().robust_conf_int("L.n"), repeat=3
    )
    return fit, both - fit


def alarms_of(fit):
    """Return the times of a fit without the alarms, and of what they add."""

    def without():
        with (
            patch.object(cautions, "look_ahead", lambda *_: None),
            patch.object(cautions, "about_concentration", lambda *_: ()),
            patch.object(cautions, "about_the_bias", lambda *_: ()),
        ):
            fit()

    bare, whole = best_times(without, fit, repeat=7)
    return bare, whole - bare


if __name__ == "__main__":
    firms = pdyn.datasets.employment().set_index(["firm", "year"])
    print("A robust set for L.n on the employment data (at most 200 times the fit)")
    for name, create in SETS.items():
        fit, extra = robust_set(create, firms)
        print(f"  {name:36}{extra:7.2f} s {extra / fit:7.0f} times")

    n_entities = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
    data = simulate(n_entities, 10)
    data = data.assign(rare=1.0 * data.eval("id % 1000 == 0 and t > 4"), state=data["id"] % 400)
    print(f"The alarms in a fit of {n_entities:,} x 10 (at most 10% more)")
    for name, (create, formula, options) in FITS.items():
        fit, extra = alarms_of(partial(create(formula, data, **KEYS).fit, **options))
        print(f"  {name:36}{fit:7.2f} s {extra / fit:7.1%} more")
