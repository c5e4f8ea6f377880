"""Choose the number of factors from the J statistics of the candidates."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldyn.errors import IdentificationError
from paneldyn.factor.engine.estimator import Estimator

CRITERIA = ("aic", "bic1", "bic2", "j1", "j2")
SEQUENTIAL = "sequential"


class Selection(NamedTuple):
    """The number that a rule chose, the rule in words, and the table behind it."""

    n_factors: int
    description: str
    table: pd.DataFrame
    warnings: tuple[str, ...] = ()


def select(rule: str, candidates: Iterable[Estimator]) -> Selection:
    """Apply a rule to identified models with 0, 1, 2, ... factors.

    The papers' criteria compare all candidates, which must share their instruments. The
    sequential rule needs no common instruments, and stops at the first that it does not reject.
    """
    tested: list[Estimator] = []
    untested = None
    for candidate in candidates:
        if not candidate.hansen.available:
            untested = candidate
            break
        tested.append(candidate)
        if rule == SEQUENTIAL and candidate.hansen.pvalue > _levels(candidate)[rule]:
            break
    if not tested:
        reason = untested.hansen.reason if untested else "the model is not identified"
        raise IdentificationError(
            f"The number of factors cannot be chosen, so give it as in factors=1. Even with none "
            f"there is no J test: {reason[0].lower()}{reason[1:].rstrip('.')}."
        )
    table, levels = _table(tested, with_criteria=rule != SEQUENTIAL), _levels(tested[0])
    choices = {
        name: _choice(name, table, levels, (untested or tested[-1]).n_factors)
        for name in ((SEQUENTIAL,) if rule == SEQUENTIAL else CRITERIA)
    }
    chosen, table.attrs["choices"] = choices[rule], choices
    if rule in levels:
        name = "" if rule == SEQUENTIAL else f"{rule.upper()}, "
        description = f"{name}the first that J does not reject at level {levels[rule]:.3g}"
        all_rejected = not (table["pvalue"] > levels[rule]).any()
    else:
        description = f"the least {rule.upper()}"
        all_rejected = bool((table["pvalue"] <= min(0.01, levels["j2"])).all())
    table["chosen"] = table.index == chosen
    warnings = []
    if all_rejected:
        outcome = "cannot be tested" if chosen == len(tested) else "is rejected too"
        warnings.append(
            f"The J test rejects every number of factors up to {len(tested) - 1}, so the "
            f"{chosen} that is used {outcome}. There may be more factors (max_factors=), or the "
            "instruments may be invalid."
        )
    elif rule not in levels and untested is None and len(tested) == 1:
        warnings.append("No model with a factor can be tested, so there was nothing to choose.")
    if rule != SEQUENTIAL and tested[0].is_crowded:
        warnings.append(
            f"{rule.upper()} compares models with {tested[0].n_moments:,} moments. For this "
            "sample those are many, so it may well choose the wrong number of factors."
        )
    if failed := [c.n_factors for c in tested if c.n_factors < chosen and not c.has_converged]:
        warnings.append(
            f"The search did not converge with {failed[0]} factor(s), so its J may be too large."
        )
    return Selection(chosen, description, table, tuple(warnings))


def _choice(rule: str, table: pd.DataFrame, levels: dict[str, float], largest: int) -> int:
    if rule not in levels:
        return int(table.index[int(table[rule].argmin())])
    passed = table.index[table["pvalue"] > levels[rule]]
    return int(passed[0]) if len(passed) else largest


def _sizes(candidate: Estimator) -> tuple[int, int]:
    return candidate.data.n_clusters, max(candidate.data.n_equations, 2)


def _levels(candidate: Estimator) -> dict[str, float]:
    n, t = _sizes(candidate)
    return {SEQUENTIAL: min(0.1, 10 / n), "j1": min(2 * t / n, 1.0), "j2": min(10 / n, 1.0)}


def _table(tested: list[Estimator], with_criteria: bool) -> pd.DataFrame:
    n, t = _sizes(tested[0])
    stat, df = np.array([c.hansen.stat for c in tested]), np.array([c.df for c in tested])
    columns = {
        "moments": [c.n_moments for c in tested],
        "J": stat,
        "df": df,
        "pvalue": [c.hansen.pvalue for c in tested],
    }
    if with_criteria:
        penalties = {
            "aic": 2.0,
            "bic1": 0.75 * np.log(n) / np.log(t),
            "bic2": 0.75 * np.log(n) / np.log(5),
        }
        columns |= {name: stat - penalty * df for name, penalty in penalties.items()}
    return pd.DataFrame(columns, pd.RangeIndex(len(tested), name="factors"))
