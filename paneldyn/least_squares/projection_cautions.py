"""The warnings of local projections, on their samples, their bias and their intervals.

The constants are fitted to simulations, and scripts/projection_simulations.py measures them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.covariance import FEW_CLUSTERS
from paneldyn.design import Design
from paneldyn.errors import BiasWarning, Note, listing
from paneldyn.inference.first_stage import WEAK_F
from paneldyn.inference.leverage import concentration_warning
from paneldyn.least_squares.engine.dependence import Dependence
from paneldyn.least_squares.engine.jackknife import fewest_rows
from paneldyn.least_squares.horizons import Projection, furthest
from paneldyn.least_squares.model import name_horizons
from paneldyn.least_squares.projection_shocks import functions_of_shock

# With a bias of this many standard errors, or a variance that is too small by this factor, a 95%
# interval misses 11% of the time.
_TOLERATED_BIAS, _TOLERATED_INFLATION = 0.7, 1.5
# With T rows an entity, the jackknife leaves about the share 0.2 + 3.5 max(h / T - 0.14, 0) of its
# largest correction up to horizon h. This is a rule of thumb.
_SHARE_LEFT, _SLOPE, _SAFE_REACH = 0.2, 3.5, 0.14
# Driscoll-Kraay standard errors need 3 dates for each lag of the bandwidth, and 10 if common
# shocks matter.
_BANDWIDTHS, _BANDWIDTHS_IF_SHARED = 3, 10
# With under 20 dates for each lag, warn if the variance clustered by entity is twice as large.
_AMPLE_BANDWIDTHS, _TOLERATED_RATIO = 20, 2.0


def _where(path: Sequence[Projection], at_fault: BoolArray | Sequence[bool]) -> str:
    return name_horizons(at_fault, [projection.horizon for projection in path])


def nonlinear_shock(design: Design, shock: str, shocks: Sequence[str]) -> Iterator[str]:
    """Warn if a control is a function of the shock, such as its square."""
    if functions := functions_of_shock(design, shock, shocks):
        yield (
            f"The response to {shock} depends on its level, through "
            f"{listing(map(str, functions))}. These estimates leave that part out: beside a "
            "square they are the slope at zero. Centre the shock at the value where you want "
            "its slope."
        )


def short_entities(path: Sequence[Projection], entities: pd.Index, order: int) -> Iterator[Note]:
    """Name the entities too short for the jackknife. `order` is 2 with entity trends, else 1."""
    if any(at_fault := [bool(projection.is_short.any()) for projection in path]):
        is_short = np.any([projection.is_short for projection in path], axis=0)
        yield Note(
            f"The jackknife left out the entities with fewer than {fewest_rows(order)} rows at "
            f"{_where(path, at_fault)}: {listing(entities[is_short])}."
        )


def weak_instruments(path: Sequence[Projection], is_corrected: bool) -> Iterator[str]:
    """Warn of the horizons whose first stage is weak."""
    if any(weak := [projection.weakest_f < WEAK_F for projection in path]):
        where = ", in the whole sample or in a half" if is_corrected else ""
        yield (
            f"The instruments are weak at {_where(path, weak)}: the first stage's F "
            f"is as low as {min(p.weakest_f for p in path):.1f}{where}. Below {WEAK_F} the "
            "estimates are erratic and their intervals mislead. Use the instrument itself as the "
            "shock, which gives the reduced form."
        )


def remaining_bias(
    path: Sequence[Projection], errors: FloatArray, names_shock: bool
) -> Iterator[BiasWarning]:
    """Warn where the jackknife may leave a bias that is large beside the standard `errors`.

    The jackknife is exact only if the bias doubles when the rows are halved. That fails once the
    horizon is long relative to half of the panel. `path` holds the projections of one shock.
    """
    horizons = np.array([p.horizon for p in path])
    rows = np.array([np.average(n := p.used.sum(axis=0), weights=n) for p in path])
    share = _SHARE_LEFT + _SLOPE * np.maximum(np.abs(horizons) / rows - _SAFE_REACH, 0)
    # The largest correction between the shock and each horizon, for leads and for responses.
    corrections, is_lead = np.abs([p.correction for p in path]), horizons < 0
    corrections[is_lead] = np.maximum.accumulate(corrections[is_lead][::-1])[::-1]
    corrections[~is_lead] = np.maximum.accumulate(corrections[~is_lead])
    bias = share * corrections
    is_biased = (bias > _TOLERATED_BIAS * errors) & [not p.is_exact for p in path]
    if is_biased.any():
        last = np.argmax(np.where(is_biased, np.abs(horizons), -1))
        response = f" in the response to {path[0].shock}" if names_shock else ""
        advice = "horizons nearer to 0" if is_lead.any() else "earlier horizons"
        yield BiasWarning(
            f"With so few dates, the jackknife may leave a finite-sample bias{response} at "
            f"{_where(path, is_biased)}: about {bias[last]:.2g}, or "
            f"{bias[last] / errors[last]:.1f} standard errors, at horizon {horizons[last]}, where "
            f"an entity has {rows[last]:.0f} rows. Those intervals may miss. More entities do not "
            f"help: rely on the {advice}."
        )


def doubtful_errors(
    path: Sequence[Projection],
    errors: FloatArray,
    dependence: Dependence,
    dates: pd.Index,
    is_common: bool,
) -> Iterator[str]:
    """Warn if the standard `errors` of one shock's `path` may be too small."""
    shock = path[0].shock
    if dependence.cov_type == "driscoll_kraay":
        yield from _few_dates(path, errors, is_common)
        yield from _few_events(min(path, key=lambda p: abs(p.horizon)), dates)
        return
    yield from furthest(path).sandwich.warnings([shock])
    if dependence.spans_dates:
        return
    if is_common:
        yield (
            "The shock is the same for all entities, so standard errors that take them to be "
            "independent can be far too small. Use cov_type='cosine'."
        )
    else:
        yield from _ignored_common_shocks(path)


