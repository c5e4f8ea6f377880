"""The results of GMM with Ahn and Schmidt's moments, or by continuous updating."""

from __future__ import annotations

from functools import cached_property

import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.display.summary import frame_table
from paneldyn.display.table import Table
from paneldyn.errors import IdentificationError, plural
from paneldyn.gmm.engine.cluster_moments import ClusterMoments
from paneldyn.gmm.nonlinear_fit import NonlinearFit
from paneldyn.gmm.results import GMMResults
from paneldyn.inference.hypothesis import HypothesisTest

_SHOWN_MINIMA = 5


class NonlinearGMMResults(GMMResults):
    """Results of a fit with ``ahn_schmidt()`` in its formula, or with ``steps="cue"``.

    If the level equation is filtered, they also have the attributes of `FilteredLevelResults`.

    Attributes
    ----------
    n_instruments, n_nonlinear : int
        All the moments, and the nonlinear ones among them.
    minima : DataFrame
        The distinct minima of the last step, the lowest first: the coefficients, the `objective`,
        the number of `starts` that ended there, whether the search `converged`, and whether it is
        a `rival`: one that fits about as well, and lies over two standard errors away.
    converged : bool
        Whether the search came to rest at the estimate.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> formula = "n ~ L.n + w + k | gmm(n, 2, 4) + gmm(w + k, 1, 3)"
    >>> res = pdyn.difference_gmm(formula, firms, collapse=True).fit(steps="cue")
    >>> round(float(res.params["L.n"]), 3), res.converged
    (0.585, True)
    """

    def __init__(self, fit: NonlinearFit) -> None:
        super().__init__(fit)
        self.minima, self.converged = fit.minima, fit.solution.minima[0].converged
        self.n_nonlinear = fit.moments.n_nonlinear
        if fit.steps == "cue":
            self._is_alarmed = None

    def _gather_moments(self) -> ClusterMoments:
        if self.model.design.spec.ahn_schmidt is not None:
            raise IdentificationError(
                "This test needs moments that are linear, and those of ahn_schmidt() are not. On "
                "a fit without them it is valid, though it has less to go on."
            )
        return super()._gather_moments()

    @cached_property
    def _bias(self) -> FloatArray:
        if self.settings.steps == "cue":
            raise IdentificationError(
                "finite_sample_bias measures the own-observation terms, and continuous updating "
                "leaves those out. Its risk is a wide spread instead."
            )
        return self._fit.bias()

    def _header(self) -> dict[str, object]:
        header, starts = super()._header(), self.minima.iloc[:, len(self.params) :]["starts"].sum()
        if self.settings.steps == "cue":
            header["Steps"] = "continuous updating"
        if self.model.design.spec.ahn_schmidt is not None:
            header["Instruments"] = f"{self.n_instruments:,} moments, {self.n_nonlinear} nonlinear"
        found = f"{len(self.minima)} minima" if len(self.minima) > 1 else "1 minimum"
        outcome = "converged" if self.converged else "not converged"
        return header | {"Search": f"{found} from {plural(starts, 'start')}, {outcome}"}

    def _tests(self) -> list[HypothesisTest]:
        is_linear = self.model.design.spec.ahn_schmidt is None
        return [test for test in super()._tests() if is_linear or test.name != "Sargan"]

    def _details(self) -> list[Table]:
        shown = self.minima.head(_SHOWN_MINIMA if len(self.minima) > 1 else 0)
        about = shown.iloc[:, len(self.params) :]
        table = pd.concat([shown.iloc[:, : len(self.params)][self._watched[:3]], about], axis=1)
        return [*super()._details(), frame_table(table, "Minima")]
