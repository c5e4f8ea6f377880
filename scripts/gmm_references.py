"""Write tests/data/gmm.json from plm and gretl (Debian: r-cran-plm, gretl).

Run from the project's root:  python scripts/gmm_references.py
"""

import json
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

import paneldyn as pdyn

BASIC = "n ~ L.n + w + k | gmm(n, 2) + iv(w + k)"
BASIC_PLM = 'n ~ lag(n, 1) + w + k | lag(n, 2:99), effect = "individual"'
TABLE_4A = "L(0:1).w + L(0:2).k + L(0:2).ys"
TABLE_4A_PLM = "n ~ lag(n, 1:2) + lag(w, 0:1) + lag(k, 0:2) + lag(ys, 0:2) | lag(n, 2:99)"
LEVELS = "GMMlevel(n,1,1) GMMlevel(w,1,1) GMMlevel(k,1,1)"


def case(command, formula, estimator="difference_gmm", rows="year > 0", **fit):
    """Pair another program's command with ours. `rows` is a query on the employment data."""
    return {
        "command": command,
        "formula": formula,
        "estimator": estimator,
        "rows": rows,
        "fit": fit,
    }


PLM = {
    "one step": case(f'{BASIC_PLM}, model = "onestep"', BASIC, steps=1),
    "two steps": case(f'{BASIC_PLM}, model = "twosteps"', BASIC),
    "gaps": case(f'{BASIC_PLM}, model = "twosteps"', BASIC, rows="year != 1980 or firm % 3 > 0"),
    "no 1980": case(f'{BASIC_PLM}, model = "twosteps"', BASIC, rows="year != 1980"),
    "time effects": case(
        f'{TABLE_4A_PLM}, effect = "twoways", model = "twosteps"',
        f"n ~ L(1:2).n + {TABLE_4A} + TimeEffects | gmm(n, 2) + iv({TABLE_4A})",
    ),
    "collapsed": case(
        "n ~ lag(n, 1) + w + k | lag(n, 2:5) + lag(w, 2:5), "
        'effect = "individual", model = "twosteps", collapse = TRUE',
        "n ~ L.n + w + k | gmm(n + w, 2, 5, collapse=True) + iv(k)",
    ),
    "system": case(
        f'{BASIC_PLM}, model = "twosteps", transformation = "ld"',
        "n ~ L.n + w + k - 1 | gmm(n, 2) + iv(w + k, eq='diff') + iv(w + k, eq='level')",
        "system_gmm",
    ),
}
GRETL = {
    "one step": case(
        "1 ; n w k ; GMM(w,2,3) k", BASIC.replace("iv(w + k)", "gmm(w, 2, 3) + iv(k)"), steps=1
    ),
    "system": case(
        "1 ; n w k const ; GMM(n,2,4) GMM(w,1,2) GMM(k,0,1) GMMlevel(n,1,1) GMMlevel(w,0,0) "
        "GMMlevel(k,0,0) --system --two-step",
        "n ~ L.n + w + k | gmm(n, 2, 4) + gmm(w, 1, 2) + gmm(k, 0, 1)",
        "system_gmm",
    ),
    "system, h=2, time effects": case(
        f"1 ; n w w(-1) k k(-1) const ; GMM(w,2,99) GMM(k,2,99) {LEVELS} "
        "--time-dummies --system --dpdstyle",
        "n ~ L.n + L(0:1).w + L(0:1).k + C(year) | gmm(n + w + k, 2) + iv(C(year), eq='level')",
        "system_gmm",
        steps=1,
        h=2,
    ),
    "levels": case(
        f"1 ; n w k const ; GMM(n,20,20) {LEVELS} --system --two-step",
        "n ~ L.n + w + k | gmm(n + w + k, 2)",
        "level_gmm",
    ),
}

R_SCRIPT = """suppressMessages(library(plm))
fit <- pgmm({command}, data = pdata.frame(read.csv("data.csv"), index = c("firm", "year")))
s <- summary(fit, robust = TRUE)
line <- function(x) cat(format(x, digits = 15), "\\n")
line(s$coefficients[, 1]); line(s$coefficients[, 2])
line(s$sargan$statistic); line(c(s$m1$statistic, s$m2$statistic))
"""
GRETL_SCRIPT = """set verbose off
open "{folder}/data.csv" --quiet
setobs firm year --panel-vars
dpanel {command} --quiet
outfile "{folder}/figures.txt" --quiet
printf "%25.15g\\n", $coeff'
printf "%25.15g\\n", $stderr'
scalar hansen = inbundle($model, "hansen") ? $model.hansen : NA
printf "%.15g\\n", hansen
printf "%.15g %.15g\\n", $model.AR1, $model.AR2
end outfile
"""


def run(program, item, folder):
    data = pdyn.datasets.employment().query(item["rows"])
    if program == "plm":
        data.to_csv(folder / "data.csv", index=False)
        (folder / "script").write_text(R_SCRIPT.format(**item))
        done = subprocess.run(["Rscript", "script"], cwd=folder, capture_output=True, check=True)
        text = done.stdout.decode()
    else:
        grid = pd.MultiIndex.from_product([sorted(set(data[key])) for key in ("firm", "year")])
        full = data.set_index(["firm", "year"]).reindex(grid).rename_axis(["firm", "year"])
        full.to_csv(folder / "data.csv", na_rep="NA")
        (folder / "script").write_text(GRETL_SCRIPT.format(folder=folder, **item))
        subprocess.run(["gretlcli", "-b", "script"], cwd=folder, capture_output=True, check=True)
        text = (folder / "figures.txt").read_text()
    lines = [
        [float(word.replace("NA", "nan")) for word in line.split()] for line in text.splitlines()
    ]
    params, errors, (hansen,), ar = filter(None, lines)
    return {"params": params, "std_errors": errors, "hansen": hansen, "ar": ar}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        cases = {
            f"{program}: {label}": item | run(program, item, Path(name))
            for program, items in (("plm", PLM), ("gretl", GRETL))
            for label, item in items.items()
        }
    Path("tests/data/gmm.json").write_text(json.dumps(cases, indent=1) + "\n")
