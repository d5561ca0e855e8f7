"""Packages use each other only through what they offer. import-linter checks the direction."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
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


def module_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions count too."""
    graph = {module_of(path): set() for path in FILES}
    for path in FILES:
        for _, source, names in imports_of(path):
            # `from package import module` needs that module, and anything else the source itself.
            needed = {f"{source}.{name}" for name in names} & graph.keys()
            graph[module_of(path)] |= needed or {source} & graph.keys()
    TopologicalSorter(graph).prepare()
    assert graph["skls.wls._estimator"] >= {"skls._base", "skls.wls._solve"}


def test_no_class_name_is_used_twice():
    names = Counter(
        node.name
        for path in FILES
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("name", [name for name in skls.__all__ if name[0].isupper()])
def test_an_estimator_has_at_most_five_of_our_classes(name):
    bases = getattr(skls, name).__mro__
    assert sum(base.__module__.startswith("skls") for base in bases) <= 5


def test_every_warning_has_a_category_of_its_own():
    """`warn` requires one, and `UserWarning` is only their base."""
    users = {path.name for path in FILES if "UserWarning" in path.read_text("utf-8")}
    assert users == {"exceptions.py"}