def _ignored_common_shocks(path: Sequence[Projection]) -> Iterator[str]:
    """Warn if cross-sectional dependence makes the standard errors too small."""
    inflation = np.array([p.inflation for p in path])
    if (is_inflated := inflation > _TOLERATED_INFLATION).any():
        yield (
            "The entities share movements of both the shock and the errors, which these standard "
            f"errors ignore. At {_where(path, is_inflated)} they may be too small, by a factor of "
            f"up to {np.sqrt(inflation.max()):.1f}. Add TimeEffects to the formula."
        )


def _few_dates(path: Sequence[Projection], errors: FloatArray, is_common: bool) -> Iterator[str]:
    """Warn where Driscoll-Kraay has too few dates. The shock `is_common` if all share it."""
    dates = np.array([p.sandwich.counts[0] for p in path])
    bandwidths = np.array([p.sandwich.lags + 1 for p in path])
    is_shared = np.array([p.inflation > _TOLERATED_INFLATION for p in path])
    needed = bandwidths * np.where(is_shared, _BANDWIDTHS_IF_SHARED, _BANDWIDTHS)
    is_short = dates < np.maximum(needed, FEW_CLUSTERS)
    if is_short.any():
        advice = "Add TimeEffects to absorb the common shocks, and use cov_type='robust'."
        if is_common:
            advice = "The shock is the same for all entities, so only more dates help."
        yield (
            "Driscoll-Kraay standard errors rest on the dates, which are too few at "
            f"{_where(path, is_short)} (down to {dates[is_short].min()}) for the lags in use. "
            f"They then tend to be too small. {advice}"
        )
        return
    # Common shocks can only add to the variance, so a Driscoll-Kraay variance far below the
    # variance clustered by entity is sampling noise.
    by_entity = np.array([np.sum(p.influence.sum(axis=0) ** 2) for p in path])
    is_small = by_entity > _TOLERATED_RATIO * errors**2
    is_small &= (dates < _AMPLE_BANDWIDTHS * bandwidths) & [not p.is_exact for p in path]
    if is_small.any() and path[0].used.any(axis=0).sum() >= FEW_CLUSTERS:
        yield (
            f"At {_where(path, is_small)} the Driscoll-Kraay standard errors are well below those "
            "clustered by entity, as they often are with few dates, so they are probably too "
            "small. Use cov_type='robust', with TimeEffects if the entities share shocks."
        )


def _few_events(first: Projection, dates: pd.Index) -> Iterator[str]:
    """Warn if one date or very few carry the shock, when the dates are the clusters."""
    shares = first.variation_by_date / first.variation_by_date.sum()
    count = int(first.used.any(axis=1).sum())
    if found := concentration_warning(shares[None], [first.shock], dates, "date", count):
        yield found
