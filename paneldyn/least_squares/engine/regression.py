"""Ordinary and two-stage least squares, from cross products that are net of all effects.

By the Frisch-Waugh-Lovell theorem the slopes, the residuals and their covariances are those of the
regression with every effect written out as a dummy. A tilde marks a column net of the effects.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from paneldyn._linalg import COLLINEAR, VANISHED
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.least_squares.engine.absorbed_effects import AbsorbedEffects
from paneldyn.least_squares.engine.rows import Equation, Rows, Source, cross, dense, gram
from paneldyn.least_squares.engine.shared_effects import DateEffects, GroupEffects

# If the shared effects leave less than this share of a column's squares, subtracting sums would
# lose digits, so its rows are taken again.
_CANCELLED = 1e-3
# Below this eigenvalue of the columns' correlations, cross products would lose too many digits, as
# with powers of the year. The rows are then taken again, for a QR factor.
_ILL_CONDITIONED = 1e-6
# The shared effects span a column if they leave less than this share of its squares. Without entity
# effects a column still has its mean, so a far smaller share can be true variation.
_SPANNED, _SPANNED_WITH_MEAN = 1e-14, 1e-22
# A column has a large mean if its spread is below this share of its size.
_LARGE_MEAN = 0.1
_UNREACHED = 1e-7
# Past both limits, the time effects are cheaper to solve for by entities than by dates.
_MANY_DATES, _DATES_PER_ENTITY = 100, 4
COLLINEAR_CAUSE = "collinear with the other regressors"


class Totals(NamedTuple):
    """Sums over entities. W holds the equation's columns.

    Attributes
    ----------
    ww, dw, dd : ndarray
        W'MW, D'MW and D'MD; the last may be sparse, and is empty beside absorb().
    cell_weights : ndarray
        The diagonal of D'D.
    entity_effects : int
        The rows that the entities' own effects use up.
    spreads : list
        For each partition: its weight, the mean of y, and the squares of y about that mean.
    overlaps : list
        Q'D of each partition, if D holds the dates and those are many beside its entities.
    """

    ww: FloatArray
    dw: FloatArray
    dd: Any
    cell_weights: FloatArray
    date_rows: IntArray
    entities: int
    entity_effects: int
    spreads: list[tuple[float, float, float]]
    overlaps: list[FloatArray]


def has_many_dates(equation: Equation, n_entities: int, n_dates: int) -> bool:
    """Say whether there are time effects, and far more of them than entities."""
    is_long = n_dates > max(_DATES_PER_ENTITY * n_entities, _MANY_DATES)
    return equation.shared == "dates" and is_long


def _less(matrix: Any, other: Any) -> Any:
    """Return a sparse matrix less another. If that one is an array, the result takes its place."""
    if not isinstance(other, np.ndarray):
        return matrix - other
    entries = matrix.tocoo()
    other *= -1
    np.add.at(other, (entries.row, entries.col), entries.data)
    return other


def _totals(rows: Rows) -> Totals:
    equation, values = rows.equation, rows.values
    dw: FloatArray = np.zeros((0, len(values)))
    dd, cell_weights = np.zeros((0, 0)), np.zeros(0)
    if rows.design.spec.absorbed:
        dw, cell_weights = cross(rows.dummies, values).T, rows.dummies.T @ rows.root
    elif equation.shared != "none":
        dw, dd = cross(rows.dummies, values).T, rows.dummy_products
        cell_weights = dd.diagonal()
        if equation.order:
            dd = _less(dd, gram(rows.overlap))
    overlaps = []
    if has_many_dates(equation, int(np.count_nonzero(rows.sizes)), rows.n_dates):
        is_used = (np.arange(equation.order)[:, None] < rows.sizes).ravel()
        overlaps = [dense(rows.overlap[np.flatnonzero(is_used)])]
    y = rows.read(rows.design.grids[equation.dependent]) * rows.root
    weight = float(rows.root @ rows.root)
    mean = float(y @ rows.root) / weight if weight else 0.0
    y -= mean * rows.root
    return Totals(
        values @ values.T,
        dw,
        dd,
        cell_weights,
        np.count_nonzero(rows.used, axis=1),
        int(np.count_nonzero(rows.sizes)),
        int(np.minimum(rows.sizes, equation.order).sum()),
        [(weight, mean, float(y @ y))],
        overlaps,
    )


class Combination(NamedTuple):
    """Weighted sums of the columns net of all effects, as a function of some rows.

    It holds no data, so it can be sent to the partitions of a Dask frame.
    """

    weights: FloatArray  # sums by columns
    effects: FloatArray  # sums by shared effects

    def __call__(self, rows: Rows) -> FloatArray:
        """Return the sums, as an array of sums by rows."""
        lines = self.weights @ rows.values
        if self.effects.shape[1]:
            for line, effects in zip(lines, self.effects, strict=True):
                line -= rows.demean(rows.dummies @ effects)
        return lines


def _net_products(columns: Combination, rows: Rows) -> tuple[FloatArray]:
    lines = columns(rows)
    return (lines @ lines.T,)


def triangular_factor(matrix: FloatArray) -> FloatArray:
    """Return R of the QR decomposition, which has the same cross products in fewer rows."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _net_factor(columns: Combination, rows: Rows) -> tuple[list[FloatArray]]:
    return ([triangular_factor(columns(rows).T)] if len(rows) else [],)


