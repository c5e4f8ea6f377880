"""Imports run one way, and importing the package loads no optional library."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import paneldyn as pdyn

PACKAGE = Path(pdyn.__file__).parent
# A layer may import from itself and from those before it.
LAYERS = [
    ("errors", "_typing", "_options", "_linalg", "_threads", "_legacy", "_statsmodels"),
    ("inference", "resampling"),
    ("panel",),
    ("display",),
    ("formula",),
    ("filters",),
    ("storage",),
    ("core",),
    ("gmm",),
    ("linear",),
    ("factor",),
    ("heterogeneous",),
    ("var",),
    ("diagnostics",),
    ("comparison",),
    ("plots", "montecarlo", "datasets"),
    ("__init__", "__main__"),
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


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


def test_only_the_formula_knows_patsy():
    assert [part for part in RANK if any(n[0] == "patsy" for n in imported_by(part))] == ["formula"]


def test_importing_loads_nothing_optional():
    code = "import sys, paneldyn; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert not {"matplotlib", "dask", "linearmodels", "joblib"} & set(loaded.split())


def test_every_public_name_is_documented():
    assert [name for name in pdyn.__all__ if not getattr(pdyn, name).__doc__] == []
