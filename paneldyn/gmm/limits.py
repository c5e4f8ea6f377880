"""Refuse a model whose matrices cannot fit in memory, before they are allocated."""

from __future__ import annotations

import os

from paneldyn.errors import IdentificationError

CURES = "Use fewer instruments: collapse=True, a small depth=, or lag limits as in gmm(y, 2, 4)."

# A weight matrix is held beside its scaled copy, its factor and the sums that made it.
_COPIES = 8
_ASSUMED_BYTES = 16 * 2**30


def memory_bytes() -> int:
    """Return the machine's memory."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES


def require_memory(entries: float, n_instruments: int) -> None:
    """Raise if the working copies of a weight matrix would take over half of the memory."""
    needed = 8.0 * entries * _COPIES
    if needed > memory_bytes() / 2:
        raise IdentificationError(
            f"The model has {n_instruments:,} instruments, and working with their weight matrix "
            f"would take about {needed / 2**30:,.0f} GB of memory. {CURES} One step with "
            "transform='fod' and no level equation needs far less."
        )
