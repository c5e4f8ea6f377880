"""Wilkinson's algebra of terms on patsy's parse tree.

The terms and their order are the same as in patsy. But patsy silently ignores some pieces of a
formula, such as the square in ``w + w**2``. Here such a formula is refused, since the user most
likely meant arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from patsy import PatsyError

from paneldyn._limits import MAX_TERMS
from paneldyn.errors import listing
from paneldyn.formula._patsy import ParseNode
from paneldyn.formula.spec import Ratio, Term, Variable

_NUMBERS = {"ZERO": False, "ONE": True}


@dataclass
class Expansion:
    """What a part of a formula stands for.

    Attributes
    ----------
    members : dict
        The terms as keys, each once and in its first spelling.
    intercept : bool or None
        Whether the intercept is asked for or removed; None if it is not mentioned.
    """

    members: dict[Term, None] = field(default_factory=dict)
    intercept: bool | None = None

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms, in the order in which they first occur."""
        return tuple(self.members)

    def extend(self, terms: Iterable[Term], node: ParseNode) -> Expansion:
        """Add the terms that are new, which come from `node`."""
        for term in terms:
            self.members.setdefault(term)
            if len(self.members) > MAX_TERMS:
                raise PatsyError(
                    f"This gives more terms than the limit of {MAX_TERMS:,}. Write fewer lags or "
                    "interactions. For example, (a + b + c)**2 gives only the two-way "
                    "interactions.",
                    node,
                )
        return self


class IgnoredPieceError(PatsyError):
    """A piece of the formula would leave no trace in the model."""


@dataclass(frozen=True)
class TermAlgebra:
    """Expands parse trees.

    Attributes
    ----------
    read : callable
        Gives the variables that one factor stands for.
    ratios : list of Ratio
        Collects each ``a / b``. Only the data can tell nesting from a division.
    """

    read: Callable[[str], Sequence[Any]]
    ratios: list[Ratio]

    def expand(self, tree: ParseNode) -> Expansion:
        """Return the terms of a tree. The left branch is a loop, as a long sum nests deeply."""
        operations = []
        while len(tree.args) == 2:
            operations.append(tree)
            tree = tree.args[0]
        if operations and tree.type == "NUMBER":
            raise _arithmetic(operations[-1])
        found = self._operand(tree)
        for node in reversed(operations):
            found = self._combine(found, node)
        return found

    def _operand(self, node: ParseNode) -> Expansion:
        if node.type in _NUMBERS:
            return Expansion(intercept=_NUMBERS[node.type])
        if node.type == "PYTHON_EXPR":
            try:
                return Expansion().extend((Term((v,)) for v in self.read(node.token.extra)), node)
            except ValueError as error:
                raise PatsyError(str(error), node) from None
        if node.type == "+":
            return self.expand(node.args[0])
        if node.type == "-" and node.args[0].type in _NUMBERS:
            return Expansion(intercept=not _NUMBERS[node.args[0].type])
        raise _misplaced(node)

    def _combine(self, left: Expansion, node: ParseNode) -> Expansion:
        if node.type in ("|", "~"):
            raise _misplaced(node)
        if node.type == "**":
            return self._power(self._without_intercept(left, node), node)
        if node.type != ":" and node.args[1].type == "NUMBER":
            raise _arithmetic(node)
        right = self.expand(node.args[1])
        if node.type in ("+", "-"):
            return self._sum(left, right, node)
        return self._product(
            self._without_intercept(left, node), self._without_intercept(right, node), node
        )

    def _sum(self, left: Expansion, right: Expansion, node: ParseNode) -> Expansion:
        if right.intercept is not None and right.members:
            raise _ignored_number(node.args[1])
        is_bracketed = node.origin.start < node.args[0].origin.start
        if is_bracketed and left.members and right.intercept is not None:
            raise _ignored_number(node)
        if right.intercept or (right.intercept is False and not right.members):
            left.intercept = right.intercept == (node.type == "+")
        if node.type == "+":
            return left.extend(right.terms, node)
        if problem := self._problem_with_minus(left, right, node):
            raise IgnoredPieceError(problem, node)
        for term in right.terms:
            del left.members[term]
        return left

    def _problem_with_minus(self, left: Expansion, right: Expansion, node: ParseNode) -> str | None:
        """Say why taking the terms of `right` out of `left` is not what the user meant."""
        absent = [str(term) for term in right.terms if term not in left.members]
        minus = f"- {written(node.args[1])}"
        if "EntityEffects" in map(str, right.terms):
            return (
                "- EntityEffects does not take the effects out of an estimator that implies them, "
                "such as within or difference_gmm. For least squares without them, use pooled."
            )
        if absent == ["Intercept"]:
            return "- Intercept leaves the intercept in. For none write - 1."
        if absent and all(term.endswith(("TimeEffects", "EntityTrends")) for term in absent):
            return (
                f"{minus} finds no {listing(absent)} to remove: a model has them only if its "
                "formula adds them. Leave this piece out."
            )
        if absent:
            return (
                f"{minus} finds no {listing(absent)} to remove: in a formula a minus takes out "
                "terms that stand before it, and subtracts no values. For a difference write "
                f"I({_last_step(node)})."
            )
        if self._looks_like_change(node):
            return (
                f"{minus} takes that term out of the model, and subtracts no values. For a "
                f"difference write I({_last_step(node)})."
            )
        return None

    def _looks_like_change(self, node: ParseNode) -> bool:
        """Say whether a minus stands between two dates of one variable, as in ``w - L.w``."""
        before = node.args[0].args[1] if _is_sum(node.args[0]) else node.args[0]
        sides = [before, node.args[1]]
        if any(side.type != "PYTHON_EXPR" for side in sides):
            return False
        match [list(self.read(side.token.extra)) for side in sides]:
            case [[Variable() as first], [Variable() as second]]:
                return first.code == second.code and first != second
        return False

    def _product(self, left: Expansion, right: Expansion, node: ParseNode) -> Expansion:
        """Expand ``a:b``, ``a * b``, which is a + b + a:b, or ``a / b``, which is a + a:b."""
        own, other = _factors(left.terms), _factors(right.terms)
        if shared := set(own) & set(other):
            square = next(factor for factor in own if factor in shared)
            raise IgnoredPieceError(
                f"{written(node)} has no square of {square}: in a formula a variable that is "
                f"crossed with itself stays as it is. For the square write I({square}**2).",
                node,
            )
        if node.type == "/":
            self.ratios.extend((written(node), (first, *own, *other)) for first in own)
            return left.extend(_interactions([Term(own)], right.terms), node)
        main_effects = (*left.terms, *right.terms) if node.type == "*" else ()
        return Expansion().extend(chain(main_effects, _interactions(left.terms, right.terms)), node)

    def _power(self, base: Expansion, node: ParseNode) -> Expansion:
        """Expand ``(a + b + c)**n`` into all interactions of up to n terms."""
        exponent = written(node.args[1]).strip("( )")
        if not exponent.isdecimal() or not int(exponent):
            raise _arithmetic(node)
        terms = base.terms
        for _ in range(1, min(len(terms), int(exponent))):
            base.extend(_interactions(terms, base.terms), node)
        is_bracketed = written(node.args[0])[0] == "("
        if int(exponent) > 1 and (base.terms == terms or not is_bracketed):
            meant = written(node.args[0]) if is_bracketed else terms[0]
            raise IgnoredPieceError(
                f"{written(node)} has no power of {meant}: in a formula ** crosses terms with "
                f"each other. For the power write I({meant}**{exponent}).",
                node,
            )
        return base

    def _without_intercept(self, operand: Expansion, node: ParseNode) -> Expansion:
        if operand.intercept or not operand.members:
            raise _arithmetic(node)
        if operand.intercept is False:
            raise _ignored_number(node)
        return Expansion(operand.members)


