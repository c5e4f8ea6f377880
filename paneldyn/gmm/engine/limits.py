"""Refuse a model whose matrices cannot fit in memory, before they are allocated."""

from __future__ import annotations

from paneldyn._limits import memory_bytes
from paneldyn.errors import IdentificationError

# Advice for too many instruments, where the model is not at hand to give `Scheme.remedy`.
CURES = "Use fewer instruments."
FEWER_VARIABLES = "Use fewer regressors or instruments."

# A weight matrix is held beside its scaled copy, its factor and the sums that made it.
_COPIES = 8
_BYTES_PER_ENTRY = 8.0 * _COPIES


def fits_in_memory(entries: float) -> bool:
    """Say whether the working copies of a matrix would take at most half of the memory."""
    return entries * _BYTES_PER_ENTRY <= memory_bytes() / 2


def require_memory(entries: float, n_instruments: int, remedy: str = CURES) -> None:
    """Raise unless a weight matrix with so many entries fits in memory."""
    if not fits_in_memory(entries):
        needed = entries * _BYTES_PER_ENTRY
        raise IdentificationError(
            f"The model has {n_instruments:,} instruments, and working with their weight matrix "
            f"would take about {needed / 2**30:,.0f} GB of memory. {remedy}"
        )
