"""Polynomials in the lag operator, in exact arithmetic."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from math import comb


@dataclass(frozen=True)
class LagPolynomial:
    """A sum of powers of the lag operator L, in which a negative power is a lead.

    The coefficients are fractions, so that common factors such as 1 - L cancel exactly.

    Attributes
    ----------
    terms : tuple
        The pairs (power, coefficient) by rising power, with no coefficient of zero.
    """

    terms: tuple[tuple[int, Fraction], ...] = ()

    @classmethod
    def of(cls, terms: Iterable[tuple[int, Fraction]]) -> LagPolynomial:
        """Add up pairs of a power and a coefficient."""
        sums: dict[int, Fraction] = {}
        for power, coefficient in terms:
            sums[power] = sums[power] + coefficient if power in sums else coefficient
        return cls(tuple(sorted(term for term in sums.items() if term[1])))

    @classmethod
    def operator(cls, lag: int = 0, diff: int = 0, scale: Fraction | int = 1) -> LagPolynomial:
        """Return scale * L^lag * (1 - L)^diff."""
        binomials = ((-1) ** j * comb(diff, j) for j in range(diff + 1))
        return cls.of((power, Fraction(scale * n)) for power, n in enumerate(binomials, lag))

    @property
    def first(self) -> int:
        """The lowest power, which belongs to the latest date."""
        return self.terms[0][0]

    @property
    def last(self) -> int:
        """The highest power."""
        return self.terms[-1][0]

    @property
    def span(self) -> int:
        """The highest power less the lowest: 0 for a plain lag, 1 for a first difference."""
        return self.last - self.first

    @property
    def scale(self) -> Fraction:
        """The coefficient of the lowest power."""
        return self.terms[0][1]

    @property
    def total(self) -> Fraction:
        """The sum of the coefficients, which is its value at L = 1."""
        return sum((value for _, value in self.terms), Fraction())

    @property
    def is_change(self) -> bool:
        """Whether it has the factor 1 - L, and so gives zero for a constant series."""
        return self.total == 0

    def lagged(self, lag: int) -> LagPolynomial:
        """Multiply by L^lag."""
        return LagPolynomial(tuple((power + lag, value) for power, value in self.terms))

    def undated(self) -> LagPolynomial:
        """Return the polynomial whose lowest power is moved to 0."""
        return self.lagged(-self.first)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: LagPolynomial) -> LagPolynomial:
        return LagPolynomial.of(self.terms + other.terms)

    def __neg__(self) -> LagPolynomial:
        return LagPolynomial(tuple((power, -value) for power, value in self.terms))

    def __mul__(self, other: LagPolynomial) -> LagPolynomial:
        return LagPolynomial.of((p + q, a * b) for p, a in self.terms for q, b in other.terms)

    def __divmod__(self, other: LagPolynomial) -> tuple[LagPolynomial, LagPolynomial]:
        if not self or self.span < other.span:
            return LagPolynomial(), self
        quotient, remainder = [], dict(self.terms)
        for power in range(self.last, self.first + other.span - 1, -1):
            if ratio := remainder.get(power, 0) / other.terms[-1][1]:
                quotient.append((power - other.last, ratio))
                for own, value in other.lagged(power - other.last).terms:
                    remainder[own] = remainder.get(own, 0) - ratio * value
        return LagPolynomial.of(quotient), LagPolynomial.of(remainder.items())

    def __floordiv__(self, other: LagPolynomial) -> LagPolynomial:
        return divmod(self, other)[0]


def common_factor(polynomials: Iterable[LagPolynomial]) -> LagPolynomial:
    """Return the greatest common divisor, by Euclid's algorithm, in the form 1 + c L + ..."""
    common = LagPolynomial()
    for other in polynomials:
        while other:
            common, other = other, divmod(common, other)[1]
        if common.span == 0:
            break
    return common // LagPolynomial.operator(common.first, scale=common.scale)
