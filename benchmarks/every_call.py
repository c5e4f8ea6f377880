"""Time every public call against its yardstick, and list the worst.

    python benchmarks/every_call.py [--scale 10] [--only TEXT] [PART ...]

The parts are the keys of TARGETS and CALLS. `--only` keeps the rows whose call contains the text,
and `--scale` multiplies the sizes in CALLS. Times are processor seconds on one thread. A row whose
peer is not installed is skipped: `peers.py` installs pydynpd and plm, and pip the others.
Paired columns are the small and the large input. polars and Dask are multiples of pandas' time.
Dask runs in this process here; `beyond_memory.py reads` times a cluster by the clock.
"""

import argparse
import inspect
import io
import re
import time
import warnings
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from itertools import groupby, islice
from operator import itemgetter

import dask
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import panels
import peers
import polars as pl
import statsmodels.formula.api as smf
from common import KEYS, floor, simulate, system_summary
from threadpoolctl import threadpool_limits

import paneldyn as pdyn
from paneldyn.diagnostics.engine import null

# A call is Python text, which is also its label. It sees paneldyn's names, those of NAMES, and the
# frame as `d`, and need not give entity= and time=. A call that starts with a dot or names `res`
# follows a fresh fit, which is not counted in its time.
SLOPES = "y ~ L.y + x1 + x2 + x3 + x4 + x5 + x6 + x7"
INSTRUMENTS = " | gmm(y, 2, 4) + gmm(x1 + x2, 1, 3) + iv(x3 + x4 + x5 + x6 + x7)"
NAMES = {
    "ARX": "y ~ L.y + x + z",
    "WIDE": SLOPES + " + TimeEffects",
    "WIDE_GMM": SLOPES + " + TimeEffects" + INSTRUMENTS,
    "WIDE_FACTORS": SLOPES + INSTRUMENTS,
    "DRAWS": {"cov_type": "bootstrap", "reps": 499, "seed": 0},
    "CELL": {"N": 100, "T": 10, "var_eta": 1, "estimator": "GMM_BOD1", "parameter": "alpha"},
    "BytesIO": io.BytesIO,
    "ols": smf.ols,
    "KEYS": KEYS,
    "pdyn": pdyn,
    "system_summary": system_summary,
    "tsecon": partial(import_module, "tsecon"),
}
OLS = "ols('y ~ x', d).fit()"
GMM = "difference_gmm(WIDE_GMM, d).fit()"
WITHIN = "within(ARX, d).fit()"
MEAN_GROUP = "mean_group(ARX, d, correction=None).fit()"
MAIN = "system_summary(d)"
FIVR = "fivr('y ~ L.y + x + z', d)"
PEDRONI = "cointegration('level ~ walk', d, test='pedroni'"
PROJECTIONS = "local_projections(WIDE, d, shock='x3')"
BY_DATE = "within('y ~ x + z + TimeEffects', {}).fit().summary()"

# Each takes the frame and returns seconds. pydynpd is slow on 2,000 x 20, so it is timed only once.
pydynpd_once = cache(lambda: peers.seconds("pydynpd", simulate(2_000, 20)))
YARDSTICKS = {
    "pydynpd": partial(peers.seconds, "pydynpd"),
    "pydynpd, seed 0": lambda _: pydynpd_once(),
    "plm": peers.cips_seconds,
    "G'G": lambda frame: seconds(floor(frame["id"].nunique(), 99)),
    "one second": lambda _: 1.0,
}

