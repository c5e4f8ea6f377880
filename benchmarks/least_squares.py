"""Time `within` with many effects and many dates.

    python benchmarks/least_squares.py [industries] [many_dates] [rotating_panels] [absorb]

pyfixest is installed in an environment of its own under benchmarks/.peers. Our times run from the
frame to the text of the summary. Estimates are compared before any time is reported.
"""

import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import KEYS, best_times, peak_bytes, run, simulate, with_industries
from linearmodels import PanelOLS
from peers import ONE_THREAD, environment

import paneldyn as pdyn
from paneldyn.errors import FormulaError, silenced

STATIC = "y ~ x + z"
BY_INDUSTRY = STATIC + " + C(industry):TimeEffects"
BY_DATE = STATIC + " + TimeEffects"
# The first fit warms it up. It gets no small-sample factor, like ours under small=False.
SCRIPT = """
import sys, time, pandas as pd, pyfixest as pf
data, times = pd.read_csv(sys.argv[1]), []
for _ in range(6):
    start = time.process_time()
    res = pf.feols(sys.argv[2], data, vcov={"CRV1": "id"},
                   ssc=pf.ssc(k_adj=False, G_adj=False))
    res.tidy()
    times.append(time.process_time() - start)
print("FIGURES", min(times[1:]), *res.coef(), *res.se())
"""


def fit(formula, data, **options):
    with silenced():
        return pdyn.within(formula, data, **KEYS).fit(**options)


def summary(formula, data):
    return lambda: str(fit(formula, data).summary())


def rotating(n_entities, n_dates=200, seen=4):
    data = simulate(n_entities, seen)
    return data.assign(t=data["t"] + data["id"] % (n_dates - seen + 1))


def run_pyfixest(data, formula="y ~ x + z | id + industry^t"):
    """Return its least time when warm, its estimates and their errors."""
    python = environment("pyfixest")
    threads = ONE_THREAD | {"NUMBA_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = [python, "-c", SCRIPT, path, formula]
        output = subprocess.check_output(command, env=os.environ | threads)
    return list(map(float, output.decode().rpartition("FIGURES")[2].split()))


def industries():
    data = with_industries(20_000, 40)
    theirs, *figures = run_pyfixest(data)
    res = fit(BY_INDUSTRY, data, small=False)
    np.testing.assert_allclose([*res.params, *res.bse], figures, 1e-6)
    panels = (data, with_industries(200_000, 40), with_industries(20_000, 400))
    ours, entities, groups = best_times(*(summary(BY_INDUSTRY, panel) for panel in panels))
    print(f"20,000 x 10, 40 industries by year: {ours / theirs:.2f} of pyfixest's time (target 1)")
    print(f"  ten times the entities: {entities / ours:.1f} times as long (target 12)")
    print(f"  ten times the industries: {groups / ours:.1f} times as long (target 12)")


def panel_ols(data):
    indexed = data.set_index(["id", "t"])
    model = PanelOLS(indexed["y"], indexed[["x", "z"]], entity_effects=True, time_effects=True)
    options = {"debiased": False, "auto_df": False, "count_effects": False}
    return model.fit(cov_type="clustered", cluster_entity=True, **options)


def check(data):
    res, expected = fit(BY_DATE, data, small=False), panel_ols(data)
    np.testing.assert_allclose(res.params[:2], expected.params, 1e-6)
    np.testing.assert_allclose(res.bse[:2], expected.std_errors, 1e-6)


def many_dates():
    check(data := simulate(100, 300))
    ours, theirs = best_times(summary(BY_DATE, data), lambda: panel_ols(data).std_errors)
    print(f"100 x 300 with TimeEffects: {ours / theirs:.2f} of PanelOLS's time (target below 1)")
    check(data := simulate(30, 1_000))
    peak = peak_bytes(summary(BY_DATE, data)) / 1e9
    print(f"30 x 1,000 with TimeEffects: a peak of {peak:.2f} GB (target 1)")


def with_levels(n_levels, reach=None):
    """Return a million rows with two categories. With `reach`, entities meet nearby levels only."""
    data, rng = simulate(100_000, 10), np.random.default_rng(0)
    for name in ("g", "h"):
        levels = rng.integers(reach or n_levels, size=len(data))
        data[name] = levels + (data["id"] * n_levels // 100_000 if reach else 0)
        data[["x", "y"]] += np.sin(data[[name, name]].to_numpy())
    return data


def absorb():
    data, formula = with_levels(1_000), STATIC + " + absorb(g) + absorb(h)"
    for estimator, effects in ((pdyn.pooled, "g + h"), (pdyn.within, "id + g + h")):
        theirs, *figures = run_pyfixest(data, f"{STATIC} | {effects}")
        model = partial(estimator, formula, data, **KEYS)
        res = model().fit(small=False)
        np.testing.assert_allclose([*res.params, *res.bse], figures, 1e-6)
        (ours,) = best_times(lambda model=model: str(model().fit().summary()))
        print(f"A million rows, {effects}: {ours / theirs:.2f} of pyfixest's time (target 0.5)")
    for label, reach in (("well", None), ("poorly", 3)):
        data, start = with_levels(100_000, reach), time.process_time()
        res = fit(formula, data)
        seconds = time.process_time() - start
        # Least squares leaves residuals that add up to zero in every level.
        errors = data["y"] - res.predict(effects=True)
        assert all(errors.groupby(data[name]).sum().abs().max() < 1e-6 for name in ("id", "g", "h"))
        print(f"  100,000 levels each, {label} connected: {seconds:.1f} s")


def with_dummies(data):
    """Return the slopes with a dummy for each date. PanelOLS takes minutes on a rotating panel."""
    columns = data[["y", "x", "z"]].join(pd.get_dummies(data["t"], dtype=float).iloc[:, 1:])
    demeaned = (columns - columns.groupby(data["id"]).transform("mean")).to_numpy()
    return np.linalg.lstsq(demeaned[:, 1:], demeaned[:, 0], rcond=None)[0][:2]


def rotating_panels():
    data = rotating(5_000)
    np.testing.assert_allclose(fit(BY_DATE, data).params[:2], with_dummies(data), 1e-6)
    ours, plain = best_times(summary(BY_DATE, data), summary(STATIC, data))
    print(f"5,000 entities at 4 of 200 dates: TimeEffects take {ours / plain:.1f} times (target 3)")
    data = rotating(50_000)
    print(f"  50,000 entities: a peak of {peak_bytes(summary(BY_DATE, data)) / 1e9:.2f} GB")
    start = time.process_time()
    try:
        outcome = f"a peak of {peak_bytes(summary(STATIC + ' + C(t)', data)) / 1e9:.2f} GB"
    except FormulaError:
        outcome = f"refused after {time.process_time() - start:.1f} s"
    print(f"  the same with C(t): {outcome} (target 3 GB, or a quick refusal)")


if __name__ == "__main__":
    run(industries, many_dates, rotating_panels, absorb)
