"""From the text of a formula to a specification, and from that to columns on the grid."""

from paneldyn.formula.design import Design
from paneldyn.formula.evaluate import build_design, caller_namespace
from paneldyn.formula.parser import parse
from paneldyn.formula.spec import InstrumentTerm, Specification, Term, Variable

__all__ = [
    "Design",
    "InstrumentTerm",
    "Specification",
    "Term",
    "Variable",
    "build_design",
    "caller_namespace",
    "parse",
]
