"""The common process of the augmented mean group (Eberhardt and Teal 2010).

The first stage pools D.y on D.x and a dummy for each date. The common process is the running sum
of the dummies' coefficients, from zero at the first date.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.heterogeneous.engine.least_squares import fit_entities
from paneldyn.heterogeneous.engine.regressions import Regressions, select_regressions

PROCESS = "CommonProcess"


def augmented_regressions(
    design: Design, fixed: list[str], is_imposed: bool, parts: int
) -> Regressions:
    """Return the entities' regressions with the common process, or those of y less the process.

    The process comes from the entities that remain, so a dropped entity has no influence.
    """
    y, kept = design.dependents[0], np.any(design.complete, axis=0)
    while True:
        process, absorbed = common_process(design, design.complete & kept)
        added = {y: design.grids[y] - process} if is_imposed else {PROCESS: process}
        magnitudes = design.magnitudes | {PROCESS: design.magnitudes[y]}
        augmented = replace(design, grids=design.grids | added, magnitudes=magnitudes)
        found = select_regressions(
            augmented, fixed if is_imposed else [*fixed, PROCESS], parts=parts
        )
        if not (kept & ~found.used).any():
            break
        kept &= found.used
    if absorbed:
        varying = select_regressions(design, fixed).slopes
        if confounded := [name for name in absorbed if name in varying]:
            raise IdentificationError(
                f"{listing(confounded)} changes alike in all entities, given the other "
                "regressors, so the common process of amg= absorbs its effect. Remove it from the "
                "formula."
            )
    return found


def common_process(design: Design, rows: BoolArray) -> tuple[FloatArray, list[str]]:
    """Return the process as a column of dates, and the regressors that the dummies absorb."""
    names = [*design.dependents, *design.regressors]
    has_change = rows[1:] & rows[:-1]
    counts = has_change.sum(axis=1)
    _require_links(design, rows, counts > 0)
    changes = np.where(has_change[:, None], np.diff(design.stack(names), axis=0), 0.0)
    date_means = changes.sum(axis=2) / np.maximum(counts, 1)[:, None]
    deviations = (changes - date_means[..., None]).swapaxes(1, 2)[has_change]
    magnitudes = np.array([design.magnitudes[name] for name in names])
    deviations *= np.abs(deviations).max(axis=0) > VANISHED * magnitudes
    everywhere = np.ones((len(deviations), 1), dtype=bool)
    pooled = fit_entities(deviations[:, :1], deviations[:, 1:, None], everywhere)
    date_effects = date_means[:, 0] - date_means[:, 1:] @ pooled.params[:, 0]
    absorbed = np.array(design.regressors)[~pooled.independent[:, 0]].tolist()
    return np.append(0.0, np.cumsum(date_effects))[:, None], absorbed


def _require_links(design: Design, rows: BoolArray, has_change: BoolArray) -> None:
    """Refuse a date after the first at which no entity has a change from the date before."""
    dates = np.flatnonzero(rows.any(axis=1))
    if len(dates) < 2:
        raise IdentificationError("amg=True needs changes between dates. Add dates.")
    if len(unlinked := dates[1:][~has_change[dates[1:] - 1]]):
        raise PanelDataError(
            "amg=True adds up the changes between dates, but no entity has a complete row both at "
            f"{listing(design.panel.calendar.labels[unlinked])} and at the date before. Replace "
            "amg= by cce=True, which needs no consecutive dates."
        )
