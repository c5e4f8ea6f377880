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
    small, large = simulate(N_ENTITIES, N_DATES), simulate(10 * N_ENTITIES, N_DATES)
    arrays = entity_arrays(small)
    np.testing.assert_allclose(fit(small).params, loop(*arrays), atol=1e-10)

    tasks = {name: partial(fit, **options) for name, options in VARIANTS.items()}
    tasks["pesaran_cd"] = partial(pdyn.pesaran_cd, "y", **KEYS)
    tasks["pesaran_yamagata"] = partial(pdyn.pesaran_yamagata, FORMULA, **KEYS)
    runs = (partial(task, frame) for task in tasks.values() for frame in (small, large))
    baseline, *both = best_times(partial(loop, *arrays), *runs, repeat=4)
    times, scaled = both[::2], both[1::2]

    print(f"{N_ENTITIES:,} x {N_DATES}, {FORMULA}; the loop of OLS takes {baseline:.2f} s")
    print(f"{'':18}{'seconds':>9}{'loop / ours':>13}{'10 x entities':>15}")
    for name, seconds, longer in zip(tasks, times, scaled, strict=True):
        speed_up = f"{baseline / seconds:.0f}" if name in VARIANTS else ""
        print(f"{name:18}{seconds:9.3f}{speed_up:>13}{longer / seconds:15.1f}")
    augmented()


def augmented():
    """Time the augmented mean group against the plain one, on a static model."""
    model = partial(pdyn.mean_group, "y ~ x + z", simulate(100, 50), **KEYS)
    plain, amg = best_times(lambda: model().fit(), lambda: model(amg=True).fit(), repeat=20)
    print(f"\n100 x 50: amg=True takes {amg / plain:.1f} times as long; the target is 3")


if __name__ == "__main__":
    main()
