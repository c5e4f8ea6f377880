"""Read a design as a distributed lag model, for its long-run effects."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from paneldyn.errors import FormulaError
from paneldyn.formula.design import Design
from paneldyn.formula.operators import undated
from paneldyn.formula.spec import Variable


@dataclass(frozen=True)
class Dynamics:
    """The long-run effect of a variable is the sum of its coefficients over `own` - `feedback`.

    Attributes
    ----------
    own : float
        1, or 0 in an error-correction form such as ``D.y ~ L.y + x``.
    feedback : list of str
        The regressors that are the dependent variable at earlier dates.
    effects : dict
        For each other variable, its columns at all lags.
    """

    own: float
    feedback: list[str]
    effects: dict[str, list[str]]


def read_dynamics(design: Design, estimated: Collection[str]) -> Dynamics:
    """Group the `estimated` regressors by variable; refuse what has no linear long run."""
    dependent = design.spec.dependents[0].variables[0]
    own_lags: dict[str, int] = {}
    groups: dict[str, list[str]] = {}
    for term in design.spec.regressors:
        variable = term.variables[0]
        names = [name for name in design.columns[term] if name in estimated]
        if not design.involves_dependent(term):
            for name in names:
                groups.setdefault(_without_lag(design, name, term.variables), []).append(name)
        elif len(term.variables) == 1 and undated(variable)[0] == undated(dependent)[0]:
            own_lags |= dict.fromkeys(names, variable.diff)
        elif names:
            raise FormulaError(
                f"With {term} among the regressors the long run is not one number. Compute it "
                "from params at the values that interest you."
            )
    # Differences vanish in the long run, so only the lowest order present counts.
    lowest = min([dependent.diff, *own_lags.values()])
    feedback = [name for name, order in own_lags.items() if order == lowest]
    effects = {names[0] if len(names) == 1 else key: names for key, names in groups.items()}
    return Dynamics(float(dependent.diff == lowest), feedback, effects)


def _without_lag(design: Design, name: str, variables: tuple[Variable, ...]) -> str:
    variable = variables[0]
    if len(variables) > 1:
        shared = min(part.lag for part in variables)
        is_plain = name == ":".join(map(str, variables))
        return ":".join(str(part.lagged(-shared)) for part in variables) if is_plain else name
    code, lag = undated(variable)
    if name == str(variable) and lag is not None:
        return str(Variable(code, 0, variable.diff))
    return design.lagged_name(name, -variable.lag)
