"""Fit Robertson and Sarafidis' designs with knowledge of the truth, for docs/replication.md.

python scripts/factor_true_start.py [REPS] [FILE]

No user could make these fits. They ask whether the printed tables could come from a search that
starts at the true factors, or from a second weight that is evaluated at the true parameters.
FILE keeps every estimate as CSV, and is read instead of simulating if it exists.
"""

import sys
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn._optimiser import Minimum
from paneldyn.core.influence import Scores
from paneldyn.factor.candidates import FactorSettings
from paneldyn.factor.engine.gmm import NonlinearGMM, Projected
from paneldyn.factor.engine.structures import Restricted, Unrestricted
from paneldyn.inference.resampling import repeat
from paneldyn.montecarlo.designs.base import BURN_IN, autoregress

FIELDS = ["alpha", "rho", "snr", "f_lambda"]
CELL = [*FIELDS, "estimator", "parameter"]
PRINTED_REPS = 2000
SWEEPS = 100


class TrueStart(NonlinearGMM):
    """The search starts at the true value of every parameter."""

    truth: np.ndarray

    def _first_step(self):
        return Projected(self.structure, self.moments.weight), self.truth[None]


class TrueWeight(TrueStart):
    """The covariance of the moments is taken at the true parameters too."""

    @cached_property
    def _scores(self):
        return Scores(self.data.blocks, lambda b: self.structure.scores(self.truth, b.entities))


class Alternating(TrueStart):
    """FIVU by the paper's search: least squares in G and in F by turns, for 100 sweeps."""

    def _alternate(self, weight, params):
        structure, params = self.structure, params.copy()
        with_f = np.r_[: self.k, len(structure.linear) : structure.size]
        for _ in range(SWEEPS):
            for free in (structure.linear, with_f):
                slopes = weight.root @ structure.jacobian(params[None])[0][:, free]
                gradient = slopes.T @ (weight.root @ structure.misfit(params[None])[0])
                gram = slopes.T @ slopes
                params[free] -= np.linalg.solve(gram + 1e-12 * np.diag(np.diag(gram)), gradient)
        misfit = weight.root @ structure.misfit(params[None])[0]
        return Minimum(params, misfit @ misfit)

    @cached_property
    def minima(self):
        return [self._alternate(self.moments.weight, self.truth)]

    @cached_property
    def _second(self):
        return self._alternate(self._efficient_weight, self.minima[0].params)


class AlternatingTrueWeight(Alternating, TrueWeight):
    """Both together."""


def true_parameters(design, factors, candidates, moments):
    """Return FIVU's and FIVR's parameters in the engine's units, for loadings of variance one."""
    data, place = candidates.data, candidates.sample._cells.place
    f = factors[:, 0] * np.sqrt(design.f_lambda / (1 - design.f_lambda))
    of_x = autoregress(0.5 * f, design.rho)
    of_y = autoregress(design.beta * of_x + f, design.alpha)
    g = np.zeros(len(data.cells))
    g[place[:, 0]], g[place[:, 2]] = of_y[BURN_IN:], of_x[BURN_IN:]
    g /= data.cell_units
    slopes = design.params.to_numpy() / candidates.units
    return {
        Unrestricted: np.r_[slopes, g[np.unique(moments.cell)], f[BURN_IN + 1 :] / data.units[0]],
        Restricted: np.r_[slopes, g[np.union1d(moments.cell, data.links)]],
    }


def variants(kind, moments, truth):
    """Yield each way to fit: its name, its estimator and its steps."""
    feasible = NonlinearGMM(kind, moments, 1, 0, truth[:2])
    yield from [("start=", feasible, 1), ("start=", feasible, 2)]
    searches = {"true start": (TrueStart, TrueWeight)}
    if kind is Unrestricted:
        searches["100 sweeps from a true start"] = (Alternating, AlternatingTrueWeight)
    for name, classes in searches.items():
        started, weighted = (each(kind, moments, 1, 0) for each in classes)
        started.truth = weighted.truth = truth
        yield from [(name, started, 1), (name, started, 2)]
        weighted.minima = started.minima
        yield f"{name} and weight", weighted, 2


