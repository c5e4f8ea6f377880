"""The progress bar of every long call."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(
    label: str, total: int | None, progress: bool = True
) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts finished steps. The bar appears after two seconds.

    `total` is None where the number of steps is not known in advance, as in a search.
    """
    from tqdm import tqdm

    # A program without a console has no stream for the bar.
    is_hidden = not progress or sys.stderr is None or getattr(sys.stderr, "closed", False)
    stream = io.StringIO() if is_hidden else sys.stderr
    with tqdm(total=total, desc=label, delay=_QUIET_SECONDS, disable=is_hidden, file=stream) as bar:
        yield bar.update
