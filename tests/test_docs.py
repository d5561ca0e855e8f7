"""The manual's code runs and prints what the page shows, and the public API is documented.

A `python` block may be followed by a `text` block, which is its output, and then by a picture,
which is its last figure. `REWRITE_DOCS=1 pytest tests/test_docs.py` writes both anew.
"""

import inspect
import os
import re
from decimal import Decimal
from pathlib import Path

import pytest
from PIL import Image

import skls

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = (
    "covariance",
    "datasets",
    "diagnostics",
    "exceptions",
    "inference",
    "linalg",
    "plot",
    "preprocessing",
)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in [skls, *(getattr(skls, package) for package in PACKAGES)]
    for name in module.__all__
}
REWRITE = os.environ.get("REWRITE_DOCS") == "1"
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]*)\)\n)?",
    re.M | re.S,
)
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)(?!\w)")
SEPARATOR = "\f"
SAVE_FIGURE = """
from matplotlib import pyplot as _pyplot
assert _pyplot.get_fignums(), "the block before {name} draws nothing"
_pyplot.savefig({name!r}, dpi=80)
_pyplot.close("all")
"""


def blocks_of(page):
    return list(BLOCK.finditer(page.read_text("utf-8")))


def script_of(blocks):
    """The blocks in order, with each shown output between two separators."""
    parts = []
    for block in blocks:
        fence = "" if block["output"] is None else f"print(end={SEPARATOR!r})\n"
        parts += [fence, block["code"], fence]
        if block["picture"]:
            parts.append(SAVE_FIGURE.format(name=Path(block["picture"]).name))
    return "".join(parts)


def same_number(shown, printed):
    """Up to one in the last decimal, or to the five digits that the optimisers settle."""
    if "." not in shown + printed:
        return shown == printed
    first, second = Decimal(shown), Decimal(printed)
    last_place = Decimal(10) ** min(first.as_tuple().exponent, second.as_tuple().exponent)
    return abs(first - second) <= max(last_place, abs(first) / 10**5)


def same_output(shown, printed):
    """The same words and numbers. Spacing differs between versions of numpy and pandas."""
    first, second = (NUMBER.split(re.sub(r"---+|===+", "", text)) for text in (shown, printed))
    words = [["".join(part.split()) for part in parts[::2]] for parts in (first, second)]
    return words[0] == words[1] and all(map(same_number, first[1::2], second[1::2]))


def rewrite(page, shown, outputs):
    text = page.read_text("utf-8")
    for block, output in reversed(list(zip(shown, outputs))):
        lines = "".join(line.rstrip() + "\n" for line in output.splitlines())
        text = text[: block.start("output")] + lines + text[block.end("output") :]
    page.write_text(text, "utf-8")


def store_picture(drawn, target):
    """With a palette, which takes a third of the space."""
    with Image.open(drawn) as image:
        image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


@pytest.mark.xdist_group("cluster")  # two of Dask's at once would want the same port
@pytest.mark.parametrize("page", [p for p in PAGES if blocks_of(p)], ids=lambda page: page.name)
def test_code_prints_what_the_page_shows(page, tmp_path, run_script, monkeypatch):
    """A page's blocks continue each other."""
    monkeypatch.setenv("COLUMNS", "80")  # pandas cuts its tables to the terminal's width
    blocks, script = blocks_of(page), tmp_path / "page.py"
    script.write_text(script_of(blocks), "utf-8")
    printed = run_script(script)
    assert printed.strip()
    outputs = printed.split(SEPARATOR)[1::2]
    if REWRITE:
        rewrite(page, [block for block in blocks if block["output"] is not None], outputs)
        for picture in filter(None, (block["picture"] for block in blocks)):
            store_picture(tmp_path / Path(picture).name, page.parent / picture)
    shown = [block["output"] for block in blocks_of(page) if block["output"] is not None]
    assert len(shown) == page.read_text("utf-8").count("```text"), "an output follows no code"
    for expected, output in zip(shown, outputs, strict=True):
        assert same_output(expected, output), f"{page.name} shows\n{expected}but prints\n{output}"


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("age    0.660  27 -0.00", True),
        ("age 0.661 27 0.00", True),
        ("age 0.66 27 0.", True),
        ("age 0.662 27 0.00", False),
        ("age -0.660 27 0.00", False),
        ("age 0.660 28 0.00", False),
        ("age 1 27 0.00", False),
        ("Sex 0.660 27 0.00", False),
        ("age 0.660 27", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, same):
    assert same_output("age 0.660 27 0.00", printed) == same


def test_every_picture_is_drawn_by_a_page_or_the_benchmarks():
    drawn = {Path(b["picture"]).name for page in PAGES for b in blocks_of(page) if b["picture"]}
    assert {path.name for path in (ROOT / "docs/pictures").iterdir()} == drawn | {"speed.png"}


@pytest.mark.parametrize("name", ["wls", "iv", "gls", "sur", "mixed", "pls"])
def test_estimators_pages_open_with_an_analysis(name):
    assert blocks_of(ROOT / f"docs/{name}.md")[0]["output"]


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
