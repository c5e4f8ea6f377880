"""How results show the finite-sample bias of their instruments."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.core.results import Results
from paneldyn.display.table import number
from paneldyn.errors import BiasWarning
from paneldyn.inference.leverage import is_effect

# Beyond this, the figure for the bias would take the summary as long as the fit.
_MOST_ENTITIES_FOR_FIGURE = 600


class BiasReport(Results):
    """Results of linear IV or GMM, with `finite_sample_bias` and the summary's line about it."""

    n_entities: int
    sargan: Any
    _is_alarmed: bool | None = None  # None if the fit did not look for a bias

    def _note_alarm(self, warnings: Iterable[object]) -> None:
        self._is_alarmed = any(isinstance(warning, BiasWarning) for warning in warnings)

    @cached_property
    def _bias(self) -> FloatArray:
        """The first-order bias of each estimate; NaN for an effect that the fit absorbs."""
        raise NotImplementedError

    def finite_sample_bias(self) -> pd.DataFrame:
        """Estimate each coefficient's bias from many or weak instruments, to first order.

        It comes from the terms of the normal equations in which an entity meets itself:
        (X'ZAZ'X)^-1 sum_i X_i'Z_i A Z_i'e_i for a step with the weight A. A second step also
        inherits the bias of the first, through its weight. The figure has the right sign, but is
        too small when the bias is large. So read it as a diagnostic, and do not subtract it.

        Returns
        -------
        DataFrame
            By coefficient: the `bias`, and the same `in_std_errors`. A bias of one standard error
            leaves a 95% interval with a coverage of 83%, and one of two with 48%.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> res = pdyn.difference_gmm("n ~ L.n + w + k | gmm(n, 2) + iv(w + k)", firms).fit()
        >>> res.finite_sample_bias().loc["L.n"].round(3).to_dict()
        {'bias': -0.053, 'in_std_errors': -0.437}
        """
        bias = pd.Series(self._bias, self._vector.index)
        frame = pd.DataFrame({"bias": bias, "in_std_errors": bias / self._standard_errors})
        return frame[bias.notna()]

    def _header(self) -> dict[str, object]:
        if self._is_alarmed is None or not self.sargan.df:
            return super()._header()
        return super()._header() | {"Bias": self._bias_line()}

    def _bias_line(self) -> str:
        """Give the fit's verdict on its bias and, where it costs little, the largest figure."""
        verdict = "may be large (see the warnings)" if self._is_alarmed else "no alarm"
        names = self._watched
        is_at_hand = self.model.has_data or "_bias" in vars(self)
        if self.n_entities > _MOST_ENTITIES_FOR_FIGURE or not is_at_hand or not names:
            return f"{verdict}; finite_sample_bias() estimates it"
        places = self._vector.index.get_indexer(names)
        with np.errstate(divide="ignore", invalid="ignore"):
            in_errors = self._bias[places] / self._standard_errors[places]
        j = int(np.argmax(np.abs(in_errors)))
        return (
            f"{verdict}; to first order {number(self._bias[places[j]])} for {names[j]}, or "
            f"{abs(in_errors[j]):.1f} standard errors"
        )

    @property
    def _watched(self) -> list[str]:
        """The coefficients of which the summary shows the most biased."""
        return [name for name in self._vector.index if not is_effect(name)]