# fmt: off
# The panel, the call, its yardstick, and the largest ratio that meets the target. A yardstick is a
# call, or a key of YARDSTICKS.
TARGETS = {
    "searches": [
        ("wide()", ".robust_conf_int('L.y')", GMM, 40),
        ("wide()", "difference_gmm(WIDE_GMM, d).fit(steps='cue')", GMM, 20),
        ("wide()", "difference_gmm(WIDE_GMM + ' + ahn_schmidt()', d).fit()", GMM, 8),
        ("wide(n_factors=2)", "fivr(WIDE_FACTORS, d, factors=2).fit(weight='2sls')",
         "one second", 2.5),
    ],
    "draws": [
        ("wide()", "within(WIDE, d).fit(**DRAWS)", "within(WIDE, d).fit()", 10),
        ("wide()", PROJECTIONS + ".fit(**DRAWS)", PROJECTIONS + ".fit()", 20),
        ("wide()", "system_gmm(WIDE_GMM, d).fit(**DRAWS)", "system_gmm(WIDE_GMM, d).fit()", 100),
        ("series(200)", "granger_var('y + x + z ~ 1', d, lags=2).fit().irf(10, reps=499)",
         "tsecon().var_irf_bands(d[['y', 'x', 'z']].to_numpy(), lags=2, horizon=10,"
         " method='bootstrap', n_boot=499)", 1),
        ("long(150, 60)", "unit_root('walk', d, test='cips')", "plm", 2),
        ("long(100)", PEDRONI + ", reps=999)", PEDRONI + ", bootstrap=False)", 100),
    ],
    "main": [
        ("simulate(1_000, 10)", MAIN, "pydynpd", 1 / 60),
        ("simulate(10_000, 10)", MAIN, "pydynpd", 1 / 100),
        *((f"simulate(2_000, 20, seed={seed})", MAIN, "pydynpd, seed 0", 1 / 100)
          for seed in range(10)),
        ("simulate(200_000, 10)", MAIN, "G'G", 6.5),
    ],
    "saving": [
        ("wide()", ".save(BytesIO())", f"{estimator}({formula}, d).fit()", 0.5)
        for estimator, formula in
        [("difference_gmm", "WIDE_GMM"), ("system_gmm", "WIDE_GMM"), ("within", "WIDE")]
    ],
    "variants": [
        ("simulate(20, 2_500)", BY_DATE.format("d"), BY_DATE.format("d[d.t < 500]"), 10),
        ("short(10_000, 20)", "within(ARX, d, correction='moments').fit()", WITHIN, 6),
        ("short(10_000, 20)", "within(ARX, d, correction='jackknife').fit()", WITHIN, 6),
        ("short(10_000, 20)", "local_projections(ARX, d, shock='x').fit()", WITHIN, 6 * 9),
        ("short(10_000)", "granger_var('y + x + z ~ 1', d, collapse=False).fit()",
         "difference_gmm('y ~ L.y + L.x + L.z | gmm(y + x + z, 2)', d).fit()", 6),
        ("long(100)", "mean_group(ARX, d).fit()", MEAN_GROUP, 8),
        *(("long(100)", f"{name}(ARX, d).fit()", f"{name}(ARX, d, correction=None).fit()", 8)
          for name in ("pooled_mean_group", "pooled_cce")),
        ("short(500)", FIVR + ".fit()", FIVR + ".fit(weight='2sls')", 3),
        ("short(500)", FIVR + ".fit().summary()", FIVR + ".fit(weight='2sls')", 20),
        ("long(100)", "pooled_mean_group(ARX, d, correction=None).fit()", MEAN_GROUP, 10),
        ("long(100)", "mean_group('y ~ x', d, amg=True).fit()", "mean_group('y ~ x', d).fit()", 3),
        ("long(100)", "unit_root('y', d)", MEAN_GROUP, 10),
        ("long(100)", "cointegrating_regression('level ~ walk', d).fit()",
         "mean_group('level ~ walk', d).fit()", 3),
    ],
}

