import ast

from tests.helpers import ROOT

LAYERS = [
    ["_base"],
    ["_systems"],
    ["_polynomials"],
    ["_paths"],
    ["_laws"],
    ["_flows"],
    ["_closures"],
    ["_analysis", "_files"],
    ["linear", "examples", "plot"],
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
