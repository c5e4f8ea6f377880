"""Recognise what Stata, R and pandas users type by habit, and show the spelling here."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from itertools import accumulate, product

import numpy as np

from paneldyn.errors import FormulaError, plural
from paneldyn.formula.spec import Variable
from paneldyn.formula.syntax import first_link, is_bound, range_of, syntax_tree

_SYMBOLS = {
    "#": "Write an interaction as a:b, or as a*b to include the main effects.",
    "`": 'Write an odd name as Q("odd name"), not in back-quotes.',
    r"(?<=absorb\()[^()]*\^": "Write absorb(g:h) for an effect of each pair of levels.",
    r"\^": "Write a power as I(x**2).",
    r"\bas\.factor\b": "Write C(g) for dummies, or TimeEffects for dates.",
    r"[~+]\s*\.\s*($|[-+|])": "A dot does not stand for the other columns here. List them.",
    "[\u2212\u2013\u2014\u00d7]": "This is a typesetter's sign. Type a plain - or *.",
    r"\w::[^\W\d]": "R's packages are not available. Write a lag as L.x, and a difference as D.x.",
}
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_PREFIX = r"(?:[LFDlfd]\d*)+\.|[LFDlfd]\([-\d\s:/,]+\)\."
_PREFIXED = re.compile(rf"(?<![\w.])((?:{_PREFIX})+)(\(|\w+)")
_OUR_PREFIX = re.compile(r"\w+\.|[LFD]\(\s*-?\d+\s*\)\.|[LF]\(\s*-?\d+\s*:\s*-?\d+\s*\)\.")
_STATA_OPERATORS = re.compile(r"[lfd]\d*|l\d*d\d*|dl\d*")
_STATA_FACTORS = re.compile(r"i|ib\d+|ibn|c")

_BY_ROW = {"shift", "diff", "pct_change", "roll", "rolling", "cumsum", "ffill", "bfill"}
# These methods are valid on the sorted rows of a single series, so they are checked later, against
# the data (see design/order.py).
_RUNNING = {"cumprod", "cummax", "cummin", "ewm", "expanding", "interpolate", "pad", "backfill"}
_RUNNING |= {"gradient", "accumulate", "nancumsum", "nancumprod", "ediff1d", "cumulative_sum"}

_OPERATOR_FUNCTIONS = {"l": "L", "lag": "L", "lags": "L", "shift": "L", "f": "F", "lead": "F"}
_OPERATOR_FUNCTIONS |= {"d": "D", "diff": "D", "delta": "D"}
_FUNCTIONS = {
    "ln": "Did you mean np.log?",
    "ifelse": "Write np.where(condition, a, b).",
    "poly": "Write the powers out, as x + I(x**2).",
    "bod": "bod() is a term of its own inside iv() or gmm().",
}
_FUNCTIONS |= dict.fromkeys(("factor", "i"), "Write C(g) for dummies, or TimeEffects for dates.")


def without_quoted_text(formula: str) -> str:
    """Blank what stands in quotes, and keep all else in its place."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), formula)


def foreign_text(formula: str) -> Iterator[tuple[int, int, str]]:
    """Yield the start, the end and the advice for each piece of another program's syntax."""
    text = without_quoted_text(formula)
    for symbol, advice in _SYMBOLS.items():
        if found := re.search(symbol, text):
            yield *found.span(), advice
    for match in _PREFIXED.finditer(text):
        prefixes, start = re.findall(_PREFIX, match[1]), match.start(2)
        if match[2] == "(":
            depths = accumulate((symbol == "(") - (symbol == ")") for symbol in text[start:])
            end = next((i for i, depth in enumerate(depths, start) if not depth), len(text))
            yield match.start(), end + 1, _for_group(prefixes, formula[start + 1 : end].strip())
        elif not all(map(_OUR_PREFIX.fullmatch, prefixes)):
            yield *match.span(), f"Write this as {_each_with(prefixes, [match[2]])}"


