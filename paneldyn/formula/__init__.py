"""From the text of a formula to a specification. Nothing here sees any data."""

from paneldyn.formula.parser import parse
from paneldyn.formula.spec import InstrumentTerm, Specification, Term, Variable

__all__ = ["InstrumentTerm", "Specification", "Term", "Variable", "parse"]
