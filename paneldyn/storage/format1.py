"""Open format-1 files where the optional library that wrote their labels is not installed.

Format 1 pickled pandas' objects as they were: text in pyarrow's arrays under pandas 3, and time
zones from pytz under pandas 2.
"""

from __future__ import annotations

import datetime
import pickle
from importlib.util import find_spec
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from paneldyn.storage.record import _CLASSES


class Unpickler(pickle.Unpickler):
    """Reads as `pickle.load` does, with stand-ins for pyarrow's text and pytz's zones."""

    def find_class(self, module: str, name: str) -> Any:
        """Return the class or function that a pickle names, or its stand-in."""
        if module.startswith("paneldyn.") and name in _CLASSES:  # wherever the class is now
            return _CLASSES[name]
        library, stand_in = _STAND_INS.get((module.partition(".")[0], name), (None, None))
        if library is not None and find_spec(library) is None:
            return stand_in
        return super().find_class(module, name)


class _Text(pd.arrays.StringArray):
    """pandas' own array of text, filled from the state of its Arrow twin."""

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            state = pd.array(state["_pa_array"], dtype=state["_dtype"]).__reduce__()[2]
        super().__setstate__(state)


def _text_dtype(storage: str | None = None, *missing: Any) -> pd.api.extensions.ExtensionDtype:
    return pd.StringDtype("python", *missing)


def _arrow_text(array: tuple) -> list[str | None]:
    """Read Arrow's layout of text: a bitmap of the known values, their offsets, and UTF-8."""
    kind, length, _, first, (bitmap, offsets, letters), *_ = array
    if kind not in ("string", "large_string"):
        raise ModuleNotFoundError("No module named 'pyarrow'", name="pyarrow")
    ends = np.frombuffer(offsets or bytes(8), "<i8" if kind == "large_string" else "<i4").tolist()
    known = np.ones(first + length, dtype=bool)
    if bitmap is not None:
        known = np.unpackbits(np.frombuffer(bitmap, np.uint8), bitorder="little") > 0
    return [
        (letters or b"")[ends[j] : ends[j + 1]].decode() if known[j] else None
        for j in range(first, first + length)
    ]


def _fixed_offset(minutes: int) -> datetime.timezone:
    return datetime.timezone(datetime.timedelta(minutes=minutes))


# (The package that a pickle names, the name): (the library that may be absent, the stand-in).
_STAND_INS: dict[tuple[str, str], tuple[str, Any]] = {
    ("pandas", "ArrowStringArray"): ("pyarrow", _Text),
    ("pandas", "StringDtype"): ("pyarrow", _text_dtype),
    ("pyarrow", "_restore_array"): ("pyarrow", _arrow_text),
    ("pyarrow", "py_buffer"): ("pyarrow", bytes),
    ("pyarrow", "type_for_alias"): ("pyarrow", str),
    ("pytz", "_p"): ("pytz", lambda zone, *_: ZoneInfo(zone)),
    ("pytz", "_UTC"): ("pytz", lambda: datetime.UTC),
    ("pytz", "FixedOffset"): ("pytz", _fixed_offset),
}