class Products:
    """The cross products of an equation's columns, net of all effects.

    Attributes
    ----------
    gram : ndarray
        W~'W~.
    factor : ndarray
        A square root F'F of `gram`. Regressions on its few rows equal those on all rows.
    coefficients : ndarray
        The coefficients of each column's regression on the shared effects, as effects by columns.
    absorbed : dict
        The columns of which the effects leave nothing, with the cause.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.equation = source, source.equation
        self.totals = totals = source.total(_totals)
        self.nobs = int(totals.date_rows.sum())
        self.weight = sum(weight for weight, _, _ in totals.spreads)
        self._require_rows()
        self.effects: DateEffects | GroupEffects | AbsorbedEffects
        if source.design.spec.absorbed:
            self.effects = AbsorbedEffects(source.rows, totals.cell_weights)
        elif self.equation.shared == "groups":
            self.effects = GroupEffects(totals.dd, totals.cell_weights)
        else:
            overlap = np.vstack(totals.overlaps) if self.has_many_dates else None
            self.effects = DateEffects(totals.dd, totals.cell_weights, self.equation.order, overlap)

        names, squares = self.equation.columns, np.diag(totals.ww)
        magnitudes = np.array([source.design.magnitudes[name] for name in names])
        is_live = squares > (VANISHED * magnitudes) ** 2 * self.weight
        self.coefficients = c = self.effects.solve(totals.dw * is_live, np.sqrt(squares))
        # This form of W'MW - W'MD A^- D'MW is wrong only by the square of an error in c.
        explained = c.T @ totals.dw
        self.gram: FloatArray = totals.ww - explained - explained.T + c.T @ self.effects.times(c)
        if (np.diag(self.gram) < _CANCELLED * squares).any():
            if source.design.spec.absorbed:
                self._refine(is_live)
            self.gram = source.total(partial(_net_products, self.combine(np.eye(len(names)))))[0]

        order = self.equation.order
        is_spanned = np.diag(self.gram) <= (_SPANNED if order else _SPANNED_WITH_MEAN) * squares
        removed = f"removed by the filter ({self.flat})" if order else "zero in the sample"
        by_effects = COLLINEAR_CAUSE
        if source.design.spec.absorbed:
            by_effects = f"removed by the effects ({listing(source.design.groups)})"
        self.absorbed = {
            name: by_effects if live else removed
            for name, live, spanned in zip(names, is_live, is_spanned, strict=True)
            if spanned or not live
        }
        if order and not is_live[0]:
            raise PanelDataError(
                f"The dependent variable ({names[0]}) is {self.flat}, so the filter leaves "
                "nothing to explain."
            )
        self._sizes = magnitudes * np.sqrt(self.weight)
        self.factor, self._is_well_conditioned = self._square_root(is_live & ~is_spanned)

    def _refine(self, is_live: BoolArray) -> None:
        """Take out what the iterations left of the effects, which may be all that is left."""
        rows = self.source.rows
        lines = np.array([rows.demean(line) for line in self.combine(np.diag(1.0 * is_live))(rows)])
        right, lengths = cross(rows.dummies, lines).T, np.linalg.norm(lines, axis=1)
        self.coefficients += self.effects.solve(right, lengths)

    def _square_root(self, is_kept: BoolArray) -> tuple[FloatArray, bool]:
        """Return `factor`, and whether the columns are far from collinear."""
        lengths = np.sqrt(np.maximum(np.diag(self.gram), 0.0)) * is_kept
        scale = np.where(lengths > 0, lengths, np.inf)
        correlations = self.gram / scale / scale[:, None]
        np.fill_diagonal(correlations, 1.0)
        if np.linalg.eigvalsh(correlations[1:, 1:]).min(initial=1.0) > _ILL_CONDITIONED:
            values, vectors = np.linalg.eigh(correlations)
            return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * lengths, True
        (parts,) = self.source.total(partial(_net_factor, self.combine(np.diag(1.0 * is_kept))))
        return triangular_factor(np.vstack(parts)), False

    @property
    def has_many_dates(self) -> bool:
        """Whether there are time effects, and far more of them than entities."""
        return has_many_dates(self.equation, self.totals.entities, len(self.totals.date_rows))

    @property
    def flat(self) -> str:
        """Describe a column that the entity effects remove entirely, for a message."""
        return f"{'a line' if self.equation.order == 2 else 'constant'} within each entity"

    def _require_rows(self) -> None:
        if self.nobs > self.totals.entity_effects:
            return
        names, order = listing(self.equation.columns, 10), self.equation.order
        if not self.nobs:
            raise PanelDataError(f"The sample is empty: no row has all of {names}.")
        raise PanelDataError(
            f"Too few dates: the effects need an entity with {order + 1} dates at which {names} "
            "are all known, and there is none. Use fewer lags or a longer panel, or check the "
            "step of the calendar (freq=)."
        )

    def combine(self, weights: FloatArray) -> Combination:
        """Return the function that gives `weights` @ W~' for some rows."""
        return Combination(weights, weights @ self.coefficients.T)

    def places(self, names: Sequence[str]) -> list[int]:
        """Find some columns among the equation's."""
        return [self.equation.columns.index(name) for name in names]

    def independent(self, names: Sequence[str]) -> list[str]:
        """Keep each column that the effects, and the columns before it, do not span."""
        live = [name for name in names if name not in self.absorbed]
        if self._is_well_conditioned:
            return live
        basis = np.zeros((len(live), len(self.factor)))
        kept: list[str] = []
        for name, j in zip(live, self.places(live), strict=True):
            rest, done = self.factor[:, j], basis[: len(kept)]
            for _ in range(2):  # the second sweep removes the rounding error of the first
                rest = rest - done @ rest @ done
            if (length := np.linalg.norm(rest)) > self._tolerance(j):
                basis[len(kept)] = rest / length
                kept.append(name)
        return kept

    def _tolerance(self, place: int) -> float:
        """Return the length below which what the others leave of a column counts as nothing.

        The powers of a variable with a large mean are close to collinear, but are not so. Their
        tolerance is narrower, down to the rounding error of their values.
        """
        length, size = np.sqrt(self.gram[place, place]), self._sizes[place]
        narrowing = (length / max(_LARGE_MEAN * size, length)) ** 2
        return float(max(np.sqrt(COLLINEAR) * narrowing * length, VANISHED / 10 * size))

    @property
    def total_squares(self) -> float:
        """The squares of the dependent variable about its overall mean."""
        weights, means, squares = np.transpose(self.totals.spreads)
        return float(squares.sum() + weights @ (means - weights @ means / self.weight) ** 2)


