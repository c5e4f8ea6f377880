"""A confidence set that comes from inverting a test, and so need not be one interval."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paneldyn._optimiser import showing_steps
from paneldyn._options import flag
from paneldyn._typing import FloatArray
from paneldyn.display.responses import figure_and_axes
from paneldyn.display.table import number

_PLOTTED_POINTS = 80
_WIDEST_PLOT = 25  # lengths of the usual interval, on each side


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceSet:
    """The values of a coefficient that a test robust to weak instruments does not reject.

    ``value in found`` says whether the set holds a value. Printing the set explains its shape.

    Attributes
    ----------
    name, method : str
        The coefficient, and the test: "S" or "KJ".
    intervals : list of (float, float)
        The set's intervals, in ascending order. An end may be infinite, and the list may be empty.
    alpha : float
        The significance level, such as 0.05 for a 95% set.
    usual : (float, float)
        The fit's own interval, for comparison.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> found = pdyn.difference_gmm("n ~ L.n + w", firms, collapse=True).fit().robust_conf_int("w")
    >>> 0.0 in found, len(found.intervals)
    (False, 1)
    """

    name: str
    method: str
    intervals: list[tuple[float, float]]
    alpha: float
    usual: tuple[float, float]
    _pvalues: Callable[[FloatArray], FloatArray] = field(repr=False)

    @property
    def is_bounded(self) -> bool:
        """Whether no piece reaches infinity."""
        return bool(np.isfinite(self.intervals).all())

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = " and ".join(map(_bracketed, self.intervals)) or "empty"
        title = f"{self._level} confidence set for {self.name}, by the {self.method} test"
        usual = f"The usual interval is {_bracketed(self.usual)}."
        return "\n".join([f"{title}: {pieces}", *self._meaning(), usual])

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    def _meaning(self) -> list[str]:
        if not self.intervals:
            return ["Every value is rejected, and with that the instruments or the model."]
        if self.intervals == [(-np.inf, np.inf)]:
            return ["No value is rejected: the instruments are too weak, or too many, to tell."]
        lines = []
        if not self.is_bounded:
            lines.append("It is unbounded: the instruments may not identify this coefficient.")
        if len(self.intervals) > 1:
            lines.append("The values between its pieces are rejected. Report all the pieces.")
        return lines

    def plot(
        self,
        limits: tuple[float, float] | None = None,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
        progress: bool = True,
    ) -> Any:
        """Draw the p-value of each value, with the set and the usual interval; return the figure.

        Parameters
        ----------
        limits : (float, float), optional
            The values to draw. By default, around the usual interval and the ends near it.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.
        progress : bool
            Show a progress bar once the tests have run for two seconds.
        """
        left, right = self._default_limits() if limits is None else limits
        if not -np.inf < left < right < np.inf:
            raise ValueError(f"limits={limits!r}: give two finite numbers, the lower first.")
        ends = [end for end in np.ravel(self.intervals) if left < end < right]
        values = np.sort([*np.linspace(left, right, _PLOTTED_POINTS), *ends])
        with showing_steps("Robust tests", flag("progress", progress)):
            pvalues = self._pvalues(values)
        figure, ax = figure_and_axes(ax, figsize, (6, 3.6))
        ax.plot(values, pvalues, label=f"p-value of the {self.method} test")
        ax.axhline(self.alpha, color="0.4", linewidth=0.6)
        for n, piece in enumerate(self.intervals):
            label = "" if n else f"{self._level} robust set"
            ax.axvspan(*np.clip(piece, left, right), alpha=0.15, linewidth=0, label=label)
        ax.plot(self.usual, [self.alpha] * 2, "|-", linewidth=2, label="usual interval")
        ax.set(xlim=(left, right), ylim=(0, 1.02), ylabel="p-value")
        ax.set_xlabel(self.name, parse_math=False)
        ax.legend(frameon=False, fontsize="small")
        return figure

    def _default_limits(self) -> tuple[float, float]:
        centre, length = np.mean(self.usual), np.ptp(self.usual)
        near = [
            end for end in np.ravel(self.intervals) if abs(end - centre) < _WIDEST_PLOT * length
        ]
        shown = [*self.usual, *near]
        margin = np.ptp(shown) * (0.25 if near else 2)
        return min(shown) - margin, max(shown) + margin


def _bracketed(interval: tuple[float, float]) -> str:
    low, high = interval
    left = "(-inf" if low == -np.inf else f"[{number(low)}"
    return f"{left}, " + ("inf)" if high == np.inf else f"{number(high)}]")
