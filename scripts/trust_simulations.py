"""Measure how often each estimator's interval misses, and print the tables of docs/trust.md.

    python scripts/trust_simulations.py                       # print the stored results
    python scripts/trust_simulations.py all                   # measure the cells that are missing
    python scripts/trust_simulations.py defaults dfiv --again # measure these anew
    python scripts/trust_simulations.py robust --designs easy few

The manual sums up the estimators that warn; the last five tables give each of their designs.
The counts are kept in trust_results.csv, beside this file, after every batch of samples. So a run
that was stopped goes on where it was. A cell that is close to a limit gets more samples.
The group "defaults" is that of trust_defaults.py, and "long_panels" that of trust_long_panels.py.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import trust_defaults
import trust_long_panels
from trust_designs import FURTHER, POLICIES, SHORT, Panel

import paneldyn as pdyn
from paneldyn.montecarlo import Estimator
from paneldyn.montecarlo.results import share_error
from paneldyn.montecarlo.simulation import Figure, read_coefficients, simulate

RESULTS = Path(__file__).with_name("trust_results.csv")
SEED, BATCH = 2026, 50
MOST_SILENT, MOST_FALSE_ALARMS, MOST_REJECTIONS = 0.12, 0.10, 0.08

LONG = {
    "long": Panel(40, 30, 0.5),
    "longer": Panel(40, 150, 0.8, skewed=True),
    "easy, long": Panel(30, 1500, 0.3),
}
DESIGNS = SHORT | FURTHER | LONG | POLICIES


def lag(design, res):
    """Test the true coefficient of the lag."""
    return read_coefficients({"L.y": design.params["L.y"]}, res)


def policy(design, res):
    return read_coefficients({"policy": 0.0}, res)


def lag_in_var(design, res):
    return against(design.params["L.y"], res.tidy().loc["y:L.y"])


def response(design, res):
    """Test the true response to x at the last horizon."""
    path = res.response()
    return against(design.response(path.index[-1]), path.iloc[-1])


def robustly(design, res):
    truth = design.params["L.y"]
    return {"L.y": Figure(truth, pvalue=res.robust_test("L.y", truth).pvalue)}


def against(truth, row):
    """Test one row of a table of estimates."""
    params, bse = (pd.Series({"figure": row[column]}) for column in ("estimate", "std_error"))
    return read_coefficients({"figure": truth}, SimpleNamespace(params=params, bse=bse))


def usual(name, **options):
    return lambda design, data: Estimator(name, **options)(data, design.formula)


def textbook(name):
    """Fit the textbook's instruments, in two steps even if their weight is singular."""
    return usual(name, fit={} if name == "dfgmm" else {"steps": 2}, **trust_defaults.textbook(name))


def with_formula(name, formula="y ~ L.y + x", **options):
    """Fit one formula to all designs."""
    return lambda design, data: Estimator(name, **options)(data, formula)


def panel_var(design, data):
    return pdyn.granger_var(
        f"y + x ~ {'TimeEffects' if design.gaps else 1}", data, collapse=False
    ).fit(2)