def _orthonormal(columns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return an orthonormal basis of some columns, and the triangle that turns them into it."""
    basis, triangle = np.linalg.qr(columns)
    return basis, np.linalg.inv(triangle)


class Regression:
    """The 2SLS regression of one column on others; OLS if they are their own instruments.

    With R'R the inverse of Z~'Z~, the slopes are least squares of RZ~'y~ on RZ~'X~.

    Attributes
    ----------
    names, instruments : list of str
        The regressors and the instruments that are used. The exogenous regressors come first
        among the instruments.
    dropped : dict
        The other columns, with the cause.
    bread : ndarray
        (X~'Z~ (Z~'Z~)^-1 Z~'X~)^-1.
    half : ndarray
        H, with HH' the `bread`.
    basis : ndarray
        The weights of the columns in an orthonormal basis of the regressors' fit on Z~.
    root : ndarray
        R, of instruments by the equation's columns. It is triangular in the instruments.
    whitened : ndarray
        RZ~'W~.
    projection : ndarray
        P, of slopes by the equation's columns. A row's influence on the slopes is P w~ e.
    residual_weights : ndarray
        The weights of the columns in the residual e.
    surplus : ndarray
        The weights of the columns in the orthonormal instruments that the slopes do not use up.
    """

    def __init__(
        self,
        products: Products,
        dependent: str,
        regressors: Sequence[str],
        instruments: Sequence[str] | None = None,
    ) -> None:
        self.products, self.dependent = products, dependent
        # A category's dummies go first: a series that they span has no coefficient of its own.
        dummies = [name for name in products.equation.dummies if name in regressors]
        kept = set(products.independent(list(dict.fromkeys([*dummies, *regressors]))))
        self.names = self.instruments = [name for name in regressors if name in kept]
        self.dropped = {
            name: products.absorbed.get(name, COLLINEAR_CAUSE)
            for name in regressors
            if name not in self.names
        }
        if instruments is not None:
            exogenous = [name for name in self.names if name in instruments]
            others = [name for name in instruments if name not in exogenous]
            kept = set(products.independent([*exogenous, *others]))
            self.instruments = [*exogenous, *(name for name in others if name in kept)]
            for name in others:
                if name not in self.instruments and name not in self.dropped:
                    cause = products.absorbed.get(name, COLLINEAR_CAUSE)
                    self.dropped[name] = cause.replace("regressors", "instruments")
        self._solve()

    @classmethod
    def of(cls, source: Source) -> Regression:
        """Estimate the source's own equation."""
        equation = source.equation
        return cls(Products(source), equation.dependent, equation.regressors, equation.instruments)

    def _solve(self) -> None:
        products, k = self.products, len(self.names)
        factor, (y,) = products.factor, products.places([self.dependent])
        x, z = products.places(self.names), products.places(self.instruments)
        (of_x, to_x), (of_z, to_z) = _orthonormal(factor[:, x]), _orthonormal(factor[:, z])
        self.root = np.zeros((len(z), factor.shape[1]))
        self.root[:, z], self.whitened = to_z.T, of_z.T @ factor
        # The singular values are the canonical correlations of regressors and instruments.
        left, singular, right = np.linalg.svd(of_z.T @ of_x)
        directions = to_x @ right.T
        self._require_identified(singular, directions.T * np.linalg.norm(factor[:, x], axis=0))
        self.half, self.basis = directions / singular, left[:, :k].T @ self.root
        self.bread, self.projection = self.half @ self.half.T, self.half @ self.basis
        moments = left.T @ self.whitened[:, y]
        self.move_to(self.half @ moments[:k])
        self.surplus = left[:, k:].T @ self.root
        self.misfit = moments[k:]  # the moments that remain at the estimate

    def _require_identified(self, singular: FloatArray, directions: FloatArray) -> None:
        reached = int(np.count_nonzero(singular > _UNREACHED))
        if reached == len(self.names):
            return
        is_at_fault = np.abs(directions[reached:]).max(axis=0) > 1e-6
        at_fault = [name for name in np.array(self.names)[is_at_fault] if name in self.endogenous]
        lost = "".join(f" {name} is {cause}." for name, cause in self.dropped.items())
        raise IdentificationError(
            f"The model is under-identified: the excluded instruments "
            f"({listing(self.excluded, 10) or 'none'}) do not determine the coefficients of "
            f"{listing(at_fault, 10)}.{lost} 2SLS uses exactly the instruments written, so list "
            "the exogenous regressors in iv() too."
        )

    def move_to(self, slopes: FloatArray) -> None:
        """Take these slopes as the estimate, with their residuals."""
        self.slopes, self.residual_weights = slopes, self.weights_at(slopes)
        self.ssr = float(np.sum((self.products.factor @ self.residual_weights) ** 2))

    def weights_at(self, slopes: FloatArray) -> FloatArray:
        """Return the weights of the columns in the residual at any slopes."""
        weights = np.zeros(len(self.products.gram))
        weights[self.products.places([self.dependent, *self.names])] = [1.0, *-slopes]
        return weights

    @property
    def endogenous(self) -> list[str]:
        """The regressors that are not among the instruments."""
        return [name for name in self.names if name not in self.instruments]

    @property
    def excluded(self) -> list[str]:
        """The instruments that are not among the regressors."""
        return [name for name in self.instruments if name not in self.names]

    @property
    def variance_rows(self) -> int:
        """The rows that the entity effects leave."""
        return self.products.nobs - self.products.totals.entity_effects

    @property
    def df_resid(self) -> int | None:
        """The rows less the slopes and all effects; None if those are too many to count."""
        with suppress(IdentificationError):
            return self.variance_rows - self.n_coefficients
        return None

    @property
    def n_coefficients(self) -> int:
        """The slopes and the shared effects, as they would count if written out as dummies."""
        return len(self.names) + self.products.effects.rank

    def require_degrees_of_freedom(self) -> None:
        """Raise if the effects and the regressors leave no degrees of freedom."""
        # An upper bound on the rank of the effects is cheap, and settles most cases.
        spare = self.variance_rows - len(self.names) - self.products.effects.most_rank
        if spare < 1 and self.variance_rows <= self.n_coefficients:
            effects = "entity effects" if self.products.equation.order else "effects"
            raise IdentificationError(
                f"The {effects} and the regressors leave no degrees of freedom. Use fewer "
                "regressors or more dates."
            )


class CorrectedRegression(Regression):
    """An OLS regression on rows in memory, which a subclass moves to slopes with less bias.

    Attributes
    ----------
    uncorrected : ndarray
        The slopes of least squares.
    """

    def __init__(self, source: Source) -> None:
        super().__init__(Products(source), source.equation.dependent, source.equation.regressors)
        self.require_degrees_of_freedom()
        self.uncorrected = self.slopes

    def corrected_scores(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Return h, as slopes by rows, and e. A row's influence on the slopes is h e."""
        raise NotImplementedError
