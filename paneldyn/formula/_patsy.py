"""The names that patsy does not export. tests/formula/test_libraries.py pins their behaviour."""

from patsy.categorical import _CategoricalBox as CategoricalBox
from patsy.infix_parser import Operator, ParseNode
from patsy.parse_formula import parse_formula

__all__ = ["CategoricalBox", "Operator", "ParseNode", "parse_formula"]
