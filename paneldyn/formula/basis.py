"""Write sums of variables in terms of each other: ``w - k`` from w and k, or k from w and w - k."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from paneldyn.formula.lags import LinearForm, Series, add, times
from paneldyn.formula.polynomial import LagPolynomial


class _Row(NamedTuple):
    """A step of Gaussian elimination: `form` is the sum of the `members` times their weights."""

    pivot: str
    form: LinearForm
    members: dict[Series, LagPolynomial]


class Basis:
    """The `candidates` that are not a sum of lags of earlier candidates."""

    def __init__(self, candidates: Iterable[Series]) -> None:
        self._rows: list[_Row] = []
        self._members: list[Series] = []
        for series in candidates:
            self.include(series)

    @property
    def has_free_levels(self) -> bool:
        """Whether each member can settle at a level of its own: x + L.z and L.x + z cannot."""
        forms = [{atom: lags.total for atom, lags in series} for series in self._members]
        atoms = {atom for form in forms for atom in form}
        totals = np.array([[form.get(atom, 0) for atom in atoms] for form in forms], dtype=float)
        return bool(np.linalg.matrix_rank(totals) == len(forms))

    def reduce(self, series: Series) -> tuple[dict[Series, LagPolynomial], LinearForm]:
        """Return the lag polynomial of each member in `series`, and what they leave of it."""
        weights: dict[Series, LagPolynomial] = {}
        rest = dict(series)
        for row in self._rows:
            if row.pivot not in rest:
                continue
            ratio, remainder = divmod(rest[row.pivot], row.form[row.pivot])
            if not remainder:
                rest = add(rest, times(row.form, -ratio))
                weights = add(weights, times(row.members, ratio))
        return weights, rest

    def include(self, series: Series) -> None:
        """Make `series` a member, unless the members already add up to it."""
        weights, rest = self.reduce(series)
        if rest:
            one = LagPolynomial.operator()
            pivot = min(rest, key=lambda atom: rest[atom].span)
            self._members.append(series)
            self._rows.append(_Row(pivot, rest, add({series: one}, times(weights, -one))))