# The panel and its small size, and the calls. A call on the frame has OLS as its yardstick. The
# calls in the list after it have that fit, which they know as `res`.
CALLS = {
    "gmm": (panels.short, 2_000, {
        "system_gmm(ARX, d).fit()": [
            ".summary()", ".summary(details=True)", ".tidy()", ".conf_int()", ".predict()",
            ".resid", ".ar_test(2)", ".diff_hansen()", ".portmanteau()", ".instrument_strength()",
            ".underidentification()", ".finite_sample_bias()", ".robust_test('L.y', 0.5)",
            ".robust_conf_int('L.y')", ".long_run()", ".response('x')", ".t_test('x = z')",
            ".wald_test('x = z')", ".nlcom({'ratio': 'x / z'})", ".save(BytesIO())",
            "res.save(file := BytesIO()), load(BytesIO(file.getvalue()))",
            "compare([res, res]).as_latex()", "to_statsmodels(res)", "to_linearmodels(res)",
            "register_stargazer()", "montecarlo.calibrate(res)",
            "hausman(res, difference_gmm(ARX, d).fit())", "plots.coefficients(res)",
            "plots.response(res, 'x')", "plots.responses({'x': res.response('x')})"],
        "difference_gmm(ARX, d).fit()": [], "level_gmm(ARX, d).fit()": [],
        "forward_system_gmm(ARX, d).fit()": [], "dfiv(ARX, d).fit()": [".robust_conf_int('L.y')"],
        "dfgmm(ARX, d).fit()": [], "difference_gmm(ARX, d).fit(steps='cue')": [],
        "difference_gmm(ARX + ' | ahn_schmidt()', d).fit()": [".summary()"],
        "plots.depth(dfgmm, ARX, d, depths=[1, 2], **KEYS)": []}),
    "least_squares": (panels.short, 2_000, {
        "pooled(ARX, d).fit()": [], WITHIN: [],
        "within(ARX + ' + absorb(industry:t)', d).fit()": [],
        "within('y ~ L.y + L(0:1).x', d).fit()": [".summary()", ".comfac()",
            "pdyn.pesaran_cd(res)"],
        "within('y ~ x * z', d).fit()": [
            ".margins('x', at={'z': [0, 1]})", "plots.margins(res, 'x', {'z': [0, 1]})"],
        "within('y ~ x | iv(L.x)', d).fit()": [".first_stage()"],
        "within(ARX, d, correction='moments').fit()": [".summary()"],
        "local_projections(ARX, d, shock='x', horizons=2).fit()": [
            ".summary()", ".response(bands='simultaneous')", ".plot()"],
        "lp_did('y ~ treat', d).fit()": [".summary()", ".response()", ".plot()"],
        "wooldridge('y ~ x + z', d)": [], "describe('y + x + z', d).as_text()": [],
        "evaluate('L.y + D.x', d)": [], "plots.gaps(d, **KEYS)": [],
        "filters.first_difference(d, **KEYS)": [], "filters.forward_deviations(d, **KEYS)": [],
        "filters.backward_deviations(d, **KEYS)": []}),
    "threshold": (panels.short, 300, {
        "threshold('y ~ x + z', d, by='z', switching='x').fit()": [
            ".summary()", ".threshold_conf_int()", ".likelihood_ratio()", ".plot()"]}),
    "factors": (panels.factors, 2_000, {
        "fivu('y ~ L.y + x', d).fit()": [".summary()", ".test_constant_factor()"],
        "fivr('y ~ L.y + x', d).fit()": [
            ".summary()", ".efficiency()", "plots.factors(res)", "plots.effects(res, [0, 1])"],
        "fivr('y ~ L.y + x', d, factors='auto').fit()": [],
        "quasi_difference_gmm('y ~ L.y + x | pred(x)', d).fit()": [".summary()"]}),
    "var": (panels.short, 200, {
        "granger_var('y + x ~ z', d).fit()": [
            ".summary()", ".granger()", ".stability()", ".irf()", ".fevd()", ".multipliers('z')",
            "plots.roots(res)", "plots.impulse_responses(res, bands=None)"],
        "granger_var('y + x ~ 1', d, stata=True).fit()": [".summary()", ".irf()"]}),
    "series": (panels.series, 200, {
        "granger_var('y + x + z ~ 1', d, lags=2).fit()": [
            ".summary()", ".irf()", ".forecast(10)", ".adf()", ".test_whiteness()",
            ".test_normality()"]}),
    "long": (panels.long, 50, {
        "mean_group(ARX, d).fit()": [".summary()", ".long_run()", "plots.slopes(res)"],
        "mean_group(ARX, d, cce=True).fit()": [], "mean_group('y ~ x', d, amg=True).fit()": [],
        "pooled_mean_group(ARX, d).fit()": [".summary()", ".adjustment()"],
        "pooled_cce(ARX, d).fit()": [".summary()"],
        "cointegrating_regression('level ~ walk', d).fit()": [".summary()", ".pedroni_t()"],
        "cointegrating_regression('level ~ walk', d, method='fmols').fit()": []}),
    "tests": (panels.long, 30, {call: [] for call in [
        *(f"unit_root('walk', d, test='{test}')"
          for test in ["ips", "fisher", "llc", "ht", "cips"]),
        *(f"cointegration('level ~ walk', d, test='{test}')"
          for test in ["variance_ratio", "error_correction", "pedroni", "kao"]),
        "unit_root_table('walk + level', d).as_text()", "pesaran_cd('y', d)",
        "pesaran_yamagata(ARX, d)", "select_lags('y ~ x', d)", "dumitrescu_hurlin('y ~ x', d)",
        "juodis_karavias_sarafidis('y ~ x', d)"]}),
    "studies": (panels.short, 100, {call: [] for call in [
        "montecarlo.run(montecarlo.Autoregression(N=len(d) // 10), 'dfiv', reps=10, seed=0)",
        "montecarlo.replicate('qi2017_ch2', '2.1', reps=2, seed=0, **CELL)",
        "montecarlo.printed_values('qi2017_ch2')", "datasets.employment()", "datasets.munnell()"]}),
}
ON_DASK = [
    f"{estimator}(ARX, d).fit()"
    for estimator in ("pooled", "within", "dfiv", "dfgmm", "difference_gmm", "level_gmm",
                      "system_gmm", "forward_system_gmm")
]
# fmt: on
MOST_GROWTH, N_WORST = 12, 6


def check_that_no_function_is_left_out():
    listed = repr([calls for *_, calls in CALLS.values()])
    for module in (pdyn, pdyn.datasets, pdyn.filters, pdyn.montecarlo, pdyn.plots):
        prefix = f"{module.__name__}.".removeprefix("paneldyn.")
        for name in module.__all__:
            is_listed = re.search(rf"(?<![\w.]){prefix}{name}\(", listed)
            if inspect.isfunction(getattr(module, name)) and not is_listed:
                raise SystemExit(f"{prefix}{name} is not timed: add a call to CALLS")


