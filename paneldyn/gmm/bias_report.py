"""How results show the finite-sample bias of their instruments."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.core.results import Results
from paneldyn.display.table import number
from paneldyn.errors import BiasWarning

# Beyond this, the figure for the bias would take the summary as long as the fit.
_MOST_ENTITIES_FOR_FIGURE = 600


def has_alarm(warnings: Iterable[object]) -> bool:
    """Say whether a fit warned of its bias."""
    return any(isinstance(warning, BiasWarning) for warning in warnings)


def bias_table(results: Results, bias: FloatArray) -> pd.DataFrame:
    """Return the table of `finite_sample_bias`, less the effects whose `bias` is NaN."""
    labelled = pd.Series(bias, results._vector.index)
    frame = pd.DataFrame({"bias": labelled, "in_std_errors": labelled / results._standard_errors})
    return frame[labelled.notna()]


def bias_line(
    results: Results, is_alarmed: bool, names: list[str], bias: Callable[[], FloatArray]
) -> str:
    """Give the fit's verdict and, where it costs little, the largest bias among `names`."""
    verdict = "may be large (see the warnings)" if is_alarmed else "no alarm"
    is_at_hand = results.model.has_data or "_bias" in vars(results)
    if results.sample.entities_used > _MOST_ENTITIES_FOR_FIGURE or not is_at_hand or not names:
        return f"{verdict}; finite_sample_bias() estimates it"
    places = results._vector.index.get_indexer(pd.Index(names))
    with np.errstate(divide="ignore", invalid="ignore"):
        in_errors = bias()[places] / results._standard_errors[places]
    j = int(np.argmax(np.abs(in_errors)))
    return (
        f"{verdict}; to first order {number(bias()[places[j]])} for {names[j]}, or "
        f"{abs(in_errors[j]):.1f} standard errors"
    )