def _for_group(prefixes: list[str], group: str) -> str:
    """Advise on ``L.(a + b)``, which in Stata lags each of the variables."""
    outline = group
    while (inner := re.sub(r"\([^()]*\)", lambda found: "_" * len(found[0]), outline)) != outline:
        outline = inner
    if re.search(r"[-*/<>=]", outline):
        return f"Write an operator on arithmetic as {_each_with(prefixes, [f'I({group})'])}"
    variables = [group[slice(*part.span())] for part in re.finditer(r"[^\s+,]+", outline)]
    return f"Give each variable its own operator: {_each_with(prefixes, variables or ['x'])}"


def _each_with(prefixes: list[str], variables: list[str]) -> str:
    spellings = list(product(*map(_our_prefixes, prefixes[:3])))
    return " + ".join("".join(ours) + variable for variable in variables for ours in spellings)


def _our_prefixes(prefix: str) -> list[str]:
    """Respell Stata's ``l(1/3).`` and ``L(1 4).``."""
    letter, numbers = prefix[0].upper(), re.findall(r"-?\d+", prefix)
    if "(" not in prefix:
        return [prefix.upper()]
    if len(numbers) == 2 and re.search("[:/]", prefix):
        if letter != "D":
            return [f"{letter}({numbers[0]}:{numbers[1]})."]
        numbers = list(map(str, range(int(numbers[0]), int(numbers[1]) + 1)[:5]))
    return [f"{letter}({n})." if "-" in n else f"{letter}{n}." for n in numbers]


def refuse_foreign_code(node: ast.AST) -> None:
    """Raise if one node of a factor would fail obscurely, or would mean something else."""
    match node:
        case ast.Call(ast.Attribute(attr=method)) if method in _BY_ROW:
            raise FormulaError(
                f"{method}() follows the order of the rows, and not the calendar. Write L.x for a "
                "lag and D.x for a difference. Compute anything else as a column before the fit."
            )
        case ast.Call(ast.Attribute(attr="sample")):
            raise FormulaError(
                "sample() shuffles nothing here, since each value goes back to its own row. Make "
                "the column before the fit, with .to_numpy()."
            )
        case ast.Call(called, args, keywords) if any(
            map(range_of, [*args, *(keyword.value for keyword in keywords)])
        ):
            advice = _for_operator(node) or "It belongs to an operator, as in L(1:2).x."
            raise FormulaError(f"{ast.unparse(called)}() takes no range of lags. {advice}")
        case ast.Call(ast.Attribute(ast.Name("np" | "numpy"), name), args) if (
            isinstance(function := getattr(np, name, None), np.ufunc) and len(args) > function.nin
        ):
            raise FormulaError(
                f"np.{name}() takes {plural(function.nin, 'argument')}, and would ignore the next. "
                "Nest the calls, as in np.maximum(a, np.maximum(b, c)). For a logarithm to "
                "another base, write np.log10(x) or np.log2(x)."
            )
        case ast.Compare(left, _, others) if any(map(_joins_values, (left, *others))):
            raise FormulaError(
                "& and | bind more tightly than a comparison. Put each comparison in brackets, as "
                "in I((a > 0) & (b == 1))."
            )
        case ast.NamedExpr() | ast.Yield() | ast.YieldFrom() | ast.Await():
            raise FormulaError(
                "A term cannot hold :=, yield or await. Make it a column before the fit."
            )
        case ast.Attribute(owner) if is_bound(owner):
            pass
        # Refused here, because `d.y` would otherwise read a column of the caller's frame `d`.
        case ast.Attribute(ast.Name(id=name), attr) if _STATA_OPERATORS.fullmatch(name):
            raise FormulaError(
                f"Operators are capitals: write {name.upper()}.{attr}. For a column with a dot in "
                f'its name, write Q("{name}.{attr}").'
            )
        case ast.Attribute(ast.Name(id=name), attr) if _STATA_FACTORS.fullmatch(name):
            ours = attr if name == "c" else f"C({attr}), or TimeEffects for the dates,"
            raise FormulaError(f"Write {ours} in place of Stata's {name}.{attr}.")


