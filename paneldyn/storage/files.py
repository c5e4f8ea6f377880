"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TypeAlias

from paneldyn.errors import PanelDataError

File: TypeAlias = str | PathLike[str] | IO[bytes]


def write(file: File, content: bytes) -> None:
    """Write to an open file, or to a path, whose old content survives any failure."""
    if not isinstance(file, str | PathLike):
        _require_stream(file, "write").write(content)
    elif os.path.exists(file) and not os.path.getsize(file):
        Path(file).write_bytes(content)  # a pipe, or an empty file that the caller may hold open
    else:
        path = Path(file).resolve()  # a link must go on pointing at the results
        # Only the owner can enter this folder, so nobody else can read the draft.
        with TemporaryDirectory(dir=path.parent, prefix=".paneldyn-") as folder:
            draft = Path(folder, "draft")
            with draft.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if path.exists():
                path.open("ab").close()  # raises if the file is read-only
                shutil.copymode(path, draft)
            os.replace(draft, path)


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
