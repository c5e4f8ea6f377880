"""Write gretl's figures for a VAR on US data, which the tests compare with.

Run from the project's root, with gretlcli on the path: python -m scripts.var_gretl
"""

import json
import subprocess
import tempfile
from pathlib import Path

from tests.var.samples import DATA, macro

COMMANDS = r"""
function void record (string name, matrix values)
    printf "figure %s", name
    printf "%22.12g", vec(values')'
    printf "\n"
end function

open macro.csv --quiet
setobs 4 1959:2
set horizon 9
var 4 gdp unemp ; president --silent
record("params", $coeff)
record("errors", $stderr)
record("sigma", $sigma)
record("plain", $vma)
record("cholesky", irf(1, 1) ~ irf(1, 2) ~ irf(2, 1) ~ irf(2, 2))
record("shares", $fevd)
var 8 gdp unemp ; president --lagselect --silent
record("criteria", $test)

adf 3 unemp --c --quiet
record("adf", {$test, $pvalue})

# gretl's var takes no gaps, but its ols skips the rows that lack a value.
series gapped = (t > 99 && t < 103) || president ? NA : unemp
series effect = ok(gapped) ? gdp : NA
ols effect const gdp(-1 to -2) gapped(-1 to -2) --quiet
record("gapped_params", $coeff)
record("gapped_nobs", {$T})
omit gapped(-1 to -2) --test-only --silent
record("gapped_granger", {$test, $pvalue})

smpl 1959:2 2008:3
var 4 gdp unemp ; president --silent
fcast 2008:4 2009:3 --dynamic --quiet
record("forecast", $fcast)
record("forecast_errors", $fcse)
"""


def run(*arguments, folder=None):
    command = ["gretlcli", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        data = macro()[["gdp", "unemp", "president"]]
        data.to_csv(Path(folder, "macro.csv"), index=False)
        Path(folder, "var.inp").write_text(COMMANDS)
        output = run("--batch", "var.inp", folder=folder)
    rows = [line.split()[1:] for line in output.splitlines() if line.startswith("figure ")]
    figures = {"program": run("--version").splitlines()[0]}
    figures |= {name: [float(value) for value in values] for name, *values in rows}
    lines = [f"  {json.dumps(name)}: {json.dumps(values)}" for name, values in figures.items()]
    (DATA / "var_gretl.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
