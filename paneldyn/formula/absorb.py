"""Read ``absorb(g)`` and ``absorb(g:h)``: effects of categories that get no columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

from paneldyn.errors import FormulaError
from paneldyn.formula.bar import Call, plain_variables
from paneldyn.formula.spec import Term, Variable, absorbed_name


@dataclass(frozen=True)
class Absorbed:
    """A term inside absorb(), as a factor in the algebra of terms."""

    term: Term

    def __str__(self) -> str:
        return absorbed_name(self.term)


def regressor_factors(code: str) -> list[Variable] | list[Absorbed]:
    """Read a factor among the regressors, which may be a call of absorb()."""
    call = Call.read(code, ["absorb"])
    if call is None:
        return plain_variables(code)
    if call.arguments or not call.is_whole_factor or call.subject.strip() in ("", "0", "1"):
        raise FormulaError(
            "absorb() takes categories and no options. Write absorb(g) + absorb(h) for two "
            "effects, or absorb(g:h) for an effect of each pair."
        )
    return [Absorbed(term) for term in call.terms(_categories, [])]


def _categories(code: str) -> list[Variable]:
    """Take each variable as categorical, whatever its type."""
    variables = plain_variables(code)
    if code in ("TimeEffects", "EntityEffects", "EntityTrends"):
        raise FormulaError(
            f"absorb() takes columns of the data, and not {code}. Name the time column or the "
            "entity column, as in absorb(g:year)."
        )
    if any(variable.diff for variable in variables):
        raise FormulaError(
            f"absorb({code}) takes the difference of a category, which has none. Write "
            f"absorb({variables[0].code})."
        )
    return [v if Call.read(v.code, ["C"]) else replace(v, code=f"C({v.code})") for v in variables]