def written(node: ParseNode) -> str:
    """Return a part of the formula as it was typed."""
    return str(node.origin.relevant_code())


def _factors(terms: Iterable[Term]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(factor for term in terms for factor in term.variables))


def _interactions(left: Sequence[Term], right: Sequence[Term]) -> Iterable[Term]:
    return (Term(_factors(pair)) for pair in ((a, b) for a in left for b in right))


def _arithmetic(node: ParseNode) -> PatsyError:
    return PatsyError(
        f"Between terms, {node.type} does no arithmetic. For that write I({_last_step(node)}).",
        node,
    )


def _ignored_number(node: ParseNode) -> PatsyError:
    return IgnoredPieceError(
        f"The number in {written(node)} would be left out. For arithmetic write it inside I(), "
        "and for the intercept put + 1 or - 1 outside the brackets.",
        node,
    )


def _last_step(node: ParseNode) -> str:
    """Spell an operation; of a long sum, only its last two terms."""
    if not _is_sum(node):
        return written(node)
    before, last = node.args
    is_long = _is_sum(before) and before.origin.end == before.args[1].origin.end  # no brackets
    return f"{written(before.args[1] if is_long else before)} {node.type} {written(last)}"


def _is_sum(node: ParseNode) -> bool:
    return node.type in ("+", "-") and len(node.args) == 2


def _misplaced(node: ParseNode) -> PatsyError:
    messages = {
        "|": "A formula has one bar, after the regressors. Join instruments with +.",
        "~": "A formula has one ~. Instruments follow a bar, as in y ~ x + w | iv(z + w).",
        "NUMBER": "A number cannot be a term. Arithmetic goes inside I(), as in I(x / 100).",
    }
    return PatsyError(messages[node.type], node) if node.type in messages else _arithmetic(node)
