"""Time fits against statsmodels and linearmodels on the same frame.

python benchmarks/neighbours.py
"""

import statsmodels.formula.api as smf
from common import KEYS, best_times, simulate
from linearmodels import PanelOLS

import paneldyn as pdyn


def large():
    data = simulate(100_000, 10).set_index(["id", "t"])
    ours, theirs = best_times(
        lambda: pdyn.dfiv("y ~ L.y + x", data).fit().bse,
        lambda: (
            PanelOLS(data["y"], data[["x", "z"]], entity_effects=True)
            .fit(cov_type="clustered", cluster_entity=True)
            .std_errors
        ),
        repeat=3,
    )
    print(f"100,000 x 10: dfiv is {theirs / ours:.1f} times as fast as PanelOLS")


def small():
    data = simulate(100, 10)
    ols, dfiv, difference = best_times(
        lambda: smf.ols("y ~ x + z", data).fit(),
        lambda: pdyn.dfiv("y ~ L.y + x", data, **KEYS).fit(),
        lambda: pdyn.difference_gmm("y ~ L.y + x", data, **KEYS).fit(steps=1),
        repeat=100,
    )
    print(f"100 x 10: dfiv takes {dfiv / ols:.2f} times as long as smf.ols")
    print(f"100 x 10: one-step difference_gmm takes {difference / ols:.2f} times as long")


if __name__ == "__main__":
    large()
    small()
