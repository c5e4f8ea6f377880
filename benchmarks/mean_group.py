"""Compare mean_group with a loop of statsmodels' OLS over entities.

Run it as `python benchmarks/mean_group.py`. Our time runs from the frame and the formula to the
fitted results. The loop gets its arrays ready-made, and computes nothing but the coefficients.
"""

import warnings
from functools import partial

import numpy as np
from common import KEYS, best_times, simulate
from statsmodels.regression.linear_model import OLS

import paneldyn as pdyn

N_ENTITIES, N_DATES = 10_000, 20
FORMULA = "y ~ L.y + x + z"
VARIANTS = {
    "plain": {},
    **{name: {"correction": name} for name in ("kp1", "kp2", "dbc1", "dbc2", "jackknife")},
    "cce": {"cce": True},
}


def entity_arrays(frame):
    y, x, z = (frame[name].to_numpy().reshape(-1, N_DATES) for name in "yxz")
    return y[:, 1:], np.stack([np.ones_like(y[:, 1:]), y[:, :-1], x[:, 1:], z[:, 1:]], axis=2)


def loop(endog, exog):
    return np.mean([OLS(y, x).fit().params for y, x in zip(endog, exog, strict=True)], axis=0)


def fit(frame, **options):
    return pdyn.mean_group(FORMULA, frame, **KEYS, **{"correction": None} | options).fit()


def main():
    warnings.simplefilter("ignore", pdyn.errors.PanelWarning)
    frame = simulate(N_ENTITIES, N_DATES)
    arrays = entity_arrays(frame)
    np.testing.assert_allclose(fit(frame).params, loop(*arrays), atol=1e-10)

    tasks = (partial(fit, frame, **options) for options in VARIANTS.values())
    baseline, *times = best_times(partial(loop, *arrays), *tasks, repeat=4)

    print(f"{N_ENTITIES:,} x {N_DATES}, {FORMULA}; the loop of OLS takes {baseline:.2f} s")
    print(f"{'':18}{'seconds':>9}{'loop / ours':>13}")
    for name, seconds in zip(VARIANTS, times, strict=True):
        print(f"{name:18}{seconds:9.3f}{baseline / seconds:13.0f}")


if __name__ == "__main__":
    main()
