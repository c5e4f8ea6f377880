"""What `replicate` needs to know about a paper."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.simulation import Figure, Fitter, read_coefficients

Row: TypeAlias = Mapping[str, Any]

QI = "Qi, M. (2017). Essays on dynamic panel data analysis. Dissertation, Hiroshima University"


class Paper(ABC):
    """A translation of the rows of a paper's file into designs, fits and parameters.

    Attributes
    ----------
    name : str
        The stem of the file.
    parameters : dict
        The name that the estimators give each of the file's parameters.
    counts : tuple of str
        The parameters whose estimates are whole numbers.
    """

    name: ClassVar[str]
    citation: ClassVar[str]
    parameters: ClassVar[dict[str, str]]
    counts: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def replications(self, row: Row) -> int:
        """Return the number of replications behind a printed value."""

    @abstractmethod
    def design(self, row: Row) -> SimulationDesign:
        """Return the design of a printed value."""

    @abstractmethod
    def fitter(self, row: Row, design: Any) -> Fitter:
        """Return the function that fits a row's estimator to a draw."""

    def fit_label(self, row: Row) -> str:
        """Name a row's fit. The rows of a design that share a name share the fit."""
        return row["estimator"]

    def figure_name(self, row: Row) -> str:
        """Name the figure, among those that `read` returns, that a row summarises."""
        return self.parameters[row["parameter"]]

    def true_value(self, row: Row, design: SimulationDesign) -> float:
        """Return the true value of a row's parameter."""
        return design.params[self.parameters[row["parameter"]]]

    def read(self, truth: Mapping[str, float], results: Any) -> dict[str, Figure]:
        """Take from a fit the figures that the tables summarise."""
        return read_coefficients(truth, results)
