"""Run the manual's examples, and build its site in `site/`."""

import shutil
import tempfile
from pathlib import Path

import matplotlib

from .build import PAGES, ROOT, build, render

matplotlib.use("agg")
with tempfile.TemporaryDirectory() as work:
    for page in PAGES:
        print(page.name, flush=True)
        render(page, Path(work))
    shutil.copytree(build(Path(work)), ROOT / "site", dirs_exist_ok=True)
print("Serve it with `python -m http.server -d site`.")
