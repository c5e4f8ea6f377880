"""Check that two fits have the same data, and match their coefficients by meaning."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.design import Design
from paneldyn.errors import FormulaError, PanelDataError, listing
from paneldyn.formula.names import find_name

ROUNDING = 1e-6  # relative; it allows for data in single precision


def require_same_values(first: Design, second: Design) -> None:
    """Raise if a column that both designs hold differs on their common rows."""
    theirs = set(second.names(second.columns))
    shared = {n: found for n in first.names(first.columns) if (found := find_name(n, theirs))}
    names = list(shared)
    own, other = _on_common_rows(first, names, second, list(shared.values()))
    differs = np.abs(own - other) > ROUNDING * np.array([first.magnitudes[n] for n in names])
    if changed := [name for name, column in zip(names, differs.T, strict=True) if column.any()]:
        raise PanelDataError(
            f"The two fits are on different samples: their values of {listing(changed)} differ. "
            "Fit both on the same data, in the same units."
        )


class Spellings:
    """The linear relations between two designs' regressors, which are named `own` and `other`.

    With `with_left`, the dependent variables may differ by a sum of regressors, as y and D.y do
    beside L.y. Any other difference between them is an error.

    Attributes
    ----------
    aliases : dict
        Maps the second design's name for a column to the first design's, as ``k:w`` or ``I(w * k)``
        to ``w:k``. The attribute `other` uses the first design's names.
    """

    def __init__(
        self,
        first: Design,
        own: Sequence[str],
        second: Design,
        other: Sequence[str],
        with_left: bool = True,
    ) -> None:
        self.own, self.other = list(own), list(other)
        self.aliases: dict[str, str] = {}
        left = first.dependents, second.dependents
        is_moved = with_left and left[0] != left[1]
        self.are_alike = set(own) == set(other) and not is_moved
        if self.are_alike:
            return
        a, b = _on_common_rows(first, [left[0][0], *own], second, [left[1][0], *other])
        self.aliases = _aliases(
            dict(zip(own, a.T[1:], strict=True)), dict(zip(other, b.T[1:], strict=True))
        )
        self.other = [self.aliases.get(name, name) for name in other]
        self.are_alike = set(own) == set(self.other) and not is_moved
        gap = b[:, :1] - a[:, :1] if is_moved else np.zeros((len(a), 1))
        values = np.hstack([gap, a[:, 1:], b[:, 1:]])
        # The QR factor R has the same linear relations as the columns, with far fewer rows.
        triangle = np.asarray(np.linalg.qr(values - values.mean(axis=0), mode="r"))
        self._gap, self._own, self._other = np.split(triangle, [1, 1 + len(own)], axis=1)
        if is_moved and (
            len(left[0] + left[1]) > 2 or _weights(triangle[:, 1:], self._gap) is None
        ):
            raise FormulaError(
                f"The fits explain different variables ({listing(left[0])} and "
                f"{listing(left[1])}), so their coefficients cannot be compared. Give both fits "
                "the same dependent variable."
            )

    def translation(self) -> tuple[pd.DataFrame, pd.Series] | None:
        """Return M and c such that M b - c restates the second fit's b for the first's regressors.

        M and c solve X_2 = X_1 M and y_2 = y_1 + X_1 c. The result is None unless the two fits are
        one model written in two ways.
        """
        if self.are_alike or not self.own or len(self.own) != len(self.other):
            return None
        weights = _weights(self._own, np.hstack([self._gap, self._other]))
        if weights is None or np.linalg.matrix_rank(_unit_length(self._other)[0]) < len(self.own):
            return None
        matrix = pd.DataFrame(weights[:, 1:], self.own, self.other)
        return matrix, pd.Series(weights[:, 0], self.own)

    def require_same_meaning(self, names: Sequence[str]) -> None:
        """Raise if one of `names` is a sum of the two fits' other columns.

        Part of that regressor's effect can then sit in another coefficient, in one fit and not in
        the other.
        """
        if self.are_alike:
            return
        columns = dict(zip(self.own + self.other, [*self._own.T, *self._other.T], strict=True))
        shared = [name for name in self.own if name in self.other]

        def is_sum(name: str, among: Sequence[str], gap: FloatArray) -> bool:
            rest = np.column_stack([gap, *(columns[n] for n in among if n != name)])
            return _weights(rest, columns[name][:, None]) is not None

        # A full set of dummies adds up to the constant, but does so in both fits alike.
        if unlike := [
            name
            for name in names
            if name in shared
            and is_sum(name, list(columns), self._gap)
            and not is_sum(name, shared, 0 * self._gap)
        ]:
            raise FormulaError(
                f"The coefficients of {listing(unlike)} mean different things in the two fits, as "
                "the coefficient of x does in 'x + L.x' and in 'x + D.x'. Write both formulas in "
                "the same form."
            )


def _aliases(own: dict[str, FloatArray], other: dict[str, FloatArray]) -> dict[str, str]:
    """Name each column of `other` after the column of `own` that has the same values."""
    return {
        alias: name
        for alias in other.keys() - own.keys()
        for name in own.keys() - other.keys()
        if np.abs(other[alias] - own[name]).max() <= ROUNDING * np.ptp(own[name])
    }


def _on_common_rows(
    first: Design, own: Sequence[str], second: Design, other: Sequence[str]
) -> tuple[FloatArray, FloatArray]:
    """Return some columns of each design, on the rows that are complete in both."""
    frames = []
    for design, names in ((first, own), (second, other)):
        values = design.stack(names).transpose(2, 0, 1)[design.complete.T]
        frames.append(pd.DataFrame(values, design.panel.index(design.complete)))
    a, b = frames[0].align(frames[1], join="inner", axis=0)
    return a.to_numpy(), b.to_numpy()


def _unit_length(columns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Scale the columns, so that units do not decide a rank, and return their lengths too."""
    lengths = np.linalg.norm(columns, axis=0)
    lengths[lengths == 0] = 1.0
    return columns / lengths, lengths


def _weights(columns: FloatArray, targets: FloatArray) -> FloatArray | None:
    """Return W such that `targets` is `columns` @ W, or None if there is none."""
    scaled, lengths = _unit_length(columns)
    weights = np.linalg.lstsq(scaled, targets, rcond=1e-10)[0]
    left_over = np.linalg.norm(targets - scaled @ weights, axis=0)
    if np.any(left_over > ROUNDING * np.linalg.norm(targets, axis=0)):
        return None
    return weights / lengths[:, None]
