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

from paneldyn._linalg import COLLINEAR, VANISHED, independent_columns
from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.least_squares.engine.rows import Rows, Source, cross, gram
from paneldyn.least_squares.engine.shared_effects import DateEffects, GroupEffects

# If the shared effects leave less than this share of a column's squares, subtracting sums would
# lose digits, so its rows are taken again.
_CANCELLED = 1e-3
# Without entity effects a column still has its mean, so a small share can be true variation.
_ONLY_ROUNDING = 1e-16
_UNREACHED = 1e-7
COLLINEAR_CAUSE = "collinear with the other regressors"


class Totals(NamedTuple):
    """Sums over entities. W holds the equation's columns.

    Attributes
    ----------
    ww, dw, dd : ndarray
        W'MW, D'MW and D'MD; the last may be sparse.
    cell_weights : ndarray
        The diagonal of D'D.
    entity_effects : int
        The rows that the entities' own effects use up.
    spreads : list
        For each partition: its weight, the mean of y, and the squares of y about that mean.
    """

    ww: FloatArray
    dw: FloatArray
    dd: Any
    cell_weights: FloatArray
    date_rows: IntArray
    entities: int
    entity_effects: int
    spreads: list[tuple[float, float, float]]


def _totals(rows: Rows) -> Totals:
    equation, values = rows.equation, rows.values
    dw: FloatArray = np.zeros((0, len(values)))
    dd, cell_weights = np.zeros((0, 0)), np.zeros(0)
    if equation.shared != "none":
        dw, dd = cross(rows.dummies, values).T, rows.dummy_products
        cell_weights = dd.diagonal()
        if equation.order:
            dd = dd - gram(rows.overlap)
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


class Products:
    """The cross products of an equation's columns, net of all effects.

    Attributes
    ----------
    gram : ndarray
        W~'W~.
    coefficients : ndarray
        Those of each column's regression on the shared effects, as effects by columns.
    absorbed : dict
        The columns of which the effects leave nothing, with the cause.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.equation = source, source.equation
        self.totals = totals = source.total(_totals)
        self.nobs = int(totals.date_rows.sum())
        self.weight = sum(weight for weight, _, _ in totals.spreads)
        self._require_rows()
        self.effects: DateEffects | GroupEffects
        if self.equation.shared == "groups":
            self.effects = GroupEffects(totals.dd, totals.cell_weights)
        else:
            self.effects = DateEffects(totals.dd, totals.cell_weights, self.equation.order)

        names, squares = self.equation.columns, np.diag(totals.ww)
        magnitudes = np.array([source.design.magnitudes[name] for name in names])
        is_live = squares > (VANISHED * magnitudes) ** 2 * self.weight
        self.coefficients = c = self.effects.solve(totals.dw * is_live, np.sqrt(squares))
        # This form of W'MW - W'MD A^- D'MW is wrong only by the square of an error in c.
        explained = c.T @ totals.dw
        self.gram: FloatArray = totals.ww - explained - explained.T + c.T @ (self.effects.gram @ c)
        if (np.diag(self.gram) < _CANCELLED * squares).any():
            self.gram = source.total(partial(_net_products, self.combine(np.eye(len(names)))))[0]

        order = self.equation.order
        is_spanned = np.diag(self.gram) <= (COLLINEAR if order else _ONLY_ROUNDING) * squares
        removed = f"removed by the filter ({self.flat})" if order else "zero in the sample"
        self.absorbed = {
            name: COLLINEAR_CAUSE if live else removed
            for name, live, spanned in zip(names, is_live, is_spanned, strict=True)
            if spanned or not live
        }
        if self.equation.shared in ("constant", "dates") and not order:
            # More is left than the worst rounding of a mean can leave, so the column does vary.
            varies = np.diag(self.gram) > (self.nobs * np.finfo(float).eps) ** 2 * squares
            lost = (names[j] for j in np.flatnonzero(is_spanned & varies))
            self.absorbed |= dict.fromkeys(lost, "lost in the rounding of a large mean")
        if order and not is_live[0]:
            raise PanelDataError(
                f"The dependent variable ({names[0]}) is {self.flat}, so the filter leaves "
                "nothing to explain."
            )

    @property
    def flat(self) -> str:
        """What the entity effects remove whole."""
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
        live = self.places([name for name in names if name not in self.absorbed])
        return [self.equation.columns[j] for j in independent_columns(self.gram, live)]

    @property
    def total_squares(self) -> float:
        """The squares of the dependent variable about its overall mean."""
        weights, means, squares = np.transpose(self.totals.spreads)
        return float(squares.sum() + weights @ (means - weights @ means / self.weight) ** 2)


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
    basis : ndarray
        The weights of the columns in an orthonormal basis of the regressors' fit on Z~.
    root : ndarray
        R, of instruments by the equation's columns.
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
        self.names = self.instruments = products.independent(regressors)
        self.dropped = {
            name: products.absorbed.get(name, COLLINEAR_CAUSE)
            for name in regressors
            if name not in self.names
        }
        if instruments is not None:
            exogenous = [name for name in self.names if name in instruments]
            others = [name for name in instruments if name not in exogenous]
            self.instruments = products.independent([*exogenous, *others])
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
        gram, (y,) = products.gram, products.places([self.dependent])
        x, z = products.places(self.names), products.places(self.instruments)
        lengths = np.sqrt(np.maximum(np.diag(gram), 0.0))
        root = np.zeros((len(z), len(gram)))
        correlations = gram[np.ix_(z, z)] / np.outer(lengths[z], lengths[z])
        root[:, z] = np.linalg.inv(np.linalg.cholesky(correlations)) / lengths[z]
        self.root = root
        left, singular, right = np.linalg.svd(root @ gram[:, x] / lengths[x])
        self._require_identified(singular, right)
        half = right.T / singular / lengths[x, None]
        self.basis = left[:, :k].T @ root
        self.bread, self.projection = half @ half.T, half @ self.basis
        self.move_to(self.projection @ gram[:, y])
        self.surplus = left[:, k:].T @ root
        self.misfit = self.surplus @ gram[:, y]  # the moments that remain at the estimate

    def _require_identified(self, singular: FloatArray, directions: FloatArray) -> None:
        reached = int(np.count_nonzero(singular > _UNREACHED))
        if reached == len(self.names):
            return
        if not self.endogenous:
            raise IdentificationError(
                f"The regressors {listing(self.names, 10)} are too nearly collinear to be told "
                "apart. Centre their powers, or leave some out."
            )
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
        squares = self.residual_weights @ self.products.gram @ self.residual_weights
        self.ssr = max(float(squares), 0.0)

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
        """Raise if the fit is exact by its very counts."""
        # The bound spares most fits the rank of many effects.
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
