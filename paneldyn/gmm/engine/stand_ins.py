"""A few artificial entities that have the cross products of a large balanced panel.

If all entities lack the same cells, every filter is the same linear map for each. So Z'X, Z'HZ and
X'X depend on the data only through the mean m and the covariance C = FF' of an entity's p raw
values. The 2p entities m + sqrt(p) F and m - sqrt(p) F have that mean and that covariance.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.design import Design

# With fewer entities, or with more raw values for each, the entities themselves are as cheap.
_FEWEST_ENTITIES, _ENTITIES_PER_VALUE, _MOST_VALUES = 4000, 30, 200
# If a combination of the standardised values varies less, C has lost digits that the rows keep.
_LEAST_VARIANCE = 1e-4
_LEAST_SPREAD = 1e-3  # of the mean
_ENTITIES_AT_ONCE = 2048


def stand_in_grids(design: Design, names: Collection[str]) -> dict[str, FloatArray] | None:
    """Return the stand-ins' columns, or None if they would be wrong, imprecise or no faster."""
    is_plain = design.weights is None and design.subset is None
    if not is_plain or design.n_entities < _FEWEST_ENTITIES:
        return None
    if (design.filled != design.filled[:, :1]).any():
        return None
    grids = {name: design.grids[name] for name in names}
    varying = {name: grid for name, grid in grids.items() if grid.shape[1] > 1}
    lines: list[FloatArray] = []
    places = {name: _places(grid, lines) for name, grid in varying.items()}
    count = len(lines)
    if not 0 < count <= min(_MOST_VALUES, design.n_entities // _ENTITIES_PER_VALUE):
        return None
    mean, covariance = _mean_and_covariance(lines)
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    # A gap gives NaN. And m + F would round away the variation of a value that is far from zero.
    if not (np.isfinite(covariance).all() and (scale > _LEAST_SPREAD * np.abs(mean)).all()):
        return None
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    if variances[0] < _LEAST_VARIANCE:
        return None
    spread = scale[:, None] * axes * np.sqrt(count * variances)
    values = np.vstack([mean[:, None] + np.hstack([spread, -spread]), np.full(2 * count, np.nan)])
    return grids | {name: values[found] for name, found in places.items()}


def _places(grid: FloatArray, lines: list[FloatArray]) -> list[int]:
    """Return the position in `lines` of each date's values, appending new ones; -1 if empty.

    A lag then shares its variable's values, and a time-invariant variable still filters to zero.
    """
    places = []
    for line in grid:
        if len(lines) > _MOST_VALUES or (np.isnan(line[0]) and np.isnan(line).all()):
            places.append(-1)
            continue
        twins = (j for j, seen in enumerate(lines) if seen[0] == line[0] and (seen == line).all())
        places.append(next(twins, len(lines)))
        if places[-1] == len(lines):
            lines.append(line)
    return places


def _mean_and_covariance(lines: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    mean, n_entities = np.array([line.mean() for line in lines]), len(lines[0])
    products = np.zeros((len(lines), len(lines)))
    for start in range(0, n_entities if np.isfinite(mean).all() else 1, _ENTITIES_AT_ONCE):
        part = np.array([line[start : start + _ENTITIES_AT_ONCE] for line in lines])
        part -= mean[:, None]
        products += part @ part.T
    return mean, products / n_entities
