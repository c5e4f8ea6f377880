"""A parsed formula, as plain values that can be compared and pickled."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

Kind: TypeAlias = Literal["gmm", "iv", "exog", "pred", "endog"]
ROLES = ("exog", "pred", "endog")
INTERCEPT = "Intercept"
TREND = "EntityTrends"


@dataclass(frozen=True)
class Variable:
    """An expression, differenced `diff` times and lagged by `lag` dates (a lead if negative)."""

    code: str
    lag: int = 0
    diff: int = 0

    @property
    def prefix(self) -> str:
        """The operators in their standard spelling, such as 'L2D.'."""
        powers = [("L" if self.lag > 0 else "F", abs(self.lag)), ("D", self.diff)]
        text = "".join(letter + (str(n) if n > 1 else "") for letter, n in powers if n)
        return f"{text}." if text else ""

    def lagged(self, lag: int, diff: int = 0) -> Variable:
        """Apply further operators."""
        return replace(self, lag=self.lag + lag, diff=self.diff + diff)

    def __str__(self) -> str:
        return self.prefix + self.code


@dataclass(frozen=True, eq=False)
class Term:
    """A variable, or the interaction of several. ``a:b`` equals ``b:a``, but keeps its name."""

    variables: tuple[Variable, ...]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Term):
            return NotImplemented
        own, theirs = self.variables, other.variables
        return own == theirs or (len(own) > 1 and Counter(own) == Counter(theirs))

    def __hash__(self) -> int:
        return hash(frozenset(self.variables))

    def __str__(self) -> str:
        return ":".join(map(str, self.variables))


# A piece of a formula such as ``a / b``, as it was written, and its variables.
Ratio: TypeAlias = tuple[str, tuple[Variable, ...]]


def group_effects_name(groups: Term) -> str:
    """Name the effects for each group and date, as the formula writes them."""
    return f"{groups}:TimeEffects"


def category_names(term: Term) -> list[str]:
    """Name the variables of a term in absorb(), without the C() that makes them categorical."""
    return [variable.prefix + variable.code[2:-1] for variable in term.variables]


def absorbed_name(term: Term) -> str:
    """Name the effects of a term in absorb(), as the formula writes them."""
    return f"absorb({':'.join(category_names(term))})"


@dataclass(frozen=True)
class InstrumentTerm:
    """One term inside a call after the bar, with that call's arguments.

    Attributes
    ----------
    group : str
        The call as it was written; its terms form one group in the difference-in-Hansen tests.
    depth : int or None
        The depth of a role, or of `bod()` if `backward` is set.
    """

    kind: Kind
    term: Term
    group: str
    first: int = 1
    last: int | None = None
    collapse: bool = False
    eq: Literal["both", "diff", "level"] = "both"
    transform: bool = True
    backward: bool = False
    depth: int | None = None

    @property
    def role(self) -> str:
        """The role that the term states, or that its dating implies for its variable."""
        if self.kind in ROLES:
            return self.kind
        if self.kind == "iv" and self.transform and not self.backward:
            return "exog"
        return "pred" if self.first <= 1 else "endog"


@dataclass(frozen=True)
class AhnSchmidt:
    """The call ``ahn_schmidt()`` after the bar, which asks for the nonlinear moments.

    Attributes
    ----------
    group : str
        The call as it was written.
    """

    iid: bool = False
    collapse: bool = False
    rescale: bool = True
    weight: float | None = None
    group: str = "ahn_schmidt()"


@dataclass(frozen=True)
class Specification:
    """Everything that a formula says.

    Attributes
    ----------
    instruments : tuple or None
        None if the formula has no bar.
    group_effects : tuple
        For each term such as ``C(g):TimeEffects``, the term that defines its groups.
    effect_instruments : tuple
        The time effects that are written inside ``iv()``. They are not among `instruments`, and
        replace the way in which those effects would instrument themselves.
    ahn_schmidt : AhnSchmidt or None
        The nonlinear moments, if the bar asks for them.
    ratios : tuple
        Each ``a / b``, which nests b in a. If both hold numbers, a division may have been meant.
    absorbed : tuple
        The terms in ``absorb()``, with each variable inside ``C()``.
    """

    formula: str
    dependents: tuple[Term, ...]
    regressors: tuple[Term, ...]
    instruments: tuple[InstrumentTerm, ...] | None = None
    intercept: bool = True
    time_effects: bool = False
    entity_effects: bool = False
    entity_trends: bool = False
    group_effects: tuple[Term, ...] = ()
    effect_instruments: tuple[InstrumentTerm, ...] = ()
    ahn_schmidt: AhnSchmidt | None = None
    ratios: tuple[Ratio, ...] = ()
    absorbed: tuple[Term, ...] = ()

    @property
    def time_instruments(self) -> tuple[InstrumentTerm, ...]:
        """The `effect_instruments` that are plain TimeEffects, without groups."""
        return tuple(item for item in self.effect_instruments if len(item.term.variables) == 1)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Every variable, on either side of the bar."""
        instruments = (item.term for item in self.instruments or ())
        terms = (*self.dependents, *self.regressors, *self.group_effects, *instruments)
        terms += self.absorbed
        return tuple(dict.fromkeys(variable for term in terms for variable in term.variables))
