"""Measure each estimator's interval for the lag, and print the tables of docs/trust.md.

    python scripts/trust_simulations.py                          # print the stored results
    python scripts/trust_simulations.py dfgmm fivu --reps 300    # measure these again first
    python scripts/trust_simulations.py all --designs easy long

The counts are kept in trust_results.csv, beside this file. A run replaces only its own cells.
"""

import argparse
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
from trust_designs import Panel

import paneldyn as pdyn
from paneldyn.errors import IdentificationError
from paneldyn.montecarlo import DynamicFactors, Estimator
from paneldyn.montecarlo.simulation import Figure, read_coefficients, simulate

RESULTS = Path(__file__).with_name("trust_results.csv")
SEED = 2026

SHORT = {
    "easy": Panel(2000, 6, 0.4),
    "easy, gaps": Panel(3000, 6, 0.3, skewed=True, gaps=True),
    "skewed": Panel(300, 10, 0.5, skewed=True),
    "persistent": Panel(300, 10, 0.9, skewed=True),
    "large effects": Panel(500, 7, 0.5, effects=3, skewed=True),
    "slow x": Panel(500, 8, 0.7, effects=2, persistence=0.95),
    "gaps": Panel(150, 10, 0.9, skewed=True, gaps=True),
    "few": Panel(60, 8, 0.5),
}
LONG = {"long": Panel(40, 30, 0.5), "easy, long": Panel(20, 400, 0.5)}
FACTORS = {"easy, factor": DynamicFactors(N=1000, T=6), "factor": DynamicFactors(N=150)}
DESIGNS = SHORT | LONG | FACTORS


def panel_var(data, formula):
    """Fit a VAR in y and x, and name the own lag of y as the other estimators do."""
    effects = "TimeEffects" if "TimeEffects" in formula else "1"
    res = pdyn.granger_var(f"y + x ~ {effects}", data).fit()
    params, bse = (
        res.tidy()[column].rename({"y:L.y": "L.y"}) for column in ("estimate", "std_error")
    )
    return SimpleNamespace(params=params, bse=bse, warnings=res.warnings)


def without_time_effects(estimator, data, formula):
    """Fit an estimator that takes no TimeEffects. No design has true ones."""
    return estimator(data, formula.replace(" + TimeEffects", ""))


# Each row of the tables: its estimator, as a function of a frame and a formula, and its designs.
GMM = [*SHORT, "long"]
ROWS = {
    "dfiv": (Estimator("dfiv"), [*SHORT, *LONG]),
    "dfgmm": (Estimator("dfgmm"), [*SHORT, *LONG]),
    "difference_gmm": (Estimator("difference_gmm"), GMM),
    "level_gmm": (Estimator("level_gmm"), GMM),
    "system_gmm": (Estimator("system_gmm"), GMM),
    "system_gmm(collapse=True)": (Estimator("system_gmm", collapse=True), GMM),
    "forward_system_gmm": (Estimator("forward_system_gmm"), GMM),
    "granger_var": (panel_var, [*SHORT]),
    **{name: (Estimator(name), [*SHORT, *FACTORS]) for name in ("fivu", "fivr")},
    "quasi_difference_gmm": (Estimator("quasi_difference_gmm"), [*SHORT, *FACTORS]),
    **{
        name: (partial(without_time_effects, Estimator(name)), [*SHORT, *LONG])
        for name in ("mean_group", "pooled_mean_group", "pooled_cce")
    },
}


def read(truth, res):
    """Take the test of the true lag, and the robust one if the fit has it."""
    figures = read_coefficients({"L.y": truth}, res)
    if hasattr(res, "robust_test"):
        with suppress(IdentificationError):  # too many instruments for it, or none at all
            figures["robust"] = Figure(truth, pvalue=res.robust_test("L.y", truth).pvalue)
    return figures


def measure(row, label, reps):
    """Return the counts of one cell."""
    design = DESIGNS[label]
    if row == "granger_var":  # with feedback from the error, the true VAR has two lags
        design = replace(design, feedback=0.0)
    fitters = {row: partial(ROWS[row][0], formula=design.formula)}
    reader = partial(read, design.params["L.y"])
    draws = simulate(design, fitters, reader, reps, SEED, n_jobs=1, progress=False)[0]
    usual, robust = (draws[draws["parameter"] == name] for name in ("L.y", "robust"))
    misses, warned = usual["pvalue"] < 0.05, usual["warned"].astype(bool)
    return {
        "reps": reps,
        "fits": len(usual),
        "missed": misses.sum(),
        "warned": warned.sum(),
        "silent": (misses & ~warned).sum(),
        "robust_tests": len(robust),
        "robust_rejections": (robust["pvalue"] < 0.05).sum(),
    }


def stored():
    if not RESULTS.exists():
        return {}
    return pd.read_csv(RESULTS, index_col=["estimator", "design"]).to_dict("index")


def store(row, label, counts):
    cells = stored() | {(row, label): counts}
    keys = [(r, d) for r in ROWS for d in DESIGNS if (r, d) in cells]
    index = pd.MultiIndex.from_tuples(keys, names=["estimator", "design"])
    pd.DataFrame([cells[key] for key in keys], index).to_csv(RESULTS)


def percent(count, total, limit=100):
    """Show a share in percent, in bold if it is over its limit."""
    text = f"{100 * count / total:.0f}"
    return f"**{text}**" if 100 * count / total > limit else text


def interval_cell(cell):
    if cell["fits"] < cell["reps"] / 2:
        return "refuses"
    shares = cell["fits"] - cell["missed"], cell["warned"], cell["silent"]
    return " / ".join(map(percent, shares, [cell["fits"]] * 3, (100, 100, 12)))


def robust_cell(cell):
    if cell["robust_tests"] < cell["reps"] / 2:
        return "refuses"
    return percent(cell["robust_rejections"], cell["robust_tests"], 8)


def table(cells, rows, show):
    """Return a Markdown table with a line for each design and a column for each estimator."""
    rows = [row for row in rows if any((row, label) in cells for label in DESIGNS)]
    lines = [["design", *(f"`{row}`" for row in rows)], ["---"] * (1 + len(rows))]
    for label in DESIGNS:
        found = [show(cells[row, label]) if (row, label) in cells else "" for row in rows]
        lines += [[label, *found]] if any(found) else []
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tables():
    """Return the page's tables: of the linear estimators, of the others, and of the robust test."""
    cells, names = stored(), list(ROWS)
    split = names.index("granger_var")
    return [
        table(cells, names[:split], interval_cell),
        table(cells, names[split:], interval_cell),
        table(cells, names[:split], robust_cell),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("estimators", nargs="*", help=f"'all', or some of: {', '.join(ROWS)}")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=300)
    options = parser.parse_args()
    for row in ROWS if options.estimators == ["all"] else options.estimators:
        if row not in ROWS:
            parser.error(f"{row} is not among {', '.join(ROWS)}")
        for label in (label for label in ROWS[row][1] if label in options.designs):
            store(row, label, measure(row, label, options.reps))
    print(*tables(), sep="\n\n")
