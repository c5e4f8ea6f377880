"""Find a coefficient or a term by any spelling that the formula language accepts for it."""

from __future__ import annotations

import re
import tokenize
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import Any

from paneldyn.errors import FormulaError
from paneldyn.formula.lags import product_factors, undated
from paneldyn.formula.operators import read_factor

_QUOTED_OR_ONE = re.compile(r"""'[^']*'|"[^"]*"|.""", re.DOTALL)
# In text whose brackets are masked: a name, its dots and calls, and the same again after colons.
_FACTOR = r"[^\W\d](?:[\w.]|\0)*"
_NAME = re.compile(rf"(?<![\w.]){_FACTOR}(?:\s*:\s*{_FACTOR})*")


def find_name(typed: Any, names: Collection[str]) -> str | None:
    """Return the one of `names` that `typed` stands for, or None.

    Blanks, quotes, the spelling and the place of operators, and the order within an interaction
    do not matter, and ``I(a * b)`` is ``a:b``.

    Examples
    --------
    >>> [find_name(text, ["L.y", "I(w ** 2):k"]) for text in ("L(y, 1)", "k:I(w**2)", "w")]
    ['L.y', 'I(w ** 2):k', None]
    """
    if not isinstance(typed, str):
        return None
    if typed in names:
        return typed
    matches = {name for name in names if _meaning(name) == _meaning(typed)}
    return matches.pop() if len(matches) == 1 else None


def name_spans(text: str) -> list[tuple[int, int]]:
    """Find where the names stand in an expression, each with its calls, levels and colons."""
    return [match.span() for match in _NAME.finditer(_mask_brackets(text))]


def respell(text: str, names: Collection[str]) -> str:
    """Give the coefficients in an expression, such as a restriction, their spelling in `names`."""
    for start, end in reversed(name_spans(text)):
        text = text[:start] + (find_name(text[start:end], names) or text[start:end]) + text[end:]
    return text


def split_name(name: str) -> list[tuple[str, str]]:
    """Split a column's name into its factors, each with its level: ('C(kind)', '[T.b]')."""
    masked, factors, start = _mask_brackets(name), [], 0
    for part in masked.split(":"):
        factors.append(_split_level(name[start : start + len(part)].strip()))
        start += len(part) + 1
    return factors


def term_of(name: str) -> str:
    """Return a column's name without its levels: 'C(kind):x' for 'C(kind)[T.b]:x'."""
    return ":".join(factor for factor, _ in split_name(name))


def _split_level(factor: str) -> tuple[str, str]:
    if factor.endswith("]"):
        for start, depth, symbol in _symbols(factor):
            if symbol == "[" and depth == 0:
                return factor[:start], factor[start:]
    return factor, ""


@lru_cache(maxsize=4096)
def _meaning(name: str) -> tuple[tuple[str, str], ...]:
    parts = (part for factor, level in split_name(name) for part in _one_spelling(factor, level))
    return tuple(sorted(parts))


def _one_spelling(factor: str, level: str) -> list[tuple[str, str]]:
    """Spell a factor, or each part of a product, with its lag in front."""
    try:
        (variable,) = read_factor(factor)
        dated = list(map(undated, [variable] if level else product_factors(variable)))
    except (FormulaError, ValueError, SyntaxError, tokenize.TokenError):
        return [(factor, level)]  # another library's name, which need not be a formula
    return [(str(present.lagged(lag)), level) for present, lag in dated]


def _symbols(text: str) -> Iterator[tuple[int, int, str]]:
    """Yield each character, or quoted string, with its place and the brackets open before it."""
    depth = 0
    for match in _QUOTED_OR_ONE.finditer(text):
        yield match.start(), depth, match[0]
        depth += (match[0] in ("(", "[")) - (match[0] in (")", "]"))


def _mask_brackets(text: str) -> str:
    """Blank the brackets of calls and levels, with their contents. Grouping brackets stay."""
    masked, outer = "", None
    for _, depth, symbol in _symbols(text):
        if outer is not None and depth <= outer:
            outer = None
        if outer is None and symbol in ("(", "[") and re.fullmatch(r"[\w\0]", masked[-1:]):
            outer = depth
        masked += symbol if outer is None else "\0" * len(symbol)
    return masked
