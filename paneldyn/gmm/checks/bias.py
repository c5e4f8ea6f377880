"""The finite-sample bias of linear GMM, from the own-observation terms.

With G_i = Z_i'X_i, g_i = Z_i'e_i and their sums G and g, a step with the weight A solves
G'A g = 0. That sum holds the own-observation terms G_i'A g_i. Their mean is not zero, as the errors
enter both a lag of y and g_i. With the bread B = (G'AG)^-1, those terms move the estimate by

    f = B m,                m = sum G_i'A g_i,

to first order. Leaving them out of the equations, as a jackknife does, would move it by

    j = (I - B M)^-1 f,     M = sum G_i'A G_i.

A later step also inherits the bias of the step that gave its weight, times Windmeijer's derivative.

The first-order bias f is stable and has the right sign, but understates a large bias. The jackknife
bias j tracks a large bias, but has heavy tails. So the user is shown f, and j decides the warning.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from paneldyn._linalg import inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.engine.cluster_moments import (
    ClusterMoments,
    cluster_products,
    combined,
    loadings,
    times_error_covariance,
)
from paneldyn.gmm.engine.estimation import Estimation, Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.moments import Moments
from paneldyn.inference.leverage import MOST

_FEWEST = 100
_LARGER = 2500
MARGIN = 3.0  # standard errors of sampling
_NOTABLE_SHARE = 0.005
# j is evaluated at the estimate, and is smallest when the estimate is furthest from the truth.
# So the warning uses the largest j within this many standard errors of the estimate.
_DISTANCE = 0.5
# The largest tolerated bias, in standard errors. It takes a 95% interval's coverage down to 90%.
BEARABLE = 0.65
_COMBINATIONS = 48
_WORTH_A_PILOT = 10  # with many moments, skip a pilot that has over a tenth of the clusters

# The sums of `_own_products`, by the step's place in `loadings` and by whether it was sketched.
_Products: TypeAlias = dict[tuple[int, bool], tuple[FloatArray, ...]]


@dataclass(frozen=True, eq=False)
class Pilot:
    """A subsample of `count` clusters out of `population`, used to estimate sums cheaply."""

    blocks: Any
    count: int
    population: int

    @classmethod
    def of(cls, moments: Moments) -> Pilot:
        """Take the smallest subsample that has enough clusters, or else the whole sample."""
        return cls._if_enough(moments.pilot, moments) or cls.larger(moments) or cls.whole(moments)

    @classmethod
    def larger(cls, moments: Moments) -> Pilot | None:
        """Take a few thousand entities, if the panel is in memory and has many more."""
        if moments.sums.entities < 5 * _LARGER:
            return None
        return cls._if_enough(moments.blocks.sample(_LARGER), moments)

    @classmethod
    def _if_enough(cls, blocks: Any, moments: Moments) -> Pilot | None:
        if blocks is moments.blocks or not blocks:
            return None
        count, population = blocks.total(_count)[0], moments.sums.clusters
        return cls(blocks, count, population) if count >= min(_FEWEST, population) else None

    @classmethod
    def whole(cls, moments: Moments) -> Pilot:
        """Take all clusters."""
        return cls(moments.blocks, moments.sums.clusters, moments.sums.clusters)

    @property
    def is_whole(self) -> bool:
        """Whether the pilot's sums are exact."""
        return self.count == self.population

    @property
    def scale(self) -> float:
        """The factor that turns the pilot's sums into estimates of the whole ones."""
        return self.population / self.count

    def variance(self, sums: FloatArray, squares: FloatArray) -> FloatArray:
        """Return the sampling variance of the scaled sums, from the terms' sums and squares."""
        spread = np.maximum(squares - sums**2 / self.count, 0.0)
        return spread * self.scale * (self.scale - 1)


@dataclass(frozen=True, eq=False)
class Shares:
    """The clusters' shares in the variation behind some coefficients.

    The one-step estimate's error is the sum of w_i'e_i, where w_i = Z_i P' are the instruments as
    that step combines them. Cluster i's share is w_i'H w_i divided by the sum over all clusters.

    Attributes
    ----------
    notable : ndarray
        The shares, as coefficients by clusters, of the clusters with over 0.5% in some coefficient.
    leaders : list
        The label of the first entity in each of those clusters.
    """

    notable: FloatArray
    leaders: list[Any]

    @classmethod
    def of(cls, estimation: Estimation, places: list[int]) -> Shares:
        """Find the shares for the coefficients at `places`; zero where the pilot finds none."""
        cls.look_ahead(estimation, places)
        return cls(*estimation.deferred["shares", *places]())

    @staticmethod
    def look_ahead(estimation: Estimation, places: list[int]) -> None:
        """Have the next pass over the data find the shares that the pilot leaves in doubt.

        If the pilot accounts for little of the variation, a few clusters outside it may dominate.
        """
        if ("shares", *places) in estimation.deferred:
            return
        first, moments = estimation.first, estimation.moments
        weights = first.projection[places, : moments.layout.size]
        weights = weights / np.sqrt(first.bread[places, places])[:, None]
        pilot, is_doubtful = Pilot.of(moments), np.ones(len(places), dtype=bool)
        if not pilot.is_whole:
            sums, squares, *_ = pilot.blocks.total(partial(_shares, moments.h, weights))
            least = pilot.scale * sums - MARGIN * np.sqrt(pilot.variance(sums, squares))
            is_doubtful = least <= MOST
        task = partial(_shares, moments.h, weights[is_doubtful])
        collect = moments.blocks.along(task) if is_doubtful.any() else None
        estimation.deferred["shares", *places] = partial(_notable, is_doubtful, collect)


