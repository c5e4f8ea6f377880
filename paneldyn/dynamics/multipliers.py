"""The response over time of the dependent variable to a regressor."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_HORIZON, within_limit
from paneldyn._options import flag
from paneldyn.design import Design
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.dynamics.equation import FittedEquation
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import Term
from paneldyn.formula.lags import holds, read_lags, undated
from paneldyn.formula.names import find_name


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The path of `response` after a unit change in `impulse`.

    Attributes
    ----------
    path : DataFrame
        The columns of `PanelResults.tidy` by horizon, with delta-method standard errors.
    limit : float or None
        Where the path settles; None if the dynamics are not stable.
    """

    path: pd.DataFrame
    limit: float | None
    impulse: str
    response: str


def multipliers(
    fit: FittedEquation, regressor: str, periods: int, permanent: bool, alpha: float
) -> Multipliers:
    """Feed a step, or a pulse, in `regressor` through B(L) / A(L)."""
    from scipy.signal import lfilter  # slow to import, and seldom needed

    periods = within_limit("periods", periods, MAX_HORIZON, minimum=0)
    permanent = flag("permanent", permanent)
    dynamics = fit.dynamics
    if not dynamics.is_autoregression:
        raise FormulaError(
            f"{dynamics.dependent.name} enters other than by its lags, through "
            f"{listing(dynamics.nonlinear or dynamics.lag_columns)}, so the response is not one "
            "path. Use margins(), which gives the effect at chosen values of the variables."
        )
    impulse = find_impulse(fit.design, dynamics, regressor)
    fit.check_lags()
    estimates = fit.matched.get(impulse.label, fit.estimates)
    params, loadings = estimates.params.to_numpy(), impulse.loadings(dynamics.names)
    change = np.ones(periods + 1) if permanent else np.eye(1, periods + 1)[0]

    def path(params: np.ndarray) -> np.ndarray:
        return lfilter(loadings @ params, dynamics.polynomial(params), change)

    limit = None
    if dynamics.is_stable(params):
        long_run = estimates._estimate_function(dynamics.long_run).value[
            dynamics.lasting.index(impulse)
        ]
        limit = float(long_run) if permanent else 0.0
    with np.errstate(over="ignore", invalid="ignore"):  # an explosive path
        table = estimates._delta(path, pd.RangeIndex(periods + 1, name="horizon"), alpha)
    return Multipliers(table, limit, impulse.name, dynamics.dependent.name)


def find_impulse(design: Design, dynamics: Dynamics, regressor: str) -> DistributedLag:
    """Find the variable that `regressor` names, and refuse one that has no single path."""
    terms = {name: term for term in design.spec.regressors for name in design.columns[term]}
    choices: dict[str, DistributedLag] = {}
    for variable in (x for x in dynamics.regressors if not x.is_interaction):
        own = [terms[name] for name in variable.columns if name not in variable.shared]
        if all(len(design.columns[term]) == 1 for term in own):
            for name in (variable.name, *map(str, own), *variable.columns):
                choices.setdefault(name, variable)
            # A variable that enters only by its changes also answers to its plain name.
            others = [term for name, term in terms.items() if name not in variable.columns]
            if own and _atoms(design, own).isdisjoint(_atoms(design, others)):
                plain = undated(own[0].variables[0], design.memory.scope)[0].code
                choices.setdefault(plain, variable)
    if (found := find_name(regressor, choices)) is None:
        raise FormulaError(
            f"regressor={regressor!r}: choose from {listing(choices, 20) or 'a fit that has one'}."
        )
    chosen = choices[found]
    moved = chosen.present or terms[next(iter(chosen.columns))].variables[0]
    for name in (name for name in dynamics.names if name in terms):
        if name in chosen.columns:
            is_in_path = chosen.columns[name].first >= 0
        else:
            pairs = (pair for part in terms[name].variables for pair in permutations([part, moved]))
            is_in_path = not any(holds(a, b, design.memory.scope) for a, b in pairs)
        if not is_in_path:
            raise FormulaError(
                f"With {terms[name]} among the regressors, the response to {regressor} is not one "
                "path. It must enter only by its present and past values. margins() gives the "
                "effects through interactions and powers."
            )
    return chosen


def _atoms(design: Design, terms: Iterable[Term]) -> set[str]:
    parts = (read_lags(part, design.memory.scope) for term in terms for part in term.variables)
    return {atom for part in parts for atom, _ in part.series}
