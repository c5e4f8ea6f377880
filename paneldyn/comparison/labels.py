"""The labels that a table prints for variables, for the terms made of them, and for estimators."""

from __future__ import annotations

import ast
import re
import tokenize
from collections.abc import Collection, Mapping
from functools import lru_cache, reduce
from typing import Any

import pandas as pd

from paneldyn.display.latex import Latex, as_label, escape_latex
from paneldyn.errors import listing
from paneldyn.formula import Variable
from paneldyn.formula.names import find_name, split_name
from paneldyn.formula.operators import read_factor
from paneldyn.formula.syntax import column_name, syntax_tree

_TIMES, _DELTA = "\N{MULTIPLICATION SIGN}", "\N{GREEK CAPITAL LETTER DELTA}"
_POWERS = {1: "", 2: "\N{SUPERSCRIPT TWO}", 3: "\N{SUPERSCRIPT THREE}"}
_FUNCTIONS = ("log", "log2", "log10", "exp", "sqrt", "abs", "arcsinh")
# Parts of an estimator's title that would make its column far wider than its figures.
_ABBREVIATIONS = {
    r"[Cc]ommon correlated effects": "CCE",
    r"(?<=^CCE mean group) \(CCE\)": "",
    r" \(fixed effects\)": "",
    r"^Within, with [^,]*": "Bias-corrected within",  # the row "Correction" says how
    r"^Factor IV, \w+ \((\w+)\)": r"\1",
    r"^IV(2SLS|GMM|LIML)$": r"\1",
    r"^(Panel|Pooled|Between)OLS$": r"\1 OLS",
    r"^FirstDifferenceOLS$": "First-difference OLS",
    r"^RandomEffects$": "Random effects",
}


def estimator_label(title: str) -> str:
    """Shorten an estimator's title, or spell out the name of one of linearmodels' classes."""
    for pattern, short in _ABBREVIATIONS.items():
        title = re.sub(pattern, short, title)
    return title


class Labels:
    """The labels of ``rename=``. The label of a variable reaches the terms that are made of it.

    Stata's files label every variable, some with empty text. So an empty label counts as none,
    and the label of a variable that is not in the table is no mistake.
    """

    def __init__(self, rename: Mapping[str, str] | None) -> None:
        if rename is not None and not isinstance(rename, Mapping | pd.Series):
            raise TypeError("rename= takes a dict of names and labels, such as {'w': 'Log wage'}.")
        self._given: dict[str, Any] = {} if rename is None else dict(rename)
        named = {old: as_label(new) for old, new in self._given.items() if not pd.isna(new)}
        self._labels = {old: new for old, new in named.items() if new.strip()}
        # Only these can have another spelling, so the many plain names of a file cost no parsing.
        self._expressions = [old for old in self._labels if not str(old).isidentifier()]
        self._matched: set[str] = set()

    def of_row(self, name: str) -> str:
        """Return the label that was given for this very name, in any spelling, or else the name."""
        return self._given_for(name) or name

    def of_term(self, name: str, is_product: bool = True) -> str:
        """Label a variable or a coefficient. With `is_product`, a colon marks an interaction."""
        return self._given_for(name) or self._from_factors(name, is_product) or name

    def require_match(self, names: Collection[str]) -> None:
        """Refuse an unused label if it is the only one given, or if it labels an expression."""
        suspects = self._labels if len(self._given) == 1 else self._expressions
        unused = [old for old in suspects if old not in self._matched]
        if unused:
            raise ValueError(
                f"rename= names {listing(unused)}, but there are {listing(names, 20)}."
            )

    def _given_for(self, name: str) -> str | None:
        spellings = [old for old in self._expressions if find_name(old, [name])]
        spellings += [name] if name in self._labels else []  # the exact spelling wins
        self._matched.update(spellings)
        return self._labels[spellings[-1]] if spellings else None

    def _from_factors(self, name: str, is_product: bool = True) -> str | None:
        """Join the labels of a name's factors, each with its level; None if none has a label."""
        if not self._labels:
            return None
        factors = split_name(name)
        found = [self._given_for(code + level) if level else None for code, level in factors]
        for j, (code, level) in enumerate(factors):
            if found[j] is None and (label := self._of_factor(code)):
                value = level[1:-1].removeprefix("T.")
                found[j] = label if value in ("", "True") else _filled("{}: {}", label, value)
        if not any(found):
            return None
        parts = [label or "".join(factor) for label, factor in zip(found, factors, strict=True)]
        pattern = f"{{}} {_TIMES} {{}}" if is_product else "{}: {}"
        return reduce(lambda left, right: _filled(pattern, left, right), parts)

    def _of_factor(self, code: str) -> str | None:
        if label := self._given_for(code):
            return label
        if (parsed := _parsed(code)) is None:
            return None
        variable, tree = parsed
        if variable.lag:
            present = self._of_factor(str(variable.lagged(-variable.lag)))
            return present and _filled(f"{{}} (t{-variable.lag:+})", present)
        if variable.diff:
            level = self._of_factor(str(Variable(variable.code)))
            power = _POWERS.get(variable.diff, str(variable.diff))
            return level and _filled(f"{_DELTA}{power} {{}}", level)
        return self._of_expression(tree)

    def _of_expression(self, tree: ast.expr) -> str | None:
        """Label a column, its categories, its square or cube, or a plain function of it."""
        if (column := column_name(tree)) is not None:
            return self._given_for(column)
        match tree:
            case ast.Call(ast.Name("C"), [inner, *_]):
                pattern = "{}"
            case ast.Call(ast.Name("I"), [ast.BinOp(inner, ast.Pow(), ast.Constant(2 | 3 as n))]):
                pattern = "{} squared" if n == 2 else "{} cubed"
            case ast.Call(ast.Attribute(attr=f) | ast.Name(f), [inner], []) if f in _FUNCTIONS:
                pattern = f + "({})"
            case _:
                return None
        label = self._of_factor(ast.unparse(inner))
        return label and _filled(pattern, label)


@lru_cache(maxsize=1024)
def _parsed(code: str) -> tuple[Variable, ast.expr] | None:
    """Split a factor into its operators and its expression; None for another library's name."""
    try:
        (variable,) = read_factor(code)
        return variable, syntax_tree(variable.code)
    except (ValueError, SyntaxError, tokenize.TokenError):
        return None


def _filled(pattern: str, *labels: str) -> str:
    """Put labels in the places {} of a pattern, and keep the LaTeX of those that are marked."""
    text = pattern.format(*labels)
    if not any(isinstance(label, Latex) for label in labels):
        return text
    pieces = zip(
        map(escape_latex, pattern.split("{}")), [*map(escape_latex, labels), ""], strict=True
    )
    return Latex("".join(before + label for before, label in pieces), text)
