"""The one thing that a GMM message tells the user to do, for the model as it was written.

No advice leads back to where it started. Stated instruments lead to the default instruments,
`dfgmm` leads to `dfiv` if its instruments are too many, and `dfiv` leads only to `robust_conf_int`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from paneldyn.errors import listing
from paneldyn.formula import InstrumentTerm, Specification
from paneldyn.gmm.engine import Instrument
from paneldyn.gmm.engine.limits import FEWER_VARIABLES
from paneldyn.gmm.instruments import takes_depth


def robust_interval(name: str) -> str:
    """Point to the confidence set that allows for weak or many instruments."""
    return f"Report robust_conf_int({name!r}), which allows for weak or many instruments."


def default_instruments(options: str) -> str:
    """Point to the default instruments, which the `options` switch off."""
    return f"Leave out {options}, to get the default instruments and standard errors."


def fewer_lags(
    spec: Specification, terms: Sequence[InstrumentTerm], instruments: Sequence[Instrument]
) -> str:
    """Say how a model with the options `collapse` and `depth` can have fewer instruments."""
    depths = [np.inf if item.last is None else item.last - item.first + 1 for item in instruments]
    deepest = max(depths, default=1)
    # With fewer collapsed lags than the equation has, the model may not be identified.
    fewest = max([1, *(variable.lag for term in spec.regressors for variable in term.variables)])
    if deepest > fewest and any(map(takes_depth, terms)):
        advice = f"Use collapse=True with depth={min(fewest + 1, deepest - 1)}"
    elif any(item.by_date for item in instruments):
        advice = "Use collapse=True"
    elif deepest > fewest:
        groups = (item.group for item, n in zip(instruments, depths, strict=True) if n > fewest)
        advice = f"Write fewer lags in {listing(dict.fromkeys(groups))}"
    else:
        advice = FEWER_VARIABLES.removesuffix(".")
    if spec.ahn_schmidt is not None and not spec.ahn_schmidt.collapse:
        advice += ", and ahn_schmidt(collapse=True)"
    return f"{advice}."
