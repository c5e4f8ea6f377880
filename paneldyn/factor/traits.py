"""A fixed trait z_i with a coefficient for each date (Ahn, Lee and Schmidt, section 3.3).

The trait is taken out of every variable by a regression at each date, as a date's mean is. That
leaves a model whose estimates and tests need no more care, whatever the number of factors. The
slopes p_t of its residuals on the trait then hold the date-specific coefficients c_t, and also the
part of the loadings that goes with the trait:

    p_t = c_t + f_t'a.

No data can tell a from c, so as many coefficients as there are factors are set to zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import independent_columns
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.engine.observations import Cells


class Trait(NamedTuple):
    """The regressors `names`, which are one cell times the columns of `paths` (dates by names)."""

    cell: int
    names: list[str]
    paths: FloatArray


def fixed_traits(cells: Cells, names: Sequence[str]) -> list[Trait]:
    """Group the regressors that are a multiple, perhaps zero, of one cell at every date."""
    is_zero = ~np.any(np.abs(cells.values) > 0, axis=1)[cells.place]
    paths = np.where(is_zero, 0.0, cells.ratio)
    columns: dict[int, list[int]] = {}
    for j in range(len(names)):
        if len(own := np.unique(cells.place[~is_zero[:, j], j])) == 1:
            columns.setdefault(int(own[0]), []).append(j)
    return [Trait(cell, [names[j] for j in js], paths[:, js]) for cell, js in columns.items()]


def is_date_specific(trait: Trait, known: FloatArray) -> bool:
    """Say whether the regressors leave the trait's effect free at each date."""
    paths = np.column_stack([known, trait.paths])
    rank = len(independent_columns(paths.T @ paths, range(paths.shape[1])))
    return len(trait.names) > 1 and rank == len(paths) > 1


class TraitCoefficients:
    """The date-specific coefficients that one estimate leaves identified, in the data's units.

    Attributes
    ----------
    params : dict
        Those coefficients, by name.
    unidentified : list of str
        The others, which are set to zero.
    """

    def __init__(self, traits: Sequence[Trait], estimator: Estimator, steps: Steps) -> None:
        self._estimator, self._steps, data = estimator, steps, estimator.data
        self._coefficients = estimator.solution(steps).params[: estimator.k]
        self.params: dict[str, float] = {}
        self.unidentified: list[str] = []
        # For each trait: the matrix that turns p into c, and a.
        self._solved: list[tuple[FloatArray, FloatArray]] = []
        if not traits:
            return
        known, factors = data.known_factors(estimator.n_known), estimator.factors(steps)
        dates = ~np.any(np.isnan(factors), axis=1)
        slopes = data.trait_slopes[:, 0] - self._coefficients @ data.trait_slopes[:, 1:]
        for trait, own in zip(traits, data.units[0] * slopes.T, strict=True):
            kept = _identified(trait.paths, known, estimator.n_factors, dates)
            paths = np.column_stack([trait.paths[:, kept], known, factors])
            inverse = np.zeros(paths.shape[::-1])
            inverse[:, dates] = np.linalg.pinv(paths[dates])
            to_params, to_loadings = inverse[: len(kept)], inverse[len(kept) + known.shape[1] :]
            self._solved.append((to_params, to_loadings @ own))
            self.params |= {trait.names[j]: c for j, c in zip(kept, to_params @ own, strict=True)}
            self.unidentified += [name for name in trait.names if name not in self.params]

    def influence(self, on_coefficients: FloatArray) -> Iterator[FloatArray]:
        """Yield each trait's influence on `params`, from the influence on the other slopes.

        It is H'(dp - dF a), where H' turns p into c. All arrays have the entities last.
        """
        estimator, data = self._estimator, self._estimator.data
        residuals = data.residuals(self._coefficients, slice(None))
        for j, (to_params, loadings) in enumerate(self._solved):
            on_slopes = data.trait_weights[:, j] * residuals
            on_slopes -= data.trait_slopes[:, 1:, j] @ on_coefficients
            on_factors = estimator.factor_influence(self._steps, to_params, loadings)
            yield data.units[0] * to_params @ on_slopes - data.by_entity(on_factors)


def _identified(
    paths: FloatArray, known: FloatArray, n_factors: int, dates: BoolArray
) -> list[int]:
    """Choose the columns of `paths` to keep, preferring single dates and then early ones.

    The choice is for factors in general position, so that every resample makes the same one.
    """
    arbitrary = np.random.default_rng(0).normal(size=(len(paths), n_factors))
    columns, first = np.column_stack([known, arbitrary, paths])[dates], known.shape[1] + n_factors
    preferred = np.lexsort(((paths != 0).argmax(axis=0), np.count_nonzero(paths, axis=0)))
    kept = independent_columns(columns.T @ columns, [*range(first), *(first + preferred)])
    return sorted(j - first for j in kept if j >= first)
