"""Every example in the README, the manual and the docstrings runs."""

import ast
import inspect
import re
import textwrap

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import pytest

import pmz_jax as pmz
from docs import build as manual
from tests.helpers import ROOT

# These pages run for longer than they compile.
LONG = ("inverse", "recordings", "sbml", "means", "stiff")


def blocks(text):
    return [textwrap.dedent(b) for b in manual.EXAMPLE.findall(text)]


def docstring_examples():
    for path in sorted((ROOT / "pmz_jax").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                for code in blocks(ast.get_docstring(node) or ""):
                    yield pytest.param(code, id=node.name)


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("manual")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.optimised] * (p.stem in LONG))
        for p in manual.PAGES
        if blocks(p.read_text(encoding="utf-8"))
    ],
)
def test_page(page, work):
    assert "assert " in page.read_text(encoding="utf-8"), "Its examples check nothing."
    manual.render(page, work)


@pytest.mark.slow
def test_the_site_builds(work):
    for page in manual.PAGES:
        if not (work / "docs" / page.name).exists():
            manual.render(page, work)
    site = manual.build(work)
    tutorial, method, api = (
        (site / name / "index.html").read_text(encoding="utf-8")
        for name in ("tutorial", "method", "api")
    )
    assert "Surrogate ODE for I" in tutorial and "<img" in tutorial
    assert "<math" in method and "arithmatex" not in method + api
    assert 'id="pmz_jax.linear.error"' in api


@pytest.mark.optimised
def test_the_readme():
    exec("\n".join(blocks((ROOT / "README.md").read_text(encoding="utf-8"))), {})


@pytest.mark.slow
@pytest.mark.parametrize("code", list(docstring_examples()))
def test_docstring(code):
    exec(code, {"pmz": pmz, "jnp": jnp, "jr": jr})
    plt.close("all")


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"::: pmz_jax\.([^_\W]\w*)", (ROOT / "docs/api.md").read_text(encoding="utf-8")
    )
    assert set(listed) == {name for name in vars(pmz) if not name.startswith("_")}


@pytest.mark.quick
@pytest.mark.parametrize(
    "module", [pmz, pmz.linear, pmz.plot], ids=lambda m: m.__name__
)
def test_functions_document_their_arguments_and_results(module):
    for name in getattr(module, "__all__", vars(module)):
        if inspect.isfunction(fn := getattr(module, name)):
            words = [*inspect.signature(fn).parameters, "Returns", "Example"]
            assert [w for w in words if f"{w}:" not in fn.__doc__] == [], name
