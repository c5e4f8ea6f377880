"""Find the instruments that the formula itself shows to be invalid or empty."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from paneldyn.design import Design
from paneldyn.dynamics.own_errors import Objection, OwnError, own_errors, without_values
from paneldyn.errors import listing
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm.engine import LEVEL, Estimation, Instrument, Scheme

# Gives the engine's instruments for one term of the formula.
Translate: TypeAlias = Callable[[InstrumentTerm], Iterable[Instrument]]


def invalid_instruments(design: Design, scheme: Scheme) -> Iterator[Objection]:
    """Name the instruments that contain an error of their own row.

    The transformed row at date s has the errors of dates s - 1 and s under first differences, and
    those from s - 1 on under forward deviations. The level row has the entity's effect and the
    error of date s, and under the FRE and KR filters the later errors too.
    """
    found = own_errors(design)
    # An endogenous variable's instruments may be made from its lag, under that name.
    earlier = {design.lagged_name(name, 1): own for name, own in found.items()}
    for item in scheme.instruments:
        own, lag = found.get(item.column), 0
        if own is None:
            own, lag = earlier.get(item.column), 1
        if own is None:
            continue
        if any(lag + own.lag + item.first <= _margin(item, scheme, e) for e in item.equations):
            yield own.invalid(item.group)
        elif item.form == "filtered" and any(_is_forward(scheme, e) for e in item.equations):
            yield own.invalid(item.group, "as the forward filter takes in all later values, ")
        elif own.has_effect and LEVEL in item.equations and "difference" not in item.form:
            yield Objection(_has_effect(item.group, own))


def _margin(item: Instrument, scheme: Scheme, equation: int) -> int:
    """Count the dates from a row's earliest error to the date of the instrument's lag 0."""
    if equation == LEVEL:
        return 0
    # These two forms are dated by the row before filtering, and not by where it is stored.
    return 1 - scheme.delay if item.form in ("unfiltered", "backward") else 1


def _is_forward(scheme: Scheme, equation: int) -> bool:
    return scheme.level_covariance is not None if equation == LEVEL else scheme.transform == "fod"


def _has_effect(group: str, own: OwnError) -> str:
    return (
        f"{group} is not valid in the level equation: {own.term} contains the entity effect of "
        f"{own.dependent}, which is part of that equation's error, so the estimates are "
        f"inconsistent. Write pred({own.term}), which instruments it with differences."
    )


def idle_instruments(
    design: Design, estimation: Estimation, terms: Iterable[InstrumentTerm], translate: Translate
) -> Iterator[Objection]:
    """Name the written terms whose columns are all zero, unless they were dropped as regressors."""
    moments = estimation.moments
    live = {moments.layout.instruments[i] for i in np.unique(moments.layout.origin[moments.live])}
    idle = [
        item
        for item in terms
        if item in (design.spec.instruments or ())
        and not estimation.dropped.keys() >= set(design.columns[item.term])
        and live.isdisjoint(translate(item))
    ]
    for group in dict.fromkeys(item.group for item in idle):
        yield without_values(group, listing(item.term for item in idle if item.group == group))
