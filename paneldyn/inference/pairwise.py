"""Comparisons of the levels of a categorical regressor, two at a time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.design import Design
from paneldyn.errors import FormulaError, NotApplicableError, listing
from paneldyn.formula.names import find_name
from paneldyn.inference.estimates import Estimates


def level_effects(design: Design, names: Sequence[str], typed: str) -> dict[str, FloatArray]:
    """Return the effect of each level of a term, as weights on the parameters `names`."""
    categoricals = {
        str(term): term
        for term in design.spec.regressors
        if len(term.variables) == 1 and term.variables[0] in design.memory.learned
    }
    dated = [name for name in design.time_effects if name in names]
    choices = [*categoricals, *(["TimeEffects"] if dated else [])]
    if (chosen := find_name(typed, choices)) is None:
        raise FormulaError(
            f"Pairs of levels need a categorical term on its own, which {typed!r} is not. The fit "
            f"has {listing(choices, 12) or 'none'}."
        )
    if chosen == "TimeEffects":
        # If the transformation loses more than one date, the base date is not known.
        has_base = len(dated) == len(design.time_effects) - 1
        dummies = design.time_effects if has_base else dated
        columns = {name.removeprefix("TimeEffects[")[:-1]: name for name in dummies}
    else:
        term = categoricals[chosen]
        levels, own = design.memory.learned[term.variables[0]], design.columns[term]
        mark = "T." if len(own) < len(levels) else ""
        columns = {str(level): f"{chosen}[{mark}{level}]" for level in levels}
        if not set(own) <= set(columns.values()) & set(names):
            raise NotApplicableError(
                f"Pairs of levels need an estimated dummy for each level but the base, and {chosen}"
                " has another coding, or lost a column. Use t_test on the contrasts."
            )
    return {level: 1.0 * np.equal(names, column) for level, column in columns.items()}


def compare_pairs(
    results: Estimates,
    term: str,
    effects: dict[str, FloatArray],
    method: str | list[str],
    alpha: float,
) -> Any:
    """Test each later level against each earlier one, in the form of statsmodels' results."""
    from statsmodels.stats.contrast import MultiCompResult, t_test_multi

    pairs = list(combinations(effects, 2))
    labels = [f"{later}-{earlier}" for earlier, later in pairs]
    contrasts = np.array([effects[later] - effects[earlier] for earlier, later in pairs])
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=labels)
    coding = np.array(list(effects.values()))
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=labels,
        term_encoding_matrix=coding[:, coding.any(axis=0)],
    )
