"""Count how often the default intervals of the estimators for long panels miss.

`trust_simulations.py` runs this and keeps the counts. Coverage is among the intervals that are
given, so a rule that withholds some earns no credit for them.
"""

from collections import defaultdict
from functools import partial

import numpy as np
from trust_designs import LongPanel

import paneldyn as pdyn
from paneldyn.errors import silenced

SEED, REPS, UNCORRECTED_REPS = 2028, 200, 100
LEAST_COVERAGE = 0.88

# Each estimator has the options of its model, and those of its fit.
ESTIMATORS = {
    "`mean_group`": (pdyn.mean_group, {}),
    "`pooled_mean_group`": (pdyn.pooled_mean_group, {}),
    "`pooled_cce`": (pdyn.pooled_cce, {}),
    "CCE mean group": (partial(pdyn.mean_group, cce=True), {}),
    "CS-ARDL": (partial(pdyn.mean_group, cce=True, cce_lags="auto"), {}),
    "`amg=True`": (partial(pdyn.mean_group, amg=True), {}),
    '`amg="imposed"`': (partial(pdyn.mean_group, amg="imposed"), {}),
    "`amg=True`, robust mean": (partial(pdyn.mean_group, amg=True), {"robust_mean": True}),
}
MEAN, POOLED, POOLED_CCE, CCE, CS_ARDL, *AUGMENTED = ESTIMATORS
STATIC = [MEAN, POOLED_CCE, CCE, *AUGMENTED]
Related = partial(LongPanel, common_long_run=True)
CASES = [
    (LongPanel(20, 100, 0.5, 0.2, 0.3), [MEAN]),
    (LongPanel(40, 30, 0.8, 0.1, 0.3), [MEAN]),
    (LongPanel(100, 24, 0.85, persistence=0.95, feedback=0.3), [MEAN]),
    (LongPanel(35, 13, 0.6, 0.1, 0.3, persistence=0.8, regressors=2), [MEAN]),
    (LongPanel(80, 19, 0.75, persistence=0.9, regressors=4), [MEAN]),
    (LongPanel(45, 16, 0.7, persistence=0.85, feedback=0.3, regressors=3), [MEAN]),
    (LongPanel(18, 32, 0.7, 0.2, 0.3, 0.9, feedback=0.3, regressors=7, gaps=True), [MEAN]),
    (LongPanel(300, 20, 0.5), [MEAN]),
    (Related(14, 30, 0.75, 0.15, persistence=1, regressors=4), [MEAN, POOLED]),
    (Related(14, 30, 0.75, 0.15, persistence=1, regressors=8), [MEAN, POOLED]),
    (Related(24, 32, 0.75, 0.15, persistence=1), [POOLED]),
    (Related(80, 24, 0.8, 0.1, persistence=0.7, feedback=0.3), [POOLED]),
    (Related(140, 36, 0.7, 0.2, persistence=0.9, gaps=True), [POOLED]),
    (LongPanel(20, 30, 0.5, factor=0.5), [POOLED_CCE, CCE, CS_ARDL]),
    (LongPanel(14, 30, 0.6, 0.2, 0.3, 0.8, regressors=4, factor=0.8), [POOLED_CCE, CCE]),
    (LongPanel(18, 33, 0.75, 0.1, 0.3, 0.8, feedback=0.3, factor=0.9), [CS_ARDL]),
    (LongPanel(28, 36, 0.6, 0.15, 0.3, 0.7, factor=0.7), [CS_ARDL]),
    (LongPanel(50, 100, 0.5, 0.3, 0.3, factor=0.5), [POOLED_CCE, CS_ARDL]),
    (LongPanel(70, 50, 0.5, 0.1, 0.4, 0.8, factor=0.7), [POOLED_CCE]),
    (LongPanel(80, 60, 0.5, 0.0, 0.7, 0.9, factor=0.5), [POOLED_CCE]),
    (LongPanel(60, 45, 0.6, 0.2, 0.3, factor=1, drift=0.25), [POOLED_CCE, CCE, CS_ARDL]),
    (LongPanel(120, 35, 0.7, feedback=0.3, factor=0.8, gaps=True), [POOLED_CCE, CCE]),
    (LongPanel(160, 40, 0.7, 0.1, 0.3, 0.9, factor=1, drift=0.3), [CCE]),
    (LongPanel(30, 40, None, slope_spread=0.3, persistence=1), STATIC),
    (LongPanel(30, 40, None, slope_spread=0.3, persistence=1, factor=1, drift=0.2), STATIC),
    (LongPanel(14, 31, None, slope_spread=0.3, regressors=4, factor=0.9, gaps=True), STATIC),
]


