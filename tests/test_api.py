"""A program that was written against a release keeps working."""

import inspect
import json
from functools import cache

import pytest

from tests.api import FOLDER, arguments, find
from tests.panels import quietly
from tests.saved import fit

RELEASES = [json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))]
PATHS = [item for release in RELEASES for item in release["paths"].items()]
CLASSES = [item for release in RELEASES for item in release["classes"].items()]


def assert_accepts(function, released):
    """Every released argument keeps its name, its place and its default. New ones are optional."""
    today = arguments(function)
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(today)}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            continue
        assert name in by_name, f"{function} lost {name}"
        assert default in ("", by_name[name][2]), f"{function} changed the default of {name}"
        if kind == "POSITIONAL_OR_KEYWORD":
            assert by_name[name][:2] == (place, kind), f"{function} moved {name}"
    required = {name for name, kind, default in today if not default and "VAR_" not in kind}
    assert required <= {name for name, _, _ in released}


@pytest.mark.parametrize(("path", "released"), PATHS, ids=[path for path, _ in PATHS])
def test_released_names_keep_their_paths_and_arguments(path, released):
    value = find(path)
    assert value.__doc__
    if released is not None:
        assert_accepts(value, released)


@cache
def objects_of(case):
    res = fit(case)
    values = (res, res.model, res.sample, res.summary())
    return {cls.__name__: value for value in values for cls in type(value).__mro__}


@pytest.mark.parametrize(("name", "released"), CLASSES, ids=[name for name, _ in CLASSES])
def test_results_and_models_keep_their_members(name, released):
    value = objects_of(released["case"])[name]
    for member, taken in released["members"].items():
        found = quietly(getattr, value, member)
        if taken is not None:
            assert inspect.isroutine(found), member
            assert_accepts(found, taken)
