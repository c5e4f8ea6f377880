"""Measure the coverage of GMM's other intervals, and the size of its specification tests.

    python scripts/gmm_simulations.py [draws] [design ...]

It prints the figures of docs/gmm.md and docs/nonlinear-gmm.md, in percent, a design at a time.
"""

import sys

import pandas as pd
from trust_designs import Panel

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, silenced

DESIGNS = {
    "easy": Panel(500, 6, 0.5),
    "persistent": Panel(300, 6, 0.9),
    "skewed": Panel(200, 6, 0.5, skewed=True),
    "gaps": Panel(300, 7, 0.5, gaps=True),
}
# With eq="diff", system GMM adds only the intercept to the moments of difference GMM.
NONLINEAR = "gmm(y, 2, eq='diff') + gmm(x, 1, eq='diff') + ahn_schmidt()"


def one_draw(design, seed):
    """Return each interval's outcome for the lag, and each test's verdict at 5%."""
    data = design.draw(seed)
    difference = pdyn.difference_gmm(design.formula, data, collapse=False)
    system = pdyn.system_gmm(design.formula, data, collapse=False)
    fits = {
        "difference": difference.fit(),
        "difference, doubly corrected": difference.fit(cov_type="doubly_corrected"),
        "system": system.fit(),
        "system, doubly corrected": system.fit(cov_type="doubly_corrected"),
    }
    searches = {
        "continuous updating": (difference, "cue"),
        "Ahn and Schmidt": (pdyn.system_gmm(f"{design.formula} | {NONLINEAR}", data), 2),
    }
    outcomes = {}
    for name, (model, steps) in searches.items():
        try:
            fits[name] = model.fit(steps)
        except IdentificationError:
            outcomes[name] = {"refused": True}
    for name, res in fits.items():
        error = abs(res.params["L.y"] - design.lag)
        covers, warns = error <= 1.96 * res.bse["L.y"], bool(res.warnings)
        outcomes[name] = {
            "refused": False,
            "covers": covers,
            "warns": warns,
            "misses in silence": not (covers or warns),
            "median error": error,
        }
    tests = {
        "hausman": pdyn.hausman(fits["system"], fits["difference"]),
        "portmanteau": fits["difference"].portmanteau(),
        "portmanteau, collapsed": fits["difference"].portmanteau(collapse=True),
    }
    outcomes |= {name: {"rejects": test.pvalue < 0.05} for name, test in tests.items()}
    return pd.DataFrame(outcomes, dtype=float).T


def main(draws=300, *names):
    for name in names or DESIGNS:
        with silenced():
            found = pd.concat([one_draw(DESIGNS[name], seed) for seed in range(int(draws))])
        by_row = found.groupby(level=0, sort=False)
        table = (100 * by_row.mean()).round(1)
        table["median error"] = by_row["median error"].median().round(3)
        print(f"{name}: {draws} draws\n{table.to_string(na_rep='')}\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
