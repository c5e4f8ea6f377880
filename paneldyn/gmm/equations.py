"""Filter one block of entities into its stacked equations and the series of its instruments."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.filters import deviations
from paneldyn.filters.random_effects import after_first, forward_whiten
from paneldyn.gmm.blocks import Block
from paneldyn.gmm.scheme import LEVEL, TRANSFORMED, Form, Scheme
from paneldyn.panel.grid import shift


class Equations:
    """The rows of one block: the dates of the transformed equation, then those of the level one.

    Attributes
    ----------
    values : ndarray
        Rows by `scheme.columns` by entities, with zeros in the rows that are not used.
    used : ndarray
        Rows by entities.
    """

    def __init__(self, scheme: Scheme, block: Block) -> None:
        self.scheme, self.block = scheme, block
        self.n_dates, self.n_entities = block.filled.shape
        self._names = list(dict.fromkeys(scheme.columns + scheme.needed(("filtered",))))
        self._samples: dict[frozenset[str], tuple[FloatArray, BoolArray]] = {}
        parts = [self._transformed(), *([self._level()] if scheme.levels else [])]
        self._filtered, self.used = (
            np.concatenate(arrays) if scheme.levels else arrays[0]
            for arrays in zip(*parts, strict=True)
        )
        self.values = self._filtered[:, : len(scheme.columns)]

    def sample(self, required: frozenset[str]) -> tuple[FloatArray, BoolArray]:
        """Return the unfiltered columns, zero outside the rows that have all of `required`."""
        if required not in self._samples:
            known = self.block.known(required)
            values = np.zeros((self.n_dates, len(self._names), self.n_entities))
            for j, name in enumerate(self._names):
                if name in required:
                    np.copyto(values[:, j], self.block.grids[name], where=known)
            self._samples[required] = values, known
        return self._samples[required]

    def _transformed(self) -> tuple[FloatArray, BoolArray]:
        scheme = self.scheme
        values, known = self.sample(scheme.required[TRANSFORMED])
        if scheme.transform == "fd":
            values, used = deviations.differences(values, known, scheme.order)
            if unfiltered := scheme.needed(("unfiltered",), TRANSFORMED):
                used = used & self.block.known(unfiltered)
                values *= used[:, None]
            return values, used
        values, used = deviations.forward(values, known, scheme.order)
        if scheme.needs_backward:
            used = used & self._backward[1]
            values *= used[:, None]
        return shift(values, 1, 0.0), shift(used, 1, False)

    def _level(self) -> tuple[FloatArray, BoolArray]:
        values, known = self.sample(self.scheme.required[LEVEL])
        if self.scheme.level_covariance is None:
            return values, known
        used = after_first(known)
        return forward_whiten(values * used[:, None], used, self.scheme.level_covariance), used

    @cached_property
    def _backward(self) -> tuple[dict[str, FloatArray], BoolArray]:
        names = self.scheme.needed(("backward",))
        known = self.sample(self.scheme.required[TRANSFORMED])[1]
        stacked = np.stack([np.where(known, self.block.grids[name], 0.0) for name in names], axis=1)
        filtered, kept = deviations.backward(stacked, known, self.scheme.order)
        return dict(zip(names, filtered.swapaxes(0, 1), strict=True)), kept

    def rows(self, equation: int) -> slice:
        """Return the rows of one equation."""
        return slice(equation * self.n_dates, (equation + 1) * self.n_dates)

    def write_series(self, column: str, form: Form, equation: int, out: FloatArray) -> None:
        """Write an instrument's series, dates by entities, into zeros that mark it missing."""
        if form == "filtered":
            out[:] = self._filtered[self.rows(equation), self._names.index(column)]
            return
        values = self._backward[0][column] if form == "backward" else self.block.grids[column]
        if form in ("sample_level", "sample_difference"):
            values = np.where(self.sample(self.scheme.required[TRANSFORMED])[1], values, np.nan)
        if form in ("difference", "sample_difference"):
            values, out = values[1:] - values[:-1], out[1:]
        elif form in ("unfiltered", "backward") and equation == TRANSFORMED and self.scheme.delay:
            values, out = values[:-1], out[1:]
        np.copyto(out, values, where=~np.isnan(values))

    def differenced(self) -> FloatArray:
        """Return the columns in differences, on which serial correlation is tested."""
        if self.scheme.transform == "fd":
            return self.values[self.rows(TRANSFORMED)]
        values, known = self.sample(frozenset(self.scheme.columns))
        columns = values[:, : len(self.scheme.columns)]
        return deviations.differences(columns, known, self.scheme.order)[0]
