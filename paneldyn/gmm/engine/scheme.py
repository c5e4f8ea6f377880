"""What an estimator asks of the engine: its filters, its instruments and its first weight.

Rows are dated as in xtabond2: the forward deviation of date t is stored at t + 1, so that the
same lags are valid instruments under both transforms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.engine.limits import FEWER_VARIABLES

TRANSFORMED, LEVEL = 0, 1
EQUATION_NAMES = ("transformed", "level")

Form: TypeAlias = Literal[
    "level",  # the variable as it is
    "difference",  # its first difference
    "filtered",  # transformed as the equation is
    "unfiltered",  # as it is, at the date of the row before filtering
    "backward",  # its backward deviation, at that same date
    "sample_level",  # the level, and next the difference, from the estimation rows alone
    "sample_difference",
]
# Where an instrument in one of these forms is missing, the row is lost. Others are set to zero.
_STANDARD: tuple[Form, ...] = ("filtered", "unfiltered")
_FROM_SAMPLE: tuple[Form, ...] = ("backward", "sample_level", "sample_difference")


@dataclass(frozen=True)
class Instrument:
    """One form of one variable, at a range of lags.

    Attributes
    ----------
    group : str
        The term of the formula from which the instrument comes.
    equations : tuple of int
        The equations that it instruments. With two, they share columns, so `by_date` must be False.
    last : int or None
        None takes all lags from `first` on.
    by_date : bool
        Whether each date has columns of its own (GMM style), or all dates share them.
    """

    column: str
    group: str
    form: Form
    equations: tuple[int, ...] = (TRANSFORMED,)
    first: int = 0
    last: int | None = 0
    by_date: bool = False

    def source(self, equation: int) -> tuple[str, Form, int]:
        """Identify the series from which the lags are taken."""
        return self.column, self.form, equation if self.form in ("filtered", "unfiltered") else 0


@dataclass(frozen=True, eq=False)
class Scheme:
    """A linear GMM estimator, in terms of named columns.

    Attributes
    ----------
    dependents : tuple of str
        The dependent variables. In a VAR they all have the same regressors and instruments.
    regressors : tuple of str
        The regressors. If some are collinear, the later ones are dropped.
    order : int
        1 removes each entity's constant, 2 its trend.
    levels : bool
        Stack the level equation under the transformed one.
    level_covariance : ndarray or None
        The covariance over dates with which the level equation is filtered (FRE and KR).
    h : int
        xtabond2's choice of the errors' assumed covariance in the first step.
    needs_backward : bool
        Use only the rows that have a backward deviation.
    groups : tuple
        For each term of effects by group and date, the column that numbers the groups, and their
        count. These effects are absorbed, so they are not among the regressors or the instruments.
    effect_equations : tuple of int
        The equations in which the effects by group and date instrument themselves.
    effect_dates : ndarray or None
        In level GMM, the dates that have a time effect, if some have none. The transformed
        equation, which then only gives the error variance and the AR tests, uses these dates alone.
    centres : mapping or None
        What is subtracted from a column before its lags become instruments: a number, or one for
        each date, as dates by 1.
    date_dummies : mapping or None
        The regressors that are time effects written by hand, with the date of each.
    remedy : str
        The sentence with which a message tells the user how to get fewer instruments.
    """

    dependents: tuple[str, ...]
    regressors: tuple[str, ...]
    instruments: tuple[Instrument, ...]
    transform: Literal["fd", "fod"] = "fod"
    order: int = 1
    levels: bool = False
    level_covariance: FloatArray | None = None
    h: int = 2
    needs_backward: bool = False
    groups: tuple[tuple[str, int], ...] = ()
    effect_equations: tuple[int, ...] = ()
    effect_dates: BoolArray | None = None
    centres: Mapping[str, float | FloatArray] | None = None
    date_dummies: Mapping[str, int] | None = None
    remedy: str = FEWER_VARIABLES

    @property
    def columns(self) -> tuple[str, ...]:
        """The dependent variables, then the regressors."""
        return self.dependents + self.regressors

    @property
    def n_equations(self) -> int:
        """1, or 2 with the level equation."""
        return 1 + self.levels

    @property
    def first_instrumented(self) -> int:
        """The first equation that has instruments. Level GMM's transformed one has none."""
        return min((e for item in self.instruments for e in item.equations), default=TRANSFORMED)

    @property
    def delay(self) -> int:
        """How many dates after its own a transformed row is stored."""
        return int(self.transform == "fod")

    def needed(self, forms: tuple[Form, ...], equation: int | None = None) -> tuple[str, ...]:
        """List the variables that instrument in one of `forms`, in one equation or in any."""
        found = (
            item.column
            for item in self.instruments
            if item.form in forms and (equation is None or equation in item.equations)
        )
        return tuple(dict.fromkeys(found))

    @cached_property
    def filtered(self) -> tuple[str, ...]:
        """The columns, then the other variables that are filtered as they are."""
        return tuple(dict.fromkeys(self.columns + self.needed(("filtered",))))

    @cached_property
    def own(self) -> frozenset[str]:
        """The variables of the equation itself."""
        return frozenset(self.columns).union(name for name, _ in self.groups)

    @cached_property
    def every(self) -> frozenset[str]:
        """The variables that a row must have to enter the mean in a forward deviation."""
        return self.own.union(self.needed(_STANDARD + _FROM_SAMPLE))

    @cached_property
    def required(self) -> tuple[frozenset[str], frozenset[str]]:
        """The variables that a row must have before it enters the filter of each equation."""
        level = self.own.union(self.needed(_STANDARD, LEVEL))
        if self.transform == "fd":
            return self.own.union(self.needed(("filtered",), TRANSFORMED)), level
        transformed = self.own.union(self.needed(_STANDARD, TRANSFORMED), self.needed(_FROM_SAMPLE))
        return transformed, level if self.level_covariance is None else self.every

    def transform_matrix(self, n_dates: int, transform: str | None = None) -> FloatArray:
        """Return the matrix that transforms a series with no missing values."""
        if (transform or self.transform) == "fd":
            matrix = np.eye(n_dates) - np.eye(n_dates, k=-1)
        else:
            later = (n_dates - np.arange(n_dates))[:, None]
            deviation = np.eye(n_dates, k=-1) - np.triu(np.ones((n_dates, n_dates))) / later
            matrix = np.sqrt(later / (later + 1)) * deviation
        matrix[0] = 0.0
        return matrix

    def error_covariance(self, n_dates: int, span: int) -> FloatArray | None:
        """Return H for the stacked rows, or None for the identity.

        `span` counts the dates up to the last at which an entity of the sample has data.
        """
        is_linked = self.h == 3 and self.levels
        if self.h == 1 or (self.transform == "fod" and not is_linked):
            return None
        matrix = np.zeros((n_dates, n_dates))
        matrix[:span, :span] = self.transform_matrix(span)
        stacked = np.eye(self.n_equations * n_dates)
        if self.transform == "fd":
            stacked[:n_dates, :n_dates] = matrix @ matrix.T
        if is_linked:
            stacked[:n_dates, n_dates:], stacked[n_dates:, :n_dates] = matrix, matrix.T
        return stacked
