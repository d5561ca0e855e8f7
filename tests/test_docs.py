"""The manual's code runs, and the public API is documented."""

import inspect
import re
from pathlib import Path

import pytest

import skls

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = "covariance", "datasets", "diagnostics", "inference", "linalg", "plot"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in [skls, *(getattr(skls, package) for package in PACKAGES)]
    for name in module.__all__
}


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, run_script):
    """A page's blocks continue each other."""
    script = tmp_path / "page.py"
    script.write_text(code_of(page), "utf-8")
    assert run_script(script).strip()


def test_reference_lists_the_public_names():
    listed = re.findall(r"^   (skls\.\S+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(PUBLIC)


def callables():
    for name, value in PUBLIC.items():
        yield name, value
        for member, method in inspect.getmembers(value, inspect.isroutine):
            owner = getattr(method, "__module__", None) or ""
            if inspect.isclass(value) and member[0] != "_" and owner.startswith("skls"):
                yield f"{name}.{member}", method


@pytest.mark.parametrize("name", [name for name, _ in callables()])
def test_docstrings_name_every_parameter(name):
    value = dict(callables())[name]
    text = inspect.getdoc(value)
    assert text and not re.search(r"\{[a-z]+\}", text)
    if "Parameters\n---" not in text:
        assert name.removeprefix("skls.") not in skls.__all__
        return
    section = re.split(r"\n\w+\n---+", text.partition("Parameters\n----------")[2])[0]
    documented = re.findall(r"\w+", " ".join(re.findall(r"^(\S[^:\n]*)", section, re.M)))
    assert set(documented) == set(inspect.signature(value).parameters) - {"self"}
