"""Imports run one way, and importing the package loads no optional library."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import paneldyn as pdyn

PACKAGE = Path(pdyn.__file__).parent
# A layer may import from itself and from those before it.
LAYERS = [
    (
        "errors",
        "_typing",
        "_files",
        "_options",
        "_limits",
        "_linalg",
        "_notebook",
        "_optimiser",
        "_progress",
        "_statsmodels",
    ),
    ("panel",),
    ("formula",),
    ("design",),
    ("filters",),
    ("inference",),
    ("display",),
    ("dynamics",),
    ("storage",),
    ("core",),
    ("gmm",),
    ("least_squares",),
    ("factor",),
    ("heterogeneous",),
    ("var",),
    ("diagnostics",),
    ("comparison",),
    ("plots", "montecarlo", "datasets"),
    ("__init__", "__main__"),
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


@cache
def imports(path):
    """List what a file imports: at its top, in its functions, and for type checking."""
    names = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def imported_by(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    return {tuple(name.split(".")[:2]) for path in paths for name in imports(path)}


def test_every_module_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == set(RANK)


@pytest.mark.parametrize("part", [name for layer in LAYERS[:-1] for name in layer])
def test_imports_run_one_way(part):
    ours = {name[-1] for name in imported_by(part) if name[0] == "paneldyn"}
    assert {name for name in ours if RANK.get(name, len(LAYERS)) > RANK[part]} == set()


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    needs = {
        module: {n if n in paths else n.rpartition(".")[0] for n in imports(path)} - {module}
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(needs).static_order()) >= set(paths)  # a circle raises


@pytest.mark.parametrize("family", [path.parent.name for path in PACKAGE.glob("*/engine")])
def test_an_engine_never_imports_the_folder_above_it(family):
    names = {name for path in PACKAGE.glob(f"{family}/engine/*.py") for name in imports(path)}
    own = {name for name in names if name.startswith(f"paneldyn.{family}.")}
    assert {name.split(".")[2] for name in own} == {"engine"}


def test_no_estimator_knows_patsy():
    users = [part for part in RANK if any(name[0] == "patsy" for name in imported_by(part))]
    assert users == ["formula", "design", "inference"]


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


def test_no_results_class_descends_from_more_than_eight_of_ours():
    ancestors = {
        cls.__name__: sum(base.__module__.startswith("paneldyn.") for base in cls.__mro__[1:])
        for cls in descendants(pdyn.Results)
    }
    assert {name: count for name, count in ancestors.items() if count > 8} == {}


def test_only_the_reader_of_saved_files_makes_an_object_without_its_constructor():
    paths = [path for path in PACKAGE.rglob("*.py") if "object.__new__" in path.read_text("utf-8")]
    assert [path.relative_to(PACKAGE).as_posix() for path in paths] == ["storage/record.py"]


def test_importing_loads_nothing_optional():
    code = "import sys, paneldyn; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert not {"matplotlib", "dask", "linearmodels", "joblib"} & set(loaded.split())


def test_every_public_name_is_documented():
    reference = (PACKAGE.parent / "docs" / "api.md").read_text("utf-8")
    assert [name for name in pdyn.__all__ if f"::: paneldyn.{name}\n" not in reference] == []
    docstrings = {getattr(pdyn, name).__doc__ for name in pdyn.__all__}
    assert len(docstrings - {None}) == len(pdyn.__all__)