def _notable(
    is_doubtful: BoolArray, collect: Callable[[], tuple] | None
) -> tuple[FloatArray, list[Any]]:
    """Return the fields of `Shares`, from the sums for the coefficients that were in doubt."""
    if collect is None:
        return np.zeros((len(is_doubtful), 0)), []
    *_, parts, leaders = collect()
    notable = np.zeros((len(is_doubtful), len(leaders)))
    notable[is_doubtful] = np.hstack(parts)
    return notable, leaders


def _count(rows: Instrumented) -> tuple[int]:
    return (int(np.count_nonzero(rows.clusters.pool(np.any(rows.used[-rows.n_dates :], axis=0)))),)


def _shares(
    h: FloatArray | None, weights: FloatArray, rows: Instrumented
) -> tuple[FloatArray, FloatArray, list[FloatArray], list[Any]]:
    instruments, sizes = combined(rows, weights), rows.clusters.sizes
    by_entity = np.einsum("rjn,rjn->jn", instruments, times_error_covariance(h, rows, instruments))
    shares = rows.clusters.pool(by_entity)
    notable = np.flatnonzero(shares.max(axis=0) > _NOTABLE_SHARE)
    leaders = notable if sizes is None else (np.cumsum(sizes) - sizes)[notable]
    labels = rows.block.entities[leaders].tolist()  # type: ignore[index]
    return shares.sum(axis=1), np.sum(shares**2, axis=1), [shares[:, notable]], labels


class Reach(NamedTuple):
    """How large the bias of each coefficient may be, in standard errors.

    Attributes
    ----------
    margin : ndarray
        How far `size` may be from its exact value, because of subsampling or sketching.
    """

    size: FloatArray
    margin: FloatArray


def first_order_bias(estimation: Estimation, steps: Steps) -> FloatArray:
    """Return the first-order bias f of each coefficient, including that from the first step."""
    parts, pilot = loadings(estimation, steps), Pilot.of(estimation.moments)
    residuals = [(step.root, estimation.residual_weights(step)) for _, step in parts]
    blocks = pilot.blocks if pilot.is_whole else estimation.moments.blocks
    own = blocks.total(partial(_own_scores, estimation.columns, residuals))
    return np.sum([load @ step.bread @ m for (load, step), m in zip(parts, own, strict=True)], 0)


def bias_reaches(
    estimation: Estimation,
    steps: Steps,
    instrumented: list[int],
    exogenous: list[int],
    errors: FloatArray,
    pilot: Pilot,
) -> Iterator[Reach]:
    """Yield estimates of the bias that are ever more precise and costly. The last is exact.

    Multiplying by the weight matrix costs as much as the fit. So the first estimates use only the
    pilot's clusters, or only a sketch: a few random combinations of the whitened moments.

    Parameters
    ----------
    instrumented, exogenous : list of int
        The places of the coefficients that are jackknifed. The others are partialled out.
    errors : ndarray
        The standard errors of the instrumented coefficients.
    """
    reach = partial(_reach, estimation, steps, [*instrumented, *exogenous], errors)
    is_wide = estimation.step(steps).rank > 3 * _COMBINATIONS
    n_steps = 2 if steps == 2 else 1
    n_exact = 0 if is_wide else n_steps
    if not pilot.is_whole:
        if not is_wide or pilot.scale > _WORTH_A_PILOT:
            yield reach(pilot, n_exact, {})
        if (larger := Pilot.larger(estimation.moments)) and larger.count > pilot.count:
            yield reach(larger, n_exact, {})
        pilot = Pilot.whole(estimation.moments)
    # The first step counts only through Windmeijer's derivative, so its sketch is the last to go.
    known: _Products = {}
    for count in range(n_exact, n_steps + 1):
        yield reach(pilot, count, known)


