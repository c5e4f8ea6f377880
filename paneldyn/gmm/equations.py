"""Filter one block of entities into its stacked equations and the series of its instruments."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.filters import deviations
from paneldyn.filters.random_effects import after_first, forward_whiten
from paneldyn.gmm.blocks import Block
from paneldyn.gmm.scheme import LEVEL, TRANSFORMED, Form, Scheme
from paneldyn.panel.grid import shift

_ZERO = np.zeros((1, 1))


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
        self.scheme, self.block, self.clusters = scheme, block, block.clusters
        self.n_dates, self.n_entities = block.filled.shape
        self._samples: dict[frozenset[str], tuple[FloatArray, BoolArray]] = {}
        n_rows = scheme.n_equations * self.n_dates
        self._filtered = np.empty((n_rows, len(scheme.filtered), self.n_entities))
        self.values = self._filtered[:, : len(scheme.columns)]
        self.used = np.empty((n_rows, self.n_entities), dtype=bool)
        # The levels come first, because the transform can often start from them.
        for equation, fill in [(LEVEL, self._level), (TRANSFORMED, self._transformed)]:
            if equation < scheme.n_equations:
                self.used[self.rows(equation)] = fill(self._filtered[self.rows(equation)])

    def sample(
        self, required: frozenset[str], out: FloatArray | None = None
    ) -> tuple[FloatArray, BoolArray]:
        """Return the unfiltered columns, zero outside the rows that have all of `required`."""
        if required not in self._samples:
            known, grids = self.block.known(required), self.block.grids
            columns = [grids[name] if name in required else _ZERO for name in self.scheme.filtered]
            self._samples[required] = _stack_where(columns, known, out), known
        return self._samples[required]

    def _transformed(self, out: FloatArray) -> BoolArray:
        scheme = self.scheme
        values, known = self.sample(scheme.required[TRANSFORMED])
        if scheme.transform == "fd":
            used = deviations.differences(values, known, scheme.order, out)[1]
            if unfiltered := scheme.needed(("unfiltered",), TRANSFORMED):
                used &= self.block.known(unfiltered)
                deviations.clear_rows(out, used)
            return used
        values, used = deviations.forward(values, known, scheme.order)
        if scheme.needs_backward:
            deviations.clear_rows(values, self._backward[1])
            used = used & self._backward[1]
        out[0], out[1:] = 0.0, values[:-1]
        return shift(used, 1, False)

    def _level(self, out: FloatArray) -> BoolArray:
        required, covariance = self.scheme.required[LEVEL], self.scheme.level_covariance
        if covariance is None:
            return self.sample(required, out)[1]
        values, known = self.sample(required)
        used = after_first(known)
        out[:] = forward_whiten(values * used[:, None], used, covariance)
        return used

    @cached_property
    def _backward(self) -> tuple[dict[str, FloatArray], BoolArray]:
        names = self.scheme.needed(("backward",))
        known = self.sample(self.scheme.required[TRANSFORMED])[1]
        stacked = _stack_where([self.block.grids[name] for name in names], known)
        filtered, kept = deviations.backward(stacked, known, self.scheme.order)
        return dict(zip(names, filtered.swapaxes(0, 1), strict=True)), kept

    def rows(self, equation: int) -> slice:
        """Return the rows of one equation."""
        return slice(equation * self.n_dates, (equation + 1) * self.n_dates)

    def write_series(self, column: str, form: Form, equation: int, out: FloatArray) -> None:
        """Write an instrument's series, dates by entities, with zeros where it is missing."""
        if form == "filtered":
            out[:] = self._filtered[self.rows(equation), self.scheme.filtered.index(column)]
            return
        values = self._backward[0][column] if form == "backward" else self.block.grids[column]
        if form in ("sample_level", "sample_difference"):
            values = np.where(self.sample(self.scheme.required[TRANSFORMED])[1], values, np.nan)
        if form in ("difference", "sample_difference"):
            out[0] = 0.0
            np.subtract(values[1:], values[:-1], out=out[1:])
        elif form in ("unfiltered", "backward") and equation == TRANSFORMED and self.scheme.delay:
            out[0], out[1:] = 0.0, values[:-1]
        else:
            out[:] = values
        if (missing := np.isnan(out)).any():
            _copy_where(out, _bits(~missing), out)

    def differenced(self) -> FloatArray:
        """Return the columns in differences, on which serial correlation is tested."""
        if self.scheme.transform == "fd":
            return self.values[self.rows(TRANSFORMED)]
        values, known = self.sample(frozenset(self.scheme.columns))
        columns = values[:, : len(self.scheme.columns)]
        return deviations.differences(columns, known, self.scheme.order)[0]


def _stack_where(
    grids: Sequence[FloatArray], known: BoolArray, out: FloatArray | None = None
) -> FloatArray:
    """Stack grids as dates by columns by entities, with zeros outside `known`."""
    stacked = np.empty((len(known), len(grids), known.shape[1])) if out is None else out
    bits = _bits(known)
    for j, grid in enumerate(grids):
        _copy_where(grid, bits, stacked[:, j])
    return stacked


def _bits(mask: BoolArray) -> np.ndarray:
    return np.negative(mask.view(np.int8)).astype(np.int64)


def _copy_where(values: FloatArray, bits: np.ndarray, out: FloatArray) -> None:
    # Masking the bits clears NaN too, and on scattered gaps is five times as fast as np.where.
    np.bitwise_and(values.view(np.int64), bits, out=out.view(np.int64))
