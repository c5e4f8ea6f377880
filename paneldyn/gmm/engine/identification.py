"""Decide which regressors can be estimated, and refuse a model that is not identified."""

from __future__ import annotations

import numpy as np

from paneldyn._linalg import independent_columns
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.gmm.engine.dummies import SparseInverse
from paneldyn.gmm.engine.large_means import blame_large_means
from paneldyn.gmm.engine.moments import Moments
from paneldyn.gmm.engine.scheme import LEVEL, TRANSFORMED

_UNREACHED = 1e-7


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
            "leaves nothing to explain."
        )
    kept = independent_columns(gram, [j for j in range(first, len(names)) if not vanished[j]])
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
        raise IdentificationError(f"There is nothing to estimate: {causes or 'add a regressor'}.")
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
        f"{listing(shown, 10)} are all known, and there is none. Use fewer lags or a longer "
        "panel, or check the step of the calendar (freq=)."
    )


def require_identified(moments: Moments, columns: list[int]) -> None:
    """Raise, naming the regressors at fault, unless the instruments determine them all."""
    _require_instrumented_effects(moments)
    names = np.array(moments.scheme.columns)[columns]
    lengths = np.sqrt(np.diag(moments.sums.ww.sum(axis=0))[columns])
    reached = moments.root @ moments.sums.zw[:, columns] / lengths
    square = np.vstack([reached, np.zeros((max(len(columns) - len(reached), 0), len(columns)))])
    _, singular, directions = np.linalg.svd(square, full_matrices=False)
    if singular[-1] > _UNREACHED:
        return
    at_fault = np.abs(directions[singular <= _UNREACHED]).max(axis=0) > 1e-6
    if blame := blame_large_means(moments, columns):
        raise IdentificationError(f"The model is under-identified. {blame}")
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
            "eq='level' leaves them without an instrument. Let them instrument both equations."
        )
