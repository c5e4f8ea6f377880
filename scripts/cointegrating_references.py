"""Write the figures of arch and of R that the tests of cointegrating regressions compare with.

Run it from the root as `python scripts/cointegrating_references.py`. It needs arch, and R with plm.
The data are the logs of Grunfeld's panel, less the first years of three firms.
"""

import json
import subprocess
from importlib.metadata import version
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from arch.unitroot.cointegration import DynamicOLS, FullyModifiedOLS

DATA = Path("tests/data")
REGRESSORS = ["value", "capital"]
IN_R = """
suppressMessages(library(plm))
d <- subset(read.csv("tests/data/grunfeld.csv"), !(firm <= 3 & year < 1935 + firm))
d[c("inv", "value", "capital")] <- log(d[c("inv", "value", "capital")])
p <- pdata.frame(d, c("firm", "year"))
show <- function(name, values) cat(name, sprintf("%.15g", values), "\\n")

p$now <- diff(p$value); p$before <- lag(p$now); p$after <- lead(p$now)
fit <- plm(inv ~ value + firm:(now + before + after), p, model = "within")
show("pooled_dols", c(coef(fit)["value"], sqrt(vcovHC(fit, type = "HC0")["value", "value"])))

for (j in 1:2) {
  p[[paste0("y", j)]] <- lag(p$inv, j); p[[paste0("x", j)]] <- lag(p$value, j)
}
rows <- subset(as.data.frame(p, keep.attributes = FALSE), !is.na(y2))
# R counts the variance as a parameter.
summed <- function(penalty) c(t(outer(1:2, 1:2, Vectorize(function(a, b) {
  formula <- reformulate(c("value", paste0("y", 1:a), paste0("x", 1:b)), "inv")
  sum(sapply(split(rows, rows$firm), function(own) {
    AIC(lm(formula, own), k = penalty(nrow(own))) - penalty(nrow(own))
  }))
}))))
show("aic", summed(function(n) 2))
show("bic", summed(log))
show("plm", unlist(packageVersion("plm")))
"""


def by_arch(firm, method, trend):
    y, x = np.log(firm["inv"]), np.log(firm[REGRESSORS])
    if method == "dols":
        fit = DynamicOLS(y, x, trend, lags=1, leads=0, max_lag=1, max_lead=0).fit(bandwidth=2)
    else:
        fit = FullyModifiedOLS(y, x, trend).fit(bandwidth=2)
    return [fit.params[REGRESSORS].tolist(), fit.std_errors[REGRESSORS].tolist()]


def main():
    data = pd.read_csv(DATA / "grunfeld.csv").query("~(firm <= 3 & year < 1935 + firm)")
    figures = {"arch": version("arch")}
    for method, trend in product(["dols", "fmols"], ["n", "c", "ct"]):
        firms = (firm for _, firm in data.groupby("firm"))
        figures[f"{method} {trend}"] = [by_arch(firm, method, trend) for firm in firms]
    printed = subprocess.check_output(["Rscript", "-"], input=IN_R, text=True)
    for name, *values in map(str.split, printed.splitlines()):
        figures[name] = ".".join(values) if name == "plm" else list(map(float, values))
    lines = (f'"{name}": {json.dumps(values)}' for name, values in figures.items())
    (DATA / "cointegrating.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