def projections(design, data):
    horizons = min(design.T // 4, 4)
    return pdyn.local_projections(design.formula, data, shock="x", horizons=horizons).fit()


@dataclass(frozen=True)
class Column:
    """An estimator: how to fit it to a design's data, its designs, and the figure to test."""

    fit: Callable
    designs: tuple[str, ...]
    read: Callable = lag
    allows_feedback: bool = True


GMM, ANY_LENGTH = (*SHORT, *FURTHER), (*SHORT, *LONG)
LINEAR = {
    "dfiv": Column(usual("dfiv"), (*GMM, *LONG)),
    "dfgmm(depth=1)": Column(textbook("dfgmm"), (*GMM, "long")),
    "difference_gmm(collapse=False)": Column(textbook("difference_gmm"), GMM),
    "level_gmm(collapse=False)": Column(textbook("level_gmm"), GMM),
    "system_gmm(collapse=False)": Column(textbook("system_gmm"), GMM),
    "forward_system_gmm(collapse=False)": Column(textbook("forward_system_gmm"), GMM),
}
TABLES = {
    "linear": LINEAR,
    "others": {
        "system_gmm(collapse=True)": Column(usual("system_gmm", collapse=True), GMM),
        # With feedback from the error, the true VAR would have two lags.
        "granger_var(collapse=False)": Column(panel_var, GMM, lag_in_var, allows_feedback=False),
    },
    "long": {
        'within(correction="moments")': Column(
            usual("within", correction="moments"), ANY_LENGTH, allows_feedback=False
        ),
        'within(correction="jackknife")': Column(
            usual("within", correction="jackknife"), ANY_LENGTH
        ),
        "local_projections": Column(projections, ANY_LENGTH, response),
    },
    "policy": {
        f"{name}, policy": Column(
            with_formula(name, f"y ~ L.y + x + policy{bar}"), (*POLICIES,), policy
        )
        for name, bar in [("within", ""), ("dfgmm", " | pred(x) + iv(policy)")]
    },
    "robust": {
        f"{name}, robust": replace(column, designs=GMM, read=robustly)
        for name, column in LINEAR.items()
    },
}
COLUMNS = {name: column for table in TABLES.values() for name, column in table.items()}


def count_batch(column, design, number):
    """Return the counts of one batch of samples."""
    if not column.allows_feedback:
        design = replace(design, feedback=0.0)
    fitters, read = {"fit": partial(column.fit, design)}, partial(column.read, design)
    draws = simulate(design, fitters, read, BATCH, SEED + number, n_jobs=1, progress=False)[0]
    missed, warned = draws["pvalue"] < 0.05, draws["warned"].astype(bool)
    counts = {"missed": missed, "warned": warned, "silent": missed & ~warned}
    return {"reps": BATCH, "fits": len(draws)} | {k: int(v.sum()) for k, v in counts.items()}


def limits(name, label):
    """Return the largest share that each of a cell's counts should have."""
    if name in TABLES["robust"]:
        return {"missed": MOST_REJECTIONS}
    # A short panel is never easy for an estimator that needs many dates.
    is_easy = "easy" in label and (label in LONG or name not in TABLES["long"])
    return {"silent": MOST_SILENT} | ({"warned": MOST_FALSE_ALARMS} if is_easy else {})


def needs_more(name, label, cell):
    """Say whether a cell lacks samples. The closer it is to a limit, the more it gets."""
    if not cell["fits"]:
        return not cell["reps"]
    errors = min(
        abs(cell[count] / cell["fits"] - limit) / share_error(limit, max(cell["fits"], 2))
        for count, limit in limits(name, label).items()
    )
    return cell["reps"] < (400 if errors < 0.75 else 200 if errors < 1.5 else 100)


def measure(name, label, again):
    cell = Counter({} if again else stored().get((name, label), {}))
    while needs_more(name, label, cell):
        cell.update(count_batch(COLUMNS[name], DESIGNS[label], int(cell["reps"]) // BATCH))
        store(name, label, cell)


def measure_defaults(study, label, again):
    if again or not any(": " in name and design == label for name, design in stored()):
        for name, cell in study.count(label).items():
            store(name, label, cell)


def stored():
    if not RESULTS.exists():
        return {}
    cells = pd.read_csv(RESULTS, index_col=["estimator", "design"]).to_dict("index")
    return {key: {k: v for k, v in cell.items() if pd.notna(v)} for key, cell in cells.items()}


def store(name, label, counts):
    cells = stored() | {(name, label): dict(counts)}
    keys = [(n, d) for n, column in COLUMNS.items() for d in column.designs if (n, d) in cells]
    keys += [(n, d) for n, d in cells if ": " in n]  # an estimator's default, and a figure
    index = pd.MultiIndex.from_tuples(keys, names=["estimator", "design"])
    pd.DataFrame([cells[key] for key in keys], index).to_csv(RESULTS, float_format="%g")


def show(name, label, cell):
    """Return a cell's shares in percent, in bold where they are over their limit."""
    if not cell["fits"]:
        return "refuses"
    cell, most = cell | {"covered": cell["fits"] - cell["missed"]}, limits(name, label)
    shares = []
    for count in ("missed",) if name in TABLES["robust"] else ("covered", "warned", "silent"):
        share = cell[count] / cell["fits"]
        shares.append(
            f"**{100 * share:.0f}**" if share > most.get(count, 1) else f"{100 * share:.0f}"
        )
    return " / ".join(shares) + (" †" if cell["fits"] < 0.9 * cell["reps"] else "")


def table(names):
    """Return a Markdown table with a line for each design and a column for each estimator."""
    cells, lines = stored(), [["design", *(name.partition(", ")[0] for name in names)]]
    for label in DESIGNS:
        found = [show(n, label, cells[n, label]) if (n, label) in cells else "" for n in names]
        lines += [[label, *found]] if any(found) else []
    return markdown(lines)


def markdown(lines):
    """Return a table whose first line has the estimators."""
    (corner, *names), *body = lines
    head = [[corner, *(f"`{name}`" for name in names)], ["---"] * (1 + len(names))]
    return "\n".join(f"| {' | '.join(line)} |" for line in head + body)


def overview():
    """Return a table that sums up, for each estimator that warns, its designs in `table`."""
    counts = pd.DataFrame.from_dict(stored(), orient="index").query("fits > 0")
    percent = 100 * counts[["missed", "silent"]].div(counts["fits"], axis=0)
    head = ["fit", "designs", "median coverage", "lowest coverage", "most silent misses"]
    lines = [head, ["---"] * len(head)]
    for name in LINEAR | TABLES["others"] | TABLES["long"]:
        designs = percent.loc[name]
        coverage = 100 - designs["missed"]
        lowest = f"{coverage.min():.0f} ({coverage.idxmin()})"
        figures = [f"{coverage.median():.0f}", lowest, f"{designs['silent'].max():.0f}"]
        lines.append([f"`{name}`", str(len(designs)), *figures])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def manual_tables():
    """Return the tables that docs/trust.md shows."""
    defaults = map(markdown, trust_defaults.tables(stored()))
    return [*defaults, *trust_long_panels.tables(stored()), overview()]


if __name__ == "__main__":
    studies = {"defaults": trust_defaults, "long_panels": trust_long_panels}
    labels = DESIGNS | trust_defaults.DESIGNS | trust_long_panels.DESIGNS
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "what", nargs="*", help=f"'all', or some of: {[*studies, *TABLES, *COLUMNS]}"
    )
    parser.add_argument("--designs", nargs="+", choices=labels, default=list(labels))
    parser.add_argument("--again", action="store_true", help="discard the stored counts first")
    options = parser.parse_args()
    groups = {
        "all": COLUMNS,
        **dict.fromkeys(studies, ()),
        **TABLES,
        **{name: [name] for name in COLUMNS},
    }
    if unknown := set(options.what) - set(groups):
        parser.error(f"{unknown} is not among {list(groups)}")
    for study in (study for group, study in studies.items() if {"all", group} & {*options.what}):
        for label in (label for label in study.DESIGNS if label in options.designs):
            measure_defaults(study, label, options.again)
    for name in (name for group in options.what for name in groups[group]):
        for label in (label for label in COLUMNS[name].designs if label in options.designs):
            measure(name, label, options.again)
    print(*manual_tables(), *map(table, TABLES.values()), sep="\n\n")