def seconds(task, prepare=lambda: None):
    """Return the least time of up to ten runs. Quick tasks are repeated more often."""
    times, began = [], time.process_time()
    while len(times) < 10 and time.process_time() - began < (0.15 if len(times) > 1 else 0.8):
        prepare()
        null._terms.cache_clear()
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
        plt.close("all")
    return min(times)


def time_call(call, frame, fit="None"):
    """Return the seconds that a call takes. `fit` is run before each repeat, and gives `res`."""
    if call in YARDSTICKS:
        return YARDSTICKS[call](frame)
    keys = {role: column for role, column in KEYS.items() if column in frame.columns}
    names = NAMES | {"d": frame}
    for name in pdyn.__all__:
        public = getattr(pdyn, name)
        takes_keys = inspect.isfunction(public) and "time" in inspect.signature(public).parameters
        names[name] = partial(public, **keys) if takes_keys else public
    code = compile("res" + call if call.startswith(".") else call, "<call>", "eval")
    return seconds(lambda: eval(code, names), lambda: names.update(res=eval(fit, names)))


@contextmanager
def skipping_missing_peers(call):
    try:
        yield
    except ImportError as error:
        print(f"  skipped, as a peer is not installed ({error}): {call}")


def time_targets(part, only):
    """Print the rows of one part of TARGETS, and yield (ranking, figure, label) for each miss."""
    print(f"\n{part}\n{'seconds':>9}{'ratio':>9}{'target':>9}")
    for panel, call, yardstick, target in TARGETS[part]:
        if only in call:
            with skipping_missing_peers(call):
                frame = eval(panel, vars(panels))
                theirs = time_call(yardstick, frame)
                ours = time_call(call, frame, yardstick if call.startswith(".") else "None")
                ratio, label = ours / theirs, f"{call} / {yardstick} on {panel}"
                print(f"{ours:9.3f}{ratio:9.3g}{target:9.3g}  {label}")
                if ratio > target:
                    yield "Missed targets, as multiples of the target", ratio / target, label


def time_calls(part, only, scale):
    """Print the rows of one part of CALLS, and yield (ranking, figure, label) for each figure."""
    draw, size, calls = CALLS[part]
    frames = [draw(size * scale), draw(10 * size * scale)]
    others = {
        "polars": [pl.from_pandas(frame) for frame in frames],
        "Dask": [dd.from_pandas(frame, npartitions=2) for frame in frames],
    }

    def times(call, frames, fit="None"):
        return np.array([time_call(call, frame, fit) for frame in frames])

    print(f"\n{part}: {len(frames[0]):,} and {len(frames[1]):,} rows")
    print("".join(f"{head:>18}" for head in ("ms", "/ yardstick", *others)), " growth")
    ols = times(OLS, frames)
    time_call(WITHIN, dd.from_pandas(panels.short(20), npartitions=2))  # Dask's first run is slow
    for fit, after in calls.items():
        if only not in fit + " ".join(after):
            continue
        fitted = times(fit, frames)
        for call in [fit, *(call for call in after if only in call or only in fit)]:
            with skipping_missing_peers(call):
                ours = fitted if call is fit else times(call, frames, fit)
                label = call if call is fit else f"{call} after {fit}"
                columns = [1000 * ours, ours / (ols if call is fit else fitted)]
                for way, converted in others.items():
                    if call is fit and (way == "polars" or call in ON_DASK):
                        columns.append(times(call, converted) / ours)
                        yield f"{way} over pandas, on the large input", columns[-1][1], label
                figures = "".join(f"{small:9.2f}{large:9.2f}" for small, large in columns)
                growth = ours[1] / ours[0]
                print(f"{figures:72}{growth:8.1f}  {call if call is fit else '  ' + call}")
                yield f"Growth for ten times the data (target {MOST_GROWTH})", growth, label
                yield "Seconds on the large input", ours[1], label
                yield "Time over the yardstick, on the large input", columns[1][1], label


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", default=[*TARGETS, *CALLS])
    parser.add_argument("--only", default="")
    parser.add_argument("--scale", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.parts) - {*TARGETS, *CALLS}:
        parser.error(f"no part {', '.join(unknown)}: choose from {', '.join(TARGETS | CALLS)}")
    check_that_no_function_is_left_out()
    warnings.simplefilter("ignore")
    figures = []
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        for part in options.parts:
            if part in TARGETS:
                figures += time_targets(part, options.only)
            else:
                figures += time_calls(part, options.only, options.scale)
    for ranking, rows in groupby(sorted(figures, reverse=True), itemgetter(0)):
        print(f"\n{ranking}")
        for _, figure, label in islice(rows, N_WORST):
            print(f"{figure:9.2f}  {label}")


if __name__ == "__main__":
    main()
