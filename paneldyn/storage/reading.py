"""Read a saved file, by default without running any code that it names.

A pickle is a program, and a saved file is the one call ``paneldyn._restore(record)``. In an
untrusted file no call is made: each is only noted, and the record is then decoded as plain data.
"""

from __future__ import annotations

import io
import pickle
from functools import partial
from typing import Any

import pandas as pd

from paneldyn.errors import PanelDataError
from paneldyn.storage import files, format1
from paneldyn.storage.migrations import migrate
from paneldyn.storage.record import ObjectCodec
from paneldyn.storage.values import STANDARD_TYPES, Call

_RESTORE = ("paneldyn", "_restore")


def from_record(record: dict[str, Any], trusted: bool | None = None) -> Any:
    """Return the results in a record of any released format."""
    return ObjectCodec(trusted).decode(migrate(record))


class _NeedsTrustError(Exception):
    """The pickle names a class or a function that saved results do not need."""


class _Untrusting(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Call]:
        if (module, name) != _RESTORE and (module, name) not in STANDARD_TYPES:
            raise _NeedsTrustError(f"{module}.{name}"[:80])
        return type(name, (Call,), {"function": (module, name)})


class _Trusting(format1.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == _RESTORE:
            return partial(from_record, trusted=True)
        return super().find_class(module, name)


def read(file: files.File, trusted: bool) -> object:
    """Return what a file holds, or raise an error that names the cause."""
    content, name = files.read(file), files.describe(file)
    try:
        found = (_Trusting if trusted else _Untrusting)(io.BytesIO(content)).load()
        if isinstance(found, Call) and found.function == _RESTORE:
            return from_record(found.arguments[0], trusted=False)
        return found
    except PanelDataError:
        raise
    except _NeedsTrustError as error:
        raise PanelDataError(
            f"{name} names {error}, so it is of format 1, holds objects of your own, or is another "
            "kind of file. Opening it could run any code. If you trust it, pass trusted=True."
        ) from None
    except Exception as error:  # bytes that are no pickle can cause almost any error
        cause = f"{type(error).__name__}: {error}"
        is_whole = content.startswith(pickle.PROTO) and content.endswith(pickle.STOP)
        if trusted and is_whole and isinstance(error, ImportError):
            raise PanelDataError(
                f"{name} needs {error.name}, which is not installed. Install it. If you then save "
                "the results again, the new file will not need it."
            ) from error
        if trusted and is_whole:
            raise PanelDataError(
                f"{name} is damaged, or holds objects of a later pandas than your {pd.__version__} "
                f"({cause}). Open it where it was written, and save it again."
            ) from error
        raise PanelDataError(
            f"{name} cannot be read as saved results: it is cut short, damaged, or another kind "
            f"of file ({cause}). Save the results again."
        ) from error
