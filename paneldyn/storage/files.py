"""Write a file whole or not at all, and read one with errors that name the cause."""

from __future__ import annotations

import os
import pickle
import secrets
import shutil
from os import PathLike
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd
from statsmodels.iolib.openfile import get_file_obj

from paneldyn.errors import PanelDataError
from paneldyn.storage.stand_ins import Unpickler

File: TypeAlias = str | PathLike[str] | IO[bytes]


def write(file: File, content: bytes) -> None:
    """Write to an open file, or to a path, whose old content survives any failure."""
    if not isinstance(file, str | PathLike):
        with get_file_obj(file, "wb") as stream:
            stream.write(content)
        return
    path = Path(os.path.realpath(file))  # a link must go on pointing at the results
    # An empty file has nothing to lose, and may be a temporary one that the caller holds open.
    can_replace = path.is_file() and path.stat().st_size > 0 and os.access(path, os.W_OK)
    if os.access(path.parent, os.W_OK) and (can_replace or not path.exists()):
        _replace(path, content)
    else:  # a pipe, a protected file or folder: the system's own answer is the right one
        Path(file).write_bytes(content)


def _replace(path: Path, content: bytes) -> None:
    """Write beside `path`, and take its place in one step."""
    draft = path.with_name(f".paneldyn-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(file: File) -> Any:
    """Return the object that is pickled in a file."""
    with get_file_obj(file, "rb") as stream:
        try:
            return Unpickler(stream).load()
        except PanelDataError:
            raise
        except Exception as error:  # bytes that are no pickle can cause almost any error
            if isinstance(error, ImportError) and _is_pickle(file):
                raise PanelDataError(
                    f"{describe(file)} needs {error.name}, which is not installed. Install it. "
                    "paneldyn's results no longer need it once they are saved again."
                ) from error
            if not isinstance(error, EOFError | pickle.UnpicklingError) and _is_pickle(file):
                raise PanelDataError(
                    f"{describe(file)} is damaged, or holds objects of a later pandas than your "
                    f"{pd.__version__} ({type(error).__name__}: {error}). Open it where it was "
                    "written, and save it again: today's files need no particular pandas."
                ) from error
            raise PanelDataError(
                f"{describe(file)} cannot be read as saved results: it is cut short, damaged, or "
                f"another kind of file ({type(error).__name__}: {error}). Save the results again."
            ) from error


def _is_pickle(file: File) -> bool:
    """Tell a pickle from text that begins with the letter of its command to import."""
    if not isinstance(file, str | PathLike):
        return True
    with open(file, "rb") as stream:
        return stream.read(1) == pickle.PROTO


def describe(file: File) -> str:
    """Name a file in a message."""
    return repr(os.fspath(file)) if isinstance(file, str | PathLike) else "The file"
