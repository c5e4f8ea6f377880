"""Decide which regressors can be estimated, and refuse a model that is not identified."""

from __future__ import annotations

import numpy as np

from paneldyn._linalg import independent_columns, orthogonal_basis, residual_basis
from paneldyn._typing import FloatArray
from paneldyn.core.time_effects import EffectDates
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.formula.names import split_name
from paneldyn.formula.spec import INTERCEPT
from paneldyn.gmm.engine.absorption import SparseInverse
from paneldyn.gmm.engine.moments import Moments
from paneldyn.gmm.engine.scheme import LEVEL, TRANSFORMED

_UNREACHED = 1e-7


def effect_dates(moments: Moments) -> EffectDates:
    """Find the dates whose time effects the rows of a GMM problem determine."""
    design, scheme = moments.source.design, moments.scheme
    columns = scheme.columns, moments.regressor_gram
    return EffectDates.of(design, *columns, scheme.order, scheme.levels, scheme.date_dummies)


def _regressor_factor(moments: Moments) -> FloatArray:
    assert moments.factors is not None
    return np.vstack(moments.factors[moments.scheme.first_instrumented :])


def regressor_basis(moments: Moments, columns: list[int]) -> tuple[FloatArray, FloatArray]:
    """Return `Estimation.basis`, and the lengths of the columns that it gives."""
    if moments.factors is None:
        return np.eye(len(columns)), np.sqrt(np.diag(moments.sums.ww.sum(axis=0))[columns])
    factor = _regressor_factor(moments)[:, columns]
    basis = orthogonal_basis(factor)
    return basis, np.linalg.norm(factor @ basis, axis=0)


def _independent_regressors(moments: Moments, candidates: list[int]) -> list[int]:
    """Keep the regressors that the earlier ones do not span, with sets of dummies taken first.

    A series that such a set spans would otherwise stand in for one of its dummies, and get a
    coefficient that means nothing.
    """
    names = moments.scheme.columns
    order = sorted(candidates, key=lambda j: not _is_dummy(names[j]))
    if moments.factors is None:
        return sorted(independent_columns(moments.regressor_gram, order))
    floors = moments.floors_of([names[j] for j in order])
    is_kept = residual_basis(_regressor_factor(moments)[:, order], floors)[1]
    return sorted(np.compress(is_kept, order).tolist())


def _is_dummy(name: str) -> bool:
    return name == INTERCEPT or all(level for _, level in split_name(name))


def select_regressors(moments: Moments) -> tuple[list[int], dict[str, str]]:
    """Return the positions of the usable regressors in the scheme's columns, and the others."""
    scheme = moments.scheme
    names, first = scheme.columns, len(scheme.dependents)
    _require_rows(moments)
    gram = moments.regressor_gram
    vanished = moments.has_vanished(np.diag(gram), names)
    flat = "constant within each entity" if scheme.order == 1 else "a line within each entity"
    if scheme.groups:
        flat += ", once the effects by group and date are taken out"
    if moments.has_vanished(np.diag(moments.sums.ww[0]), names)[:first].any():
        raise PanelDataError(
            f"The dependent variable ({listing(scheme.dependents)}) is {flat}, so the filter "
            "leaves nothing to explain. Use a dependent variable that varies over time."
        )
    kept = _independent_regressors(
        moments, [j for j in range(first, len(names)) if not vanished[j]]
    )
    removed = "zero in the sample" if scheme.levels else f"removed by the filter ({flat})"
    if scheme.groups:
        removed = f"absorbed by {listing(name for name, _ in scheme.groups)}"
        removed += "" if scheme.levels else " and the entity effects"
    dropped = {
        names[j]: removed if vanished[j] else "collinear with the other regressors"
        for j in range(first, len(names))
        if j not in kept
    }
    if not kept:
        causes = listing(f"{name} is {cause}" for name, cause in dropped.items())
        causes = causes or "the formula has no regressor"
        raise IdentificationError(
            f"There is nothing to estimate: {causes}. Add a regressor that varies within entities."
        )
    return kept, dropped


def _require_rows(moments: Moments) -> None:
    if moments.sums.row_counts.sum(axis=1).all():
        return
    scheme = moments.scheme
    needed = 1 + scheme.order * (1 + scheme.needs_backward)
    kind = "consecutive dates" if scheme.transform == "fd" else "dates"
    variables = dict.fromkeys([*scheme.columns, *sorted(scheme.required[0])])
    shown = [name for name in variables if not name.startswith(("Intercept", "TimeEffects["))]
    raise PanelDataError(
        f"Too few dates: the filters need an entity with {needed} {kind} at which "
        f"{listing(shown, 10)} are all known, and there is none. If the dates are spaced as "
        "you expect (freq=), use fewer lags."
    )


def require_identified(moments: Moments, columns: list[int], basis: FloatArray) -> None:
    """Raise, naming the regressors at fault, unless the instruments determine them all.

    `basis` combines the regressors into columns of unit length that are far from collinear.
    """
    _require_instrumented_effects(moments)
    names = np.array(moments.scheme.columns)[columns]
    reached = moments.root @ moments.sums.zw[:, columns] @ basis
    square = np.vstack([reached, np.zeros((max(len(columns) - len(reached), 0), len(columns)))])
    _, singular, directions = np.linalg.svd(square, full_matrices=False)
    if singular[-1] > _UNREACHED:
        return
    at_fault = np.abs(directions[singular <= _UNREACHED]).max(axis=0) > 1e-6
    groups = dict.fromkeys(item.group for item in moments.scheme.instruments)
    raise IdentificationError(
        f"The model is under-identified: {moments.n_instruments} usable instrument columns, from "
        f"{listing(groups) or 'no terms'}, do not determine the {len(columns)} coefficients; "
        f"{listing(names[at_fault], 10)} cannot be told apart. With a bar, every regressor but "
        "the lags of the dependent variable needs an instrument or a role: exog(x), pred(x) or "
        "endog(x)."
    )


def _require_instrumented_effects(moments: Moments) -> None:
    """Refuse effects that instrument the level equation alone, if some appear only in the other."""
    scheme, absorption = moments.scheme, moments.absorption
    if absorption is None or scheme.effect_equations != (LEVEL,):
        return
    is_system = scheme.first_instrumented == TRANSFORMED
    if is_system and SparseInverse(sum(absorption.dd)).rank > moments.n_effects:
        raise IdentificationError(
            f"Some effects of {listing(name for name, _ in scheme.groups)} are in transformed rows "
            "and in no level row, as at the edge of a subset or under a level filter, so "
            "eq='level' leaves them without an instrument. Take those effects out of iv()."
        )
