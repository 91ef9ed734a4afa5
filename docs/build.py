"""Turning pages and notebooks into a site, with real output and typeset mathematics."""

import ast
import base64
import contextlib
import html
import io
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from latex2mathml.converter import convert

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").glob("*.md"))
EXAMPLE = re.compile(r"```python\n(.*?)```", re.S)

_OUTPUT = 'text title="Output"'
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def render(page: Path, work: Path) -> None:
    """Run a page's examples in order, and write it with their output and figures."""
    out, scope = work / "docs", {"__name__": "page"}
    out.mkdir(exist_ok=True)

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[1], page.name, "exec"), scope)
        parts = [_fenced(_without_assertions(example[1]), "python")]
        parts.append(_fenced(printed.getvalue(), _OUTPUT))
        for number in plt.get_fignums():
            name = f"{page.stem}-{example.start()}-{number}.png"
            plt.figure(number).savefig(out / name, dpi=90, bbox_inches="tight")
            parts.append(f"![The figure that this code draws]({name})")
        plt.close("all")
        return "\n\n".join(parts)

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        text = EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
    (out / page.name).write_text(text, encoding="utf-8")


def build(work: Path) -> Path:
    """The site, from the pages that were rendered into `work`. A warning fails it."""
    shutil.copytree(ROOT / "docs/figures", work / "docs/figures", dirs_exist_ok=True)
    shutil.copy(ROOT / "mkdocs.yml", work)
    for path in ROOT.glob("notebooks/*.ipynb"):
        _write_notebook(path, work / "docs/notebooks")
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    subprocess.run(command, cwd=work, check=True)
    for path in (work / "site").rglob("*.html"):
        text = _FORMULA.sub(_mathml, path.read_text(encoding="utf-8"))
        path.write_text(text, encoding="utf-8")
    return work / "site"


def _fenced(text: str, kind: str) -> str:
    return f"```{kind}\n{text.rstrip()}\n```" if text.strip() else ""


def _without_assertions(code: str) -> str:
    """Assertions check the manual, and would only distract its readers."""
    hidden = {
        line
        for node in ast.parse(code).body
        if isinstance(node, ast.Assert)
        for line in range(node.lineno - 1, node.end_lineno or 0)
    }
    return "\n".join(x for k, x in enumerate(code.splitlines()) if k not in hidden)


def _mathml(formula: re.Match[str]) -> str:
    """Browsers typeset MathML by themselves, so the site needs no script for it."""
    display = "block" if formula[1] == "div" else "inline"
    return convert(html.unescape(formula[2]), display=display)


def _write_notebook(path: Path, out: Path) -> None:
    out.mkdir(exist_ok=True)
    parts = []
    for cell in nbformat.read(path, 4).cells:
        code = cell.cell_type == "code"
        parts.append(_fenced(cell.source, "python") if code else cell.source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(parts)}.png"
                (out / name).write_bytes(base64.b64decode(data["image/png"]))
                parts.append(f"![The figure that this code draws]({name})")
            else:
                parts.append(
                    _fenced(output.get("text") or data.get("text/plain", ""), _OUTPUT)
                )
    (out / f"{path.stem}.md").write_text("\n\n".join(parts), encoding="utf-8")
