"""The nodes that stand for Python's, NumPy's and pandas' values in a record."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from operator import attrgetter
from typing import Any, ClassVar, TypeAlias
from uuid import UUID

import numpy as np
import pandas as pd

from paneldyn.errors import Note

Node: TypeAlias = dict[str, Any]

_PLAIN = (type(None), bool, int, float, str, bytes)
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
_BIT_GENERATORS = {kind.__name__: kind for kind in np.random.BitGenerator.__subclasses__()}
# The standard library's types of label, each with the plain arguments that rebuild a value.
_ARGUMENTS: dict[type, Callable[[Any], tuple]] = {
    datetime.date: lambda date: date.timetuple()[:3],
    datetime.datetime: lambda time: (*time.timetuple()[:6], time.microsecond),
    datetime.time: attrgetter("hour", "minute", "second", "microsecond", "tzinfo"),
    datetime.timedelta: attrgetter("days", "seconds", "microseconds"),
    datetime.timezone: lambda zone: (zone.utcoffset(None),),
    Decimal: lambda number: (str(number),),
    Fraction: attrgetter("numerator", "denominator"),
    UUID: lambda label: (label.hex,),
    complex: attrgetter("real", "imag"),
    range: attrgetter("start", "stop", "step"),
}
STANDARD_TYPES = {(kind.__module__, kind.__name__): kind for kind in _ARGUMENTS}


class Call:
    """A record of a call that an untrusted pickle asks for. The call is never made."""

    function: ClassVar[tuple[str, str]]
    arguments: tuple = ()
    state: Any = None

    def __init__(self, *arguments: object) -> None:
        self.arguments = arguments

    def __setstate__(self, state: object) -> None:  # else the pickle could set any attribute
        self.state = state


class Codec:
    """`encode` gives plain values, lists and nodes; ``decode_<type>`` reads each type of node.

    Attributes
    ----------
    trusted : bool or None
        The `trusted` argument of `load`. It is None under `pickle.load`, which trusts any file,
        except that a formula that was untrusted when it was pickled stays untrusted.
    """

    def __init__(self, trusted: bool | None = None) -> None:
        self.trusted = trusted

    def encode(self, value: Any) -> Any:
        """Return what stands for `value` in a record."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind is Note:
            return self._node("note", text=str(value))
        if kind is list:
            return [self.encode(item) for item in value]
        if kind in _COLLECTIONS.values():
            return self._node("collection", kind=kind.__name__, items=list(value))
        if kind is dict:
            return self._node("dict", keys=list(value), values=list(value.values()))
        if node := self._from_numpy(value) or self._from_pandas(value):
            return node
        if kind in _ARGUMENTS:
            name = (kind.__module__, kind.__name__)
            return self._node("standard", name=name, arguments=_ARGUMENTS[kind](value))
        return {"type": "pickled", "value": value}  # a user's own object, which needs trust

    def decode(self, encoded: Any) -> Any:
        """Return the value that `encode` was given."""
        if isinstance(encoded, list):
            return [self.decode(item) for item in encoded]
        if isinstance(encoded, dict):
            return getattr(self, f"decode_{encoded['type']}")(encoded)
        if self.trusted is False and type(encoded) not in _PLAIN:
            raise ValueError(f"a record cannot hold a {type(encoded).__name__}")
        return encoded

    def _node(self, node_type: str, /, **parts: Any) -> Node:
        return {"type": node_type, **{name: self.encode(part) for name, part in parts.items()}}

    def _parts(self, node: Node, *names: str) -> list[Any]:
        return [self.decode(node[name]) for name in names]

    def _from_numpy(self, value: Any) -> Node | None:
        if isinstance(value, np.generic) and not value.dtype.names:
            return self._node("scalar", array=np.asarray(value))
        if isinstance(value, np.random.SeedSequence):
            return self._node("seed", entropy=value.entropy, key=value.spawn_key)
        if isinstance(value, np.random.Generator):
            return self._node("generator", state=value.bit_generator.state)
        if type(value) is not np.ndarray or value.dtype.names:  # a mask or fields would be lost
            return None
        if value.dtype == object:
            return self._node("objects", shape=list(value.shape), items=list(value.flat))
        if value.dtype == np.longdouble:  # its bytes differ between processors
            value = value.astype(float)
        # As bytes, since the names under which NumPy pickles its arrays are private, and move.
        shape = list(value.shape)
        return {"type": "array", "dtype": value.dtype.str, "shape": shape, "data": value.tobytes()}

    def _from_pandas(self, value: Any) -> Node | None:
        if isinstance(value, pd.DataFrame):
            arrays = [self._column(column) for _, column in value.items()]
            labels = self._node("frame", index=value.index, columns=value.columns)
            return labels | {"arrays": arrays, "attrs": self.encode(value.attrs)}
        if isinstance(value, pd.Series):
            labels = self._node("series", index=value.index, name=value.name)
            return labels | {"array": self._column(value)}
        if isinstance(value, pd.MultiIndex):
            levels, codes, names = list(value.levels), list(value.codes), list(value.names)
            return self._node("multi_index", levels=levels, codes=codes, names=names)
        if isinstance(value, pd.RangeIndex):
            bounds = [value.start, value.stop, value.step]
            return self._node("range_index", bounds=bounds, name=value.name)
        if isinstance(value, pd.Index):
            return self._node("index", name=value.name) | {"array": self._column(value)}
        for name, missing in _MISSING.items():
            if value is missing:
                return self._node("missing", name=name)
        has_zone = isinstance(value, datetime.datetime) and value.tzinfo is not None
        if has_zone or isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
            return self._node("label", index=pd.Index([value]))
        return None

    def _column(self, values: pd.Series | pd.Index) -> Node:
        """Encode the values of a Series or an Index, whatever library holds them."""
        dtype, array = values.dtype, values.array
        if isinstance(dtype, np.dtype):
            return self.encode(values.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            parts = {"codes": array.codes, "categories": array.categories}
            return self._node("categorical", **parts, ordered=bool(array.ordered))
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = array.tz_convert("UTC").tz_localize(None).to_numpy()
            return self._node("zoned", utc=utc, zone=_zone_name(dtype.tz))
        if isinstance(dtype, pd.PeriodDtype):
            return self._node("periods", ordinals=array.asi8, freq=array.freqstr)
        if isinstance(dtype, pd.IntervalDtype):
            return self._node("intervals", left=array.left, right=array.right, closed=array.closed)
        # Text, nullable numbers and Arrow's types. A reader may lack Arrow, and infers its own.
        is_portable = not isinstance(dtype, pd.ArrowDtype) and dtype.name != "str"
        return self._node(
            "listed", items=values.tolist(), dtype=dtype.name if is_portable else None
        )

    def decode_collection(self, node: Node) -> Any:
        """Read a tuple or a set."""
        return _COLLECTIONS[node["kind"]](self.decode(node["items"]))

    def decode_dict(self, node: Node) -> dict[Any, Any]:
        """Read a dict, whose keys may be any values."""
        found: dict[Any, Any] = {}
        for key, value in zip(*self._parts(node, "keys", "values"), strict=True):
            found.setdefault(key, value)  # formats 1 to 3 may hold a:b, and after it b:a
        return found

    def decode_note(self, node: Node) -> Note:
        """Read a remark that is no warning."""
        return Note(self.decode(node["text"]))

    def decode_standard(self, node: Node) -> Any:
        """Read a date, a decimal, a UUID or the like."""
        name, arguments = self._parts(node, "name", "arguments")
        return STANDARD_TYPES[name](*arguments)

    def decode_pickled(self, node: Node) -> Any:
        """Read a value that was left to pickle, as the standard types were up to format 3."""
        return _standard_value(node["value"]) if self.trusted is False else node["value"]

    def decode_array(self, node: Node) -> np.ndarray:
        """Read an array of numbers, dates or fixed-width text."""
        if np.dtype(node["dtype"]).kind not in "biufcmMSU":  # objects would be raw pointers
            raise ValueError(f"an array of {node['dtype']} cannot be read from bytes")
        return np.ndarray(node["shape"], node["dtype"], bytearray(node["data"]))

    def decode_objects(self, node: Node) -> np.ndarray:
        """Read an array of Python objects."""
        return np.fromiter(self.decode(node["items"]), object).reshape(node["shape"])

    def decode_scalar(self, node: Node) -> Any:
        """Read a NumPy scalar."""
        return self.decode(node["array"])[()]

    def decode_seed(self, node: Node) -> np.random.SeedSequence:
        """Read a seed sequence."""
        entropy, key = self._parts(node, "entropy", "key")
        return np.random.SeedSequence(entropy, spawn_key=key)

    def decode_generator(self, node: Node) -> np.random.Generator:
        """Read a random generator."""
        state = self.decode(node["state"])
        bits = _BIT_GENERATORS[state["bit_generator"]]()
        bits.state = state
        return np.random.Generator(bits)

    def decode_frame(self, node: Node) -> pd.DataFrame:
        """Read a frame."""
        arrays, index, columns, attrs = self._parts(node, "arrays", "index", "columns", "attrs")
        frame = pd.DataFrame(dict(enumerate(arrays)), index).set_axis(_checked(columns), axis=1)
        frame.attrs = attrs
        return frame

    def decode_series(self, node: Node) -> pd.Series:
        """Read a Series."""
        array, index, name = self._parts(node, "array", "index", "name")
        return pd.Series(array, _checked(index), name=name)

    def decode_multi_index(self, node: Node) -> pd.MultiIndex:
        """Read an index of several levels."""
        levels, codes, names = self._parts(node, "levels", "codes", "names")
        return pd.MultiIndex(levels, codes, names=names)

    def decode_range_index(self, node: Node) -> pd.RangeIndex:
        """Read an index that counts."""
        return pd.RangeIndex.from_range(range(*node["bounds"]), self.decode(node["name"]))

    def decode_index(self, node: Node) -> pd.Index:
        """Read any other index."""
        array, name = self._parts(node, "array", "name")
        return pd.Index(array, name=name, tupleize_cols=False)

    def decode_missing(self, node: Node) -> Any:
        """Read one of pandas' missing values."""
        return _MISSING[node["name"]]

    def decode_label(self, node: Node) -> Any:
        """Read one date, period, duration or interval."""
        return self.decode(node["index"])[0]

    def decode_categorical(self, node: Node) -> pd.Categorical:
        """Read a categorical."""
        return pd.Categorical.from_codes(*self._parts(node, "codes", "categories", "ordered"))

    def decode_zoned(self, node: Node) -> Any:
        """Read dates in a time zone."""
        utc, zone = self._parts(node, "utc", "zone")
        if isinstance(zone, float):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(_without_path(zone)).array

    def decode_periods(self, node: Node) -> Any:
        """Read periods."""
        return pd.PeriodIndex.from_ordinals(self.decode(node["ordinals"]), freq=node["freq"]).array

    def decode_intervals(self, node: Node) -> Any:
        """Read intervals."""
        return pd.arrays.IntervalArray.from_arrays(*self._parts(node, "left", "right", "closed"))

    def decode_listed(self, node: Node) -> Any:
        """Read values that were saved one by one."""
        values = pd.Series(self.decode(node["items"]), dtype=_without_path(node["dtype"]))
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _zone_name(zone: Any) -> Any:
    """Name a time zone in a way that needs neither pytz nor dateutil, or give its fixed offset."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    return getattr(zone, "_filename", "").rpartition("zoneinfo/")[2] or zone


def _without_path(name: Any) -> Any:
    """Refuse a zone or a dtype such as 'dateutil//etc/passwd', for which pandas opens that file."""
    if isinstance(name, str | list | dict) and "dateutil/" in str(name):
        raise ValueError(f"{name} is no time zone")
    return name


def _checked(labels: pd.Index) -> pd.Index:
    """Refuse labels such as '__array_interface__', which pandas would show NumPy as attributes."""
    outer = labels.get_level_values(0)
    if outer.dtype.kind == "O" and any(str(label).startswith("__array") for label in outer):
        raise ValueError("a label imitates an attribute of arrays")
    return labels


def _standard_value(value: object) -> object:
    """Rebuild a standard type, such as a date, from a recorded `Call`; refuse anything else."""
    if type(value) in _PLAIN:
        return value
    if not isinstance(value, Call) or value.function not in STANDARD_TYPES:
        raise ValueError(f"a record cannot hold a {type(value).__name__}")
    kind = STANDARD_TYPES[value.function]
    if kind is UUID:
        return UUID(int=value.state["int"])
    return kind(*map(_standard_value, value.arguments))
