"""Every example in the README, the manual and the docstrings runs."""

import ast
import re
import textwrap

import jax
import jax.numpy as jnp
import jax.random as jr
import pytest

import pmz_jax as pmz
from tests.helpers import ROOT


def blocks(text):
    return [textwrap.dedent(b) for b in re.findall(r"```python\n(.*?)```", text, re.S)]


def docstring_examples():
    for path in sorted((ROOT / "pmz_jax").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                for code in blocks(ast.get_docstring(node) or ""):
                    yield pytest.param(code, id=node.name)


PAGES = {
    path.name: blocks(path.read_text(encoding="utf-8"))
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=pytest.mark.optimised if name == "inverse.md" else ())
        for name, found in PAGES.items()
        if found
    ],
)
def test_page(page):
    exec(compile("\n".join(PAGES[page]), page, "exec"), {"__name__": "page"})


@pytest.mark.parametrize("code", list(docstring_examples()))
def test_docstring(code):
    exec(code, {"pmz": pmz, "jnp": jnp, "jr": jr})


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"::: pmz_jax\.(\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8")
    )
    assert set(listed) == {name for name in vars(pmz) if not name.startswith("_")}
