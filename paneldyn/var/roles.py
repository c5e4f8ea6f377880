"""The roles of a panel VAR's covariates, which follow the bar of its formula."""

from __future__ import annotations

from collections.abc import Sequence

from paneldyn.errors import FormulaError, listing
from paneldyn.formula import InstrumentTerm, Specification, Term, Variable
from paneldyn.formula.lags import terms_made_from
from paneldyn.formula.spec import ROLES


def check_roles(spec: Specification) -> None:
    """Refuse anything after the bar but roles for covariates."""
    written = spec.instruments or ()
    if others := [item.group for item in written if item.kind not in ROLES]:
        raise FormulaError(
            f"{others[0]} does not apply to a panel VAR. After the bar, give covariates their "
            "roles with pred(z) or endog(z), and add an outside instrument with exog(w). depth=, "
            "collapse= and instruments= do the rest."
        )
    if own := terms_made_from([item.term for item in written], spec.dependents):
        raise FormulaError(
            f"{listing(own)} is made from the system, whose earlier values are instruments "
            "already. Give roles only to the terms on the right of the ~."
        )


def is_fed_back(term: Term, written: Sequence[InstrumentTerm]) -> bool:
    """Say whether a covariate is made from a variable that is predetermined or endogenous."""
    dated = (item.term for item in written if item.kind != "exog")
    sources = [Term((Variable(part.code),)) for each in dated for part in each.variables]
    return bool(terms_made_from([term], sources))


def covariate_instruments(
    covariates: Sequence[Term], written: Sequence[InstrumentTerm]
) -> list[InstrumentTerm]:
    """Return the roles that are written, and make the other covariates their own instruments.

    A covariate such as L.z beside pred(z) is not exogenous, and relies on the instruments of z.
    """
    named = {item.term for item in written}
    rest = (term for term in covariates if term not in named and not is_fed_back(term, written))
    return [*written, *(InstrumentTerm("iv", term, "exog") for term in rest)]
