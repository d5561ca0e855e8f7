"""Packages use each other only through what they offer. import-linter checks the direction."""

import ast
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skls

ROOT = Path(skls.__file__).parent
FILES = sorted(ROOT.rglob("*.py"))


def imports_of(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module:
            source = resolve_name("." * node.level + node.module, package)
            yield package, source, [alias.name for alias in node.names]


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_other_packages_are_entered_by_their_door(path):
    for package, source, names in imports_of(path):
        home = source.rpartition(".")[0]
        if source.startswith("skls.") and not f"{package}.".startswith(f"{home}."):
            assert source.endswith(("._internal", "._dask")), source
        if source.startswith("skls.") and hasattr(module := import_module(source), "__path__"):
            assert set(names) <= set(module.__all__)


def test_one_module_uses_private_names_of_scikit_learn():
    users = {
        path.name
        for path in FILES
        for _, source, names in imports_of(path)
        if source.startswith("sklearn") and any("._" in f"{source}.{name}" for name in names)
    }
    assert users == {"_compat.py"}
