"""Measure the default intervals of the factor models, and print their table of docs/trust.md.

    python scripts/trust_factors.py                    # print the stored results
    python scripts/trust_factors.py --write            # and put them in the page
    python scripts/trust_factors.py all                # measure what is missing
    python scripts/trust_factors.py fivr --again       # measure these anew
    python scripts/trust_factors.py fivu --designs few

The counts are kept in trust_factors.csv, beside this file, one line for each batch of samples. So a
run that was stopped goes on where it was.
"""

import argparse
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from trust_designs import BURN_IN, FURTHER, SHORT, Panel

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, silenced
from paneldyn.factor.candidates import FactorSettings
from paneldyn.factor.engine.robust_test import Ratio
from paneldyn.factor.figures import FormulaTest, coefficient
from paneldyn.montecarlo import DynamicFactors
from paneldyn.montecarlo.designs.base import autoregress, tidy

RESULTS = Path(__file__).with_name("trust_factors.csv")
PAGE = Path(__file__).parents[1] / "docs" / "trust.md"
SEED, BATCH, REPS = 2027, 25, 200
SCANS = 5  # of each batch's samples, so many get their whole interval for the lag
LEAST_COVERAGE = 0.88
CRITICAL = special.ndtri(0.975)
FIGURES = {
    "lag": coefficient(0, 2),
    "slope": coefficient(1, 2),
    "long_run": Ratio(np.array([0.0, 0.0, 1.0]), np.array([1.0, -1.0, 0.0])),
}


