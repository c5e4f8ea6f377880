"""The outcome of a statistical test."""

from __future__ import annotations

import html
from dataclasses import dataclass
from math import isnan, nan
from typing import Any, Self

from scipy import special


def pvalue_text(pvalue: float, digits: int = 3) -> str:
    """Print a p-value, or '<0.001' for one below that; with two decimals, '<0.01'."""
    digits = max(digits, 2)
    floor = 10.0 ** -min(digits, 3)
    return f"<{floor:g}" if pvalue < floor else f"{pvalue:.{digits}f}"


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test statistic with its null hypothesis, or the reason that there is none.

    Attributes
    ----------
    name, null : str
        The test and its null hypothesis.
    stat, pvalue : float
        Also `statistic` and `pval`. NaN if the test cannot be computed.
    df : int, tuple or None
        The degrees of freedom: a pair for an F test, None for a normal one.
    reason : str
        Why the test cannot be computed; empty if it can.
    note : str
        A caution about how to read the test.

    Examples
    --------
    >>> HypothesisTest.chi2("Hansen", "the instruments are valid", 3.84, 1)
    Hansen: chi2(1) = 3.840, p-value 0.050
    H0: the instruments are valid
    """

    name: str
    null: str
    stat: float
    df: Any
    pvalue: float
    distribution: str = ""
    reason: str = ""
    note: str = ""

    @classmethod
    def chi2(cls, name: str, null: str, stat: float, df: int, **more: Any) -> Self:
        """Refer `stat` to the chi-squared distribution."""
        pvalue = float(special.chdtrc(df, max(stat, 0.0)))
        return cls(name, null, float(stat), int(df), pvalue, f"chi2({df})", **more)

    @classmethod
    def f(cls, name: str, null: str, stat: float, df: tuple[int, float], **more: Any) -> Self:
        """Refer `stat` to the F distribution."""
        pvalue = float(special.fdtrc(*df, max(stat, 0.0)))
        distribution = f"F({df[0]}, {round(df[1], 1):.15g})"
        return cls(name, null, float(stat), df, pvalue, distribution, **more)

    @classmethod
    def normal(cls, name: str, null: str, stat: float, **more: Any) -> Self:
        """Refer `stat` to both tails of the standard normal distribution."""
        return cls(name, null, float(stat), None, float(2 * special.ndtr(-abs(stat))), "z", **more)

    @classmethod
    def unavailable(
        cls, name: str, null: str, reason: str, stat: float = nan, df: Any = None
    ) -> Self:
        """Record why there is no p-value."""
        return cls(name, null, stat, df, nan, reason=reason)

    @property
    def statistic(self) -> float:
        """The same as `stat`, as in statsmodels."""
        return self.stat

    @property
    def pval(self) -> float:
        """The same as `pvalue`, as in linearmodels."""
        return self.pvalue

    @property
    def available(self) -> bool:
        """Whether the test has a p-value."""
        return not isnan(self.pvalue)

    @property
    def _outcome(self) -> str:
        if not self.available:
            return f"not available: {self.reason}"
        return f"{self.distribution} = {self.stat:.3f}, p-value {pvalue_text(self.pvalue)}"

    def _remarks(self) -> list[str]:
        """Return the lines that follow the null hypothesis, in text and in HTML."""
        return [self.note] if self.note else []

    def __repr__(self) -> str:
        return "\n".join([f"{self.name}: {self._outcome}", f"H0: {self.null}", *self._remarks()])

    def as_html(self) -> str:
        """Return the test as an HTML table, which is what a notebook shows."""
        cells = [
            ("th", f"{self.name}: {self._outcome}"),
            *(("td", line) for line in [f"H0: {self.null}", *self._remarks()]),
        ]
        rows = (
            f'<tr><{tag} style="text-align: left">{html.escape(text)}</{tag}></tr>'
            for tag, text in cells
        )
        # The class keeps a notebook from reading dollar signs as mathematics.
        opening = '<table class="simpletable tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *rows, "</table>"])

    def _repr_html_(self) -> str:
        return self.as_html()
