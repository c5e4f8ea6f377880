"""Store pyfixest's event studies for the tests of lp_did.

Run it as `python -m scripts.lp_did_references`, with pyfixest installed. Absorbing treatments go
through pyfixest's own lpdid. The other cases are its feols, on the rows that the tests select.
"""

import json
from pathlib import Path

import pyfixest as pf

from tests.least_squares.events import clean_rows, draw_events

PATH = Path(__file__).parents[1] / "tests" / "data" / "lp_did.json"
HORIZONS = (-3, -2, 0, 1, 2)


def own_lpdid(covariate=None, cluster="id"):
    data = draw_events()
    entry = data["t"].where(data["treat"] == 1).groupby(data["id"]).transform("min")
    data = data.assign(entry=entry.fillna(0).astype(int)).drop(columns="treat")
    options = {"pre_window": -3, "post_window": 2, "xfml": covariate, "vcov": {"CRV1": cluster}}
    tables = [
        pf.lpdid(data.copy(), "y", "id", "t", "entry", att=att, **options).tidy()
        for att in (False, True)
    ]
    columns = ["Estimate", "Std. Error", "Pr(>|t|)"]
    return [row for table in tables for row in table[columns].to_numpy(float).tolist()]


def reweighted(data, **rule):
    figures = []
    for horizons in [*([h] for h in HORIZONS), [0, 1, 2]]:
        rows = clean_rows(data, horizons, **rule)
        share = rows.groupby("t")["enters"].transform("mean")
        rows = rows.assign(weight=1 / (1 - share))[(share > 0) & (share < 1)]
        fit = pf.feols("change ~ enters | t", rows, vcov={"CRV1": "id"}, weights="weight")
        figures.append([float(each["enters"]) for each in (fit.coef(), fit.se(), fit.pvalue())])
    return figures


if __name__ == "__main__":
    cases = {
        "plain": own_lpdid(),
        "covariate": own_lpdid("x"),
        "clusters": own_lpdid(cluster="state"),
        "reweighted": reweighted(draw_events()),
        "first entry": reweighted(draw_events(ends=True), first_entry=True),
    }
    about = f"pyfixest {pf.__version__}: estimate, error and p-value at {HORIZONS}, then pooled"
    PATH.write_text(json.dumps({"about": about, **cases}, indent=1) + "\n")
