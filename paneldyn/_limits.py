"""The stated limits on size, which docs/limits.md lists, and the memory that may be used."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from paneldyn._options import whole_number

MAX_LAG = 5_000
MAX_DIFFERENCES = 20
MAX_NESTING = 50
MAX_TERMS = 5_000
MAX_HORIZON = 10_000
MAX_REPS = 1_000_000

_ASSUMED_BYTES = 16 * 2**30
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def within_limit(name: str, value: Any, limit: int, minimum: int = 1) -> int:
    """Return `value` as an int if it is a whole number from `minimum` to `limit`."""
    if whole_number(name, value, minimum) > limit:
        raise ValueError(f"{name}={value!r} is past the limit of {limit:,}. Ask for fewer.")
    return int(value)


def memory_bytes() -> int:
    """Return the least of the machine's memory, a container's limit and the process's own."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_ASSUMED_BYTES]
    with suppress(ImportError):  # Windows has no such limits
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in [*limits, *_container_limits(_CGROUPS)] if limit > 0)


@cache
def _container_limits(root: Path) -> tuple[int, ...]:
    """Read the limits of the control groups of this process, and of their parents."""
    groups = {Path()}
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    found = []
    for group in groups:
        versions = (root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes")
        for path in versions:
            with suppress(OSError, ValueError):  # "max" means no limit
                found.append(int(path.read_text()))
    return tuple(found)
