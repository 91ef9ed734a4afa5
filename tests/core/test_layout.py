import ast
import collections
import graphlib
import re

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.quick

LAYERS = [
    re.findall(r"`(\w+)`", line.split("|")[1])
    for line in (ROOT / "docs/architecture.md")
    .read_text("utf-8")
    .split("## ")[1]
    .splitlines()
    if line.startswith("| `")
]


def test_imports_run_one_way():
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    crossings = 0
    for path in (ROOT / "pmz_jax").rglob("*.py"):
        parts = path.relative_to(ROOT / "pmz_jax").with_suffix("").parts
        if parts[0] in ("__init__", "__main__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                crossings += 1
                assert rank[node.module.split(".")[0]] < rank[parts[0]], path
    assert crossings > 50


def test_no_files_import_each_other_in_a_circle():
    imports = {}
    for path in (ROOT / "pmz_jax").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        imports[parts] = {
            (*parts[: -node.level], *node.module.split("."))
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level and node.module
        }
    assert sum(name in imports for own in imports.values() for name in own) > 500
    graphlib.TopologicalSorter(imports).prepare()


def test_folders_are_small():
    for package in (ROOT / "pmz_jax").rglob("__init__.py"):
        assert len(list(package.parent.glob("*.py"))) <= 17, package.parent


def nodes(kind):
    for path in (ROOT / "pmz_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield path.name, node


def test_objects_keep_out_of_each_others_private_members():
    uses = [
        f"{name}: {ast.unparse(node)}"
        for name, node in nodes(ast.Attribute)
        if node.attr.startswith("_")
        and not node.attr.startswith("__")
        and node.attr not in ("_replace", "_fields", "_asdict")  # A NamedTuple's own.
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(uses) <= 8, uses


def test_types_are_real():
    assert sum(node.id == "Any" for _, node in nodes(ast.Name)) <= 26


def test_functions_are_short():
    for name, node in nodes(ast.FunctionDef):
        body = node.body[bool(ast.get_docstring(node)) :]
        assert not body or node.end_lineno - body[0].lineno < 70, (name, node.name)


def test_abstract_methods_document_their_arguments():
    methods = [
        (name, node)
        for name, node in nodes(ast.FunctionDef)
        if "abc.abstractmethod" in map(ast.unparse, node.decorator_list)
    ]
    assert len(methods) > 40
    for name, node in methods:
        text = ast.get_docstring(node)
        assert text, (name, node.name)
        for argument in node.args.args[1:]:
            named = f"`{argument.arg}`" in text or f" {argument.arg}: " in text
            assert named, (name, node.name, argument.arg)


def test_each_class_name_has_one_meaning():
    names = collections.Counter(
        node.name for _, node in nodes(ast.ClassDef) if not node.name.startswith("_")
    )
    assert len(names) > 100 and not [name for name, n in names.items() if n > 1]


def sources_with(pattern):
    """The folders, or public modules, whose source matches."""
    return {
        path.relative_to(ROOT / "pmz_jax").parts[0]
        for path in (ROOT / "pmz_jax").rglob("*.py")
        if re.search(pattern, path.read_text(encoding="utf-8"))
    }


def test_internals_lie_in_one_folder():
    private = r"\b(jax|diffrax|equinox)\.(_|core\b|extend|interpreters|internal)"
    others = r"make_jaxpr|\.jaxpr\b|compiler_options|threading|concurrent\.futures"
    assert sources_with(f"{private}|{others}") == {"_compat"}


def test_only_the_solving_layer_builds_problems_or_changes_solver():
    assert sources_with(r"\bProblem\(|stiffer\w*\(") == {"_solve"}
