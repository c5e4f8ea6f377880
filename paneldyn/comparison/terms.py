"""Find the coefficients that an option of a table or a plot names."""

from __future__ import annotations

import re
import tokenize
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import pandas as pd

from paneldyn.comparison.adapters import Fit
from paneldyn.display.latex import as_label
from paneldyn.errors import FormulaError, listing
from paneldyn.formula.names import find_name, term_of
from paneldyn.formula.operators import read_factor
from paneldyn.formula.syntax import quote
from paneldyn.panel.frame import names_in
from paneldyn.var.results import VARResults

Names = str | Sequence[str] | None


def in_one_spelling(fits: Mapping[str, Fit]) -> dict[str, Fit]:
    """Name each coefficient as the first fit that has it does: ``k:w`` as ``w:k``."""
    known: list[str] = []
    respelt = dict(fits)
    for label, fit in fits.items():
        if isinstance(fit.results, VARResults) and fit.equation is None:
            continue  # its rows are 'equation:regressor', and no interactions
        own = fit.estimates.index
        others = [name for name in known if name not in own]
        earlier = {find_name(name, others): name for name in own.difference(known, sort=False)}
        names = {name: first for first, name in earlier.items() if first}
        respelt[label] = replace(fit, estimates=fit.estimates.rename(index=names))
        known = list(dict.fromkeys([*known, *respelt[label].estimates.index]))
    return respelt


def coefficient_names(fits: Mapping[str, Fit]) -> list[str]:
    """List the coefficients of all fits, in the order in which they first appear."""
    return list(dict.fromkeys(name for fit in fits.values() for name in fit.estimates.index))


def belongs_to(name: str, term: str) -> bool:
    """Say whether a coefficient is `term`, or one of the columns of a categorical `term`."""
    # In a system, the columns of each equation count: 'gdp:TimeEffects[1980]'.
    stem = re.sub(r"\[.*?\](?=:|$)", "", name)
    if term in (name, stem) or (term == "TimeEffects" and stem.endswith(f":{term}")):
        return True
    return any(find_name(lag, [own]) for lag in lags_in(term) for own in (name, term_of(name)))


@lru_cache(maxsize=256)
def lags_in(term: str) -> tuple[str, ...]:
    """Spell out a range such as 'L(1:4).y'. Any other term stands for itself."""
    try:
        variables = read_factor(term)
    except (ValueError, SyntaxError, tokenize.TokenError):
        return (term,)  # an interaction, or another library's name
    return tuple(map(str, variables)) if len(variables) > 1 else (term,)


def select(option: str, wanted: Names, names: Sequence[str]) -> list[str]:
    """Return the coefficients that an option asks for; each entry must match at least one."""
    chosen: list[str] = []
    for term in listed(wanted):
        if not (matches := [name for name in names if belongs_to(name, term)]):
            raise ValueError(f"{option}= names {term!r}, but there are {listing(names, 20)}.")
        chosen += matches
    return list(dict.fromkeys(chosen))


def variable_list(variables: Names, frame: pd.DataFrame) -> str:
    """Write the variables of a table, given as terms or as a list of columns, as one formula."""
    entries: Any = variables if isinstance(variables, list | tuple | pd.Index) else [variables]
    if not len(entries) or not all(isinstance(entry, str) for entry in entries):
        raise FormulaError("Give the variables first, as in 'y + np.log(x)', and then the data.")
    columns = names_in(frame)
    return " + ".join(quote(entry) if entry in columns else entry for entry in listed(entries))


def listed(names: Names) -> list[str]:
    """Return one name, several or none as a list."""
    if names is None:
        return []
    return [as_label(name) for name in (names if pd.api.types.is_list_like(names) else [names])]
