"""The manual and the docstrings hold: their examples run, and the generated page is current."""

import doctest
import importlib
import json
import pkgutil
import re
import runpy
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxel

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_PAGES = ("start-jax.md", "decisions.md", "recipes.md", "studies.md")
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SOURCES = sorted((ROOT / "jaxel").rglob("*.py"))
PYTHON_BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
OUTPUT_BLOCK = re.compile(r"\n\n```text\n(.*?)```", re.DOTALL)

# Some examples are there to show a warning.
pytestmark = pytest.mark.filterwarnings("ignore::jaxel.errors.JaxelWarning")


def read(path):
    return path.read_text(encoding="utf-8")


def relative(path):
    return path.relative_to(ROOT).as_posix()


def python_blocks(text):
    """Each block's code, padded so that a traceback gives the page's own line numbers."""
    return [
        "\n" * text.count("\n", 0, block.start(2)) + re.sub(f"(?m)^{block[1]}", "", block[2])
        for block in PYTHON_BLOCK.finditer(text)
    ]


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)]


def prose(path):
    if path.suffix == ".ipynb":
        cells = json.loads(read(path))["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    else:
        text = read(path)
    return re.sub(r"(?ms)^ *```.*?^ *```", "", text)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_blocks_keep_their_line_numbers_and_lose_their_indent():
    text = "```python\na\n```\n```sh\nb\n```\n- item\n  ```python\n  if c:\n      d\n  ```\n"
    assert python_blocks(text) == ["\na\n", "\n" * 8 + "if c:\n    d\n"]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] if page.name in LONG_PAGES else [])
        for page in PAGES
        if "```python" in read(page)
    ],
    ids=relative,
)
def test_a_pages_examples_run_and_print_what_it_shows(page, empty_folder, monkeypatch, capsys):
    blocks = python_blocks(read(page))
    assert len(blocks) == read(page).count("```python")
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for block, place in zip(blocks, PYTHON_BLOCK.finditer(read(page)), strict=True):
        exec(compile(block, str(page), "exec"), vars(script))
        printed = capsys.readouterr().out
        if shown := OUTPUT_BLOCK.match(read(page), place.end()):
            assert numbers(printed) == pytest.approx(numbers(shown[1]), rel=0.01, abs=1e-9)


@pytest.mark.parametrize("source", [s for s in SOURCES if ">>> " in read(s)], ids=relative)
def test_a_modules_docstring_examples_hold(source, empty_folder):
    name = relative(source.with_suffix("")).replace("/", ".").removesuffix(".__init__")
    outcome = doctest.testmod(importlib.import_module(name), verbose=False, report=False)
    assert outcome.failed == 0
    assert outcome.attempted == read(source).count(">>> "), "doctest did not find every example"


def test_the_api_page_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert read(script["PAGE"]) == script["page"](), "run: python docs/make_api.py"


def test_the_tables_are_those_of_the_result_files():
    script = runpy.run_path(str(ROOT / "docs" / "make_tables.py"))
    assert {page for page in PAGES if "<!-- table" in read(page)} == set(script["PAGES"])
    for page in script["PAGES"]:
        assert read(page) == script["filled"](read(page)), "run: python docs/make_tables.py"


@pytest.mark.parametrize("name", ["method.md", "architecture.md"])
def test_the_maps_name_code_that_exists(name):
    text = prose(ROOT / "docs" / name)
    names = re.findall(r"`(jaxel(?:\.\w+)+)", text)
    files = re.findall(r"`([\w/]+\.(?:py|yaml))`", text)
    assert names and files
    for dotted in names:
        pkgutil.resolve_name(dotted)
    assert [f for f in files if not ((ROOT / f).exists() or (ROOT / "jaxel" / f).exists())] == []


@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=relative)
def test_links_lead_somewhere(path):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(path)):
        file, _, anchor = link.partition("#")
        target = path.parent / file if file else path
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_citation_has_the_current_version():
    assert f"\nversion: {jaxel.__version__}\n" in read(ROOT / "CITATION.cff")
