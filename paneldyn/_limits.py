"""The stated limits on size, which docs/limits.md lists, and the memory that may be used."""

from __future__ import annotations

from functools import cache
from typing import Any

import psutil

from paneldyn._options import whole_number

MAX_LAG = 5_000
MAX_DIFFERENCES = 20
MAX_NESTING = 50
MAX_TERMS = 5_000
MAX_HORIZON = 10_000
MAX_REPS = 1_000_000


def within_limit(name: str, value: Any, limit: int, minimum: int = 1) -> int:
    """Return `value` as an int if it is a whole number from `minimum` to `limit`."""
    if whole_number(name, value, minimum) > limit:
        raise ValueError(f"{name}={value!r} is past the limit of {limit:,}. Ask for fewer.")
    return int(value)


@cache
def memory_bytes() -> int:
    """Return the machine's physical memory."""
    return psutil.virtual_memory().total
