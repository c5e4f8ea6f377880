"""Count how often the default intervals of linear GMM and the panel VAR miss.

`trust_simulations.py` runs this and keeps the counts. A fit with no interval counts as a miss.
"""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
from trust_designs import FURTHER, POLICIES, SHORT, Panel

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, silenced

SEED, REPS, TEXTBOOK_REPS = 2027, 400, 100
LEAST_COVERAGE, MOST_REJECTIONS, LONGEST = 0.88, 0.09, 1.2

GMM = ("dfgmm", "difference_gmm", "level_gmm", "system_gmm", "forward_system_gmm")
ESTIMATORS = (*GMM, "granger_var")
OTHERS = {
    "two lags": Panel(250, 10, 0.6, lags=2),
    "weights": Panel(400, 7, 0.5, weighted=True),
    "40 clusters": Panel(400, 7, 0.5, clusters=40),
    "12 clusters": Panel(300, 7, 0.5, clusters=12),
    "6 clusters": Panel(300, 7, 0.5, clusters=6),
    "one step": Panel(14, 16, 0.5, gaps=True),
}
DESIGNS = SHORT | FURTHER | OTHERS | {k: v for k, v in POLICIES.items() if v.adopters > 1}


def textbook(name):
    """Return the option that gives an estimator the textbook's instruments and errors."""
    return {"depth": 1} if name == "dfgmm" else {"collapse": False}


def intervals(name, design, data, **options):
    """Fit one estimator, and return each figure's true value, lower bound and upper bound."""
    options |= {"weights": "weight"} if design.weighted else {}
    errors = {"cov_type": "clustered", "clusters": "cluster"} if design.clusters else {}
    if name == "granger_var":
        right = "policy" if design.adopters else "TimeEffects" if design.gaps else "1"
        res = pdyn.granger_var(f"y + x ~ {right}", data, lags=design.lags, **options).fit(**errors)
        truth = {"lag": ("y:L.y", design.lag), "slope": ("y:L.x", 0.5 * design.persistence)}
        truth = {"policy": ("y:policy", 0.0)} if design.adopters else truth
    else:
        policy = " + policy | pred(x) + exog(policy)" if design.adopters else ""
        res = getattr(pdyn, name)(design.formula + policy, data, **options).fit(**errors)
        truth = {"lag": ("L.y", design.lag), "slope": ("x", 0.5)}
        truth = {"policy": ("policy", 0.0)} if design.adopters else truth
    table = res.tidy()
    found = {k: (v, table.at[n, "lower"], table.at[n, "upper"]) for k, (n, v) in truth.items()}
    if name in GMM and not design.adopters:
        row = res.long_run().loc["x"]
        found["long run"] = (0.5 / (1 - design.lag), row["lower"], row["upper"])
    return found


def count(label):
    """Return the counts of one design, by estimator and figure."""
    design, cells = DESIGNS[label], defaultdict(Counter)
    for rep in range(REPS):
        data = design.draw([SEED, rep])
        # With feedback from the error, the true VAR would have another lag.
        plain = replace(design, feedback=0.0).draw([SEED, rep])
        runs = [(name, name, {}) for name in ESTIMATORS]
        if "easy" in label and rep < TEXTBOOK_REPS:
            runs += [(f"{name}, textbook", name, textbook(name)) for name in ESTIMATORS]
        for key, name, options in runs:
            try:
                with silenced():
                    found = intervals(name, design, data if name in GMM else plain, **options)
            except IdentificationError:
                continue
            for figure, (true, lower, upper) in found.items():
                length = upper - lower
                cells[f"{key}: {figure}"].update(
                    fits=int(not np.isnan(length)),
                    covered=int(lower <= true <= upper),
                    unbounded=int(np.isinf(length)),
                    length=length if np.isfinite(length) else 0.0,
                )
    return {key: _row(key, cell) for key, cell in cells.items()}


def _row(key, cell):
    reps = TEXTBOOK_REPS if "textbook" in key else REPS
    length = round(cell["length"] / max(cell["fits"] - cell["unbounded"], 1), 5)
    counts = {"reps": reps, "fits": cell["fits"], "missed": reps - cell["covered"]}
    return counts | {"unbounded": cell["unbounded"], "length": length}


def _coverage(cells, name, label):
    shares = [_covered(cells[f"{name}: {figure}", label]) for figure in ("lag", "slope")]
    shown = [_shown(100 * share, share < LEAST_COVERAGE) for share in shares]
    if name in GMM:
        shown.append(_long_run(cells, name, label))
    return " / ".join(shown)


def _long_run(cells, name, label):
    cell = cells[f"{name}: long run", label]
    share, unbounded = _covered(cell), round(100 * cell["unbounded"] / cell["reps"])
    return _shown(100 * share, share < LEAST_COVERAGE) + (f" ({unbounded})" if unbounded else "")


def _length(cells, name, label):
    ratios = [
        cells[f"{name}: {figure}", label]["length"]
        / cells[f"{name}, textbook: {figure}", label]["length"]
        for figure in ("lag", "slope")
    ]
    return " / ".join(_shown(ratio, ratio > LONGEST, 2) for ratio in ratios)


def _rejections(cells, name, label):
    share = 1 - _covered(cells[f"{name}: policy", label])
    return _shown(100 * share, share > MOST_REJECTIONS, 1)


def _covered(cell):
    return 1 - cell["missed"] / cell["reps"]


def _shown(value, is_beyond_limit, digits=0):
    return f"**{value:.{digits}f}**" if is_beyond_limit else f"{value:.{digits}f}"


def tables(cells):
    """Return the lines of each table of the manual, from the stored `cells`."""
    policies = [label for label, design in DESIGNS.items() if design.adopters]
    others = [label for label in DESIGNS if label not in policies]
    layouts = [
        (_coverage, ESTIMATORS, others),
        (_length, ESTIMATORS, [label for label in others if "easy" in label]),
        (_rejections, ESTIMATORS, policies),
    ]
    return [
        [["design", *names]]
        + [[label, *(show(cells, n, label) for n in names)] for label in labels]
        for show, names, labels in layouts
    ]
