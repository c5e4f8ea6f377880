"""Describe the public interface, so that a release's can be stored and held to.

`python -m tests.api FILE` stores it. Never replace the file of a release.
"""

import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path

from tests.saved import CASES, fit

ROOT = Path(__file__).parents[1]
FOLDER = Path(__file__).parent / "data" / "api"
MODULES = ["", ".datasets", ".errors", ".filters", ".montecarlo", ".plots"]
NAMED_IN_PROSE = ["paneldyn.results.adapters.to_statsmodels"]


def find(path):
    """Import the module or the object at a dotted path."""
    try:
        return import_module(path)
    except ModuleNotFoundError:
        module, name = path.rsplit(".", 1)
        return getattr(import_module(module), name)


def public_paths():
    paths = list(NAMED_IN_PROSE)
    for module in (import_module(f"paneldyn{name}") for name in MODULES):
        paths += [f"{module.__name__}.{name}" for name in module.__all__]
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text("utf-8")
        paths += re.findall(r"^::: (\S+)", text, re.MULTILINE)
        for module, names in re.findall(r"^from (paneldyn\S*) import (.+)", text, re.MULTILINE):
            paths += [f"{module}.{name.split()[0]}" for name in names.split(",")]
    return sorted(set(paths))


def arguments(function):
    """List a callable's arguments as [name, kind, default], with "" for no default."""
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def members(value):
    """Map the public members of an object to their arguments, or to None if not methods."""
    found = {}
    for name in (name for name in dir(value) if not name.startswith("_")):
        try:
            member = getattr(value, name)
        except (AttributeError, NotImplementedError):
            continue
        found[name] = arguments(member) if inspect.ismethod(member) else None
    return found


def describe():
    """Return the arguments at each import path, and the members of results and models by class."""
    objects = {path: find(path) for path in public_paths()}
    is_called = {
        path: callable(value) and "errors" not in path and not path.endswith(("Results", "Test"))
        for path, value in objects.items()
    }
    described = {path: arguments(v) if is_called[path] else None for path, v in objects.items()}
    classes = {}
    for name in CASES:
        res = fit(name)
        for value in (res, res.model, res.sample, res.summary()):
            classes.setdefault(type(value).__name__, {"case": name, "members": members(value)})
    return {"paths": described, "classes": classes}


if __name__ == "__main__":
    found = describe()
    lines = [f"{json.dumps(path)}: {json.dumps(args)}" for path, args in found["paths"].items()]
    classes = [f"{json.dumps(name)}: {json.dumps(kind)}" for name, kind in found["classes"].items()]
    parts = ('{"paths": {', ",\n".join(lines), '}, "classes": {', ",\n".join(classes), "}}\n")
    Path(sys.argv[1]).write_text("\n".join(parts))
