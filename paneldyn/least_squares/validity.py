"""Refuse the instruments of 2SLS that contain its error, or its error less the entity's mean."""

from __future__ import annotations

from collections.abc import Iterator

from paneldyn.design import Design
from paneldyn.dynamics.own_errors import Objection, own_errors, refuse, remarks_on


def judge_instruments(design: Design, has_nickell_bias: bool, is_checked: bool) -> list[str]:
    """Raise for an instrument that cannot be valid, and return the remarks on the others."""
    objections = list(_objections(design, has_nickell_bias))
    if is_checked:
        refuse(objections)
    return remarks_on(objections, is_checked)


def _objections(design: Design, has_nickell_bias: bool) -> Iterator[Objection]:
    """Name the instruments that are correlated with the error by construction.

    A lag of y that instruments itself is an ordinary control, with the same bias as in OLS, so it
    is allowed. If the left side combines several variables, the error may belong to another one
    of them, so the objection is only a warning.
    """
    found = own_errors(design) if design.spec.instruments else {}
    for item in design.spec.instruments or ():
        own = next((found[name] for name in design.columns[item.term] if name in found), None)
        if own is None:
            continue
        if own.lag <= 0:
            text = (
                f"{item.group} is not valid: {item.term} contains the error of {own.dependent} "
                "that it instruments, so the estimates are inconsistent. Take it out of the bar."
            )
        elif has_nickell_bias and item.term not in design.spec.regressors:
            text = (
                f"{item.group} is not valid beside entity effects: {item.term} contains earlier "
                f"errors of {own.dependent}, and so does each error less its entity's mean. The "
                "bias is of order 1/T. Use difference_gmm, which is free of it."
            )
        else:
            continue
        yield Objection(text + own.proviso, is_certain=not own.part)
