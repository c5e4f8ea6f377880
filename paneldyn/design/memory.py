"""What a formula took from the caller and learned from the data, so that new data get the same."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from paneldyn.design.untrusted import MODULES, UntrustedNamespace, is_harmless, needs_trust
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.formula.lags import Scope, scope_of


@dataclass(frozen=True)
class Memory:
    """What evaluating the formula on new data needs to give the same columns.

    Attributes
    ----------
    borrowed : dict
        The caller's objects that the formula names.
    learned : dict
        The levels of categoricals, the state of transforms such as ``center``, and statistics
        such as ``x.median()``.
    lost : tuple of str
        The names of borrowed objects that could not be saved, such as the caller's functions.
    relative : tuple of str
        The expressions whose value in a row depends on the other rows, in a way that could not
        be learned: ``x.rank()``.
    trusted : bool
        False if the formula comes from a file whose code must not run.
    """

    borrowed: dict[str, Any] = field(default_factory=dict)
    learned: dict[Any, Any] = field(default_factory=dict)
    lost: tuple[str, ...] = ()
    relative: tuple[str, ...] = ()
    trusted: bool = True

    @cached_property
    def scope(self) -> Scope:
        """The borrowed names and the learned scales, as the algebra of lags reads them."""
        return scope_of(self.borrowed, self.lost, dict(self._scales()))

    def _scales(self) -> Iterator[tuple[str, float]]:
        """Yield each ``standardize(x)`` with 1 / sd, which differs between x and its lags."""
        for key, state in self.learned.items():
            code, call = key if isinstance(key, tuple) else ("", None)
            if call != 1 or not re.fullmatch(r"(standardize|scale)\([^=]*\)", code):
                continue
            transform = patsy.builtins.standardize.__patsy_stateful_transform__()
            if state.keys() == vars(transform).keys():
                vars(transform).update(state)
                # Skip standardize() of a matrix: it has no single scale.
                with np.errstate(all="ignore"), suppress(ValueError):
                    yield code, float(np.ptp(transform.transform(np.array([0.0, 1.0]))))

    def namespace(self, caller: Mapping[str, Any]) -> dict[str, Any]:
        """Return the borrowed objects, with those of `caller` in place of any that were lost."""
        found = {name: caller[name] for name in self.lost if name in caller}
        if not self.trusted and (own := [k for k, v in found.items() if not is_data(v)]):
            raise needs_trust(f"your own {listing(own)}")
        if absent := [name for name in self.lost if name not in caller]:
            raise FormulaError(
                f"The formula uses your own {listing(absent)}, which saved results do not hold. "
                "Define or import it, as it was in the fit, and call this again."
                + ("" if self.trusted else " A function also needs pdyn.load(..., trusted=True).")
            )
        if self.lost:
            warn(
                f"Saved results do not hold your own {listing(self.lost)}, so the one that is "
                "defined now was used. It must be the same as in the fit."
            )
        return (dict if self.trusted else UntrustedNamespace)(self.borrowed | found)

    def without_data(self, ids: Collection[str]) -> Memory:
        """Forget the borrowed collections, which may hold data, and any constant among `ids`."""
        kept = {
            name: value
            for name, value in self.borrowed.items()
            if callable(value)
            or isinstance(value, ModuleType)
            or (np.isscalar(value) and str(value) not in ids)
        }
        lost = (*self.lost, *(name for name in self.borrowed if name not in kept))
        return replace(self, borrowed=kept, lost=lost)

    def __getstate__(self) -> dict[str, Any]:
        # Results must open where the caller's functions do not exist. So only plain values
        # travel, and the names of modules and of NumPy's and patsy's own functions.
        state: dict[str, Any] = {"modules": {}, "values": {}, "functions": {}}
        lost = list(self.lost)
        for name, value in self.borrowed.items():
            if isinstance(value, ModuleType):
                state["modules"][name] = value.__name__
            elif is_plain(value):
                state["values"][name] = value
            elif place := _library_function(value):
                state["functions"][name] = place
            else:
                lost.append(name)
        state |= {"learned": self.learned, "lost": tuple(lost), "relative": self.relative}
        return state | {"trusted": self.trusted}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_state(state)))

    @classmethod
    def from_state(cls, state: dict[str, Any], trusted: bool | None = None) -> Memory:
        """Rebuild a saved memory. The file's own `trusted` flag counts only if none is passed."""
        trusted = state.get("trusted", True) if trusted is None else trusted
        borrowed, functions = dict(state["values"]), state.get("functions", {})
        for name, module in state["modules"].items():
            with suppress(ImportError, KeyError):
                borrowed[name] = import_module(module) if trusted else MODULES[module]
        for name, (library, member) in functions.items():
            function = vars(_LIBRARIES[library]).get(member)
            if function is not None and (trusted or is_harmless(function)):
                borrowed[name] = function
        gone = [name for name in (*state["modules"], *functions) if name not in borrowed]
        lost = (*state.get("lost", ()), *gone)
        return cls(borrowed, dict(state["learned"]), lost, state.get("relative", ()), trusted)


_LIBRARIES = {"arrays": np, "formulas": patsy.builtins}


def _library_function(value: Any) -> tuple[str, str] | None:
    """Say under which name NumPy or patsy offers a function, if either does."""
    for library, module in _LIBRARIES.items():
        for name, member in vars(module).items():
            if member is value and not name.startswith("_"):
                return library, name
    return None


def is_data(value: object) -> bool:
    """Say whether a value holds only numbers, text or dates, and so has no code to run."""
    if isinstance(value, np.ndarray | pd.Series):
        return value.dtype != object or is_plain(value.tolist())
    return is_plain(value) or isinstance(value, datetime.date | pd.Period)


def is_plain(value: Any) -> bool:
    """Say whether a value is a number or text, or a collection of those."""
    if isinstance(value, list | tuple | set):
        return all(map(is_plain, value))
    if isinstance(value, dict):
        return is_plain([*value, *value.values()])
    return isinstance(value, str | int | float | np.number)