def replication(design, rng):
    panel, factors = design._draw_with_factors(rng)
    model = pdyn.fivu("y ~ L.y + x - 1", panel, depth=2, demean=False)
    candidates = model._candidates(FactorSettings(1, weight="identity"))
    moments, units = candidates.get(1).moments, candidates.units
    rows = []
    for kind, truth in true_parameters(design, factors, candidates, moments).items():
        for variant, fit, steps in variants(kind, moments, truth):
            errors = fit.solution(steps).params[:2] - truth[:2]
            z = errors / np.sqrt(np.diag(fit.classical_covariance(steps)))
            name = f"{'FIVU' if kind is Unrestricted else 'FIVR'}{steps}"
            j_pvalue = fit.hansen.pvalue if steps == 2 else np.nan
            for parameter, *figures in zip(["alpha", "beta"], errors * units, z, strict=True):
                rows.append([variant, name, parameter, *figures, j_pvalue])
    return pd.DataFrame(rows, columns=["variant", *CELL[-2:], "error", "z", "j_pvalue"])


def simulate(printed, reps):
    found = []
    for seed, fields in enumerate(printed[FIELDS].drop_duplicates().to_dict("records")):
        task = partial(replication, mc.DynamicFactors(**fields))
        draws = repeat(task, reps=reps, seed=seed, progress=False)
        print(fields, draws.describe_failures(), file=sys.stderr, flush=True)
        found += [rows.assign(rep=rep, **fields) for rep, rows in draws.values.items()]
    return pd.concat(found)


def sizes(rejects, cells, printed):
    """Word the mean size, and count the cells within three errors of the printed ones."""
    ours = rejects.groupby([cells[name] for name in printed.index.names]).agg(["mean", "size"])
    theirs = printed.reindex(ours.index)
    pooled = (ours["mean"] * ours["size"] + theirs * PRINTED_REPS) / (ours["size"] + PRINTED_REPS)
    error = np.sqrt(pooled * (1 - pooled) * (1 / ours["size"] + 1 / PRINTED_REPS))
    agree = (ours["mean"] - theirs).abs() <= 3 * error
    return f"{ours['mean'].mean():.3f} ({theirs.mean():.3f}) | {agree.sum()} of {len(agree)}"


def report(printed, found):
    values = printed.set_index(["statistic", *CELL])["printed"].sort_index()
    for (name, variant), rows in found.groupby(["estimator", "variant"]):
        ratio = (rows.groupby(CELL)["error"].std() / values["sd"]).median()
        z = sizes(rows["z"].abs() > 1.96, rows, values["z_size"])
        tested = rows[rows["j_pvalue"].notna() & (rows["parameter"] == "alpha")]
        j_values = values["j_reject"].droplevel("parameter")
        j = sizes(tested["j_pvalue"] < 0.05, tested, j_values) if len(tested) else "|"
        print(f"| {name} | {variant} | {ratio:.2f} | {z} | {j} |")
    first = found[found["estimator"].str.endswith("1")]
    ends = first.pivot(index=[*CELL, "rep"], columns="variant", values="error")
    apart = (ends["start="] - ends["true start"]).abs() > 0.01
    fits = apart.groupby([*FIELDS, "estimator", "rep"]).any()
    print("The two starts end over 0.01 apart:", fits.groupby("estimator").mean().to_dict())


if __name__ == "__main__":
    printed = mc.printed_values("robertson_sarafidis")
    file = Path(sys.argv[2]) if sys.argv[2:] else None
    if file and file.exists():
        found = pd.read_csv(file)
    else:
        found = simulate(printed, int(sys.argv[1]) if sys.argv[1:] else 120)
        if file:
            found.to_csv(file, index=False)
    report(printed, found)
