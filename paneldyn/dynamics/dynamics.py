"""Write a model in lag polynomials: A(L) y = B_1(L) x_1 + B_2(L) x_2 + ... + error.

The coefficients of A and B are linear in the parameters. So ``y ~ L.y + x + L.x`` and its
error-correction form ``D.y ~ L.y + L.x + D.x`` give the same polynomials, and with them the same
long run B(1) / A(1), the same responses B(L) / A(L) and the same roots.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.design import Design
from paneldyn.dynamics import stability
from paneldyn.dynamics.distributed_lags import DistributedLag, sort_columns
from paneldyn.errors import FormulaError
from paneldyn.formula import Term
from paneldyn.formula.lags import Scope


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The lag polynomials of a model with one dependent variable.

    The methods take the parameters in the order of `names`, as a vector or as parameters by
    entities.

    Attributes
    ----------
    dependent : DistributedLag
        y. Its columns are `left`, the one on the left of the formula, and the lags on the right.
    regressors : tuple of DistributedLag
        The other variables.
    nonlinear : tuple of Term
        The terms that are nonlinear in y. If there are any, A(L) describes only a part of the
        dynamics.
    """

    names: tuple[str, ...]
    left: str
    dependent: DistributedLag
    regressors: tuple[DistributedLag, ...]
    nonlinear: tuple[Term, ...]

    @cached_property
    def own(self) -> FloatArray:
        """The weight of each lag of y on the left, so that A = `own` - `feedback` @ params."""
        return self.dependent.loadings([self.left])[:, 0]

    @cached_property
    def feedback(self) -> FloatArray:
        """The weight of each lag of y in each regressor, as lags by parameters."""
        return self.dependent.loadings(self.names)

    @cached_property
    def sums(self) -> FloatArray:
        """The matrix that gives B(1) for each of the `lasting` variables, by parameters."""
        sums = [variable.loadings(self.names).sum(axis=0) for variable in self.lasting]
        return np.reshape(sums, (len(sums), len(self.names)))

    @property
    def variables(self) -> tuple[DistributedLag, ...]:
        """The dependent variable, and then the regressors."""
        return (self.dependent, *self.regressors)

    @property
    def lasting(self) -> list[DistributedLag]:
        """The regressors that have a long-run effect."""
        return [variable for variable in self.regressors if not variable.is_transitory]

    @property
    def labels(self) -> list[str]:
        """The rows of `long_run`."""
        return [variable.label for variable in self.lasting]

    @property
    def lag_columns(self) -> list[str]:
        """The regressors that are linear in lags (or leads) of y."""
        return [name for name in self.dependent.columns if name != self.left]

    @property
    def is_dynamic(self) -> bool:
        """Whether any regressor is made from y."""
        return bool(self.lag_columns or self.nonlinear)

    @property
    def is_cumulative(self) -> bool:
        """Whether the left side adds y up over several dates, as in a local projection.

        The roots of A(L) then lie near the unit circle, however fast the shocks die out.
        """
        left = self.dependent.columns[self.left]
        return left.span > 0 and not left.is_change

    @property
    def is_autoregression(self) -> bool:
        """Whether y enters the right side only linearly, and only by its past."""
        columns = self.dependent.columns
        return not self.nonlinear and all(columns[name].first > 0 for name in self.lag_columns)

    def require_linear(self) -> None:
        """Raise if the long run depends on the level of y."""
        if self.nonlinear:
            raise FormulaError(
                f"With {self.nonlinear[0]} among the regressors the long run is not one number. "
                "Use margins(..., long_run=True), with the values that interest you in at=."
            )

    def polynomial(self, params: np.ndarray) -> np.ndarray:
        """Return the coefficients of A(L), lag by lag."""
        return (self.own - (self.feedback @ params).T).T

    def weights(self, params: FloatArray) -> FloatArray:
        """Return the weights of lags 1, 2, ... in the equation solved for y."""
        polynomial = self.polynomial(params)
        with np.errstate(divide="ignore", invalid="ignore"):
            return -polynomial[1:] / polynomial[0]

    def is_stable(self, params: FloatArray) -> bool:
        """Say whether shocks die out, so that there is a long run."""
        return stability.is_stable(self.weights(params), leads=-self.dependent.first)

    def long_run(self, params: np.ndarray) -> np.ndarray:
        """Return B(1) / A(1) for each of the `lasting` regressors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.sums @ params / self.polynomial(params).sum(axis=0)

    def towards_levels(self) -> FloatArray | None:
        """Return c such that the left side plus the regressors times c is y at lag 0 alone.

        The model in levels has the parameters of this one plus c: for ``D.y ~ L.y``, c is 1.
        None if there is no such c, as in ``D.y ~ L2.y``, which restricts the first lag.
        """
        if not self.is_autoregression or self.dependent.shared:
            return None
        shift = np.linalg.lstsq(self.feedback[1:], -self.own[1:], rcond=None)[0].round(12)
        return shift if np.allclose(self.feedback[1:] @ shift, -self.own[1:]) else None


def read_dynamics(design: Design, names: Iterable[str] | None = None) -> Dynamics:
    """Read the lags of the parameters `names`; by default, of all the regressors."""
    names = tuple(design.regressors if names is None else names)
    estimated, spec = set(names), design.spec
    columns = tuple(
        (name, term)
        for term in spec.regressors
        for name in design.columns[term]
        if name in estimated
    )
    left = design.dependents[0], spec.dependents[0]
    return _read((left, *columns), names, design.memory.scope)


@lru_cache(maxsize=256)
def _read(columns: tuple[tuple[str, Term], ...], names: tuple[str, ...], scope: Scope) -> Dynamics:
    (dependent, *regressors), nonlinear = sort_columns(dict(columns), scope)
    return Dynamics(names, columns[0][0], dependent, tuple(regressors), tuple(nonlinear))
