"""The errors and the warnings that paneldyn raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from types import FrameType

from paneldyn._notebook import printed_after_cell

__all__ = [
    "BiasWarning",
    "FormulaError",
    "IdentificationError",
    "NotApplicableError",
    "PanelDataError",
    "PanelWarning",
]


class FormulaError(ValueError):
    """The formula cannot be read, or asks for something that the estimator does not do."""


class PanelDataError(ValueError):
    """The data cannot be used as a panel as they stand."""


class IdentificationError(ValueError):
    """The data and the instruments do not determine the parameters."""


class NotApplicableError(FormulaError, AttributeError):
    """The results have no such figure, though statsmodels' do.

    The error is also an `AttributeError`, so that table packages which look for the figure skip it.
    """


class PanelWarning(UserWarning):
    """The estimate was computed, but something about it needs attention."""


class BiasWarning(PanelWarning):
    """The estimate may be so biased in this sample that its confidence interval misleads."""


class Note(str):
    """A remark on something that was done right, such as dropping a collinear dummy.

    A note is printed in the summary, and is never issued as a warning.
    """


_SILENT: ContextVar[bool] = ContextVar("silent", default=False)


def warn(message: str | PanelWarning, *, in_summary: bool = False) -> None:
    """Issue a `PanelWarning`, or the subclass of `message`, that points at the user's own line.

    `in_summary` says that the printed results repeat the warning, so that a notebook's cell which
    shows them need not print it too.
    """
    if _SILENT.get() or isinstance(message, Note):
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("paneldyn."):
        frame, level = frame.f_back, level + 1
    with printed_after_cell(str(message)) if in_summary else nullcontext():
        warnings.warn(message, PanelWarning, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Switch off `warn` in this thread, for auxiliary fits that the user did not ask for."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Join the first few items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = len(names) - limit
    return ", ".join(names[:limit]) + (f" and {rest:,} more" if rest > 0 else "")


def plural(count: int, noun: str) -> str:
    """Count something for a message: '1 lag', '2 lags'."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
