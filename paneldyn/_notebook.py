"""Show a warning once in a notebook, where a summary in the same cell would repeat it.

The warning is always issued at once, so filters, ``catch_warnings`` and logging work as anywhere
else, and a summary always lists its warnings. Only the text that Python prints waits for the end
of the cell. It is dropped there if a summary in that cell has shown the warning.
"""

from __future__ import annotations

import io
import multiprocessing
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr

# For the running cell: each waiting warning with Python's text for it, and the lists of warnings
# that summaries have shown.
_waiting: list[tuple[str, str]] = []
_shown: list[Sequence[str]] = []


def _prints_to_a_cell() -> bool:
    """Say whether this thread runs a notebook's cell, and no one has redirected its stderr."""
    return (
        type(sys.stderr).__module__ == "ipykernel.iostream"
        and threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
    )


@contextmanager
def printed_after_cell(warning: str) -> Iterator[None]:
    """In a notebook, keep what the block prints of `warning` until the cell ends."""
    if not _prints_to_a_cell():
        yield
        return
    with redirect_stderr(io.StringIO()) as printed:
        yield
    # Registering the same function again has no effect.
    sys.modules["IPython"].get_ipython().events.register("post_execute", _print_waiting)
    if printed.getvalue():
        _waiting.append((warning, printed.getvalue()))


def mark_shown(warnings: Sequence[str]) -> None:
    """Record that the running cell shows these warnings of one fit or test."""
    if not _waiting or any(warnings is earlier for earlier in _shown):
        return
    _shown.append(warnings)
    for warning in warnings:
        # Another fit in the cell may have the same warning, and keeps it.
        if same := [entry for entry in _waiting if entry[0] == warning]:
            _waiting.remove(same[-1])


def _print_waiting() -> None:
    sys.stderr.write("".join(printed for _, printed in _waiting))
    _waiting.clear()
    _shown.clear()