def describe(design):
    """Return a design in the words of the manual."""
    spread = f" ± {design.lag_spread}" if design.lag_spread else ""
    kind = "factor" if design.factor != 1 else "trending factor"
    parts = [
        (True, f"{design.N} x {design.rows}"),
        (design.lag, f"lag {design.lag}{spread}"),
        (design.slope_spread, f"slopes ± {design.slope_spread:.0%}"),
        (design.regressors > 1, f"{design.regressors} regressors"),
        (design.persistence != 0.5, f"root of x {design.persistence}"),
        (design.feedback, "feedback"),
        (design.factor, kind + (f" {design.factor}" if design.factor != 1 else "")),
        (design.gaps, "gaps"),
    ]
    return ", ".join(words for applies, words in parts if applies)


DESIGNS = {describe(design): (design, names) for design, names in CASES}


def intervals(name, design, data, **options):
    """Fit one estimator, and return the bounds of each figure."""
    estimator, fit_options = ESTIMATORS[name]
    res = estimator(design.formula, data, **options).fit(**fit_options)
    bounds = res.conf_int()
    if design.lag is None:
        return {"slope": bounds.loc["x"].to_numpy()}
    method = {} if name in (POOLED, POOLED_CCE) else {"method": "ratio_of_means"}
    long_run = res.long_run(**method).loc["x", ["lower", "upper"]]
    found = {"lag": bounds.loc["L.y"], "slope": bounds.loc["x"], "long run": long_run}
    return {figure: row.to_numpy() for figure, row in found.items()}


def count(label):
    """Return the counts of one design, by estimator and figure."""
    (design, names), found = DESIGNS[label], defaultdict(list)
    for rep in range(REPS):
        data, runs = design.draw([SEED, rep]), [(name, name, {}) for name in names]
        if design.lag is not None and rep < UNCORRECTED_REPS:
            runs += [(f"{name}, uncorrected", name, {"correction": None}) for name in names]
        for key, name, options in runs:
            with silenced():
                for figure, bounds in intervals(name, design, data, **options).items():
                    found[f"{key}: {figure}"].append(bounds - design.truth[figure])
    return {key: _row(np.array(bounds)) for key, bounds in found.items()}


def _row(bounds):
    """Count the intervals, whose `bounds` are measured from the true value."""
    lower, upper = bounds[~np.isnan(bounds).any(axis=1)].T
    return {
        "reps": len(bounds),
        "fits": len(lower),
        "missed": int(np.sum((lower > 0) | (upper < 0))),
        "unbounded": int(np.isinf(upper - lower).sum()),
        "length": round(np.median(upper - lower), 5) if len(lower) else np.nan,
    }


def _coverage(cell):
    share = 1 - cell["missed"] / cell["fits"]
    return f"**{100 * share:.1f}**" if share < LEAST_COVERAGE else f"{100 * share:.0f}"


def _length(cell):
    return "∞" if np.isinf(cell["length"]) else f"{cell['length']:.2f}"


def _dynamic_line(cells, name, label):
    lag, long_run = (cells[f"{name}: {figure}", label] for figure in ("lag", "long run"))
    figures = []
    for figure in ("lag", "slope", "long run"):
        own, plain = (cells[f"{key}: {figure}", label] for key in (name, f"{name}, uncorrected"))
        shown = own["fits"] and f"{_coverage(own)} ({_length(own)} / {_length(plain)})"
        figures.append(shown or "")
    shares = [lag["reps"] - lag["fits"], long_run["unbounded"]]
    plain = cells[f"{name}, uncorrected: lag", label]
    percentages = [100 * share / lag["reps"] for share in shares]
    percentages.append(100 * (1 - plain["missed"] / plain["fits"]))
    return [label, *figures, *(f"{percentage:.0f}" for percentage in percentages)]


def tables(cells):
    """Return the manual's tables of dynamic and of static models, from the stored `cells`."""
    dynamic = [["estimator", "design", "lag", "slope", "long run", "none", "unbounded", "`None`"]]
    for name in ESTIMATORS:
        labels = [k for k, (design, names) in DESIGNS.items() if design.lag and name in names]
        dynamic += [
            ["" if row else name, *_dynamic_line(cells, name, label)]
            for row, label in enumerate(labels)
        ]
    static = [["design", *STATIC]] + [
        [label, *(_coverage(cells[f"{name}: slope", label]) for name in STATIC)]
        for label, (design, _) in DESIGNS.items()
        if design.lag is None
    ]
    return [
        "\n".join(f"| {' | '.join(line)} |" for line in [head, ["---"] * len(head), *body])
        for head, *body in (dynamic, static)
    ]
