"""Checks on keyword options."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def one_of(name: str, value: T, choices: Sequence[object]) -> T:
    """Return `value` if it is among `choices`, else raise an error that lists them."""
    is_plain = value is None or (isinstance(value, str | Integral) and not isinstance(value, bool))
    if not is_plain or value not in choices:
        valid = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not available here: choose from {valid}.")
    return value


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name}={value!r}: give a whole number of at least {minimum}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False; text such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r}: give True or False.")
    return bool(value)


def probability(name: str, value: object) -> float:
    """Return `value` as a float if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name}={value!r}: give a number between 0 and 1.")
    return float(value)


def significance(alpha: object) -> float:
    """Return `alpha` as a float, unless it is so large that it must be meant as the coverage."""
    value = probability("alpha", alpha)
    if value > 0.5:
        raise ValueError(
            f"alpha={value:g} would cover only {1 - value:.0%}. For {value:.0%}, pass "
            f"{1 - value:.3g}; conf_int also takes level={value:g}."
        )
    return value
