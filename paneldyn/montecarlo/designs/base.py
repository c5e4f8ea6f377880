"""What every simulation design provides, and the pieces that they are built from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._limits import memory_bytes
from paneldyn._options import whole_number
from paneldyn._typing import FloatArray, Seed

BURN_IN = 50
_BYTES_PER_CELL = 64  # a draw holds about eight arrays of dates by entities

# Open ranges for the fields of a design.
ANY = (-np.inf, np.inf)
STABLE = (-1.0, 1.0)
POSITIVE = (0.0, np.inf)
NOT_NEGATIVE = (-np.finfo(float).tiny, np.inf)


class SimulationDesign(ABC):
    """A process that generates panels and knows its true parameters.

    Subclass it to give `run` a design of your own.

    Examples
    --------
    >>> from paneldyn import montecarlo as mc
    >>> design = mc.Autoregression(N=3, T=4, alpha1=0.6)
    >>> design.formula, design.params.to_dict(), design.draw(seed=1).shape
    ('y ~ L.y', {'L.y': 0.6}, (15, 1))
    """

    @property
    @abstractmethod
    def formula(self) -> str:
        """The true model, with the role of each regressor after the bar."""

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The true coefficients, under the names that the estimators give them."""

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the summary of a simulation should say about the design."""
        return ()

    @abstractmethod
    def draw(self, seed: Seed = None) -> pd.DataFrame:
        """Return one panel: a row for each entity and date, indexed by (entity, time)."""


def tidy(grids: Mapping[str, FloatArray], first_date: int = 0) -> pd.DataFrame:
    """Turn arrays of dates by entities into a frame. The first array has the full shape."""
    n_dates, n_entities = shape = next(iter(grids.values())).shape
    levels = [pd.Index(np.arange(n_entities)), pd.Index(first_date + np.arange(n_dates))]
    index = pd.MultiIndex.from_product(levels, names=["entity", "time"])
    rows = np.stack([np.broadcast_to(grid, shape).T.ravel() for grid in grids.values()], axis=1)
    return pd.DataFrame(rows, index, list(grids))


def autoregress(shocks: FloatArray, *coefficients: float, start: int = 1) -> FloatArray:
    """Run an autoregression down the rows of `shocks`; those before `start` stay as they are."""
    series = np.array(shocks, dtype=float)
    for t in range(start, len(series)):
        for lag, coefficient in enumerate(coefficients[:t], 1):
            series[t] += coefficient * series[t - lag]
    return series


def check_fields(design: Any, **ranges: tuple[float, float]) -> None:
    """Check the size of a design, and that each named field lies strictly inside its range."""
    cells = whole_number("N", design.N) * (whole_number("T", design.T, 2) + BURN_IN)
    if (needed := _BYTES_PER_CELL * cells) > memory_bytes():
        raise ValueError(
            f"One draw with N={design.N:,} and T={design.T:,} needs about {needed / 2**30:,.0f} "
            "GB, which is more memory than there is. Ask for fewer entities or dates."
        )
    for name, (low, high) in ranges.items():
        number_within(name, getattr(design, name), low, high)


def number_within(name: str, value: object, low: float, high: float) -> float:
    """Return `value` as a float if it lies strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        bounds = [
            f"{side} {x:g}" for side, x in [("above", low), ("below", high)] if np.isfinite(x)
        ]
        wanted = "of at least 0" if (low, high) == NOT_NEGATIVE else " and ".join(bounds)
        raise ValueError(f"{name}={value!r}: give a finite number {wanted}".rstrip() + ".")
    return float(value)
