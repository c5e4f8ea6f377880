"""Where results are saved: a path, or a file that is already open."""

from __future__ import annotations

import os
from os import PathLike
from pathlib import Path
from typing import IO, TypeAlias

from paneldyn._files import write_whole
from paneldyn.errors import PanelDataError

File: TypeAlias = str | PathLike[str] | IO[bytes]


def write(file: File, content: bytes) -> None:
    """Write to an open file, or to a path, whose old content survives any failure."""
    if isinstance(file, str | PathLike):
        write_whole(file, content)
    else:
        _require_stream(file, "write").write(content)


def read(file: File) -> bytes:
    """Return the content of a path, or the rest of an open file."""
    if isinstance(file, str | PathLike):
        return Path(file).read_bytes()
    return _require_stream(file, "read").read()


def _require_stream(file: IO[bytes], method: str) -> IO[bytes]:
    if not hasattr(file, method) or hasattr(file, "encoding"):
        raise PanelDataError(f"fname must be a path or a file opened in binary mode, not {file!r}.")
    return file


def describe(file: File) -> str:
    """Name a file in a message."""
    return repr(os.fspath(file)) if isinstance(file, str | PathLike) else "The file"
