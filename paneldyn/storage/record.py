"""Turn results into a record of plain values, and back.

A record holds only None, numbers, text, bytes, lists and dicts, so it names no class of any
library and opens under any version of them. Each dict in it is a *node*, whose "type" says what
it stands for. One of our own objects is the node ``{"type": "object", "class": "Sample", "state":
{...}}``. So the names of the saved classes and of their attributes are the format, and their
modules are not.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from inspect import getattr_static
from types import FunctionType
from typing import Any, TypeVar

from paneldyn.design import Design
from paneldyn.design.memory import Memory
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.errors import PanelDataError
from paneldyn.filters.random_effects import ErrorComponents
from paneldyn.formula import InstrumentTerm, Specification, Term, Variable
from paneldyn.formula.spec import AhnSchmidt
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import Calendar, Panel, Sample
from paneldyn.storage.values import Codec, Node

Class = TypeVar("Class", bound=type)
Instance = TypeVar("Instance")

_CLASSES: dict[str, type] = {}


def saved(cls: Class) -> Class:
    """Let records hold the instances of one of this package's classes, under its name."""
    if _CLASSES.setdefault(cls.__name__, cls).__module__ != cls.__module__:
        raise TypeError(f"Two saved classes are called {cls.__name__}. Rename the new one.")
    _CLASSES[cls.__name__] = cls
    return cls


def own_state(value: object) -> dict[str, Any]:
    """Return an object's attributes, less those that it computes on demand from the others."""
    cls = type(value)
    return {
        name: attribute
        for name, attribute in vars(value).items()
        if not isinstance(getattr(cls, name, None), cached_property)
    }


def rebuilt(cls: type[Instance], state: dict[str, Any]) -> Instance:
    """Return an instance with these attributes, without calling its constructor."""
    value = object.__new__(cls)
    vars(value).update(state)
    return value


def saved_if_ours(cls: type) -> None:
    """Register a subclass of the models or of the results, unless a user wrote it."""
    if cls.__module__.startswith("paneldyn."):
        saved(cls)


class ObjectCodec(Codec):
    """Adds this package's classes to the values that a record can hold."""

    def encode(self, value: Any) -> Any:
        """Return what stands for `value` in a record."""
        if isinstance(value, PartitionedDesign):
            value = value.without_partitions()
        if hasattr(type(value), "_saved_state"):
            return self.object_node(type(value), value._saved_state())
        if isinstance(value, Memory):
            return self.object_node(Memory, value.__getstate__())
        if _CLASSES.get(type(value).__name__) is type(value):
            return self.object_node(type(value), own_state(value))
        return super().encode(value)

    def object_node(self, cls: type, state: dict[str, Any]) -> Node:
        """Return the node of an instance of `cls` with these attributes."""
        # A user's own subclass is left to pickle, which finds it by its module.
        name = cls.__name__ if _CLASSES.get(cls.__name__) is cls else cls
        encoded = {key: self.encode(value) for key, value in state.items()}
        return {"type": "object", "class": name, "state": encoded}

    def decode_object(self, node: Node) -> Any:
        """Rebuild one of our objects, without calling its constructor."""
        cls = node["class"]
        if isinstance(cls, str) or self.trusted is False:
            if cls not in _CLASSES:
                raise PanelDataError(
                    f"These results hold a {cls}, which this release of paneldyn does not have. "
                    "Upgrade paneldyn."
                )
            cls = _CLASSES[cls]
        state = {key: self.decode(item) for key, item in node["state"].items()}
        if cls is Memory:
            return Memory.from_state(state, self.trusted)
        if self.trusted is False and (taken := [key for key in state if _is_reserved(cls, key)]):
            raise ValueError(f"a record cannot set {cls.__name__}.{taken[0]}")
        return rebuilt(cls, state)


@lru_cache(maxsize=4096)
def _is_reserved(cls: type, name: str) -> bool:
    """Say whether setting an attribute would change behaviour, as replacing a method would."""
    if name.startswith("__") or name in ("_stored", "_unsaved", *getattr(cls, "_unsaved", ())):
        return True
    is_method = isinstance(getattr_static(cls, name, None), FunctionType | classmethod | type)
    return is_method and name != "normalized_cov_params"  # statsmodels has a stub of that name


codec = ObjectCodec()

# Register the classes of the folders that cannot import this one. Models and results register
# themselves.
_BELOW = (Calendar, Panel, Sample, Variable, Term, InstrumentTerm, Specification, Memory, Design)
_CLASSES |= {cls.__name__: cls for cls in (*_BELOW, AhnSchmidt, HypothesisTest, ErrorComponents)}
