"""Andrews and Lu's criteria, which choose a panel VAR's lags by Hansen's J."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldyn.errors import Note
from paneldyn.inference.hypothesis import HypothesisTest

_REJECTION = 0.05


def select_by_hansen(
    tests: Sequence[HypothesisTest], nobs: int, criterion: str, hqic_factor: float, cure: str
) -> tuple[pd.DataFrame, int, list[str]]:
    """Return the criteria for 1, 2, ... lags, the choice of `criterion`, and any warning.

    Each criterion is J less df times a penalty: 2, ln n, or `hqic_factor` ln ln n. An exactly
    identified model has a J of zero whatever the data, so it is no candidate. `cure` tells the user
    how to make the longest model overidentified.
    """
    longest, log_n = len(tests), np.log(nobs)
    table = pd.DataFrame(
        [(test.stat, test.df, test.pvalue) for test in tests],
        pd.RangeIndex(1, longest + 1, name="lags"),
        ["hansen", "df", "pvalue"],
    )
    testable = table["hansen"].where(table["df"] > 0)
    for name, penalty in {"aic": 2, "bic": log_n, "hqic": hqic_factor * np.log(log_n)}.items():
        table[name] = testable - penalty * table["df"]
    if longest == 1:
        return table, 1, []
    chosen = 1 + int(table[criterion].argmin())
    if tests[-1].df:
        return table, chosen, []
    passed_over = f"lags={criterion!r} cannot judge {longest} lags, which are exactly identified."
    if not (pvalue := tests[chosen - 1].pvalue) < _REJECTION:
        return table, chosen, [Note(passed_over)]
    warning = (
        f"{passed_over} Hansen's test rejects the lags that it chose (p = {pvalue:.2g}), so more "
        f"may be needed. {cure} with max_lags={longest}."
    )
    return table, chosen, [warning]