def _reach(
    estimation: Estimation,
    steps: Steps,
    places: list[int],
    errors: FloatArray,
    pilot: Pilot,
    n_exact: int,
    known: _Products,
) -> Reach:
    """Sketch the weights of all but the last `n_exact` steps. `known` keeps the pilot's sums."""
    parts, n_equations, watched = loadings(estimation, steps), estimation.n_dependents, len(errors)
    keys = [(n, n >= n_exact) for n in range(len(parts))]
    tasks: dict[tuple[int, bool], tuple[Any, FloatArray]] = {}
    for n, is_sketched in (key for key in keys if key not in known):
        step = parts[n][1]
        lines = np.zeros((1 + len(places), n_equations, len(estimation.scheme.columns)))
        lines[0] = estimation.residual_weights(step)
        # A column of B combines the regressors into one, with the others partialled out.
        lines[1:, :, estimation.columns] = step.bread[places].reshape(len(places), n_equations, -1)
        tasks[n, is_sketched] = _sketch(step.root) if is_sketched else step.root, lines
    found = pilot.blocks.total(partial(_own_products, list(tasks.values())))
    known |= {key: found[3 * j : 3 * j + 3] for j, key in enumerate(tasks)}

    jackknifed, noise, share = np.zeros(len(places)), np.zeros(len(places)), 0.0
    for (n, is_sketched), (load, step) in zip(keys, parts, strict=True):
        by_moment, squares, bmb = known[n, is_sketched]
        scale = np.sqrt(step.bread[places, places])  # so that nothing depends on units
        bread = step.bread[np.ix_(places, places)] / scale / scale[:, None]
        bmb = pilot.scale * bmb / scale / scale[:, None]
        share = linalg.eigvalsh(bmb[:watched, :watched], bread[:watched, :watched])[-1]
        if share >= 1:  # without the own terms, the instruments predict nothing
            return Reach(np.full(watched, np.inf), np.full(watched, np.inf))
        inflation = np.linalg.solve(bread - bmb, bread).T * scale[:, None] / scale  # (I - BM)^-1
        carry, first_order = load[np.ix_(places, places)] @ inflation, by_moment.sum(axis=1)
        jackknifed += pilot.scale * carry @ first_order
        noise += carry**2 @ pilot.variance(first_order, squares)
        if is_sketched:
            noise += pilot.scale**2 * np.var(carry @ by_moment, axis=1) * by_moment.shape[1]
    size = _size(jackknifed[:watched] / errors, share)
    return Reach(size, MARGIN * np.sqrt(noise[:watched]) / errors)


def one_step_bias(moments: ClusterMoments, errors: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the first-order bias f and `Reach.size` for one step, from the clusters' moments."""
    zx, products = moments.sums[:, 1:], moments.products
    own = np.tensordot(products[:, 1:], products, axes=([0, 2], [0, 2]))  # m, and then M
    root = inverse_root(zx.T @ zx)
    first_order, whitened = root.T @ root @ own[:, 0], root @ own[:, 1:] @ root.T
    if (share := linalg.eigvalsh(whitened)[-1]) >= 1:
        return first_order, np.full(len(errors), np.inf)
    jackknifed = root.T @ np.linalg.solve(np.eye(len(root)) - whitened, root @ own[:, 0])
    return first_order, _size(jackknifed / errors, share)


def _size(jackknifed: FloatArray, own_share: float) -> FloatArray:
    """Return the largest |j| near the estimate, in standard errors, from its value there.

    `own_share` is the largest root of BM: the part of the first stage's fit that comes from
    the own-observation terms. With that share s, j changes by s / (1 - s) per unit of the estimate.
    """
    return np.abs(jackknifed) + _DISTANCE * own_share / (1 - own_share)


def _sketch(root: Any) -> FloatArray:
    """Return a few random combinations of the rows of R, whose expected cross product is R'R."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (root.shape[0], _COMBINATIONS))
    return (root.T @ signs).T / np.sqrt(_COMBINATIONS)


def _whitened(root: Any, products: FloatArray) -> FloatArray:
    """Multiply by the root of a weight, which is for one equation or for all of them together."""
    stacked = products.reshape(-1, root.shape[1], products.shape[-1])
    if isinstance(root, np.ndarray):
        return root @ stacked
    return np.array([root @ part for part in stacked])


def _own_scores(
    columns: list[int], steps: list[tuple[Any, FloatArray]], rows: Instrumented
) -> tuple[FloatArray, ...]:
    """Return one block's m = sum G_i'A g_i for each step, from its root and residual weights."""
    zx, sums = cluster_products(rows, rows.values[:, columns]), []
    for root, weights in steps:
        whitened = _whitened(root, cluster_products(rows, weights @ rows.values))
        weighted = _whitened(root.T, whitened).reshape(len(weights), -1)  # the A g_i
        sums.append((weighted @ zx.reshape(len(zx), -1).T).ravel())
    return tuple(sums)


def _own_products(steps: list[tuple[Any, FloatArray]], rows: Instrumented) -> tuple[Any, ...]:
    """Return for each step a block's f by moment, the sum of its clusters' squared f, and BMB.

    Each step is a pair: the root of its weight, and the rows that make its residual and regressors.
    """
    sums = []
    for root, lines in steps:
        # One line at a time, so that its products are whitened while they are still in the cache.
        whitened = np.array(
            [_whitened(root, cluster_products(rows, w @ rows.values)) for w in lines]
        )
        whitened = whitened.reshape(len(lines), -1, whitened.shape[-1])
        terms, flat = whitened[1:] * whitened[0], whitened[1:].reshape(len(lines) - 1, -1)
        sums += [terms.sum(axis=2), np.sum(terms.sum(axis=1) ** 2, axis=1), flat @ flat.T]
    return tuple(sums)
