"""Filter one block of entities into its stacked equations and the series of its instruments."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.filters import deviations
from paneldyn.filters.random_effects import after_first, forward_whiten
from paneldyn.gmm.engine.blocks import Block
from paneldyn.gmm.engine.scheme import LEVEL, TRANSFORMED, Form, Scheme
from paneldyn.panel.grid import shift

_ZERO = np.zeros((1, 1))


class Equations:
    """The rows of one block: the dates of the transformed equation, then those of the level one.

    Parameters
    ----------
    grids : sequence of ndarray, optional
        Filter these in place of the scheme's columns, on the same rows.

    Attributes
    ----------
    values : ndarray
        Rows by `scheme.columns` by entities, with zeros in the rows that are not used.
    used : ndarray
        Rows by entities.
    root_weights : ndarray or None
        Rows by entities. `values` and the instruments are both multiplied by these, so that
        every product of the two carries the weight once.
    """

    def __init__(
        self, scheme: Scheme, block: Block, grids: Sequence[FloatArray] | None = None
    ) -> None:
        self.scheme, self.block, self.clusters, self._grids = scheme, block, block.clusters, grids
        self.n_dates, self.n_entities = block.filled.shape
        self._samples: dict[frozenset[str], tuple[FloatArray, BoolArray]] = {}
        n_rows = scheme.n_equations * self.n_dates
        width = len(scheme.filtered if grids is None else grids)
        self._filtered = np.empty((n_rows, width, self.n_entities))
        self.values = self._filtered[:, : len(scheme.columns)] if grids is None else self._filtered
        self.used = np.empty((n_rows, self.n_entities), dtype=bool)
        # The levels come first, because the transform can often start from them.
        for equation, fill in [(LEVEL, self._level), (TRANSFORMED, self._transformed)]:
            if equation < scheme.n_equations:
                self.used[self.rows(equation)] = fill(self._filtered[self.rows(equation)])
        self.root_weights = None if block.weights is None else self._root_weights()
        if self.root_weights is not None:
            self.values = self.values * self.root_weights[:, None]

    def sample(
        self, required: frozenset[str], out: FloatArray | None = None
    ) -> tuple[FloatArray, BoolArray]:
        """Return the unfiltered columns, zero outside the rows that have all of `required`."""
        if required not in self._samples:
            known, columns = self.block.known(required), self._grids
            if columns is None:
                grids = self.block.grids
                columns = [grids[n] if n in required else _ZERO for n in self.scheme.filtered]
            self._samples[required] = _stack_where(columns, known, out), known
        return self._samples[required]

    def _transformed(self, out: FloatArray) -> BoolArray:
        scheme, block = self.scheme, self.block
        values, known = self._with_effects(*self.sample(scheme.required[TRANSFORMED]))
        if scheme.transform == "fd":
            filtered = deviations.differences(values, known, scheme.order, out)[1]
            used = block.in_subset(filtered)
            if unfiltered := scheme.needed(("unfiltered",), TRANSFORMED):
                used = used & block.known(unfiltered)
            if used is not filtered:
                deviations.clear_rows(out, used)
            return used
        # As in xtabond2, a row that lacks only an instrument of the level equation keeps its
        # deviation, but is left out of the means.
        basis = None if scheme.every == scheme.required[TRANSFORMED] else block.known(scheme.every)
        basis = basis if basis is None else basis & known
        values, filtered = deviations.forward(values, known, scheme.order, basis)
        used = block.in_subset(filtered)
        if scheme.needs_backward:
            used = used & self._backward[1]
        if used is not filtered:
            deviations.clear_rows(values, used)
        out[0], out[1:] = 0.0, values[:-1]
        return shift(used, 1, False)

    def _with_effects(self, values: FloatArray, known: BoolArray) -> tuple[FloatArray, BoolArray]:
        """In level GMM, keep only the rows whose time effect the level equation estimates."""
        scheme = self.scheme
        if scheme.groups and scheme.levels and scheme.first_instrumented == LEVEL:
            known = known & self.used[self.rows(LEVEL)]
        elif scheme.effect_dates is not None:
            known = known & scheme.effect_dates[:, None]
        else:
            return values, known
        return values * known[:, None], known

    def _level(self, out: FloatArray) -> BoolArray:
        required, covariance = self.scheme.required[LEVEL], self.scheme.level_covariance
        if covariance is None and self.block.kept is None:
            return self.sample(required, out)[1]
        values, known = self.sample(required)
        used = self.block.in_subset(known if covariance is None else after_first(known))
        np.multiply(values, used[:, None], out=out)
        if covariance is not None:
            out[:] = forward_whiten(out, used, covariance)
        return used

    @cached_property
    def _backward(self) -> tuple[dict[str, FloatArray], BoolArray]:
        names = self.scheme.needed(("backward",))
        known = self.sample(self.scheme.required[TRANSFORMED])[1]
        stacked = _stack_where([self._centred(name) for name in names], known)
        filtered, kept = deviations.backward(stacked, known, self.scheme.order)
        return dict(zip(names, filtered.swapaxes(0, 1), strict=True)), kept

    def _centred(self, name: str) -> FloatArray:
        grid, centres = self.block.grids[name], self.scheme.centres
        return grid - centres[name] if centres and name in centres else grid

    @cached_property
    def _observations(self) -> BoolArray:
        return self.block.in_subset(self.block.known(self.scheme.own))

    @cached_property
    def dated_root_weights(self) -> FloatArray | None:
        """The roots of the observations' weights, as dates by entities; 1 on other rows."""
        weights = self.block.weights
        return None if weights is None else np.sqrt(np.where(self._observations, weights, 1.0))

    def _root_weights(self) -> FloatArray:
        """Give each row the weight of the date at which it is stored, as xtabond2 does.

        A forward deviation stored at a date with no observation takes the weight of its own date.
        """
        level = transformed = np.asarray(self.dated_root_weights)
        if self.scheme.delay:
            transformed = np.where(self._observations, level, shift(level, 1, 1.0))
        return np.vstack([transformed, level][: self.scheme.n_equations])

    def rows(self, equation: int) -> slice:
        """Return the rows of one equation."""
        return slice(equation * self.n_dates, (equation + 1) * self.n_dates)

    def counted(self) -> BoolArray:
        """Mark the rows that count as observations, each at its own date.

        They are the level rows if there are any, else the transformed rows, as in xtabond2.
        """
        if self.scheme.levels:
            return self.used[self.rows(LEVEL)]
        return shift(self.used, -self.scheme.delay, False)

    def write_series(self, column: str, form: Form, equation: int, out: FloatArray) -> None:
        """Write an instrument's series, dates by entities, with zeros where it is missing."""
        if form == "filtered":
            out[:] = self._filtered[self.rows(equation), self.scheme.filtered.index(column)]
            return
        values = self._backward[0][column] if form == "backward" else self._centred(column)
        if form in ("sample_level", "sample_difference"):
            required = self.scheme.required[TRANSFORMED if form == "sample_level" else LEVEL]
            values = np.where(self.sample(required)[1], values, np.nan)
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
        """Return the columns in differences, on which serial correlation is tested.

        They are multiplied by `dated_root_weights`.
        """
        if self.scheme.transform == "fd":
            return self.values[self.rows(TRANSFORMED)]
        # The effect of a group and date is estimated only if one of its rows entered the filter.
        required = self.scheme.required[TRANSFORMED] if self.scheme.groups else self.scheme.own
        values, known = self._with_effects(*self.sample(required))
        columns = values[:, : self.values.shape[1]]
        # The fit need not determine the effect of a date outside the subset, or of a group's date
        # that has no backward deviation.
        known = self.block.in_subset(known)
        if self.scheme.groups and self.scheme.needs_backward:
            known = known & self._backward[1]
        changes = deviations.differences(columns, known, self.scheme.order)[0]
        roots = self.dated_root_weights
        return changes if roots is None else changes * roots[:, None]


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
