"""Time two-step system GMM against pydynpd, statspai, plm and gretl, one thread for each.

    python benchmarks/peers.py [pydynpd] [statspai] [plm] [gretl]

The Python peers are installed in environments of their own under benchmarks/.peers. plm and gretl
come from Debian's packages, which are installed if they are missing and you are root.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
from common import KEYS, WORKLOAD, best_times, floor, simulate, system_summary

import paneldyn as pdyn

SIZES = [(1_000, 10, 99), (10_000, 10, 99), (2_000, 20, 399)]
HOME = Path(__file__).resolve().parent / ".peers"
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
REQUIREMENTS = {
    "pydynpd": ["pydynpd==0.2.2", "numpy<2"],
    "statspai": ["statspai==1.40.2"],
    "pyfixest": ["pyfixest==0.60.0"],
}
DEBIAN = {"plm": ("r-cran-plm", ["Rscript"]), "gretl": ("gretl", ["gretlcli", "--batch"])}

# Each script prints FIGURES, its least processor time, and the estimate of L.y with its error.
PYTHON = """
import time, pandas as pd
{setup}
data, times = pd.read_csv("{data}"), []
while len(times) < 5 and sum(times) < 8:
    start = time.process_time()
    {fit}
    times.append(time.process_time() - start)
print("FIGURES", min(times), {figures})
"""
SCRIPTS = {
    "pydynpd": PYTHON.format(
        data="{data}",
        setup="from pydynpd import regression",
        fit="res = regression.abond('y L1.y x z | gmm(y, 2:.) gmm(x, 1:.) iv(z)', "
        "data, ['id', 't'])",
        figures="*res.models[0].regression_table.loc[0, ['coefficient', 'std_err']]",
    ),
    "statspai": PYTHON.format(
        data="{data}",
        setup="from statspai import xtabond",
        fit="res = xtabond(data, 'y', ['z'], id='id', time='t', predetermined=['x'], "
        "method='system', twostep=True); res.summary()",
        figures="res.estimate, res.se",
    ),
    "plm": """
suppressMessages(library(plm))
data <- read.csv("{data}")
time <- system.time(s <- summary(pgmm(y ~ lag(y, 1) + x + z | lag(y, 2:99) + lag(x, 1:99),
  data = pdata.frame(data, c("id", "t")), effect = "individual", model = "twosteps",
  transformation = "ld"), robust = TRUE))
cat("FIGURES", time[1] + time[2], format(s$coefficients[1, 1:2], digits = 15), "\\n")
""",
    "gretl": """
set echo off
open "{data}" --quiet
setobs id t --panel-vars
scalar least = 1e9
loop 3
  set stopwatch
  dpanel 1 ; y x z const ; GMM(x,1,99) GMMlevel(x,0,0) z --system --two-step
  least = xmin(least, $stopwatch)
endloop
printf "FIGURES %g %.15g %.15g\\n", least, $coeff[1], $stderr[1]
""",
}
CIPS = """
suppressMessages(library(plm))
data <- read.csv("{data}")
times <- replicate(3, sum(system.time(cipstest(pdata.frame(data, c("id", "t"))$walk, lags = 1,
  type = "drift"))[1:2]))
cat("FIGURES", min(times), "\\n")
"""
# plm has no intercept here, gives z a column in each equation, and instruments the level equation
# with the lagged difference of x, not the current one.
PLM_MODEL = (
    "y ~ L.y + x + z - 1 | gmm(y, 2) + gmm(x, 1, eq='diff') + gmm(x, 1, 1, eq='level')"
    " + iv(z, eq='diff') + iv(z, eq='level')"
)


def environment(name):
    """Install a Python peer in an environment of its own, and return that one's interpreter."""
    python = HOME / name / "bin" / "python"
    if not python.exists():
        venv.create(HOME / name, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *REQUIREMENTS[name]], check=True)
    return python


def install(name):
    if name in REQUIREMENTS:
        environment(name)
        return
    package, command = DEBIAN[name]
    if not shutil.which(command[0]):
        if os.geteuid():
            raise SystemExit(f"First run: sudo apt-get install {package}")
        subprocess.run(["apt-get", "update"], check=True)
        subprocess.run(["apt-get", "install", "--yes", package], check=True)


def installed(name):
    """Return the command that runs a peer's script, without installing anything."""
    command = [HOME / name / "bin" / "python"] if name in REQUIREMENTS else DEBIAN[name][1]
    if not shutil.which(command[0]):
        raise ImportError(f"run benchmarks/peers.py {name}")
    if name == "plm" and subprocess.run([*command, "-e", "library(plm)"], check=False).returncode:
        raise ImportError("R has no plm")
    return command


def run_script(name, script, data):
    """Return the figures that a peer's script prints."""
    with tempfile.TemporaryDirectory() as folder:
        csv, path = Path(folder) / "data.csv", Path(folder) / "script"
        data.assign(id=data["id"] + 1, t=data["t"] + 1).to_csv(csv, index=False)
        path.write_text(script.format(data=csv))
        output = subprocess.check_output(
            [*installed(name), path], env=os.environ | ONE_THREAD, stderr=subprocess.DEVNULL
        )
    return list(map(float, output.decode().rpartition("FIGURES")[2].splitlines()[0].split()))


def seconds(name, data):
    """Return the peer's time, once its estimate and standard error are seen to equal ours."""
    least, *figures = run_script(name, SCRIPTS[name], data)
    ours = pdyn.system_gmm(PLM_MODEL if name == "plm" else WORKLOAD, data, **KEYS).fit()
    np.testing.assert_allclose(figures, [ours.params["L.y"], ours.bse["L.y"]], 1e-6, err_msg=name)
    return least


def cips_seconds(data):
    """Time plm's CIPS test of the column walk. plm reads its p-value off a table."""
    return run_script("plm", CIPS, data)[0]


if __name__ == "__main__":
    names = sys.argv[1:] or SCRIPTS
    for name in names:
        install(name)
    print("How many times as long as paneldyn each peer takes")
    for n_entities, n_dates, n_instruments in SIZES:
        data = simulate(n_entities, n_dates)
        ours, least = best_times(
            lambda data=data: system_summary(data), floor(n_entities, n_instruments), repeat=20
        )
        ratios = ", ".join(f"{name} {seconds(name, data) / ours:.1f}" for name in names)
        print(f"{n_entities:,} x {n_dates}: {ratios}; paneldyn takes {ours / least:.1f} G'G")