def _joins_values(node: ast.expr) -> bool:
    """Say whether & or | has a plain value at its side, as it has in ``a > 0 & b > 0``."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)):
        return False
    return any(
        isinstance(side, ast.Constant | ast.Name | ast.Attribute) or _joins_values(side)
        for side in (node.left, node.right)
    )


def row_order_method(node: ast.AST) -> str | None:
    """Return the name of the method that a node calls, if its result depends on row order."""
    match node:
        case ast.Call(ast.Attribute(attr="transform" | "apply"), [ast.Constant(str(method)), *_]):
            return method if method in _BY_ROW | _RUNNING else None
        case ast.Call(ast.Attribute(attr=method), _, keywords):
            fills = method == "fillna" and any(keyword.arg == "method" for keyword in keywords)
            return method if fills or method in _BY_ROW | _RUNNING else None
    return None


def advice_on_name(name: str, code: str) -> str | None:
    """Advise on a name in `code` that is unknown, or return None if it may be meant as a column."""
    for node in ast.walk(syntax_tree(code)):
        match node:
            case ast.Call(ast.Name(id=called)) if called == name:
                advice = _for_operator(node) or _FUNCTIONS.get(name)
                if advice is None and hasattr(np, name):
                    advice = f"Did you mean np.{name}?"
                return f"There is no function {name!r}. {advice or 'Define or import it.'}"
            case ast.Attribute(ast.Name(id=owner), variable) if owner == name:
                if season := re.fullmatch(r"[Ss](\d*)", name):
                    change = f"I({variable} - L{season[1]}.{variable})"
                    return f"Write Stata's seasonal difference {name}.{variable} as {change}."
                if re.fullmatch(r"(?:[LFD]\d*)+", name.upper()) and not name.islower():
                    return f"Operators are capitals: write {name.upper()}.{variable}."
    return None


def _for_operator(call: ast.Call) -> str | None:
    """Respell ``lag(x, 1:2)``, ``l(x, 2)``, ``L2(x)`` and their like."""
    name = ast.unparse(call.func)
    if not call.args or not (letter := _OPERATOR_FUNCTIONS.get(name.lower())):
        is_prefix = call.args and re.fullmatch(r"(?:[LFD]\d*)+", name.upper())
        return f"Write {name.upper()}.{_operand(call.args[0])}." if is_prefix else None
    operand, counts = _operand(call.args[0]), _counts(call)
    general = "lags are L.x, L2.x or L(1:2).x, leads F.x, and differences D.x"
    if counts is None:
        return f"Here {general}."
    first, last = counts
    if first != last:
        ours = f"{letter}({first}:{last}).{operand}" if letter != "D" else None
    elif letter == "D":  # in plm and fixest, diff(x, 2) is x - L2.x, and not D2.x
        ours = f"D.{operand}" if first == 1 else f"I({operand} - {Variable(operand, first)})"
    else:
        ours = str(Variable(operand, first if letter == "L" else -first))
    return f"Write {ours} ({general})." if ours else f"Here {general}."


def advice_on_instrument(code: str) -> str | None:
    """Respell what plm and fixest put after the bar."""
    try:
        tree = syntax_tree(code)
    except FormulaError:
        return None
    match tree:
        case ast.Call(ast.Name("lag" | "l" | "L"), [operand, *_]) if lags := _counts(tree):
            return f"plm's {code} is gmm({_operand(operand)}, {lags[0]}, {lags[1]})."
        case ast.Name():
            return "Effects stand before the bar, as EntityEffects, TimeEffects or C(g)."
    return None


def _counts(call: ast.Call) -> tuple[int, int] | None:
    """Return the first and the last lag that a call such as ``lag(x, 1:2)`` asks for."""
    given = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    if not given:
        return 1, 1
    if re.fullmatch(r"-?\d+", text := ast.unparse(given[0])):
        return int(text), int(text)
    return range_of(given[0])


def _operand(node: ast.expr) -> str:
    text = re.sub(r"(?<![\w.])(log|exp|sqrt)\(", r"np.\1(", ast.unparse(node))
    return text if isinstance(first_link(node), ast.Name) else f"I({text})"
