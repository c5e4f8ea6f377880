"""How well the instruments predict the regressors, and the variance ratio that weakens them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from paneldyn._linalg import independent_columns, residual_basis
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.filters.random_effects import ErrorComponents, after_first
from paneldyn.gmm.engine.blocks import Block, Blocks
from paneldyn.gmm.engine.estimation import Estimation
from paneldyn.gmm.engine.moments import Moments
from paneldyn.gmm.engine.scheme import EQUATION_NAMES
from paneldyn.inference.first_stage import first_stage_strength

# A regressor whose instruments explain all but this share of it is its own instrument.
_EXOGENOUS = 1e-9

Centre: TypeAlias = Literal["none", "overall", "by_date"]


class FirstStage(NamedTuple):
    """The first stage of one regressor in one equation, net of the exogenous regressors."""

    equation: str
    regressor: str
    instruments: int
    partial_r2: float
    concentration: float
    f_stat: float
    conditional_f: float


def first_stages(estimation: Estimation) -> Iterator[FirstStage]:
    """Regress each instrumented regressor on the instruments, one equation at a time."""
    full, scheme = estimation.moments, estimation.scheme
    for equation in range(scheme.n_equations):
        instruments = [
            replace(item, equations=(equation,))
            for item in scheme.instruments
            if equation in item.equations
        ]
        if full.h is None and not scheme.levels:
            yield from _one_equation(full, equation, estimation.columns)
        elif instruments:
            moments = Moments(full.source, scheme, full.magnitudes, instruments)
            yield from _one_equation(moments, equation, estimation.columns)


def _one_equation(moments: Moments, equation: int, columns: list[int]) -> Iterator[FirstStage]:
    total, names = moments.sums.ww[equation], moments.scheme.columns
    whitened = moments.root @ moments.sums.zw
    if moments.factors is not None:
        basis = _net_of_exogenous(moments, moments.factors[equation], columns)
        factor, whitened = moments.factors[equation] @ basis, whitened @ basis
        total = factor.T @ factor
    vanished = moments.has_vanished(np.diag(total), names)
    columns = independent_columns(total, [j for j in columns if not vanished[j]])
    explained = whitened.T @ whitened
    unexplained = np.diag(total - explained)
    endogenous = [j for j in columns if unexplained[j] > _EXOGENOUS * total[j, j]]
    n_rows, count = int(moments.sums.row_counts[equation].sum()), moments.n_instruments
    df_resid = n_rows - count - moments.n_effects
    found = first_stage_strength(total, explained, columns, endogenous, count, df_resid)
    for j, stage in zip(endogenous, found, strict=True):
        yield FirstStage(
            EQUATION_NAMES[equation],
            names[j],
            stage.instruments,
            stage.partial_r2,
            n_rows * stage.odds,
            stage.f_stat,
            stage.conditional_f,
        )


def _net_of_exogenous(moments: Moments, factor: FloatArray, columns: list[int]) -> FloatArray:
    """Return a basis that removes large means by partialling out the exogenous regressors."""
    names, basis = moments.scheme.columns, np.eye(factor.shape[1])
    own = {item.column for item in moments.layout.instruments if item.form == "filtered"}
    exogenous = [j for j in columns if names[j] in own]
    for j in columns:
        order = [*(exogenous[: exogenous.index(j)] if j in exogenous else exogenous), j]
        floors = moments.floors_of([names[i] for i in order])
        basis[order, j] = residual_basis(factor[:, order], floors, floors + np.inf)[0][:, -1]
    return basis


def error_components(
    source: Blocks, weights: Mapping[str, float], required: Collection[str], centre: Centre
) -> ErrorComponents:
    """Estimate the covariance of a weighted sum of columns, on each entity's rows but its first.

    Each entity's squared effect, the mean product of its errors at different dates, is taken out
    before averaging by date. In a balanced panel that changes nothing. In an unbalanced one it
    keeps the differences between the entities at each date from swamping the errors' variances.
    """
    errors = partial(_level_errors, dict(weights), tuple(required))
    totals, rows = source.total(partial(_date_sums, errors))
    means = np.zeros(len(rows))
    if centre == "overall":
        means += totals.sum() / max(rows.sum(), 1)
    elif centre == "by_date":
        means = totals / np.maximum(rows, 1)
    products, counts, effects, entities = source.total(partial(_product_sums, errors, means))
    dates = rows > 0
    if not entities:  # with one row each, the two components cannot be told apart
        return ErrorComponents(dates, np.eye(int(dates.sum())), 0.0, np.nan)
    effect, idiosyncratic = effects / entities, np.trace(products) / np.trace(counts)
    unseen = idiosyncratic * np.eye(len(rows))
    rest = np.where(counts > 0, products / np.maximum(counts, 1), unseen)
    return ErrorComponents(dates, effect + rest[np.ix_(dates, dates)], effect, idiosyncratic)


_Errors: TypeAlias = Callable[[Block], tuple[FloatArray, BoolArray]]


def _level_errors(
    weights: dict[str, float], required: tuple[str, ...], block: Block
) -> tuple[FloatArray, BoolArray]:
    used = block.in_subset(after_first(block.known(required)))
    combined = sum(weight * block.grids[name] for name, weight in weights.items())
    return np.where(used, combined, 0.0), used


def _date_sums(level_errors: _Errors, block: Block) -> tuple[FloatArray, IntArray]:
    errors, used = level_errors(block)
    return errors.sum(axis=1), used.sum(axis=1)


def _product_sums(
    level_errors: _Errors, means: FloatArray, block: Block
) -> tuple[FloatArray, FloatArray, float, int]:
    errors, used = level_errors(block)
    sizes = used.sum(axis=0)
    present = (used & (sizes > 1)).astype(float)
    errors = (errors - means[:, None]) * present
    pairs = np.maximum(sizes * (sizes - 1), 1)
    effects = (errors.sum(axis=0) ** 2 - np.sum(errors**2, axis=0)) / pairs
    products = errors @ errors.T - (present * effects) @ present.T
    return products, present @ present.T, effects.sum(), int(np.count_nonzero(sizes > 1))