@dataclass(frozen=True)
class Shocks:
    """y = lag L.y + 0.5 x + factors times loadings + v, where x loads on the factors too.

    The first factor starts at 1 and follows a random walk with steps of `drift`. A `second` one is
    standard normal. With `effects` there is a fixed effect too. The variance of v differs by
    entity. The share `lost` of the rows is missing, and the share `exits` of the entities leave
    in the second half.
    """

    N: int
    T: int
    lag: float
    drift: float = 0.15
    second: bool = False
    effects: bool = False
    feedback: float = 0.2
    lost: float = 0.0
    exits: float = 0.0

    @property
    def params(self):
        return pd.Series({"L.y": self.lag, "x": 0.5})

    def draw(self, rng):
        dates = BURN_IN + self.T
        steps = self.drift * rng.normal(size=dates) * (np.arange(dates) >= BURN_IN)
        factors = np.column_stack([1 + steps.cumsum(), rng.normal(size=dates), np.ones(dates)])
        factors *= [1, self.second, self.effects]
        loadings, others = rng.normal(size=(2, 3, self.N))
        errors = rng.normal(size=(dates, self.N)) * rng.uniform(0.6, 1.4, self.N)
        shocks = rng.normal(size=errors.shape) + self.feedback * np.roll(errors, 1, axis=0)
        others[[0, 2]] = loadings[[0, 2]]
        x = autoregress(factors @ (loadings + others) / 6 + shocks, 0.6)
        y = autoregress(0.5 * x + factors @ loadings + errors, self.lag)
        last = rng.integers(self.T // 2, self.T - 1, self.N)
        last[rng.random(self.N) >= self.exits] = self.T
        kept = (np.arange(self.T) <= last[:, None]) & (rng.random((self.N, self.T)) >= self.lost)
        return tidy({"y": y[BURN_IN:], "x": x[BURN_IN:]})[kept.ravel()]


DESIGNS = (
    SHORT
    | FURTHER
    | {
        "easy, factor": DynamicFactors(N=1000, T=6),
        "factor": DynamicFactors(N=150),
        "drifting factor": Shocks(300, 7, 0.7),
        "two factors": Shocks(400, 8, 0.6, second=True),
        "factor and effects": Shocks(400, 7, 0.6, drift=0.5, effects=True),
        "lost rows": Shocks(500, 7, 0.7, lost=0.08),
        "early exits": Shocks(600, 7, 0.6, exits=0.4),
    }
)


@dataclass(frozen=True)
class Case:
    """An estimator with its options, and its designs."""

    function: str
    designs: tuple[str, ...]
    terms: str = ""
    factors: int | str | None = None  # by default, as many as the design has

    def model(self, design, data):
        count = 1 + getattr(design, "second", 0) if self.factors is None else self.factors
        return getattr(pdyn, self.function)(f"y ~ L.y + x{self.terms}", data, factors=count)


HARD = ("persistent", "four dates", "few", "slow x", "drifting factor")
CASES = {
    "fivr": Case("fivr", tuple(label for label in DESIGNS if label != "factor and effects")),
    "fivu": Case("fivu", (*HARD, "easy", "easy, factor", "lost rows")),
    "quasi_difference_gmm": Case(
        "quasi_difference_gmm", ("few", "drifting factor", "easy, factor")
    ),
    'fivr, factors="auto"': Case(
        "fivr", ("persistent", "four dates", "drifting factor", "two factors"), "", "auto"
    ),
    'fivu, factors="auto"': Case("fivu", ("four dates", "drifting factor"), "", "auto"),
    "fivr, EntityEffects": Case("fivr", ("factor and effects",), " + EntityEffects"),
    "fivu, EntityEffects": Case("fivu", ("factor and effects",), " + EntityEffects"),
    "fivr, EntityEffects alone": Case("fivr", ("persistent", "few"), " + EntityEffects", 0),
    "fivu, EntityEffects alone": Case("fivu", ("persistent", "few"), " + EntityEffects", 0),
    "fivr, EntityTrends alone": Case("fivr", ("near the bar",), " + EntityTrends", 0),
}


def wald_accepts(params, covariance, figure, value):
    """Test a figure's value by Wald's test, which for a ratio is Fieller's."""
    form = figure.numerator - value * figure.denominator
    return abs(form[0] + form[1:] @ params) < CRITICAL * np.sqrt(form[1:] @ covariance @ form[1:])


def estimate(candidates, estimator):
    return candidates.coefficients(estimator), candidates.influence(estimator).covariance


def one_sample(model, design, scan):
    """Take the steps of a default fit and of the published one, without their J tests.

    Returns None if either is refused.
    """
    lag, slope = design.params
    weight = getattr(model, "default_weight", "normal")
    try:
        new = model._candidates(FactorSettings(1, weight=weight, inverts_test=True))
        old = new if model.in_levels else model._candidates(FactorSettings(1))
        count, selection = model._choose_factors(new)
        params, covariance = estimate(new, new.fitted(count))
        old_params, old_covariance = estimate(old, old.identified(count))
    except IdentificationError:
        return None
    found = {
        "fits": 1,
        "squares": (params["L.y"] - lag) ** 2,
        "old_squares": (old_params["L.y"] - lag) ** 2,
        "old_lag": int(wald_accepts(old_params, old_covariance, FIGURES["lag"], lag)),
    }
    count = new.factors_to_test(count, selection is not None)
    if isinstance(new.criterion(count), str):
        return found
    test, found["intervals"] = FormulaTest(new, count, params), 1
    for (name, figure), truth in zip(FIGURES.items(), (lag, slope, slope / (1 - lag)), strict=True):
        found[name] = int(
            wald_accepts(params, covariance, figure, truth)
            or test.scores(figure, np.array([truth]))[0] < CRITICAL
        )
    if scan:
        profile, margin = test.profile(FIGURES["lag"]), CRITICAL * np.sqrt(covariance[0, 0])
        lower = np.fmin(params["L.y"] - margin, profile.reach(-1, CRITICAL))
        upper = np.fmax(params["L.y"] + margin, profile.reach(1, CRITICAL))
        found |= {"length": upper - lower, "old_length": 2 * CRITICAL * old_covariance[0, 0] ** 0.5}
    return found


def count_batch(name, label, number):
    """Return the sums of one batch, and the lengths of its scanned intervals as text."""
    case, design = CASES[name], DESIGNS[label]
    if case.function == "quasi_difference_gmm":  # which takes x as strictly exogenous
        case = case if hasattr(design, "feedback") else replace(case, terms=" | pred(x)")
        design = replace(design, feedback=0.0) if isinstance(design, Panel | Shocks) else design
    with silenced():
        panels = (design.draw(np.random.default_rng([SEED, number, j])) for j in range(BATCH))
        found = [one_sample(case.model(design, p), design, j < SCANS) for j, p in enumerate(panels)]
    sums = ["fits", "intervals", *FIGURES, "old_lag", "squares", "old_squares"]
    draws = pd.DataFrame(filter(None, found)).reindex(columns=[*sums, "length", "old_length"])
    lengths = {
        f"{column}s": " ".join(f"{length:.4g}" for length in draws[column].dropna())
        for column in ("length", "old_length")
    }
    return {"case": name, "design": label, "batch": number, **draws[sums].sum(), **lengths}


def stored():
    if not RESULTS.exists():
        return pd.DataFrame(columns=["case", "design", "batch"])
    return pd.read_csv(RESULTS, dtype={"lengths": str, "old_lengths": str}, keep_default_na=False)


def measure(name, label, again):
    batches = stored()
    is_own = (batches["case"] == name) & (batches["design"] == label)
    if again and is_own.any():
        batches[~is_own].to_csv(RESULTS, index=False, float_format="%g")
    for number in range(0 if again else is_own.sum(), REPS // BATCH):
        line = pd.DataFrame([count_batch(name, label, number)])
        line.to_csv(RESULTS, mode="a", header=not RESULTS.exists(), index=False, float_format="%g")


def show(batches):
    """Return the cells of one line of the table."""
    sums = batches.select_dtypes("number").sum()
    lengths, old = (
        np.array(" ".join(batches[c]).split(), float) for c in ("lengths", "old_lengths")
    )
    cells = [f"{sums['fits']:.0f}", f"{100 * sums['old_lag'] / sums['fits']:.0f}"]
    lacking = f"{100 * (1 - sums['intervals'] / sums['fits']):.0f}"
    rmse = f"{np.sqrt(sums['squares'] / sums['old_squares']):.2f}"
    if not len(lengths):
        return [*cells, "", lacking, "", "", rmse]
    shares = [sums[name] / sums["intervals"] for name in FIGURES]
    least = LEAST_COVERAGE if len(batches) * BATCH >= REPS else 0.0
    coverage = [f"{100 * s:.0f}" if s >= least else f"**{100 * s:.0f}**" for s in shares]
    length = f"{np.median(lengths):.3f} ({np.median(old):.3f})".replace("inf", "∞")
    return [
        *cells,
        " / ".join(coverage),
        lacking,
        f"{100 * np.isinf(lengths).mean():.0f}",
        length,
        rmse,
    ]


def table():
    """Return a Markdown table with a line for each estimator and design."""
    head = ["fit", "design", "samples", "2SLS covers", "default covers", "no interval", "unbounded"]
    head += ["length (2SLS)", "RMSE ratio"]
    cells, lines = dict(list(stored().groupby(["case", "design"]))), [head, ["---"] * len(head)]
    for name, case in CASES.items():
        labels = [label for label in case.designs if (name, label) in cells]
        for label in labels:
            lines.append([f"`{name}`" * (label == labels[0]), label, *show(cells[name, label])])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def with_table(page):
    """Return the text of the page, with the stored results in place of its table of them."""
    new = table()
    old = re.search(rf"^{re.escape(new.splitlines()[0])}(\n\|.*)*", page, re.MULTILINE)
    return page[: old.start()] + new + page[old.end() :]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", nargs="*", help=f"'all', or some of: {list(CASES)}")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--again", action="store_true", help="discard the stored counts first")
    parser.add_argument("--write", action="store_true", help="rewrite the table in the page")
    options = parser.parse_args()
    if unknown := set(options.what) - {"all", *CASES}:
        parser.error(f"{unknown} is not among {list(CASES)}")
    for name in CASES if "all" in options.what else options.what:
        for label in (label for label in CASES[name].designs if label in options.designs):
            measure(name, label, options.again)
    if options.write:
        PAGE.write_text(with_table(PAGE.read_text("utf-8")), "utf-8")
    print(table())
