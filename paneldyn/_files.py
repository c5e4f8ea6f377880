"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory


def write_whole(file: str | PathLike[str], content: bytes) -> None:
    """Write to a path, whose old content survives any failure."""
    if os.path.exists(file) and not os.path.getsize(file):
        Path(file).write_bytes(content)  # a pipe, or an empty file that the caller may hold open
        return
    path = Path(file).resolve()  # a link must go on pointing at the file
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r}. Create it first.")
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
