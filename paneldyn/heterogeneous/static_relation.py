"""The check that a formula is a long-run relation in levels, to which a method adds the lags."""

from __future__ import annotations

from paneldyn.design import Design
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.hidden_lags import hidden_lags
from paneldyn.errors import FormulaError, listing


def require_static(design: Design, about_lags: str) -> None:
    """Refuse lags of y, a variable at several lags, and categories.

    `about_lags` is a sentence for the error, on how the method treats the dynamics.
    """
    if not design.regressors:
        raise FormulaError("A long-run relation needs a regressor, as in 'y ~ x'.")
    if coded := [term for term in design.spec.regressors if design.columns[term] != (str(term),)]:
        raise FormulaError(
            f"Remove {listing(coded)}, which is not one series of numbers: a long-run relation "
            "holds between series, and each entity has its own intercept."
        )
    dynamics = read_dynamics(design)
    _refuse_lags_of_y([*dynamics.lag_columns, *map(str, dynamics.nonlinear)], design, about_lags)
    if repeated := [x for x in dynamics.regressors if len(x.columns) > 1]:
        raise FormulaError(
            f"Write {repeated[0].name} once, in place of {listing(repeated[0].columns)}: the "
            f"formula is the long-run relation alone. {about_lags}"
        )


def refuse_hidden_lags(design: Design, about_lags: str) -> None:
    """Search the data for a regressor that is a lag of y made by hand, and refuse it."""
    _refuse_lags_of_y(hidden_lags(design, read_dynamics(design)), design, about_lags)


def _refuse_lags_of_y(columns: list[str], design: Design, about_lags: str) -> None:
    if columns:
        raise FormulaError(
            f"Remove {listing(columns)}: the formula is the long-run relation alone, with no lag "
            f"of {design.dependents[0]}. {about_lags}"
        )
