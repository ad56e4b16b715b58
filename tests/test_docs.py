"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtemper as jt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
NAMES = {"jax": jax, "jnp": jnp, "np": np, "jt": jt}
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(jt.__path__, "jaxtemper.")
]
DOCSTRINGS = [t for module in MODULES for t in doctest.DocTestFinder().find(module) if t.examples]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_examples_on_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The README is where users learn the imports, so it gets none for free.
    namespace = {} if page.name == "README.md" else dict(NAMES)
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda docstring: docstring.name)
@pytest.mark.slow
def test_a_docstring_example_prints_what_it_says(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring.globs = dict(NAMES)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(docstring).failed == 0


@pytest.mark.quick
@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("C*.md")], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+|[^)#\s]+/)[)#]", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.quick
def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []
